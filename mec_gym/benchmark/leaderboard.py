"""Benchmark results, and the files they are kept in."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

from mec_gym.benchmark import markup
from mec_gym.benchmark.json_file import read_boards, write_boards
from mec_gym.benchmark.tables import has_energy
from mec_gym.scoring.summary import Board, complete
from mec_gym.support.files import PathLike, refuse_existing, write_csv, write_text

# Of `to_dict` and the tables, which have only gained entries. The JSON file has a version of its own.
LEADERBOARD_VERSION = 1
_CSV_BOARD_KEYS = ("env_id", "interface", "suite_version", "episodes")
_CSV_ROW_KEYS = (
    *("scenario", "policy", "score", "score_low", "score_high", "worst_score", "late_rate", "outage_rate", "energy_j"),
    *("cost_j", "decision_time_s", "reference", "clairvoyant_score", "uses_oracle", "trained_on", "seeds"),
    *("causal_score", "learned_from", "batched", "leaves_work", "causal_low", "causal_high", "value"),
)
_CSV_ENERGY_KEYS = ("late_rate", "outage_rate", "energy_j", "cost_j", "leaves_work")


class LeaderboardData(TypedDict):
    version: int
    boards: list[Board]


@dataclass(frozen=True)
class Leaderboard:
    """One board for each environment scored. A board's `rows` has an entry for each scenario and policy.

    Printed, it is Markdown.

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
            complete(board)

    def __setstate__(self, state: dict[str, list[Board]]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def load(cls, path: PathLike) -> "Leaderboard":
        """Read a `leaderboard.json` of any version so far."""
        return cls(read_boards(Path(path)))

    @staticmethod
    def files(folder: PathLike) -> list[Path]:
        return [Path(folder) / f"leaderboard.{suffix}" for suffix in ("json", "csv", "md", "tex", "html")]

    def to_dict(self) -> LeaderboardData:
        """Plain data, laid out as a version 1 file."""
        return {"version": LEADERBOARD_VERSION, "boards": self.boards}

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write `leaderboard.json`, `.csv`, `.md`, `.tex` and the self-contained `.html`."""
        from mec_gym.benchmark.page import page

        json, csv, markdown, latex, html = paths = self.files(folder)
        refuse_existing(paths, overwrite)
        write_boards(json, self.boards)
        self._write_csv(csv)
        stamp = f"mec-gym leaderboard, format version {LEADERBOARD_VERSION}"
        write_text(markdown, f"<!-- {stamp} -->\n\n{self}")
        body = "\n".join(map(markup.latex, self.boards))
        write_text(latex, markup.latex_preamble(stamp, body) + body)
        write_text(html, page(self.boards, stamp))

    def _write_csv(self, path: Path) -> None:
        rows = [(board, row) for board in self.boards for row in board["rows"]]
        figures = list(dict.fromkeys(name for _, row in rows for name in row["figures"]))
        row_keys = list(_CSV_ROW_KEYS)
        if not any(map(has_energy, self.boards)):
            row_keys = [key for key in row_keys if key not in _CSV_ENERGY_KEYS]
        lines = []
        for board, row in rows:
            cells = [*map(board.get, _CSV_BOARD_KEYS), *map(row.get, row_keys)]
            cells += [board["objective"]["name"], board["objective"]["unit"], *map(row["figures"].get, figures)]
            lines.append([*cells, " ".join(row["notes"])])
        header = (*_CSV_BOARD_KEYS, *row_keys, "objective", "objective_unit", *figures, "notes")
        write_csv(path, header, lines, LEADERBOARD_VERSION)

    def __str__(self) -> str:
        return "\n".join(map(markup.markdown, self.boards))
