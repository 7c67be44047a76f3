import csv
import re
from pathlib import Path

import pytest
from pytest import approx

from baselines.publishing import RESULTS
from mec_gym import Leaderboard, benchmark, evaluate
from mec_gym.scoring.suite import SUITE_SEED

LABEL = "=SUM(A1) <b>50%</b> | $x_1$"


def rows_of(leaderboard, **wanted):
    return [row for board in leaderboard.boards for row in board["rows"] if wanted.items() <= row.items()]


def test_the_suite_reproduces_the_published_rows():
    ours = benchmark({"mean-channel": "mean-channel"}, built_in=False)
    published = rows_of(Leaderboard.load(RESULTS / "leaderboard.json"), policy="mean-channel")[:4]
    assert ours.boards[0]["suite_version"] == 1
    assert [row["scenario"] for row in rows_of(ours)] == ["paper", "rayleigh", "mobile", "heavy"]
    assert [row["score"] for row in rows_of(ours)] == approx([row["score"] for row in published], rel=1e-6)


def test_several_seeds_make_one_row_and_other_settings_leave_the_suite():
    leaderboard = benchmark({"both": ["local", "computation"]}, built_in=False, episodes=3)
    (row,) = rows_of(leaderboard, scenario="heavy")
    scores = [evaluate(name, episodes=3, seed=SUITE_SEED, scenario="heavy").score for name in ("local", "computation")]
    assert (row["seed_scores"], row["score"]) == (scores, approx(sum(scores) / 2))
    assert "not the standard suite" in str(leaderboard)


def test_files_keep_a_label_as_text_and_are_never_overwritten():
    leaderboard = benchmark({LABEL: "ppo"}, built_in=False, scenarios=["rayleigh"], episodes=3, power="minimal")
    leaderboard.save("out")
    text = {path.suffix: path.read_text(encoding="utf-8") for path in Leaderboard.files("out")}
    assert Leaderboard.load("out/leaderboard.json") == leaderboard
    assert next(csv.DictReader(text[".csv"].splitlines()))["policy"] == f"'{LABEL}"
    assert r"\<b\>50%\</b\> \| \$x\_1\$" in text[".md"]
    assert r"50\%" in text[".tex"] and r"\$x\_1\$" in text[".tex"]
    assert "&lt;b&gt;50%" in text[".html"] and "<b>50" not in text[".html"]
    assert not re.search(r'(src|href)="(?!#|data:)', text[".html"])
    with pytest.raises(FileExistsError):
        leaderboard.save("out")
    assert len(list(Path("out").iterdir())) == 5
