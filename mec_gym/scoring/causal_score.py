"""The score against a bound on all causal policies. That bound may be an estimate, which holds only on average."""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.scoring.rare_losses import round_up
from mec_gym.scoring.report import EpisodeTotals
from mec_gym.scoring.statistics import score
from mec_gym.support.checks import Array

# The largest standard error of the bound, as a share of the reference's cost. The two bounds are seldom further apart.
_LARGEST_ERROR = 0.1


class CausalScore(NamedTuple):
    """The fields of `Report`. `note` says why a bound that the task has is left out."""

    score: float | None = None
    low: float | None = None
    high: float | None = None
    note: str | None = None


def causal_score(causal_j: Array, clairvoyant_j: Array | None, totals: EpisodeTotals) -> CausalScore:
    """From each episode's bounds. Where the reference is the causal optimum, the causal bound is that, and exact.

    The clairvoyant bound holds for causal policies too, and is no estimate. So it stands in for an estimate that is
    under it, and for that of a single episode, which has no interval.
    """
    is_exact = np.allclose(causal_j, totals.reference_j, rtol=1e-9, atol=0)
    if not is_exact and len(causal_j) == 1 and clairvoyant_j is not None:
        return _against(clairvoyant_j, totals)
    reason = None if is_exact else _reason_to_withhold(causal_j, totals)
    if reason is not None:
        return CausalScore(note=f"No causal score is given, since its bound is an estimate, and {reason}")
    if clairvoyant_j is None:
        return _against(causal_j, totals)
    clairvoyant = _against(clairvoyant_j, totals)
    if causal_j.sum() < clairvoyant_j.sum():
        return clairvoyant
    causal = _against(causal_j, totals)
    if causal.low is None or clairvoyant.low is None:
        return causal
    return causal._replace(low=max(causal.low, clairvoyant.low))


def _against(bound_j: Array, totals: EpisodeTotals) -> CausalScore:
    value = float(score(bound_j.sum(), totals.cost_j.sum()))
    return CausalScore(value, *totals.interval_against(bound_j))


def _reason_to_withhold(causal_j: Array, totals: EpisodeTotals) -> str | None:
    episodes = len(causal_j)
    if episodes < 2:
        return "one episode gives it no interval. Use more episodes."
    if totals.episodes_needed:
        return "the score itself has no interval."
    # The reference shares the luck of the channels, so the difference holds the estimate's own noise.
    standard_error_j = np.std(causal_j - totals.reference_j, ddof=1) / math.sqrt(episodes)
    relative_error = float(score(standard_error_j, totals.reference_j.mean()))
    if relative_error <= _LARGEST_ERROR:
        return None
    needed = round_up(episodes * (relative_error / _LARGEST_ERROR) ** 2)
    return f"it is too noisy here. About {needed:,} episodes would give one."
