"""What steps cost."""

from collections.abc import Callable, Sequence

import numpy as np

from mec_gym.model.physics import Plan, Prices, Setting, computing_j, frozen_rows, plan_at, price_at, run, setting_at
from mec_gym.model.system import Hardware
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

# LOCAL_J is the cost had the user worked alone, the yardstick of the log reward.
ENERGY_J, LATE_BITS, IS_LATE, COST_J, TRANSMIT_J, LOCAL_J, ENTRIES = range(7)
INFO_KEYS = ("energy_j", "late_bits", "cost", "cost_j")
# A task counts as late once more than this share of it is. Every late bit is charged regardless.
LATE_TOLERANCE = 1e-5


class _Line:
    """One quantity of a ledger, by name."""

    def __init__(self, index: int) -> None:
        self._index = index

    def __get__(self, ledger: "Ledger", owner: type) -> Array:
        return ledger.table[self._index]

    def __set__(self, ledger: "Ledger", values: Array) -> None:
        ledger.table[self._index] = values


class Ledger:
    """Quantities that share one shape, such as `[episodes]` or `[steps, episodes]`.

    Attributes:
        table: `[ENTRIES, ...]`, the quantities that every task has, as compiled code writes them.
        own: a task's further quantities.
    """

    __slots__ = ("own", "table")
    energy_j, late_bits, is_late = _Line(ENERGY_J), _Line(LATE_BITS), _Line(IS_LATE)
    cost_j, transmit_j, local_j = _Line(COST_J), _Line(TRANSMIT_J), _Line(LOCAL_J)

    def __init__(self, table: Array, **own: Array) -> None:
        self.table, self.own = table, own

    def map(self, change: Callable[[Array], Array]) -> "Ledger":
        """Apply `change`, which must work on the last axes, to every quantity."""
        return Ledger(change(self.table), **{name: change(values) for name, values in self.own.items()})

    @staticmethod
    def joined(ledgers: Sequence["Ledger"]) -> "Ledger":
        """End to end along the last axis."""
        own = {name: np.concatenate([ledger.own[name] for ledger in ledgers], -1) for name in ledgers[0].own}
        return Ledger(np.concatenate([ledger.table for ledger in ledgers], -1), **own)

    @staticmethod
    def stacked(steps: Sequence["Ledger"]) -> "Ledger":
        """`[steps, episodes]` from each step's `[episodes]`."""
        return Ledger.joined(steps).map(lambda values: values.reshape(*values.shape[:-1], len(steps), -1))


@compiled
def enter(s: Setting, plan: Plan, late_price: float, ledger: Array, column: int) -> None:
    """Execute one allocation into one column."""
    result = run(s, plan)
    ledger[ENERGY_J, column], ledger[LATE_BITS, column] = result.energy_j, result.late_bits
    ledger[IS_LATE, column] = result.late_bits > LATE_TOLERANCE * s.task_bits
    ledger[COST_J, column] = result.energy_j + late_price * result.late_bits
    ledger[TRANSMIT_J, column] = result.transmit_j[0] + result.transmit_j[1] + result.transmit_j[2]
    alone_bits = min(s.task_bits, s.duration_s * s.user.max_bps)
    ledger[LOCAL_J, column] = computing_j(s.user, alone_bits, s.duration_s) + late_price * (s.task_bits - alone_bits)


@compiled
def _settle_rows(blocks: Array, plans: Array, system: Array, late_prices: Prices, ledger: Array) -> None:
    for row in range(len(blocks)):
        enter(setting_at(blocks, row, system), plan_at(plans, row), price_at(late_prices, row), ledger, row)


def settle(blocks: Array, plans: Array, system: Hardware, late_price: Prices) -> Ledger:
    """Execute allocations `[..., 9]` on blocks `[..., 5]`."""
    table = np.empty((ENTRIES, *blocks.shape[:-1]))
    _settle_rows(frozen_rows(blocks), frozen_rows(plans), system.packed, late_price, table.reshape(ENTRIES, -1))
    return Ledger(table)
