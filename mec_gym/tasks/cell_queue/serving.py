"""Serve bits from the backlogs of a cell's users, by the cell's own solver."""

from typing import Any, NamedTuple

import numpy as np

from mec_gym.model import system as column
from mec_gym.model.allocation import BITS
from mec_gym.model.block import DURATION, TASK
from mec_gym.model.physics import USER, computing_j, frozen_rows, setting_at
from mec_gym.model.system import Systems
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled
from mec_gym.tasks.cell.batches import CellBatchSolution, solve_given_nodes
from mec_gym.tasks.cell.bit_partition import ANY_NODE
from mec_gym.tasks.cell.tdma import system_per_user
from mec_gym.three_node.amounts import with_task

# The relative step of a finite difference, well above the solver's gap.
_NUDGE = 1e-3


class CellBlocks(NamedTuple):
    """`blocks [n, users, 5]`, and packed `systems` that broadcast to `[n, users, 15]`."""

    blocks: Array
    systems: Array

    @property
    def task_bits(self) -> Array:
        return self.blocks[..., TASK]

    @property
    def each_system(self) -> Array:
        return system_per_user(Systems(self.systems), self.blocks)

    def take(self, index: Any) -> "CellBlocks":
        return CellBlocks(self.blocks[index], self.each_system[index])

    def serve(self, bits: Array, top_prices: Array | float) -> CellBatchSolution:
        """Run `bits [n, users]` at the least cost, but for those dearer than `top_prices`: one, or one for each."""
        nodes = np.full(bits.shape, ANY_NODE)
        return solve_given_nodes(with_task(self.blocks, bits), nodes, Systems(self.systems), top_prices)

    def bits_under(self, prices: Array | float) -> Array:
        """The bits of each task that are cheaper than `prices`."""
        return self.serve(self.task_bits, prices).plans[..., BITS].sum(axis=-1)

    def own_cpus(self) -> tuple[Array, Array]:
        """At a price `p`, a user's CPU computes `root * sqrt(p)` bits, up to `top`. Return both, `[n, users]`."""
        systems, roots = self.each_system, np.empty(self.blocks.shape[:-1])
        _cpu_roots(frozen_rows(self.blocks), frozen_rows(systems), roots.reshape(-1))
        return roots, self.blocks[..., DURATION] * systems[..., column.USER_MAX_CPU] / systems[..., column.USER_CYCLES]

    def bit_prices(self, bits: Array, solved: CellBatchSolution, top_price: float) -> Array:
        """What one more bit would cost each user, once `serve` has run `bits`."""
        (roots, top_bits), own_bits = self.own_cpus(), solved.plans[..., BITS][..., USER]
        prices = np.square(own_bits / roots)
        # A CPU at top speed no longer tells the price.
        cells, users = np.nonzero(own_bits >= top_bits * (1 - 1e-9))
        if len(cells):
            more = bits[cells]
            more[np.arange(len(cells)), users] *= 1 + _NUDGE
            extra_j = self.take(cells).serve(more, top_price).totals["cost_j"] - solved.totals["cost_j"][cells]
            prices[cells, users] = extra_j / (_NUDGE * bits[cells, users])
        return prices


@compiled
def _cpu_roots(blocks: Array, systems: Array, roots: Array) -> None:
    for row in range(len(blocks)):
        s = setting_at(blocks, row, systems)
        roots[row] = (3 * computing_j(s.user, 1.0, s.duration_s)) ** -0.5


class Queues(NamedTuple):
    """What a causal rule knows: `cells` whose tasks are the backlogs, and `blocks_left [n]`, this one included."""

    cells: CellBlocks
    blocks_left: Array


class Terms(NamedTuple):
    """A task's prices, and the scales of its scenario: a user's mean arrival, and what its last bit costs."""

    delay_price: float
    end_price: float
    arrival_bits: float
    bit_price: float
