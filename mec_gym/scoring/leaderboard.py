"""Benchmark results, and the files they are kept in."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mec_gym.scoring import tables
from mec_gym.support.files import PathLike, read_json, refuse_existing, write_csv, write_json, write_text

LEADERBOARD_VERSION = 1
_CSV_BOARD_KEYS = ("env_id", "interface", "suite_version", "episodes")
_CSV_ROW_KEYS = (
    *("scenario", "policy", "score", "score_low", "score_high", "worst_score", "late_rate", "outage_rate", "energy_j"),
    *("cost_j", "decision_time_s", "reference", "clairvoyant_score", "uses_oracle", "trained_on", "seeds"),
)


@dataclass(frozen=True)
class Leaderboard:
    """One board for each environment scored. A board's `rows` has an entry for each scenario and policy."""

    boards: list[dict[str, Any]] = field(repr=False)

    @classmethod
    def load(cls, path: PathLike) -> "Leaderboard":
        """Read a `leaderboard.json`."""
        boards = read_json(Path(path), LEADERBOARD_VERSION).get("boards")
        if not isinstance(boards, list):
            raise ValueError(f"{path} is no leaderboard: it lacks 'boards'.")
        return cls(boards)

    @staticmethod
    def files(folder: PathLike) -> list[Path]:
        return [Path(folder) / f"leaderboard.{suffix}" for suffix in ("json", "csv", "md", "tex", "html")]

    def to_dict(self) -> dict[str, Any]:
        return {"version": LEADERBOARD_VERSION, "boards": self.boards}

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write `leaderboard.json`, `.csv`, `.md`, `.tex` and the self-contained `.html`."""
        from mec_gym.scoring.page import page

        json, csv, markdown, latex, html = paths = self.files(folder)
        refuse_existing(paths, overwrite)
        write_json(json, self.to_dict())
        lines = (
            [*map(board.get, _CSV_BOARD_KEYS), *map(row.get, _CSV_ROW_KEYS)]
            for board in self.boards
            for row in board["rows"]
        )
        write_csv(csv, (*_CSV_BOARD_KEYS, *_CSV_ROW_KEYS), lines, LEADERBOARD_VERSION)
        stamp = f"mec-gym leaderboard, format version {LEADERBOARD_VERSION}"
        write_text(markdown, f"<!-- {stamp} -->\n\n{self}")
        write_text(latex, f"% {stamp}. Needs \\usepackage{{booktabs}}.\n" + "\n".join(map(tables.latex, self.boards)))
        write_text(html, page(self.boards, stamp))

    def __str__(self) -> str:
        return "\n".join(map(tables.markdown, self.boards))
