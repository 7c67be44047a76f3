from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat

from mec_gym import read_trace, sample_blocks

DECIBELS = np.array([[22.5, 13.25, 21], [24, 11.5, 19.75], [20.25, 12, 23.5]])
GAINS = 10 ** ((DECIBELS - 115) / 10)
HEADER, ROWS = "time,uh,ua,ha\n", "0,22.5,13.25,21\n250,24,11.5,19.75\n500,20.25,12,23.5\n"
CLEAN = HEADER + ROWS
SAME_AS_CLEAN = {
    "clean": CLEAN,
    "header in the last comment": "# Task: walking\n# Rate: 4 Hz\n# Columns: " + CLEAN,
    "title": "Run 3, by the window\n\n" + CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces under commas": "# " + HEADER + ROWS.replace(",", " "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas on rows": HEADER + ROWS.replace("\n", ",\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "capitals": CLEAN.upper(),
    "quotes": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "Windows lines": CLEAN.replace("\n", "\r\n"),
}


def read(text, encoding="utf-8", **options):
    Path("trace.csv").write_bytes(text.encode(encoding))
    return read_trace("trace.csv", **{"columns": ["uh", "ua", "ha"], "unit": "db", "offset_db": -115} | options)


def assert_gains(found, expected=GAINS):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("text", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_as_people_save_it(text, encoding):
    assert_gains(read(text, encoding))


def test_columns_by_position_and_by_the_blocks_names():
    assert_gains(read(ROWS, columns=[3, 1, 2]), GAINS[:, [2, 0, 1]])
    named = "t,gain_helper_ap_db,gain_user_helper_db,gain_user_ap_db\n" + ROWS
    assert_gains(read(named, columns=None, unit=None), GAINS[:, [1, 2, 0]])


def test_arrays():
    named = dict(zip("abc", GAINS.T, strict=True))
    np.savetxt("plain.txt", GAINS)
    np.save("plain.npy", GAINS)
    np.savez("two.npz", gains=GAINS, other=2 * GAINS)
    np.savez("named.npz", **named)
    savemat("plain.mat", {"gains": GAINS})
    savemat("named.mat", named)
    for path in ("plain.txt", "plain.npy", "plain.mat"):
        assert_gains(read_trace(path))
    for path in ("named.npz", "named.mat"):
        assert_gains(read_trace(path, ["c", "b", "a"]), GAINS[:, ::-1])
    assert_gains(read_trace("two.npz", variable="other"), 2 * GAINS)
    with pytest.raises(ValueError, match=r"gains, other.*variable"):
        read_trace("two.npz")


@pytest.mark.parametrize(("save", "path"), [(np.save, "objects.npy"), (np.savez, "objects.npz")])
def test_nothing_is_unpickled(save, path):
    save(path, GAINS.astype(object))
    with pytest.raises(ValueError, match="plain"):
        read_trace(path)


@pytest.mark.parametrize("mark", ["-", "", "NaN"])
def test_missing_cells(mark):
    text = CLEAN.replace("11.5", mark)
    with pytest.raises(ValueError, match="row 3, column 'ua': the value is missing"):
        read(text)
    with pytest.warns(UserWarning, match="dropped 1 of 3"):
        assert_gains(read(text, missing="drop"), GAINS[[0, 2]])
    with pytest.warns(UserWarning, match="held the last value in 1 of 3"):
        assert_gains(read(text, missing="hold")[1], [GAINS[1, 0], GAINS[0, 1], GAINS[1, 2]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"unit": None}, "row 2.*unit is ambiguous"),
        (CLEAN, {"columns": None}, "4 columns.*ambiguous"),
        ("time,uh,uh,ha\n" + ROWS, {"columns": ["uh", "time", "ha"]}, "'uh' is ambiguous"),
        (CLEAN, {"columns": ["uh", "ua", "haa"]}, "Did you mean 'ha'"),
        (CLEAN, {"columns": ["uh", "uh", "ha"]}, "used once"),
        (CLEAN, {"unit": "dbm"}, "transmit_dbm"),
        (CLEAN, {"rows": (1, 9)}, "from 2 to 3, got 9"),
        (CLEAN.replace("11.5", "oops"), {}, "row 3: 'oops'"),
        (CLEAN.replace(",11.5", ""), {}, "row 3: it has 3 cells"),
        (CLEAN.replace("11.5", "inf"), {}, "row 3.*above"),
        (CLEAN.replace("11.5", "-11.5"), {"unit": "linear"}, "row 3.*negative"),
        (CLEAN.replace("22.5", "-"), {"missing": "hold"}, "row 2.*none before it"),
        ("a,b\n1,2\n3,4\n", {"columns": None}, "2 column.*three links"),
        (HEADER, {}, "no rows"),
    ],
)
def test_nothing_is_guessed(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_an_oversized_file_is_refused_unread():
    with Path("huge.csv").open("wb") as file:
        file.truncate(256_000_001)
    with pytest.raises(ValueError, match="the limit is 256,000,000"):
        read_trace("huge.csv")


def rows_played(seed, episode_blocks, **trace):
    """The trace's gains and tasks both encode the row's number."""
    np.save("rows.npy", np.arange(1, 51)[:, None] * [1e-10, 1e-10, 1e-10, 1e5])
    scenario = {"trace": {"path": "rows.npy", "columns": [0, 1, 2], "task_column": 3, **trace}}
    env = gym.make("MecOffload-v0", scenario=scenario, episode_blocks=episode_blocks)
    observation, rows, truncated = env.reset(seed=seed)[0], [], False
    while not truncated:
        np.testing.assert_allclose(observation, observation[0], atol=1e-6)
        rows.append(round(10 ** observation[0]) - 1)
        observation, _, _, truncated, _ = env.step(np.zeros(7))
    return rows


def test_episodes_replay_held_out_rows_from_seeded_places():
    episodes = [rows_played(seed, 5, rows=[30, 45]) for seed in (0, 1, 2, 3, 0)]
    assert all(rows == list(range(rows[0], rows[0] + 5)) and 30 <= rows[0] <= 40 for rows in episodes)
    assert episodes[0] == episodes[4] != episodes[1]


def test_the_end_of_a_trace_truncates():
    rows = rows_played(0, 100)
    assert rows == list(range(rows[0], 50))


def test_links_that_a_trace_leaves_out_are_drawn():
    Path("drive.csv").write_text("speed,RSRP\n3,-80\n4,-90\n")
    trace = {"path": "drive.csv", "columns": {"user_ap": "RSRP"}, "unit": "db"}
    blocks = sample_blocks(50, {"extends": "paper", "trace": trace})
    assert_gains(np.unique(blocks.gain_user_ap), [1e-9, 1e-8])
    assert_gains(blocks.table[:, [2, 4]], np.tile([1e-6 / 12**3, 1e-6 / 13**3], (50, 1)))
