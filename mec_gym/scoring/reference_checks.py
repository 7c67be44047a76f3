"""Search for a policy that beats a task's reference, which would show that the reference is not what it claims.

Every search minimises a cost, so an objective that is to be maximised is negated.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from mec_gym.core import Episodes, Problem, StateTable
from mec_gym.core.actions import random_actions
from mec_gym.core.horizons import carries_over
from mec_gym.core.reference import reference_kind
from mec_gym.core.standard_actions import from_standard
from mec_gym.policies import make_policy, policy_names
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.playing import play
from mec_gym.scoring.scored_episodes import Chunk
from mec_gym.scoring.tally import Tally, undercuts
from mec_gym.support.checks import Array

# The type of a task's decisions is its own: an array of actions, or an `Allocation`.
Decisions: TypeAlias = Any
# This is a policy as a function of a step's number and its state.
Decide: TypeAlias = Callable[[int, StateTable], Decisions]
Oracle: TypeAlias = Callable[[StateTable], Decisions]

# The random search works on a few blocks or episodes. In each round it tries this many steps on each.
_SEARCHED_PROBLEMS = 4
_ROUNDS = 8
_TRIED_STEPS = 200
_FEWEST_TRIES = 10
# The search near the reference's own plan works on this many episodes, with this many changed plans of each a round.
_PLANS = 16
_CHANGED_PLANS = 40
_CHANGED_STEPS = 3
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
# The policy `oracle` must reach this score. It loses a little, since actions are float32.
_LEAST_ORACLE_SCORE = 0.999


def started_episodes(task: Problem, count: int) -> Episodes:
    """Draw `count` episodes, of which episode i has the seed i."""
    episodes = Episodes(task, count)
    episodes.start([np.random.default_rng(seed) for seed in range(count)])
    return episodes


def reference_faults(task: Problem) -> Iterator[str]:
    """Run the searches that fit the task's kind of reference, and yield a sentence for each fault found."""
    kind = reference_kind(task.reference)
    yield from _built_in_policy_faults(task)
    if not (kind.is_optimum or kind.is_bound):
        return
    if not carries_over(task):
        yield from _block_search_faults(task)
        return
    yield from _episode_search_faults(task)
    if kind.is_bound:
        yield from _plan_search_faults(task)
        return
    if _reads_ahead(task):
        yield (
            "The reference is called the optimum, but its first steps change with the later inputs, which no policy "
            "knows. Call it 'clairvoyant', or give the best policy that reads only the state that it is given."
        )
        return
    yield from _causal_search_faults(task)


def _built_in_policy_faults(task: Problem) -> Iterator[str]:
    """Yield a fault for each built-in policy that beats the reference, and if `oracle` falls short of it."""
    drawn = started_episodes(task, 2)
    seeds = range(drawn.count)
    reference = ChunkReference(task, drawn.inputs, drawn.lengths, seeds)
    for name in policy_names(task):
        policy = make_policy(name, task)
        tally = Tally(task)
        played = play(policy, Chunk(0, seeds, drawn))
        tally.add(reference, played)
        score = tally.report(policy, 0).score
        if tally.beats_a_bound:
            yield f"The policy {name!r} beats the reference."
        if name == "oracle" and score < _LEAST_ORACLE_SCORE:
            yield f"The policy 'oracle' scores only {score:.4f}: the actions cannot express the optimum."


def _block_search_faults(task: Problem) -> Iterator[str]:
    """Yield a fault if a random search over the actions of a single block beats the reference."""
    accounting = task.accounting()
    as_cost = accounting.objective.as_cost
    drawn = started_episodes(task, _SEARCHED_PROBLEMS)
    solved = accounting.solve(drawn.inputs[:2])  # These inputs are the first block and the row after it.
    least = as_cost(solved.trajectories.quantities.value[0])
    copies = np.arange(_SEARCHED_PROBLEMS).repeat(_TRIED_STEPS)
    state = drawn.state[copies]

    def costs_of(actions: Array) -> Array:
        return as_cost(accounting.step_values(state, actions[0]))

    found = _random_search(task, 1, _TRIED_STEPS, costs_of)
    if undercuts(found, least).any():
        yield f"A random search beats {reference_kind(task.reference).noun}: {_against(task, found, least)}."


