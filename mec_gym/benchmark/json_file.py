"""Read and write `leaderboard.json`. Each row takes one line, so that a change in results can be read in a diff.

The file has had three versions:

1. Boards are stored just as they are in memory.
2. The rows' `gap_percentiles` and `losses` are moved to the board's `details`. Losses and learning curves are stored by
   column.
3. A row may lack an energy, a cost in joules and a late rate. A file whose rows all have these is still written as
   version 2, which more releases can read.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mec_gym.benchmark.tables import has_energy
from mec_gym.scoring.summary import Board, Row, upgrade_board
from mec_gym.support.files import read_json, write_text
from mec_gym.support.records import Record, Shape, check_shape

FILE_VERSION = 3
_VERSION_WITH_ENERGIES = 2
_DETAIL_KEYS = ("gap_percentiles", "losses")
# The indented levels are the file, its list of boards, a board, and a board's rows. Anything deeper stays on one line.
_INDENTED_LEVELS = 4
# These entries of a row are needed to fill in those that an older file lacks.
_OLDEST_ROW_SHAPE: dict[str, Shape] = {"trained_on": str, "uses_oracle": bool, "late_rate": float | None}


def write_boards(path: Path, boards: Sequence[Board]) -> None:
    all_have_energies = all(has_energy(board) for board in boards)
    content = {
        "version": _VERSION_WITH_ENERGIES if all_have_energies else FILE_VERSION,
        "boards": [_pack_board(board) for board in boards],
    }
    write_text(path, _to_indented_json(content) + "\n")


def read_boards(path: Path) -> list[Board]:
    """Return the boards in a file of any version. Raise a `ValueError` that names the file if it is damaged."""
    content = read_json(path, FILE_VERSION)
    if "boards" not in content:
        raise ValueError(f"{path} is no leaderboard: it lacks 'boards'.")
    check_shape(content, {"boards": [{"curves": dict, "rows": [_OLDEST_ROW_SHAPE]}]})

    for board in content["boards"]:
        try:
            if content["version"] > 1:
                _unpack_board(board)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: the details or curves of a board do not fit. {error}") from None
        upgrade_board(board)

    # The tables escape text but not numbers, so text must not stand where a number should.
    check_shape(content, {"boards": [Board]})
    for board in content["boards"]:
        _check_board(board, path)
    return list(content["boards"])


def _check_board(board: Record, path: Path) -> None:
    """Check what the type `Board` does not express: the points of the curves, and that the lists fit together."""
    curves_shape: Shape = [[{"steps": float, "score": float}]]
    check_shape(board, {"curves": dict.fromkeys(board["curves"], curves_shape)})

    required_lists = [board["rows"]]
    required_lists.extend(row["gap_percentiles"] for row in board["rows"])
    for seed_curves in board["curves"].values():
        required_lists.extend(seed_curves)

    has_empty_list = not all(required_lists)
    has_unknown_scenario = any(row["scenario"] not in board["options"] for row in board["rows"])
    if has_empty_list or has_unknown_scenario:
        location = board.trail.removeprefix(".")
        raise ValueError(f"{path} is damaged: {location} has an empty list, or a row of an unknown scenario.")


def _pack_board(board: Board) -> dict[str, object]:
    """Return a board in the layout of version 2."""
    packed = _without_keys(board, ("rows", "curves"))
    packed["rows"] = [_without_keys(row, _DETAIL_KEYS) for row in board["rows"]]
    packed["details"] = [_pack_details(row) for row in board["rows"]]

    packed_curves = {}
    for label, seed_curves in board["curves"].items():
        packed_curves[label] = [_to_columns(curve) for curve in seed_curves]
    packed["curves"] = packed_curves
    return packed


def _pack_details(row: Row) -> dict[str, object]:
    losses = {name: _to_columns(groups) for name, groups in row["losses"].items()}
    return {"gap_percentiles": row["gap_percentiles"], "losses": losses}


def _unpack_board(board: dict[str, Any]) -> None:
    """Change a board, in place, from the layout of version 2 to the layout in memory."""
    for row, details in zip(board["rows"], board["details"], strict=True):
        row["gap_percentiles"] = details["gap_percentiles"]
        row["losses"] = {name: _to_records(columns) for name, columns in details["losses"].items()}
    del board["details"]

    curves = {}
    for label, seed_curves in board["curves"].items():
        curves[label] = [_to_records(curve) for curve in seed_curves]
    board["curves"] = curves


def _without_keys(mapping: Mapping[str, object], keys: Sequence[str]) -> dict[str, object]:
    return {key: value for key, value in mapping.items() if key not in keys}


def _to_columns(records: Sequence[Mapping[str, object]]) -> dict[str, list[object]]:
    """Turn a list of dicts into a dict of lists. A value that a record lacks becomes None."""
    columns: dict[str, list[object]] = {}
    for record in records:
        for key in record:
            if key not in columns:
                columns[key] = [other.get(key) for other in records]
    return columns


def _to_records(columns: Mapping[str, Sequence[object]]) -> list[dict[str, object]]:
    """Turn a dict of lists into a list of dicts."""
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _to_indented_json(value: object, level: int = 0) -> str:
    """Return JSON text in which only the outer levels have a line for each entry."""
    if level == _INDENTED_LEVELS or not value or not isinstance(value, dict | list):
        return json.dumps(value, allow_nan=False, separators=(",", ":"))

    indent = " " * level
    if isinstance(value, list):
        lines = [f"{indent} {_to_indented_json(item, level + 1)}" for item in value]
        return "[\n" + ",\n".join(lines) + "\n" + indent + "]"

    lines = []
    for key, item in value.items():
        item_text = _to_indented_json(item, level + 1)
        lines.append(f"{indent} {json.dumps(key)}: {item_text}")
    return "{\n" + ",\n".join(lines) + "\n" + indent + "}"
