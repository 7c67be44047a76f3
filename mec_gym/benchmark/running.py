"""Score a set of policies on the suite of scenarios, and collect the results in a board.

A "method" is what one label stands for: a single policy, or one algorithm with a policy for each training seed. A
`Report` may take the place of a policy that has already been scored.
"""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from mec_gym.benchmark.leaderboard import Leaderboard
from mec_gym.benchmark.suite import SUITE_SCENARIOS, SUITE_SEED, SUITE_VERSION
from mec_gym.core import Problem
from mec_gym.core.horizons import averaging_unit
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import TaskAndPolicies, resolve
from mec_gym.policies.task_choice import changed_options
from mec_gym.policies.types import EnvLike
from mec_gym.scenarios import ScenarioLike
from mec_gym.scoring.evaluation import notes_of
from mec_gym.scoring.methods import (
    Method,
    MethodResults,
    PolicyOrReport,
    check_same_episodes,
    reports_in,
    request_for_report,
    score_methods,
    seeds_of,
    without_reports,
)
from mec_gym.scoring.report import Report
from mec_gym.scoring.scored_episodes import episode_seeds
from mec_gym.scoring.summary import Board, Row, board_row, objective_data, training_entries
from mec_gym.support.notes import CorrelatedBlocksWarning, warn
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
    """Score policies on the same fixed episodes of the suite's scenarios. Notes are given as in `evaluate`.

    Args:
        policies: a mapping from each row's label to anything that `evaluate` takes. A list, or a folder of `seed-*`
            runs, counts as one method that was trained with several seeds. You may also give reports, one for each
            scenario and training seed. They then set the environment, the scenarios, the episodes and the seed.
        env_id: as in `evaluate`. If you give an environment, its id and its options are used, except for the scenario
            and the late price.
        built_in: whether to also score every built-in policy whose name is not one of your labels.
        scenarios, episodes: these replace the suite's own. The result then has no suite version.
        progress, options: as in `evaluate`, whose other arguments this function takes too. `wrappers` apply to your own
            policies, and may be given by label. The result keeps its suite version only under options that choose
            among the published boards, such as `power`.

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

    methods = {}
    if policies is not None:
        methods = {str(label): seeds_of(label, method) for label, method in policies.items()}

    given_reports = reports_in(methods)
    if given_reports:
        if scenarios is not SUITE_SCENARIOS or episodes not in (None, given_reports[0].episodes):
            raise ValueError("Reports have their own scenarios and episodes, so give none beside them.")
        requests = _requests_for_reports(given_reports, request)
    elif scenarios is SUITE_SCENARIOS:
        requests = suite_requests(methods, request)
    else:
        requests = _requests_for_scenarios(scenarios, request)

    board, notes = score_board(methods, requests, built_in, episodes, progress)
    warn(notes)
    return Leaderboard([board])


def suite_requests(methods: Mapping[str, Sequence[PolicyOrReport]], request: Request) -> list[Request]:
    """Return a copy of `request` for each scenario in the suite of the task that it asks for."""
    task = resolve(without_reports(methods), replace(request, board_only=True)).task
    return _requests_for_scenarios(entry_of(task).suite(), request)


def _requests_for_scenarios(scenarios: Sequence[ScenarioLike], request: Request) -> list[Request]:
    return [replace(request, options={**request.options, "scenario": scenario}) for scenario in scenarios]


def _requests_for_reports(reports: Sequence[Report], request: Request) -> list[Request]:
    """Return one request for each scenario that the reports were scored on."""
    requests_by_scenario = {_scenario_name(report): request_for_report(report, request) for report in reports}
    return list(requests_by_scenario.values())


def _scenario_name(report: Report) -> str:
    return report.options["scenario"]["name"]


def score_board(
    methods: Mapping[str, Sequence[PolicyOrReport]],
    requests: Sequence[Request],
    built_in: bool,
    episodes: int | None,
    progress: bool,
) -> tuple[Board, list[str]]:
    """Score the methods on the scenario of each request.

    Returns:
        The board, and the notes on the user's own policies. If the user gave none, these are the notes on all policies.
    """
    if not methods and not built_in:
        raise ValueError("There is nothing to score. Give a policy, or keep the built-in ones.")

    # Each column of the board is a task on one scenario, with the policies made for it.
    columns = [resolve(without_reports(methods), replace(request, board_only=True), built_in) for request in requests]
    _check_scenario_names(columns)
    first_task = columns[0].task
    episodes, seed = _choose_episodes_and_seed(first_task, reports_in(methods), episodes)
    _make_policies(columns)

    rows: list[Row] = []
    curves: dict[str, list[list[dict[str, float]]]] = {}
    scenarios_by_note: dict[str, list[str]] = {}
    for column in columns:
        results = _score_column(column, methods, episodes, seed, progress)
        for label, result in results.items():
            if result.reports:
                rows.append(board_row(label, result))
            seed_curves = training_entries(result.policies, "curve")
            if seed_curves:
                curves[label] = seed_curves

        check_same_episodes(_reports_of(results, list(results)))
        noted_labels = list(methods) if methods else list(results)
        for note in notes_of(_reports_of(results, noted_labels)):
            scenarios_by_note.setdefault(note, []).append(column.task.scenario.name)

    board = Board(
        env_id=first_task.env_id,
        interface=first_task.board_name(),
        objective=objective_data(first_task.accounting().objective),
        unit=averaging_unit(first_task),
        suite_version=SUITE_VERSION if _is_standard_suite(columns, episodes, seed) else None,
        seed=seed,
        episodes=episodes,
        versions=versions(),
        options={column.task.scenario.name: column.task.options for column in columns},
        curves=curves,
        rows=rows,
    )
    return board, _notes_with_scenarios(scenarios_by_note, len(columns))


def _check_scenario_names(columns: Sequence[TaskAndPolicies]) -> None:
    name_counts = Counter(column.task.scenario.name for column in columns)
    name, count = name_counts.most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} scenarios are named {name!r}. Give each its own `name`.")


def _choose_episodes_and_seed(task: Problem, given_reports: Sequence[Report], episodes: int | None) -> tuple[int, int]:
    """Return the number of episodes and the seed. Reports that the user gave decide both."""
    seed = SUITE_SEED
    if given_reports:
        episodes = given_reports[0].episodes
        seed = given_reports[0].seed
    elif episodes is None:
        episodes = entry_of(task).suite_episodes
    episode_seeds(task, episodes, seed)  # This refuses bad values before any slow work starts.

    for report in given_reports:
        if (report.env_id, report.episodes, report.seed) != (task.env_id, episodes, seed):
            raise ValueError("The reports of one board must have the same environment, episodes and seed.")
    return episodes, seed


def _make_policies(columns: Sequence[TaskAndPolicies]) -> None:
    """Make every column's policies before any is scored, so that one which cannot be made fails early."""
    with warnings.catch_warnings():
        # The tables themselves say where the causal optimum is not known.
        warnings.simplefilter("ignore", CorrelatedBlocksWarning)
        for column in columns:
            _ = column.policies  # The first use of this property makes them.


