"""`mec-gym evaluate` and `mec-gym benchmark`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from mec_gym.benchmark import Leaderboard
from mec_gym.benchmark.running import scored_board, suite_requests
from mec_gym.cli.flags import (
    POLICY_HELP,
    EnvFlags,
    Json,
    Overwrite,
    PolicyFlags,
    ScenarioFlags,
    Seed,
    labelled,
    request_of,
)
from mec_gym.cli.output import print_board, print_json, print_reports, show_notes
from mec_gym.core import Problem
from mec_gym.policies.resolving import Resolved, resolve
from mec_gym.scoring import Report
from mec_gym.scoring.evaluation import episodes_for, evaluate_all, notes_of
from mec_gym.scoring.methods import seeds_of
from mec_gym.scoring.recording import RECORD_SUFFIXES, record_file
from mec_gym.support.checks import choice
from mec_gym.support.files import refuse_existing

_DEFAULT_BLOCKS = 20_000


def default_episodes(task: Problem, episodes: int | None = None) -> int:
    return episodes_for(task, _DEFAULT_BLOCKS, 2) if episodes is None else episodes


def scored(found: Resolved, episodes: int | None, seed: int, record: Path | None = None) -> list[Report]:
    policies = [policy for seeds in found.policies.values() for policy in seeds]
    with record_file(record, [policy.name for policy in policies]) if record else nullcontext() as write:
        return evaluate_all(policies, found.task, default_episodes(found.task, episodes), seed, True, write)


def evaluate(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    policies: Annotated[list[str] | None, typer.Argument(help=f"{POLICY_HELP} By default every built-in one.")] = None,
    episodes: Annotated[int | None, typer.Option(help="By default enough for 20,000 blocks.")] = None,
    seed: Seed = 0,
    record: Annotated[Path | None, typer.Option(help="Also write every step to this .csv or .parquet.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Score policies against the oracle, on the same blocks.

    They are scored where the first trained one was trained, unless flags say otherwise.
    """
    if record is not None:
        choice("--record suffix", record.suffix.lower(), RECORD_SUFFIXES)
        refuse_existing([record], overwrite)
    found = resolve({"": policies} if policies else {}, request_of(where, flags, how, seed), built_in=not policies)
    reports = scored(found, episodes, seed, record)
    if json:
        print_json({"reports": [report.to_dict() for report in reports]})
    else:
        print_reports(reports)
        print(f"Wrote {record}\n" if record else "", end="", flush=True)
    show_notes(notes_of(reports))


def benchmark(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    policies: Annotated[list[str] | None, typer.Argument(help=f"POLICY or LABEL=POLICY. {POLICY_HELP}")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the tables and the report.")] = Path("leaderboard"),
    only: Annotated[bool, typer.Option("--only", help="Leave out the built-in policies.")] = False,
    episodes: Annotated[int | None, typer.Option(help="In place of the suite's number.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Score your policies beside the built-in ones on the fixed suite.

    Writes JSON, CSV, Markdown, LaTeX and an HTML report. A repeated label, or a folder of seed-N runs, makes one row
    of several training seeds.
    """
    refuse_existing(Leaderboard.files(out), overwrite)
    methods = {label: seeds_of(label, seeds) for label, seeds in labelled(policies).items()}
    request = request_of(where, flags, how)
    requests = [request] if where.given else suite_requests(methods, request)
    board, notes = scored_board(methods, requests, not only, episodes, progress=True)
    leaderboard = Leaderboard([board])
    leaderboard.save(out, overwrite)
    if json:
        print_json(leaderboard.to_dict())
    else:
        print_board(board)
        print(f"Intervals, notes and plots: {Leaderboard.files(out)[-1]}", flush=True)
    show_notes(notes)
