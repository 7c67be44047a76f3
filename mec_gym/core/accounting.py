"""Turns a task's steps into scores and records. A kind of task with more to report overrides these defaults."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mec_gym.core.actions import ActionCheck
from mec_gym.core.horizons import carries_over
from mec_gym.core.objective import Objective
from mec_gym.core.quantities import Quantities
from mec_gym.core.reference import Reference
from mec_gym.core.returned_values import NEXT, finite_array
from mec_gym.core.rules import ReferencePolicy, Rule
from mec_gym.core.states import StateTable
from mec_gym.core.trajectories import PairedEpisodes, SolvedReference, Trajectories, roll_out
from mec_gym.core.type_aliases import AnyDecisions, AnyQuantities, AnyState
from mec_gym.support.checks import Array

if TYPE_CHECKING:
    from mec_gym.core.problem import Problem

# A reference that searches may need much memory for each step, so it is given at most this many at once.
_STEPS_AT_ONCE = 1000
# A numerical solver may exceed a limit of the actions by this share of that limit.
_SOLVER_SLACK = 1e-5
# A record has about this many columns beside those of the state, the actions and the infos.
_OTHER_COLUMNS = 10


class Breakdown:
    """Collects what one policy's report holds apart from the objective, from one chunk of episodes at a time."""

    def __init__(self, task: "Problem") -> None:
        self.task = task

    def add(self, paired: PairedEpisodes) -> None:
        """Add a chunk of episodes to the totals. By default there is nothing to keep."""

    def report_fields(self) -> dict[str, Any]:
        """Return further arguments for `Report`."""
        return {}

    def episode_energy_j(self) -> Array | None:
        """Return each episode's energy, if energy is a part of the objective."""
        return None

    def figures(self, means: Mapping[str, float], reference_total: float) -> dict[str, float]:
        """Return the report's further figures, from each quantity's mean."""
        return self.task.figures(means)

    def notes(self, reference_total: float) -> list[str]:
        """Return the reasons why this score may mislead."""
        if reference_total:
            return []
        label = self.task.objective.label
        return [f"The reference's {label} is 0 in every episode. A score is a ratio, so it says nothing here."]


