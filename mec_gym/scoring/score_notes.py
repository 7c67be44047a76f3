"""Notes that follow from a report's own figures."""

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.core.reference import reference_kind
from mec_gym.scoring.report import EpisodeTotals

# A policy may beat a numerical solver by this share, without a note.
SCORE_TOLERANCE = 1e-4
_NO_OPTIMUM = (
    "It beats the task's reference{where}, so that is no optimum and scores against it are too high. Check that the "
    "oracle optimises the same objective, under the same limits as the actions."
)


def above_reference_notes(
    task: Problem, totals: EpisodeTotals, low: float | None, beats_a_bound: bool, knows_future: bool
) -> list[str]:
    """Explain a score above 1. `low` is the lower end of the score's interval.

    `beats_a_bound` says that the policy did better, on some block or episode, than the task claims any policy can.
    `knows_future` says that it is the task's clairvoyant policy.
    """
    if beats_a_bound:
        where = " on some episodes" if carries_over(task) else " on some blocks"
        return [_NO_OPTIMUM.format(where=where)]
    numerators, denominators = totals.score_terms
    if numerators.sum() <= (1 + SCORE_TOLERANCE) * denominators.sum():
        return []
    kind = reference_kind(task.reference)
    if not (kind.is_optimum or kind.is_bound):
        return [
            "It beats the best known policy, so its score is not under 1. How far it is from the optimum is not known."
        ]
    if not carries_over(task):
        return [_NO_OPTIMUM.format(where="")]
    start = "It scores above 1. The oracle is meant to be the best policy, on average, that does not know the future."
    if knows_future:
        return [f"{start} This policy reads the future, so its score is a bound that no real policy can pass."]
    if low is None or low <= 1:
        return [f"{start} So this may be luck: use more episodes. If it lasts, the oracle is no optimum."]
    return [
        f"{start} This is beyond luck, so either this policy knows the future, or the oracle is no optimum and scores "
        "against it are too high. Where work carries over, the oracle must weigh what each step leaves to later ones."
    ]


def missing_interval_notes(totals: EpisodeTotals) -> list[str]:
    """Say how many episodes would give an interval, if these are too few."""
    needed = totals.episodes_needed
    if needed is None or len(totals.value) < 2:
        return []
    return [
        "No interval is given: this policy's loss comes from rare events, and the sample holds too few of them to "
        f"tell their size. About {needed:,} episodes would give one."
    ]
