"""Score every training seed of a shipped agent on the same blocks."""

from collections.abc import Iterable, Sequence

import numpy as np

from baselines.docs_tables.leaderboard import agent_files
from mec_gym import Policy, Problem, Report
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.policies.catalogue import stored_policy
from mec_gym.scoring.evaluation import evaluate_all


def seed_policies(agent: str, task: Problem) -> list[Policy]:
    """Return the policy of each training seed of the shipped agent with this name."""
    return [stored_policy(agent, path, task) for path in agent_files(task)[agent]]


def seed_reports(agent: str, task: Problem, episodes: int) -> list[Report]:
    """Return the report of each training seed of the shipped agent with this name."""
    return evaluate_all(seed_policies(agent, task), task, episodes, SUITE_SEED)


def mean_and_range_text(reports: Sequence[Report]) -> str:
    """Return the mean score, followed by the worst and the best in brackets."""
    scores = [report.score for report in reports]
    return f"{np.mean(scores):.4f} ({min(scores):.4f} to {max(scores):.4f})"


def score_texts(scores: Iterable[float]) -> list[str]:
    return [f"{score:.4f}" for score in scores]
