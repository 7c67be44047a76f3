"""The command `mec-gym track`, which scores learning algorithms on a fixed budget of steps."""

from pathlib import Path
from typing import Annotated

import typer

from mec_gym.cli.flags import EnvFlags, Json, ScenarioFlags, group_by_label
from mec_gym.cli.output import print_json, print_table, show_notes
from mec_gym.cli.training import Scheduler, Workers, advice_on_interrupt
from mec_gym.tasks import DEFAULT_ENV
from mec_gym.track import LearnerResult
from mec_gym.track.learner import BUILT_IN_LEARNERS, resolve_learner
from mec_gym.track.publishing import CAPTION, overall_score_table, task_score_table
from mec_gym.track.study import run_study
from mec_gym.training.cluster import make_runner

_DEFAULT_STEPS = 100_000
# `--json` prints these attributes of each `LearnerResult`.
_JSON_KEYS = ("learner", "steps", "track_version", "score", "low", "high", "iqm", "learned_from", "notes", "runs")


def track(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    learners: Annotated[
        list[str],
        typer.Argument(
            help="The algorithms to score: your own function as module:function, or the built-in "
            f"{', '.join(BUILT_IN_LEARNERS)}. Write LABEL=LEARNER to choose a learner's name in the tables."
        ),
    ],
    steps: Annotated[
        list[int] | None,
        typer.Option(
            help=f"The budget, which is how many environment steps each run may take. By default {_DEFAULT_STEPS:,}. "
            "Repeat the flag for several budgets."
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many times to train on each task, each time with another seed.")] = 5,
    tasks: Annotated[
        str | None, typer.Option(help="The tasks to train on, such as MecOffload-v0,MecQueue-v0. By default all eight.")
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(help="How many episodes score each trained policy, in place of each task's own number."),
    ] = None,
    out: Annotated[
        Path, typer.Option(help="The folder for the results. Runs that it already holds are reused, not run again.")
    ] = Path("track"),
    settings: Annotated[
        str | None,
        typer.Option(
            help="Any text that identifies this version of your learners, such as a commit's hash. The folder refuses "
            "another text under the same learner's name, so results of two versions are not mixed."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Score learning algorithms, by training each on every task with a fixed budget of steps.

    Each algorithm is trained with several seeds, and its policies' scores are combined into one. On that scale, random
    actions score 0 and the task's reference (the optimum, or a bound on it) scores 1.

    A learner of your own is a Python function `learn(make_env, steps, seed)` that returns a policy.
    """
    env_ids = _chosen_tasks(tasks, env_flags.env)
    first_env_id = DEFAULT_ENV if env_ids is None else env_ids[0]
    options = env_flags.options | scenario_flags.task_options(first_env_id)
    budgets = steps or [_DEFAULT_STEPS]

    named_learners = []
    for label, functions in group_by_label(learners).items():
        for learn in functions:
            own_settings = None if learn in BUILT_IN_LEARNERS else settings
            named_learners.append(resolve_learner(learn, label, own_settings, workers, scheduler))

    with advice_on_interrupt(f"The same command goes on with the runs in {out}."):
        runner = make_runner(workers, scheduler, min_workers=0)
        results = run_study(named_learners, budgets, seeds, env_ids, out, episodes, options, runner, progress=True)

    if json:
        print_json({"results": [_result_as_json(result) for result in results]})
    else:
        for grid in (overall_score_table(results), task_score_table(results)):
            print_table(header=grid[0], rows=grid[1:])
        print(CAPTION)
        print(f"Tables and figures: {out / 'track.html'}", flush=True)

    failed_runs = []
    for result in results:
        show_notes(result.notes)
        failed_runs += [run for run in result.runs if run["error"]]
    if failed_runs:
        raise RuntimeError(f"{len(failed_runs)} runs failed. The same command tries them again.")


def _chosen_tasks(tasks: str | None, env_id: str | None) -> list[str] | None:
    """Return the ids that `--tasks` or `--env` gives, or None for all the track's tasks."""
    if tasks is not None and env_id:
        raise ValueError("Give --tasks or --env, not both.")
    if env_id:
        return [env_id]
    if tasks is not None:
        return [part.strip() for part in tasks.split(",")]
    return None


def _result_as_json(result: LearnerResult) -> dict[str, object]:
    return {key: getattr(result, key) for key in _JSON_KEYS}
