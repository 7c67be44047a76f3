"""Gradients of the losses of `imitation`, `general` and `graph`, with respect to a network's outputs.

Two losses compare the outputs with the oracle's action. The other two are expected costs, whose gradients are estimated
by playing several actions on the same block.
"""

import numpy as np
from scipy.special import softmax

from mec_gym.support.checks import Array
from mec_gym.three_node import State, Task
from mec_gym.three_node.task import TINY_J

# This keeps a block that costs nothing from causing a division by zero.
_MIN_COST_SCALE_J = 1e-30
# `expected_cost_gradient` plays this many alternatives to the sampled action on each block.
_ALTERNATIVES = 4
# This makes the gradient of a relative cost about as large as the cloning gradient, to which the optimiser has adapted.
_RELATIVE_COST_WEIGHT = 10.0


def absolute_error_gradient(actions: Array, targets: Array) -> Array:
    """Return the gradient of |actions - targets|.

    Actions are clipped to [-1, 1] when they are played, so going past a bound that the target lies on is not an error.
    """
    is_past_target_bound = (np.abs(targets) == 1) & (actions * targets > 1)
    return np.sign(actions - targets) * ~is_past_target_bound


def cross_entropy_gradient(logits: Array, targets: Array) -> Array:
    """Return the gradient of the cross-entropy between `logits [n, users, choices]` and `targets [n, users]`."""
    one_hot_targets = np.arange(logits.shape[-1]) == targets[..., None]
    return softmax(logits, axis=-1) - one_hot_targets


def smoothed_cost_gradient(
    task: Task,
    state: State,
    actions: Array,
    noise_std: float,
    rng: np.random.Generator,
    pairs: int = 8,
    group_size: int | None = None,
) -> Array:
    """Estimate the gradient of a Gaussian-smoothed cost by antithetic sampling, as evolution strategies do.

    For a block with cost C(a), the smoothed cost is E[C(a + sigma z)], where sigma is `noise_std` and z is standard
    normal. Its gradient is E[z (C(a + sigma z) - C(a - sigma z))] / (2 sigma), which is estimated from `pairs` draws of
    z. Smoothing makes the learned actions keep a safety margin against late bits.

    Each block's gradient is divided by the geometric mean of its own cost and a typical cost. That is a compromise
    between the absolute cost, which the score sums, and the relative cost, which is far less noisy. The typical cost is
    the mean over each `group_size` consecutive blocks, or by default over the whole batch.
    """
    directions = rng.standard_normal((pairs, *actions.shape), dtype=np.float32)
    perturbed_actions = actions + noise_std * np.stack([directions, -directions])
    costs = task.play(_repeated(state, 2 * pairs), perturbed_actions.reshape(-1, actions.shape[1]))
    plus_cost_j, minus_cost_j = costs.cost_j.reshape(2, pairs, -1)

    # These sums are twice a cost, which supplies the 2 in the formula's denominator.
    pair_sums_j = plus_cost_j + minus_cost_j
    block_sum_j = pair_sums_j.mean(axis=0)
    if group_size is None:
        typical_sum_j = pair_sums_j.mean()
    else:
        typical_sum_j = block_sum_j.reshape(-1, group_size).mean(axis=1).repeat(group_size)
    scale_j = np.sqrt(block_sum_j * typical_sum_j) + _MIN_COST_SCALE_J

    scaled_differences = (plus_cost_j - minus_cost_j) / scale_j
    return (scaled_differences[..., None] * directions).mean(axis=0) / noise_std


def expected_cost_gradient(task: Task, state: State, logits: Array, rng: np.random.Generator) -> Array:
    """Estimate the policy gradient of the expected cost for discrete actions, by local expectation gradients.

    Each user i picks the choice k with probability p_ik = softmax(logits_i)_k, where `logits` is `[n, users, choices]`.
    One joint action is sampled. Let D_ik be the relative rise in cost if user i alone switches to the choice k. The
    gradient with respect to that logit is then p_ik (D_ik - sum_j p_ij D_ij). Only the most probable switches are
    played, and D is taken as 0 for the others.
    """
    choice_count = logits.shape[-1]
    blocks = np.arange(len(state))
    probabilities = softmax(logits, axis=-1)
    # The Gumbel-max trick samples from the softmax.
    sampled_actions = (logits + rng.gumbel(size=logits.shape)).argmax(axis=-1)

    # Find the most probable switches. The two arrays of indices are `[switches, n]`.
    is_sampled = np.arange(choice_count) == sampled_actions[..., None]
    switch_probabilities = np.where(is_sampled, -1, probabilities).reshape(len(state), -1)
    likeliest_switches = np.argsort(-switch_probabilities, axis=1)[:, :_ALTERNATIVES].T
    switching_users, new_choices = np.divmod(likeliest_switches, choice_count)
    switch_count = len(switching_users)

    switched_actions = np.tile(sampled_actions, (switch_count, 1, 1))
    switched_actions[np.arange(switch_count)[:, None], blocks, switching_users] = new_choices
    all_actions = np.concatenate([sampled_actions, *switched_actions])
    costs_j = task.play(_repeated(state, switch_count + 1), all_actions).cost_j.reshape(-1, len(state))
    sampled_cost_j = costs_j[0]
    rises_j = costs_j[1:] - sampled_cost_j

    if task.scenario.draw is None:
        switch_rises = rises_j / (sampled_cost_j.mean() + TINY_J)
    else:
        # Each block has its own system, and so its own scale. Otherwise only the costliest systems would be learned.
        switch_rises = np.arcsinh(rises_j / (costs_j.min(axis=0) + TINY_J))
    rises = np.zeros(probabilities.shape)
    rises[blocks, switching_users, new_choices] = switch_rises

    expected_rises = (probabilities * rises).sum(axis=-1, keepdims=True)
    return _RELATIVE_COST_WEIGHT * probabilities * (rises - expected_rises)


def _repeated(state: State, times: int) -> State:
    """Return the whole batch of states, `times` times in a row."""
    return state[np.tile(np.arange(len(state)), times)]
