"""`Costs`, which holds the energy and the late bits of a batch of steps, and the kernels that fill it."""

import numpy as np

from mec_gym.core import Quantities
from mec_gym.model.physics import (
    BlockPlan,
    BlockSetting,
    LatePrices,
    computing_j,
    execute_plan,
    plan_at,
    price_at,
    read_only_rows,
    setting_at,
)
from mec_gym.model.system import Hardware
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

# The rows of `Costs.table`. `COST_ROWS` is how many there are.
ENERGY_J, LATE_BITS, IS_LATE, COST_J, TRANSMIT_J, LOCAL_J, COST_ROWS = range(7)
# A step's info has the first rows under these keys. Its `cost` is `is_late`, by the convention of constrained RL.
INFO_KEYS = ("energy_j", "late_bits", "cost", "cost_j")
# A task counts as late if more than this share of its bits is late. Every late bit is charged regardless.
LATE_TOLERANCE = 1e-5


class _Quantity:
    """A descriptor that makes one row of `Costs.table` an attribute."""

    def __init__(self, index: int) -> None:
        self._index = index

    def __get__(self, costs: "Costs", owner: type) -> Array:
        return costs.table[self._index]

    def __set__(self, costs: "Costs", values: Array | float) -> None:
        costs.table[self._index] = values


class Costs(Quantities):
    """The costs of a batch of steps.

    The quantities all have one shape, such as `[n]` or `[steps, episodes]`, and can be assigned to.

    Attributes:
        energy_j: all the energy spent, of which `transmit_j` went into transmission.
        late_bits: the bits that fell due unfinished. `is_late` is 1 where they are over 1e-5 of the task.
        cost_j: the scored cost, which is the energy plus the price of late bits and of anything else.
        local_j: the cost if the user had computed the task by itself, which the log reward is relative to.
        own: a task's further quantities by name, for infos, `record` and `Task.figures`. One named `waiting_j` is
            the part of the cost that is for waiting bits, which reports count as work left undone.
        table: the common quantities along the first axis, as compiled code writes them.

    Example:
        >>> task = gym.make("MecBinary-v0", scenario="paper").unwrapped.task
        >>> inputs, lengths = task.draw([np.random.default_rng(0)])
        >>> costs = task.play(inputs[0], np.array([0]))
        >>> costs.add_energy(0.02)
        >>> costs.cost_j.round(6)
        array([0.12])
    """

    __slots__ = ()
    objective_row = COST_J
    energy_j = _Quantity(ENERGY_J)
    late_bits = _Quantity(LATE_BITS)
    is_late = _Quantity(IS_LATE)
    cost_j = _Quantity(COST_J)
    transmit_j = _Quantity(TRANSMIT_J)
    local_j = _Quantity(LOCAL_J)

    def add_energy(self, energy_j: Array | float) -> None:
        """Add joules to both the energy and the cost."""
        self.energy_j += energy_j
        self.cost_j += energy_j


@compiled
def store_costs(setting: BlockSetting, plan: BlockPlan, late_price: float, costs: Array, column: int) -> None:
    """Execute one allocation, and write its costs into one column of a `Costs.table`."""
    result = execute_plan(setting, plan)
    costs[ENERGY_J, column] = result.energy_j
    costs[LATE_BITS, column] = result.late_bits
    costs[IS_LATE, column] = result.late_bits > LATE_TOLERANCE * setting.task_bits
    costs[COST_J, column] = result.energy_j + late_price * result.late_bits
    costs[TRANSMIT_J, column] = result.transmit_j[0] + result.transmit_j[1] + result.transmit_j[2]

    local_bits = min(setting.task_bits, setting.duration_s * setting.user.max_bps)
    local_energy_j = computing_j(setting.user, local_bits, setting.duration_s)
    costs[LOCAL_J, column] = local_energy_j + late_price * (setting.task_bits - local_bits)


@compiled
def _run_rows(blocks: Array, plans: Array, system: Array, late_prices: LatePrices, costs: Array) -> None:
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        store_costs(setting, plan_at(plans, row), price_at(late_prices, row), costs, row)


def run_blocks(blocks: Array, plans: Array, system: Hardware, late_price: LatePrices) -> Costs:
    """Execute the allocations `[..., 9]` on the blocks `[..., 5]`, and return their costs."""
    batch_shape = blocks.shape[:-1]
    if plans.shape[:-1] != batch_shape:
        # Compiled code does not broadcast, and would read past the end of `plans`.
        plans = np.broadcast_to(plans, (*batch_shape, plans.shape[-1]))
    table = np.empty((COST_ROWS, *batch_shape))
    _run_rows(read_only_rows(blocks), read_only_rows(plans), system.packed, late_price, table.reshape(COST_ROWS, -1))
    return Costs(table)
