"""Notes that follow from a report's own figures."""

from collections.abc import Mapping

from mec_gym.engine import Task
from mec_gym.engine.task import unit_of
from mec_gym.scoring.report import UNDONE_SHARE, EpisodeTotals
from mec_gym.support.formatting import percent

# A policy may undercut a numerical solver by this share.
SCORE_TOLERANCE = 1e-4
_MOSTLY_OUTAGE = 0.5
_NO_OPTIMUM = (
    "It beats the task's reference{where}, so that is no optimum and scores against it are too high. Check that the "
    "oracle minimises the same cost, under the same limits as the actions."
)


def above_reference_notes(task: Task, totals: EpisodeTotals, beats_a_bound: bool, low: float | None) -> list[str]:
    """`beats_a_bound` says that it cost less, on some block or episode, than what no policy can undercut."""
    if beats_a_bound:
        where = " on some blocks" if task.horizon == "block" else " on some episodes"
        return [_NO_OPTIMUM.format(where=where)]
    if totals.reference_j.sum() <= (1 + SCORE_TOLERANCE) * totals.cost_j.sum():
        return []
    if task.horizon == "block":
        return [_NO_OPTIMUM.format(where="")]
    start = "It scores above 1. The oracle is meant to be the best policy, on average, that does not know the future."
    if low is None or low <= 1:
        return [f"{start} So this may be luck: use more episodes. If it lasts, the oracle is no optimum."]
    return [
        f"{start} This is beyond luck, so either this policy knows the future, or the oracle is no optimum and scores "
        "against it are too high. Where work carries over, the oracle must weigh what each step leaves to later ones."
    ]


def missing_interval_notes(totals: EpisodeTotals) -> list[str]:
    needed = totals.episodes_needed
    if needed is None or len(totals.cost_j) < 2:
        return []
    return [
        "No interval is given: this policy's loss comes from rare events, and the sample holds too few of them to "
        f"tell their size. About {needed:,} episodes would give one."
    ]


def saved_energy_notes(task: Task, means: Mapping[str, float]) -> list[str]:
    """For a policy that spends less energy than the oracle by leaving bits late. `means` has the report's fields."""
    if means["late_rate"] <= UNDONE_SHARE or means["energy_j"] >= 0.99 * means["oracle_energy_j"]:
        return []
    notes = []
    if means["outage_rate"] > _MOSTLY_OUTAGE:
        notes.append(
            f"No policy can finish the work in {percent(round(means['outage_rate'], 2))} of the {unit_of(task)}s, at "
            "any late price, so an energy here is not that of finishing. Compare costs, or lighten the load."
        )
    # Under half the default price, the user gives up on bits that it could have computed.
    if task.late_price < task.pricing().late_price("default") / 2 and task.options["late_price"] != "default":
        notes.append(
            "It spends less energy than the oracle only because it leaves work undone, which this late price makes "
            "cheap. Compare costs. For the energy of finishing every task that can be, raise the price: "
            'late_price="default" or more.'
        )
    return notes


def no_work_notes(task: Task, totals: EpisodeTotals) -> list[str]:
    if task.late_price == 0 or totals.reference_j.any():
        return []
    return ["The reference spent nothing, as when no task arrives, so the score says nothing. Use more episodes."]
