"""95% confidence intervals for scores. The independent draws are the episodes, since blocks may be correlated.

A score is a sum of numerators over a sum of denominators: the reference's costs over the policy's, or the policy's
gains over the reference's. Either way, the policy's loss is the denominator less the numerator.

The basic interval is Student's t on the log of that ratio, with its variance from the delta method. A score's interval
also allows for one large loss that the sample has missed, as the gamma interval of Fay and Feuer (1997) does for a sum
of rare events.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.support.checks import Array

Interval: TypeAlias = tuple[float, float] | tuple[None, None]
NO_INTERVAL = (None, None)
# A smaller relative difference is the solver's rounding.
_ROUNDING = 1e-7
# A smaller gap between two scores is too small to be corrected for skew.
_MIN_GAP = 1e-6
# The missed loss is taken to be at least this many times the typical loss in the sample.
_UNSEEN_OVER_TYPICAL = 5
# This keeps an exponential finite.
_MAX_EXPONENT = 50


class ScoreTerms(NamedTuple):
    """The terms of one method's score.

    Attributes:
        numerators, denominators: each `[training seeds, episodes]`.
        least_unseen: the smallest size of a loss that the sample may have missed. It is 0 if none can be missing.
    """

    numerators: Array
    denominators: Array
    least_unseen: float = 0.0

    def seed_scores(self) -> Array:
        return self.numerators.sum(axis=1) / self.denominators.sum(axis=1)

    def has_positive_totals(self) -> bool:
        return bool((self.numerators.sum(axis=1) > 0).all() and (self.denominators.sum(axis=1) > 0).all())


def ratio_interval(numerators: Array, denominators: Array) -> Interval:
    """Return the basic interval for the ratio of two means. There is none for one episode, or if a total is zero."""
    if len(denominators) < 2 or not (numerators.sum() > 0 and denominators.sum() > 0):
        return NO_INTERVAL
    ratio = float(numerators.sum() / denominators.sum())
    log_half_width = _half_width(_log_ratio_influences(numerators, denominators))
    return ratio * math.exp(-log_half_width), ratio * math.exp(log_half_width)


def score_interval(numerators: Array, denominators: Array, least_unseen: float = 0.0) -> Interval:
    """Return `ratio_interval`, corrected for skewed losses and, if `least_unseen` is above 0, for a missed loss."""
    low, high = ratio_interval(numerators, denominators)
    if low is None or high is None:
        return NO_INTERVAL
    score = float(numerators.sum() / denominators.sum())

    if _never_above(numerators, denominators):
        if 1 - score > _MIN_GAP:
            # Losses are skewed, and a small sample misses the large ones. A t interval on their log allows for that.
            relative_loss = 1 / score - 1
            loss_half_width = math.log(high / score) / score
            low = min(low, 1 / (1 + _upper_end_on_log_scale(relative_loss, loss_half_width)))
        high = min(high, max(score, 1.0))

    is_deterministic = np.ptp(numerators) == 0 and np.ptp(denominators) == 0
    if least_unseen and not is_deterministic:
        residuals = denominators - numerators / score
        unseen_loss = max(least_unseen, _large_loss(residuals, denominators - numerators))
        total_half_width = len(denominators) * _half_width(residuals)
        largest_total = denominators.sum() + _with_unseen_event(total_half_width, unseen_loss)
        low = min(low, float(numerators.sum() / largest_total))
    return low, high


def difference_interval(first: ScoreTerms, second: ScoreTerms) -> Interval:
    """Return the interval for the first method's mean score less the second's, on the same episodes.

    The variance is that of the paired episodes plus that between each method's training seeds, with Welch's degrees of
    freedom. The interval is then corrected as in `score_interval`.
    """
    episode_count = first.denominators.shape[1]
    if episode_count < 2 or not (first.has_positive_totals() and second.has_positive_totals()):
        return NO_INTERVAL
    first_scores = first.seed_scores()
    second_scores = second.seed_scores()
    difference = float(first_scores.mean() - second_scores.mean())
    influences = _score_influences(first) - _score_influences(second)
    samples = [sample for sample in (influences, first_scores, second_scores) if len(sample) > 1]
    half_width = _welch_half_width(samples)

    # Methods with the very same losses are taken to be one policy. Two without any loss may differ in those missed.
    is_deterministic = np.ptp(first.numerators) == 0
    have_losses = 1 - first_scores.mean() > _MIN_GAP
    if half_width == 0 and (is_deterministic or have_losses):
        return difference, difference
    low = difference - half_width
    high = difference + half_width

    # If one method wins in every episode, its lead is skewed, as a policy's loss is.
    lead = abs(difference)
    if lead > _MIN_GAP:
        episode_half_width = _half_width(influences)
        skew_correction = _upper_end_on_log_scale(lead, episode_half_width) - lead - episode_half_width
        if _never_worse(first, second):
            high += skew_correction
        if _never_worse(second, first):
            low -= skew_correction

    # Either method may have a loss that the sample has missed, and that the other method does not share.
    large_loss = _large_loss(influences, influences + difference) / episode_count
    low = min(low, difference - _with_unseen_event(half_width, _unseen_score_loss(first, large_loss)))
    high = max(high, difference + _with_unseen_event(half_width, _unseen_score_loss(second, large_loss)))

    largest_difference = max(1.0, float(first_scores.max()), float(second_scores.max()))
    return max(low, -largest_difference), min(high, largest_difference)


def t_quantile(degrees_of_freedom: float) -> float:
    """Return the 97.5% quantile of Student's t distribution."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975))


