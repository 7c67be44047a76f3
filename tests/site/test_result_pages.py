"""The pages of results that `make docs` rendered from the committed JSON files."""

from baselines.docs_tables.publishing import RESULTS, ROOT
from mec_gym import LearnerResult

PAGES = ROOT / "site" / "results"


def table_lines(path):
    return [line for line in path.read_text(encoding="utf-8").splitlines() if line.startswith("|")]


def test_the_committed_leaderboard_has_the_tables_of_its_json():
    committed_tables = table_lines(RESULTS / "leaderboard.md")
    assert committed_tables
    assert committed_tables == table_lines(PAGES / "leaderboard.md")
    assert "MecOffload-v0" in (PAGES / "leaderboard.html").read_text(encoding="utf-8")


def test_the_tracks_page_has_each_learners_score():
    track_page = (PAGES / "track" / "track.html").read_text(encoding="utf-8")
    for result in LearnerResult.load(RESULTS / "track"):
        assert f"{result.score:.3f}" in track_page
