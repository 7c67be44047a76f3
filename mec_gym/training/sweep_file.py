"""A sweep file, and the runs it asks for."""

import re
import warnings
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, StrictInt

from mec_gym.core import Problem
from mec_gym.support.checks import choice
from mec_gym.support.files import check_version, read_toml
from mec_gym.support.settings import Settings
from mec_gym.tasks import DEFAULT_ENV, entry_of, make_task
from mec_gym.tasks.registry import importable_id
from mec_gym.training.run_folder import as_begun
from mec_gym.training.settings import checked_seed, run_settings

SWEEP_VERSION = 1
MAX_RUNS = 10_000


class SweepFile(Settings):
    """Every algorithm is trained on every scenario with every seed. `recipe` has a table for each algorithm."""

    algorithms: list[str] = Field(min_length=1)
    scenarios: list[str | dict[str, Any]] | None = Field(None, min_length=1)
    seeds: list[StrictInt] = Field([0], min_length=1)
    env: str = DEFAULT_ENV
    steps: StrictInt | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    recipe: dict[str, dict[str, Any]] = Field(default_factory=dict)


class Job(NamedTuple):
    """`env_id` names the module of a user's own task too, for the process that runs it."""

    folder: Path
    settings: dict[str, Any]
    env_id: str


def read_jobs(path: Path, out: Path, is_local: bool = True) -> list[Job]:
    """Check the whole file before any run starts."""
    values = read_toml(path)
    check_version(path, values.pop("version", 1), SWEEP_VERSION)
    sweep = SweepFile.parse(values, path)
    scenario_format = entry_of(sweep.env).task.scenario_format()
    scenarios = sweep.scenarios or [scenario_format.default]
    if (count := len(sweep.algorithms) * len(scenarios) * len(sweep.seeds)) > MAX_RUNS:
        raise ValueError(f"{path} asks for {count:,} runs; the limit is {MAX_RUNS:,}.")
    if "scenario" in sweep.options:
        raise ValueError(f"{path}: list scenarios under `scenarios`, not in [options].")
    for algorithm in sweep.recipe:
        choice(f"[recipe] table in {path}:", algorithm, sweep.algorithms)

    jobs = []
    tasks = [
        make_task(sweep.env, **sweep.options, scenario=scenario_format.load(written, path.parent))
        for written in scenarios
    ]
    for algorithm, task in product(sweep.algorithms, tasks):
        changes, reward = sweep.recipe.get(algorithm, {}), sweep.options.get("reward")
        settings = run_settings(algorithm, task, 0, sweep.steps, changes, reward, is_local)
        folder = out / algorithm / re.sub(r"[^\w-]", "_", task.scenario.name or "_")
        env_id = importable_id(task.env_id)
        for seed in sweep.seeds:
            own = as_begun(settings | {"seed": checked_seed(seed)}, folder / f"seed-{seed}", task, changes, reward)
            jobs.append(Job(folder / f"seed-{seed}", own, env_id))
    folder, count = Counter(job.folder for job in jobs).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{path}: {count} runs would share {folder}. Repeat no algorithm, seed or scenario name.")
    for task in tasks:
        for note in _notes(task):
            warnings.warn(f"{task.scenario.name}: {note}", stacklevel=3)
    return jobs


def _notes(task: Problem) -> list[str]:
    try:
        return task.notes()
    except Exception:  # A channel function that raises fails its own runs, and no others.
        return []
