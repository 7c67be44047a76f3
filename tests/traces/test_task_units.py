"""Task sizes in other units than bits. Each expected value is worked out by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mec_gym import load_scenario, sample_blocks
from mec_gym.cli.main import app
from mec_gym.traces import Trace, load_trace, load_traces

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bits_in_file(path, task_column, **keys):
    return load_trace(Trace(path=path, task_column=task_column, **keys))[:, -1].tolist()


def bits_in(text, task_column=1, **keys):
    Path("jobs.csv").write_text(text, encoding="utf-8")
    return bits_in_file("jobs.csv", task_column, **keys)


def bits_under(name, **keys):
    return bits_in(f"job;{name}\na;12\nb;25\n", name, **keys)


NAMES_BY_BITS_PER_UNIT = {
    1: ["size", "task_bits", "packet_size", "size_min", "TB_size", "NodeB_bits", "bits/slot", "b", "size (-)"],
    8: ["size_bytes", "Bytes", "length (octets)", "Size (B)", "size_B", "numbytes", "bytes per packet", "bytecount"],
    1e3: ["size (Kbit)", "kilobits"],
    8e3: ["Size (KB)", "taskSizeKB", "Size/kB", "SIZEKB", "KBytes", "Size..KB.", "taille (Ko)", "大小KB"],
    8192: ["KiB", "sizeKiB", "kibibytes"],
    1e6: ["data_mbit", "SIZE_MBITS", "task bits (Mbit)"],
    8e6: ["size [MB]", "size in MB", "Mega Bytes"],
}


@pytest.mark.parametrize(("bits_per_unit", "names"), NAMES_BY_BITS_PER_UNIT.items())
def test_the_unit_in_a_name(bits_per_unit, names):
    for name in names:
        assert bits_under(name) == [12 * bits_per_unit, 25 * bits_per_unit], name


@pytest.mark.parametrize(
    "name", ["size_kb", "mb", "sizeKb", "size (b)", "size (1000 bytes)", "size (K)", "L_k_bits", "size_KB (MB)"]
)
def test_an_ambiguous_unit_is_asked_for(name):
    with pytest.raises(ValueError, match=r"is ambiguous\. Set `task_unit` to"):
        bits_under(name)


def test_task_unit_resolves_an_ambiguous_name():
    assert bits_under("size_kb", task_unit="kbit") == [12e3, 25e3]
    assert bits_under("size_kb", task_unit="KB") == [96e3, 200e3]
    assert bits_under("Size (KB)", task_unit="KiB") == [98_304, 204_800]
    assert bits_under("size", task_unit="bytes") == [96, 200]


@pytest.mark.parametrize(
    "name", ["cpu_cycles", "Mcycles", "cycles per bit", "duration_ms", "t (s)", "Mbps", "kB/s", "bitrate", "packets"]
)
def test_a_unit_of_another_quantity_is_refused(name):
    with pytest.raises(ValueError, match="no unit of size"):
        bits_under(name)


@pytest.mark.parametrize("name", ["Size (KB)", "size_kb", "packets"])
def test_task_unit_overrides_a_name_with_a_warning(name):
    with pytest.warns(UserWarning, match="but is read as 'B'. Check `task_unit`"):
        assert bits_under(name, task_unit="B") == [96, 200]


def test_an_unknown_word_in_brackets_may_be_a_unit():
    with pytest.warns(UserWarning, match="read as bits. If 'words' is its unit"):
        assert bits_under("size (words)") == [12, 25]
    assert bits_under("size (input)", task_unit="bit") == [12, 25]


def test_a_letter_that_tells_columns_apart_is_no_unit():
    assert bits_in("size_A,size_B\n5,12\n7,25\n") == [12, 25]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task_column": 1, "task_unit": "kb"}, "'kb' is ambiguous. Choose from: bit, kbit"),
        ({"task_column": 1, "task_unit": "ms"}, "Unknown unit of size 'ms'. Choose from: bit, kbit"),
        ({"task_unit": "kB"}, "task_unit needs a task_column"),
    ],
)
def test_a_wrong_task_unit(keys, message):
    Path("jobs.csv").write_text("job,size\na,12\n")
    with pytest.raises(ValueError, match=message):
        load_trace(Trace(path="jobs.csv", **keys))


@pytest.mark.parametrize(
    "text",
    [
        "job,size\na,12 KB\nb,1.5 MB\nc,0\nd,300 B\n",
        "a;12KB\nb;1,5 MB\nc;0 B\nd;300 bytes\n",
        "job size\na 12KB\nb 1.5MB\nc 0B\nd 300B\n",
        "a 12 KB\nb 1.5 MB\nc 0 B\nd 300 B\n",
        "job,size,unit\na,12,KB\nb,1.5,MB\nc,0,\nd,300,B\n",
        "job,bytes\na,12 KB\nb,1.5 MB\nc,0\nd,300\n",
    ],
)
def test_units_in_the_cells(text):
    assert bits_in(text) == [96e3, 12e6, 0, 2400]


def test_unclear_units_in_the_cells():
    with pytest.raises(ValueError, match=r"row 2.*'kb' is ambiguous"):
        bits_in("job,size\na,12 kb\nb,25 kb\n")
    assert bits_in("job,size\na,12 kb\nb,25 kb\n", task_unit="kbit") == [12e3, 25e3]
    with pytest.raises(ValueError, match=r"row 3.*25 has no unit"):
        bits_in("job,size\na,12 KB\nb,25\nc,7 KB\n")
    with pytest.raises(ValueError, match="may group thousands"):
        bits_in("job;size\na;1,200 KB\nb;25 KB\n")
    with pytest.warns(UserWarning, match="`task_unit` 'MB' is not used"):
        assert bits_in("job,size\na,12 KB\nb,25 KB\n", task_unit="MB") == [96e3, 200e3]


def test_a_gain_cannot_have_a_unit_of_size():
    with pytest.raises(ValueError, match="'25 KB' in column 'rssi' is no number"):
        bits_in("rssi,size\n-70,12 KB\n25 KB,25 KB\n", columns={"user_ap": "rssi"}, unit="db")


def test_the_names_of_variables_and_of_binary_columns():
    sizes = np.array([12.0, 25.0])
    frame = pd.DataFrame({"job": ["a", "b"], "size_KB": sizes})
    frame.to_parquet("jobs.parquet")
    frame.to_excel("jobs.xlsx", index=False)
    np.savez("jobs.npz", size_KB=sizes)
    savemat("jobs.mat", {"run": {"size_KB": sizes, "deadline": [1, 2]}})
    for path in ("jobs.parquet", "jobs.xlsx", "jobs.npz", "jobs.mat"):
        assert bits_in_file(path, "size_KB") == [96e3, 200e3]
    assert bits_in_file("jobs.npz", 0) == [96e3, 200e3]
    savemat("matrix.mat", {"tasksKB": np.column_stack([sizes, sizes])})
    assert bits_in_file("matrix.mat", 1) == [96e3, 200e3]


def test_each_user_has_a_unit():
    Path("jobs.csv").write_text("first,second (MB),third\n12,1,3\n25,2,4\n")
    users = [
        {"trace": {"task_column": "first"}},
        {"trace": {"task_column": "second", "task_unit": "MB"}},
        {"trace": {"task_column": "third", "task_unit": "B"}},
    ]
    trace = {"path": "jobs.csv", "task_column": "first", "columns": {}, "task_unit": "kB"}
    scenario = load_scenario({"trace": trace, "users": users})
    found = [bits.ravel().tolist() for bits in load_traces(scenario.traces)]
    assert found == [[96e3, 200e3], [8e6, 16e6], [24, 32]]


def test_the_key_is_stored_only_if_it_is_used():
    assert "task_unit" not in Trace(path="jobs.csv", task_column=1).model_dump()
    assert Trace(path="jobs.csv", task_column=1, task_unit="KB").model_dump()["task_unit"] == "kB"


@pytest.mark.parametrize(("name", "flags"), [("Size (KB)", []), ("size", ["--task-unit", "KB"])])
def test_the_command_shows_the_unit_and_prints_the_key(capsys, name, flags):
    Path("jobs.csv").write_text(f"job,{name}\na,12\nb,25\n")
    command = ["trace", "jobs.csv", "--task-column", name, *flags]
    app([*command, "--json"], standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["tasks"]["unit"] == "kB"
    app(command, standalone_mode=False)
    printed = capsys.readouterr().out
    assert "read as kB: 96,000 to 200,000 bits" in printed
    assert 'task_unit = "kB"' in printed
    Path("jobs.toml").write_text(printed[printed.index("[trace]") :])
    assert set(sample_blocks(30, "jobs.toml").task_bits) == {96e3, 200e3}
