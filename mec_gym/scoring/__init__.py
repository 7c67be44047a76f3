"""Scores against the oracle, the benchmark suite, and the tables, figures and data sets made from them."""

from mec_gym.scoring.benchmarking import benchmark
from mec_gym.scoring.comparing import Comparison, compare
from mec_gym.scoring.curve_plot import plot_curve
from mec_gym.scoring.curves import curve
from mec_gym.scoring.dataset import write_dataset
from mec_gym.scoring.evaluation import evaluate
from mec_gym.scoring.leaderboard import Leaderboard
from mec_gym.scoring.recording import record
from mec_gym.scoring.report import Report

__all__ = [
    "Comparison",
    "Leaderboard",
    "Report",
    "benchmark",
    "compare",
    "curve",
    "evaluate",
    "plot_curve",
    "record",
    "write_dataset",
]
