"""From played episodes, a chunk at a time, to a report."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mec_gym.engine import Bounds, Costs, State, Task
from mec_gym.engine.task import settled, undone_cost_j, unit_of
from mec_gym.engine.uncertain import Uncertain, in_expectation
from mec_gym.model import Allocation
from mec_gym.policies import Policy
from mec_gym.policies.mismatch import lost_score_notes
from mec_gym.scoring import score_notes
from mec_gym.scoring.causal_score import CausalScore, causal_score
from mec_gym.scoring.heavy_tail import HeavyTail
from mec_gym.scoring.playing import Played
from mec_gym.scoring.rare_losses import EpisodeLosses, episode_losses
from mec_gym.scoring.report import EpisodeTotals, Report
from mec_gym.scoring.score_notes import SCORE_TOLERANCE
from mec_gym.scoring.statistics import UnitTotals, score
from mec_gym.support.checks import Array

INFORMED = "informed_cost_j"


class InvalidCostError(ValueError):
    """A task gave a cost from which no score can be made."""


class Reference:
    """The reference on one chunk of episodes, which every policy is held against.

    Attributes:
        live: `[steps, episodes]`, false past an episode's end.
        costs: the reference's, as they are scored.
        bounds_j: each episode's clairvoyant and causal bound, where the task has them.
    """

    def __init__(self, task: Task, inputs: State, lengths: Array, seeds: Sequence[int] | None) -> None:
        """Bounds hold for whole episodes as their `seeds` draw them. For any others, there are no seeds."""
        clocks = np.arange(task.steps)[:, None]
        self.task, self.live, self._last = task, clocks < lengths, clocks == lengths - 1
        self.optimum = task.optimum(inputs)
        self.costs = self._scored(self.optimum.costs, inputs[:-1], self.optimum.allocation.table, True)
        if isinstance(task, Uncertain):
            self.costs.own[INFORMED] = self._spread(task.informed_cost_j(inputs[:-1][self.live]))
        causal_j = task.causal_bound_j(inputs, seeds) if seeds and isinstance(task, Bounds) else None
        bounds_j = {"clairvoyant": self.optimum.bound_j, "causal": causal_j}
        self.bounds_j = {name: bound_j for name, bound_j in bounds_j.items() if seeds and bound_j is not None}
        loads_bps, gains = (self.per_unit(x) / self.per_unit(self.live) for x in task.conditions(inputs[:-1]))
        self.conditions = {"load_bps": loads_bps, "gain": gains}

    def scored(self, played: Played) -> Costs:
        """The costs `[steps, episodes]` that count: settled or expected, and zero past each episode's end."""
        return self._scored(played.costs, played.states, played.choices, played.is_physical)

    def undone_j(self, costs: Costs, scored: Costs) -> Array:
        """`[steps, episodes]`: the part of the `scored` costs that is for late bits, waiting bits and work left."""
        if isinstance(self.task, Uncertain):
            return undone_cost_j(self.task, scored)
        final_cost_j = scored.cost_j - costs.cost_j
        return np.where(self.live, undone_cost_j(self.task, costs) + final_cost_j, 0)

    def _scored(self, costs: Costs, states: State, choices: Array, is_physical: bool) -> Costs:
        if isinstance(task := self.task, Uncertain):
            state, chosen, realised = states[self.live], choices[self.live], costs.map(self.per_unit)
            allocation = Allocation.unchecked(chosen) if is_physical else task.allocate(state, chosen)
            scored = in_expectation(task, state, allocation, realised).map(self._spread)
        else:
            scored = settled(task, costs, self._last).map(lambda values: np.where(self.live, values, 0))
        _check_costs(task, scored.cost_j)
        return scored

    def _spread(self, values: Array) -> Array:
        """From the live steps' `[..., n]` to `[..., steps, episodes]`."""
        spread = np.zeros((*values.shape[:-1], *self.live.shape))
        spread[..., self.live] = values
        return spread

    def per_unit(self, values: Array) -> Array:
        """From `[..., steps, episodes]` to totals `[..., units]`."""
        return values.sum(axis=-2) if unit_of(self.task) == "episode" else values[..., self.live]


def _check_costs(task: Task, cost_j: Array) -> None:
    """Refuse costs `[steps, episodes]` whose ratio would mean nothing."""
    if not np.isfinite(cost_j).all():
        raise InvalidCostError(f"A cost in {task.env_id} is not finite. Its rules must give every step a price.")
    unit, compared_j = ("a block", cost_j) if task.horizon == "block" else ("an episode", cost_j.sum(axis=0))
    rounding_j = 1e-9 * np.abs(compared_j).max()
    if compared_j.min() < -rounding_j:
        raise InvalidCostError(
            f"The cost of {unit} in {task.env_id} is negative: {compared_j.min():.4g} J. A score is a ratio of costs, "
            "so they must be 0 or more. Write a bonus as a cost that is paid whenever the bonus is missed."
        )


