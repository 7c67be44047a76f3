"""Judge whether a sample of episodes can be trusted to hold a policy's rare, large losses.

A loss is how far the policy falls short of the reference. A sample that has missed the large losses looks well behaved,
so no interval that is made from its spread alone can cover 95%. The constants below were chosen by measuring coverage,
on another seed than `python -m baselines.docs_tables.coverage` publishes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.support.checks import Array

# A policy whose total loss is under this share of the reference's value is nearly optimal.
_NEARLY_OPTIMAL = 0.02
# Such a policy gets an interval only if the sample holds this many losses, or a loss in this share of its units.
_ENOUGH_LOSSES = 10
_ENOUGH_SHARE = 0.25
# Where this share of independent blocks has a loss, the plain interval covers as it should.
_COMMON_SHARE = 0.1
# A smaller total loss is what float32 actions cost the oracle itself.
_ROUNDING = 5e-5
# A sample without a loss tells nothing of their size. A block whose bits are all late costs tens of typical blocks.
_UNKNOWN_LOSS_UNITS = 30
# Where work carries over, one mistake is paid for in several blocks.
_BLOCKS_OF_A_MISTAKE = 8
# Where an episode's channels are correlated, a policy can be poor through much of it.
_EPISODE_SHARE_OF_A_MISTAKE = 0.5


class EpisodeLosses(NamedTuple):
    """A summary of a policy's losses, in arrays `[episodes]`.

    Where blocks stand alone, each block has a loss. Where state carries over, only each whole episode has one.

    Attributes:
        counts: how many blocks or episodes were compared.
        are_independent: whether they are blocks that stand alone, on independent channels.
        absolute, squared: the sums of the losses' absolute values and of their squares.
        mistake: what one mistake may cost, judged by the task alone.
        unit_value: the reference's mean value of a block, or of a job.
    """

    counts: Array
    are_independent: Array
    absolute: Array
    squared: Array
    mistake: Array
    unit_value: Array

    @classmethod
    def joined(cls, chunks: Sequence["EpisodeLosses"]) -> "EpisodeLosses":
        fields = [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
        return cls(*fields)

    def has_none(self, reference: Array) -> bool:
        """Whether the total loss is within rounding of zero. `reference` holds each episode's reference value."""
        return bool(self.absolute.sum() <= _ROUNDING * reference.sum())

    def effective_count(self) -> float:
        """Return Kish's effective sample size: how many equal losses would have the same sum and the same spread."""
        return float(self.absolute.sum() ** 2 / self.squared.sum())

    def least_unseen(self, reference: Array) -> float:
        """Return the size of a loss that the sample may have missed, however small the losses in it are."""
        mistake = float(self.mistake.mean())
        if self.has_none(reference):
            return max(_UNKNOWN_LOSS_UNITS * float(self.unit_value.mean()), mistake)
        if self.are_independent.all() and self.effective_count() >= _COMMON_SHARE * self.counts.sum():
            return 0.0
        return mistake

    def episodes_needed(self, reference: Array) -> int | None:
        """Return how many episodes an interval needs, or None if this sample is enough.

        A sample with large losses in it is enough, since it shows their size.
        """
        if self.has_none(reference) or self.absolute.sum() > _NEARLY_OPTIMAL * reference.sum():
            return None
        if self.effective_count() >= min(_ENOUGH_LOSSES, _ENOUGH_SHARE * self.counts.sum()):
            return None
        # A larger sample finds larger losses, so the effective count grows more slowly than the sample does.
        return round_up(3 * len(self.counts) * _ENOUGH_LOSSES / self.effective_count())


def episode_losses(task: Problem, reference: Array, policy: Array, blocks: Array, units: Array) -> EpisodeLosses:
    """Summarise the losses of a chunk of episodes.

    Args:
        reference, policy: their values of the objective, `[steps, episodes]`, which are 0 past an episode's end.
        blocks, units: each episode's number of blocks, and of the units that a report's means are taken over.
    """
    episode_values = reference.sum(axis=0)
    losses = policy - reference  # Their sign plays no part below.
    counts = blocks
    mistake = episode_values / blocks
    if carries_over(task):
        losses = losses.sum(axis=0, keepdims=True)
        counts = np.ones_like(blocks)
        mistake = np.minimum(_BLOCKS_OF_A_MISTAKE * mistake, episode_values)
    if not task.has_independent_steps:
        mistake = np.maximum(mistake, _EPISODE_SHARE_OF_A_MISTAKE * episode_values)
    absolute = np.abs(losses).sum(axis=0)
    squared = np.square(losses).sum(axis=0)
    has_independent_blocks = task.has_independent_steps and not carries_over(task)
    are_independent = np.full(len(counts), has_independent_blocks)
    return EpisodeLosses(counts, are_independent, absolute, squared, mistake, episode_values / units)


def round_up(count: float) -> int:
    """Round up to 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(count))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= count)
