"""The score against a bound on all causal policies, which are those that do not know the future.

That bound may be a Monte Carlo estimate, which holds only on average.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.core.objective import ratio
from mec_gym.scoring.rare_losses import round_up
from mec_gym.scoring.report import EpisodeTotals
from mec_gym.support.checks import Array

# A bound is left out if its standard error is above this share of the reference's value. The causal and the clairvoyant
# bound are seldom further apart than that, so a noisier estimate would add nothing.
_LARGEST_ERROR = 0.1


class CausalScore(NamedTuple):
    """The causal score and its interval. If the task has a bound that is left out, `note` says why."""

    score: float | None = None
    low: float | None = None
    high: float | None = None
    note: str | None = None


def causal_score(causal_bound: Array, clairvoyant_bound: Array | None, totals: EpisodeTotals) -> CausalScore:
    """Score a policy against each episode's causal bound. The bound is exact if it is the task's reference.

    The clairvoyant bound holds for causal policies too, and is no estimate. So it replaces an estimate that is looser,
    and an estimate from a single episode, which has no interval.
    """
    is_exact = np.allclose(causal_bound, totals.reference, rtol=1e-9, atol=0)
    if not is_exact and len(causal_bound) == 1 and clairvoyant_bound is not None:
        return _against(clairvoyant_bound, totals)
    reason = None if is_exact else _reason_to_withhold(causal_bound, totals)
    if reason is not None:
        return CausalScore(note=f"No causal score is given, since its bound is an estimate, and {reason}")
    if clairvoyant_bound is None:
        return _against(causal_bound, totals)
    clairvoyant = _against(clairvoyant_bound, totals)
    is_looser = totals.objective.as_cost(causal_bound.sum() - clairvoyant_bound.sum()) < 0
    if is_looser:
        return clairvoyant
    causal = _against(causal_bound, totals)
    if causal.low is None or clairvoyant.low is None:
        return causal
    return causal._replace(low=max(causal.low, clairvoyant.low))


def _against(bound: Array, totals: EpisodeTotals) -> CausalScore:
    low, high = totals.interval_against(bound)
    return CausalScore(totals.score_against(bound), low, high)


def _reason_to_withhold(causal_bound: Array, totals: EpisodeTotals) -> str | None:
    episodes = len(causal_bound)
    if episodes < 2:
        return "one episode gives it no interval. Use more episodes."
    if totals.episodes_needed:
        return "the score itself has no interval."
    # The reference meets the same random channels, so the difference holds only the estimate's own noise.
    standard_error = np.std(causal_bound - totals.reference, ddof=1) / math.sqrt(episodes)
    relative_error = float(ratio(standard_error, totals.reference.mean()))
    if relative_error <= _LARGEST_ERROR:
        return None
    needed = round_up(episodes * (relative_error / _LARGEST_ERROR) ** 2)
    return f"it is too noisy here. About {needed:,} episodes would give one."
