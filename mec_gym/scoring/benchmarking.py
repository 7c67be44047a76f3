"""Score a set of policies on the suite."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from mec_gym.envs import DEFAULT_ENV, Task, make_task
from mec_gym.policies import Network, Policy, policy_names
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.evaluation import as_policy, evaluate_all
from mec_gym.scoring.leaderboard import Leaderboard
from mec_gym.scoring.report import Report
from mec_gym.scoring.run_folder import versions
from mec_gym.scoring.suite import INTERFACE_OPTIONS, SUITE_EPISODES, SUITE_SCENARIOS, SUITE_SEED, SUITE_VERSION

_MEANS = ("score", "worst_score", "late_rate", "outage_rate", "energy_j", "cost_j", "decision_time_s")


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
    suite_episodes = SUITE_EPISODES[tasks[0].env_id]
    episodes = suite_episodes if episodes is None else episodes
    is_suite = tuple(scenarios) == SUITE_SCENARIOS and episodes == suite_episodes and {*options} <= {*INTERFACE_OPTIONS}
    board = {
        "env_id": tasks[0].env_id,
        "interface": tasks[0].interface,
        "unit": tasks[0].unit,
        "suite_version": SUITE_VERSION if is_suite else None,
        "seed": SUITE_SEED,
        "episodes": episodes,
        "versions": versions(),
        "options": {task.scenario.name: task.options for task in tasks},
        "curves": {label: found for label, seeds in players[0].items() if (found := _recorded(seeds, "curve"))},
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


def _recorded(seeds: list[Policy], key: str) -> list[Any]:
    """What each trained network knows about its own training."""
    return [p.rule.about[key] for p in seeds if isinstance(p.rule, Network) and p.rule.about.get(key)]


def _rows(task: Task, players: dict[str, list[Policy]], episodes: int, progress: bool) -> list[dict[str, Any]]:
    everyone = [policy for seeds in players.values() for policy in seeds]
    reports = iter(evaluate_all(everyone, task, episodes, SUITE_SEED, progress))
    return [_row(label, seeds, [next(reports) for _ in seeds]) for label, seeds in players.items()]


def _row(label: str, seeds: list[Policy], reports: list[Report]) -> dict[str, Any]:
    """Means over the training seeds. The interval spans all of theirs, so it shows both kinds of luck."""
    first = reports[0]
    trained_on = {settings["options"]["scenario"]["name"] for settings in _recorded(seeds, "settings")}
    bounds = [report.clairvoyant_score for report in reports if report.clairvoyant_score is not None]
    return {
        "policy": label,
        "scenario": first.options["scenario"]["name"],
        **{key: fmean(getattr(report, key) for report in reports) for key in _MEANS},
        "score_low": min(report.score if report.score_low is None else report.score_low for report in reports),
        "score_high": max(report.score if report.score_high is None else report.score_high for report in reports),
        "clairvoyant_score": fmean(bounds) if bounds else None,
        "reference": first.reference,
        "uses_oracle": any(report.uses_oracle for report in reports),
        "trained_on": ", ".join(sorted(trained_on)),
        "seeds": len(reports),
        "seed_scores": [report.score for report in reports],
        "gap_percentiles": first.gap_percentiles,
        "losses": first.losses,
    }
