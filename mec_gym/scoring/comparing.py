"""`compare`, which tests whether one method scores better than another on the same episodes."""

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
    check_same_episodes,
    label_of,
    reports_in,
    request_for_report,
    score_methods,
    seeds_of,
    without_reports,
)
from mec_gym.scoring.report import EpisodeTotals, Report, episode_totals
from mec_gym.support.notes import warn

COMPARISON_VERSION = 1
_MIN_DECIMALS = 4
_MAX_DECIMALS = 9


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The scores of two methods on the same blocks, and their difference. Printing it gives a sentence.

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
        report = self.first_reports[0]
        scenario = report.options["scenario"]["name"]
        decimals = self._decimals()
        scores = f"{self.first_score:.{decimals}f} against {self.second_score:.{decimals}f}"
        interval = "no interval"
        if self.low is not None:
            interval = f"95%: {self.low:+.{decimals}f} to {self.high:+.{decimals}f}"
        episodes = "1 episode" if report.episodes == 1 else f"{report.episodes:,} episodes"
        text = (
            f"{self._verdict()} on {report.env_id}, {scenario}: score {scores}, a difference of "
            f"{self.difference:+.{decimals}f} ({interval}) over {episodes}."
        )

        if not report.has_energy:
            objective = report.objective
            first_mean = objective.text(fmean(seed_report.value for seed_report in self.first_reports))
            second_mean = objective.text(fmean(seed_report.value for seed_report in self.second_reports))
            text += f" The mean {objective.label} per {report.unit} is {first_mean} against {second_mean}."
        if report.reference != "oracle":
            text += f" Scores are against {report.reference_kind.noun}."
        return text

    def _verdict(self) -> str:
        first = _with_seed_count(self.first, self.first_reports)
        second = _with_seed_count(self.second, self.second_reports)
        if self.low is not None and self.low > 0:
            return f"{first} is better than {second}"
        if self.high is not None and self.high < 0:
            return f"{first} is worse than {second}"
        if self.low == 0 and self.high == 0:
            return f"{first} and {second} tie"
        return f"{first} and {second} cannot be told apart"

    def _decimals(self) -> int:
        """Return enough decimals to show on which side of zero the difference and each end of its interval are."""
        nonzero_sizes = [abs(value) for value in (self.difference, self.low, self.high) if value]
        smallest = min(nonzero_sizes, default=1.0)
        decimals_for_two_digits = 1 - math.floor(math.log10(smallest))
        return min(max(decimals_for_two_digits, _MIN_DECIMALS), _MAX_DECIMALS)


def _with_seed_count(name: str, reports: Sequence[Report]) -> str:
    return name if len(reports) == 1 else f"{name} ({len(reports)} seeds)"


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
    """Find the difference between two methods' scores, paired on the same blocks.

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
    request = Request.of(env_id, seed, options)
    names = (label_of(first), label_of(second))
    result = compare_methods((first, second), names, request, lambda task: episodes, progress)
    warn(result.notes)
    return result


def compare_methods(
    sides: Sequence[Method],
    names: tuple[str, str],
    request: Request,
    episodes_of: Callable[[Problem], int],
    progress: bool,
) -> Comparison:
    """Do the work of `compare`, without warnings. `episodes_of` gives the number of episodes once the task is known."""
    first, second = _reports_of(sides, request, episodes_of, progress)
    check_same_episodes(first + second)
    first_score = fmean(report.score for report in first)
    second_score = fmean(report.score for report in second)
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


def _reports_of(
    sides: Sequence[Method], request: Request, episodes_of: Callable[[Problem], int], progress: bool
) -> tuple[list[Report], list[Report]]:
    """Return each side's reports. Policies are scored on the episodes of the first report that was given, if any."""
    methods = {"first": seeds_of("first", sides[0]), "second": seeds_of("second", sides[1])}
    first = reports_in({"first": methods["first"]})
    second = reports_in({"second": methods["second"]})
    policies = without_reports(methods)
    if not policies["first"] and not policies["second"]:
        return first, second

    given_reports = first + second
    if given_reports:
        report = given_reports[0]
        resolved = resolve(policies, request_for_report(report, request))
        scored = score_methods(resolved, report.episodes, report.seed, progress)
    else:
        resolved = resolve(policies, request)
        scored = score_methods(resolved, episodes_of(resolved.task), request.seed, progress)
    return first + scored["first"].reports, second + scored["second"].reports


def score_terms(seed_totals: Sequence[EpisodeTotals]) -> ScoreTerms:
    """Stack the terms of the score from each training seed's totals."""
    numerators = []
    denominators = []
    for totals in seed_totals:
        seed_numerators, seed_denominators = totals.score_terms
        numerators.append(seed_numerators)
        denominators.append(seed_denominators)
    least_unseen = max(totals.least_unseen for totals in seed_totals)
    return ScoreTerms(np.stack(numerators), np.stack(denominators), least_unseen)
