"""The fixed suite of scenarios, and the leaderboard of policies' results on it.

The attribute `mec_gym.benchmark` is the function `benchmark` and not this package. Use `from mec_gym.benchmark import`
to reach the package's modules.
"""

from mec_gym.benchmark.leaderboard import Leaderboard
from mec_gym.benchmark.running import benchmark

__all__ = ["Leaderboard", "benchmark"]
