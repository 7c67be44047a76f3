"""`mec-gym compare`, `mec-gym curve` and `mec-gym dataset`."""

from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import numpy as np
import typer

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
from mec_gym.cli.output import print_json, print_table, show_notes
from mec_gym.cli.scoring import default_episodes
from mec_gym.datasets.minari import datasets_folder, written
from mec_gym.plots.curves import CURVE_VERSION, curve_files, default_column, plot_curve
from mec_gym.policies.resolving import resolve
from mec_gym.scoring.comparing import compared
from mec_gym.scoring.curves import MAX_VALUES, curve_table
from mec_gym.scoring.methods import seeds_of
from mec_gym.support.checks import unknown, whole
from mec_gym.support.files import refuse_existing
from mec_gym.support.formatting import figure, si, with_unit

_SEEDS_HELP = "A folder of seed-N runs, or several policies with commas between them, is one method's training seeds."


def _seeds(text: str) -> list[str]:
    parts = [text] if Path(text).exists() else [part.strip() for part in text.split(",")]
    if not all(parts):
        raise ValueError(f"{text!r} has an empty name. Give a policy, or several with commas between them.")
    return [str(policy) for policy in seeds_of(text, parts)]


def compare(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    first: Annotated[str, typer.Argument(help=f"{POLICY_HELP} {_SEEDS_HELP}")],
    second: Annotated[str, typer.Argument(help="Likewise.")],
    episodes: Annotated[int | None, typer.Option(help="By default enough for 20,000 blocks.")] = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Say whether one policy is better than another, on the same blocks."""
    request, count = request_of(where, flags, how, seed), partial(default_episodes, episodes=episodes)
    result = compared((_seeds(first), _seeds(second)), (first, second), request, count, progress=True)
    if json:
        print_json(result.to_dict())
    else:
        both = (result.first_reports, result.second_reports)
        times = (
            si(fmean(one.decision_time_s for one in side), "s", 2) + " (not batched)" * (not side[0].batched)
            for side in both
        )
        print(f"{result}\nA decision takes {' against '.join(times)}.", flush=True)
    show_notes(result.notes)


def curve(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    policies: Annotated[list[str], typer.Argument(help=f"POLICY or LABEL=POLICY. {POLICY_HELP} {_SEEDS_HELP}")],
    over: Annotated[str, typer.Option(help="A scenario key such as task.duration_s, or an option such as users.")],
    values: Annotated[list[str], typer.Option(help='With commas, as in "50 ms,100 ms"; or START:STOP:COUNT.')],
    y: Annotated[
        str | None, typer.Option(help="The column to draw, such as score. By default energy_j, or a task's objective.")
    ] = None,
    out: Annotated[Path, typer.Option(help="A folder, or a .pdf that names the .png and .csv too.")] = Path("curve"),
    episodes: Annotated[int, typer.Option(help="At each point.")] = 100,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Draw policies against a scenario key or an option, as CSV, PDF and PNG for one column of a paper."""
    refuse_existing(files := curve_files(out), overwrite)
    methods = {label: [one for text in texts for one in _seeds(text)] for label, texts in labelled(policies).items()}
    request = request_of(where, flags, how, seed)
    settings = [value for text in values for value in _values(text)]
    # One short point first, so that a misspelt column does not cost the whole curve.
    if y not in (None, "score"):
        columns = curve_table(methods, over, settings[:1], request, 1, False)[0].select_dtypes("number")
        if y not in columns:
            raise ValueError(unknown("--y column", y, columns))
    table, notes = curve_table(methods, over, settings, request, episodes, progress=True)
    y = y or default_column(table)
    plot_curve(table, out, y, overwrite)
    if json:
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        print_json({"version": CURVE_VERSION, "files": [str(path) for path in files], "rows": rows})
    else:
        is_marked = table["leaves_work"] if y == "energy_j" and "leaves_work" in table else np.zeros(len(table), bool)
        marks = np.where(is_marked, " *", "")
        cells = table.assign(cell=table[y].map(partial(_cell, table, y)) + marks)
        print(f"{y} on {table['env_id'][0]}")
        print_table([over, *methods], ([given, *at["cell"]] for given, at in cells.groupby("given", sort=False)))
        print("* leaves work undone, so see cost_j too\n" if any(marks) else "", end="")
        print(f"Wrote {', '.join(map(str, files))}", flush=True)
    show_notes(notes)


def _cell(table: Any, column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if "objective" in table and column.removeprefix("reference_") == default_column(table):
        return with_unit(value, table["objective_unit"].iloc[0])
    return figure(column, value)[1]


def _values(text: str) -> list[object]:
    if text.count(":") != 2 or "," in text:
        return [_number(part.strip()) for part in text.split(",")]
    start, stop, count = map(_number, text.split(":"))
    if isinstance(start, str) or isinstance(stop, str):
        raise ValueError(f"START:STOP:COUNT takes bare numbers in SI units, such as 0.02:0.1:5, got {text!r}.")
    spaced = np.linspace(start, stop, whole("COUNT", count, 2, MAX_VALUES))
    return [_number(f"{value:.12g}") for value in spaced]


def _number(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def dataset(
    where: ScenarioFlags,
    flags: EnvFlags,
    how: PolicyFlags,
    policy: Annotated[str, typer.Argument(help=POLICY_HELP)] = "oracle",
    episodes: Annotated[int, typer.Option(help="Up to 100,000.")] = 100,
    noise: Annotated[float, typer.Option(help="On continuous actions; or the chance of a random discrete one.")] = 0.0,
    dataset_id: Annotated[str | None, typer.Option("--id", help="As in group/name-v0.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder of data sets. By default Minari's own.")] = None,
    reward: Annotated[
        str, typer.Option(help="energy or log; for a Problem also scaled.", rich_help_panel="Environment")
    ] = "energy",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write a policy's episodes as a Minari data set, for offline learning."""
    flags.options["reward"] = reward  # Not the one that an agent happened to be trained on.
    found = resolve({"": [policy]}, request_of(where, flags, how, seed))
    task, (player,) = found.task, found.policies[""]
    name, notes = written(task, player, episodes, seed, noise, dataset_id, out, overwrite, progress=True)
    folder = datasets_folder(out) / name
    if json:
        print_json({"dataset_id": name, "path": str(folder)})
    else:
        place = f", with MINARI_DATASETS_PATH={out.absolute()}" if out else ""
        print(f"Wrote {folder}\nOpen it with minari.load_dataset({name!r}){place}", flush=True)
    show_notes(notes)
