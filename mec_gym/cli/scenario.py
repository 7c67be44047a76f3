"""`mec-gym scenario`."""

import warnings
from typing import Annotated, Any, cast

import numpy as np
import tomli_w
import typer

import mec_gym
from mec_gym.cli.flags import EnvFlags, Json
from mec_gym.cli.output import print_json, show_notes
from mec_gym.core import Problem
from mec_gym.core.horizons import unit_of
from mec_gym.scenarios import ALL_PRESETS, Scenario
from mec_gym.scenarios.description import describe
from mec_gym.support.formatting import percent
from mec_gym.tasks import DEFAULT_CELL_ENV, DEFAULT_ENV, TASKS, entry_of, make_task
from mec_gym.three_node import Task

_SAMPLED_BLOCKS = 2000
_HOW_TO_WRITE = (
    'Bare numbers are SI. You may also write "40 dBm", "-60 dB", "2 GHz", "0.1 Mbit" or "100 ms".',
    "Task size, block length and the helper's distance also take a range, [low, high].",
    'late_price is joules per late bit, "default" (from the user\'s CPU) or "auto" (in scale with this scenario).',
)


def scenario(
    flags: EnvFlags,
    name: Annotated[str | None, typer.Argument(help=f"A TOML file, or a preset: {', '.join(ALL_PRESETS)}.")] = None,
    json: Json = False,
) -> None:
    """Check a scenario, say what it amounts to, and print it in full, as a file to start from.

    Give the options that you will run it with, such as --users, since they change what it amounts to.
    """
    scenario_format = entry_of(flags.env or DEFAULT_ENV).task.scenario_format()
    resolved = scenario_format.load(name or scenario_format.default)
    if not isinstance(resolved, Scenario):
        return _print_section(make_task(str(flags.env), scenario=resolved, **flags.options), json)
    if flags.env or flags.options:
        lines, notes = _describe_task(_task_of(resolved, flags))
    else:
        lines, notes = describe(resolved, mec_gym.solve_cell)
        if resolved.has_unlike_users and not resolved.users:
            lines.insert(0, "The scenario does not say how many users there are. For another number, pass --users.")
    for note in notes:
        warnings.warn(note, stacklevel=1)
    if json:
        return print_json(resolved.to_dict())
    for line in (*lines, *(f"Warning: {note}" for note in notes), "", *_HOW_TO_WRITE):
        print(f"# {line}".rstrip())
    values = resolved.to_dict()
    return print(tomli_w.dumps(values | {"late_price": values.get("late_price", "default")}), end="")


def _print_section(task: Problem, json: bool) -> None:
    """For a task that has its own section of a scenario file."""
    show_notes(task.notes())
    values = task.scenario.to_dict()
    if json:
        return print_json(values)
    print(f"# A scenario of {task.env_id}.\n# {_HOW_TO_WRITE[0]}")
    return print(tomli_w.dumps(_without_nones(values)), end="")


def _without_nones(values: dict[str, Any]) -> dict[str, Any]:
    """TOML has no word for None."""
    kept = {key: value for key, value in values.items() if value is not None}
    return {key: _without_nones(value) if isinstance(value, dict) else value for key, value in kept.items()}


def _task_of(scenario: Scenario, flags: EnvFlags) -> Task:
    is_cell = scenario.has_unlike_users or "users" in flags.options
    default_id = DEFAULT_CELL_ENV if is_cell else DEFAULT_ENV
    return cast(Task, make_task(flags.env or default_id, scenario=scenario, **flags.options))


def _describe_task(task: Task) -> tuple[list[str], list[str]]:
    """As `describe`, with the task's options and its own notes."""
    is_cell = isinstance(task, TASKS[DEFAULT_CELL_ENV].task)
    users = task.options["users"] if is_cell else None
    split = task.options.get("split", "partial")
    lines, notes = describe(task.scenario, mec_gym.solve_cell, users, split, task.options["late_price"])
    title = [f"As {task.env_id} runs it."]
    if task.horizon != "block":
        title += [
            f"Work carries over there, and no policy can finish what falls due in {_outage(task)}.",
            "The figures below are for finishing each block's own task within that block.",
        ]
    return [*title, *lines], list(dict.fromkeys([*notes, *task.notes()]))


def _outage(task: Task) -> str:
    episodes = max(_SAMPLED_BLOCKS // task.steps, 1)
    inputs, _ = task.draw([np.random.default_rng(seed) for seed in range(episodes)])
    outage = task.outage(inputs)
    outage_rate = outage.any(axis=0).mean() if unit_of(task) == "episode" else outage.mean()
    return f"{percent(outage_rate)} of {unit_of(task)}s"
