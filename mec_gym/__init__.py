"""Gymnasium environments for cooperative mobile edge computing, scored against an exact optimum or a certified bound.

The names in `__all__`, here and in `mec_gym.training`, are the public interface.
"""

from mec_gym.benchmark import Leaderboard, benchmark
from mec_gym.core import Objective, Parameters, Problem, Reference, UserSplit
from mec_gym.datasets import write_dataset
from mec_gym.envs import RegretInfo, parallel_env
from mec_gym.model import Allocation, Block, Outcome, System, execute
from mec_gym.plots import plot_curve
from mec_gym.policies import (
    Policy,
    make_policy,
    physical,
    policy_names,
    to_action,
    to_allocation,
    to_block,
    to_observation,
)
from mec_gym.scenarios import Scenario, load_scenario, sample_blocks
from mec_gym.scoring import Comparison, Report, ScoredEnv, check_task, compare, curve, evaluate, record
from mec_gym.solvers import OracleError, Solution, capacity, solve
from mec_gym.support.notes import ScoreWarning
from mec_gym.tasks import (
    CellQueueSolution,
    CellSolution,
    register,
    register_installed_ids,
    solve_cell,
    solve_cell_queue,
    solve_imperfect,
)
from mec_gym.three_node import Bounds, Costs, Field, Optimum, PhysicalUnits, State, Task, Team
from mec_gym.traces import read_trace
from mec_gym.track import LearnerResult, benchmark_learner

__version__ = "0.3.0"
__all__ = [
    "Allocation",
    "Block",
    "Bounds",
    "CellQueueSolution",
    "CellSolution",
    "Comparison",
    "Costs",
    "Field",
    "Leaderboard",
    "LearnerResult",
    "Objective",
    "Optimum",
    "OracleError",
    "Outcome",
    "Parameters",
    "PhysicalUnits",
    "Policy",
    "Problem",
    "Reference",
    "RegretInfo",
    "Report",
    "Scenario",
    "ScoreWarning",
    "ScoredEnv",
    "Solution",
    "State",
    "System",
    "Task",
    "Team",
    "UserSplit",
    "benchmark",
    "benchmark_learner",
    "capacity",
    "check_task",
    "compare",
    "curve",
    "evaluate",
    "execute",
    "load_scenario",
    "make_policy",
    "parallel_env",
    "physical",
    "plot_curve",
    "policy_names",
    "read_trace",
    "record",
    "register",
    "sample_blocks",
    "solve",
    "solve_cell",
    "solve_cell_queue",
    "solve_imperfect",
    "to_action",
    "to_allocation",
    "to_block",
    "to_observation",
    "write_dataset",
]

# This comes last, since an installed task's module uses the names above.
register_installed_ids()
