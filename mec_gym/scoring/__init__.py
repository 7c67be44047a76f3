"""Scores against the oracle, the benchmark suite, and their tables, plots and reports."""

from mec_gym.scoring.benchmarking import benchmark
from mec_gym.scoring.evaluation import evaluate
from mec_gym.scoring.leaderboard import Leaderboard
from mec_gym.scoring.recording import record
from mec_gym.scoring.report import Report

__all__ = ["Leaderboard", "Report", "benchmark", "evaluate", "record"]
