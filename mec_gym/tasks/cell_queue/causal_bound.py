"""A lower bound on the mean cost of every causal policy, by information relaxation.

A clairvoyant is paid, for each bit that it leaves waiting, the surprise in the planner's next price for that user:
the price, less its mean over the true next block and others as likely. A causal policy leaves its bits before it meets
the surprise, so on average it is paid nothing. Hence none costs less, on average, than the least cost net of that pay.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mec_gym.model.block import DURATION, TASK
from mec_gym.scenarios import CellSource
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.clairvoyant import foresee
from mec_gym.tasks.cell_queue.planner import Planned
from mec_gym.tasks.cell_queue.serving import CellBlocks, Queues
from mec_gym.three_node.amounts import with_task

OTHERS = 23
# The planner's prices are not the optimum's, so the whole surprise gives a looser bound than this share of it.
WEIGHT = 0.8
# Far under the bound's own noise.
_GAP = 1e-3


class _SameUsers(CellSource):
    """Every episode has the users of the first."""

    _first: Array | None = None

    def _values(self, cells: Sequence[Any], shares: Array) -> Array:
        if self._first is None:
            self._first = super()._values(cells, shares)
        return self._first


def other_blocks(source: CellSource, blocks: Array, seed: int) -> Array | None:
    """`[OTHERS, steps, users, 5]`, each as likely as that of the episode `blocks`, given all before it.

    Where channels have memory, only the arrivals differ. There is no answer for an episode that `seed` does not give.
    """
    same = _SameUsers(source.scenario, source.users, source.late_price, source.source)
    if not np.array_equal(same.draw([np.random.default_rng(seed)], len(blocks)).blocks[:-1, 0], blocks):
        return None
    others = same.draw([np.random.default_rng([seed, 0, 1])], OTHERS * len(blocks)).blocks[:-1]
    others = others.reshape(OTHERS, *blocks.shape)
    scenario = source.scenario
    helpers_roam = any(np.ptp(user.get("helper_distance_m", 0)) for user in scenario.users or ())
    if helpers_roam or not scenario.model_copy(update={"each_user": None, "users": None}).independent:
        others[..., DURATION:] = blocks[..., DURATION:]
    return others


def surprises(episode: CellBlocks, others: Array, kept_bits: Array, plan: Callable[[Queues], Planned]) -> Array:
    """`[steps, users]`: that of the block after each, for a planner that left `kept_bits`. The last is 0."""
    blocks_left, found = np.arange(len(kept_bits) - 1, 0, -1), np.zeros(kept_bits.shape)
    if len(blocks_left):
        each = (with_task(blocks[1:], blocks[1:, :, TASK] + kept_bits[:-1]) for blocks in (episode.blocks, *others))
        prices = [plan(Queues(CellBlocks(blocks, episode.systems), blocks_left)).prices for blocks in each]
        found[:-1] = prices[0] - np.mean(prices, axis=0)
    return found


def relaxed_bound_j(
    episode: CellBlocks, holding: Array, others: Array, kept_bits: Array, plan: Callable[[Queues], Planned]
) -> float:
    surprise = surprises(episode, others, kept_bits, plan)
    # The planner's own pay is nothing on average too. Adding it takes most of the luck out of the bound.
    return foresee(episode, holding - WEIGHT * surprise, _GAP).bound_j + WEIGHT * float((surprise * kept_bits).sum())
