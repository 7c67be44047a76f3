"""Policies against a scenario key or an environment option, as a tidy table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.reference import reference_kind
from mec_gym.core.scenario_format import ScenarioFormat, SectionScenario
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import Resolved, resolve
from mec_gym.policies.types import PolicyLike
from mec_gym.scenarios import Scenario
from mec_gym.scoring.evaluation import Round, episode_seeds, notes_of
from mec_gym.scoring.intervals import NO_INTERVAL, Interval, ratio_interval
from mec_gym.scoring.methods import Method, Scored, labelled, reports_in, score_methods, unscored
from mec_gym.scoring.report import Report, episode_totals
from mec_gym.scoring.summary import Row, board_row, mean_of, span
from mec_gym.support.checks import Array, unknown
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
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
        values: up to 200. Those of a scenario key may carry units, as in `"50 ms"`.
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
    """What `curve` returns, and what it warns of."""
    import pandas as pd

    methods, settings = labelled(policies), _plain_values(values)
    if reports_in(methods):
        raise TypeError("A curve plays its policies at every value, so it takes no report.")
    # Every task is built and checked before any rule is tuned, and every policy is made before any is scored.
    points = [_point(unscored(methods), over, value, request) for value in settings]
    counts = [len(episode_seeds(point.task, episodes, request.seed)) for point in points]
    total = sum(count * sum(map(len, point.policies.values())) for count, point in zip(counts, points, strict=True))
    rows, notes, done = list[dict[str, object]](), dict[str, list[str]](), 0
    with progress_bar(f"Scoring over {over}", total, progress) as update:

        def count(one: Round) -> None:
            nonlocal done
            update(done := done + len(one.played.lengths))

        for given, point in zip(settings, points, strict=True):
            scored = score_methods(point, episodes, request.seed, False, count)
            place = {"over": over, "value": _resolved(point.task, over, given), "given": _text(given)}
            rows += [{"policy": label, **place, **_figures(label, method)} for label, method in scored.items()]
            for note in notes_of([report for method in scored.values() for report in method.reports]):
                notes.setdefault(note, []).append(_text(given))
    table = pd.DataFrame(rows)
    table = table.astype({name: float for name in table if "_low" in name or "_high" in name})
    said = [text if len(at) == len(points) else f"At {over} = {', '.join(at)}: {text}" for text, at in notes.items()]
    task = points[0].task
    objective = task.accounting().objective
    if len(points) > 1 and (table.groupby("policy")[objective.name].nunique() == 1).all():
        said.append(
            f"No {objective.label} changes with {over}. It may play no part in this {task.env_id} and scenario."
        )
    others = table[[not reference_kind(name).is_optimum for name in table["reference"]]]
    bounded = others["given"].unique()
    if 0 < len(bounded) < len(points):
        nouns = " or ".join(reference_kind(name).noun for name in others["reference"].unique())
        said.append(
            f"At {over} = {', '.join(bounded)} the causal optimum is not known, so scores there are against {nouns}, "
            f"and do not compare with the others. The {objective.label} does."
        )
    return table, said


def _plain_values(values: Iterable[object]) -> list[object]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"values must be a list, such as [0.05, 0.1], got {values!r:.80}.")
    firsts = (value for value, _ in zip(values, range(MAX_VALUES + 1), strict=False))
    plain = [value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in firsts]
    if not 1 <= len(plain) <= MAX_VALUES:
        raise ValueError(f"Give from 1 to {MAX_VALUES} values, got {'more' if plain else 'none'}.")
    if (repeated := Counter(map(_text, plain)).most_common(1)[0])[1] > 1:
        raise ValueError(f"The value {repeated[0]} is given {repeated[1]} times. Give each once.")
    return plain


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return str(value.get("name", value))
    if isinstance(value, Scenario | SectionScenario):
        return value.name
    return f"{value:.12g}" if isinstance(value, float) else getattr(value, "__name__", None) or str(value)


def _point(methods: Mapping[str, list[PolicyLike]], over: str, value: object, request: Request) -> Resolved:
    if not isinstance(request.env, str | None):
        raise TypeError(
            f"A curve builds its own environments, so env_id is an id with options, got {request.env!r:.80}."
        )
    if over in request.options:
        raise ValueError(f"{over} is what the curve varies, so it cannot also be set to {request.options[over]!r:.80}.")
    try:
        if over == "channel" or "." in str(over):
            edits: Any = (*request.scenario_edits, partial(_with_key, over, value))
            return resolve(methods, replace(request, scenario_edits=edits))
        return resolve(methods, replace(request, options={**request.options, str(over): value}))
    except UnknownOptionError:
        task = resolve(methods, request).task
    tables = {name: part for name, part in task.options["scenario"].items() if isinstance(part, dict)}
    keys = [*(f"{name}.{key}" for name, part in tables.items() for key in part), *options_of(type(task))]
    raise ValueError(unknown(f"scenario key or {task.env_id} option", over, keys))


def _with_key(over: str, value: object, scenario_format: ScenarioFormat, written: Any) -> Any:
    if over.partition(".")[0] not in scenario_format.tables:
        raise UnknownOptionError(over)
    return scenario_format.with_key(written, over, value)


def _resolved(task: Problem, over: str, given: object) -> object:
    """The number that `given` came to. Anything else stands as its text."""
    if over == "scenario":
        return task.options["scenario"]["name"]
    found: Any = task.options if over in task.options else task.options["scenario"]
    for name in over.split("."):
        found = found.get(name) if isinstance(found, Mapping) else None
    return found if isinstance(found, int | float) else given if isinstance(given, int | float) else _text(given)


def _figures(label: str, method: Scored) -> dict[str, object]:
    row = board_row(label, method)
    first = method.reports[0]
    bounds = ("clairvoyant_score", "causal_score", "causal_low", "causal_high")
    columns = {key: row.get(key) for key in ("score", "score_low", "score_high")}
    columns |= _energy_columns(row, method.reports) if first.has_energy else _objective_columns(row, method.reports)
    columns |= {key: row.get(key) for key in bounds if row.get(key) is not None}
    if first.has_energy:
        columns["undone_j"] = mean_of(method.reports, "undone_j")
    columns |= row["figures"]
    if first.has_energy:
        columns["late_price"] = first.options["late_price"]
    columns |= {"seeds": row["seeds"], "episodes": first.episodes, "env_id": first.env_id, "unit": first.unit}
    return columns | {"reference": first.reference, "notes": " ".join(row["notes"])}


def _objective_columns(row: Row, reports: list[Report]) -> dict[str, object]:
    objective = reports[0].objective
    low, high = _value_interval(reports)
    return {
        objective.name: row["value"],
        f"{objective.name}_low": low,
        f"{objective.name}_high": high,
        f"reference_{objective.name}": mean_of(reports, "reference_value"),
        "objective": objective.name,
        "objective_unit": objective.unit,
        "decision_time_s": row["decision_time_s"],
    }


def _energy_columns(row: Row, reports: list[Report]) -> dict[str, object]:
    totals = map(episode_totals, reports)
    energy_low_j, energy_high_j = span(_mean_interval(each.energy_j, each.units) for each in totals)
    cost_low_j, cost_high_j = _value_interval(reports)
    return {
        **{"energy_j": row["energy_j"], "energy_low_j": energy_low_j, "energy_high_j": energy_high_j},
        **{"cost_j": row["cost_j"], "cost_low_j": cost_low_j, "cost_high_j": cost_high_j},
        **{key: row.get(key) for key in ("leaves_work", "late_rate", "outage_rate", "decision_time_s")},
        **{key: mean_of(reports, key) for key in ("oracle_energy_j", "oracle_cost_j")},
    }


def _value_interval(reports: list[Report]) -> Interval:
    totals = [episode_totals(report) for report in reports]
    if any(each.episodes_needed for each in totals):  # The losses that the score's interval lacks are in the value too.
        return NO_INTERVAL
    return span(_mean_interval(each.value, each.units) for each in totals)


def _mean_interval(totals: Any, units: Array) -> Interval:
    return (0.0, 0.0) if len(totals) > 1 and not totals.any() else ratio_interval(totals, units)
