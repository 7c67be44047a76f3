"""`curve`, which scores policies at each value of a scenario key or of an environment's option."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.reference import reference_kind
from mec_gym.core.scenario_format import ScenarioFormat, SectionScenario
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import TaskAndPolicies, resolve
from mec_gym.policies.types import PolicyLike
from mec_gym.scenarios import Scenario
from mec_gym.scoring.curve_columns import result_columns
from mec_gym.scoring.evaluation import PlayedChunk, notes_of
from mec_gym.scoring.methods import Method, reports_in, score_methods, seeds_by_label, without_reports
from mec_gym.scoring.scored_episodes import episode_seeds
from mec_gym.support.checks import unknown_name_message
from mec_gym.support.notes import warn
from mec_gym.support.progress import counting_bar
from mec_gym.tasks import options_of
from mec_gym.tasks.registry import UnknownOptionError

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_VALUES = 200


def curve(
    policies: Mapping[str, Method] | Method,
    over: str,
    values: Iterable[object],
    env_id: str | None = None,
    episodes: int = 100,
    seed: int = 0,
    *,
    progress: bool = False,
    **options: Any,
) -> "DataFrame":
    """Score policies at each value of one setting, all on the same episodes. `plot_curve` draws the result.

    Args:
        policies: a list of anything that `evaluate` takes, or a label for each. Under a label, a list is one method
            trained with several seeds, as a folder of `seed-*` runs is.
        over: a scenario key such as `task.duration_s`, or an option of the environment such as `users`.
        values: up to 200 values. Those of a scenario key may carry units, as in `"50 ms"`.
        env_id, episodes, seed, progress, options: as in `evaluate`, whose other arguments it takes too.

    Returns:
        A pandas DataFrame with a row for each value and policy. `value` is in SI units, and `given` is as you wrote it.
        `score`, `energy_j` and `cost_j` come with 95% intervals, and the other columns are as in `Report`.
        For any other `Problem`, an objective `NAME` has the columns `NAME`, `NAME_low`, `NAME_high` and
        `reference_NAME` in place of those about energy. `objective` and `objective_unit` name it.

    Note:
        Every point uses the same seed, and several training seeds give their mean and the span of their intervals. A
        key that changes no cost gets a warning. A noise written as a density follows the bandwidth; one written as a
        power, or in a `Scenario` object, stays as it is.

    Example:
        >>> table = mec_gym.curve(["local"], "task.duration_s", ["100 ms", "200 ms"], episodes=1, scenario="paper")
        >>> table.energy_j.round(4).tolist()
        [0.1, 0.025]
    """
    table, notes = curve_table(policies, over, values, Request.of(env_id, seed, options), episodes, progress)
    warn(notes)
    return table


def curve_table(
    policies: Mapping[str, Method] | Method,
    over: str,
    values: Iterable[object],
    request: Request,
    episodes: int,
    progress: bool,
) -> tuple["DataFrame", list[str]]:
    """Return the table of `curve`, and the notes that it gives as warnings."""
    import pandas as pd

    methods = seeds_by_label(policies)
    plain_values = _checked_values(values)
    if reports_in(methods):
        raise TypeError("A curve plays its policies at every value, so it takes no report.")

    # All tasks are built first, and then all policies are loaded, so that any error comes before the slow work.
    points = [_resolve_point(without_reports(methods), over, value, request) for value in plain_values]
    for point in points:
        episode_seeds(point.task, episodes, request.seed)
    policy_count = 0
    for point in points:
        policy_count += sum(len(seeds) for seeds in point.policies.values())

    rows = []
    values_by_note: dict[str, list[str]] = {}
    with counting_bar(f"Scoring over {over}", episodes * policy_count, progress) as advance:

        def count_episodes(chunk: PlayedChunk) -> None:
            advance(len(chunk.played.lengths))

        for value, point in zip(plain_values, points, strict=True):
            scored = score_methods(point, episodes, request.seed, progress=False, on_chunk=count_episodes)
            setting = {"over": over, "value": _value_in_si_units(point.task, over, value), "given": _text(value)}
            for label, method in scored.items():
                rows.append({"policy": label, **setting, **result_columns(label, method)})
            reports = list(chain.from_iterable(method.reports for method in scored.values()))
            for note in notes_of(reports):
                values_by_note.setdefault(note, []).append(_text(value))

    table = pd.DataFrame(rows)
    interval_columns = [name for name in table if "_low" in name or "_high" in name]
    table = table.astype(dict.fromkeys(interval_columns, float))  # A missing interval becomes NaN.

    notes = []
    for note, noted_values in values_by_note.items():
        if len(noted_values) == len(points):
            notes.append(note)
        else:
            notes.append(f"At {over} = {', '.join(noted_values)}: {note}")
    notes += _whole_curve_notes(table, over, points)
    return table, notes


def _whole_curve_notes(table: "DataFrame", over: str, points: Sequence[TaskAndPolicies]) -> list[str]:
    """Note a setting that changes nothing, and points whose scores are against different kinds of reference."""
    task = points[0].task
    objective = task.accounting().objective
    notes = []

    distinct_results = table.groupby("policy")[objective.name].nunique()
    if len(points) > 1 and (distinct_results == 1).all():
        notes.append(
            f"No {objective.label} changes with {over}. It may play no part in this {task.env_id} and scenario."
        )

    lacks_optimum = [not reference_kind(name).is_optimum for name in table["reference"]]
    rows_without_optimum = table[lacks_optimum]
    values = rows_without_optimum["given"].unique()
    if 0 < len(values) < len(points):
        references = rows_without_optimum["reference"].unique()
        nouns = " or ".join(reference_kind(name).noun for name in references)
        notes.append(
            f"At {over} = {', '.join(values)} the causal optimum is not known, so scores there are against {nouns}, "
            f"and do not compare with the others. The {objective.label} does."
        )
    return notes


def _checked_values(values: Iterable[object]) -> list[object]:
    """Return the values as a list, with Python's numbers in place of NumPy's."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"values must be a list, such as [0.05, 0.1], got {values!r:.80}.")
    plain_values = []
    for value in islice(values, MAX_VALUES + 1):  # An iterator may be endless.
        plain_values.append(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
    if not 1 <= len(plain_values) <= MAX_VALUES:
        found = "more" if plain_values else "none"
        raise ValueError(f"Give from 1 to {MAX_VALUES} values, got {found}.")

    counts = Counter(_text(value) for value in plain_values)
    commonest, count = counts.most_common(1)[0]
    if count > 1:
        raise ValueError(f"The value {commonest} is given {count} times. Give each once.")
    return plain_values


def _text(value: object) -> str:
    """Return how a value is shown. A scenario or a function is shown by its name."""
    if isinstance(value, Mapping):
        return str(value.get("name", value))
    if isinstance(value, Scenario | SectionScenario):
        return value.name
    if isinstance(value, float):
        return f"{value:.12g}"
    return getattr(value, "__name__", None) or str(value)


def _resolve_point(
    methods: Mapping[str, list[PolicyLike]], over: str, value: object, request: Request
) -> TaskAndPolicies:
    """Build the task in which the setting `over` has this value."""
    if not isinstance(request.env, str | None):
        raise TypeError(
            f"A curve builds its own environments, so env_id is an id with options, got {request.env!r:.80}."
        )
    if over in request.options:
        raise ValueError(f"{over} is what the curve varies, so it cannot also be set to {request.options[over]!r:.80}.")

    is_scenario_key = over == "channel" or "." in str(over)
    if is_scenario_key:
        edit = partial(_with_scenario_key, over, value)
        point_request = replace(request, scenario_edits=(*request.scenario_edits, edit))
    else:
        point_request = replace(request, options={**request.options, str(over): value})
    try:
        return resolve(methods, point_request)
    except UnknownOptionError:
        task = resolve(methods, request).task
    raise ValueError(unknown_name_message(f"scenario key or {task.env_id} option", over, _setting_names(task)))


def _setting_names(task: Problem) -> list[str]:
    """List what a curve can vary: the keys of the scenario's tables, and the environment's options."""
    names = []
    for table_name, table in task.options["scenario"].items():
        if isinstance(table, dict):
            names += [f"{table_name}.{key}" for key in table]
    return names + list(options_of(type(task)))


def _with_scenario_key(key: str, value: object, scenario_format: ScenarioFormat, scenario: object) -> object:
    table_name = key.partition(".")[0]
    if table_name not in scenario_format.tables:
        raise UnknownOptionError(key)
    return scenario_format.with_key(scenario, key, value)


def _value_in_si_units(task: Problem, over: str, given: object) -> object:
    """Return the number that the task has made of `given`. A value that is no number is returned as its text."""
    if over == "scenario":
        return task.options["scenario"]["name"]
    setting: object = task.options if over in task.options else task.options["scenario"]
    for name in over.split("."):
        setting = setting.get(name) if isinstance(setting, Mapping) else None
    if isinstance(setting, int | float):
        return setting
    if isinstance(given, int | float):
        return given
    return _text(given)
