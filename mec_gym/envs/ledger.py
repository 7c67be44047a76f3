"""What a step cost. A ledger has one row per quantity and one column per environment."""

import numpy as np

from mec_gym.model import System
from mec_gym.model.physics import Plan, Setting, computing_j, frozen_rows, plan_at, run, setting_at
from mec_gym.support.checks import Array
from mec_gym.support.compiling import compiled

# LOCAL_J is the cost had the user worked alone, the yardstick of the log reward.
ENERGY_J, LATE_BITS, IS_LATE, COST_J, TRANSMIT_J, LOCAL_J, ENTRIES = range(7)
INFO_KEYS = ("energy_j", "late_bits", "cost", "cost_j")
# A task counts as late once more than this share of it is. Every late bit is charged regardless.
LATE_TOLERANCE = 1e-5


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
def _settle_rows(blocks: Array, plans: Array, system: Array, late_price: float, ledger: Array) -> None:
    for row in range(len(blocks)):
        enter(setting_at(blocks, row, system), plan_at(plans, row), late_price, ledger, row)


def settle(blocks: Array, plans: Array, system: System, late_price: float) -> Array:
    """Execute allocations `[n, 9]` on blocks `[n, 5]`, giving a ledger `[ENTRIES, n]`."""
    ledger = np.empty((ENTRIES, len(blocks)))
    _settle_rows(frozen_rows(blocks), frozen_rows(plans), system.packed, late_price, ledger)
    return ledger
