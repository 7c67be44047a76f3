"""The commands `mec-gym train` and `mec-gym sweep`, which train agents."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import mec_gym.training
from mec_gym.cli.flags import EnvFlags, Json, ScenarioFlags
from mec_gym.cli.output import print_json, print_reports, print_table, show_notes
from mec_gym.cli.scoring import score_policies
from mec_gym.policies.catalogue import rule_names
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.scoring.evaluation import notes_of
from mec_gym.support.exits import Terminated
from mec_gym.support.formatting import format_percent
from mec_gym.support.settings import merge_tables
from mec_gym.tasks import DEFAULT_ENV, make_task
from mec_gym.training.recipe import ALGORITHMS
from mec_gym.training.sweeps import SweepRow

Workers = Annotated[
    int | None, typer.Option(help="How many runs to train at once on this machine. By default one for each core.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        help="Train on a Dask cluster in place of this machine. Give its scheduler's address, tcp://HOST:PORT."
    ),
]


def train(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    algorithm: Annotated[
        str,
        typer.Argument(
            help=f"One of {', '.join(ALGORITHMS)}. ppo and frugal (off-policy RL for few steps) learn from rewards on "
            "every task, and sac, td3 and dqn on some. imitation copies the oracle, general trains one network for "
            "many systems, and graph trains one for any number of users."
        ),
    ] = "ppo",
    out: Annotated[
        Path | None, typer.Option(help="A new folder for the run's policy and logs. By default runs/ALGORITHM.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(help="How many environment steps to train for. The recipe's default takes some minutes."),
    ] = None,
    seed: Annotated[
        int, typer.Option(help="The random seed of the initial weights, the exploration and the training episodes.")
    ] = 0,
    reward: Annotated[
        str | None,
        typer.Option(
            help="The reward to train on: energy (minus the cost in joules) or log (a logarithm of the cost, which "
            "usually trains better). A task of your own that subclasses Problem also takes scaled. By default the "
            "recipe chooses. Scores do not depend on it."
        ),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            help="Change one hyperparameter of the recipe, as KEY=VALUE in TOML, such as 'hidden=[64,64]' or "
            "'model.gamma=0.5'. Repeat the flag for more.",
        ),
    ] = None,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume", help="Continue an interrupted run from its last checkpoint. Give the same flags again."
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Train an agent, and then score it beside the oracle and the built-in rules.

    Each algorithm comes with a recipe, which is its set of tuned hyperparameters. The final score is on episodes that
    training never saw. Other commands accept the run's folder as a policy.
    """
    env_id = env_flags.env or DEFAULT_ENV
    options = env_flags.options | scenario_flags.task_options(env_id)
    if reward is not None:
        options["reward"] = reward
    if out is None:
        out = Path("runs") / algorithm
    recipe = _parse_recipe_changes(changes or [])

    with advice_on_interrupt(f"The same command with --resume goes on from the last checkpoint in {out}."):
        mec_gym.training.train(
            algorithm, out, env_id, seed=seed, steps=steps, recipe=recipe, resume=resume, progress=True, **options
        )

    task = make_task(env_id, **options)
    # A bare folder name could be mistaken for the name of a built-in policy.
    trained_policy = str(out) if len(out.parts) > 1 else f"./{out}"
    resolved = resolve({"": [trained_policy, *rule_names(task)]}, Request(env=task))
    reports = score_policies(resolved, episodes=None, seed=0)

    show_notes(notes_of(reports))
    if json:
        print_json({"run": str(out), "reports": [report.to_dict() for report in reports]})
    else:
        print_reports(reports)


@contextmanager
def advice_on_interrupt(advice: str) -> Iterator[None]:
    """If Ctrl-C or SIGTERM interrupts the block, print the advice on how to continue."""
    try:
        yield
    except (KeyboardInterrupt, Terminated):
        typer.echo(f"Interrupted. {advice}", err=True)
        raise


def _parse_recipe_changes(changes: list[str]) -> dict[str, Any]:
    """Merge the values of `--set`, each of which is a line of TOML, into one table."""
    recipe: dict[str, Any] = {}
    for change in changes:
        try:
            recipe = merge_tables(recipe, tomllib.loads(change))
        except tomllib.TOMLDecodeError:
            raise ValueError(f"--set takes KEY=VALUE in TOML, such as 'activation=\"tanh\"', got {change!r}.") from None
    return recipe


def sweep(
    file: Annotated[
        Path,
        typer.Argument(
            help='A TOML file with lists such as `algorithms = ["ppo", "sac"]`, `scenarios = ["rayleigh"]` and '
            "`seeds = [0, 1, 2]`."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for all the runs. By default runs/NAME, where the file is NAME.toml."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Train every combination of some algorithms, scenarios and seeds, in parallel.

    If you run the same command again, it skips the finished runs and resumes the interrupted ones.
    """
    if out is None:
        out = Path("runs") / file.stem
    with advice_on_interrupt(f"The same command goes on with the runs in {out}."):
        rows = mec_gym.training.sweep(file, out, workers=workers, scheduler=scheduler, progress=True)

    if json:
        print_json({"runs": rows})
    else:
        print_table(["run", "status", "validation score", "late"], [_sweep_cells(row) for row in rows])

    failed_rows = [row for row in rows if row["error"]]
    if failed_rows:
        lines = [f"{len(failed_rows)} of {len(rows)} runs failed. The same command tries them again."]
        lines += [f"  {row['folder']}: {row['error']}" for row in failed_rows]
        raise RuntimeError("\n".join(lines))


def _sweep_cells(row: SweepRow) -> list[str]:
    score = row["validation_score"]
    late_rate = row["late_rate"]
    score_text = "" if score is None else f"{score:.4f}"
    late_text = "" if late_rate is None else format_percent(late_rate)
    return [row["folder"], row["status"], score_text, late_text]
