"""Score a set of policies on the suite."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mec_gym.benchmark.leaderboard import Leaderboard
from mec_gym.benchmark.suite import SUITE_SCENARIOS, SUITE_SEED, SUITE_VERSION
from mec_gym.core.horizons import unit_of
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import Resolved, changed_options, resolve
from mec_gym.policies.types import EnvLike
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.evaluation import episode_seeds, notes_of
from mec_gym.scoring.methods import (
    Entry,
    Method,
    Scored,
    as_in,
    check_same_episodes,
    reports_in,
    score_methods,
    seeds_of,
    unscored,
)
from mec_gym.scoring.summary import Board, Row, board_row, objective_data, recorded
from mec_gym.support.notes import warn
from mec_gym.support.versions import versions
from mec_gym.tasks import entry_of


def benchmark(
    policies: Mapping[str, Method] | None = None,
    env_id: EnvLike | None = None,
    *,
    built_in: bool = True,
    scenarios: Sequence[ScenarioLike] = SUITE_SCENARIOS,
    episodes: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Leaderboard:
    """Score policies on the same fixed episodes of the suite's presets. Notes are given as in `evaluate`.

    Args:
        policies: each row's label, and anything that `evaluate` takes. A list, or a folder of `seed-*` runs, is one
            method trained with several seeds. Reports, one for each scenario and training seed, are rows too: they set
            the environment, the scenarios, the episodes and the seed.
        env_id: as in `evaluate`. An environment gives its id and its options but for the scenario and the late price.
        built_in: also score every built-in policy whose name is not a label.
        scenarios, episodes: in place of the suite's. The result then has no suite version.
        progress, options: as in `evaluate`, whose other arguments it takes too. `wrappers` are for your own policies,
            and may be given by label. Only options that choose the board, such as `power`, stay within the suite.

    Returns:
        A `Leaderboard` of one board, with a row for each scenario and label.

    Example:
        >>> rows = mec_gym.benchmark({"mine": "local"}, built_in=False, episodes=2).boards[0]["rows"]
        >>> [row["scenario"] for row in rows]
        ['paper', 'rayleigh', 'mobile', 'heavy']
    """
    if "scenario" in options or not isinstance(scenarios, list | tuple) or not scenarios:
        raise ValueError("Give `scenarios` as a list of one or more, such as scenarios=['rayleigh'].")
    request = Request.of(env_id, 0, options)
    if not isinstance(policies, Mapping | None):
        raise TypeError(f"policies maps labels to policies, as in {{'mine': policy}}, got {policies!r}.")
    methods = {str(label): seeds_of(label, entry) for label, entry in (policies or {}).items()}
    if given := reports_in(methods):
        if scenarios is not SUITE_SCENARIOS or episodes not in (None, given[0].episodes):
            raise ValueError("Reports have their own scenarios and episodes, so give none beside them.")
        requests = [*{one.options["scenario"]["name"]: as_in(one, request) for one in given}.values()]
    else:
        requests = suite_requests(methods, request) if scenarios is SUITE_SCENARIOS else _on_each(scenarios, request)
    board, notes = scored_board(methods, requests, built_in, episodes, progress)
    warn(notes)
    return Leaderboard([board])


def suite_requests(methods: Mapping[str, Sequence[Entry]], request: Request) -> list[Request]:
    """One for each preset in the suite of the task that is meant."""
    task = resolve(unscored(methods), replace(request, board_only=True)).task
    return _on_each(entry_of(task).suite(), request)


def _on_each(scenarios: Sequence[ScenarioLike], request: Request) -> list[Request]:
    return [replace(request, options={**request.options, "scenario": scenario}) for scenario in scenarios]


def scored_board(
    methods: Mapping[str, Sequence[Entry]],
    requests: Sequence[Request],
    built_in: bool,
    episodes: int | None,
    progress: bool,
) -> tuple[Board, list[str]]:
    """A scenario for each request. The notes are those that concern the user's policies, or all if there are none."""
    if not methods and not built_in:
        raise ValueError("There is nothing to score. Give a policy, or keep the built-in ones.")
    points = [resolve(unscored(methods), replace(request, board_only=True), built_in) for request in requests]
    first, given = points[0].task, reports_in(methods)
    name, count = Counter(point.task.scenario.name for point in points).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} scenarios are named {name!r}. Give each its own `name`.")
    seed = given[0].seed if given else SUITE_SEED
    episodes = given[0].episodes if given else entry_of(first).suite_episodes if episodes is None else episodes
    episode_seeds(first, episodes, seed)
    if any((one.env_id, one.episodes, one.seed) != (first.env_id, episodes, seed) for one in given):
        raise ValueError("The reports of one board must have the same environment, episodes and seed.")
    with warnings.catch_warnings():  # The tables themselves say where the causal optimum is not known.
        warnings.filterwarnings("ignore", "Blocks of scenario")
        labels = [[*point.policies] for point in points]  # This makes the policies.
    rows, places, curves = list[Row](), dict[str, list[str]](), dict[str, list[Any]]()
    for point, own_labels in zip(points, labels, strict=True):
        name, scored = point.task.scenario.name, score_methods(point, episodes, seed, progress)
        for label in own_labels:
            ready = [one for one in reports_in({"": methods.get(label, ())}) if one.options["scenario"]["name"] == name]
            reports = [replace(report, policy=label) for report in (*ready, *scored[label].reports)]
            scored[label] = Scored(reports, scored[label].policies)
            rows += [board_row(label, scored[label])] if reports else []
            curves |= {label: found} if (found := recorded(scored[label].policies, "curve")) else {}
        check_same_episodes([report for method in scored.values() for report in method.reports])
        for note in notes_of([report for label in methods or scored for report in scored[label].reports]):
            places.setdefault(note, []).append(name)
    board = Board(
        env_id=first.env_id,
        interface=first.board_name(),
        objective=objective_data(first.accounting().objective),
        unit=unit_of(first),
        suite_version=SUITE_VERSION if _is_suite(points, episodes, seed) else None,
        seed=seed,
        episodes=episodes,
        versions=versions(),
        options={point.task.scenario.name: point.task.options for point in points},
        curves=curves,
        rows=rows,
    )
    return board, [note if len(on) == len(points) else f"On {', '.join(on)}: {note}" for note, on in places.items()]


def _is_suite(points: Sequence[Resolved], episodes: int, seed: int) -> bool:
    entry = entry_of(points[0].task)
    suite = {name: entry.task.scenario_format().load(name).to_dict() for name in entry.suite()}
    return (
        (episodes, seed) == (entry.suite_episodes, SUITE_SEED)
        and {point.task.scenario.name: point.task.options["scenario"] for point in points} == suite
        and all({*changed_options(point.task)} <= {*entry.board_options, "reward"} for point in points)
        and not any(policy.limit for policies in points[0].policies.values() for policy in policies)
    )
