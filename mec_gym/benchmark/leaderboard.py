"""The results of a benchmark, and the files that they are saved in."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

from mec_gym.benchmark import markup
from mec_gym.benchmark.json_file import read_boards, write_boards
from mec_gym.benchmark.tables import has_energy
from mec_gym.scoring.summary import Board, Row, upgrade_board
from mec_gym.support.files import PathLike, refuse_existing, write_csv, write_text

# This is the version of `to_dict` and of the tables. The JSON file has a version of its own.
LEADERBOARD_VERSION = 1
_CSV_BOARD_KEYS = ("env_id", "interface", "suite_version", "episodes")
_CSV_ROW_KEYS = (
    "scenario",
    "policy",
    "score",
    "score_low",
    "score_high",
    "worst_score",
    "late_rate",
    "outage_rate",
    "energy_j",
    "cost_j",
    "decision_time_s",
    "reference",
    "clairvoyant_score",
    "uses_oracle",
    "trained_on",
    "seeds",
    "causal_score",
    "learned_from",
    "batched",
    "leaves_work",
    "causal_low",
    "causal_high",
    "value",
)
# These columns are left out if no board is of a three-node task.
_CSV_ENERGY_KEYS = ("late_rate", "outage_rate", "energy_j", "cost_j", "leaves_work")


class LeaderboardData(TypedDict):
    """What `Leaderboard.to_dict` returns."""

    version: int
    boards: list[Board]


@dataclass(frozen=True)
class Leaderboard:
    """The results of a benchmark, with one board for each environment that was scored.

    A board's `rows` has an entry for each scenario and policy. Printing a leaderboard gives its tables in Markdown.

    Attributes:
        boards: plain dicts. A row has the fields of `Report`, as means over its training seeds.

    Example:
        >>> mec_gym.benchmark({"mine": "local"}, built_in=False, episodes=2, scenarios=["paper"]).save("board")
        >>> mec_gym.Leaderboard.load("board/leaderboard.json").boards[0]["rows"][0]["policy"]
        'mine'
    """

    boards: list[Board] = field(repr=False)

    def __post_init__(self) -> None:
        for board in self.boards:
            upgrade_board(board)

    def __setstate__(self, state: dict[str, list[Board]]) -> None:
        vars(self).update(state)
        self.__post_init__()  # Boards that an earlier release pickled lack some entries.

    @classmethod
    def load(cls, path: PathLike) -> "Leaderboard":
        """Read a `leaderboard.json` that this release or any earlier one wrote."""
        return cls(read_boards(Path(path)))

    @staticmethod
    def files(folder: PathLike) -> list[Path]:
        """Return the paths of the files that `save` writes into `folder`."""
        return [Path(folder) / f"leaderboard.{suffix}" for suffix in ("json", "csv", "md", "tex", "html")]

    def to_dict(self) -> LeaderboardData:
        """Return the results as plain data, in the layout of a version 1 file."""
        return {"version": LEADERBOARD_VERSION, "boards": self.boards}

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write `leaderboard.json`, `.csv`, `.md`, `.tex` and the self-contained `.html` into `folder`."""
        from mec_gym.benchmark.page import leaderboard_html  # This imports matplotlib, which is slow.

        paths = self.files(folder)
        refuse_existing(paths, overwrite)
        json_path, csv_path, markdown_path, latex_path, html_path = paths
        stamp = f"mec-gym leaderboard, format version {LEADERBOARD_VERSION}"

        write_boards(json_path, self.boards)
        self._write_csv(csv_path)
        write_text(markdown_path, f"<!-- {stamp} -->\n\n{self}")

        latex_tables = "\n".join(markup.board_latex(board) for board in self.boards)
        write_text(latex_path, markup.latex_preamble(stamp, latex_tables) + latex_tables)
        write_text(html_path, leaderboard_html(self.boards, stamp))

    def _write_csv(self, path: Path) -> None:
        """Write one line for each row of each board."""
        row_keys = list(_CSV_ROW_KEYS)
        if not any(has_energy(board) for board in self.boards):
            row_keys = [key for key in row_keys if key not in _CSV_ENERGY_KEYS]
        figure_names = self._figure_names()

        header = (*_CSV_BOARD_KEYS, *row_keys, "objective", "objective_unit", *figure_names, "notes")
        lines = []
        for board in self.boards:
            for row in board["rows"]:
                lines.append(_csv_line(board, row, row_keys, figure_names))
        write_csv(path, header, lines, LEADERBOARD_VERSION)

    def _figure_names(self) -> list[str]:
        """Return the names of the task-specific figures in any row, such as `wait_s`, in order of appearance."""
        names: list[str] = []
        for board in self.boards:
            for row in board["rows"]:
                names.extend(row["figures"])
        return list(dict.fromkeys(names))

    def __str__(self) -> str:
        return "\n".join(markup.board_markdown(board) for board in self.boards)


def _csv_line(board: Board, row: Row, row_keys: list[str], figure_names: list[str]) -> list[object]:
    cells = [board.get(key) for key in _CSV_BOARD_KEYS]
    cells.extend(row.get(key) for key in row_keys)
    cells.append(board["objective"]["name"])
    cells.append(board["objective"]["unit"])
    cells.extend(row["figures"].get(name) for name in figure_names)
    cells.append(" ".join(row["notes"]))
    return cells
