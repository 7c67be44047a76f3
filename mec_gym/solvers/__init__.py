"""The exact optimum of a block, by three independent methods, and of a job spread over many blocks."""

from mec_gym.solvers.api import capacity, solve
from mec_gym.solvers.solution import OracleError, Solution

__all__ = ["OracleError", "Solution", "capacity", "solve"]
