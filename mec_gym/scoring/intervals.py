"""95% intervals. They treat episodes as the independent draws, since blocks may be correlated.

A score's interval also allows for one large loss that the sample has missed, as the gamma interval of Fay and Feuer
(1997) does for a sum of rare events.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.support.checks import Array

Interval: TypeAlias = tuple[float, float] | tuple[None, None]
NO_INTERVAL = (None, None)
# Relative differences under the first are the solver's rounding. A gap under the second has no shape to speak of.
_ROUNDING, _LEAST_GAP = 1e-7, 1e-6
# The missed loss is at least this many times the typical one in the sample.
_UNSEEN_OVER_TYPICAL = 5


class MethodCosts(NamedTuple):
    """A method's cost and its reference's, each `[training seeds, episodes]`, and the least loss it may have missed."""

    reference_j: Array
    policy_j: Array
    least_unseen_j: float = 0.0


def ratio_interval(above: Array, below: Array) -> Interval:
    """For the ratio of two means over episodes: Student's t on its log. One episode, or a total of zero, has none."""
    if len(below) < 2 or not (above.sum() > 0 and below.sum() > 0):
        return NO_INTERVAL
    ratio, reach = float(above.sum() / below.sum()), _reach(_influence(above, below))
    return ratio * math.exp(-reach), ratio * math.exp(reach)


def score_interval(reference_j: Array, policy_j: Array, least_unseen_j: float = 0.0) -> Interval:
    """`ratio_interval`, made to fit skewed losses. With `least_unseen_j` at 0, no loss is taken to be missing."""
    low, high = ratio_interval(reference_j, policy_j)
    if low is None or high is None:
        return NO_INTERVAL
    score = float(reference_j.sum() / policy_j.sum())
    if _never_above(reference_j, policy_j):
        if 1 - score > _LEAST_GAP:
            # Extra costs are skewed, and a small sample misses the large ones. The same t on their log allows for that.
            low = min(low, 1 / (1 + _stretched(1 / score - 1, math.log(high / score) / score)))
        high = min(high, max(score, 1.0))

    is_deterministic = np.ptp(reference_j) == 0 and np.ptp(policy_j) == 0
    if least_unseen_j and not is_deterministic:
        residuals_j = policy_j - reference_j / score
        unseen_j = max(least_unseen_j, _large_loss(residuals_j, policy_j - reference_j))
        reach_j = _with_unseen(len(policy_j) * _reach(residuals_j), unseen_j)
        low = min(low, float(reference_j.sum() / (policy_j.sum() + reach_j)))
    return low, high


def difference_interval(first: MethodCosts, second: MethodCosts) -> Interval:
    """For the difference of two mean scores on the same episodes.

    The variance is that of the paired episodes plus that between each side's seeds, with Welch's degrees of freedom.
    """
    all_costs_j = (first.reference_j, first.policy_j, second.reference_j, second.policy_j)
    if first.policy_j.shape[1] < 2 or not all((costs_j.sum(axis=1) > 0).all() for costs_j in all_costs_j):
        return NO_INTERVAL
    scores = [side.reference_j.sum(axis=1) / side.policy_j.sum(axis=1) for side in (first, second)]
    pulls = _pulls(first, scores[0]) - _pulls(second, scores[1])
    difference = float(scores[0].mean() - scores[1].mean())
    reach = _welch_reach([sample for sample in (pulls, *scores) if len(sample) > 1])
    is_deterministic = np.ptp(first.reference_j) == 0
    # Sides with the very same losses are taken to be one policy. Sides without any may differ in those they missed.
    have_losses = 1 - scores[0].mean() > _LEAST_GAP
    if reach == 0 and (is_deterministic or have_losses):
        return difference, difference
    low, high = difference - reach, difference + reach

    # Where one side wins every episode its lead is skewed, as a policy's extra cost is.
    lead, luck = abs(difference), _reach(pulls)
    if lead > _LEAST_GAP:
        more = _stretched(lead, luck) - lead - luck
        if _never_above(first.policy_j.max(axis=0), second.policy_j.min(axis=0)):
            high += more
        if _never_above(second.policy_j.max(axis=0), first.policy_j.min(axis=0)):
            low -= more

    # Either side may have a loss that the sample missed, and that the other side does not share.
    large_loss = _large_loss(pulls, pulls + difference) / len(pulls)
    low = min(low, difference - _with_unseen(reach, _unseen_score_loss(first, large_loss)))
    high = max(high, difference + _with_unseen(reach, _unseen_score_loss(second, large_loss)))
    widest = max(1.0, *map(float, np.concatenate(scores)))
    return max(low, -widest), min(high, widest)


def _pulls(side: MethodCosts, scores: Array) -> Array:
    """Each episode's pull on the side's mean score."""
    return scores @ _influence(side.reference_j, side.policy_j) / len(scores)


def _welch_reach(samples: list[Array]) -> float:
    """Half the width of the interval for the sum of the samples' means."""
    variances = np.array([sample.var(ddof=1) / len(sample) for sample in samples])
    if not variances.sum():
        return 0.0
    freedom = 1 / ((variances / variances.sum()) ** 2 / [len(sample) - 1 for sample in samples]).sum()
    return t_quantile(freedom) * math.sqrt(variances.sum())


def _large_loss(residuals: Array, losses: Array) -> float:
    """A multiple of the typical loss. For a sum of rare events, the variance over the mean is their typical size."""
    total = np.abs(losses).sum()
    return _UNSEEN_OVER_TYPICAL * float(np.square(residuals).sum() / total) if total else 0.0


def _unseen_score_loss(side: MethodCosts, large_loss: float) -> float:
    """How far one missed loss would lower the side's score. The oracle misses none."""
    if not side.least_unseen_j:
        return 0.0
    reference_j = side.reference_j.sum(axis=1)
    policy_j = side.policy_j.sum(axis=1)
    least_loss = float(np.mean(reference_j / policy_j - reference_j / (policy_j + side.least_unseen_j)))
    return max(least_loss, large_loss)


def _with_unseen(reach: float, unseen: float) -> float:
    """`reach` with one more event of size `unseen` in the mean and the variance. Alone, it is the rule of three."""
    return unseen + math.hypot(reach, 2 * unseen)


def _influence(above: Array, below: Array) -> Array:
    """Each episode's pull on the log of the ratio of the means."""
    return above / above.mean(axis=-1, keepdims=True) - below / below.mean(axis=-1, keepdims=True)


def _reach(sample: Array) -> float:
    """Half the width of the t interval for a sample's mean."""
    return t_quantile(len(sample) - 1) * float(sample.std(ddof=1)) / math.sqrt(len(sample))


def _stretched(value: float, reach: float) -> float:
    """`value + reach`, had the interval been made on the log of `value`."""
    return value * math.exp(min(reach / value, 50))


def _never_above(lower_j: Array, upper_j: Array) -> bool:
    return bool((lower_j * (1 - _ROUNDING) <= upper_j).all())


def t_quantile(freedom: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))
