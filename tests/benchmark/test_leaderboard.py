import csv
import json
import re
from pathlib import Path

import pytest
from pytest import approx

from baselines.docs_tables.publishing import RESULTS
from mec_gym import Leaderboard, benchmark, evaluate
from mec_gym.benchmark.json_file import write_boards
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.cli.output import print_board
from mec_gym.support.formatting import format_si

FORMATS = Path(__file__).parents[1] / "data" / "formats"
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


def test_a_version_1_file_loads_whole_and_shrinks():
    stored = json.loads((FORMATS / "1" / "leaderboard.json").read_text())["boards"][0]
    leaderboard = Leaderboard.load(FORMATS / "1" / "leaderboard.json")
    (board,) = leaderboard.boards
    assert stored.pop("rows")[0].items() <= board["rows"][0].items() and stored.items() <= board.items()
    assert Leaderboard(json.loads((FORMATS / "1" / "leaderboard.json").read_text())["boards"]) == leaderboard
    write_boards(Path("new.json"), leaderboard.boards)
    assert Leaderboard.load("new.json") == leaderboard and len(Path("new.json").read_text().splitlines()) < 40


def test_the_tables_show_all_that_a_stored_version_2_file_holds():
    leaderboard = Leaderboard.load(FORMATS / "2" / "leaderboard.json")
    row = leaderboard.boards[0]["rows"][0]
    row |= {"causal_score": 0.321, "learned_from": "tries", "notes": ["Mind the gap."]}
    leaderboard.save("out")
    wait, cost = format_si(row["figures"]["wait_s"], "s"), format_si(row["cost_j"], "J")
    for suffix in ("md", "tex", "html"):
        text = Path(f"out/leaderboard.{suffix}").read_text(encoding="utf-8")
        shown = ("causal 0.321", "several tries at the same block", "Mind the gap.", f"wait {wait}", cost, "decision")
        assert [part for part in shown if part not in text] == []
    line = next(csv.DictReader(Path("out/leaderboard.csv").read_text().splitlines()))
    assert (line["notes"], line["learned_from"]) == ("Mind the gap.", "tries")
    assert float(line["wait_s"]) == row["figures"]["wait_s"]


def test_a_policy_listed_on_some_scenarios_keeps_to_its_columns(capsys):
    leaderboard = benchmark({"local": "local", "oracle": "oracle"}, built_in=False, episodes=2)
    rows_of(leaderboard, policy="oracle", scenario="mobile")[0].update(policy="planner", reference="clairvoyant")
    leaderboard.save("out")
    print_board(leaderboard.boards[0])
    lines = [[cell[:6] for cell in line.split(" | ")] for line in str(leaderboard).splitlines() if "1.0000" in line]
    assert [line[:5] for line in lines] == [
        ["| orac", "1.0000", "1.0000", "-", "1.0000"],
        ["| plan", "-", "-", "1.0000", "-"],
    ]
    assert re.search(r"planner \* +- +- +1.0000 \(\S+\) +- ", capsys.readouterr().out)
    page = Path("out/leaderboard.html").read_text(encoding="utf-8")
    assert re.search(r"<th>planner<br>.*<td>-<td>-<td><b>1.0000", page) and "takes the oracle" in page


def test_a_built_in_agent_is_said_to_be_one_seed_and_one_episode_has_no_interval():
    leaderboard = benchmark({"ppo": "ppo", "imitation": "imitation"}, built_in=False, scenarios=["paper"], episodes=1)
    text = str(leaderboard)
    assert "(ppo, imitation) is one seed, where the published leaderboard has three" in text
    assert "learned from rewards" in text and "learned from the oracle" in text
    assert "95%" not in text and rows_of(leaderboard)[0]["score_low"] is None


@pytest.mark.parametrize(
    ("old", "new"), [('"details"', '"gone"'), ('"score":', '"score":"high","was":'), ('"share":[', '"share":[1,')]
)
def test_a_damaged_file_is_refused_by_name(old, new):
    Path("bad.json").write_text((FORMATS / "2" / "leaderboard.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=r"bad\.json is damaged"):
        Leaderboard.load("bad.json")
