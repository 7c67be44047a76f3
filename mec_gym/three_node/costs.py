"""What steps cost."""

import numpy as np

from mec_gym.core import Quantities
from mec_gym.model.physics import Plan, Prices, Setting, computing_j, frozen_rows, plan_at, price_at, run, setting_at
from mec_gym.model.system import Hardware
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

# The rows of `Costs.table`.
ENERGY_J, LATE_BITS, IS_LATE, COST_J, TRANSMIT_J, LOCAL_J, ENTRIES = range(7)
INFO_KEYS = ("energy_j", "late_bits", "cost", "cost_j")
# A task counts as late once more than this share of it is. Every late bit is charged regardless.
LATE_TOLERANCE = 1e-5


class _Quantity:
    """One row of the table, by name."""

    def __init__(self, index: int) -> None:
        self._index = index

    def __get__(self, costs: "Costs", owner: type) -> Array:
        return costs.table[self._index]

    def __set__(self, costs: "Costs", values: Array | float) -> None:
        costs.table[self._index] = values


class Costs(Quantities):
    """What steps cost. The quantities share one shape, such as `[n]` or `[steps, episodes]`, and can be assigned to.

    Attributes:
        energy_j: all the energy spent, of which `transmit_j` went into transmission.
        late_bits: the bits that fell due unfinished. `is_late` is 1 where they are over 1e-5 of the task.
        cost_j: what is scored: the energy, plus the price of late bits and of anything else.
        local_j: the cost had the user worked alone, which the log reward is relative to.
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
    energy_j, late_bits, is_late = _Quantity(ENERGY_J), _Quantity(LATE_BITS), _Quantity(IS_LATE)
    cost_j, transmit_j, local_j = _Quantity(COST_J), _Quantity(TRANSMIT_J), _Quantity(LOCAL_J)

    def add_energy(self, energy_j: Array | float) -> None:
        """Charge more joules, in both the energy and the cost."""
        self.energy_j += energy_j
        self.cost_j += energy_j


@compiled
def enter(s: Setting, plan: Plan, late_price: float, costs: Array, column: int) -> None:
    """Execute one allocation into one column."""
    result = run(s, plan)
    costs[ENERGY_J, column], costs[LATE_BITS, column] = result.energy_j, result.late_bits
    costs[IS_LATE, column] = result.late_bits > LATE_TOLERANCE * s.task_bits
    costs[COST_J, column] = result.energy_j + late_price * result.late_bits
    costs[TRANSMIT_J, column] = result.transmit_j[0] + result.transmit_j[1] + result.transmit_j[2]
    alone_bits = min(s.task_bits, s.duration_s * s.user.max_bps)
    costs[LOCAL_J, column] = computing_j(s.user, alone_bits, s.duration_s) + late_price * (s.task_bits - alone_bits)


@compiled
def _run_rows(blocks: Array, plans: Array, system: Array, late_prices: Prices, costs: Array) -> None:
    for row in range(len(blocks)):
        enter(setting_at(blocks, row, system), plan_at(plans, row), price_at(late_prices, row), costs, row)


def run_blocks(blocks: Array, plans: Array, system: Hardware, late_price: Prices) -> Costs:
    """Execute allocations `[..., 9]` on blocks `[..., 5]`."""
    table = np.empty((ENTRIES, *blocks.shape[:-1]))
    if plans.shape[:-1] != blocks.shape[:-1]:  # Compiled code would read past the end.
        plans = np.broadcast_to(plans, (*blocks.shape[:-1], plans.shape[-1]))
    _run_rows(frozen_rows(blocks), frozen_rows(plans), system.packed, late_price, table.reshape(ENTRIES, -1))
    return Costs(table)
