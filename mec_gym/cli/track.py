"""`mec-gym track`."""

from pathlib import Path
from typing import Annotated

import typer

from mec_gym.cli.flags import EnvFlags, Json, ScenarioFlags, labelled
from mec_gym.cli.output import print_json, print_table, show_notes
from mec_gym.cli.training import Scheduler, Workers, interruptible
from mec_gym.tasks import DEFAULT_ENV
from mec_gym.track.learner import BUILT_IN_LEARNERS, resolve_learner
from mec_gym.track.publishing import CAPTION, overall_grid, tasks_grid
from mec_gym.track.study import run_study
from mec_gym.training.cluster import make_runner

_FIGURES = ("learner", "steps", "track_version", "score", "low", "high", "iqm", "learned_from", "notes", "runs")


def track(
    where: ScenarioFlags,
    flags: EnvFlags,
    learners: Annotated[
        list[str], typer.Argument(help=f"LEARNER or LABEL=LEARNER: module:function, or {', '.join(BUILT_IN_LEARNERS)}.")
    ],
    steps: Annotated[list[int] | None, typer.Option(help="A budget, by default 100,000. Repeat it for more.")] = None,
    seeds: Annotated[int, typer.Option(help="How many.")] = 5,
    tasks: Annotated[str | None, typer.Option(help="Ids, with commas. By default all eight.")] = None,
    episodes: Annotated[int | None, typer.Option(help="In place of the track's numbers.")] = None,
    out: Annotated[Path, typer.Option(help="The study's folder. Its finished runs are kept.")] = Path("track"),
    settings: Annotated[
        str | None,
        typer.Option(help="Any text that names this version of your learners. The folder refuses another."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Score learning algorithms on a fixed budget of steps, on every task with several seeds.

    A learner of your own is a function learn(make_env, steps, seed) that returns a policy.
    """
    if tasks is not None and flags.env:
        raise ValueError("Give --tasks or --env, not both.")
    env_ids = [flags.env] if flags.env else None if tasks is None else [part.strip() for part in tasks.split(",")]
    options = flags.options | where.for_task(env_ids[0] if env_ids else DEFAULT_ENV)
    named = []
    for label, functions in labelled(learners).items():
        for learn in functions:
            own_settings = None if learn in BUILT_IN_LEARNERS else settings
            named.append(resolve_learner(learn, label, own_settings, workers, scheduler))
    with interruptible(f"The same command goes on with the runs in {out}."):
        run_all = make_runner(workers, scheduler, min_workers=0)
        results = run_study(named, steps or [100_000], seeds, env_ids, out, episodes, options, run_all, progress=True)
    if json:
        print_json({"results": [{name: getattr(result, name) for name in _FIGURES} for result in results]})
    else:
        for header, *rows in (overall_grid(results), tasks_grid(results)):
            print_table(header, rows)
        print(f"{CAPTION}\nTables and figures: {out / 'track.html'}", flush=True)
    show_notes(note for result in results for note in result.notes)
    if failed := sum(bool(run["error"]) for result in results for run in result.runs):
        raise RuntimeError(f"{failed} runs failed. The same command tries them again.")
