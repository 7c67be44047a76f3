"""Show that the deadline task's causal oracle converges as its grid and channel sample grow.

Usage: python -m baselines.convergence
"""

import time
from functools import partial

import numpy as np

from baselines.publishing import publish
from mec_gym import Policy, make_policy
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.scoring.tables import markdown_table
from mec_gym.tasks.deadline.rules import look_ahead
from mec_gym.tasks.deadline.task import OUTLOOK_GRID, OUTLOOK_SAMPLE, DeadlineTask

EPISODES, SEED = 100_000, 1
GRIDS = [(OUTLOOK_SAMPLE, grid) for grid in (12, 24, 48, 96, 768)]
SAMPLES = [(sample, OUTLOOK_GRID) for sample in (64, 256, 1024, 4096, OUTLOOK_SAMPLE, 65_536)]
FINEST = (262_144, 768)

if __name__ == "__main__":
    task, rows, policies = DeadlineTask(), [], []
    task.outlook_from(task.source.sample(8, seed=0))  # Compiles, so that the times below leave that out.
    for sample, grid in [*GRIDS, *SAMPLES, FINEST]:
        started_s = time.perf_counter()
        outlook = task.outlook_from(task.source.sample(sample, seed=0), grid)
        default = " (the oracle)" * ((sample, grid) == (OUTLOOK_SAMPLE, OUTLOOK_GRID))
        built = f"{time.perf_counter() - started_s:.1f} s"
        rows.append([f"{sample:,}{default}", str(grid), built, f"{outlook.expected_cost_j:.5f} J"])
        policies.append(Policy("planner", task, partial(look_ahead, task, outlook)))
    others = [make_policy(name, task) for name in ("even", "clairvoyant")]
    *reports, even, clairvoyant = evaluate_all([*policies, *others], task, EPISODES, SEED, progress=True)
    excess = np.array([report.cost_j for report in reports]) / reports[-1].cost_j - 1
    header = ["Channel sample", "Grid", "Built in", "Predicted cost", "Played cost", "Above the last row"]
    lines = [[*row, f"{r.cost_j:.5f} J", f"{more:.1e}"] for row, r, more in zip(rows, reports, excess, strict=True)]
    means = (
        f"On the same {EPISODES:,} jobs `even` costs {even.cost_j:.4f} J and `clairvoyant` {clairvoyant.cost_j:.4f} J."
    )
    publish("docs/deadline.md", "convergence", f"{markdown_table([header, *lines])}\n{means}")
