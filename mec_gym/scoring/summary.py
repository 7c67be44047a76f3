"""A leaderboard's board for one environment, and its rows. A row sums up one method on one scenario."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any, TypedDict

from mec_gym.core.objective import COST_IN_JOULES, Objective
from mec_gym.policies import Policy
from mec_gym.policies.catalogue import built_in_names
from mec_gym.scoring.intervals import NO_INTERVAL, Interval
from mec_gym.scoring.methods import MethodResults
from mec_gym.scoring.report import UNDONE_SHARE, Loss, Report, leaves_work


class Row(TypedDict):
    """The fields of `Report` as means over the training seeds; `gap_percentiles` and `losses` are the first seed's.

    Attributes:
        score_low, score_high: the span of the seeds' intervals, which covers the randomness of episodes and training.
        causal_low, causal_high: the same for `causal_score`.
        trained_on: the scenario that an agent was trained on, or "".
        learned_from: `rewards`, `tries` (several at the same block), `gradients`, `oracle`, or "" if not known.
        shipped: whether it is a built-in agent, of which the package holds one training seed.
        leaves_work: whether its energy looks low because work was left undone.
    """

    policy: str
    scenario: str
    score: float
    score_low: float | None
    score_high: float | None
    worst_score: float
    value: float
    late_rate: float | None
    outage_rate: float | None
    energy_j: float | None
    cost_j: float | None
    decision_time_s: float
    batched: bool | None
    reference: str
    clairvoyant_score: float | None
    causal_score: float | None
    causal_low: float | None
    causal_high: float | None
    figures: dict[str, float]
    uses_oracle: bool
    trained_on: str
    learned_from: str
    shipped: bool
    leaves_work: bool
    seeds: int
    seed_scores: list[float]
    notes: list[str]
    gap_percentiles: list[float]
    losses: dict[str, list[Loss]]


class ObjectiveData(TypedDict):
    """The fields of `Objective`."""

    name: str
    unit: str
    maximise: bool


class Board(TypedDict):
    """One environment's results.

    Attributes:
        interface: the name of the observation and action spaces, which is also the board's name.
        suite_version: None outside the standard suite.
        options: for each scenario, the environment's resolved options.
        curves: for each agent, the learning curve of each training seed.
    """

    env_id: str
    interface: str
    objective: ObjectiveData
    unit: str
    suite_version: int | None
    seed: int
    episodes: int
    versions: dict[str, str]
    options: dict[str, dict[str, Any]]
    curves: dict[str, list[list[dict[str, float]]]]
    rows: list[Row]


def _about(policy: Policy) -> Mapping[str, Any]:
    """Return what a trained policy records about its own training. It is empty for any other policy."""
    about = getattr(policy, "about", None) or getattr(policy.rule, "about", None)
    return about if isinstance(about, Mapping) else {}


def training_entries(seeds: Sequence[Policy], key: str) -> list[Any]:
    """Return one entry of each training seed's record, from those that have it."""
    entries = [_about(policy).get(key) for policy in seeds]
    return [entry for entry in entries if entry]


def _learned_from(policy: Policy) -> str:
    about = _about(policy)
    stated = about.get("learned_from") or getattr(policy.rule, "learned_from", None)
    if stated:
        return str(stated)
    is_trained = "recipe" in about.get("settings", ())
    return _default_learned_from(is_trained, policy.uses_oracle)


def objective_data(objective: Objective) -> ObjectiveData:
    return ObjectiveData(name=objective.name, unit=objective.unit, maximise=objective.maximise)


def upgrade_board(board: Board) -> None:
    """Give a board from an earlier version the entries that came later."""
    board.setdefault("objective", objective_data(COST_IN_JOULES))
    for row in board["rows"]:
        _upgrade_row(row)


def _upgrade_row(row: Row) -> None:
    if "value" not in row:
        row["value"] = row["cost_j"]
    is_trained = bool(row["trained_on"])
    row.setdefault("learned_from", _default_learned_from(is_trained, row["uses_oracle"]))
    row.setdefault("batched", None)
    row.setdefault("causal_score", None)
    row.setdefault("causal_low", None)
    row.setdefault("causal_high", None)
    row.setdefault("figures", {})
    row.setdefault("notes", [])
    row.setdefault("shipped", False)
    row.setdefault("leaves_work", (row["late_rate"] or 0) > UNDONE_SHARE)


def _default_learned_from(is_trained: bool, uses_oracle: bool) -> str:
    """Return `learned_from` for a file that lacks it, which is from a version that had only these two values."""
    if not is_trained:
        return ""
    return "oracle" if uses_oracle else "rewards"


def enclosing_interval(intervals: Iterable[tuple[float | None, float | None]]) -> Interval:
    """Return the smallest interval that holds all of these. There is none if any of them is missing."""
    ends: list[float] = []
    for low, high in intervals:
        if low is None or high is None:
            return NO_INTERVAL
        ends += [low, high]
    return min(ends), max(ends)


def mean_of(reports: Sequence[Report], field: str) -> float | None:
    """Return the mean of a field over the reports, or None unless every report has it."""
    values = [getattr(report, field) for report in reports]
    return None if None in values else fmean(values)


def board_row(label: str, method: MethodResults) -> Row:
    """Sum up a method's reports, one for each training seed."""
    reports = method.reports
    seeds = method.policies

    def mean(field: str) -> float:
        return fmean(getattr(report, field) for report in reports)

    first = reports[0]
    trained_on = {settings["options"]["scenario"]["name"] for settings in training_entries(seeds, "settings")}
    low, high = enclosing_interval((report.score_low, report.score_high) for report in reports)
    causal_low, causal_high = enclosing_interval((report.causal_low, report.causal_high) for report in reports)
    work_fields = ("late_rate", "energy_j", "cost_j", "oracle_energy_j", "oracle_cost_j", "undone_j")
    work_means = {name: mean_of(reports, name) for name in work_fields}
    learned_from = {_learned_from(policy) for policy in seeds} - {""}

    figures = {}
    for name in first.figures:
        figures[name] = fmean(report.figures[name] for report in reports if name in report.figures)
    notes = []
    for report in reports:
        notes += report.notes

    return Row(
        policy=label,
        scenario=first.options["scenario"]["name"],
        score=mean("score"),
        score_low=low,
        score_high=high,
        worst_score=mean("worst_score"),
        value=mean("value"),
        late_rate=mean_of(reports, "late_rate"),
        outage_rate=mean_of(reports, "outage_rate"),
        energy_j=mean_of(reports, "energy_j"),
        cost_j=mean_of(reports, "cost_j"),
        decision_time_s=mean("decision_time_s"),
        batched=all(report.batched for report in reports),
        reference=first.reference,
        clairvoyant_score=mean_of(reports, "clairvoyant_score"),
        causal_score=mean_of(reports, "causal_score"),
        causal_low=causal_low,
        causal_high=causal_high,
        figures=figures,
        uses_oracle=any(report.uses_oracle for report in reports),
        trained_on=", ".join(sorted(trained_on)),
        learned_from=", ".join(sorted(learned_from)),
        shipped=len(seeds) == 1 and bool(_about(seeds[0])) and seeds[0].name in built_in_names(),
        leaves_work=bool(leaves_work(work_means)),
        seeds=len(reports),
        seed_scores=[report.score for report in reports],
        notes=list(dict.fromkeys(notes)),
        gap_percentiles=first.gap_percentiles,
        losses=first.losses,
    )
