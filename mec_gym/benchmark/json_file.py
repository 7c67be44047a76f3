"""`leaderboard.json`: a line for each row, so that a change in results can be read in a diff.

Version 2 moves the rows' `gap_percentiles` and `losses` to the board's `details`, and stores losses and learning curves
by column. Version 1 held boards just as they are in memory. Version 3 allows rows without an energy, a cost in joules
and a late rate. A file whose rows all have these is still written as version 2, which more releases read.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from mec_gym.scoring.summary import Board, complete
from mec_gym.support.files import read_json, write_text
from mec_gym.support.records import Shape, check_shape

FILE_VERSION = 3
_DETAILS = ("gap_percentiles", "losses")
# The file, its boards, a board, and a board's rows. What lies deeper stays on one line.
_INDENTED_LEVELS = 4


def write_boards(path: Path, boards: Sequence[Board]) -> None:
    has_energies = all(row["energy_j"] is not None for board in boards for row in board["rows"])
    version = 2 if has_energies else FILE_VERSION
    write_text(path, _indented({"version": version, "boards": [_packed(board) for board in boards]}) + "\n")


def read_boards(path: Path) -> list[Board]:
    content = read_json(path, FILE_VERSION)
    if "boards" not in content:
        raise ValueError(f"{path} is no leaderboard: it lacks 'boards'.")
    oldest_row: dict[str, Shape] = {"trained_on": str, "uses_oracle": bool, "late_rate": float | None}
    check_shape(content, {"boards": [{"curves": dict, "rows": [oldest_row]}]})
    for board in content["boards"]:
        try:
            if content["version"] > 1:
                _unpack(board)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: the details or curves of a board do not fit. {error}") from None
        complete(board)
    # Text is escaped wherever it is shown, so none may stand where a number should.
    check_shape(content, {"boards": [Board]})
    for board in content["boards"]:
        check_shape(board, {"curves": {name: [[{"steps": float, "score": float}]] for name in board["curves"]}})
        lists = [board["rows"], *(row["gap_percentiles"] for row in board["rows"]), *chain(*board["curves"].values())]
        if not all(lists) or {row["scenario"] for row in board["rows"]} - board["options"].keys():
            raise ValueError(
                f"{path} is damaged: {board.trail[1:]} has an empty list, or a row of an unknown scenario."
            )
    return list(content["boards"])


def _packed(board: Board) -> dict[str, object]:
    return {
        **{key: value for key, value in board.items() if key not in ("rows", "curves")},
        "rows": [{key: value for key, value in row.items() if key not in _DETAILS} for row in board["rows"]],
        "details": [
            {
                "gap_percentiles": row["gap_percentiles"],
                "losses": {name: _by_column(groups) for name, groups in row["losses"].items()},
            }
            for row in board["rows"]
        ],
        "curves": {label: [_by_column(curve) for curve in runs] for label, runs in board["curves"].items()},
    }


def _unpack(board: dict[str, Any]) -> None:
    for row, details in zip(board["rows"], board["details"], strict=True):
        row["gap_percentiles"] = details["gap_percentiles"]
        row["losses"] = {name: _by_line(columns) for name, columns in details["losses"].items()}
    del board["details"]
    board["curves"] = {label: [_by_line(curve) for curve in runs] for label, runs in board["curves"].items()}


def _by_column(lines: Sequence[Mapping[str, object]]) -> dict[str, list[object]]:
    return {key: [line.get(key) for line in lines] for key in dict.fromkeys(key for line in lines for key in line)}


def _by_line(columns: Mapping[str, Sequence[object]]) -> list[dict[str, object]]:
    return [dict(zip(columns, line, strict=True)) for line in zip(*columns.values(), strict=True)]


def _indented(value: object, level: int = 0) -> str:
    if level == _INDENTED_LEVELS or not value or not isinstance(value, dict | list):
        return json.dumps(value, allow_nan=False, separators=(",", ":"))
    if isinstance(value, dict):
        marks, parts = "{}", [f"{json.dumps(key)}: {_indented(part, level + 1)}" for key, part in value.items()]
    else:
        marks, parts = "[]", [_indented(part, level + 1) for part in value]
    indent = "\n" + " " * level
    return f"{marks[0]}{indent} {f',{indent} '.join(parts)}{indent}{marks[1]}"
