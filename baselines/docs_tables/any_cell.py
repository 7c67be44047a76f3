"""Score every training seed of the `graph` agent for the relative coding on cells that it was not trained on.

Usage: python -m baselines.docs_tables.any_cell
"""

import numpy as np

from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.seeds import mean_and_range_text, score_texts, seed_policies, seed_reports
from mec_gym import Policy, Report, load_scenario, make_policy
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.support.checks import Array
from mec_gym.support.progress import progress_bar
from mec_gym.tasks.cell.graph_inputs import SEPARATE_CHOICE
from mec_gym.tasks.cell.task import CellTask

EPISODES = 200
UNSEEN_EPISODES = 40
UNSEEN_USERS = 10
# An episode keeps its users throughout, so many short episodes cover more cells than a few long ones.
EPISODE_BLOCKS = 5
HALF_WITH_HELPERS = {"extends": "urban", "each_user": {"has_helper": [False, True], "helper_distance_m": [20, 100]}}
# Each case has a label, a scenario and a number of users.
CASES: list[tuple[str, ScenarioLike, int]] = [
    ("`urban`", "urban", 3),
    ("`urban`", "urban", 10),
    ("`urban`", "urban", 25),
    ("`urban`", "urban", 50),
    ("`urban`, half with helpers", HALF_WITH_HELPERS, 10),
    ("`rayleigh`", "rayleigh", 10),
    ("`phone`", "phone", 10),
]


def make_cell_task(scenario: ScenarioLike, users: int, split: str) -> CellTask:
    return CellTask(scenario, users, split, episode_blocks=EPISODE_BLOCKS, coding="relative")


def binary_reports(scenario: ScenarioLike, users: int, episodes: int) -> tuple[list[Report], Report, Report]:
    """Return the reports on binary offloading of the agent's seeds, of separate choices, and of coordinate descent.

    In the separate choices, each user picks its cheapest node at a common price of time. The agent sees these too.
    """
    task = make_cell_task(scenario, users, "binary")

    def choose_separately(observations: Array) -> Array:
        node_inputs = task.graph_nodes(observations)
        return task.actions_for_bits(node_inputs[:, :, 0, SEPARATE_CHOICE])

    policies = seed_policies("graph", task)
    policies.append(Policy("separate", task, choose_separately))
    policies.append(make_policy("coordinate-descent", task))
    *graph, separate, descent = evaluate_all(policies, task, episodes, SUITE_SEED)
    return graph, separate, descent


def partial_reports(scenario: ScenarioLike, users: int, episodes: int) -> list[Report]:
    """Return the reports on partial offloading of the agent's seeds."""
    return seed_reports("graph", make_cell_task(scenario, users, "partial"), episodes)


def cells_table() -> str:
    rows = [["Scenario", "Users", "`graph`, binary", "Separate choices", "`coordinate-descent`", "`graph`, partial"]]
    for label, scenario, users in CASES:
        graph_binary, separate, descent = binary_reports(scenario, users, EPISODES)
        graph_partial = partial_reports(scenario, users, EPISODES)
        rows.append(
            [
                label,
                str(users),
                mean_and_range_text(graph_binary),
                f"{separate.score:.4f}",
                f"{descent.score:.4f}",
                mean_and_range_text(graph_partial),
            ]
        )
    return docs_table(rows)


def scores_by_label(scenario: ScenarioLike) -> dict[str, float]:
    """Return every policy's score on one cell, under its label in the table."""
    graph_binary, separate, descent = binary_reports(scenario, UNSEEN_USERS, UNSEEN_EPISODES)
    graph_partial = partial_reports(scenario, UNSEEN_USERS, UNSEEN_EPISODES)

    scores = {}
    for seed, report in enumerate(graph_binary):
        scores[f"`graph`, binary, seed {seed}"] = report.score
    scores["Separate choices, binary"] = separate.score
    scores["`coordinate-descent`, binary"] = descent.score
    for seed, report in enumerate(graph_partial):
        scores[f"`graph`, partial, seed {seed}"] = report.score
    return scores


def unseen_table() -> str:
    """Return the distribution of each policy's score over the cells of the preset `cells-test`."""
    test_cells = load_scenario("cells-test")
    assert test_cells.draw is not None
    cell_count = test_cells.draw.systems

    all_scores: dict[str, list[float]] = {}
    with progress_bar("Unseen cells", cell_count) as update:
        for index in range(cell_count):
            for label, score in scores_by_label(test_cells.drawn(index)).items():
                all_scores.setdefault(label, []).append(score)
            update(index + 1)

    rows = [["Policy", "Mean", "Median", "Tenth percentile", "Least"]]
    for label, scores in all_scores.items():
        quantiles = np.quantile(scores, [0.5, 0.1, 0])
        rows.append([label, f"{np.mean(scores):.4f}", *score_texts(quantiles)])
    return docs_table(rows)


def main() -> None:
    publish("docs/agents.md", "cells", cells_table())
    publish("docs/agents.md", "unseen-cells", unseen_table())


if __name__ == "__main__":
    main()
