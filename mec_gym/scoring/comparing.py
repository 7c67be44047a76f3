"""Is one policy better than another?"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.policies.types import EnvLike
from mec_gym.scoring.evaluation import notes_of
from mec_gym.scoring.intervals import ScoreTerms, difference_interval
from mec_gym.scoring.methods import (
    Method,
    as_in,
    check_same_episodes,
    label_of,
    reports_in,
    score_methods,
    seeds_of,
    unscored,
)
from mec_gym.scoring.report import EpisodeTotals, Report, episode_totals
from mec_gym.support.notes import warn

COMPARISON_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Two methods on the same blocks. Printed, it is a sentence.

    Attributes:
        first, second: their names.
        first_score, second_score: means over their training seeds.
        difference: the first score minus the second.
        low, high: its 95% interval. None with one episode, or if a total cost is 0.
        first_reports, second_reports: a report for each training seed.
        notes: why a score may not be the one meant.

    Example:
        >>> print(mec_gym.compare("local", "local", episodes=2))
        local and local tie on MecOffload-v0, rayleigh: score ...
    """

    first: str
    second: str
    first_score: float
    second_score: float
    difference: float
    low: float | None
    high: float | None
    first_reports: list[Report] = field(repr=False)
    second_reports: list[Report] = field(repr=False)
    notes: list[str]

    def to_dict(self) -> dict[str, object]:
        return {"version": COMPARISON_VERSION, **asdict(self)}

    def __str__(self) -> str:
        report, low, high = self.first_reports[0], self.low, self.high
        first, second = (
            name + f" ({len(seeds)} seeds)" * (len(seeds) > 1)
            for name, seeds in ((self.first, self.first_reports), (self.second, self.second_reports))
        )
        # Enough decimals to show which side of zero each end is on.
        smallest = min(filter(None, map(abs, (self.difference, low or 0.0, high or 0.0))), default=1.0)
        digits = min(max(4, 1 - math.floor(math.log10(smallest))), 9)
        interval = "no interval" if low is None else f"95%: {low:+.{digits}f} to {high:+.{digits}f}"
        if low is not None and high is not None and (low > 0 or high < 0):
            verdict = f"{first} is {'better' if low > 0 else 'worse'} than {second}"
        else:
            verdict = f"{first} and {second} {'tie' if low == high == 0 else 'cannot be told apart'}"
        more = ""
        if not report.has_energy:
            objective = report.objective
            means = (fmean(one.value for one in side) for side in (self.first_reports, self.second_reports))
            more += f" The mean {objective.label} per {report.unit} is {' against '.join(map(objective.text, means))}."
        if report.reference != "oracle":
            more += f" Scores are against {report.reference_kind.noun}."
        return (
            f"{verdict} on {report.env_id}, {report.options['scenario']['name']}: score {self.first_score:.{digits}f} "
            f"against {self.second_score:.{digits}f}, a difference of {self.difference:+.{digits}f} ({interval}) over "
            f"{report.episodes:,} episode{'s' * (report.episodes > 1)}.{more}"
        )


def compare(
    first: Method,
    second: Method,
    env_id: EnvLike | None = None,
    episodes: int = 100,
    seed: int = 0,
    *,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """The difference between two scores, paired on the same blocks.

    Args:
        first, second: anything that `evaluate` takes, or a `Report`, which then sets the environment, the episodes and
            the seed. A list, or a folder of `seed-*` runs, is one method trained with several seeds, and the interval
            then includes the spread between them.
        env_id, episodes, seed, progress, options: as in `evaluate`, whose other arguments it takes too.

    Returns:
        A `Comparison`: both scores, and their difference with its 95% interval.

    Example:
        >>> result = mec_gym.compare("communication", "local", episodes=10)
        >>> 0 < result.low < result.difference < result.high
        True
    """
    sides, request = (first, second), Request.of(env_id, seed, options)
    result = compared(sides, (label_of(first), label_of(second)), request, lambda _: episodes, progress)
    warn(result.notes)
    return result


def compared(
    sides: Sequence[Method],
    names: tuple[str, str],
    request: Request,
    episodes: Callable[[Problem], int],
    progress: bool,
) -> Comparison:
    methods = {label: seeds_of(label, side) for label, side in zip(("first", "second"), sides, strict=True)}
    first, second = (reports_in({label: entries}) for label, entries in methods.items())
    if any((waiting := unscored(methods)).values()):
        given = next(iter(first + second), None)
        found = resolve(waiting, as_in(given, request) if given else request)
        count, seed = (given.episodes, given.seed) if given else (episodes(found.task), request.seed)
        scored = score_methods(found, count, seed, progress)
        first, second = first + scored["first"].reports, second + scored["second"].reports
    check_same_episodes(first + second)
    first_score, second_score = (fmean(report.score for report in side) for side in (first, second))
    first_terms = score_terms([episode_totals(report) for report in first])
    second_terms = score_terms([episode_totals(report) for report in second])
    low, high = difference_interval(first_terms, second_terms)
    return Comparison(
        first=names[0],
        second=names[1],
        first_score=first_score,
        second_score=second_score,
        difference=first_score - second_score,
        low=low,
        high=high,
        first_reports=first,
        second_reports=second,
        notes=notes_of(first + second),
    )


def score_terms(totals: Sequence[EpisodeTotals]) -> ScoreTerms:
    """From each training seed's totals."""
    numerators = np.stack([one.score_terms[0] for one in totals])
    denominators = np.stack([one.score_terms[1] for one in totals])
    return ScoreTerms(numerators, denominators, max(one.least_unseen for one in totals))
