"""What an evaluation found."""

from dataclasses import InitVar, asdict, dataclass, field
from typing import Any, NamedTuple, NotRequired, TypedDict

from mec_gym.scoring.intervals import NO_INTERVAL, Interval, score_interval
from mec_gym.scoring.rare_losses import EpisodeLosses
from mec_gym.support.checks import Array
from mec_gym.support.formatting import figure, latex_text, percent, si

REPORT_VERSION = 1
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
    """Each `[episodes]`: the reference's cost, the policy's cost and energy, and how many blocks or jobs there were.

    `losses` is None for the oracle itself, which has none to miss, and in reports of 0.3 and before.
    """

    reference_j: Array
    cost_j: Array
    energy_j: Array
    units: Array
    losses: EpisodeLosses | None = None

    @property
    def least_unseen_j(self) -> float:
        return 0.0 if self.losses is None else self.losses.least_unseen_j(self.reference_j)

    @property
    def episodes_needed(self) -> int | None:
        """For an interval. None if these are enough."""
        return None if self.losses is None else self.losses.episodes_needed(self.reference_j)

    def interval_against(self, reference_j: Array) -> Interval:
        """For the score against each episode's `reference_j`, if the sample can support one."""
        if self.episodes_needed:
            return NO_INTERVAL
        return score_interval(reference_j, self.cost_j, self.least_unseen_j)


@dataclass(frozen=True, kw_only=True)
class Report:
    """A policy beside the reference, on the same blocks.

    Means and rates are per `unit`: a block, or an episode where that is one job.

    Attributes:
        score: the reference's total cost over the policy's. 1 is optimal, and it is never clipped.
        score_low, score_high: a 95% interval over episodes. None if there was only one, if a total cost is 0, or if
            the sample holds too few of the policy's losses. A note then says how many episodes would do.
        worst_score: the first percentile of the units' own scores; of the episodes', where work carries over.
        energy_j, cost_j: the policy's mean energy, and that plus all else that the task charges, such as late bits.
        oracle_energy_j, oracle_cost_j, oracle_late_rate: the reference's.
        late_rate: the share of units with more than 1e-5 of their bits late.
        outage_rate: the share that no action could have finished.
        decision_time_s: time in the policy per decision, shared over a batch if `batched`.
        reference: `oracle`, or `clairvoyant` where the causal optimum is not known.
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
    energy_j: float
    cost_j: float
    late_rate: float
    outage_rate: float
    oracle_energy_j: float
    oracle_cost_j: float
    oracle_late_rate: float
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
    losses: dict[str, list[Loss]] = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    causal_score: float | None = None
    causal_low: float | None = None
    causal_high: float | None = None
    undone_j: float | None = None
    figures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    totals: InitVar[EpisodeTotals | None] = None

    def __post_init__(self, totals: EpisodeTotals | None) -> None:
        vars(self)["totals"] = totals

    def __setstate__(self, state: dict[str, object]) -> None:
        """Pickles of version 0.1 lack the last fields."""
        vars(self).update({"figures": {}, "notes": []} | state)

    @property
    def leaves_work(self) -> bool:
        """Whether its energy looks low because work was left undone."""
        return bool(leaves_work(vars(self)))

    def to_dict(self) -> dict[str, Any]:
        return {"version": REPORT_VERSION, **asdict(self)}

    def latex_row(self, label: str | None = None) -> str:
        """A table's row: the name, the score with its interval, the cost, the energy and the late rate."""
        interval = "" if self.score_low is None else f" ({self.score_low:.4f} to {self.score_high:.4f})"
        costs = si(self.cost_j, "J"), si(self.energy_j, "J") + UNDONE_MARK * self.leaves_work, percent(self.late_rate)
        return " & ".join(map(latex_text, (label or self.policy, f"{self.score:.4f}{interval}", *costs))) + r" \\"

    def __str__(self) -> str:
        interval = _interval_text(self.score_low, self.score_high)
        against = "the oracle" if self.reference == "oracle" else "the clairvoyant bound (no causal optimum is known)"
        undone = " (it leaves work undone)" * self.leaves_work
        more = []
        if self.causal_score is not None:
            more.append(f"causal score {self.causal_score:.4f}{_interval_text(self.causal_low, self.causal_high)}")
        more += [" ".join(figure(name, value)) for name, value in self.figures.items()]
        return (
            f"{self.policy} on {self.env_id}, {self.options['scenario']['name']}: score {self.score:.4f}{interval} "
            f"against {against}; {self.energy_j:.4g} J per {self.unit}{undone}, {percent(self.late_rate)} late, "
            f"cost {self.cost_j:.4g} J"
        ) + "".join(f", {part}" for part in more)


def _interval_text(low: float | None, high: float | None) -> str:
    return "" if low is None else f" (95%: {low:.4f} to {high:.4f})"


def leaves_work(means: Any) -> Any:
    """Whether many units are late, or much of the cost is for late or waiting bits that the oracle had finished.

    `means` has a report's fields by name: of one report, or as the columns of a table.
    """
    undone_j = means.get("undone_j")
    if undone_j is None:  # Results of 0.3 and before lack it.
        undone_j = (means["cost_j"] - means["energy_j"]) - (means["oracle_cost_j"] - means["oracle_energy_j"])
    return (means["late_rate"] > UNDONE_SHARE) | (undone_j > UNDONE_SHARE * means["cost_j"])


def episode_totals(report: Report) -> EpisodeTotals:
    if (totals := vars(report).get("totals")) is None:
        raise ValueError(f"This report of {report.policy} does not hold each episode's costs. Score the policy again.")
    return totals