class Accounting:
    """Finds the reference, and scores and records the steps, of a `Problem`.

    A *decision* is what a task really executes. In a three-node task it is the allocation that an action encodes. Here
    it is the action itself. The *reference* is the optimum or the bound that a policy is scored against.

    Attributes:
        objective: what is scored.
        reference_key, regret_key: the names of the reference's value and of the regret, in infos and records.
        oracle_gives_decisions: whether `oracle()` has `allocate(task, state)` in place of actions.
        realised_keys: the quantities that hold what really happened, where expected values are scored.
    """

    regret_key = "regret"
    oracle_gives_decisions = False
    realised_keys: tuple[str, ...] = ()

    def __init__(self, task: "Problem") -> None:
        self.task = task

    @property
    def objective(self) -> Objective:
        return self.task.objective

    @property
    def reference_key(self) -> str:
        return f"reference_{self.objective.name}"

    @property
    def reported_keys(self) -> tuple[str, ...]:
        """The entries of an info whose means a report gives."""
        return (self.objective.name,)

    # These methods convert and play decisions.

    def decisions_of(self, state: StateTable, actions: Array) -> AnyDecisions:
        """Return the decisions that an agent's actions stand for."""
        return actions

    def as_array(self, decisions: AnyDecisions) -> Array:
        """Return decisions as one array, for storing. `from_array` is the inverse."""
        return decisions

    def from_array(self, array: Array) -> AnyDecisions:
        return array

    def play_decisions(self, state: StateTable, decisions: AnyDecisions) -> Quantities:
        return self.task.play(state, decisions)

    def roll_out(self, inputs: StateTable, decide: Callable[[int, AnyState], AnyDecisions]) -> Trajectories:
        """Play the decisions of `decide(step, state)` on whole episodes."""
        return roll_out(inputs, decide, self.play_decisions, self.task.transition, self.as_array)

    # These methods find the reference.

    def reference_of(self, inputs: StateTable) -> Reference:
        """Call the task's `solve`, without the row of `inputs` that follows the last step."""
        reference = self.task.solve(inputs[:-1])
        if not isinstance(reference, Reference):
            raise TypeError(f"solve must return a mec_gym.Reference, got {reference!r:.80}.")
        return reference

    def solve(self, inputs: StateTable) -> SolvedReference:
        """Find and play the reference on the episodes that `draw` gave."""
        reference = self.reference_of(inputs)
        if reference.values is not None:
            steps, episodes = inputs[:-1].table.shape[:2]
            values = self._reference_values(reference.values, steps, episodes)
            trajectories = Trajectories(inputs[:-1], None, Quantities(values[None]))
        elif reference.policy is not None:
            trajectories = self._play_policy(inputs, reference.policy)
        else:
            trajectories = self._play_actions(inputs, np.asarray(reference.actions))
        clairvoyant = None
        if self.task.reference == "clairvoyant":
            clairvoyant = trajectories.quantities.value.sum(axis=0)
        return SolvedReference(trajectories, tuple(reference.notes), clairvoyant)

    def reference_policy(self, inputs: StateTable) -> Callable[[AnyState], AnyDecisions] | None:
        """Return the reference's decisions as a function of the state, if it has that form."""
        policy = self.reference_of(inputs).policy
        if policy is None:
            return None
        return lambda state: self._reference_actions(policy(state), len(state))

    def oracle(self) -> Rule | None:
        """Return the policy `oracle` for a task that registers none, or None if the reference has no actions."""
        return ReferencePolicy() if self.task.reference_has_actions else None

    def _reference_values(self, given: ArrayLike, steps: int, episodes: int) -> Array:
        """Check a bound's values, and return them as `[steps, episodes]`. An episode's total is spread evenly."""
        values = finite_array(given, "The values from solve")
        if carries_over(self.task) and values.shape == (episodes,):
            return np.tile(values / steps, (steps, 1))
        if values.shape != (steps, episodes):
            raise ValueError(
                f"The values from solve have the shape {values.shape}, and must have {(steps, episodes)}: one for each "
                "step and episode. Only where state carries over may they be each episode's total."
            )
        return values

    def _play_actions(self, inputs: StateTable, actions: Array) -> Trajectories:
        batch = inputs[:-1].table.shape[:2]
        action_shape = self.task.action_space.shape or ()
        shape = batch + action_shape
        if actions.shape != shape:
            raise ValueError(
                f"The actions from solve have the shape {actions.shape}, and must have {shape}: one for each step "
                "and episode."
            )

        def decide(step: int, state: StateTable) -> Array:
            return self._reference_actions(actions[step], len(state))

        return self.roll_out(inputs, decide)

    def _play_policy(self, inputs: StateTable, policy: Callable[[AnyState], ArrayLike]) -> Trajectories:
        def decide(step: int, state: StateTable) -> Array:
            return self._reference_actions(policy(state), len(state))

        if carries_over(self.task):
            return self.roll_out(inputs, decide)

        # The steps do not affect each other, so they are all played as one batch.
        batch = inputs[:-1].table.shape[:2]
        states = inputs[:-1].flat()
        action_chunks = []
        for start in range(0, len(states), _STEPS_AT_ONCE):
            chunk = states[start : start + _STEPS_AT_ONCE]
            action_chunks.append(self._reference_actions(policy(chunk), len(chunk)))
        actions = np.concatenate(action_chunks)
        quantities = self.task.play(states, actions).reshaped(batch)
        return Trajectories(inputs[:-1], actions.reshape(batch + actions.shape[1:]), quantities)

    def _reference_actions(self, actions: ArrayLike, count: int) -> Array:
        """Check the reference's actions.

        An agent's continuous actions are clipped to the space. The reference's are refused if they are clearly outside
        it, because they would no longer be optimal once clipped.
        """
        space = self.task.action_space
        try:
            checked = ActionCheck(space).checked(actions, (count,))
        except ValueError as error:
            raise ValueError(f"The reference of {self.task.env_id} gives wrong actions. {error}") from None
        if isinstance(space, spaces.Box):
            limits = np.abs([space.low, space.high])
            finite_limits = np.where(np.isfinite(limits), limits, 1)
            slack = _SOLVER_SLACK * finite_limits.max(axis=0)
            unclipped = np.asarray(actions)
            is_outside = np.abs(checked - unclipped) > slack
            if is_outside.any():
                wrong_action = unclipped[is_outside][0]
                raise ValueError(
                    f"The reference of {self.task.env_id} gives the action {wrong_action:g}, which is outside {space}."
                )
        return checked

    # These methods define what a score counts.

    def count(self, played: Trajectories, live: Array, is_last: Array) -> AnyQuantities:
        """Return the quantities `[steps, episodes]` as they are scored, with 0 after each episode's last step.

        The mask `live` marks the steps that belong to an episode, and `is_last` marks the last of those.
        """
        return played.quantities.map(lambda values: np.where(live, values, 0))

    def step_values(self, state: StateTable, actions: Array) -> Array:
        """Return the objective `[n]` as it is scored, for steps that do not affect each other."""
        return self.task.play(state, actions).value

    def count_reference(self, solved: SolvedReference, live: Array, is_last: Array) -> AnyQuantities:
        """Return what `count` gives for the reference."""
        return self.count(solved.trajectories, live, is_last)

    def regret(self, state: StateTable, quantities: Quantities, policy_value: Array, reference_value: Array) -> Array:
        """Return the exact regret `[n]` if the task knows it, or else the loss against the reference's same step."""
        exact = self.task.exact_regret(state, quantities)
        if exact is not None:
            return exact
        numerator, denominator = self.objective.score_terms(reference_value, policy_value)
        return denominator - numerator

    def breakdown(self) -> Breakdown:
        """Return a new, empty `Breakdown` for one policy."""
        return Breakdown(self.task)

    # These methods make the table of `record`, which has a row for each step.

    def record_width(self) -> int:
        """Estimate how many columns a record has."""
        action_size = math.prod(self.task.action_space.shape or ())
        return _OTHER_COLUMNS + self.task.row_width + 2 * (action_size + len(self.task.info_keys))

    def record_columns(self, policy: Trajectories, reference: Trajectories) -> dict[str, Array]:
        """Return the columns of `n` steps. Both trajectories are `[n]` here, and hold the quantities as scored."""
        columns = _flat_columns(policy.states.fields())
        columns.update(self._result_columns(policy))
        for name, values in self._result_columns(reference).items():
            columns[f"reference_{name}"] = values
        return columns

    def _result_columns(self, steps: Trajectories) -> dict[str, Array]:
        arrays = {} if steps.choices is None else {"action": steps.choices}
        arrays[self.objective.name] = steps.quantities.value
        for name, values in steps.quantities.own.items():
            if not name.startswith(NEXT):
                arrays[name] = np.moveaxis(values, -1, 0)
        return _flat_columns(arrays)

    # These methods give the texts of notes and checks.

    def early_end_warning(self) -> str:
        """Return what it means for a score that episodes were cut short, where state carries over."""
        return "State carries over, and the reference is made for whole episodes, so the score may be too high."

    def outlier_remedies(self) -> list[str]:
        """Return the options that would keep a few outliers from deciding a score."""
        return []

    def step_faults(self, quantities: AnyQuantities) -> Iterator[str]:
        """Yield the faults that `check_task` should report in these steps' quantities."""
        name = f"user_{self.objective.name}"
        if self.task.user_split() is None or name not in quantities.own:
            return
        if not np.allclose(quantities.own[name].sum(axis=0), quantities.value, rtol=1e-6, atol=0):
            yield f"{name} does not sum to {self.objective.name} over the users."


def _flat_columns(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Turn arrays `[n, ...]` into columns `[n]`. An array with more axes gives one for each entry, as `gains_0_2`."""
    columns = {}
    for name, values in arrays.items():
        for index in np.ndindex(values.shape[1:]):
            suffix = "".join(f"_{position}" for position in index)
            columns[name + suffix] = values[:, *index]
    return columns
