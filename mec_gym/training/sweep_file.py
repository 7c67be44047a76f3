"""A sweep file, and the runs it asks for."""

import re
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, StrictInt

from mec_gym.scenarios import load_scenario
from mec_gym.support.checks import choice
from mec_gym.support.files import check_version, read_toml
from mec_gym.support.settings import Settings
from mec_gym.tasks import DEFAULT_ENV
from mec_gym.training.settings import run_settings

SWEEP_VERSION = 1
MAX_RUNS = 10_000


class SweepFile(Settings):
    """Every algorithm is trained on every scenario with every seed. `recipe` has a table for each algorithm."""

    algorithms: list[str] = Field(min_length=1)
    scenarios: list[str | dict[str, Any]] = Field(["rayleigh"], min_length=1)
    seeds: list[StrictInt] = Field([0], min_length=1)
    env: str = DEFAULT_ENV
    steps: StrictInt | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    recipe: dict[str, dict[str, Any]] = Field(default_factory=dict)


class Job(NamedTuple):
    folder: Path
    settings: dict[str, Any]


def read_jobs(path: Path, out: Path) -> list[Job]:
    """Check the whole file before any run starts."""
    values = read_toml(path)
    check_version(path, values.pop("version", 1), SWEEP_VERSION)
    sweep = SweepFile.parse(values, path)
    if (count := len(sweep.algorithms) * len(sweep.scenarios) * len(sweep.seeds)) > MAX_RUNS:
        raise ValueError(f"{path} asks for {count:,} runs; the limit is {MAX_RUNS:,}.")
    if "scenario" in sweep.options:
        raise ValueError(f"{path}: list scenarios under `scenarios`, not in [options].")
    for algorithm in sweep.recipe:
        choice(f"[recipe] table in {path}:", algorithm, sweep.algorithms)

    jobs = []
    for algorithm, written in product(sweep.algorithms, sweep.scenarios):
        scenario = load_scenario(written, path.parent)
        options, changes = sweep.options | {"scenario": scenario}, sweep.recipe.get(algorithm, {})
        folder = out / algorithm / re.sub(r"[^\w-]", "_", scenario.name or "_")
        jobs += [
            Job(folder / f"seed-{seed}", run_settings(algorithm, sweep.env, seed, sweep.steps, changes, options))
            for seed in sweep.seeds
        ]
    folder, count = Counter(job.folder for job in jobs).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{path}: {count} runs would share {folder}. Repeat no algorithm, seed or scenario name.")
    return jobs
