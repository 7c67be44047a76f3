"""Reads a sweep file, checks it, and lists the runs that it asks for."""

import re
import warnings
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, StrictInt

from mec_gym.core import Problem
from mec_gym.support.checks import check_choice
from mec_gym.support.files import check_version, read_toml
from mec_gym.support.settings import Settings
from mec_gym.tasks import DEFAULT_ENV, entry_of, make_task
from mec_gym.tasks.registry import importable_id
from mec_gym.training.run_folder import settings_for_resuming
from mec_gym.training.settings import checked_seed, run_settings

SWEEP_VERSION = 1
MAX_RUNS = 10_000


class SweepFile(Settings):
    """The keys of a sweep file. Every algorithm is trained on every scenario with every seed.

    `options` are the environment's options, and `recipe` may hold a table of changes for each algorithm.
    """

    algorithms: list[str] = Field(min_length=1)
    scenarios: list[str | dict[str, Any]] | None = Field(None, min_length=1)
    seeds: list[StrictInt] = Field([0], min_length=1)
    env: str = DEFAULT_ENV
    steps: StrictInt | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    recipe: dict[str, dict[str, Any]] = Field(default_factory=dict)


class SweepJob(NamedTuple):
    """One run of a sweep.

    Attributes:
        folder: the run folder.
        settings: the result of `run_settings`.
        env_id: the task's id. For a user's own task it is `module:Id`, so that a worker process can import the task.
    """

    folder: Path
    settings: dict[str, Any]
    env_id: str


def read_jobs(path: Path, out: Path, is_local: bool = True) -> list[SweepJob]:
    """Return the runs of the sweep file, with their folders under `out`. The whole file is checked first."""
    values = read_toml(path)
    check_version(path, values.pop("version", 1), SWEEP_VERSION)
    sweep = SweepFile.parse(values, path)
    tasks = _checked_tasks(sweep, path)

    jobs = []
    for algorithm, task in product(sweep.algorithms, tasks):
        jobs += _jobs_for_seeds(sweep, algorithm, task, out, is_local)

    folder_counts = Counter(job.folder for job in jobs)
    folder, count = folder_counts.most_common(1)[0]
    if count > 1:
        raise ValueError(f"{path}: {count} runs would share {folder}. Repeat no algorithm, seed or scenario name.")

    for task in tasks:
        for note in _task_notes(task):
            warnings.warn(f"{task.scenario.name}: {note}", stacklevel=3)
    return jobs


def _checked_tasks(sweep: SweepFile, path: Path) -> list[Problem]:
    """Check the sweep's size and its tables, and return a task for each of its scenarios."""
    scenario_format = entry_of(sweep.env).task.scenario_format()
    scenarios = sweep.scenarios or [scenario_format.default]
    run_count = len(sweep.algorithms) * len(scenarios) * len(sweep.seeds)
    if run_count > MAX_RUNS:
        raise ValueError(f"{path} asks for {run_count:,} runs; the limit is {MAX_RUNS:,}.")
    if "scenario" in sweep.options:
        raise ValueError(f"{path}: list scenarios under `scenarios`, not in [options].")
    for algorithm in sweep.recipe:
        check_choice(f"[recipe] table in {path}:", algorithm, sweep.algorithms)

    tasks = []
    for name_or_table in scenarios:
        scenario = scenario_format.load(name_or_table, path.parent)
        tasks.append(make_task(sweep.env, **sweep.options, scenario=scenario))
    return tasks


def _jobs_for_seeds(sweep: SweepFile, algorithm: str, task: Problem, out: Path, is_local: bool) -> list[SweepJob]:
    """Return the runs of one algorithm on one scenario."""
    changes = sweep.recipe.get(algorithm, {})
    reward = sweep.options.get("reward")
    # The settings are resolved once, with the seed 0, and each run then replaces the seed.
    common_settings = run_settings(algorithm, task, 0, sweep.steps, changes, reward, is_local)
    scenario_folder_name = re.sub(r"[^\w-]", "_", task.scenario.name or "_")
    env_id = importable_id(task.env_id)

    jobs = []
    for seed in sweep.seeds:
        folder = out / algorithm / scenario_folder_name / f"seed-{seed}"
        settings = common_settings | {"seed": checked_seed(seed)}
        settings = settings_for_resuming(settings, folder, task, changes, reward)
        jobs.append(SweepJob(folder, settings, env_id))
    return jobs


def _task_notes(task: Problem) -> list[str]:
    try:
        return task.notes()
    except Exception:  # A channel function that raises an error must fail only its own runs, not the whole sweep.
        return []
