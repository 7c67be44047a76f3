"""What an evaluation found."""

from dataclasses import InitVar, asdict, dataclass, field
from typing import Any, NamedTuple, NotRequired, TypeAlias, TypedDict

from mec_gym.core.objective import COST_IN_JOULES, Objective
from mec_gym.core.reference import ReferenceKind, reference_kind
from mec_gym.scoring.intervals import NO_INTERVAL, Interval, score_interval
from mec_gym.scoring.rare_losses import EpisodeLosses
from mec_gym.support.checks import Array
from mec_gym.support.formatting import figure, latex_text, percent, si

REPORT_VERSION = 1
# Only a three-node task has these. The `Any` spares its users a test for None.
ThreeNodeFigure: TypeAlias = float | Any
_THREE_NODE_FIELDS = (
    *("energy_j", "cost_j", "late_rate", "outage_rate", "oracle_energy_j", "oracle_cost_j", "oracle_late_rate"),
    *("undone_j", "losses"),
)
# A policy can save energy by leaving work undone. Past this share, its energy is marked.
UNDONE_SHARE = 0.05
UNDONE_MARK, UNDONE_TEXT = " !", "! marks an energy that leaves work undone, so compare its cost."


class Loss(TypedDict):
    """The units whose load or gain lies from `low` to `high`: their share, score, and part of the mean extra cost.

    `other_j` is what a task charges beside energy and unfinished work. Reports of 0.3 and before lack it.
    """

    low: float
    high: float
    share: float
    score: float
    transmit_j: float
    computing_j: float
    late_j: float
    other_j: NotRequired[float]


class EpisodeTotals(NamedTuple):
    """Each `[episodes]`: the reference's objective, the policy's, its energy, and how many blocks or jobs there were.

    `losses` is None for the oracle itself, which has none to miss, and in reports of 0.3 and before.
    """

    reference: Array
    value: Array
    energy_j: Array | None
    units: Array
    losses: EpisodeLosses | None = None
    objective: Objective = COST_IN_JOULES

    @property
    def reference_j(self) -> Array:
        """The name of `reference` up to 0.3."""
        return self.reference

    @property
    def cost_j(self) -> Array:
        """The name of `value` up to 0.3."""
        return self.value

    @property
    def score_terms(self) -> tuple[Array, Array]:
        """Each episode's part of the score's numerator and denominator."""
        return self.objective.score_terms(self.reference, self.value)

    @property
    def least_unseen(self) -> float:
        return 0.0 if self.losses is None else self.losses.least_unseen(self.reference)

    @property
    def episodes_needed(self) -> int | None:
        """For an interval. None if these are enough."""
        return None if self.losses is None else self.losses.episodes_needed(self.reference)

    def score_against(self, reference: Array) -> float:
        """With each episode's `reference`, which may be another bound than the task's reference."""
        return float(self.objective.score(reference.sum(), self.value.sum()))

    def interval_against(self, reference: Array) -> Interval:
        """For that score, if the sample can support one."""
        if self.episodes_needed:
            return NO_INTERVAL
        return score_interval(*self.objective.score_terms(reference, self.value), self.least_unseen)


