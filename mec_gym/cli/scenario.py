"""`mec-gym scenario`."""

import warnings
from typing import Annotated

import numpy as np
import tomli_w
import typer

import mec_gym
from mec_gym.cli.flags import EnvFlags, Json
from mec_gym.cli.output import print_json
from mec_gym.engine import Task
from mec_gym.engine.task import unit_of
from mec_gym.scenarios import ALL_PRESETS, Scenario, load_scenario
from mec_gym.scenarios.description import describe
from mec_gym.support.formatting import percent
from mec_gym.tasks import DEFAULT_CELL_ENV, DEFAULT_ENV, TASKS, make_task

_SAMPLED_BLOCKS = 2000
_HOW_TO_WRITE = (
    'Bare numbers are SI. You may also write "40 dBm", "-60 dB", "2 GHz", "0.1 Mbit" or "100 ms".',
    "Task size, block length and the helper's distance also take a range, [low, high].",
    'late_price is joules per late bit, "default" (from the user\'s CPU) or "auto" (in scale with this scenario).',
)


def scenario(
    flags: EnvFlags,
    name: Annotated[str, typer.Argument(help=f"A TOML file, or a preset: {', '.join(ALL_PRESETS)}.")] = "rayleigh",
    json: Json = False,
) -> None:
    """Check a scenario, say what it amounts to, and print it in full, as a file to start from.

    Give the options that you will run it with, such as --users, since they change what it amounts to.
    """
    resolved = load_scenario(name)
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


def _task_of(scenario: Scenario, flags: EnvFlags) -> Task:
    is_cell = scenario.has_unlike_users or "users" in flags.options
    default_id = DEFAULT_CELL_ENV if is_cell else DEFAULT_ENV
    return make_task(flags.env or default_id, scenario=scenario, **flags.options)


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
