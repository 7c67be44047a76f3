"""`mec-gym evaluate` and `mec-gym benchmark`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import mec_gym
from mec_gym.cli.flags import POLICY_HELP, AllowPickle, EnvFlags, Json, Overwrite, ScenarioFlags, with_flags
from mec_gym.cli.output import print_json, print_reports, print_table
from mec_gym.engine import Task
from mec_gym.scoring import Leaderboard, Report, tables
from mec_gym.scoring.evaluation import as_policy, evaluate_all
from mec_gym.scoring.run_folder import training_settings
from mec_gym.scoring.suite import SUITE_SCENARIOS
from mec_gym.support.files import refuse_existing
from mec_gym.tasks import entry_of, make_task

_DEFAULT_BLOCKS = 20_000


def score_all(names: Sequence[str], task: Task, episodes: int | None, seed: int, allow_pickle: bool) -> list[Report]:
    policies = [as_policy(name, task, seed, None, allow_pickle) for name in names]
    episodes = max(_DEFAULT_BLOCKS // task.steps, 2) if episodes is None else episodes
    return evaluate_all(policies, task, episodes, seed, progress=True)


@with_flags
def evaluate(
    where: ScenarioFlags,
    flags: EnvFlags,
    policies: Annotated[list[str] | None, typer.Argument(help=f"{POLICY_HELP} By default every built-in one.")] = None,
    episodes: Annotated[int | None, typer.Option(help="By default enough for 20,000 blocks.")] = None,
    seed: Annotated[int, typer.Option(help="Picks the episodes.")] = 0,
    allow_pickle: AllowPickle = False,
    json: Json = False,
) -> None:
    """Score policies against the oracle, on the same blocks.

    A trained policy is scored where it was trained, unless flags say otherwise.
    """
    env_id, options = flags.resolve(where, training_settings(policies or []))
    task = make_task(env_id, **options)
    reports = score_all(policies or mec_gym.policy_names(task), task, episodes, seed, allow_pickle)
    return print_json({"reports": [report.to_dict() for report in reports]}) if json else print_reports(reports)


@with_flags
def benchmark(
    where: ScenarioFlags,
    flags: EnvFlags,
    policies: Annotated[list[str] | None, typer.Argument(help=f"POLICY or LABEL=POLICY. {POLICY_HELP}")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the tables and the report.")] = Path("leaderboard"),
    only: Annotated[bool, typer.Option("--only", help="Leave out the built-in policies.")] = False,
    episodes: Annotated[int | None, typer.Option(help="In place of the suite's number.")] = None,
    allow_pickle: AllowPickle = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Score your policies beside the built-in ones on the fixed suite.

    Writes JSON, CSV, Markdown, LaTeX and an HTML report. A repeated label, or a folder of seed-N runs, makes one row
    of several training seeds.
    """
    refuse_existing(Leaderboard.files(out), overwrite)
    entries: dict[str, list[str]] = {}
    for entry in policies or []:
        label, _, policy = entry.partition("=") if "=" in entry and not Path(entry).exists() else (entry, "", entry)
        if not (label and policy):
            raise ValueError(f"A policy is given as POLICY or LABEL=POLICY, got {entry!r}.")
        entries.setdefault(label, []).append(policy)
    run: Any = training_settings([policy for seeds in entries.values() for policy in seeds])
    if run:
        kept = entry_of(run["env_id"]).board_options
        run = run | {"options": {key: value for key, value in run["options"].items() if key in kept}}
    env_id, options = flags.resolve(where, run)
    leaderboard = mec_gym.benchmark(
        entries,
        env_id,
        built_in=not only,
        scenarios=[options.pop("scenario")] if where.given else SUITE_SCENARIOS,
        episodes=episodes,
        allow_pickle=allow_pickle,
        progress=True,
        **options,
    )
    leaderboard.save(out, overwrite)
    if json:
        return print_json(leaderboard.to_dict())
    (board,) = leaderboard.boards
    print(f"{tables.title(board)}: score (late rate)")
    lines = (
        [
            rows[0]["policy"] + " *" * rows[0]["uses_oracle"],
            *(f"{r['score']:.4f} ({tables.percent(r['late_rate'])})" for r in rows),
        ]
        for rows in tables.ranked(board)
    )
    print_table(["policy", *board["options"]], lines)
    if any(row["uses_oracle"] for row in board["rows"]):
        print("* uses the oracle")
    return print(f"Intervals, notes and plots: {Leaderboard.files(out)[-1]}")
