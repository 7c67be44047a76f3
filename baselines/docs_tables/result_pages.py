"""Render the stored results of the leaderboard and of the learning track, without any scoring or training.

The repository keeps the results as JSON. This script writes them into FOLDER as HTML, Markdown, LaTeX and CSV, with the
track's files in a subfolder `track`. `make docs` uses it for the site.

Usage: python -m baselines.docs_tables.result_pages FOLDER
"""

import argparse
from pathlib import Path

from baselines.docs_tables.publishing import RESULTS
from mec_gym import Leaderboard
from mec_gym.track.publishing import write_outputs
from mec_gym.track.result import results_in
from mec_gym.track.study_file import read_study


def write_result_pages(folder: Path) -> None:
    leaderboard = Leaderboard.load(RESULTS / "leaderboard.json")
    leaderboard.save(folder, overwrite=True)

    study = read_study(RESULTS / "track")
    write_outputs(results_in(study), folder / "track")


def main() -> None:
    parser = argparse.ArgumentParser(description="Render the stored leaderboard and learning track.")
    parser.add_argument("folder", type=Path, help="where to write the files, replacing any of the same names")
    write_result_pages(parser.parse_args().folder)


if __name__ == "__main__":
    main()
