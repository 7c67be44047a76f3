"""A board and its lines. A line is a method's reports on one scenario, over its training seeds."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any, TypedDict

from mec_gym.core.objective import COST_IN_JOULES, Objective
from mec_gym.policies import Policy
from mec_gym.policies.catalogue import built_in_names
from mec_gym.scoring.intervals import NO_INTERVAL, Interval
from mec_gym.scoring.methods import Scored
from mec_gym.scoring.report import UNDONE_SHARE, Loss, Report, leaves_work


class Row(TypedDict):
    """The fields of `Report` as means over the training seeds; `gap_percentiles` and `losses` are the first seed's.

    Attributes:
        score_low, score_high: the span of the seeds' intervals, so it shows both kinds of luck.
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
        interface: names the spaces, and the board.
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
    """What a trained policy knows about its own training."""
    about = getattr(policy, "about", None) or getattr(policy.rule, "about", None)
    return about if isinstance(about, Mapping) else {}


def recorded(seeds: Sequence[Policy], key: str) -> list[Any]:
    return [found for policy in seeds if (found := _about(policy).get(key))]


def _learned_from(policy: Policy) -> str:
    stated = _about(policy).get("learned_from") or getattr(policy.rule, "learned_from", None)
    return str(stated or _first_teacher("recipe" in _about(policy).get("settings", ()), policy.uses_oracle))


def objective_data(objective: Objective) -> ObjectiveData:
    return ObjectiveData(name=objective.name, unit=objective.unit, maximise=objective.maximise)


def complete(board: Board) -> None:
    """Give a board from an earlier version the entries that came later."""
    board.setdefault("objective", objective_data(COST_IN_JOULES))
    for row in board["rows"]:
        _complete_row(row)


def _complete_row(row: Row) -> None:
    if "value" not in row:
        row["value"] = row["cost_j"]
    row.setdefault("learned_from", _first_teacher(bool(row["trained_on"]), row["uses_oracle"]))
    row.setdefault("batched", None)
    row.setdefault("causal_score", None)
    row.setdefault("causal_low", None)
    row.setdefault("causal_high", None)
    row.setdefault("figures", {})
    row.setdefault("notes", [])
    row.setdefault("shipped", False)
    row.setdefault("leaves_work", (row["late_rate"] or 0) > UNDONE_SHARE)


def _first_teacher(is_trained: bool, uses_oracle: bool) -> str:
    """Files that do not say what their agent learned from date from when there were two ways."""
    return ("oracle" if uses_oracle else "rewards") if is_trained else ""


def span(intervals: Iterable[tuple[float | None, float | None]]) -> Interval:
    ends = [end for interval in intervals for end in interval]
    known = [end for end in ends if end is not None]
    return (min(known), max(known)) if len(known) == len(ends) else NO_INTERVAL


def mean_of(reports: Sequence[Report], field: str) -> float | None:
    """None unless every report has the figure."""
    values = [getattr(report, field) for report in reports]
    return None if None in values else fmean(values)


def board_row(label: str, method: Scored) -> Row:
    reports, seeds = method

    def mean(field: str) -> float:
        return fmean(getattr(report, field) for report in reports)

    first = reports[0]
    trained_on = {settings["options"]["scenario"]["name"] for settings in recorded(seeds, "settings")}
    low, high = span((report.score_low, report.score_high) for report in reports)
    causal_low, causal_high = span((report.causal_low, report.causal_high) for report in reports)
    work_fields = ("late_rate", "energy_j", "cost_j", "oracle_energy_j", "oracle_cost_j", "undone_j")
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
        figures={
            name: fmean(report.figures[name] for report in reports if name in report.figures) for name in first.figures
        },
        uses_oracle=any(report.uses_oracle for report in reports),
        trained_on=", ".join(sorted(trained_on)),
        learned_from=", ".join(sorted({*map(_learned_from, seeds)} - {""})),
        shipped=len(seeds) == 1 and bool(_about(seeds[0])) and seeds[0].name in built_in_names(),
        leaves_work=bool(leaves_work({name: mean_of(reports, name) for name in work_fields})),
        seeds=len(reports),
        seed_scores=[report.score for report in reports],
        notes=list(dict.fromkeys(note for report in reports for note in report.notes)),
        gap_percentiles=first.gap_percentiles,
        losses=first.losses,
    )
