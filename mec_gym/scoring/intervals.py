"""95% intervals. They treat episodes as the independent draws, since blocks may be correlated.

A score is a sum of numerators over a sum of denominators: the reference's costs over the policy's, or the policy's
gains over the reference's. Either way, the policy's loss is the denominator less the numerator.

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


class ScoreTerms(NamedTuple):
    """A method's terms of the score, each `[training seeds, episodes]`, and the least loss it may have missed."""

    numerators: Array
    denominators: Array
    least_unseen: float = 0.0


def ratio_interval(above: Array, below: Array) -> Interval:
    """For the ratio of two means over episodes: Student's t on its log. One episode, or a total of zero, has none."""
    if len(below) < 2 or not (above.sum() > 0 and below.sum() > 0):
        return NO_INTERVAL
    ratio, reach = float(above.sum() / below.sum()), _reach(_influence(above, below))
    return ratio * math.exp(-reach), ratio * math.exp(reach)


def score_interval(numerators: Array, denominators: Array, least_unseen: float = 0.0) -> Interval:
    """`ratio_interval`, made to fit skewed losses. With `least_unseen` at 0, no loss is taken to be missing."""
    low, high = ratio_interval(numerators, denominators)
    if low is None or high is None:
        return NO_INTERVAL
    score = float(numerators.sum() / denominators.sum())
    if _never_above(numerators, denominators):
        if 1 - score > _LEAST_GAP:
            # Losses are skewed, and a small sample misses the large ones. The same t on their log allows for that.
            low = min(low, 1 / (1 + _stretched(1 / score - 1, math.log(high / score) / score)))
        high = min(high, max(score, 1.0))

    is_deterministic = np.ptp(numerators) == 0 and np.ptp(denominators) == 0
    if least_unseen and not is_deterministic:
        residuals = denominators - numerators / score
        unseen = max(least_unseen, _large_loss(residuals, denominators - numerators))
        reach = _with_unseen(len(denominators) * _reach(residuals), unseen)
        low = min(low, float(numerators.sum() / (denominators.sum() + reach)))
    return low, high


def difference_interval(first: ScoreTerms, second: ScoreTerms) -> Interval:
    """For the difference of two mean scores on the same episodes.

    The variance is that of the paired episodes plus that between each side's seeds, with Welch's degrees of freedom.
    """
    all_terms = (first.numerators, first.denominators, second.numerators, second.denominators)
    if first.denominators.shape[1] < 2 or not all((terms.sum(axis=1) > 0).all() for terms in all_terms):
        return NO_INTERVAL
    scores = [side.numerators.sum(axis=1) / side.denominators.sum(axis=1) for side in (first, second)]
    pulls = _pulls(first, scores[0]) - _pulls(second, scores[1])
    difference = float(scores[0].mean() - scores[1].mean())
    reach = _welch_reach([sample for sample in (pulls, *scores) if len(sample) > 1])
    is_deterministic = np.ptp(first.numerators) == 0
    # Sides with the very same losses are taken to be one policy. Sides without any may differ in those they missed.
    have_losses = 1 - scores[0].mean() > _LEAST_GAP
    if reach == 0 and (is_deterministic or have_losses):
        return difference, difference
    low, high = difference - reach, difference + reach

    # Where one side wins every episode its lead is skewed, as a policy's loss is.
    lead, luck = abs(difference), _reach(pulls)
    if lead > _LEAST_GAP:
        more = _stretched(lead, luck) - lead - luck
        if _never_worse(first, second):
            high += more
        if _never_worse(second, first):
            low -= more

    # Either side may have a loss that the sample missed, and that the other side does not share.
    large_loss = _large_loss(pulls, pulls + difference) / len(pulls)
    low = min(low, difference - _with_unseen(reach, _unseen_score_loss(first, large_loss)))
    high = max(high, difference + _with_unseen(reach, _unseen_score_loss(second, large_loss)))
    widest = max(1.0, *map(float, np.concatenate(scores)))
    return max(low, -widest), min(high, widest)


def _pulls(side: ScoreTerms, scores: Array) -> Array:
    """Each episode's pull on the side's mean score."""
    return scores @ _influence(side.numerators, side.denominators) / len(scores)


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


def _unseen_score_loss(side: ScoreTerms, large_loss: float) -> float:
    """How far one missed loss would lower the side's score. The oracle misses none."""
    if not side.least_unseen:
        return 0.0
    numerators = side.numerators.sum(axis=1)
    denominators = side.denominators.sum(axis=1)
    least_loss = float(np.mean(numerators / denominators - numerators / (denominators + side.least_unseen)))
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


def _never_worse(first: ScoreTerms, second: ScoreTerms) -> bool:
    """On any episode, with any training seeds."""
    pays_no_more = _never_above(first.denominators.max(axis=0), second.denominators.min(axis=0))
    gains_no_less = _never_above(second.numerators.max(axis=0), first.numerators.min(axis=0))
    return pays_no_more and gains_no_less


def _never_above(lower: Array, upper: Array) -> bool:
    return bool((lower * (1 - _ROUNDING) <= upper).all())


def t_quantile(freedom: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))
