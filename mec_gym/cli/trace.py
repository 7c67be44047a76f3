"""The command `mec-gym trace`, which shows how a file of measurements is read."""

import json as json_text
import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from mec_gym.cli.flags import Json, Overwrite, ScenarioFlags
from mec_gym.cli.output import print_json, print_table
from mec_gym.model.block import LINK_NAMES
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.files import refuse_existing
from mec_gym.traces.column_selection import LINKS
from mec_gym.traces.column_types import non_gain_content
from mec_gym.traces.formats import Table
from mec_gym.traces.link_series import open_tables
from mec_gym.traces.reading import LoadedTrace, read_aligned
from mec_gym.traces.settings import Trace

# A link's gains are summarised by these quantiles, under these keys.
_GAIN_QUANTILES = {"least_db": 0, "median_db": 0.5, "greatest_db": 1}
# The preview of a file is limited to this many columns, rows and characters in a cell.
_PREVIEW_COLUMNS = 40
_PREVIEW_ROWS = 3
_PREVIEW_CELL_LENGTH = 26
_MAX_PLOTTED_BLOCKS = 20_000
_MAX_BLOCKS_WITH_MARKERS = 100
_MAX_LEGEND_NAME_LENGTH = 60
# Three labels of at most this length fit side by side in the legend.
_SHORT_LABEL_LENGTH = 32


