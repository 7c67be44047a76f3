"""Serve bits from the backlogs of a cell's users with the cell's solver, and find the marginal cost of those bits."""

from typing import NamedTuple

import numpy as np

from mec_gym.model import system as column
from mec_gym.model.allocation import BITS
from mec_gym.model.block import DURATION, TASK
from mec_gym.model.physics import USER, computing_j, read_only_rows, setting_at
from mec_gym.model.system import Systems
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.batches import CellBatchSolution, solve_given_nodes
from mec_gym.tasks.cell.bit_partition import ANY_NODE
from mec_gym.tasks.cell.tdma import system_per_user
from mec_gym.three_node.amounts import with_task_bits

# A finite difference takes this relative step, which is well above the solver's gap.
_DIFFERENCE_STEP = 1e-3
# A CPU that computes this share of the most that it can is at its top speed, up to rounding.
_TOP_SPEED_SHARE = 1 - 1e-9


class CellBlocks(NamedTuple):
    """Some blocks of a cell, each of which is solved on its own.

    Attributes:
        blocks: `[n, users, 5]`.
        systems: packed systems that broadcast to `[n, users, 15]`.
    """

    blocks: Array
    systems: Array

    @property
    def task_bits(self) -> Array:
        return self.blocks[..., TASK]

    @property
    def user_systems(self) -> Array:
        """A new array `[n, users, 15]` of the packed systems."""
        return system_per_user(Systems(self.systems), self.blocks)

    def take(self, indices: Array) -> "CellBlocks":
        return CellBlocks(self.blocks[indices], self.user_systems[indices])

    def serve(self, bits: Array, max_prices: Array | float) -> CellBatchSolution:
        """Serve `bits [n, users]` at the least energy, but leave each bit that would cost more than its user's limit.

        `max_prices` is that limit in J/bit, as one number or as `[n, users]`.
        """
        nodes = np.full(bits.shape, ANY_NODE)
        return solve_given_nodes(with_task_bits(self.blocks, bits), nodes, Systems(self.systems), max_prices)

    def bits_cheaper_than(self, prices: Array | float) -> Array:
        """Return how many bits of each task can be served at a marginal cost under `prices`."""
        return self.serve(self.task_bits, prices).plans[..., BITS].sum(axis=-1)

    def local_cpu_supply(self) -> tuple[Array, Array]:
        """Return the `coefficients` and the `max_bits` of the users' own CPUs, each `[n, users]`.

        At a marginal cost of p J/bit, a user's CPU computes `min(coefficient * sqrt(p), max_bits)` bits in the block.
        """
        systems = self.user_systems
        coefficients = np.empty(self.blocks.shape[:-1])
        _fill_supply_coefficients(read_only_rows(self.blocks), read_only_rows(systems), coefficients.reshape(-1))
        max_bits = self.blocks[..., DURATION] * systems[..., column.USER_MAX_CPU] / systems[..., column.USER_CYCLES]
        return coefficients, max_bits

    def marginal_prices(self, bits: Array, solution: CellBatchSolution, max_price: float) -> Array:
        """Return what one more bit would cost each user, given the `solution` of `serve(bits, max_price)`."""
        # At the optimum all nodes in use have the same marginal cost, so the user's own CPU shows it.
        coefficients, max_local_bits = self.local_cpu_supply()
        local_bits = solution.plans[..., BITS][..., USER]
        prices = np.square(local_bits / coefficients)

        # That does not hold for a CPU at its top speed. Such a user's price is found by a finite difference.
        cells, users = np.nonzero(local_bits >= max_local_bits * _TOP_SPEED_SHARE)
        if len(cells):
            more_bits = bits[cells]
            more_bits[np.arange(len(cells)), users] *= 1 + _DIFFERENCE_STEP
            higher_costs_j = self.take(cells).serve(more_bits, max_price).totals["cost_j"]
            extra_costs_j = higher_costs_j - solution.totals["cost_j"][cells]
            prices[cells, users] = extra_costs_j / (_DIFFERENCE_STEP * bits[cells, users])
        return prices


@compiled
def _fill_supply_coefficients(blocks: Array, systems: Array, coefficients: Array) -> None:
    """Fill in the `coefficients` of `CellBlocks.local_cpu_supply`.

    Computing b bits takes `k b^3` joules, at a marginal cost of `3 k b^2`. So the coefficient is `(3 k)^(-1/2)`.
    """
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, systems)
        coefficients[row] = (3 * computing_j(setting.user, 1.0, setting.duration_s)) ** -0.5


class Queues(NamedTuple):
    """What a causal policy knows in a batch of steps.

    Attributes:
        cells: the current blocks, whose tasks are the backlogs.
        blocks_left: `[n]`, the blocks until the episode ends, including the current one.
    """

    cells: CellBlocks
    blocks_left: Array


class PolicyConstants(NamedTuple):
    """The constants that the policies need: the task's two prices, and two scales of its scenario.

    Attributes:
        delay_price: joules for each bit and second of waiting.
        end_price: joules for each bit left at the end.
        arrival_bits: the mean arrival of one user in one block.
        bit_price: the mean marginal cost in J/bit when every user serves its mean arrival.
    """

    delay_price: float
    end_price: float
    arrival_bits: float
    bit_price: float


# Pickles of earlier releases use this name.
Terms = PolicyConstants
