"""Add up a policy's results a chunk of episodes at a time, and make its report."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mec_gym.core import NonCausal, Problem
from mec_gym.core.horizons import averaging_unit, carries_over
from mec_gym.core.reference import reference_kind
from mec_gym.core.trajectories import PairedEpisodes, totals_per_unit
from mec_gym.policies import Policy
from mec_gym.policies.mismatch import lost_score_notes
from mec_gym.scoring import score_notes
from mec_gym.scoring.causal_score import CausalScore, causal_score
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.heavy_tail import HeavyTail
from mec_gym.scoring.played import Played
from mec_gym.scoring.rare_losses import EpisodeLosses, episode_losses
from mec_gym.scoring.report import EpisodeTotals, Report
from mec_gym.scoring.score_notes import SCORE_TOLERANCE
from mec_gym.support.checks import Array
from mec_gym.support.notes import kind_of, notes_of_kind

# In `undercuts`, a value near zero gets the tolerance of one that is this share of the mean.
_TOLERANCE_FLOOR_SHARE = 0.01


class _ChunkTotals(NamedTuple):
    """Each episode's total of the objective under the reference and under the policy, and its number of units."""

    reference: Array
    value: Array
    units: Array


class Tally:
    """One policy's results so far. A unit is what a report's means are taken over: a block, or an episode.

    Attributes:
        beats_a_bound: whether it did better, on some block or episode, than the task claims any policy can.
    """

    def __init__(self, task: Problem) -> None:
        self.beats_a_bound = False
        self._task = task
        self._objective = task.accounting().objective
        self._breakdown = task.accounting().breakdown()
        self._heavy_tail = HeavyTail()
        self._chunk_totals: list[_ChunkTotals] = []
        self._chunk_losses: list[EpisodeLosses] = []
        self._chunk_scores: list[Array] = []
        self._chunk_bounds: dict[str, list[Array]] = {}
        self._quantity_sums: Counter[str] = Counter()
        self._task_notes = task.notes()
        self._reference_notes: list[str] = []
        self._blocks = 0
        self._decision_s = 0.0
        self._value = 0.0
        self._reference_value = 0.0

    def add(self, reference: ChunkReference, played: Played) -> None:
        paired = reference.paired_with(played.trajectories)
        self._add_totals(paired)
        self._add_comparisons(paired, reference)
        self._breakdown.add(paired)

        for name, bound in reference.bounds.items():
            self._chunk_bounds.setdefault(name, []).append(bound)
        for name, values in paired.policy_counted.own.items():
            self._quantity_sums[name] += values.sum()
        self._reference_notes += reference.solved.notes
        self._decision_s += played.decision_s

    def _add_totals(self, paired: PairedEpisodes) -> None:
        unit = averaging_unit(self._task)
        values = paired.policy_counted.value
        reference_values = paired.reference_counted.value
        blocks = paired.live.sum(axis=0)
        units = np.ones_like(blocks) if unit == "episode" else blocks

        self._chunk_totals.append(_ChunkTotals(reference_values.sum(axis=0), values.sum(axis=0), units))
        self._chunk_losses.append(episode_losses(self._task, reference_values, values, blocks, units))
        self._value += totals_per_unit(values, paired.live, unit).sum()
        self._reference_value += totals_per_unit(reference_values, paired.live, unit).sum()
        self._blocks += int(blocks.sum())

    def _add_comparisons(self, paired: PairedEpisodes, reference: ChunkReference) -> None:
        """Compare each block with the reference's. Where state carries over, only whole episodes can be compared."""
        objective = self._objective
        compared = "episode" if carries_over(self._task) else "block"
        values = totals_per_unit(paired.policy_counted.value, paired.live, compared)
        reference_values = totals_per_unit(paired.reference_counted.value, paired.live, compared)

        bound = self._unbeatable_values(reference, reference_values)
        if bound is not None and undercuts(objective.as_cost(values), objective.as_cost(bound)).any():
            self.beats_a_bound = True
        numerators, denominators = objective.score_terms(reference_values, values)
        self._heavy_tail.add(numerators, denominators)
        self._chunk_scores.append(objective.score(reference_values, values).astype(np.float32))

    def _unbeatable_values(self, reference: ChunkReference, reference_values: Array) -> Array | None:
        """Return the values that no policy can beat on any single block or episode, if they are known."""
        kind = reference_kind(self._task.reference)
        if not carries_over(self._task):
            return reference_values if kind.is_bound or kind.is_optimum else None
        # A causal optimum is best only on average, so a lucky policy can beat it in one episode.
        if "clairvoyant" in reference.bounds:
            return reference.bounds["clairvoyant"]
        return reference_values if kind.is_bound and reference.has_whole_episodes else None

    def report(self, policy: Policy, seed: int) -> Report:
        task = self._task
        totals = self._episode_totals(policy)
        score = totals.score_against(totals.reference)
        low, high = totals.interval_against(totals.reference)

        clairvoyant_bound = self._bound("clairvoyant", totals)
        if clairvoyant_bound is not None and np.allclose(clairvoyant_bound, totals.reference, rtol=1e-9, atol=0):
            clairvoyant_bound = totals.reference  # They are the same, and rounding must not make two scores of them.
        causal_bound = self._bound("causal", totals)
        causal = CausalScore() if causal_bound is None else causal_score(causal_bound, clairvoyant_bound, totals)

        notes = self._notes(policy, totals, score, low, causal)
        unit_scores = np.concatenate(self._chunk_scores)
        percentiles = np.percentile(unit_scores, np.arange(101), overwrite_input=True).astype(float)
        quantity_means = {name: float(total / self._blocks) for name, total in self._quantity_sums.items()}
        return Report(
            policy=policy.name,
            score=score,
            score_low=low,
            score_high=high,
            objective=self._objective,
            value=float(self._value / totals.units.sum()),
            reference_value=float(self._reference_value / totals.units.sum()),
            worst_score=float(percentiles[1]),
            gap_percentiles=[float(f"{gap:.3g}") for gap in 1 - percentiles[::-1]],
            clairvoyant_score=None if clairvoyant_bound is None else totals.score_against(clairvoyant_bound),
            causal_score=causal.score,
            causal_low=causal.low,
            causal_high=causal.high,
            decision_time_s=self._decision_s / self._blocks,
            batched=policy.takes_batches,
            uses_oracle=policy.uses_oracle,
            episodes=len(totals.value),
            blocks=self._blocks,
            seed=seed,
            env_id=task.env_id,
            reference=task.reference,
            unit=averaging_unit(task),
            options=task.options,
            figures=self._breakdown.figures(quantity_means, totals.reference.sum()),
            notes=[str(note) for note in notes],
            note_kinds={str(note): kind_of(note) for note in notes},
            totals=totals,
            **self._breakdown.report_fields(),
        )

    def _notes(
        self, policy: Policy, totals: EpisodeTotals, score: float, low: float | None, causal: CausalScore
    ) -> list[str]:
        task = self._task
        notes = list(policy.notes)
        notes += notes_of_kind("training", lost_score_notes(policy.training_mismatch, score))
        notes += notes_of_kind("task", self._task_notes)
        notes += notes_of_kind("reference", self._reference_notes)
        notes += notes_of_kind("outliers", self._heavy_tail.notes(task))
        notes += notes_of_kind("interval", score_notes.missing_interval_notes(totals))
        if causal.note is not None:
            notes += notes_of_kind("causal_bound", [causal.note])
        knows_future = isinstance(policy.rule, NonCausal)
        above_one = score_notes.above_reference_notes(task, totals, low, self.beats_a_bound, knows_future)
        notes += notes_of_kind("reference", above_one)
        notes += notes_of_kind("reference", self._breakdown.notes(totals.reference.sum()))
        return list(dict.fromkeys(notes))  # The reference gives the same notes on every chunk.

    def _episode_totals(self, policy: Policy) -> EpisodeTotals:
        reference = np.concatenate([chunk.reference for chunk in self._chunk_totals])
        value = np.concatenate([chunk.value for chunk in self._chunk_totals])
        units = np.concatenate([chunk.units for chunk in self._chunk_totals])
        losses = EpisodeLosses.joined(self._chunk_losses)
        totals = EpisodeTotals(reference, value, self._breakdown.episode_energy_j(), units, losses, self._objective)

        is_oracle = policy.origin is not None and policy.origin.kind == "oracle"
        if is_oracle and losses.has_none(reference):  # Unlike any other policy, it has no rare loss to be missed.
            return totals._replace(losses=None)
        return totals

    def _bound(self, name: str, totals: EpisodeTotals) -> Array | None:
        """Return each episode's bound of that name, or None unless all episodes have one."""
        if name not in self._chunk_bounds:
            return None
        bound = np.concatenate(self._chunk_bounds[name])
        return bound if len(bound) == len(totals.value) else None


def undercuts(costs: Array, least_costs: Array) -> Array:
    """Return where a cost is under the least possible by more than a solver's error. A gain is a negative cost."""
    sizes = np.abs(least_costs)
    tolerances = SCORE_TOLERANCE * (sizes + _TOLERANCE_FLOOR_SHARE * sizes.mean())
    return costs < least_costs - tolerances
