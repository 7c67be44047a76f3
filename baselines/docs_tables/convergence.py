"""Measure the numerical errors, and the time to build, of the references for tasks whose work carries over.

These references come from dynamic programming on a grid, with expectations over a finite sample of channels. Each part
compares one of them with a finer version, or with a known answer. Without an argument, all parts run.

Usage: python -m baselines.docs_tables.convergence [deadline] [planner] [queue]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from baselines.docs_tables.publishing import docs_table, publish
from mec_gym import Policy, make_policy
from mec_gym.core.entry import fixed
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.support.checks import Array, check_choice
from mec_gym.tasks.deadline.rules import look_ahead
from mec_gym.tasks.deadline.task import OUTLOOK_GRID, OUTLOOK_SAMPLE, DeadlineTask
from mec_gym.tasks.queue.sampling import Resolution
from mec_gym.tasks.queue.task import QueueTask

Result = TypeVar("Result")
SEED = 1

# A resolution of the deadline's oracle is the number of sampled channels and the number of grid points.
VARYING_GRID = [(OUTLOOK_SAMPLE, grid) for grid in (12, 24, 48, 96, 768)]
VARYING_SAMPLE = [(sample, OUTLOOK_GRID) for sample in (64, 256, 1024, 4096, OUTLOOK_SAMPLE, 65_536)]
FINEST_RESOLUTION = (262_144, 768)

FINER_QUEUE_RESOLUTION = Resolution(channels=16_384, quantiles=256, prices=768, backlogs=768)
QUEUE_OPTIONS_BY_LABEL: dict[str, dict[str, Any]] = {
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
    """Return the result of `work` and its processor time in seconds, which other programs hardly affect."""
    started_s = time.process_time()
    result = work()
    return result, time.process_time() - started_s


def deadline(episodes: int = 100_000) -> None:
    """Publish the cost of the deadline task's causal oracle as its grid and its channel sample grow."""
    task = DeadlineTask()
    task.outlook_from(task.source.sample(8, seed=0))  # This compiles the code, so that the times leave that out.

    rows = []
    policies = []
    for sample_size, grid_size in [*VARYING_GRID, *VARYING_SAMPLE, FINEST_RESOLUTION]:
        channel_sample = task.source.sample(sample_size, seed=0)
        outlook, build_time_s = timed(partial(task.outlook_from, channel_sample, grid_size))
        policies.append(Policy("oracle", task, partial(look_ahead, task, outlook)))

        label = f"{sample_size:,}"
        if sample_size == OUTLOOK_SAMPLE and grid_size == OUTLOOK_GRID:
            label += " (the oracle)"
        rows.append([label, str(grid_size), f"{build_time_s:.1f} s", f"{outlook.expected_cost_j:.5f} J"])

    policies.append(make_policy("even", task))
    policies.append(make_policy("clairvoyant", task))
    *oracle_reports, even, clairvoyant = evaluate_all(policies, task, episodes, SEED, progress=True)

    finest_cost_j = oracle_reports[-1].cost_j
    for row, report in zip(rows, oracle_reports, strict=True):
        relative_excess = report.cost_j / finest_cost_j - 1
        row.extend([f"{report.cost_j:.5f} J", f"{relative_excess:.1e}"])

    header = ["Channel sample", "Grid", "Built in", "Predicted cost", "Played cost", "Above the last row"]
    table = docs_table([header, *rows])
    text = (
        f"On the same {episodes:,} jobs `even` costs {even.cost_j:.4f} J and `clairvoyant` {clairvoyant.cost_j:.4f} J."
    )
    publish("docs/trust.md", "deadline", f"{table}\n{text}")


