"""The command `mec-gym scenario`, which checks a scenario, summarises it, and prints it as a file."""

import warnings
from typing import Annotated, Any, cast

import numpy as np
import tomli_w
import typer

import mec_gym
from mec_gym.cli.flags import EnvFlags, Json
from mec_gym.cli.output import print_json, show_notes
from mec_gym.core import Problem
from mec_gym.core.horizons import averaging_unit
from mec_gym.scenarios import ALL_PRESETS, Scenario
from mec_gym.scenarios.description import describe
from mec_gym.support.formatting import format_percent
from mec_gym.tasks import DEFAULT_CELL_ENV, DEFAULT_ENV, TASKS, default_scenario, entry_of, make_task
from mec_gym.three_node import Task

# The outage rate is estimated from about this many blocks.
_SAMPLED_BLOCKS = 2000
_UNITS_HINT = 'Bare numbers are SI. You may also write "40 dBm", "-60 dB", "2 GHz", "0.1 Mbit" or "100 ms".'
_THREE_NODE_HINTS = (
    "Task size, block length and the helper's distance also take a range, [low, high].",
    'late_price is joules per late bit, "default" (from the user\'s CPU) or "auto" (in scale with this scenario).',
)


def scenario(
    env_flags: EnvFlags,
    name: Annotated[
        str | None, typer.Argument(help=f"The scenario: a TOML file, or one of the presets {', '.join(ALL_PRESETS)}.")
    ] = None,
    json: Json = False,
) -> None:
    """Check a scenario, and print it as a TOML file that you can edit.

    A scenario gives the hardware, the channels and the workload. The output starts with comments that summarise it,
    such as each link's signal-to-noise ratio and how often the work cannot finish in time. To start a scenario of your
    own, run `mec-gym scenario rayleigh > mine.toml`.

    Give the options that you will run the scenario with, such as --users, because they change the summary.
    """
    task_class = entry_of(env_flags.env or DEFAULT_ENV).task
    loaded = task_class.scenario_format().load(name or default_scenario(task_class))
    if isinstance(loaded, Scenario):
        _print_three_node_scenario(loaded, env_flags, json)
    else:
        task = make_task(str(env_flags.env), scenario=loaded, **env_flags.options)
        _print_own_scenario(task, json)


def _print_three_node_scenario(scenario: Scenario, env_flags: EnvFlags, json: bool) -> None:
    if env_flags.env or env_flags.options:
        summary, notes = _describe_task(_make_task(scenario, env_flags))
    else:
        summary, notes = describe(scenario, mec_gym.solve_cell)
        if scenario.has_heterogeneous_users and not scenario.users:
            summary.insert(0, "The scenario does not say how many users there are. For another number, pass --users.")
    for note in notes:
        warnings.warn(note, stacklevel=1)

    values = scenario.to_dict()
    if json:
        print_json(values)
        return

    warning_lines = [f"Warning: {note}" for note in notes]
    for line in (*summary, *warning_lines, "", _UNITS_HINT, *_THREE_NODE_HINTS):
        print(f"# {line}".rstrip())
    values.setdefault("late_price", "default")
    print(tomli_w.dumps(values), end="")


def _print_own_scenario(task: Problem, json: bool) -> None:
    """Print the scenario of a task that defines its own section of a scenario file."""
    show_notes(task.notes())
    values = task.scenario.to_dict()
    if json:
        print_json(values)
        return
    print(f"# A scenario of {task.env_id}.")
    print(f"# {_UNITS_HINT}")
    print(tomli_w.dumps(_without_nones(values)), end="")


def _without_nones(values: dict[str, Any]) -> dict[str, Any]:
    """Return nested tables without the keys whose value is None, which TOML cannot express."""
    kept = {}
    for key, value in values.items():
        if isinstance(value, dict):
            kept[key] = _without_nones(value)
        elif value is not None:
            kept[key] = value
    return kept


def _make_task(scenario: Scenario, env_flags: EnvFlags) -> Task:
    """Make the task that the flags ask for. Without `--env`, it is the cell if there are several users."""
    is_cell = scenario.has_heterogeneous_users or "users" in env_flags.options
    default_id = DEFAULT_CELL_ENV if is_cell else DEFAULT_ENV
    return cast(Task, make_task(env_flags.env or default_id, scenario=scenario, **env_flags.options))


def _describe_task(task: Task) -> tuple[list[str], list[str]]:
    """Return the summary and the notes of `describe`, for the task's options and with the task's own notes added."""
    is_cell = isinstance(task, TASKS[DEFAULT_CELL_ENV].task)
    users = task.options["users"] if is_cell else None
    split = task.options.get("split", "partial")
    summary, scenario_notes = describe(task.scenario, mec_gym.solve_cell, users, split, task.options["late_price"])

    heading = [f"As {task.env_id} runs it."]
    if task.horizon != "block":
        heading += [
            f"Work carries over there, and no policy can finish what falls due in {_outage_text(task)}.",
            "The figures below are for finishing each block's own task within that block.",
        ]
    distinct_notes = list(dict.fromkeys(scenario_notes + task.notes()))
    return heading + summary, distinct_notes


def _outage_text(task: Task) -> str:
    """Return the share of blocks or episodes whose work no policy can finish, as in "3% of blocks"."""
    episodes = max(_SAMPLED_BLOCKS // task.steps, 1)
    inputs, _ = task.draw([np.random.default_rng(seed) for seed in range(episodes)])
    in_outage = task.outage(inputs)  # Its shape is [steps, episodes].
    unit = averaging_unit(task)
    if unit == "episode":
        in_outage = np.any(in_outage, axis=0)
    return f"{format_percent(in_outage.mean())} of {unit}s"