def _score_column(
    column: TaskAndPolicies, methods: Mapping[str, Sequence[PolicyOrReport]], episodes: int, seed: int, progress: bool
) -> dict[str, MethodResults]:
    """Return each label's results on one scenario: the reports that the user gave, and then those scored here."""
    scenario_name = column.task.scenario.name
    results = {}
    for label, scored in score_methods(column, episodes, seed, progress).items():
        given_reports = [entry for entry in methods.get(label, ()) if isinstance(entry, Report)]
        reports = [report for report in given_reports if _scenario_name(report) == scenario_name]
        reports.extend(scored.reports)
        labelled_reports = [replace(report, policy=label) for report in reports]
        results[label] = MethodResults(labelled_reports, scored.policies)
    return results


def _reports_of(results: Mapping[str, MethodResults], labels: Sequence[str]) -> list[Report]:
    reports = []
    for label in labels:
        reports.extend(results[label].reports)
    return reports


def _notes_with_scenarios(scenarios_by_note: Mapping[str, list[str]], scenario_count: int) -> list[str]:
    """Return the notes. One that does not apply to every scenario is preceded by those that it applies to."""
    notes = []
    for note, scenarios in scenarios_by_note.items():
        if len(scenarios) == scenario_count:
            notes.append(note)
        else:
            names = ", ".join(scenarios)
            notes.append(f"On {names}: {note}")
    return notes


def _is_standard_suite(columns: Sequence[TaskAndPolicies], episodes: int, seed: int) -> bool:
    """Return whether the results can be compared with those of the published leaderboard."""
    entry = entry_of(columns[0].task)
    if episodes != entry.suite_episodes or seed != SUITE_SEED:
        return False

    scenario_format = entry.task.scenario_format()
    suite_scenarios = {name: scenario_format.load(name).to_dict() for name in entry.suite()}
    scenarios = {column.task.scenario.name: column.task.options["scenario"] for column in columns}
    if scenarios != suite_scenarios:
        return False

    # The kind of reward has no effect on a score.
    allowed_options = {"reward", *entry.board_options}
    if not all(allowed_options.issuperset(changed_options(column.task)) for column in columns):
        return False

    # A time limit cuts the suite's episodes short.
    policies = chain.from_iterable(columns[0].policies.values())
    return not any(policy.limit for policy in policies)