class Tally:
    """One policy's results so far.

    Attributes:
        beats_a_bound: whether it cost less, on some block or episode, than what no policy can undercut.
    """

    def __init__(self, task: Task) -> None:
        self.beats_a_bound = False
        self._task = task
        self._units = UnitTotals()
        self._tail = HeavyTail()
        self._episodes: list[tuple[Array, ...]] = []
        self._losses: list[EpisodeLosses] = []
        self._bounds_j: dict[str, list[Array]] = {}
        self._own: Counter[str] = Counter()
        self._notes = dict.fromkeys(task.notes())
        self._blocks = 0
        self._decision_s = 0.0
        self._informed_j = 0.0

    def add(self, reference: Reference, played: Played) -> None:
        costs = reference.scored(played)
        self._add_episodes(reference, costs)
        self._add_units(reference, played, costs)
        self._own.update({name: values.sum() for name, values in costs.own.items()})
        self._informed_j += float(np.sum(reference.costs.own.get(INFORMED, 0)))
        self._notes |= dict.fromkeys(reference.optimum.notes)
        self._decision_s += played.decision_s

    def _add_episodes(self, reference: Reference, costs: Costs) -> None:
        blocks = reference.live.sum(axis=0)
        units = np.ones_like(blocks) if unit_of(self._task) == "episode" else blocks
        sums_j = [each_j.sum(axis=0) for each_j in (reference.costs.cost_j, costs.cost_j, costs.energy_j)]
        self._episodes.append((*sums_j, units))
        self._losses.append(episode_losses(self._task, reference.costs.cost_j, costs.cost_j, blocks, units))
        for name, bound_j in reference.bounds_j.items():
            self._bounds_j.setdefault(name, []).append(bound_j)
        self._blocks += int(blocks.sum())

    def _add_units(self, reference: Reference, played: Played, costs: Costs) -> None:
        per_unit = reference.per_unit
        units = costs.map(per_unit)
        reference_units = reference.costs.map(per_unit)
        least_j: Array | None
        if self._task.horizon == "block":
            policy_j = units.cost_j
            reference_j = least_j = reference_units.cost_j
        else:  # Where work carries over, a step cannot be held against the oracle's same step.
            policy_j = costs.cost_j.sum(axis=0)
            reference_j = reference.costs.cost_j.sum(axis=0)
            least_j = reference.bounds_j.get("clairvoyant")
        if least_j is not None:
            self.beats_a_bound |= bool(undercuts(policy_j, least_j).any())
        self._tail.add(policy_j, reference_j)

        undone_j = reference.undone_j(played.costs, costs)
        reference_undone_j = reference.undone_j(reference.optimum.costs, reference.costs)
        outage = per_unit(reference.optimum.outage)
        scores = score(reference_j, policy_j)
        self._units.add(
            units, reference_units, per_unit(undone_j - reference_undone_j), outage, reference.conditions, scores
        )

    def report(self, policy: Policy, seed: int, notes_interval: bool = True) -> Report:
        """Without `notes_interval`, a missing interval brings no note. That is for callers that show none."""
        task = self._task
        totals = self._totals(policy)
        policy_score = float(score(totals.reference_j.sum(), totals.cost_j.sum()))
        low, high = totals.interval_against(totals.reference_j)

        clairvoyant_j = self._bound_j("clairvoyant", len(totals.cost_j))
        if clairvoyant_j is not None and np.allclose(clairvoyant_j, totals.reference_j, rtol=1e-9, atol=0):
            clairvoyant_j = totals.reference_j  # It is the reference, and rounding must not put it under that.
        clairvoyant_score = None if clairvoyant_j is None else float(score(clairvoyant_j.sum(), totals.cost_j.sum()))
        causal_j = self._bound_j("causal", len(totals.cost_j))
        causal = CausalScore() if causal_j is None else causal_score(causal_j, clairvoyant_j, totals)

        summary = self._units.summary()
        notes = [*policy.notes, *lost_score_notes(policy.training_mismatch, policy_score), *self._notes]
        notes += self._tail.notes(task)
        if notes_interval:
            notes += score_notes.missing_interval_notes(totals)
        if causal.note is not None:
            notes.append(causal.note)
        notes += score_notes.above_reference_notes(task, totals, self.beats_a_bound, low)
        notes += score_notes.saved_energy_notes(task, summary)
        notes += score_notes.no_work_notes(task, totals)
        return Report(
            policy=policy.name,
            score=policy_score,
            score_low=low,
            score_high=high,
            clairvoyant_score=clairvoyant_score,
            causal_score=causal.score,
            causal_low=causal.low,
            causal_high=causal.high,
            decision_time_s=self._decision_s / self._blocks,
            batched=policy.takes_batches,
            uses_oracle=policy.uses_oracle,
            episodes=len(totals.cost_j),
            blocks=self._blocks,
            seed=seed,
            env_id=task.env_id,
            reference=task.reference,
            unit=unit_of(task),
            options=task.options,
            figures=self._figures(totals),
            notes=notes,
            totals=totals,
            **summary,
        )

    def _totals(self, policy: Policy) -> EpisodeTotals:
        reference_j, cost_j, energy_j, units = map(np.concatenate, zip(*self._episodes, strict=True))
        losses = EpisodeLosses(*map(np.concatenate, zip(*self._losses, strict=True)))
        is_oracle = policy.origin is not None and policy.origin.kind == "oracle"
        if is_oracle and losses.has_none(reference_j):
            return EpisodeTotals(reference_j, cost_j, energy_j, units)
        return EpisodeTotals(reference_j, cost_j, energy_j, units, losses)

    def _bound_j(self, name: str, episodes: int) -> Array | None:
        """Each episode's, if all of them have one."""
        bound_j = np.concatenate(self._bounds_j.get(name, [np.empty(0)]))
        return bound_j if len(bound_j) == episodes else None

    def _figures(self, totals: EpisodeTotals) -> dict[str, float]:
        means = {name: float(total / self._blocks) for name, total in self._own.items()}
        figures = self._task.figures(means)
        if not isinstance(self._task, Uncertain):
            return figures
        over_informed = float(score(totals.reference_j.sum(), self._informed_j))
        return {"realised_cost_j": means["realised_cost_j"], "oracle_over_informed": over_informed} | figures


def undercuts(cost_j: Array, least_j: Array) -> Array:
    """Where a cost is under the least possible by more than a solver's rounding."""
    return cost_j < least_j - SCORE_TOLERANCE * (least_j + 1e-2 * least_j.mean())
