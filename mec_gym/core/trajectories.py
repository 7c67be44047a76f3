"""Plays and stores whole episodes, of a policy or of the reference."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mec_gym.core.quantities import Quantities
from mec_gym.core.states import StateTable
from mec_gym.core.type_aliases import AnyDecisions, AnyQuantities, AnyState, ArrayIndex
from mec_gym.support.checks import Array


class Trajectories(NamedTuple):
    """The states, choices and results of played episodes, each `[steps, episodes, ...]`.

    Attributes:
        choices: the actions or, if `are_decisions` is true, the task's decisions as an array. It is None for a bound
            that has only values.
    """

    states: AnyState
    choices: Array | None
    quantities: AnyQuantities
    are_decisions: bool = False

    def select_steps(self, *index: ArrayIndex) -> "Trajectories":
        """Return the steps at `index`, which picks from both axes: a mask, or two arrays or slices."""
        choices = None if self.choices is None else self.choices[index]
        quantities = self.quantities.map(lambda values: values[..., *index])
        return Trajectories(self.states[index], choices, quantities, self.are_decisions)


class SolvedReference(NamedTuple):
    """The reference's result on some episodes.

    Attributes:
        clairvoyant: `[episodes]`, the objective's best total with the future known, if the task has it.
        outage: `[steps, episodes]`, true where no policy could meet the demand, if the task has such a notion.
    """

    trajectories: Trajectories
    notes: tuple[str, ...] = ()
    clairvoyant: Array | None = None
    outage: Array | None = None


class PairedEpisodes(NamedTuple):
    """The results of a policy and of the reference, on the same episodes.

    Attributes:
        live: `[steps, episodes]`, false past an episode's end.
        policy_counted, reference_counted: the quantities as `Accounting.count` gives them.
    """

    inputs: AnyState
    live: Array
    policy: Trajectories
    policy_counted: AnyQuantities
    reference: SolvedReference
    reference_counted: AnyQuantities


def roll_out(
    inputs: StateTable,
    decide: Callable[[int, AnyState], AnyDecisions],
    play: Callable[[AnyState, AnyDecisions], Quantities],
    transition: Callable[[AnyState, AnyQuantities, AnyState], None],
    as_array: Callable[[AnyDecisions], Array] = np.asarray,
) -> Trajectories:
    """Play whole episodes on the inputs `[steps + 1, episodes]`.

    At each step, `decide(step, state)` gives the decisions, `play` gives their results, and `transition` writes what
    carries over into the next state. `as_array` converts the decisions for storing.
    """
    states = inputs.copy()
    decisions = []
    results = []
    for step in range(len(states) - 1):
        decision = decide(step, states[step])
        decisions.append(as_array(decision))
        result = play(states[step], decision)
        results.append(result)
        transition(states[step], result, states[step + 1])
    return Trajectories(states[:-1], np.stack(decisions), Quantities.stacked(results), are_decisions=True)


def totals_per_unit(values: Array, live: Array, unit: str) -> Array:
    """Reduce `[..., steps, episodes]` to one total for each `unit`: each episode, or each block that was played."""
    if unit == "episode":
        return values.sum(axis=-2)
    return values[..., live]
