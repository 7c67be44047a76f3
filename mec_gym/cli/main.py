"""Builds the `mec-gym` application from its commands, and turns their errors into one-line messages."""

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
from mec_gym.cli import (
    compare,
    curve,
    dataset,
    frontier,
    paper,
    render,
    scenario,
    scoring,
    solving,
    trace,
    track,
    training,
)
from mec_gym.cli.flags import expand_flag_groups
from mec_gym.support.checks import USER_FOLDERS
from mec_gym.support.exits import Terminated, exit_message
from mec_gym.tasks.registry import load_installed_tasks, registered_id

# `--help` lists the commands in this order.
_COMMANDS = (
    solving.solve,
    training.train,
    scoring.evaluate,
    scoring.benchmark,
    compare.compare,
    curve.curve,
    dataset.dataset,
    training.sweep,
    track.track,
    scenario.scenario,
    trace.trace,
    render.render,
    frontier.frontier,
    paper.paper,
)
# By convention, a process that a signal ends exits with this number plus the signal's.
_SIGNAL_EXIT_BASE = 128


class _CommandGroup(TyperGroup):
    """Converts two exceptions that Typer would otherwise misreport."""

    # The context's class is click's in some versions of Typer, and Typer's own in others.
    def invoke(self, ctx: Any) -> object:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # Reading an empty file raises this. Typer takes it for Ctrl-D, and says "Aborted."
            raise OSError(_error_message(error)) from error
        except Terminated:
            raise
        except SystemExit as stop:  # A user's code may call `sys.exit(0)`, which would look like a success.
            raise RuntimeError(exit_message(stop)) from stop


def make_app() -> typer.Typer:
    """Build the application. Its commands have a flag for each option of the tasks that are registered so far."""
    app = typer.Typer(
        cls=_CommandGroup,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(_top_level)
    for command in _COMMANDS:
        app.command()(expand_flag_groups(command))
    return app


def _top_level(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Train offloading policies for mobile edge computing, and score them against the exact optimum.

    Start with `mec-gym evaluate`, which scores the built-in policies. `mec-gym COMMAND --help` explains a command.

    A **task** (--env) is a decision problem, offered as a Gymnasium environment. A **scenario** (--scenario) gives its
    hardware, channels and workload. Time passes in **blocks**, and one block is one step of an episode. A block's
    **cost** is its energy plus a price for each bit that is late. The **oracle** is the optimal policy, and a policy's
    **score** is the oracle's cost divided by its own, so 1 is optimal.
    """
    if version:
        print(mec_gym.__version__)
        raise typer.Exit


app = make_app()


def main() -> None:
    """Run the command line. This is the entry point of the `mec-gym` script."""
    USER_FOLDERS.append(str(Path.cwd()))
    # Redirected output may become a file that we read back, such as a scenario, and we read files as UTF-8.
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    # A batch system ends a job with SIGTERM. As an exception, it stops our workers and removes half-written files.
    signal.signal(signal.SIGTERM, _raise_terminated)
    warnings.showwarning = _show_warning

    try:
        load_installed_tasks()
        _import_tasks_named_in(sys.argv[1:])
        make_app()(prog_name="mec-gym")
    except Exception as error:
        if os.environ.get("MEC_GYM_TRACEBACK"):
            raise
        sys.exit(f"Error: {_error_message(error)}")


def _import_tasks_named_in(arguments: list[str]) -> None:
    """Import the module of each `--env module:Id` before the flags are parsed, so that its options become flags."""
    words = []
    for argument in arguments:
        if argument.startswith("--env="):
            words += argument.split("=", 1)
        else:
            words.append(argument)
    for flag, env_id in pairwise(words):
        if flag == "--env":
            registered_id(env_id)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without the file and the line that Python would add."""
    print(f"Warning: {message}", file=sys.stderr)


def _raise_terminated(signal_number: int, frame: object) -> None:
    raise Terminated(_SIGNAL_EXIT_BASE + signal_number)


def _error_message(error: Exception) -> str:
    """Return the text to show for an error.

    Our own errors and the operating system's explain themselves. Any other also needs its type and where it was raised.
    """
    last_frame = traceback.extract_tb(error.__traceback__)[-1]
    is_from_this_package = Path(last_frame.filename).is_relative_to(Path(mec_gym.__file__).parent)
    is_deliberate_type = isinstance(error, ValueError | TypeError | ImportError | RuntimeError)
    if isinstance(error, OSError) or (is_from_this_package and is_deliberate_type):
        return str(error)
    location = f"{last_frame.filename}, line {last_frame.lineno}"
    return f"{type(error).__name__}: {error} ({location}). MEC_GYM_TRACEBACK=1 shows more."
