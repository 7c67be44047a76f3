"""From played episodes, a chunk at a time, to a report."""

from collections import Counter

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over, unit_of
from mec_gym.core.reference import reference_kind
from mec_gym.core.trajectories import PairedEpisodes, per_unit
from mec_gym.policies import Policy
from mec_gym.policies.mismatch import lost_score_notes
from mec_gym.scoring import score_notes
from mec_gym.scoring.causal_score import CausalScore, causal_score
from mec_gym.scoring.chunk_reference import ChunkReference
from mec_gym.scoring.heavy_tail import HeavyTail
from mec_gym.scoring.playing import Played
from mec_gym.scoring.rare_losses import EpisodeLosses, episode_losses
from mec_gym.scoring.report import EpisodeTotals, Report
from mec_gym.scoring.score_notes import SCORE_TOLERANCE
from mec_gym.support.checks import Array


class Tally:
    """One policy's results so far.

    Attributes:
        beats_a_bound: whether it did better, on some block or episode, than any policy can.
    """

    def __init__(self, task: Problem) -> None:
        self.beats_a_bound = False
        self._task = task
        self._objective = task.accounting().objective
        self._breakdown = task.accounting().breakdown()
        self._tail = HeavyTail()
        self._episodes: list[tuple[Array, Array, Array]] = []
        self._losses: list[EpisodeLosses] = []
        self._scores: list[Array] = []
        self._bounds: dict[str, list[Array]] = {}
        self._own: Counter[str] = Counter()
        self._notes = dict.fromkeys(task.notes())
        self._blocks = 0
        self._decision_s = 0.0
        self._value = 0.0
        self._reference_value = 0.0

    def add(self, reference: ChunkReference, played: Played) -> None:
        paired = reference.paired_with(played.trajectories)
        self._add_episodes(paired)
        self._add_comparisons(paired, reference)
        self._breakdown.add(paired)
        for name, bound in reference.bounds.items():
            self._bounds.setdefault(name, []).append(bound)
        self._own.update({name: values.sum() for name, values in paired.policy_counted.own.items()})
        self._notes |= dict.fromkeys(reference.solved.notes)
        self._decision_s += played.decision_s

    def _add_episodes(self, paired: PairedEpisodes) -> None:
        unit = unit_of(self._task)
        values = paired.policy_counted.value
        reference_values = paired.reference_counted.value
        blocks = paired.live.sum(axis=0)
        units = np.ones_like(blocks) if unit == "episode" else blocks
        self._episodes.append((reference_values.sum(axis=0), values.sum(axis=0), units))
        self._losses.append(episode_losses(self._task, reference_values, values, blocks, units))
        self._value += per_unit(values, paired.live, unit).sum()
        self._reference_value += per_unit(reference_values, paired.live, unit).sum()
        self._blocks += int(blocks.sum())

    def _add_comparisons(self, paired: PairedEpisodes, reference: ChunkReference) -> None:
        """Where state carries over, a step cannot be held against the reference's same step, so episodes are."""
        objective = self._objective
        kind = reference_kind(self._task.reference)
        compared = "episode" if carries_over(self._task) else "block"
        values = per_unit(paired.policy_counted.value, paired.live, compared)
        reference_values = per_unit(paired.reference_counted.value, paired.live, compared)
        if carries_over(self._task):
            is_unbeatable = kind.is_bound and reference.has_whole_episodes
        else:
            is_unbeatable = kind.is_bound or kind.is_optimum
        bound = reference_values if is_unbeatable else None
        if carries_over(self._task):
            bound = reference.bounds.get("clairvoyant", bound)
        if bound is not None:
            self.beats_a_bound |= bool(undercuts(objective.as_cost(values), objective.as_cost(bound)).any())
        self._tail.add(*objective.score_terms(reference_values, values))
        self._scores.append(objective.score(reference_values, values).astype(np.float32))

    def report(self, policy: Policy, seed: int, notes_interval: bool = True) -> Report:
        """Without `notes_interval`, a missing interval brings no note. That is for callers that show none."""
        task = self._task
        totals = self._totals(policy)
        episodes = len(totals.value)
        score = totals.score_against(totals.reference)
        low, high = totals.interval_against(totals.reference)

        clairvoyant = self._bound("clairvoyant", episodes)
        if clairvoyant is not None and np.allclose(clairvoyant, totals.reference, rtol=1e-9, atol=0):
            clairvoyant = totals.reference  # It is the reference, and rounding must not put it under that.
        causal_bound = self._bound("causal", episodes)
        causal = CausalScore() if causal_bound is None else causal_score(causal_bound, clairvoyant, totals)

        notes = [*policy.notes, *lost_score_notes(policy.training_mismatch, score), *self._notes]
        notes += self._tail.notes(task)
        if notes_interval:
            notes += score_notes.missing_interval_notes(totals)
        if causal.note is not None:
            notes.append(causal.note)
        notes += score_notes.above_reference_notes(task, totals, self.beats_a_bound, low)
        notes += self._breakdown.notes(totals.reference.sum())

        scores = np.percentile(np.concatenate(self._scores), np.arange(101), overwrite_input=True).astype(float)
        means = {name: float(total / self._blocks) for name, total in self._own.items()}
        return Report(
            policy=policy.name,
            score=score,
            score_low=low,
            score_high=high,
            objective=self._objective,
            value=float(self._value / totals.units.sum()),
            reference_value=float(self._reference_value / totals.units.sum()),
            worst_score=float(scores[1]),
            gap_percentiles=[float(f"{gap:.3g}") for gap in 1 - scores[::-1]],
            clairvoyant_score=None if clairvoyant is None else totals.score_against(clairvoyant),
            causal_score=causal.score,
            causal_low=causal.low,
            causal_high=causal.high,
            decision_time_s=self._decision_s / self._blocks,
            batched=policy.takes_batches,
            uses_oracle=policy.uses_oracle,
            episodes=episodes,
            blocks=self._blocks,
            seed=seed,
            env_id=task.env_id,
            reference=task.reference,
            unit=unit_of(task),
            options=task.options,
            figures=self._breakdown.figures(means, totals.reference.sum()),
            notes=notes,
            totals=totals,
            **self._breakdown.report_fields(),
        )

    def _totals(self, policy: Policy) -> EpisodeTotals:
        reference, value, units = map(np.concatenate, zip(*self._episodes, strict=True))
        losses = EpisodeLosses(*map(np.concatenate, zip(*self._losses, strict=True)))
        totals = EpisodeTotals(reference, value, self._breakdown.episode_energy_j(), units, losses, self._objective)
        is_oracle = policy.origin is not None and policy.origin.kind == "oracle"
        if is_oracle and losses.has_none(reference):
            return totals._replace(losses=None)
        return totals

    def _bound(self, name: str, episodes: int) -> Array | None:
        """Each episode's, if all of them have one."""
        bound = np.concatenate(self._bounds.get(name, [np.empty(0)]))
        return bound if len(bound) == episodes else None


def undercuts(costs: Array, least: Array) -> Array:
    """Where a cost is under the least possible by more than a solver's rounding. A gain counts as a negative cost."""
    sizes = np.abs(least)
    return costs < least - SCORE_TOLERANCE * (sizes + 1e-2 * sizes.mean())
