"""Defines the schemes, the columns in which every method writes its answers, and the public `Solution`."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mec_gym.model import Allocation
from mec_gym.model.physics import PLAN_WIDTH, BlockPlan
from mec_gym.support.checks import Array, Numbers

# These three flags say whether the user, the helper and the AP may compute.
Nodes: TypeAlias = tuple[bool, bool, bool]
SCHEME_NODES: dict[str, Nodes] = {
    "joint": (True, True, True),
    "local": (True, False, False),
    "computation": (True, True, False),
    "communication": (True, False, True),
}
# The scheme "binary" takes the best of these.
SINGLE_NODES: tuple[Nodes, ...] = ((True, False, False), (False, True, False), (False, False, True))
SCHEMES = (*SCHEME_NODES, "binary")

# An array of multipliers holds lambda1, lambda2, lambda3, mu1 and mu2. `MU2` is the index of the last.
MULTIPLIER_COUNT = 5
MU2 = 4

# A method answers with one row for each block. The row holds the allocation, the multipliers, and then the totals.
LAMBDA1, LAMBDA2, LAMBDA3, TIME_PRICE, BIT_PRICE = range(PLAN_WIDTH, PLAN_WIDTH + MULTIPLIER_COUNT)
ENERGY, LATE, COST, BOUND, FEASIBLE = range(BIT_PRICE + 1, BIT_PRICE + 6)
COLUMNS = FEASIBLE + 1
PLAN = slice(PLAN_WIDTH)
MULTIPLIERS = slice(LAMBDA1, ENERGY)


class CandidateAnswer(NamedTuple):
    """An allocation and its multipliers in SI units, as a solver gave them. They are not yet verified."""

    plan: BlockPlan
    multipliers: Array


class OracleError(RuntimeError):
    """A solver's answer could not be verified against its lower bound, so none is returned.

    Attributes:
        args: the message, which names the block.

    Example:
        >>> gains = dict(gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
        >>> tiny_block = mec_gym.Block(task_bits=1e-9, duration_s=0.1, **gains)
        >>> try:
        ...     mec_gym.solve(tiny_block, scheme="binary", method="cvxpy")
        ... except mec_gym.OracleError as error:
        ...     print(str(error).split(") ")[-1])
        could not be verified to 1e-05. Use method='price'.
    """


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of each block. Fields have the block's shape, plus a last axis where noted.

    Attributes:
        energy_j: the allocation's energy under `execute`; `inf` if `late_price=inf` and the block is infeasible.
        late_bits: the bits it leaves unfinished.
        cost_j: the minimised cost, `energy_j + late_price * late_bits`.
        lower_bound_j: the dual value at `prices`. No allocation costs less.
        feasible: whether the scheme can finish the whole task, whatever that costs.
        allocation: the optimal allocation. With `late_price=inf`, that of an infeasible block finishes all it can.
        prices: `[..., 5]`, the paper's multipliers lambda1, lambda2, lambda3 (J/bit), mu1 (J/s) and mu2 (J/bit).

    Example:
        >>> block = mec_gym.Block(task_bits=3e5, duration_s=0.1, gain_user_helper=0, gain_user_ap=0, gain_helper_ap=0)
        >>> best = mec_gym.solve(block, late_price=2.4e-5)
        >>> best.feasible, round(best.late_bits), round(best.energy_j, 6), round(best.cost_j, 6)
        (False, 100000, 0.8, 3.2)
    """

    energy_j: Numbers
    late_bits: Numbers
    cost_j: Numbers
    lower_bound_j: Numbers
    feasible: bool | NDArray[np.bool_]
    allocation: Allocation
    prices: Array

    @classmethod
    def from_table(cls, table: Array) -> "Solution":
        """Build a solution from a method's rows, `[..., COLUMNS]`. A single row gives Python numbers."""
        totals = table[..., ENERGY:]
        if totals.ndim == 1:
            energy_j, late_bits, cost_j, bound_j, feasible = totals.tolist()
        else:
            energy_j, late_bits, cost_j, bound_j, feasible = (totals[..., index] for index in range(totals.shape[-1]))
        allocation = Allocation.unchecked(table[..., PLAN])
        return cls(energy_j, late_bits, cost_j, bound_j, feasible > 0, allocation, table[..., MULTIPLIERS])