@dataclass(frozen=True, kw_only=True)
class Report:
    """A policy beside the reference, on the same blocks.

    Means and rates are per `unit`: a block, or an episode where that is one job. The fields about energy, late bits and
    outage belong to the three-node tasks. For any other `Problem` they are None, and `to_dict()` leaves them out.

    Attributes:
        score: the reference's total cost over the policy's; or for an objective to maximise, the policy's total over
            the reference's. 1 equals the reference, and it is never clipped.
        objective: what is scored, with its name and its unit.
        value, reference_value: the policy's mean of the objective, and the reference's.
        score_low, score_high: a 95% interval over episodes. None if there was only one, if a total cost is 0, or if
            the sample holds too few of the policy's losses. A note then says how many episodes would do.
        worst_score: the first percentile of the units' own scores; of the episodes', where work carries over.
        energy_j, cost_j: the policy's mean energy, and that plus all else that the task charges, such as late bits.
        oracle_energy_j, oracle_cost_j, oracle_late_rate: the reference's.
        late_rate: the share of units with more than 1e-5 of their bits late.
        outage_rate: the share that no action could have finished.
        decision_time_s: time in the policy per decision, shared over a batch if `batched`.
        reference: `oracle`, or `clairvoyant` where the causal optimum is not known. A `Problem` may also say `optimum`,
            `bound` or `best known`.
        clairvoyant_score: the clairvoyant bound's cost over the policy's, where work carries over.
        gap_percentiles: percentiles 0 to 100 of `1 - score` over the same.
        losses: for `load_bps` and `gain`, up to five groups of the units.
        options: the environment's resolved options, with the full scenario.
        causal_score: a lower bound on every causal policy's cost over the policy's, where the task has one. It is
            never under `clairvoyant_score`. A bound that is an estimate is left out, with a note, if it is too noisy.
        causal_low, causal_high: its 95% interval.
        undone_j: how much more than the reference the policy pays, on average, for late and waiting bits.
        figures: what else the task measures, such as the mean wait.
        notes: why the score may not be the one meant, and what to do about it.
        totals: each episode's costs, which `compare` pairs. They are not in `to_dict()`.

    Example:
        >>> report = mec_gym.evaluate("local", episodes=2, scenario="paper")
        >>> round(report.energy_j, 4), round(report.score, 2), report.notes
        (0.1, 0.23, [])
    """

    policy: str
    env_id: str
    score: float
    score_low: float | None
    score_high: float | None
    worst_score: float
    energy_j: ThreeNodeFigure = None
    cost_j: ThreeNodeFigure = None
    late_rate: ThreeNodeFigure = None
    outage_rate: ThreeNodeFigure = None
    oracle_energy_j: ThreeNodeFigure = None
    oracle_cost_j: ThreeNodeFigure = None
    oracle_late_rate: ThreeNodeFigure = None
    decision_time_s: float = field(compare=False)
    batched: bool
    uses_oracle: bool
    reference: str
    clairvoyant_score: float | None
    unit: str
    episodes: int
    blocks: int
    seed: int
    gap_percentiles: list[float] = field(repr=False)
    losses: dict[str, list[Loss]] = field(default_factory=dict, repr=False)
    options: dict[str, Any] = field(repr=False)
    causal_score: float | None = None
    causal_low: float | None = None
    causal_high: float | None = None
    undone_j: float | None = None
    figures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    objective: Objective = COST_IN_JOULES
    value: float | Any = None
    reference_value: float | Any = None
    totals: InitVar[EpisodeTotals | None] = None

    def __post_init__(self, totals: EpisodeTotals | None) -> None:
        vars(self)["totals"] = totals
        self._complete()

    def __setstate__(self, state: dict[str, object]) -> None:
        """Pickles of version 0.1 lack the last fields."""
        vars(self).update({"figures": {}, "notes": []} | state)
        self._complete()

    def _complete(self) -> None:
        """Reports of 0.3 and before give the objective only as a cost in joules."""
        if self.value is None:
            vars(self).update(value=self.cost_j, reference_value=self.oracle_cost_j)
        if isinstance(self.objective, dict):  # As `to_dict` gives it.
            vars(self)["objective"] = Objective(**self.objective)

    @property
    def has_energy(self) -> bool:
        """Whether it has the fields about energy and late bits."""
        return self.energy_j is not None

    @property
    def reference_kind(self) -> ReferenceKind:
        return reference_kind(self.reference)

    @property
    def leaves_work(self) -> bool:
        """Whether its energy looks low because work was left undone."""
        return bool(leaves_work(vars(self)))

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        if not self.has_energy:
            fields = {name: value for name, value in fields.items() if name not in _THREE_NODE_FIELDS}
        return {"version": REPORT_VERSION, **fields}

    def means_text(self) -> dict[str, str]:
        """The cells of a table by their headings: the objective, and any energy and late rate."""
        cells = {self.objective.label: self.objective.text(self.value)}
        if self.has_energy:
            cells["energy"] = si(self.energy_j, "J") + (UNDONE_MARK if self.leaves_work else "")
            cells["late"] = percent(self.late_rate)
        return cells

    def latex_row(self, label: str | None = None) -> str:
        """A table's row: the name, the score with its interval, the objective, and any energy and late rate."""
        interval = "" if self.score_low is None else f" ({self.score_low:.4f} to {self.score_high:.4f})"
        cells = [label or self.policy, f"{self.score:.4f}{interval}", *self.means_text().values()]
        return " & ".join(map(latex_text, cells)) + r" \\"

    def __str__(self) -> str:
        interval = _interval_text(self.score_low, self.score_high)
        more = []
        if self.causal_score is not None:
            more.append(f"causal score {self.causal_score:.4f}{_interval_text(self.causal_low, self.causal_high)}")
        more += [" ".join(figure(name, value)) for name, value in self.figures.items()]
        return (
            f"{self.policy} on {self.env_id}, {self.options['scenario']['name']}: score {self.score:.4f}{interval} "
            f"against {self.reference_kind.described}; {', '.join([self._means_sentence(), *more])}"
        )

    def _means_sentence(self) -> str:
        if not self.has_energy:
            objective = self.objective
            reference = objective.text(self.reference_value)
            return f"{objective.label} {objective.text(self.value)} per {self.unit} (reference: {reference})"
        undone = " (it leaves work undone)" if self.leaves_work else ""
        return (
            f"{self.energy_j:.4g} J per {self.unit}{undone}, {percent(self.late_rate)} late, cost {self.cost_j:.4g} J"
        )


def _interval_text(low: float | None, high: float | None) -> str:
    return "" if low is None else f" (95%: {low:.4f} to {high:.4f})"


def leaves_work(means: Any) -> Any:
    """Whether many units are late, or much of the cost is for late or waiting bits that the oracle had finished.

    `means` has a report's fields by name: of one report, or as the columns of a table.
    """
    if means.get("energy_j") is None:
        return False
    undone_j = means.get("undone_j")
    if undone_j is None:  # Results of 0.3 and before lack it.
        undone_j = (means["cost_j"] - means["energy_j"]) - (means["oracle_cost_j"] - means["oracle_energy_j"])
    return (means["late_rate"] > UNDONE_SHARE) | (undone_j > UNDONE_SHARE * means["cost_j"])


def episode_totals(report: Report) -> EpisodeTotals:
    if (totals := vars(report).get("totals")) is None:
        raise ValueError(f"This report of {report.policy} does not hold each episode's costs. Score the policy again.")
    return totals
