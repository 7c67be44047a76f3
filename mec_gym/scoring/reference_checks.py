"""Searches for a policy that beats a task's reference, which shows that the reference is no optimum."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_gym.engine import Episodes, State, Task
from mec_gym.engine.actions import random_actions
from mec_gym.engine.task import roll_out, settled
from mec_gym.engine.uncertain import Uncertain
from mec_gym.model import Allocation
from mec_gym.policies import make_policy, policy_names
from mec_gym.scoring.playing import play
from mec_gym.scoring.tally import Reference, Tally, undercuts
from mec_gym.support.checks import Array

# The random search works on a few blocks or episodes. In each round it tries this many steps on each.
_SEARCHED = 4
_ROUNDS = 8
_TRIED_STEPS = 200
_FEWEST_TRIES = 10
# Causal policies are compared on this many episodes, or on fewer if those would hold too many steps.
_EPISODES = 128
_MOST_STEPS = 4000
# The rollout policy tries this many actions, each on this many futures, at most this many steps before the end.
_ACTIONS = 16
_FUTURES = 4
_LOOKAHEAD_STEPS = 8
# A causal policy beats the oracle if it saves this share of the cost, by this many standard errors.
_LEAST_SAVING = 1e-3
_STANDARD_ERRORS = 4.5


def started_episodes(task: Task, count: int) -> Episodes:
    """Episode i has the seed i."""
    episodes = Episodes(task, count)
    episodes.start([np.random.default_rng(seed) for seed in range(count)])
    return episodes


def reference_faults(task: Task) -> Iterator[str]:
    yield from _built_in_policy_faults(task)
    if task.horizon == "block":
        yield from _block_search_faults(task)
        return
    yield from _episode_search_faults(task)
    if task.reference == "oracle":
        yield from _causal_search_faults(task)


def _built_in_policy_faults(task: Task) -> Iterator[str]:
    drawn = started_episodes(task, 2)
    seeds = range(drawn.count)
    reference = Reference(task, drawn.inputs, drawn.lengths, seeds)
    for name in policy_names(task):
        policy = make_policy(name, task)
        tally = Tally(task)
        tally.add(reference, play(policy, drawn, seeds, 0, lambda done: None))
        score = tally.report(policy, 0).score
        if tally.beats_a_bound:
            yield f"The policy {name!r} beats the reference."
        if name == "oracle" and score < 0.999:
            yield f"The policy 'oracle' scores only {score:.4f}: the actions cannot name the optimum."


def _block_search_faults(task: Task) -> Iterator[str]:
    drawn = started_episodes(task, _SEARCHED)
    least_j = task.optimum(drawn.inputs[:2]).costs.cost_j[0]
    state = drawn.state[np.arange(_SEARCHED).repeat(_TRIED_STEPS)]
    found_j = _random_search(task, 1, _TRIED_STEPS, partial(_block_cost_j, task, state))
    if undercuts(found_j, least_j).any():
        yield f"A random search beats the oracle: {found_j} J against {least_j} J."


def _block_cost_j(task: Task, state: State, actions: Array) -> Array:
    if isinstance(task, Uncertain):  # Luck can beat the oracle of expected costs.
        return task.expected_costs(state, task.allocate(state, actions[0])).cost_j
    return task.play(state, actions[0]).cost_j


def _episode_search_faults(task: Task) -> Iterator[str]:
    """A search on one episode knows its future, so only a bound that knows it too must hold against the search."""
    drawn = started_episodes(task, _SEARCHED)
    reference = Reference(task, drawn.inputs, drawn.lengths, None)
    least_j = reference.optimum.bound_j if task.reference == "oracle" else reference.costs.cost_j.sum(axis=0)
    if least_j is None:
        return
    tries = max(_TRIED_STEPS // task.steps, _FEWEST_TRIES)
    copies = np.arange(_SEARCHED).repeat(tries)

    def cost_j(actions: Array) -> Array:
        follow = partial(_scheduled, task, actions)
        return _episode_cost_j(task, drawn.inputs[:, copies], drawn.lengths[copies], follow)

    found_j = _random_search(task, task.steps, tries, cost_j)
    if undercuts(found_j, least_j).any():
        yield f"A random search over whole episodes beats the clairvoyant bound: {found_j} J against {least_j} J."


def _random_search(task: Task, steps: int, tries: int, cost_j: Callable[[Array], Array]) -> Array:
    """The least cost found for each searched problem. `cost_j` takes actions `[steps, problems * tries, ...]`.

    The first round tries constant actions. Each later one tries smaller changes to the best so far.
    """
    rng = np.random.default_rng(0)
    count = _SEARCHED * tries
    actions = np.stack([random_actions(task.action_space, rng, count)] * steps)
    found_j = np.full(_SEARCHED, np.inf)
    for spread in 0.5 ** np.arange(_ROUNDS):
        tried_j = cost_j(actions).reshape(_SEARCHED, tries)
        found_j = np.minimum(found_j, tried_j.min(axis=1))
        best = tried_j.argmin(axis=1) + tries * np.arange(_SEARCHED)
        best_actions = actions[:, best]
        actions = _perturbed(task, best_actions.repeat(tries, axis=1), spread, rng)
        actions[:, ::tries] = best_actions
    return found_j


def _perturbed(task: Task, actions: Array, spread: float, rng: np.random.Generator) -> Array:
    if isinstance(task.action_space, spaces.Box):
        return np.clip(actions + rng.normal(0, spread, actions.shape), -1, 1)
    others = np.stack([random_actions(task.action_space, rng, actions.shape[1]) for _ in actions])
    return np.where(rng.random(actions.shape) < max(spread, 1 / len(actions)) / 2, others, actions)


def _causal_search_faults(task: Task) -> Iterator[str]:
    """A policy that does not know the future may beat the oracle by luck, so it must do so over many episodes."""
    drawn = started_episodes(task, max(min(_EPISODES, _MOST_STEPS // task.steps), 4 * _FUTURES))
    oracle_j = Reference(task, drawn.inputs, drawn.lengths, None).costs.cost_j.sum(axis=0)
    actions = _tried_actions(task)
    rivals: dict[str, Callable[[int, Any], Allocation]] = {}
    for action in actions:
        schedule = np.broadcast_to(action, (task.steps, drawn.count, *action.shape))
        rivals[f"the constant action {action.round(2)}"] = partial(_scheduled, task, schedule)
    for steps_left in sorted({min(2, task.steps), min(_LOOKAHEAD_STEPS, task.steps)}):
        step = task.steps - steps_left
        rivals[f"looking ahead at step {step + 1}"] = partial(_rollout_policy, task, drawn, actions, step)

    for name, decide in rivals.items():
        savings_j = oracle_j - _episode_cost_j(task, drawn.inputs, drawn.lengths, decide)
        standard_error_j = savings_j.std(ddof=1) / math.sqrt(len(savings_j))
        if savings_j.mean() > max(_STANDARD_ERRORS * standard_error_j, _LEAST_SAVING * oracle_j.mean()):
            yield (
                f"Over {drawn.count} whole episodes, {name} beats the oracle: it saves {savings_j.mean():.4g} J of "
                f"{oracle_j.mean():.4g} J. Where work carries over, the best choice for each step alone is no optimum. "
                "Let optimal_allocation weigh what a step leaves to later ones, or write optimum for whole episodes."
            )
            return


def _tried_actions(task: Task) -> Array:
    """Random ones. Half of the continuous ones instead give every entry the same value, from -1 to 1."""
    actions = random_actions(task.action_space, np.random.default_rng(0), _ACTIONS)
    if isinstance(task.action_space, spaces.Box):
        actions[: _ACTIONS // 2] = np.linspace(-1, 1, _ACTIONS // 2)[:, None]
    return np.unique(actions, axis=0)


def _rollout_policy(
    task: Task, drawn: Episodes, actions: Array, chosen_step: int, step: int, state: State
) -> Allocation:
    """The oracle, with one step of policy improvement, which cannot improve an optimal policy.

    At `chosen_step` it takes whichever of `actions`, or the oracle's own choice, costs least if the oracle plays on
    from there. It judges that on other episodes' futures, so that it never sees its own.
    """
    oracle = task.optimal_allocation(state)
    if step != chosen_step:
        return oracle
    choices = [oracle.table]
    for action in actions:
        choices.append(task.allocate(state, np.stack([action] * drawn.count)).table)

    futures = np.concatenate([np.roll(np.arange(drawn.count), shift) for shift in range(1, _FUTURES + 1)])
    inputs = drawn.inputs[step:, futures].copy()
    inputs.table[0] = np.tile(state.table, (_FUTURES, 1))
    lengths = np.tile(drawn.lengths - step, _FUTURES)
    costs_j = []
    for choice in choices:
        first = Allocation.unchecked(np.concatenate([choice] * _FUTURES))
        cost_j = _episode_cost_j(task, inputs, lengths, partial(_oracle_after, task, first))
        costs_j.append(cost_j.reshape(_FUTURES, -1).mean(axis=0))
    best = np.argmin(costs_j, axis=0)
    return Allocation.unchecked(np.stack(choices)[best, np.arange(drawn.count)])


def _oracle_after(task: Task, first: Allocation, step: int, state: State) -> Allocation:
    return first if step == 0 else task.optimal_allocation(state)


def _scheduled(task: Task, actions: Array, step: int, state: State) -> Allocation:
    return task.allocate(state, np.array(actions[step]))


def _episode_cost_j(task: Task, inputs: State, lengths: Array, decide: Callable[[int, Any], Allocation]) -> Array:
    costs, _ = roll_out(task, inputs, decide)
    clocks = np.arange(len(inputs) - 1)[:, None]
    return settled(task, costs, clocks == lengths - 1).cost_j.sum(axis=0, where=clocks < lengths)
