"""The commands, and how their errors reach the user."""

import io
import os
import signal
import sys
import traceback
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import mec_gym
from mec_gym.cli import frontier, kit, paper, scenario, scoring, showing, solving, trace, track, training
from mec_gym.cli.flags import with_flags
from mec_gym.support.checks import USER_FOLDERS
from mec_gym.support.exits import Terminated, exit_message
from mec_gym.tasks.registry import load_installed_tasks, plain_id


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # Typer takes an empty file's error for Ctrl-D, and says only "Aborted."
            raise OSError(_explained(error)) from error
        except Terminated:
            raise
        except SystemExit as stop:  # Its code may be 0, which would pass for success.
            raise RuntimeError(exit_message(stop)) from stop


_COMMANDS = (
    *(solving.solve, training.train, scoring.evaluate, scoring.benchmark, kit.compare, kit.curve, kit.dataset),
    *(training.sweep, track.track, scenario.scenario, trace.trace, showing.render, frontier.frontier, paper.paper),
)


def make_app() -> typer.Typer:
    """The commands, with a flag for each option of the tasks that are registered by now."""
    app = typer.Typer(
        cls=_Commands,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(_about)
    for command in _COMMANDS:
        app.command()(with_flags(command))
    return app


def _about(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Train and score offloading policies against the exact optimum. Start with `mec-gym evaluate`."""
    if version:
        print(mec_gym.__version__)
        raise typer.Exit


app = make_app()


def main() -> None:
    USER_FOLDERS.append(str(Path.cwd()))
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # Redirected output is a file that we must be able to read back.
    # A batch system ends a job so. Unwinding stops workers and removes half-written files.
    signal.signal(signal.SIGTERM, _terminate)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        load_installed_tasks()
        words = [
            part for word in sys.argv[1:] for part in (word.split("=", 1) if word.startswith("--env=") else [word])
        ]
        for flag, env_id in pairwise(words):
            if flag == "--env":
                plain_id(env_id)  # This imports the module of a task, whose options are then flags.
        make_app()(prog_name="mec-gym")
    except Exception as error:
        if os.environ.get("MEC_GYM_TRACEBACK"):
            raise
        sys.exit(f"Error: {_explained(error)}")


def _terminate(signal_number: int, frame: object) -> None:
    raise Terminated(128 + signal_number)


def _explained(error: Exception) -> str:
    """Our own errors speak for themselves. One from a user's code or a library also needs its kind and place."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(place.filename).is_relative_to(Path(mec_gym.__file__).parent)
    if isinstance(error, OSError) or (
        is_ours and isinstance(error, ValueError | TypeError | ImportError | RuntimeError)
    ):
        return str(error)
    return f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno}). MEC_GYM_TRACEBACK=1 shows more."
