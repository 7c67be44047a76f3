"""The optimum of a block, by three independent methods."""

from mec_gym.solvers.api import capacity, solve
from mec_gym.solvers.solution import OracleError, Solution

__all__ = ["OracleError", "Solution", "capacity", "solve"]
