"""A row of units under the header counts as units in the names do."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mec_gym import read_trace
from mec_gym.traces import Trace, load_trace

BITS = [96e3, 200e3, 144e3]
TASK_FILES = {
    "bare": "time,size\ns,KB\n0,12\n1,25\n2,18\n",
    "square brackets": "time;size\n[ms];[kB]\n0;12\n1;25\n2;18\n",
    "spaces": "time size\n(s) (KB)\n0 12\n1 25\n2 18\n",
    "a dash": "time,size\n-,KB\n0,12\n1,25\n2,18\n",
    "a blank": "time\tsize\n\tKB\n0\t12\n1\t25\n2\t18\n",
    "aligned": "time   size\n         KB\n0        12\n1        25\n2        18\n",
    "an unknown unit": "time,size\nSekunden,kByte\n0,12\n1,25\n2,18\n",
    "times of day": "time,size\nhh:mm:ss,KB\n09:00:00,12\n09:00:01,25\n09:00:02,18\n",
    "comments": "# time size\n# s KB\n0 12\n1 25\n2 18\n",
    "a title and a rule": "Run 3\n\ntime|size\ns|KB\n----|----\n0|12\n1|25\n2|18\n",
    "joined files": "time,size\ns,KB\n0,12\ntime,size\ns,KB\n1,25\n2,18\n",
    "a stray cell": "time,size\ns,,KB\n0,12\n1,25\n2,18\n",
}
TASK_KEYS = [
    {"task_column": "size"},
    {"task_column": 1},
    {"task_column": "size", "time_column": "time"},
    {"task_column": 1, "time_column": 0},
]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def written(text):
    Path("log.csv").write_text(text)
    return "log.csv"


def bits_in(path, **keys):
    return load_trace(Trace(path=path, **keys))[:, -1].tolist()


@pytest.mark.parametrize("text", TASK_FILES.values(), ids=TASK_FILES)
def test_units_of_tasks(text):
    for keys in TASK_KEYS:
        assert bits_in(written(text), **keys) == BITS, keys


def test_units_in_a_sheet():
    rows = [["Jobs", None], ["time", "size"], ["s", "KB"], [0, 12], [1, 25], [2, 18]]
    pd.DataFrame(rows).to_excel("log.xlsx", header=False, index=False)
    for keys in TASK_KEYS:
        assert bits_in("log.xlsx", **keys) == BITS, keys


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("n,t,x\n-,s,linear\n1,0,1e-9\n2,1,1e-8\n", {}),
        ("n;t;x\n[-];[ms];[dB]\n1;0;-90\n2;1;-80\n", {}),
        ("n t x\n(1) (s) (W)\n1 0 1e-10\n2 1 1e-9\n", {"transmit_dbm": 20}),
        ("n,t,x\n#,s,mW\n1,0,1e-7\n2,1,1e-6\n", {"transmit_dbm": 20}),
        ("n,t,x,size\n,s,dBm,KB\n1,0,-70,12\n2,1,-60,25\n", {"transmit_dbm": 20}),
    ],
)
def test_units_of_gains(text, options):
    for column, time_column in [("x", None), ("x", "t"), (2, None), (2, 1)]:
        gains = read_trace(written(text), {"user_ap": column}, time_column=time_column, **options)
        np.testing.assert_allclose(gains.ravel(), [1e-9, 1e-8])


def test_links_keep_their_names_above_units():
    path = written("user_ap,helper_ap,user_helper\nmW,mW,mW\n1e-9,2e-9,3e-9\n")
    np.testing.assert_allclose(read_trace(path, transmit_dbm=0), [[3e-9, 1e-9, 2e-9]])


def test_a_unit_that_is_no_size_is_refused():
    with pytest.raises(ValueError, match="'ms', which is no unit of size"):
        bits_in(written("time,work\ns,ms\n0,12\n1,25\n"), task_column="work")


def test_too_few_units_between_spaces():
    with pytest.warns(UserWarning, match="write - under each column that has no unit"):
        bits_in(written("time job size\ns KB\n0 7 12\n1 8 25\n"), task_column="size")


def test_a_first_row_with_a_lost_reading_is_no_row_of_units():
    with pytest.raises(ValueError, match="row 2, column 'size': the value is missing"):
        bits_in(written("class,size\nB,-\nA,12\nB,25\n"), task_column="size")


def test_names_that_are_units_stay_a_header_under_a_title():
    assert bits_in(written("Run 3,indoors\ns,bytes\n0,12\n1,25\n"), task_column="bytes") == [96, 200]


def test_a_row_that_gives_no_unit():
    keys = {"task_column": "size", "time_column": "time"}
    assert bits_in(written("time,size\n[-],[-]\n0,12\n1,25\n"), **keys) == [12, 25]
    with pytest.warns(UserWarning, match="row 2: it has only dashes"):
        assert bits_in(written("time,size\n-,-\n0,12\n1,25\n"), **keys) == [12, 25]
    with pytest.warns(UserWarning, match="dead in 1 of 3"):
        assert bits_in("log.csv", task_column="size", missing="dead") == [0, 12, 25]
