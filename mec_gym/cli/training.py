"""`mec-gym train` and `mec-gym sweep`."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import mec_gym.training
from mec_gym.cli.flags import EnvFlags, Json, ScenarioFlags
from mec_gym.cli.output import print_json, print_reports, print_table, show_notes
from mec_gym.cli.scoring import scored
from mec_gym.policies.catalogue import rule_names
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.scoring.evaluation import notes_of
from mec_gym.support.exits import Terminated
from mec_gym.support.formatting import percent
from mec_gym.support.settings import merged
from mec_gym.tasks import DEFAULT_ENV, make_task
from mec_gym.training.recipe import ALGORITHMS
from mec_gym.training.sweeps import SweepRow

Workers = Annotated[int | None, typer.Option(help="Local processes; by default one for each core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address, tcp://HOST:PORT.")]


def train(
    where: ScenarioFlags,
    flags: EnvFlags,
    algorithm: Annotated[str, typer.Argument(help=f"{', '.join(ALGORITHMS)}.")] = "ppo",
    out: Annotated[Path | None, typer.Option(help="A new run folder; by default runs/ALGORITHM.")] = None,
    steps: Annotated[int | None, typer.Option(help="By default the recipe's, which takes some minutes.")] = None,
    seed: Annotated[int, typer.Option(help="For the network and the training blocks.")] = 0,
    reward: Annotated[
        str | None, typer.Option(help="log or energy, and for a Problem also scaled; by default the recipe's.")
    ] = None,
    changes: Annotated[
        list[str] | None, typer.Option("--set", help="Change the recipe, in TOML: 'hidden=[64,64]', 'model.gamma=0.5'.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run of the same flags.")] = False,
    json: Json = False,
) -> None:
    """Train an agent, then score it on unseen blocks beside the oracle and the fixed schemes."""
    env_id = flags.env or DEFAULT_ENV
    options = flags.options | where.for_task(env_id)
    options |= {} if reward is None else {"reward": reward}
    out, recipe = out or Path("runs") / algorithm, _recipe(changes or [])
    with interruptible(f"The same command with --resume goes on from the last checkpoint in {out}."):
        mec_gym.training.train(
            algorithm, out, env_id, seed=seed, steps=steps, recipe=recipe, resume=resume, progress=True, **options
        )
    task = make_task(env_id, **options)
    # A bare folder name could be taken for a built-in policy's.
    trained = str(out) if len(out.parts) > 1 else f"./{out}"
    reports = scored(resolve({"": [trained, *rule_names(task)]}, Request(env=task)), None, 0)
    show_notes(notes_of(reports))
    if json:
        return print_json({"run": str(out), "reports": [report.to_dict() for report in reports]})
    return print_reports(reports)


@contextmanager
def interruptible(advice: str) -> Iterator[None]:
    """Say how to go on after Ctrl-C or SIGTERM."""
    try:
        yield
    except (KeyboardInterrupt, Terminated):
        typer.echo(f"Interrupted. {advice}", err=True)
        raise


def _recipe(changes: list[str]) -> dict[str, Any]:
    recipe: dict[str, Any] = {}
    for change in changes:
        try:
            recipe = merged(recipe, tomllib.loads(change))
        except tomllib.TOMLDecodeError:
            raise ValueError(f"--set takes KEY=VALUE in TOML, such as 'activation=\"tanh\"', got {change!r}.") from None
    return recipe


def sweep(
    file: Annotated[Path, typer.Argument(help="A TOML file of algorithms, scenarios and seeds.")],
    out: Annotated[Path | None, typer.Option(help="By default runs/NAME, after the file.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Train algorithms x scenarios x seeds, here or on a Dask cluster. A rerun skips finished runs."""
    out = out or Path("runs") / file.stem
    with interruptible(f"The same command goes on with the runs in {out}."):
        rows = mec_gym.training.sweep(file, out, workers=workers, scheduler=scheduler, progress=True)
    if json:
        print_json({"runs": rows})
    else:
        print_table(["run", "status", "validation score", "late"], map(_cells, rows))
    if failed := [row for row in rows if row["error"]]:
        causes = "".join(f"\n  {row['folder']}: {row['error']}" for row in failed)
        raise RuntimeError(f"{len(failed)} of {len(rows)} runs failed. The same command tries them again.{causes}")


def _cells(row: SweepRow) -> list[str]:
    score, late_rate = row["validation_score"], row["late_rate"]
    score_text = "" if score is None else f"{score:.4f}"
    late_text = "" if late_rate is None else percent(late_rate)
    return [row["folder"], row["status"], score_text, late_text]
