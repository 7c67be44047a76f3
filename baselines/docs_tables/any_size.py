"""Score every training seed of `graph` at many sizes, and time its decisions beside those of the search methods.

Usage: python -m baselines.docs_tables.any_size
"""

import os
from typing import Any

import gymnasium as gym

from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.seeds import mean_and_range_text, seed_reports
from baselines.docs_tables.timing import Workload, processor_name, seconds_per_unit
from mec_gym import make_policy
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.support.formatting import format_si
from mec_gym.tasks import make_task
from mec_gym.training.recipe import load_recipe

PAIRING = "MecPairing-v0"
CELL = "MecCell-v0"
EPISODES = 400
# A pairing episode keeps its nodes in one place, so many short episodes cover more layouts than a few long ones.
EPISODE_BLOCKS = 5
TIMED_BLOCKS = 64
# Each size of the pairing task is a number of users and a number of helpers.
PAIRING_SIZES = [(6, 4), (3, 2), (4, 12), (13, 7), (20, 5), (20, 20), (40, 30)]
CELL_SIZES = [5, 10, 15, 25, 30, 60]
# Each timed case has a label, a task, the search method that `graph` is compared with, and a size.
TIMED_CASES = [
    ("Cell, binary, 10 users", CELL, "coordinate-descent", {"users": 10}),
    ("Cell, binary, 30 users", CELL, "coordinate-descent", {"users": 30}),
    ("Pairing, 6 x 4", PAIRING, "greedy", {"users": 6, "helpers": 4}),
    ("Pairing, 20 x 20", PAIRING, "greedy", {"users": 20, "helpers": 20}),
]


def size_label(env_id: str, size: dict[str, int]) -> str:
    """Return the size as in "6 x 4", with a mark if the recipe of `graph` trains on it."""
    default_task = make_task(env_id)
    default_size = {option: default_task.options[option] for option in size}
    other_training_sizes = load_recipe("graph", default_task, {}).sizes or ()

    label = " x ".join(str(count) for count in size.values())
    if size == default_size or size in other_training_sizes:
        label += " (trained)"
    return label


def graph_score_text(env_id: str, **options: Any) -> str:
    task = make_task(env_id, episode_blocks=EPISODE_BLOCKS, **options)
    return mean_and_range_text(seed_reports("graph", task, EPISODES))


def rule_score_text(name: str, env_id: str, **options: Any) -> str:
    task = make_task(env_id, episode_blocks=EPISODE_BLOCKS, **options)
    (report,) = evaluate_all([make_policy(name, task)], task, EPISODES, SUITE_SEED)
    return f"{report.score:.4f}"


def pairing_table() -> str:
    rows = [["Users x helpers", "`graph`", "`greedy`"]]
    for users, helpers in PAIRING_SIZES:
        size = {"users": users, "helpers": helpers}
        graph = graph_score_text(PAIRING, **size)
        greedy = rule_score_text("greedy", PAIRING, **size)
        rows.append([size_label(PAIRING, size), graph, greedy])
    return docs_table(rows)


def cell_table() -> str:
    rows = [["Users", "`graph`, binary", "`coordinate-descent`, binary", "`graph`, partial"]]
    for users in CELL_SIZES:
        graph_binary = graph_score_text(CELL, users=users, split="binary")
        graph_partial = graph_score_text(CELL, users=users, split="partial")
        descent = rule_score_text("coordinate-descent", CELL, users=users)
        rows.append([size_label(CELL, {"users": users}), graph_binary, descent, graph_partial])
    return docs_table(rows)


def decision_workloads(name: str, env_id: str, **options: Any) -> tuple[Workload, Workload]:
    """Return the work of a policy's decisions with one call for each block, and with one call for the whole batch."""
    envs = gym.make_vec(env_id, TIMED_BLOCKS, episode_blocks=1, **options)
    policy = make_policy(name, envs)
    observations, _ = envs.reset(seed=0)

    one_at_a_time = Workload(lambda: [policy(observation) for observation in observations], TIMED_BLOCKS)
    as_a_batch = Workload(lambda: policy(observations), TIMED_BLOCKS)
    return one_at_a_time, as_a_batch


def time_table() -> str:
    """Return the decision time of `graph`, and the others' as multiples of it. Times in a batch are in brackets."""
    rows = [["Task", "`graph`", "Search", "`oracle`"]]
    for label, env_id, search, size in TIMED_CASES:
        workloads: list[Workload] = []
        for name in ("graph", search, "oracle"):
            workloads.extend(decision_workloads(name, env_id, **size))
        times_s = seconds_per_unit(*workloads)
        graph_s, graph_batch_s, search_s, search_batch_s, oracle_s, oracle_batch_s = times_s

        graph_text = f"{format_si(graph_s, 's')} ({format_si(graph_batch_s, 's')})"
        search_text = _ratios_text(search_s / graph_s, search_batch_s / graph_batch_s)
        oracle_text = _ratios_text(oracle_s / graph_s, oracle_batch_s / graph_batch_s)
        rows.append([label, graph_text, search_text, oracle_text])
    return f"{docs_table(rows)}\nMeasured on one thread of {processor_name()} ({os.cpu_count()} cores).\n"


def _ratios_text(single_ratio: float, batch_ratio: float) -> str:
    return f"{single_ratio:.1f}x ({batch_ratio:.1f}x)"


def main() -> None:
    publish("docs/agents.md", "pairing", pairing_table())
    publish("docs/agents.md", "cell", cell_table())
    publish("docs/agents.md", "decisions", time_table())


if __name__ == "__main__":
    main()
