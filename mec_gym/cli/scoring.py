"""The commands `mec-gym evaluate` and `mec-gym benchmark`, which score policies."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from mec_gym.benchmark import Leaderboard
from mec_gym.benchmark.running import score_board, suite_requests
from mec_gym.cli.flags import (
    LABEL_HELP,
    POLICY_HELP,
    EnvFlags,
    Json,
    OnlyMine,
    Overwrite,
    PolicyFlags,
    ScenarioFlags,
    ScoredEpisodes,
    Seed,
    group_by_label,
    request_from_flags,
)
from mec_gym.cli.output import print_board, print_json, print_reports, show_notes
from mec_gym.core import Problem
from mec_gym.policies.resolving import TaskAndPolicies, resolve
from mec_gym.scoring import Report
from mec_gym.scoring.evaluation import evaluate_all, notes_of
from mec_gym.scoring.methods import seeds_of
from mec_gym.scoring.recording import RECORD_SUFFIXES, record_file
from mec_gym.scoring.scored_episodes import episodes_for
from mec_gym.support.checks import check_choice
from mec_gym.support.files import refuse_existing

_DEFAULT_BLOCKS = 20_000
# A confidence interval needs at least two episodes.
_MIN_DEFAULT_EPISODES = 2


def episode_count(task: Problem, episodes: int | None = None) -> int:
    """Return the user's number of episodes, or else the commands' default for this task."""
    if episodes is not None:
        return episodes
    return episodes_for(task, _DEFAULT_BLOCKS, _MIN_DEFAULT_EPISODES)


def score_policies(
    resolved: TaskAndPolicies, episodes: int | None, seed: int, record: Path | None = None
) -> list[Report]:
    """Score every resolved policy on the same episodes. With `record`, also write each step to that file."""
    policies = []
    for labelled_policies in resolved.policies.values():
        policies += labelled_policies

    names = [policy.name for policy in policies]
    recording = nullcontext() if record is None else record_file(record, names)
    with recording as write_chunk:
        count = episode_count(resolved.task, episodes)
        return evaluate_all(policies, resolved.task, count, seed, progress=True, on_chunk=write_chunk)


def evaluate(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    policies: Annotated[
        list[str] | None, typer.Argument(help=f"The policies to score, by default all the built-in ones. {POLICY_HELP}")
    ] = None,
    episodes: ScoredEpisodes = None,
    seed: Seed = 0,
    record: Annotated[
        Path | None, typer.Option(help="Also write a row for every step played to this .csv or .parquet file.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Score policies against the oracle, which is the optimal policy.

    All policies play the same episodes. A score is the oracle's cost divided by the policy's, so 1 is optimal.

    If you name a trained policy, the task, the scenario and the options are those that the first such policy was
    trained with, unless flags set others.
    """
    if record is not None:
        check_choice("--record suffix", record.suffix.lower(), RECORD_SUFFIXES)
        refuse_existing([record], overwrite)

    request = request_from_flags(scenario_flags, env_flags, policy_flags, seed)
    methods = {"": policies} if policies else {}
    resolved = resolve(methods, request, built_in=not policies)
    reports = score_policies(resolved, episodes, seed, record)

    if json:
        print_json({"reports": [report.to_dict() for report in reports]})
    else:
        print_reports(reports)
        if record is not None:
            print(f"Wrote {record}")
        sys.stdout.flush()  # The notes go to the error stream, and must appear after the table.
    show_notes(notes_of(reports))


def benchmark(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    policies: Annotated[
        list[str] | None, typer.Argument(help=f"Your own policies to add. {POLICY_HELP} {LABEL_HELP}")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the tables and the report.")] = Path("leaderboard"),
    only: OnlyMine = False,
    episodes: Annotated[
        int | None, typer.Option(help="How many episodes to score on in each scenario, in place of the suite's number.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Make a leaderboard of your policies and the built-in ones, on the benchmark suite.

    The suite is a fixed set of scenarios and episodes, so its scores can be compared between papers. With --scenario or
    --trace, that one scenario replaces the suite's. The leaderboard is written as JSON, CSV, Markdown, LaTeX and HTML.

    For one method trained with several seeds, give a folder of seed-N runs, or repeat a label. They become one row.
    """
    refuse_existing(Leaderboard.files(out), overwrite)
    methods = {label: seeds_of(label, seeds) for label, seeds in group_by_label(policies).items()}
    request = request_from_flags(scenario_flags, env_flags, policy_flags)
    requests = [request] if scenario_flags.any_given else suite_requests(methods, request)

    include_built_in = not only
    board, notes = score_board(methods, requests, include_built_in, episodes, progress=True)
    leaderboard = Leaderboard([board])
    leaderboard.save(out, overwrite)

    if json:
        print_json(leaderboard.to_dict())
    else:
        print_board(board)
        html_report = Leaderboard.files(out)[-1]
        print(f"Intervals, notes and plots: {html_report}", flush=True)
    show_notes(notes)
