"""How far a sample can be trusted to hold a policy's rare, large losses.

A loss is the policy's cost less the reference's. A sample that has missed the large losses looks well behaved, so no
interval that is made from its spread alone can cover 95%. The constants below were chosen by measuring coverage, on
another seed than `python -m baselines.coverage` publishes.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.engine import Task
from mec_gym.support.checks import Array

# A policy this near its reference needs this many losses for an interval, or one in this share of blocks or episodes.
_NEARLY_OPTIMAL = 0.02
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
    """Each `[episodes]`. Losses are those of blocks where these stand alone, and else of whole episodes.

    Attributes:
        counts: how many blocks or episodes were compared.
        are_independent: whether they are blocks that stand alone, on independent channels.
        absolute_j, squared_j2: the sums of the losses' absolute values and of their squares.
        mistake_j: what one mistake may cost, judged by the task alone.
        unit_cost_j: the reference's mean cost of a block, or of a job.
    """

    counts: Array
    are_independent: Array
    absolute_j: Array
    squared_j2: Array
    mistake_j: Array
    unit_cost_j: Array

    def has_none(self, reference_j: Array) -> bool:
        return bool(self.absolute_j.sum() <= _ROUNDING * reference_j.sum())

    def effective_count(self) -> float:
        """Kish's effective sample size: how many equal losses would have the same sum and the same spread."""
        return float(self.absolute_j.sum() ** 2 / self.squared_j2.sum())

    def least_unseen_j(self, reference_j: Array) -> float:
        """The size of a loss that the sample may have missed, however small those in it are."""
        mistake_j = float(self.mistake_j.mean())
        if self.has_none(reference_j):
            return max(_UNKNOWN_LOSS_UNITS * float(self.unit_cost_j.mean()), mistake_j)
        if self.are_independent.all() and self.effective_count() >= _COMMON_SHARE * self.counts.sum():
            return 0.0
        return mistake_j

    def episodes_needed(self, reference_j: Array) -> int | None:
        """None if the sample can support an interval. One with large losses in it can, since it shows their size."""
        if self.has_none(reference_j) or self.absolute_j.sum() > _NEARLY_OPTIMAL * reference_j.sum():
            return None
        if self.effective_count() >= min(_ENOUGH_LOSSES, _ENOUGH_SHARE * self.counts.sum()):
            return None
        # A larger sample finds larger losses, so the effective count grows more slowly than the sample does.
        return round_up(3 * len(self.counts) * _ENOUGH_LOSSES / self.effective_count())


def episode_losses(task: Task, reference_j: Array, policy_j: Array, blocks: Array, units: Array) -> EpisodeLosses:
    """From the costs `[steps, episodes]`, which are 0 past an episode's end, and each episode's blocks and units."""
    episode_j = reference_j.sum(axis=0)
    losses_j = policy_j - reference_j
    counts = blocks
    mistake_j = episode_j / blocks
    if task.horizon != "block":
        losses_j = losses_j.sum(axis=0, keepdims=True)
        counts = np.ones_like(blocks)
        mistake_j = np.minimum(_BLOCKS_OF_A_MISTAKE * mistake_j, episode_j)
    if not task.scenario.independent:
        mistake_j = np.maximum(mistake_j, _EPISODE_SHARE_OF_A_MISTAKE * episode_j)
    absolute_j = np.abs(losses_j).sum(axis=0)
    squared_j2 = np.square(losses_j).sum(axis=0)
    are_independent = np.full(len(counts), task.horizon == "block" and task.scenario.independent)
    return EpisodeLosses(counts, are_independent, absolute_j, squared_j2, mistake_j, episode_j / units)


def round_up(count: float) -> int:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(count))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= count)
