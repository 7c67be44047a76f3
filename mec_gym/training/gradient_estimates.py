"""How a loss changes with a network's outputs: against the oracle's action, or by several tries at each block."""

import numpy as np
from scipy.special import softmax

from mec_gym.support.checks import Array
from mec_gym.three_node import State, Task
from mec_gym.three_node.task import TINY_J

_SWITCHES = 4
# Makes the gradient of a relative cost about as steep as the gradient of copying, which the optimiser has been used to.
_SWITCH_WEIGHT = 10.0


def copying_gradient(actions: Array, target: Array) -> Array:
    """Of the absolute error. Going past a bound that the oracle sits on is no error, as actions are clipped."""
    return np.sign(actions - target) * ~((np.abs(target) == 1) & (actions * target > 1))


def choosing_gradient(ratings: Array, target: Array) -> Array:
    """Of the cross-entropy of `ratings [n, users, choices]`."""
    return softmax(ratings, axis=-1) - (np.arange(ratings.shape[-1]) == target[..., None])


def cost_gradient(
    task: Task, state: State, actions: Array, spread: float, rng: np.random.Generator, pairs: int = 8, group: int = 0
) -> Array:
    """Of the cost smoothed by noise, from `pairs` mirrored probes. Smoothing leaves a margin against late bits.

    Costs are compared within each `group` steps in turn, or else across all the steps.
    """
    probes = rng.standard_normal((pairs, *actions.shape), dtype=np.float32)
    tried = (actions + spread * np.stack([probes, -probes])).reshape(-1, actions.shape[1])
    up_j, down_j = task.play(_tiled(state, 2 * pairs), tried).cost_j.reshape(2, pairs, -1)
    own_j = (up_j + down_j).mean(axis=0)
    usual_j = own_j.reshape(-1, group).mean(axis=1).repeat(group) if group else (up_j + down_j).mean()
    # Between the absolute cost, which the score sums, and the relative one, which is far less noisy.
    scale_j = np.sqrt(own_j * usual_j) + 1e-30
    return (((up_j - down_j) / scale_j)[..., None] * probes).mean(axis=0) / spread


def switching_gradient(task: Task, state: State, ratings: Array, rng: np.random.Generator) -> Array:
    """Of the expected cost. It draws one joint choice, then tries each of the likeliest switches by a single user."""
    chances, chosen = softmax(ratings, axis=-1), (ratings + rng.gumbel(size=ratings.shape)).argmax(axis=-1)
    others = np.where(np.arange(ratings.shape[-1]) == chosen[..., None], -1, chances).reshape(len(state), -1)
    users, options = np.divmod(np.argsort(-others, axis=1)[:, :_SWITCHES].T, ratings.shape[-1])
    switched, cells = np.tile(chosen, (len(users), 1, 1)), np.arange(len(state))
    switched[np.arange(len(users))[:, None], cells, users] = options
    tried = np.concatenate([chosen, *switched])
    chosen_j, *switched_j = task.play(_tiled(state, len(users) + 1), tried).cost_j.reshape(-1, len(state))
    rises = np.zeros(chances.shape)
    if task.scenario.draw is None:
        rises[cells, users, options] = (switched_j - chosen_j) / (chosen_j.mean() + TINY_J)
    else:  # Against each block's own cost, or the costliest systems would be all that is learned.
        rises[cells, users, options] = np.arcsinh(
            (switched_j - chosen_j) / (np.min([chosen_j, *switched_j], 0) + TINY_J)
        )
    return _SWITCH_WEIGHT * chances * (rises - (chances * rises).sum(axis=-1, keepdims=True))


def _tiled(state: State, times: int) -> State:
    return state[np.tile(np.arange(len(state)), times)]
