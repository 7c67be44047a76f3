"""Policies against a scenario key or an environment option, as a tidy table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from mec_gym.engine import Task
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import Resolved, resolve
from mec_gym.policies.types import PolicyLike
from mec_gym.scenarios import Scenario, load_scenario
from mec_gym.scoring.evaluation import Round, episode_seeds, notes_of
from mec_gym.scoring.intervals import NO_INTERVAL, Interval, ratio_interval
from mec_gym.scoring.methods import Method, Scored, labelled, reports_in, score_methods, unscored
from mec_gym.scoring.report import episode_totals
from mec_gym.scoring.summary import board_row, mean_of, span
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
    if len(points) > 1 and (table.groupby("policy")["cost_j"].nunique() == 1).all():
        said.append(f"No cost changes with {over}. It may play no part in this {points[0].task.env_id} and scenario.")
    bounded = table["given"][table["reference"] != "oracle"].unique()
    if 0 < len(bounded) < len(points):
        said.append(
            f"At {over} = {', '.join(bounded)} the causal optimum is not known, so scores there are against the "
            "clairvoyant bound, and do not compare with the others. Costs do."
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
    if isinstance(value, Scenario | Mapping):
        return value.name if isinstance(value, Scenario) else str(value.get("name", value))
    return f"{value:.12g}" if isinstance(value, float) else getattr(value, "__name__", None) or str(value)


def _point(methods: Mapping[str, list[PolicyLike]], over: str, value: object, request: Request) -> Resolved:
    if not isinstance(request.env, str | None):
        raise TypeError(
            f"A curve builds its own environments, so env_id is an id with options, got {request.env!r:.80}."
        )
    if over in request.options:
        raise ValueError(f"{over} is what the curve varies, so it cannot also be set to {request.options[over]!r:.80}.")
    if _is_scenario_key(over):
        edits: Any = (*request.scenario_edits, partial(_extended, over, value))
        return resolve(methods, replace(request, scenario_edits=edits))
    try:
        return resolve(methods, replace(request, options={**request.options, str(over): value}))
    except UnknownOptionError:
        task = resolve(methods, request).task
    tables = {name: part for name, part in task.options["scenario"].items() if isinstance(part, dict)}
    keys = [*(f"{name}.{key}" for name, part in tables.items() for key in part), *options_of(type(task))]
    raise ValueError(unknown(f"scenario key or {task.env_id} option", over, keys))


def _extended(over: str, value: object, written: Any) -> Scenario:
    """It extends the scenario as that was written, so that a noise density follows the bandwidth."""
    base, (table, _, key) = load_scenario(written), over.partition(".")
    if key in base.to_dict().get("draw", {}).get(table, ()):
        raise ValueError(f"{base.name} draws {over} anew for each system, so a curve cannot set it. Vary draw.{over}.")
    for name in reversed(over.split(".")):
        value = {name: value}
    return load_scenario({"extends": written, "name": base.name, **value})  # type: ignore[dict-item]


def _is_scenario_key(over: object) -> bool:
    return over == "channel" or (isinstance(over, str) and "." in over and over.split(".")[0] in Scenario.model_fields)


def _resolved(task: Task, over: str, given: object) -> object:
    """The number that `given` came to. Anything else stands as its text."""
    if over == "scenario":
        return task.options["scenario"]["name"]
    found: Any = task.options if over in task.options else task.options["scenario"]
    for name in over.split("."):
        found = found.get(name) if isinstance(found, Mapping) else None
    return found if isinstance(found, int | float) else given if isinstance(given, int | float) else _text(given)


def _figures(label: str, method: Scored) -> dict[str, object]:
    row, reports, first = board_row(label, method), method.reports, method.reports[0]
    totals = [episode_totals(report) for report in reports]
    energy_low_j, energy_high_j = span(_mean_interval(each.energy_j, each.units) for each in totals)
    cost_low_j, cost_high_j = span(_mean_interval(each.cost_j, each.units) for each in totals)
    if any(each.episodes_needed for each in totals):  # The losses that the score's interval lacks are in the cost too.
        cost_low_j, cost_high_j = NO_INTERVAL
    bounds = ("clairvoyant_score", "causal_score", "causal_low", "causal_high")
    return {
        **{key: row.get(key) for key in ("score", "score_low", "score_high", "energy_j")},
        **{"energy_low_j": energy_low_j, "energy_high_j": energy_high_j},
        **{"cost_j": row["cost_j"], "cost_low_j": cost_low_j, "cost_high_j": cost_high_j},
        **{key: row.get(key) for key in ("leaves_work", "late_rate", "outage_rate", "decision_time_s")},
        **{key: fmean(getattr(report, key) for report in reports) for key in ("oracle_energy_j", "oracle_cost_j")},
        **{key: score for key in bounds if (score := row.get(key)) is not None},
        "undone_j": mean_of(reports, "undone_j"),
        **row["figures"],
        **{"late_price": first.options["late_price"], "seeds": row["seeds"], "episodes": first.episodes},
        **{"env_id": first.env_id, "unit": first.unit, "reference": first.reference, "notes": " ".join(row["notes"])},
    }


def _mean_interval(each_j: Array, units: Array) -> Interval:
    return (0.0, 0.0) if len(each_j) > 1 and not each_j.any() else ratio_interval(each_j, units)