def _episode_search_faults(task: Problem) -> Iterator[str]:
    """Yield a fault if a random search over the actions of whole episodes beats a bound.

    The search knows each episode's future, so only a bound that knows it too must hold against the search.
    """
    kind = reference_kind(task.reference)
    drawn = started_episodes(task, _SEARCHED_PROBLEMS)
    reference = ChunkReference(task, drawn.inputs, drawn.lengths, None)
    bound = reference.counted.value.sum(axis=0) if kind.is_bound else reference.solved.clairvoyant
    if bound is None:
        return
    least = task.accounting().objective.as_cost(bound)
    tries = max(_TRIED_STEPS // task.steps, _FEWEST_TRIES)
    copies = np.arange(_SEARCHED_PROBLEMS).repeat(tries)

    def costs_of(actions: Array) -> Array:
        follow = partial(_scheduled, task, actions)
        return _episode_costs(task, drawn.inputs[:, copies], drawn.lengths[copies], follow)

    found = _random_search(task, task.steps, tries, costs_of)
    if undercuts(found, least).any():
        noun = kind.noun if kind.is_bound else "the clairvoyant bound"
        yield f"A random search over whole episodes beats {noun}: {_against(task, found, least)}."


def _plan_search_faults(task: Problem) -> Iterator[str]:
    """Yield a fault if the reference's plan gets better when a few steps in a row are changed.

    This finds a plan that ignores what each step leaves to later ones.
    """
    accounting = task.accounting()
    if accounting.oracle_gives_decisions:  # Its plan has no actions to change.
        return
    drawn = started_episodes(task, _PLANS)
    reference = ChunkReference(task, drawn.inputs, drawn.lengths, None)
    plans = reference.solved.trajectories.choices
    if plans is None:
        return
    least = accounting.objective.as_cost(reference.counted.value.sum(axis=0))
    rng = np.random.default_rng(0)
    copies = np.arange(_PLANS).repeat(_CHANGED_PLANS)
    step_numbers = np.arange(task.steps)[:, None]
    for spread in 0.5 ** np.arange(_ROUNDS):
        tried = plans[:, copies]
        others = _other_actions(task, tried, spread, rng)
        first_steps = rng.integers(task.steps, size=len(copies))
        counts = rng.integers(1, _CHANGED_STEPS + 1, size=len(copies))
        is_changed = (step_numbers >= first_steps) & (step_numbers < first_steps + counts)
        tried[is_changed] = others[is_changed]
        follow = partial(_scheduled, task, tried)
        costs = _episode_costs(task, drawn.inputs[:, copies], drawn.lengths[copies], follow)
        found = costs.reshape(_PLANS, -1).min(axis=1)
        if undercuts(found, least).any():
            noun = reference_kind(task.reference).noun
            yield f"Changing a few steps of the reference's own plan beats {noun}: {_against(task, found, least)}."
            return


def _other_actions(task: Problem, actions: Array, spread: float, rng: np.random.Generator) -> Array:
    """Return continuous actions nearby, or discrete ones of which about half the entries are drawn anew."""
    if not isinstance(task.action_space, spaces.Box):
        spread = 1.0
    return _perturbed(task, actions, spread, rng)


def _against(task: Problem, found: Array, least: Array) -> str:
    """Return the search's value and the reference's as text, for the problem on which the search wins most."""
    objective = task.accounting().objective
    best = np.argmin(found - least)
    values = objective.as_cost(np.array([found[best], least[best]]))
    return " against ".join(f"{value:.6g} {objective.unit}".rstrip() for value in values)


def _random_search(task: Problem, steps: int, tries: int, costs_of: Callable[[Array], Array]) -> Array:
    """Return the least cost that a local random search finds for each problem.

    The first round tries constant actions. Each later round tries random changes to the best actions so far, half as
    large as in the round before. `costs_of` takes actions `[steps, problems * tries, ...]`.
    """
    rng = np.random.default_rng(0)
    count = _SEARCHED_PROBLEMS * tries
    actions = np.stack([random_actions(task.action_space, rng, count)] * steps)
    found = np.full(_SEARCHED_PROBLEMS, np.inf)
    for spread in 0.5 ** np.arange(_ROUNDS):
        tried = costs_of(actions).reshape(_SEARCHED_PROBLEMS, tries)
        found = np.minimum(found, tried.min(axis=1))
        best = tried.argmin(axis=1) + tries * np.arange(_SEARCHED_PROBLEMS)
        best_actions = actions[:, best]
        actions = _perturbed(task, best_actions.repeat(tries, axis=1), spread, rng)
        actions[:, ::tries] = best_actions
    return found


def _perturbed(task: Problem, actions: Array, spread: float, rng: np.random.Generator) -> Array:
    """Add Gaussian noise to continuous actions `[steps, n, ...]`, or draw some entries of discrete ones anew."""
    space = task.action_space
    if isinstance(space, spaces.Box):
        half_widths = (space.high - space.low) / 2
        half_widths = np.where(np.isfinite(half_widths), half_widths, 1)
        noise = half_widths * rng.normal(0, spread, actions.shape)
        return np.clip(actions + noise, space.low, space.high)
    others = np.stack([random_actions(space, rng, actions.shape[1]) for _ in actions])
    change_probability = max(spread, 1 / len(actions)) / 2
    is_changed = rng.random(actions.shape) < change_probability
    return np.where(is_changed, others, actions)


def _reads_ahead(task: Problem) -> bool:
    """Whether the reference's first half of an episode changes with the second half's inputs, as no policy's can."""
    accounting = task.accounting()
    inputs = started_episodes(task, 4 * _SEARCHED_PROBLEMS).inputs
    half = (task.steps + 1) // 2
    swapped = inputs.copy()
    swapped.table[half:] = np.roll(inputs.table[half:], 1, axis=1)
    values = accounting.solve(inputs).trajectories.quantities.value[:half]
    swapped_values = accounting.solve(swapped).trajectories.quantities.value[:half]
    return not np.allclose(values, swapped_values, rtol=1e-3, atol=1e-3 * np.abs(values).mean())


def _causal_search_faults(task: Problem) -> Iterator[str]:
    """Yield a fault if a constant action, or one step of policy improvement, beats the causal optimum.

    Such a policy may beat the optimum in one episode by luck, so it must do so on average over many.
    """
    accounting = task.accounting()
    objective = accounting.objective
    affordable_episodes = min(_EPISODES, _MOST_STEPS // task.steps)
    drawn = started_episodes(task, max(affordable_episodes, 4 * _FUTURES))
    oracle_values = ChunkReference(task, drawn.inputs, drawn.lengths, None).counted.value.sum(axis=0)
    actions = _tried_actions(task)
    rivals: dict[str, Decide] = {}
    for action in actions:
        schedule = np.broadcast_to(action, (task.steps, drawn.count, *action.shape))
        rivals[f"the constant action {action.round(2)}"] = partial(_scheduled, task, schedule)
    oracle = accounting.reference_policy(drawn.inputs)
    if oracle is not None:
        lookaheads = {min(2, task.steps), min(_LOOKAHEAD_STEPS, task.steps)}
        for steps_left in sorted(lookaheads):
            step = task.steps - steps_left
            rivals[f"looking ahead at step {step + 1}"] = partial(_rollout_policy, task, oracle, drawn, actions, step)

    for name, decide in rivals.items():
        savings = objective.as_cost(oracle_values) - _episode_costs(task, drawn.inputs, drawn.lengths, decide)
        standard_error = savings.std(ddof=1) / math.sqrt(len(savings))
        if savings.mean() > max(_STANDARD_ERRORS * standard_error, _LEAST_SAVING * oracle_values.mean()):
            yield (
                f"Over {drawn.count} whole episodes, {name} beats {reference_kind(task.reference).noun}: it is better "
                f"by {objective.text(savings.mean())} of {objective.text(oracle_values.mean())}. Where state carries "
                "over, the best choice for each step alone is no optimum. The reference must weigh what a step leaves "
                "to later ones."
            )
            return


def _tried_actions(task: Problem) -> Array:
    """Return random actions. Half of the continuous ones instead put every entry at one share of its range."""
    space = task.action_space
    actions = random_actions(space, np.random.default_rng(0), _ACTIONS)
    if isinstance(space, spaces.Box) and space.is_bounded():
        actions[: _ACTIONS // 2] = from_standard(space, np.linspace(-1, 1, _ACTIONS // 2)[:, None])
    return np.unique(actions, axis=0)


def _rollout_policy(
    task: Problem,
    oracle: Oracle,
    drawn: Episodes,
    actions: Array,
    chosen_step: int,
    step: int,
    state: StateTable,
) -> Decisions:
    """Play the oracle with one step of policy improvement, which cannot improve an optimal policy.

    At `chosen_step` it takes whichever of `actions`, or the oracle's own choice, costs least if the oracle plays on
    from there. It judges that on other episodes' futures, so that it never sees its own.
    """
    if step != chosen_step:
        return oracle(state)
    accounting = task.accounting()
    choices = [accounting.as_array(oracle(state))]
    for action in actions:
        decisions = accounting.decisions_of(state, np.stack([action] * drawn.count))
        choices.append(accounting.as_array(decisions))

    futures = np.concatenate([np.roll(np.arange(drawn.count), shift) for shift in range(1, _FUTURES + 1)])
    inputs = drawn.inputs[step:, futures].copy()
    inputs.table[0] = np.tile(state.table, (_FUTURES, 1))
    lengths = np.tile(drawn.lengths - step, _FUTURES)
    mean_costs = []
    for choice in choices:
        first = accounting.from_array(np.concatenate([choice] * _FUTURES))
        costs = _episode_costs(task, inputs, lengths, partial(_oracle_after, oracle, first))
        mean_costs.append(costs.reshape(_FUTURES, -1).mean(axis=0))
    best = np.argmin(mean_costs, axis=0)
    return accounting.from_array(np.stack(choices)[best, np.arange(drawn.count)])


def _oracle_after(oracle: Oracle, first: Decisions, step: int, state: StateTable) -> Decisions:
    """Take the decisions `first`, and follow the oracle after that."""
    return first if step == 0 else oracle(state)


def _scheduled(task: Problem, actions: Array, step: int, state: StateTable) -> Decisions:
    """Take the actions `[steps, episodes, ...]` in turn, whatever the state is."""
    return task.accounting().decisions_of(state, np.array(actions[step]))


def _episode_costs(task: Problem, inputs: StateTable, lengths: Array, decide: Decide) -> Array:
    """Play `decide` on the episodes, and return each one's total cost."""
    accounting = task.accounting()
    step_numbers = np.arange(len(inputs) - 1)[:, None]
    trajectories = accounting.roll_out(inputs, decide)
    counted = accounting.count(trajectories, step_numbers < lengths, step_numbers == lengths - 1)
    return accounting.objective.as_cost(counted.value.sum(axis=0))
