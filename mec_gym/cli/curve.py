"""The command `mec-gym curve`, which plots policies against one parameter."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from mec_gym.cli.flags import (
    LABEL_HELP,
    POLICY_HELP,
    SEEDS_HELP,
    EnvFlags,
    Json,
    Overwrite,
    PolicyFlags,
    ScenarioFlags,
    Seed,
    group_by_label,
    request_from_flags,
    split_training_seeds,
)
from mec_gym.cli.output import print_curve_json, print_table, print_written_files, show_notes
from mec_gym.plots.curves import curve_files, default_column, plot_curve
from mec_gym.scoring.curves import MAX_VALUES, curve_table
from mec_gym.support.checks import check_integer, unknown_name_message
from mec_gym.support.files import refuse_existing
from mec_gym.support.formatting import format_named_value, format_with_unit

if TYPE_CHECKING:
    from pandas import DataFrame


def curve(
    scenario_flags: ScenarioFlags,
    env_flags: EnvFlags,
    policy_flags: PolicyFlags,
    policies: Annotated[
        list[str], typer.Argument(help=f"The policies to draw, one line each. {POLICY_HELP} {LABEL_HELP} {SEEDS_HELP}")
    ],
    over: Annotated[
        str,
        typer.Option(
            help="The parameter on the x axis: a scenario key such as task.duration_s, or an environment option such "
            "as users. `mec-gym scenario` prints a scenario's keys."
        ),
    ],
    values: Annotated[
        list[str],
        typer.Option(
            help='The values of that parameter: a list such as "50 ms,100 ms", or START:STOP:COUNT for evenly spaced '
            "numbers in SI units, such as 0.02:0.1:5."
        ),
    ],
    y: Annotated[
        str | None,
        typer.Option(
            help="The quantity on the y axis: any numeric column of the CSV, such as score. By default energy_j, or "
            "the objective of a task that has no energy."
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(help="A folder for the files, or a .pdf path. The .png and the .csv get the same name.")
    ] = Path("curve"),
    episodes: Annotated[int, typer.Option(help="How many episodes to play at each value.")] = 100,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Plot policies against one parameter, such as energy against the task size.

    The curve is written as CSV, and as a PDF and a PNG that fit one column of a paper.
    """
    files = curve_files(out)
    refuse_existing(files, overwrite)

    methods: dict[str, list[str]] = {}
    for label, arguments in group_by_label(policies).items():
        methods[label] = []
        for argument in arguments:
            methods[label] += split_training_seeds(argument)
    request = request_from_flags(scenario_flags, env_flags, policy_flags, seed)
    x_values = []
    for text in values:
        x_values += _parse_values(text)

    # One episode at the first value shows the columns, so that a misspelt --y fails before the long computation.
    if y not in (None, "score"):
        trial_table, _ = curve_table(methods, over, x_values[:1], request, episodes=1, progress=False)
        numeric_columns = trial_table.select_dtypes("number")
        if y not in numeric_columns:
            raise ValueError(unknown_name_message("--y column", y, numeric_columns))

    table, notes = curve_table(methods, over, x_values, request, episodes, progress=True)
    y = y or default_column(table)
    plot_curve(table, out, y, overwrite)

    if json:
        print_curve_json(table, files)
    else:
        _print_curve(table, over, y, list(methods))
        print_written_files(files)
    show_notes(notes)


def _print_curve(table: "DataFrame", over: str, y: str, labels: list[str]) -> None:
    """Print a row for each value of the parameter, and a column for each method."""
    # Energy alone flatters a policy that leaves work undone, so such a value is marked.
    if y == "energy_j" and "leaves_work" in table:
        marks = np.where(table["leaves_work"], " *", "")
    else:
        marks = np.full(len(table), "")
    cells = [_value_text(table, y, value) + mark for value, mark in zip(table[y], marks, strict=True)]

    rows = []
    for x_text, points in table.assign(cell=cells).groupby("given", sort=False):
        rows.append([x_text, *points["cell"]])
    print(f"{y} on {table['env_id'][0]}")
    print_table([over, *labels], rows)
    if any(marks):
        print("* leaves work undone, so see cost_j too")


def _value_text(table: "DataFrame", column: str, value: float) -> str:
    """Format one value of the column with its unit."""
    if np.isnan(value):
        return "-"
    is_objective = "objective" in table and column.removeprefix("reference_") == default_column(table)
    if is_objective:
        return format_with_unit(value, table["objective_unit"].iloc[0])
    _, text = format_named_value(column, value)
    return text


def _parse_values(text: str) -> list[int | float | str]:
    """Parse one `--values`, which is a list with commas or a range START:STOP:COUNT."""
    is_range = text.count(":") == 2 and "," not in text
    if not is_range:
        return [_parse_value(part.strip()) for part in text.split(",")]

    start, stop, count = [_parse_value(part) for part in text.split(":")]
    if isinstance(start, str) or isinstance(stop, str):
        raise ValueError(f"START:STOP:COUNT takes bare numbers in SI units, such as 0.02:0.1:5, got {text!r}.")
    spaced_values = np.linspace(start, stop, check_integer("COUNT", count, 2, MAX_VALUES))
    # Passing through text removes rounding errors, and makes whole numbers integers, as options such as users need.
    return [_parse_value(f"{value:.12g}") for value in spaced_values]


def _parse_value(text: str) -> int | float | str:
    """Return the text as an integer or a float if it is one. Anything else, such as "50 ms", stays text."""
    for number_type in (int, float):
        try:
            return number_type(text)
        except ValueError:
            continue
    return text