def trace(
    scenario_flags: ScenarioFlags,
    files: Annotated[
        list[str] | None,
        typer.Argument(
            help="One file of measurements, or one file for each link, or a scenario file that has a trace."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option("--plot", "--out", help="Also plot the gains over time, to this .png, .pdf or .svg.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Check how a trace, which is a file of measured channels or task sizes, will be read.

    The command lists the file's columns, summarises each link's gains, and prints the lines that replay the trace in a
    scenario file. If the file is misread, correct it with the flags under "Reading a trace".
    """
    if plot is not None:
        check_choice("plot suffix", plot.suffix.lower(), (".png", ".pdf", ".svg"))
        refuse_existing([plot], overwrite)
    settings = _trace_settings(scenario_flags, files or [])

    (tables,) = open_tables([settings])
    # The columns are printed first, because the user needs them if the reading fails for an unclear link or unit.
    if not json:
        for table in tables:
            _print_columns(table)
    (loaded,) = read_aligned([settings], [tables])
    settings = settings.resolved(tables[0])
    summary = _summary(settings, loaded)

    if plot is not None:
        if not loaded.links:
            raise ValueError("The trace holds tasks alone, so it has no gains to plot.")
        _plot_gains(settings, loaded, plot)

    if json:
        print_json(summary)
        return
    _print_overview(summary)
    _print_links(summary)
    print("To replay it, put these lines in a scenario file:\n\n[trace]")
    for key, value in summary["trace"].items():
        print(f"{key} = {_inline_toml(value)}")
    if plot is not None:
        print(f"\n# Wrote {plot}")


def _trace_settings(scenario_flags: ScenarioFlags, files: list[str]) -> Trace:
    """Return the trace that the arguments describe. A single `.toml` file is a scenario, and any other is a trace."""
    if len(files) == 1 and files[0].lower().endswith(".toml"):
        scenario_flags = replace(scenario_flags, scenario=files[0])
    elif files:
        scenario_flags = replace(scenario_flags, trace=files + (scenario_flags.trace or []))

    settings = scenario_flags.resolve("rayleigh").trace
    if settings is None:
        raise ValueError("Give a file of measurements, or a scenario that has a [trace].")
    return settings


def _print_columns(table: Table) -> None:
    """Print each column's position, name and kind of content, with its first cells."""
    header = "a header" if table.names else "no header"
    print(f"{table.source}: {table.form}; {len(table.lines):,} row(s) of {table.width:,} column(s), {header}")

    shown_columns = range(min(table.width, _PREVIEW_COLUMNS))
    rows = []
    for column, cells in enumerate(table.peek(slice(_PREVIEW_ROWS), shown_columns)):
        name = _printable(table.names[column]) if table.names else ""
        content = non_gain_content(table, column) or "numbers"
        cell_texts = [_printable(str(cell).strip())[:_PREVIEW_CELL_LENGTH] for cell in cells]
        rows.append([str(column), name, content, "  ".join(cell_texts)])
    if table.width > _PREVIEW_COLUMNS:
        rows.append(["...", f"{table.width - _PREVIEW_COLUMNS:,} more", "", ""])
    print_table(["position", "name", "holds", "first rows"], rows)


def _printable(text: str) -> str:
    """Replace control characters with spaces, so that a file's content cannot disturb the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _decibels(gains: Array) -> Array:
    with np.errstate(divide="ignore"):  # A dead link has the gain 0, which is minus infinity in decibels.
        return 10 * np.log10(gains)


def _summary(settings: Trace, loaded: LoadedTrace) -> dict[str, Any]:
    """Return what was read, as `--json` prints it."""
    summary: dict[str, Any] = {
        "blocks": len(loaded.values),
        "unit": loaded.unit,
        "time_step": loaded.time_step,
        "blocks_with_gaps": loaded.blocks_with_gaps,
        "links": _link_summaries(settings, loaded),
    }
    if loaded.tasks:
        task_bits = loaded.values[:, -1]
        summary["tasks"] = {
            "column": loaded.tasks[0].name,
            "unit": ", ".join(loaded.task_units),
            "least_bits": task_bits.min(),
            "mean_bits": task_bits.mean(),
            "greatest_bits": task_bits.max(),
        }
    summary["trace"] = _scenario_keys(settings, loaded, link_count=len(summary["links"]))
    return summary


def _link_summaries(settings: Trace, loaded: LoadedTrace) -> dict[str, dict[str, object]]:
    """Return where each measured link comes from, with statistics of its gains. A dead link's gain is None."""
    summaries = {}
    # `values` may have a last column of task sizes, which the `zip` leaves out.
    for link, series, gains in zip(settings.stated_links, loaded.links, loaded.values.T, strict=False):
        is_missing = np.isnan(series.values)
        summary: dict[str, object] = {
            "file": series.table.source,
            "column": series.name,
            "key": series.key,
            "readings": len(series.values),
            "missing": int(is_missing.sum()),
            "longest_gap": None if series.times is None else _longest_gap(series.times[~is_missing]),
        }
        quantiles = np.quantile(gains, list(_GAIN_QUANTILES.values()), method="lower")
        for key, gain_db in zip(_GAIN_QUANTILES, _decibels(quantiles).tolist(), strict=True):
            summary[key] = gain_db if math.isfinite(gain_db) else None
        summaries[LINKS[link]] = summary
    return summaries


def _longest_gap(times: Array) -> float:
    sorted_times = np.sort(times[np.isfinite(times)])
    return float(np.diff(sorted_times).max(initial=0))


def _scenario_keys(settings: Trace, loaded: LoadedTrace, link_count: int) -> dict[str, object]:
    """Return the keys of a scenario's `[trace]` table that replay this reading, including those that were inferred."""
    keys = settings.model_dump(mode="json", exclude_defaults=True)
    keys["unit"] = loaded.unit
    if settings.columns is None and len(settings.paths) == 1 and link_count == len(LINKS):
        keys["columns"] = [
            series.key or _column_name_or_position(series.table, series.column) for series in loaded.links
        ]
    if len(loaded.task_units) == 1:
        keys["task_unit"] = loaded.task_units[0]
    return {key: keys[key] for key in Trace.model_fields if keys.get(key) is not None}


def _column_name_or_position(table: Table, column: int) -> str | int:
    """Return the column's name if it has one that no other column has, and otherwise its position."""
    if not table.names:
        return column
    name = table.names[column]
    if name and table.names.count(name) == 1:
        return name
    return column


def _print_overview(summary: dict[str, Any]) -> None:
    blocks = f"{summary['blocks']:,} block(s)"
    if summary["time_step"] is not None:
        blocks += f", one every {summary['time_step']:.6g} on the file's clock"
    unit = f"unit {summary['unit']}" if summary["links"] else "tasks alone"
    print(f"Understood: {blocks}; {unit}; {summary['blocks_with_gaps']:,} with gaps")

    if "tasks" in summary:
        tasks = summary["tasks"]
        sizes = (
            f"{tasks['least_bits']:,.0f} to {tasks['greatest_bits']:,.0f} bits, {tasks['mean_bits']:,.0f} on average"
        )
        print(_printable(f"Tasks from {tasks['column']}, read as {tasks['unit']}: {sizes}"))


def _print_links(summary: dict[str, Any]) -> None:
    links = summary["links"]
    has_times = summary["time_step"] is not None
    has_several_files = len({link["file"] for link in links.values()}) > 1

    header = ["link", "from", "readings", "missing", "least gain", "median", "greatest"]
    if has_times:
        header.append("longest gap")
    rows = []
    for key, name in zip(LINKS, LINK_NAMES, strict=True):
        if key in links:
            rows.append([name, *_link_cells(links[key], has_several_files, has_times)])
        else:
            rows.append([name, "drawn from geometry and fading"])
    print_table(header, rows)


def _link_cells(link: dict[str, Any], has_several_files: bool, has_times: bool) -> list[str]:
    """Return the cells of a measured link's row, from one entry of `_link_summaries`."""
    source = link["key"] or link["column"]
    if has_several_files:
        source = f"{Path(link['file']).name}: {source}"
    cells = [_printable(source), f"{link['readings']:,}", f"{link['missing']:,}"]
    for key in _GAIN_QUANTILES:
        cells.append("dead" if link[key] is None else f"{link[key]:.1f} dB")
    if has_times:
        cells.append(f"{link['longest_gap']:.4g}")
    return cells


def _inline_toml(value: object) -> str:
    """Write a value as TOML on one line. Apart from tables, a value has the same text in JSON and in TOML."""
    if isinstance(value, dict) and value:
        entries = [f"{key} = {_inline_toml(inner_value)}" for key, inner_value in value.items()]
        return "{ " + ", ".join(entries) + " }"
    return json_text.dumps(value, ensure_ascii=False)


def _plot_gains(settings: Trace, loaded: LoadedTrace, path: Path) -> None:
    """Plot each measured link's gain against the number of the block."""
    from mec_gym.plots.charts import new_plot, save_figure
    from mec_gym.plots.style import drawable_label

    stride = math.ceil(len(loaded.values) / _MAX_PLOTTED_BLOCKS)
    blocks = np.arange(len(loaded.values))[::stride]
    x_label = "block"
    if stride > 1:
        x_label += f" (one in {stride:,} is drawn)"
    marker = "." if len(blocks) <= _MAX_BLOCKS_WITH_MARKERS else None
    figure, axes = new_plot(x_label, "power gain (dB)", (8, 3.6))

    labels = []
    for link, series, gains in zip(settings.stated_links, loaded.links, loaded.values.T, strict=False):
        source = series.key or series.name
        if len(settings.paths) > 1:
            source = Path(series.table.source).name
        short_source = drawable_label(source[:_MAX_LEGEND_NAME_LENGTH])
        label = f"{LINK_NAMES[link]}: {short_source}"
        labels.append(label)
        axes.plot(blocks, _decibels(gains[::stride]), color=f"C{link}", lw=0.8, marker=marker, label=label)

    axes.locator_params("x", integer=True)
    are_labels_short = all(len(label) <= _SHORT_LABEL_LENGTH and label.isascii() for label in labels)
    figure.legend(loc="outside upper center", ncols=3 if are_labels_short else 1, frameon=False, fontsize=9)
    save_figure(figure, path)
