"""Score a set of policies on the suite."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mec_gym.engine import Task
from mec_gym.policies import Policy, policy_names
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.evaluation import as_policy, evaluate_all
from mec_gym.scoring.leaderboard import Leaderboard
from mec_gym.scoring.rows import board_row, recorded
from mec_gym.scoring.run_folder import versions
from mec_gym.scoring.suite import SUITE_SCENARIOS, SUITE_SEED, SUITE_VERSION
from mec_gym.tasks import DEFAULT_ENV, entry_of, make_task


def benchmark(
    policies: Mapping[str, Any] | None = None,
    env_id: str = DEFAULT_ENV,
    *,
    built_in: bool = True,
    scenarios: Sequence[ScenarioLike] = SUITE_SCENARIOS,
    episodes: int | None = None,
    allow_pickle: bool = False,
    progress: bool = False,
    **options: Any,
) -> Leaderboard:
    """Score policies on the same fixed episodes of the four presets.

    Args:
        policies: each row's label, and anything that `evaluate` takes. A list, or a folder of `seed-*` runs, is one
            method trained with several seeds.
        env_id: the environment.
        built_in: also score every built-in policy whose name is not a label.
        scenarios, episodes: in place of the suite's. The result then has no suite version.
        allow_pickle, progress: as in `evaluate`.
        options: the environment's options. Only `power`, `control`, `users` and `helpers` stay within the suite.
    """
    if not isinstance(policies, Mapping | None):
        raise TypeError(f"policies maps labels to policies, as in {{'mine': policy}}, got {policies!r}.")
    if "scenario" in options or not isinstance(scenarios, list | tuple) or not scenarios:
        raise ValueError("Give `scenarios` as a list of one or more, such as scenarios=['rayleigh'].")
    tasks = [make_task(env_id, scenario=scenario, **options) for scenario in scenarios]
    name, count = Counter(task.scenario.name for task in tasks).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} scenarios are named {name!r}. Give each its own `name`.")
    entries = {name: name for name in policy_names(tasks[0]) if built_in} | dict(policies or {})
    if not entries:
        raise ValueError("There is nothing to score. Give a policy, or keep the built-in ones.")
    methods = {str(label): _seeds(label, entry) for label, entry in entries.items()}
    with warnings.catch_warnings():  # The tables themselves say where the causal optimum is not known.
        warnings.filterwarnings("ignore", "Blocks of scenario")
        players = [
            {label: [as_policy(p, task, 0, None, allow_pickle) for p in seeds] for label, seeds in methods.items()}
            for task in tasks
        ]
    suite_episodes, board_options = entry_of(env_id).suite_episodes, entry_of(env_id).board_options
    episodes = suite_episodes if episodes is None else episodes
    is_suite = tuple(scenarios) == SUITE_SCENARIOS and episodes == suite_episodes and {*options} <= {*board_options}
    board = {
        "env_id": tasks[0].env_id,
        "interface": tasks[0].variant,
        "unit": tasks[0].unit,
        "suite_version": SUITE_VERSION if is_suite else None,
        "seed": SUITE_SEED,
        "episodes": episodes,
        "versions": versions(),
        "options": {task.scenario.name: task.options for task in tasks},
        "curves": {label: found for label, seeds in players[0].items() if (found := recorded(seeds, "curve"))},
        "rows": [
            row for task, each in zip(tasks, players, strict=True) for row in _rows(task, each, episodes, progress)
        ],
    }
    return Leaderboard([board])


def _seeds(label: str, entry: Any) -> list[Any]:
    if isinstance(entry, list | tuple):
        if not entry:
            raise ValueError(f"The list of policies for {label!r} is empty.")
        return [policy for part in entry for policy in _seeds(label, part)]
    return (isinstance(entry, str | os.PathLike) and sorted(Path(entry).glob("seed-*"))) or [entry]


def _rows(task: Task, players: dict[str, list[Policy]], episodes: int, progress: bool) -> list[dict[str, Any]]:
    everyone = [policy for seeds in players.values() for policy in seeds]
    reports = iter(evaluate_all(everyone, task, episodes, SUITE_SEED, progress))
    return [board_row(label, seeds, [next(reports) for _ in seeds]) for label, seeds in players.items()]
