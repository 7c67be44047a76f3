"""Traces of tasks alone, and a trace for each user of a cell."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from mec_gym import load_scenario, sample_blocks
from mec_gym.scenarios import BlockSource, CellSource

TASKS = {"path": "tasks.csv", "task_column": "bits"}
PACKETS = {"path": "log.csv", "unit": "db", "link_column": "dev", "value_column": "gain", "time_column": "t"}
OWN = [{"trace": {"columns": {"user_ap": name}}} for name in ("b", "a")]


def steady(rng, blocks):
    return np.tile([1e-9, 2e-9, 3e-9], (blocks, 1))


@pytest.mark.parametrize(
    ("scenario", "gains"), [({"channel": steady}, [1e-9, 2e-9, 3e-9]), ({}, [1e-6 / m**3 for m in (12, 25, 13)])]
)
def test_tasks_alone_meet_drawn_channels(scenario, gains):
    Path("tasks.csv").write_text("job,bits\n1,50000\n2,80000\n3,120000\n")
    source = BlockSource(load_scenario({"extends": "paper", "trace": TASKS} | scenario))
    assert source.whole_trace(0) == approx(np.array([[bits, 0.1, *gains] for bits in (5e4, 8e4, 12e4)]), 1e-9, 0)
    assert source.mean_gains == approx(gains, 1e-9, 0)


def test_measured_gains_and_a_channel_function_clash():
    Path("tasks.csv").write_text("user_helper,user_ap,helper_ap,bits\n1e-9,1e-9,1e-9,50000\n")
    with pytest.raises(ValueError, match=r"not both.*columns = \{\}"):
        sample_blocks(1, {"trace": TASKS, "channel": steady})


def test_each_user_replays_its_own_link_on_one_clock():
    # Device b joins late. At second t, a reads -80 - t and b -100 - t.
    rows = [f"{t},{name},{level - t}" for t in range(20) for name, level in (("a", -80), ("b", -100))[: 1 + (t > 4)]]
    Path("log.csv").write_text("\n".join(["t,dev,gain", *rows]))
    scenario = load_scenario({"extends": "paper", "trace": PACKETS, "users": [OWN[0] | {"bits": 7}, OWN[1]]})
    assert load_scenario(scenario.to_dict()) == scenario
    cells = CellSource(scenario).draw([np.random.default_rng(seed) for seed in range(60)], 3)
    levels = 10 * np.log10(cells.blocks[:-1, ..., 3])
    assert levels[..., 1] - levels[..., 0] == approx(20) and np.diff(levels, axis=0) == approx(-1)
    assert (levels[..., 0].max(), levels[..., 0].min()) == approx((-105, -119))
    assert (cells.blocks[..., 0] == [7, 1e5]).all() and cells.blocks[..., 2] == approx(1e-6 / 12**3, 1e-9, 0)


def test_heterogeneous_users_of_one_trace_start_apart():
    np.save("gains.npy", np.arange(1, 301).reshape(100, 3) * 1e-12)
    source = CellSource(load_scenario({"trace": {"path": "gains.npy"}, "each_user": {"snr_gap": [1, 2]}}))
    gains = source.draw([np.random.default_rng(0)], 5).blocks[:-1, 0, :, 2] * 1e12
    assert np.diff(gains, axis=0) == approx(3) and len(set(gains[0])) > 5


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"users": OWN}, r"Add a \[trace\]"),
        ({"trace": PACKETS, "users": [OWN[0], {}]}, "User 1 has no trace"),
        ({"trace": PACKETS, "users": [{"trace": {"path": "other.csv"}}]}, r"path in \[trace\]"),
        ({"trace": PACKETS, "users": [{"trace": {"colums": 1}}]}, "User 0: trace: .*'columns'"),
    ],
)
def test_a_fault_is_named(scenario, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(scenario)
