"""`MecCell-v0`, whose users share one band by TDMA and one server, and its solver `solve_cell`.

A block has two phases. In phase 1 the users send to their helpers in turn. In phase 2, the remainder of the block, the
helpers compute while the users send to the AP in turn and the server then computes.

From the outside in, the solver consists of these modules:

- `api` checks the input, and `batches` solves batches of cells.
- `branch_and_bound` chooses each user's node for binary offloading, with the Lagrangian bounds of `lower_bounds`.
- `time_allocation` finds and certifies the best times and powers once the nodes are given.
- `dual_search` searches for the price of time in phase 2, and `phase1` for that in phase 1. Both use `line_search`.
- `marginal_cost` and `bit_partition` solve one user's subproblem at given prices of time.
- `conic` and `cross_check` solve the same problem independently with CVXPY.
"""

from mec_gym.core import Entry
from mec_gym.tasks.cell.api import CellSolution, solve_cell
from mec_gym.tasks.cell.rules import BASELINES
from mec_gym.tasks.cell.scene import scene
from mec_gym.tasks.cell.task import CellTask

__all__ = ["ENTRY", "CellSolution", "solve_cell"]

ENTRY = Entry(
    CellTask,
    BASELINES,
    suite_episodes=20,
    scene=scene,
    board_options=("users", "split", "coding"),
    boards=({}, {"split": "partial"}),
)
