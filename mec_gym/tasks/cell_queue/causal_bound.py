"""Find a lower bound on the mean cost of every causal policy, by information relaxation.

The relaxed problem may see the future, but its cost has a penalty for using it. For each bit that a user leaves
waiting, the cost falls by the innovation of that user's next price. The innovation is the planner's marginal price in
the true next block, less its mean over that block and others that were equally likely.

A causal policy chooses its backlog before the next block is known, so its penalty has mean zero. Hence no causal policy
costs less, on average, than the clairvoyant minimum of the penalised cost.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from mec_gym.model.block import DURATION, TASK
from mec_gym.scenarios import CellSource, Scenario
from mec_gym.scenarios.cell import CellParameters
from mec_gym.support.checks import Array
from mec_gym.tasks.cell_queue.clairvoyant import solve_clairvoyant
from mec_gym.tasks.cell_queue.planner import PlannerDecision
from mec_gym.tasks.cell_queue.serving import CellBlocks, Queues
from mec_gym.three_node.amounts import with_task_bits

Decide: TypeAlias = Callable[[Queues], PlannerDecision]
# Each true block is compared with this many alternatives.
_ALTERNATIVES = 23
# The planner's prices are not those of the optimum, so this share of the penalty gives a tighter bound than all of it.
_PENALTY_WEIGHT = 0.8
# The relaxed problem is solved to this gap, which is far under the sampling noise of the bound.
_GAP = 1e-3


class _SameUsers(CellSource):
    """A source whose later episodes have the users that its first episode drew."""

    _first_values: Array | None = None

    def _user_values(self, cells: Sequence[CellParameters], fractions: Array) -> Array:
        if self._first_values is None:
            self._first_values = super()._user_values(cells, fractions)
        return self._first_values


def alternative_blocks(source: CellSource, blocks: Array, seed: int) -> Array | None:
    """Return blocks `[alternatives, steps, users, 5]` that could have come in place of those of the episode `blocks`.

    Each has the distribution of the true block, given all blocks before it. If the channels have memory, only the
    arrivals differ. The result is None if `seed` does not give this episode, since its users are then unknown.
    """
    same_users = _SameUsers(source.scenario, source.users, source.late_price, source.source)
    redrawn = same_users.draw([np.random.default_rng(seed)], len(blocks)).blocks[:-1, 0]
    if not np.array_equal(redrawn, blocks):
        return None

    independent_rng = np.random.default_rng([seed, 0, 1])
    alternatives = same_users.draw([independent_rng], _ALTERNATIVES * len(blocks)).blocks[:-1]
    alternatives = alternatives.reshape(_ALTERNATIVES, *blocks.shape)
    if _has_memory(source.scenario):
        alternatives[..., DURATION:] = blocks[..., DURATION:]  # The duration and the gains follow the task's column.
    return alternatives


def _has_memory(scenario: Scenario) -> bool:
    """Return whether the blocks of an episode depend on each other, once its users have been drawn."""
    for user in scenario.users or ():
        if np.ptp(user.get("helper_distance_m", 0)):  # A range of distances means that the helper moves.
            return True
    shared_settings = scenario.model_copy(update={"each_user": None, "users": None})
    return not shared_settings.independent


def price_innovations(episode: CellBlocks, alternatives: Array, backlog_bits: Array, decide: Decide) -> Array:
    """Return `[steps, users]`, the innovation of the price in the block after each step. That of the last step is 0.

    The prices are those of a planner that left `backlog_bits [steps, users]`.
    """
    innovations = np.zeros(backlog_bits.shape)
    blocks_left = np.arange(len(backlog_bits) - 1, 0, -1)
    if not len(blocks_left):
        return innovations

    def next_prices(blocks: Array) -> Array:
        next_blocks = with_task_bits(blocks[1:], blocks[1:, :, TASK] + backlog_bits[:-1])
        return decide(Queues(CellBlocks(next_blocks, episode.systems), blocks_left)).prices

    true_prices = next_prices(episode.blocks)
    alternative_prices = [next_prices(blocks) for blocks in alternatives]
    innovations[:-1] = true_prices - np.mean([true_prices, *alternative_prices], axis=0)
    return innovations


def relaxed_bound_j(
    episode: CellBlocks, holding_prices: Array, alternatives: Array, backlog_bits: Array, decide: Decide
) -> float:
    """Return one episode's sample of the bound. `backlog_bits` are those that the planner leaves in this episode."""
    innovations = price_innovations(episode, alternatives, backlog_bits, decide)
    relaxed = solve_clairvoyant(episode, holding_prices - _PENALTY_WEIGHT * innovations, _GAP)
    # The planner's own penalty also has mean zero. As a control variate, it removes most of the bound's variance.
    control_variate_j = _PENALTY_WEIGHT * float((innovations * backlog_bits).sum())
    return relaxed.bound_j + control_variate_j
