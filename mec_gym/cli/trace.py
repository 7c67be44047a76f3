"""`mec-gym trace`."""

import json as json_text
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from mec_gym.cli.flags import Json, Overwrite, ScenarioFlags
from mec_gym.cli.output import print_json, print_table
from mec_gym.model.block import LINK_NAMES
from mec_gym.support.checks import Array, choice
from mec_gym.support.files import refuse_existing
from mec_gym.traces.column_selection import LINKS
from mec_gym.traces.column_types import non_gain_content
from mec_gym.traces.formats import Table
from mec_gym.traces.link_series import open_tables
from mec_gym.traces.reading import LoadedTrace, read_aligned
from mec_gym.traces.settings import Trace

_LEVELS = ("least_db", "median_db", "greatest_db")
_SHOWN_COLUMNS = 40
_PLOTTED_BLOCKS = 20_000


def trace(
    where: ScenarioFlags,
    files: Annotated[
        list[str] | None, typer.Argument(help="A file of measurements, one for each link, or a scenario with a trace.")
    ] = None,
    plot: Annotated[Path | None, typer.Option("--plot", "--out", help="Draw the gains: .png, .pdf or .svg.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Show how a file of measurements is read, and print the scenario lines that replay it."""
    if plot is not None:
        choice("plot suffix", plot.suffix.lower(), (".png", ".pdf", ".svg"))
        refuse_existing([plot], overwrite)
    if files and len(files) == 1 and files[0].lower().endswith(".toml"):
        where, files = replace(where, scenario=files[0]), None
    settings = replace(where, trace=[*(files or ()), *(where.trace or ())] or None).resolve("rayleigh").trace
    if settings is None:
        raise ValueError("Give a file of measurements, or a scenario that has a [trace].")
    (tables,) = open_tables([settings])
    for table in () if json else tables:
        _print_columns(table)  # First, since it is what the user needs if the links or the unit are unclear.
    (reading,) = read_aligned([settings], [tables])
    settings = settings.resolved(tables[0])
    found = _summary(settings, reading)
    if plot is not None:
        if not reading.links:
            raise ValueError("The trace holds tasks alone, so it has no gains to plot.")
        _draw(settings, reading, plot)
    if json:
        return print_json(found)
    _print_links(found)
    print("To replay it, put these lines in a scenario file:\n\n[trace]")
    print(*(f"{key} = {_toml(value)}" for key, value in found["trace"].items()), sep="\n")
    return None if plot is None else print(f"\n# Wrote {plot}")


def _print_columns(table: Table) -> None:
    header = "a header" if table.names else "no header"
    print(f"{table.source}: {table.form}; {len(table.lines):,} row(s) of {table.width:,} column(s), {header}")
    rows = []
    for column, cells in enumerate(table.peek(slice(3), range(min(table.width, _SHOWN_COLUMNS)))):
        first = "  ".join(_printable(str(cell).strip())[:26] for cell in cells)
        name = _printable(table.names[column]) if table.names else ""
        rows.append([str(column), name, non_gain_content(table, column) or "numbers", first])
    more = [["...", f"{table.width - _SHOWN_COLUMNS:,} more", "", ""]] * (table.width > _SHOWN_COLUMNS)
    print_table(["position", "name", "holds", "first rows"], rows + more)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _decibels(gains: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(gains)


def _summary(settings: Trace, reading: LoadedTrace) -> dict[str, Any]:
    """As plain data. None stands for the gain of a dead link."""
    links = {}
    for link, series, gains in zip(settings.stated_links, reading.links, reading.values.T, strict=False):
        levels = _decibels(np.quantile(gains, [0, 0.5, 1], method="lower")).tolist()
        links[LINKS[link]] = {
            "file": series.table.source,
            "column": series.name,
            "key": series.key,
            "readings": len(series.values),
            "missing": int(np.isnan(series.values).sum()),
            "longest_gap": None if series.times is None else _longest_gap(series.times[~np.isnan(series.values)]),
            **{name: level if math.isfinite(level) else None for name, level in zip(_LEVELS, levels, strict=True)},
        }
    keys = settings.model_dump(mode="json", exclude_defaults=True) | {"unit": reading.unit}
    if settings.columns is None and len(settings.paths) == 1 and len(links) == 3:
        keys["columns"] = [one.key or _column_key(one.table, one.column) for one in reading.links]
    if len(reading.task_units) == 1:
        keys["task_unit"] = reading.task_units[0]
    bits = reading.values[:, -1]
    tasks = {
        "unit": ", ".join(reading.task_units),
        "least_bits": bits.min(),
        "mean_bits": bits.mean(),
        "greatest_bits": bits.max(),
    }
    return {
        "blocks": len(reading.values),
        "unit": reading.unit,
        "time_step": reading.time_step,
        "blocks_with_gaps": reading.blocks_with_gaps,
        "links": links,
        **({"tasks": {"column": reading.tasks[0].name, **tasks}} if reading.tasks else {}),
        "trace": {key: keys[key] for key in Trace.model_fields if keys.get(key) is not None},
    }


def _longest_gap(times: Array) -> float:
    return float(np.diff(np.sort(times[np.isfinite(times)])).max(initial=0))


def _column_key(table: Table, column: int) -> str | int:
    name = table.names[column] if table.names else ""
    return name if name and (table.names or []).count(name) == 1 else column


def _print_links(found: dict[str, Any]) -> None:
    step, has_files = found["time_step"], len({link["file"] for link in found["links"].values()}) > 1
    gaps = found["blocks_with_gaps"]
    clock = "" if step is None else f", one every {step:.6g} on the file's clock"
    unit = f"unit {found['unit']}" if found["links"] else "tasks alone"
    print(f"Understood: {found['blocks']:,} block(s){clock}; {unit}; {gaps:,} with gaps")
    if "tasks" in found:
        tasks = found["tasks"]
        sizes = "{least_bits:,.0f} to {greatest_bits:,.0f} bits, {mean_bits:,.0f} on average".format(**tasks)
        print(_printable(f"Tasks from {tasks['column']}, read as {tasks['unit']}: {sizes}"))

    def cells(link: dict[str, Any] | None) -> Iterator[str]:
        if link is None:
            yield "drawn from geometry and fading"
            return
        yield _printable(" ".join([f"{Path(link['file']).name}:"] * has_files + [link["key"] or link["column"]]))
        yield from (f"{link[key]:,}" for key in ("readings", "missing"))
        yield from ("dead" if link[key] is None else f"{link[key]:.1f} dB" for key in _LEVELS)
        yield from [] if step is None else [f"{link['longest_gap']:.4g}"]

    header = ["link", "from", "readings", "missing", "least gain", "median", "greatest"]
    rows = [[name, *cells(found["links"].get(key))] for key, name in zip(LINKS, LINK_NAMES, strict=True)]
    print_table(header + ["longest gap"] * (step is not None), rows)


def _toml(value: object) -> str:
    """On one line. Apart from tables, JSON's values are also TOML's."""
    if isinstance(value, dict) and value:
        return "{ " + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + " }"
    return json_text.dumps(value, ensure_ascii=False)


def _draw(settings: Trace, reading: LoadedTrace, path: Path) -> None:
    from mec_gym.plots.charts import new_plot, save_figure
    from mec_gym.plots.style import plain

    stride = math.ceil(len(reading.values) / _PLOTTED_BLOCKS)
    figure, axes = new_plot("block" + f" (one in {stride:,} is drawn)" * (stride > 1), "power gain (dB)", (8, 3.6))
    blocks = np.arange(len(reading.values))[::stride]
    labels = []
    for link, series, gains in zip(settings.stated_links, reading.links, reading.values.T, strict=False):
        name = Path(series.table.source).name if len(settings.paths) > 1 else series.key or series.name
        marker = "." if len(blocks) <= 100 else None
        labels.append(f"{LINK_NAMES[link]}: {plain(name[:60])}")
        axes.plot(blocks, _decibels(gains[::stride]), color=f"C{link}", lw=0.8, marker=marker, label=labels[-1])
    axes.locator_params("x", integer=True)
    is_short = all(len(label) <= 32 and label.isascii() for label in labels)
    figure.legend(loc="outside upper center", ncols=3 if is_short else 1, frameon=False, fontsize=9)
    save_figure(figure, path)
