"""Every training seed of a shipped agent, on the same blocks."""

from collections.abc import Sequence

import numpy as np

from baselines.leaderboard import agents
from mec_gym import Problem, Report
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.policies.catalogue import stored_policy
from mec_gym.scoring.evaluation import evaluate_all


def seed_reports(name: str, task: Problem, episodes: int) -> list[Report]:
    paths = agents(task)[name]
    return evaluate_all([stored_policy(name, path, task) for path in paths], task, episodes, SUITE_SEED)


def scores_cell(reports: Sequence[Report]) -> str:
    """The mean score, then the worst and the best."""
    scores = [report.score for report in reports]
    return f"{np.mean(scores):.4f} ({min(scores):.4f} to {max(scores):.4f})"
