"""`mec-gym trace`, `mec-gym scenario` and the flags that describe a trace."""

import inspect
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from typer.testing import CliRunner

from mec_gym import load_scenario, read_trace
from mec_gym.cli.main import app
from mec_gym.cli.scenario_flags import ScenarioFlags
from mec_gym.traces.settings import Trace

PACKETS = "time,rx,rssi\n0,007,-71\n0,010,-88\n1,007,-200\n1,010,-90\n2,007,-73\n2,010,-89\n"
FLAGS = "--link-column rx --columns user_helper=007,user_ap=010 --transmit-dbm 10 --missing-values -200 --missing hold"


def run(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).stdout


def test_every_argument_is_a_key_and_a_flag():
    arguments = set(inspect.signature(read_trace).parameters)
    assert arguments | {"task_column", "task_unit"} == set(Trace.model_fields)
    assert arguments - {"path"} <= set(vars(ScenarioFlags()))


@pytest.mark.filterwarnings("ignore:.*held the last value")
def test_the_printed_lines_replay_what_was_shown():
    Path("log.csv").write_text(PACKETS)
    printed = run(f"trace log.csv {FLAGS} --plot log.png")
    assert re.search(r"user-helper +007 +3 +1 +-83.0 dB +-81.0 dB +-81.0 dB", printed)
    assert re.search("helper-AP +drawn", printed) and Image.open("log.png").width > 500
    Path("mine.toml").write_text(printed[printed.index("[trace]") :])
    gains = read_trace(**load_scenario("mine.toml").to_dict()["trace"])
    assert 10 * np.log10(gains) == approx(np.array([[-81, -98], [-81, -100], [-83, -99]]))
    assert json.loads(run("trace mine.toml --json"))["links"]["user_ap"]["median_db"] == approx(-99)


def test_columns_are_shown_even_if_the_links_are_unclear():
    Path("log.csv").write_text(PACKETS)
    result = CliRunner().invoke(app, ["trace", "log.csv"])
    assert re.search("time +times.*rx +ids.*rssi +numbers", result.stdout, re.DOTALL)
    assert "link_column" in str(result.exception)


def test_other_recordings_keep_a_runs_links():
    before = {"trace": {"path": {"user_ap": "a.csv"}, "unit": "dbm", "transmit_dbm": 14, "rows": [0, 9]}}
    trace = ScenarioFlags(trace=["b.csv"], unit="db").resolve(before).trace
    assert trace == Trace(path={"user_ap": str(Path("b.csv").resolve())}, unit="db")


def test_a_scenario_is_described_and_still_loads():
    printed = run("scenario paper")
    # 40 dBm sent, -60 dB at 10 m, 30 log10(25) dB more at 250 m, and -70 dBm of noise.
    assert re.search(rf"user-AP: +median {40 - 60 - 30 * np.log10(25) + 70:.1f} dB", printed)
    assert 'late_price = "default"' in printed and "in 0% of blocks" in printed and "Warning" not in printed
    Path("mine.toml").write_text(printed)
    assert load_scenario("mine.toml") == load_scenario("paper")


def test_a_late_price_out_of_scale_is_pointed_out():
    Path("mine.toml").write_text('extends = "phone"\nlate_price = "default"')
    with pytest.warns(UserWarning, match='late_price="auto"'):
        assert re.search(r"2.4e-05 J/bit, 1,\d{3},\d{3} times", run("scenario mine.toml"))


@pytest.mark.parametrize(
    ("text", "message"), [("task.bits = [0.1, 0.3]", "under one bit"), ('system.ap_noise_w = "-174 dBm"', "dBm/Hz")]
)
def test_a_unit_left_out_is_pointed_out(text, message):
    Path("mine.toml").write_text(text)
    with pytest.warns(UserWarning) as caught:
        run("scenario mine.toml")
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize("text", ['trace.path = "absent.csv"', 'channel = "absent:gains"'])
def test_a_missing_trace_or_channel_is_found(text):
    Path("mine.toml").write_text(text)
    with pytest.raises((ValueError, OSError), match="absent"):
        run("scenario mine.toml")


def test_a_typical_papers_slips_are_pointed_out():
    text = 'system.ap_max_cpu_hz = "10 GHz"\ngeometry = { reference_gain = "-128.1 dB", reference_distance_m = "1 km" }'
    Path("mine.toml").write_text(text)
    with pytest.warns(UserWarning):
        assert re.search(r"Warning: .*min_distance_m.*\n# Warning: .*cycles_per_bit", run("scenario mine.toml"))


def test_a_direct_uplink_with_arrivals_is_described():
    Path("mine.toml").write_text('extends = "paper"\nsystem.has_helper = false\ntask.probability = 0.25')
    head = run("scenario mine.toml").partition("version")[0]
    assert "No helper" in head and "user-helper" not in head and "helper-AP" not in head and "Warning" not in head
    kbit, empty = map(float, re.search(r"mean ([\d.]+) kbit a block; none in ([\d.]+)%", head).groups())
    assert (kbit, empty) == approx((25, 75), abs=1.5)


def test_a_cell_is_described_by_its_own_optimum():
    # Each user has 50 kbit more than its CPU can finish. The server has time for that once, but not twice.
    text = "system = { has_helper = false, cycles_per_bit = 1000, ap_max_cpu_hz = 1e9 }\nextends = 'paper'\n"
    Path("mine.toml").write_text(text + "[[users]]\nbits = 2.5e5\nap_distance_m = 10\n" * 2)
    printed = run("scenario mine.toml")
    assert "a cell of 2 user(s)" in printed and "finish the work in 100% of blocks" in printed
    Path("again.toml").write_text(printed)
    assert load_scenario("again.toml") == load_scenario("mine.toml")


@pytest.mark.parametrize("name", ["urban", "cells-train"])
def test_the_cell_presets_are_quiet(name):
    assert "Warning" not in run(f"scenario {name}")


def test_a_price_at_which_local_gives_up_is_pointed_out():
    # At 7.5e-9 J/bit the user stops at 0.1 s x sqrt(7.5e-9 / (3 x 1e-27 x 1000^3)) = 5 kbit of its 100.
    Path("mine.toml").write_text('extends = "paper"\nlate_price = 7.5e-9')
    with pytest.warns(UserWarning, match="late price"):
        assert re.search(r'`local` gives up 95% .* late_price = "default"', run("scenario mine.toml"))
    assert "gives up" not in run("scenario paper") + run("scenario heavy")


def test_a_cell_is_previewed_with_the_options_that_it_will_be_run_with():
    # Each user must send 50 kbit, and the server has time for 100 kbit a block.
    text = "system = { has_helper = false, cycles_per_bit = 1000, ap_max_cpu_hz = 1e9 }\nextends = 'paper'\n"
    Path("mine.toml").write_text(text + "task.bits = 2.5e5\ngeometry = { ap_distance_m = 10, helper_distance_m = 5 }")
    assert "finish the work in 0% of blocks" in run("scenario mine.toml --users 1 --split partial")
    printed = run("scenario mine.toml --users 3 --split partial --late-price 1e-4")
    assert "a cell of 3 user(s)" in printed
    assert "finish the work in 100% of blocks" in printed
    assert "Late price: 0.0001 J/bit" in printed
    with pytest.warns(UserWarning):
        assert "times what the cell can carry" in run("scenario mine.toml --env MecCellQueue-v0 --users 4")


def test_a_job_is_previewed_with_its_own_outage():
    assert "in 100% of episodes" in run("scenario paper --env MecDeadline-v0 --job-bits 1e8")
