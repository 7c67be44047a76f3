"""Rows with a blank cell too many are read as they were meant, or refused with their row and the cause."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mec_gym import read_trace

NAMES = ["way", "time", "uh", "ua", "ha", "bad"]
LEVELS = [[-70 - row, -90 - row, -80 - row] for row in range(6)]
STRAY_ROWS = {"first": [0], "one": [3], "half": [0, 2, 4], "most": [0, 1, 2, 4, 5], "all": range(6)}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def levels_in(text, columns, **options):
    Path("log.txt").write_text(text)
    gains = read_trace("log.txt", columns, "db", **options)
    return np.round(10 * np.log10(gains), 9).tolist()


def log_with_strays(stray_rows, position, delimiter, has_header):
    lines = [delimiter.join(NAMES)] if has_header else []
    for row, levels in enumerate(LEVELS):
        cells = ["UL" if row % 2 else "DL", str(row), *map(str, levels), "0"]
        if row in stray_rows:
            cells.insert(position, " " if delimiter == "\t" else "")
        lines.append(delimiter.join(cells))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("share", STRAY_ROWS)
@pytest.mark.parametrize("position", [0, 3, 5, 6], ids=["before", "between", "after", "at the end"])
def test_no_row_is_lost_or_shifted(share, position, recwarn):
    warnings.simplefilter("always")
    ways = [(True, ["uh", "ua", "ha"]), (True, [2, 3, 4])]
    if share != "all":
        ways.append((False, [2, 3, 4]))
    delimiters_and_missing = [("\t", "error"), (",", "drop"), (";", "hold"), ("|", "dead")]
    for (has_header, columns), (delimiter, missing) in itertools.product(ways, delimiters_and_missing):
        recwarn.clear()
        text = log_with_strays(STRAY_ROWS[share], position, delimiter, has_header)
        assert levels_in(text, columns, missing=missing) == LEVELS
        messages = [str(warning.message) for warning in recwarn]
        if position > 4:
            assert not messages
        else:
            first_row = STRAY_ROWS[share][0] + 1 + has_header
            assert len(messages) == 1
            assert f"row {first_row}: it has a blank cell too many" in messages[0]


def test_packets_under_a_header_that_starts_with_a_blank():
    text = "\ttime\tue\tgain\tbad\nDL\t0\t1\t-90\t \t0\nUL\t0\t2\t-70 \t0\nDL\t1\t1\t-91\t \t0\nUL\t1\t1\t-92 \t0\n"
    assert levels_in(text, {"user_ap": "1"}, link_column="ue", value_column="gain") == [[-90], [-91], [-92]]


@pytest.mark.parametrize("missing", ["error", "hold", "drop", "dead"])
@pytest.mark.parametrize("row", ["1,-71,,-91,,0", "1,-71,,-91,0,"])
def test_it_is_not_guessed_which_blank_is_stray(row, missing):
    text = f"t,a,b,c,bad\n0,-70,-90,-80,0\n{row}\n2,-72,-92,-82,0\n"
    with pytest.raises(ValueError, match=r"row 3: it has 6 cells.*unclear which of its blank cells"):
        levels_in(text, {"user_ap": "c"})
    with pytest.warns(UserWarning) as caught:
        assert levels_in(text, {"user_ap": "c"}, missing="drop") == [[-80], [-82]]
    assert any("unclear which" in str(warning.message) for warning in caught)
    assert levels_in(text, {"user_ap": "a"}, missing=missing) == [[-70], [-71], [-72]]


def test_a_value_that_moves_into_an_empty_column():
    with pytest.raises(ValueError, match=r"row 3.*unclear which"):
        levels_in("t,a,b,note\n0,-70,-90,\n1,,-71,-91,\n2,-72,-92,\n", {"user_ap": "b"})


@pytest.mark.parametrize(
    "text",
    [
        "t,a,b\n0,-70,-90,\n1,,-91,\n2,-72,-92,\n",
        "t,a,b\n0,-70,-90\n1,,-91,\n2,-72,-92,\n",
        "t,a,b\n0,,-90\n1,,-91,\n2,,-92\n",
        "0,,-90\n1,,-91\n2,,-92\n",
    ],
)
def test_gaps_and_closing_separators_move_nothing(text):
    assert levels_in(text, {"user_ap": 2}) == [[-90], [-91], [-92]]


@pytest.mark.parametrize("columns", [{"user_ap": "a"}, {"user_ap": 1}])
def test_a_stray_cell_in_the_header(columns):
    with pytest.warns(UserWarning, match="row 1: the header has a blank cell"):
        assert levels_in("t,,a,b\n0,-70,-90\n1,-71,-91\n", columns) == [[-70], [-71]]


def test_a_stray_cell_far_down_the_file():
    text = "t,a,b\n" + "".join(f"{row},-70,-90\n" for row in range(600)) + "600,,-71,-91\n"
    with pytest.warns(UserWarning, match="row 602: it has a blank cell too many"):
        assert levels_in(text, {"user_ap": "b"})[-1] == [-91]


def test_a_row_that_was_pushed_right_in_a_sheet():
    rows = [["t", "a", "b", None], [0, -70, -90, None], [1, None, -71, -91], [2, -72, -92, None]]
    pd.DataFrame(rows).to_excel("log.xlsx", header=False, index=False)
    with pytest.warns(UserWarning, match="row 3: it has a blank cell too many"):
        gains = read_trace("log.xlsx", {"user_ap": "b"}, "db")
    np.testing.assert_allclose(10 * np.log10(gains.ravel()), [-90, -91, -92])


def test_a_ragged_row_is_not_lost_silently_on_a_clock():
    text = "t,a\n0,-70\n1,-71,5,6\n2,-72\n3,-73\n4,-74\n"
    with pytest.warns(UserWarning, match="row 3: it has 4 cells, but the table has 2.*count as missing"):
        assert levels_in(text, {"user_ap": "a"}, time_column="t", missing="hold")[:3] == [[-70], [-70], [-72]]


def test_a_comma_before_a_lone_value_is_not_taken_for_a_decimal_mark():
    with pytest.raises(ValueError, match="decimal mark or a stray separator"):
        levels_in("loss\n70\n,71\n72\n", {"user_ap": 0})
