"""`Report`, the result of an evaluation."""

from dataclasses import InitVar, asdict, dataclass, field
from typing import Any, NamedTuple, NotRequired, TypeAlias, TypedDict, get_args

from mec_gym.core.objective import COST_IN_JOULES, Objective
from mec_gym.core.reference import ReferenceKind, reference_kind
from mec_gym.scoring.intervals import NO_INTERVAL, Interval, score_interval
from mec_gym.scoring.rare_losses import EpisodeLosses
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.formatting import format_named_value, format_percent, format_si, latex_text
from mec_gym.support.notes import NoteKind

REPORT_VERSION = 1
# These figures are None except on a three-node task. With `Any`, a type checker asks its users for no test of None.
ThreeNodeFigure: TypeAlias = float | Any
_THREE_NODE_FIELDS = (
    "energy_j",
    "cost_j",
    "late_rate",
    "outage_rate",
    "oracle_energy_j",
    "oracle_cost_j",
    "oracle_late_rate",
    "undone_j",
    "losses",
)
# A policy can save energy by leaving work undone. Past this share, its energy is marked.
UNDONE_SHARE = 0.05
UNDONE_MARK = " !"
UNDONE_TEXT = "! marks an energy that leaves work undone, so compare its cost."


class Loss(TypedDict):
    """How a policy does on the group of blocks or episodes whose load or gain lies from `low` to `high`.

    Attributes:
        share, score: the group's share of all blocks or episodes, and the policy's score on it.
        transmit_j, computing_j, late_j: the group's part of the policy's mean extra cost, by its cause.
        other_j: the same for what a task charges beside energy and unfinished work. Reports up to 0.3 lack it.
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
    """Each episode's totals, in arrays `[episodes]`.

    Attributes:
        reference, value: the objective under the reference and under the policy.
        energy_j: the policy's energy, if the task has such a part.
        units: the number of blocks, or 1 where an episode is one job.
        losses: None for the oracle itself, which has no loss to miss, and in reports up to 0.3.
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
        """The size of a loss that these episodes may have missed."""
        return 0.0 if self.losses is None else self.losses.least_unseen(self.reference)

    @property
    def episodes_needed(self) -> int | None:
        """How many episodes an interval needs, or None if these are enough."""
        return None if self.losses is None else self.losses.episodes_needed(self.reference)

    def score_against(self, reference: Array) -> float:
        """Return the score against each episode's `reference`, which may be another bound than the task's own."""
        return float(self.objective.score(reference.sum(), self.value.sum()))

    def interval_against(self, reference: Array) -> Interval:
        """Return the interval of that score, if the sample can support one."""
        if self.episodes_needed:
            return NO_INTERVAL
        numerators, denominators = self.objective.score_terms(reference, self.value)
        return score_interval(numerators, denominators, self.least_unseen)


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a policy compares with the task's reference, on the same blocks.

    Means and rates are per `unit`: a block, or an episode where that is one job. The fields about energy, late bits and
    outage belong to the three-node tasks. For any other `Problem` they are None, and `to_dict()` leaves them out.

    Attributes:
        score: the reference's total cost over the policy's; or for an objective to maximise, the policy's total over
            the reference's. 1 equals the reference, and it is never clipped.
        objective: what is scored, with its name and its unit.
        value, reference_value: the policy's mean of the objective, and the reference's.
        score_low, score_high: a 95% interval over episodes. None if there was only one, if a total cost is 0, or if
            the sample holds too few of the policy's losses. A note then says how many episodes would do.
        worst_score: the first percentile of the scores of single blocks, or of episodes where work carries over.
        energy_j, cost_j: the policy's mean energy, and that plus all else that the task charges, such as late bits.
        oracle_energy_j, oracle_cost_j, oracle_late_rate: the same figures for the reference.
        late_rate: the share of units with more than 1e-5 of their bits late.
        outage_rate: the share of units that no action could have finished.
        decision_time_s: the policy's time for one decision. If it is `batched`, a call's time is shared by its batch.
        reference: `oracle`, or `clairvoyant` where the causal optimum is not known. A `Problem` may also say `optimum`,
            `bound` or `best known`.
        clairvoyant_score: the clairvoyant bound's cost over the policy's, where work carries over.
        gap_percentiles: percentiles 0 to 100 of `1 - score`, over the same blocks or episodes as `worst_score`.
        losses: where the policy loses. The units are put into up to five groups, by `load_bps` and by `gain`.
        options: the environment's resolved options, with the full scenario.
        causal_score: a lower bound on every causal policy's cost over the policy's, where the task has one. It is
            never under `clairvoyant_score`. A bound that is an estimate is left out, with a note, if it is too noisy.
        causal_low, causal_high: its 95% interval.
        undone_j: how much more than the reference the policy pays, on average, for late and waiting bits.
        figures: what else the task measures, such as the mean wait.
        notes: why the score may not be the one meant, and what to do about it.
        note_kinds: a dict from each note's text to its kind, for code that selects notes. The kind is `policy` for how
            the policy was loaded or played, `training` for a policy that was trained on another task, `episodes` for
            episodes that were changed or cut short, `task` for misleading options, `reference` for a reference that is
            inexact or was beaten, `outliers`, `interval` for a missing interval, or `causal_bound` for a missing causal
            score. A note that you add yourself has no kind, and neither has one of version 0.3 or before.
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
    note_kinds: dict[str, NoteKind] = field(default_factory=dict, repr=False, compare=False)
    objective: Objective = COST_IN_JOULES
    value: float | Any = None
    reference_value: float | Any = None
    totals: InitVar[EpisodeTotals | None] = None

    def __post_init__(self, totals: EpisodeTotals | None) -> None:
        vars(self)["totals"] = totals
        # `dataclasses.replace` passes on the kinds of notes that it may have removed.
        vars(self)["note_kinds"] = {note: kind for note, kind in self.note_kinds.items() if note in self.notes}
        self._upgrade()

    def __setstate__(self, state: dict[str, object]) -> None:
        """Fill in the fields that pickles of earlier versions lack."""
        vars(self).update({"figures": {}, "notes": [], "note_kinds": {}} | state)
        self._upgrade()

    def _upgrade(self) -> None:
        """Reports up to 0.3 give the objective only as a cost in joules."""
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

    def notes_except(self, *kinds: NoteKind) -> list[str]:
        """Return the notes that are of none of these kinds. A note without a kind is always returned."""
        for kind in kinds:
            check_choice("kind of note", kind, get_args(NoteKind))
        return [note for note in self.notes if self.note_kinds.get(note) not in kinds]

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data, with the version of this format."""
        fields = asdict(self)
        if not self.has_energy:
            fields = {name: value for name, value in fields.items() if name not in _THREE_NODE_FIELDS}
        return {"version": REPORT_VERSION, **fields}

    def means_text(self) -> dict[str, str]:
        """Return the cells of a table by their headings: the objective, and any energy and late rate."""
        cells = {self.objective.label: self.objective.text(self.value)}
        if self.has_energy:
            cells["energy"] = format_si(self.energy_j, "J")
            if self.leaves_work:
                cells["energy"] += UNDONE_MARK
            cells["late"] = format_percent(self.late_rate)
        return cells

    def latex_row(self, label: str | None = None) -> str:
        """Return a table's row: the name, the score with its interval, the objective, and any energy and late rate."""
        score = f"{self.score:.4f}"
        if self.score_low is not None:
            score += f" ({self.score_low:.4f} to {self.score_high:.4f})"
        cells = [label or self.policy, score, *self.means_text().values()]
        return " & ".join(latex_text(cell) for cell in cells) + r" \\"

    def __str__(self) -> str:
        details = [self._means_sentence()]
        if self.causal_score is not None:
            causal_interval = _interval_text(self.causal_low, self.causal_high)
            details.append(f"causal score {self.causal_score:.4f}{causal_interval}")
        for name, value in self.figures.items():
            details.append(" ".join(format_named_value(name, value)))

        scenario = self.options["scenario"]["name"]
        interval = _interval_text(self.score_low, self.score_high)
        return (
            f"{self.policy} on {self.env_id}, {scenario}: score {self.score:.4f}{interval} "
            f"against {self.reference_kind.described}; {', '.join(details)}"
        )

    def _means_sentence(self) -> str:
        if not self.has_energy:
            objective = self.objective
            reference = objective.text(self.reference_value)
            return f"{objective.label} {objective.text(self.value)} per {self.unit} (reference: {reference})"
        energy = f"{self.energy_j:.4g} J per {self.unit}"
        if self.leaves_work:
            energy += " (it leaves work undone)"
        return f"{energy}, {format_percent(self.late_rate)} late, cost {self.cost_j:.4g} J"


def _interval_text(low: float | None, high: float | None) -> str:
    return "" if low is None else f" (95%: {low:.4f} to {high:.4f})"


def leaves_work(means: Any) -> Any:
    """Whether many units are late, or much of the cost is for late or waiting bits that the oracle had finished.

    `means` holds a report's fields by name. It is a dict for one report, or a DataFrame with a row for each.
    """
    if means.get("energy_j") is None:
        return False
    undone_j = means.get("undone_j")
    if undone_j is None:  # Results of 0.3 and before lack it.
        policy_penalty_j = means["cost_j"] - means["energy_j"]
        oracle_penalty_j = means["oracle_cost_j"] - means["oracle_energy_j"]
        undone_j = policy_penalty_j - oracle_penalty_j
    return (means["late_rate"] > UNDONE_SHARE) | (undone_j > UNDONE_SHARE * means["cost_j"])


def episode_totals(report: Report) -> EpisodeTotals:
    """Return the totals of a report's episodes, which a report that was read from a file does not have."""
    totals = vars(report).get("totals")
    if totals is None:
        raise ValueError(f"This report of {report.policy} does not hold each episode's costs. Score the policy again.")
    return totals
