"""The numerical errors of the references for work that carries over from block to block, and what they take to build.

Usage: python -m baselines.convergence [deadline] [planner] [queue]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from baselines.publishing import docs_table, publish
from mec_gym import Policy, make_policy
from mec_gym.core.entry import fixed
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.support.checks import choice
from mec_gym.tasks.deadline.rules import look_ahead
from mec_gym.tasks.deadline.task import OUTLOOK_GRID, OUTLOOK_SAMPLE, DeadlineTask
from mec_gym.tasks.queue.sampling import Resolution
from mec_gym.tasks.queue.task import QueueTask

Result = TypeVar("Result")
SEED = 1
GRIDS = [(OUTLOOK_SAMPLE, grid) for grid in (12, 24, 48, 96, 768)]
SAMPLES = [(sample, OUTLOOK_GRID) for sample in (64, 256, 1024, 4096, OUTLOOK_SAMPLE, 65_536)]
FINEST = (262_144, 768)
FINER_QUEUE = Resolution(channels=16_384, quantiles=256, prices=768, backlogs=768)
QUEUES: dict[str, dict[str, Any]] = {
    "The defaults": {},
    "`delay_price=1e-8`": {"delay_price": 1e-8},
    "`delay_price=1e-4`": {"delay_price": 1e-4},
    "`heavy`": {"scenario": "heavy"},
    "Arrivals of 0.4 to 0.8 Mbit, near capacity": {"scenario": {"task": {"bits": [4e5, 8e5]}}},
    "Arrivals of 0.5 to 1.2 Mbit, above it": {"scenario": {"task": {"bits": [5e5, 1.2e6]}}},
    "Blocks of 20 to 300 ms": {"scenario": {"task": {"duration_s": [0.02, 0.3]}}},
    "`phone`, `delay_price=1e-9`": {"scenario": "phone", "delay_price": 1e-9},
}


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result and the processor time, which other programs hardly disturb."""
    started_s = time.process_time()
    return work(), time.process_time() - started_s


def deadline(episodes: int = 100_000) -> None:
    """The causal oracle as its grid and channel sample grow."""
    task, rows, policies = DeadlineTask(), [], []
    task.outlook_from(task.source.sample(8, seed=0))  # Compiles, so that the times below leave that out.
    for sample, grid in [*GRIDS, *SAMPLES, FINEST]:
        outlook, built_s = timed(partial(task.outlook_from, task.source.sample(sample, seed=0), grid))
        default = " (the oracle)" * ((sample, grid) == (OUTLOOK_SAMPLE, OUTLOOK_GRID))
        rows.append([f"{sample:,}{default}", str(grid), f"{built_s:.1f} s", f"{outlook.expected_cost_j:.5f} J"])
        policies.append(Policy("oracle", task, partial(look_ahead, task, outlook)))
    others = [make_policy(name, task) for name in ("even", "clairvoyant")]
    *reports, even, bound = evaluate_all([*policies, *others], task, episodes, SEED, progress=True)
    excess = np.array([report.cost_j for report in reports]) / reports[-1].cost_j - 1
    header = ["Channel sample", "Grid", "Built in", "Predicted cost", "Played cost", "Above the last row"]
    lines = [[*row, f"{r.cost_j:.5f} J", f"{more:.1e}"] for row, r, more in zip(rows, reports, excess, strict=True)]
    means = f"On the same {episodes:,} jobs `even` costs {even.cost_j:.4f} J and `clairvoyant` {bound.cost_j:.4f} J."
    publish("docs/trust.md", "deadline", f"{docs_table([header, *lines])}\n{means}")


def planner(episodes: int = 10_000) -> None:
    """The planner and the causal bound on `mobile`, and both on independent blocks, where the answer is known."""
    known, task = DeadlineTask(), DeadlineTask("mobile")
    seeds = list(range(episodes))
    inputs = known.draw([np.random.default_rng(seed) for seed in seeds])[0]
    optimum, bound_j = known.optimum(inputs), known.relaxed_bound_j(inputs, seeds)
    assert bound_j is not None and optimum.bound_j is not None
    causal, foreseen = (cost_j.sum() / optimum.costs.cost_j.sum() for cost_j in (bound_j, optimum.bound_j))

    fitted, fitted_s = timed(partial(make_policy, "planner", task))
    unaware = Policy("planning as if blocks were independent", task, partial(look_ahead, task, task.outlook))
    reports = evaluate_all([fitted, make_policy("even", task), unaware], task, episodes, SEED, progress=True)
    lines = [
        [r.policy, f"{r.score:.3f}", f"{r.score_low:.3f} to {r.score_high:.3f}", f"{r.causal_score:.3f}"]
        for r in reports
    ]
    table = docs_table([[f"On {episodes:,} jobs of `mobile`", "Score", "95% interval", "Causal score"], *lines])
    text = (
        f"The planner is fitted in {fitted_s:.0f} s. No causal policy can score above "
        f"{reports[0].score / (reports[0].causal_score or 1):.3f} there. On `rayleigh`, where the causal optimum is "
        f"known, the same bound comes to {causal:.3f} of it, and the clairvoyant one to {foreseen:.3f}."
    )
    publish("docs/deadline.md", "planner", f"{table}\n{text}")


def queue(episodes: int = 200) -> None:
    """The oracle's table against a much finer one, as a policy and as a yardstick."""
    lines = [["Queue", "Built in", "Cost of a block", "By the finer table", "Oracle's loss", "Change in a score"]]
    QueueTask().values_at(Resolution(64, 8, 16, 16))  # Compiles.
    for name, options in QUEUES.items():
        task, finer = QueueTask(**options), QueueTask(**options)
        task.values, built_s = timed(partial(task.values_at, Resolution()))
        finer.values = finer.values_at(FINER_QUEUE)
        policies = [
            make_policy("oracle", task),
            *(Policy("", task, partial(fixed, task, action=a)) for a in (-1, 0, 1)),
        ]
        ours, theirs = (np.array([r.score for r in evaluate_all(policies, t, episodes, SEED)]) for t in (task, finer))
        costs = (f"{each.values.cost_j:.5g} J" for each in (task, finer))
        lines.append(
            [name, f"{built_s:.1f} s", *costs, f"{abs(1 - theirs[0]):.0e}", f"{np.abs(ours - theirs).max():.0e}"]
        )
    publish("docs/trust.md", "queue", docs_table(lines))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (deadline, planner, queue)}
    for name in [choice("part", name, parts) for name in sys.argv[1:]] or parts:
        parts[name]()