def bound_tightness(episodes: int) -> tuple[float, float]:
    """Return the causal bound and the clairvoyant bound as shares of the causal optimum.

    They are measured on independent blocks, where that optimum is known.
    """
    task = DeadlineTask()
    seeds = list(range(episodes))
    inputs, _ = task.draw([np.random.default_rng(seed) for seed in seeds])
    optimum = task.optimum(inputs)
    causal_bound_j = task.relaxed_bound_j(inputs, seeds)
    assert causal_bound_j is not None
    assert optimum.bound_j is not None

    optimal_cost_j = optimum.costs.cost_j.sum()
    return causal_bound_j.sum() / optimal_cost_j, optimum.bound_j.sum() / optimal_cost_j


def planner(episodes: int = 10_000) -> None:
    """Publish the scores of the deadline task's planner on `mobile`, and how tight the bounds behind them are."""
    causal_share, clairvoyant_share = bound_tightness(episodes)

    task = DeadlineTask("mobile")
    planner_policy, fit_time_s = timed(partial(make_policy, "planner", task))
    independent_rule = partial(look_ahead, task, task.outlook)
    independent_policy = Policy("planning as if blocks were independent", task, independent_rule)
    policies = [planner_policy, make_policy("even", task), independent_policy]
    reports = evaluate_all(policies, task, episodes, SEED, progress=True)

    rows = [[f"On {episodes:,} jobs of `mobile`", "Score", "95% interval", "Causal score"]]
    for report in reports:
        interval = f"{report.score_low:.3f} to {report.score_high:.3f}"
        rows.append([report.policy, f"{report.score:.3f}", interval, f"{report.causal_score:.3f}"])

    # The ratio of a policy's two scores is the ratio of the two bounds, which no causal policy's score can exceed.
    planner_report = reports[0]
    best_causal_score = planner_report.score / (planner_report.causal_score or 1)
    text = (
        f"The planner is fitted in {fit_time_s:.0f} s. No causal policy can score above {best_causal_score:.3f} there. "
        f"On `rayleigh`, where the causal optimum is known, the same bound comes to {causal_share:.3f} of it, and the "
        f"clairvoyant one to {clairvoyant_share:.3f}."
    )
    publish("docs/deadline.md", "planner", f"{docs_table(rows)}\n{text}")


def queue_row(label: str, options: dict[str, Any], episodes: int) -> list[str]:
    """Compare the queue's value table with a much finer one, both as a policy and as the reference of a score."""
    task = QueueTask(**options)
    finer_task = QueueTask(**options)
    task.values, build_time_s = timed(partial(task.values_at, Resolution()))
    finer_task.values = finer_task.values_at(FINER_QUEUE_RESOLUTION)

    policies = [make_policy("oracle", task)]
    for action in (-1, 0, 1):
        policies.append(Policy("", task, partial(fixed, task, action=action)))

    def scores_against(reference_task: QueueTask) -> Array:
        return np.array([report.score for report in evaluate_all(policies, reference_task, episodes, SEED)])

    scores = scores_against(task)
    finer_scores = scores_against(finer_task)
    oracle_loss = abs(1 - finer_scores[0])
    largest_change = np.abs(scores - finer_scores).max()
    return [
        label,
        f"{build_time_s:.1f} s",
        f"{task.values.cost_j:.5g} J",
        f"{finer_task.values.cost_j:.5g} J",
        f"{oracle_loss:.0e}",
        f"{largest_change:.0e}",
    ]


def queue(episodes: int = 200) -> None:
    """Publish the numerical error of the queue task's oracle under several loads and prices."""
    QueueTask().values_at(Resolution(64, 8, 16, 16))  # This compiles the code, so that the times leave that out.

    rows = [["Queue", "Built in", "Cost of a block", "By the finer table", "Oracle's loss", "Change in a score"]]
    for label, options in QUEUE_OPTIONS_BY_LABEL.items():
        rows.append(queue_row(label, options, episodes))
    publish("docs/trust.md", "queue", docs_table(rows))


def main() -> None:
    parts = {"deadline": deadline, "planner": planner, "queue": queue}
    chosen = [check_choice("part", name, parts) for name in sys.argv[1:]]
    for name in chosen or list(parts):
        parts[name]()


if __name__ == "__main__":
    main()
