"""The record of what a policy did in some episodes, and how that can differ from the episodes as they were drawn."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mec_gym.core import Episodes, Quantities, StateTable
from mec_gym.core.episodes import Step
from mec_gym.core.horizons import carries_over
from mec_gym.core.trajectories import Trajectories
from mec_gym.support.checks import Array
from mec_gym.support.notes import Note, notes_of_kind


class Played(NamedTuple):
    """What a policy did in some episodes. Entries past an episode's end have no meaning.

    Attributes:
        inputs, lengths: as in `Episodes`. Wrappers may have changed or shortened those that were drawn.
        states, quantities: `[steps, episodes]`.
        choices: `[steps, episodes, ...]`, the policy's actions. With `are_decisions`, its decisions as an array.
        times_s: the time that each call of the policy took.
    """

    inputs: StateTable
    lengths: Array
    states: StateTable
    choices: Array
    quantities: Quantities
    times_s: list[float]
    are_decisions: bool = False

    @property
    def decision_s(self) -> float:
        """The policy's total time. Its first call may compile or load something, so it counts as a typical call."""
        if len(self.times_s) < 2:
            return float(sum(self.times_s))
        return fmean(self.times_s[1:]) * len(self.times_s)

    @property
    def trajectories(self) -> Trajectories:
        return Trajectories(self.states, self.choices, self.quantities, self.are_decisions)

    @classmethod
    def from_steps(
        cls, steps: list[Step], lengths: Array, times_s: list[float], are_decisions: bool = False
    ) -> "Played":
        """Gather the steps of episodes that started together. If they ended early, the last step fills the rest."""
        inputs = steps[0].inputs
        missing_steps = len(inputs) - 1 - len(steps)
        padded_steps = steps + [steps[-1]] * missing_steps
        state_tables = [step.state.table for step in padded_steps]
        return cls(
            inputs=inputs,
            lengths=np.minimum(lengths, len(steps)),
            states=inputs.with_table(np.stack(state_tables)),
            choices=np.stack([np.asarray(step.actions) for step in padded_steps]),
            quantities=Quantities.stacked([step.quantities for step in padded_steps]),
            times_s=times_s,
            are_decisions=are_decisions,
        )

    @classmethod
    def joined(cls, parts: Sequence["Played"]) -> "Played":
        """Join the parts along the axis of the episodes."""
        first = parts[0]
        input_table = np.concatenate([part.inputs.table for part in parts], axis=1)
        state_table = np.concatenate([part.states.table for part in parts], axis=1)
        times_s = []
        for part in parts:
            times_s += part.times_s
        return cls(
            inputs=first.inputs.with_table(input_table),
            lengths=np.concatenate([part.lengths for part in parts]),
            states=first.inputs.with_table(state_table),
            choices=np.concatenate([part.choices for part in parts], axis=1),
            quantities=Quantities.joined([part.quantities for part in parts]),
            times_s=times_s,
            are_decisions=first.are_decisions,
        )

    def has_inputs_of(self, drawn: Episodes) -> bool:
        return np.array_equal(self.inputs.table, drawn.inputs.table)

    def ends_early(self, drawn: Episodes, step_limit: int | None) -> bool:
        """Whether any episode was cut short in a way that the user may not have meant."""
        expected_lengths = drawn.lengths
        if step_limit is not None and not carries_over(drawn.task):  # Blocks that stand alone can be cut anywhere.
            expected_lengths = np.minimum(expected_lengths, step_limit)
        return bool((self.lengths < expected_lengths).any())


def episode_mismatch_notes(drawn: Episodes, played: Played, step_limit: int | None) -> list[Note]:
    """Say how the episodes that were played differ from those that were drawn."""
    notes = []
    if not played.has_inputs_of(drawn):
        notes.append(
            "Its wrappers choose other blocks than the seed does, so other policies do not meet the same ones."
        )
    if played.ends_early(drawn, step_limit):
        note = "Its loop or its wrappers end episodes early, and the score covers only the blocks played."
        if carries_over(drawn.task):
            note += f" {drawn.task.accounting().early_end_warning()}"
        notes.append(note)
    return notes_of_kind("episodes", notes)