def welch_quantile(variances: Array, sample_sizes: Array) -> float:
    """Return `t_quantile` at the Welch-Satterthwaite degrees of freedom, for a sum of means with these variances."""
    variance_shares = variances / variances.sum()
    degrees_of_freedom = 1 / (variance_shares**2 / (sample_sizes - 1)).sum()
    return t_quantile(degrees_of_freedom)


def _log_ratio_influences(numerators: Array, denominators: Array) -> Array:
    """Return each episode's first-order effect on the log of the ratio of the means (its influence function)."""
    relative_numerators = numerators / numerators.mean(axis=-1, keepdims=True)
    relative_denominators = denominators / denominators.mean(axis=-1, keepdims=True)
    return relative_numerators - relative_denominators


def _score_influences(terms: ScoreTerms) -> Array:
    """Return each episode's first-order effect on the mean score over the training seeds."""
    scores = terms.seed_scores()
    return scores @ _log_ratio_influences(terms.numerators, terms.denominators) / len(scores)


def _half_width(sample: Array) -> float:
    """Return half the width of the t interval for a sample's mean."""
    return t_quantile(len(sample) - 1) * float(sample.std(ddof=1)) / math.sqrt(len(sample))


def _welch_half_width(samples: list[Array]) -> float:
    """Return half the width of Welch's t interval for the sum of the samples' means."""
    variances = np.array([sample.var(ddof=1) / len(sample) for sample in samples])
    if variances.sum() == 0:
        return 0.0
    sample_sizes = np.array([len(sample) for sample in samples])
    return welch_quantile(variances, sample_sizes) * math.sqrt(variances.sum())


def _upper_end_on_log_scale(value: float, half_width: float) -> float:
    """Return what `value + half_width` becomes if the interval is made on the log of `value`."""
    return value * math.exp(min(half_width / value, _MAX_EXPONENT))


def _large_loss(residuals: Array, losses: Array) -> float:
    """Return a multiple of the typical loss. In a sum of rare events, the variance over the mean is their size."""
    total_loss = np.abs(losses).sum()
    if total_loss == 0:
        return 0.0
    typical_loss = float(np.square(residuals).sum() / total_loss)
    return _UNSEEN_OVER_TYPICAL * typical_loss


def _unseen_score_loss(terms: ScoreTerms, large_loss: float) -> float:
    """Return how far one missed loss would lower a method's score. The oracle has no loss to miss."""
    if not terms.least_unseen:
        return 0.0
    numerators = terms.numerators.sum(axis=1)
    denominators = terms.denominators.sum(axis=1)
    score_drops = numerators / denominators - numerators / (denominators + terms.least_unseen)
    return max(float(np.mean(score_drops)), large_loss)


def _with_unseen_event(half_width: float, event_size: float) -> float:
    """Add one more event to the mean and the variance behind `half_width`.

    With a half width of 0 the result is three times the event, which is the rule of three.
    """
    return event_size + math.hypot(half_width, 2 * event_size)


def _never_worse(first: ScoreTerms, second: ScoreTerms) -> bool:
    """Whether the first method is at least as good as the second in every episode, with any training seeds."""
    pays_no_more = _never_above(first.denominators.max(axis=0), second.denominators.min(axis=0))
    gains_no_less = _never_above(second.numerators.max(axis=0), first.numerators.min(axis=0))
    return pays_no_more and gains_no_less


def _never_above(lower: Array, upper: Array) -> bool:
    return bool((lower * (1 - _ROUNDING) <= upper).all())
