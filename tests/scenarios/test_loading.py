import json
from pathlib import Path

import pytest
from pytest import approx

from mec_gym import Scenario, System, load_scenario
from mec_gym.scenarios import PRESETS
from mec_gym.scenarios.units import to_si

TEXT = 'name = "caf\xe9"\nextends = "heavy"\n\n[system]\nuser_max_power_w = "23 dBm"  # a phone\n'


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("40 dBm", "power", 10),
        ("-70dBm", "power", 1e-10),
        ("200 mW", "power", 0.2),
        ("\u221260 dB", "ratio", 1e-6),
        ("2 GHz", "frequency", 2e9),
        ("0.1 Mbit", "size", 1e5),
        ("2 kB", "size", 16_000),
        ("100 ms", "time", 0.1),
        ("36 km/h", "speed", 10),
        ("4 dB", "decibel", 4),
        ("1e-27", "plain", 1e-27),
    ],
)
def test_units(text, kind, value):
    assert to_si(text, kind) == approx(value, rel=1e-12, abs=0)


def test_the_defaults_are_the_presets():
    assert load_scenario("paper").system == System()
    assert load_scenario("rayleigh") == Scenario(name="rayleigh")


@pytest.mark.parametrize("name", PRESETS)
def test_every_form_gives_the_same_scenario(name):
    scenario = load_scenario(name)
    Path("mine.toml").write_text(scenario.to_toml())
    forms = (scenario, "mine.toml", Path("mine.toml"), json.loads(json.dumps(scenario.to_dict())))
    assert all(load_scenario(form) == scenario for form in forms)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_from_windows_editors_extend_a_preset(encoding):
    Path("mine.toml").write_text(TEXT, encoding, newline="\r\n")
    scenario = load_scenario("mine.toml")
    assert (scenario.name, scenario.system.ap_cycles_per_bit) == ("caf\xe9", 1000)
    assert scenario.system.user_max_power_w == approx(0.19953, rel=1e-4)


def test_a_legacy_code_page_is_fine_in_comments_and_refused_in_values():
    Path("comment.toml").write_text('# 5 \xb5s\nextends = "paper"', "cp1252")
    Path("value.toml").write_text(TEXT, "cp1252")
    assert load_scenario("comment.toml").fading.kind == "none"
    with pytest.raises(ValueError, match="UTF-8"):
        load_scenario("value.toml")


def test_paths_in_a_file_start_at_its_folder():
    Path("site").mkdir()
    Path("site/base.toml").write_text('[trace]\npath = "gains.csv"')
    Path("site/mine.toml").write_text('extends = "base.toml"')
    assert Path(load_scenario("site/mine.toml").trace.path) == Path("site/gains.csv").resolve()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sytem]", "Did you mean 'system'"),
        ("[system]\nbandwith_hz = 1", "Did you mean 'bandwidth_hz'"),
        ('[system]\nbandwidth_hz = "1 Mhz"', "Did you mean 'MHz'"),
        ('[system]\nuser_max_power_w = "2 GHz"', "power unit 'GHz'.*dBm"),
        ("[system]\nuser_max_power_w = 40 dBm", "quotes"),
        ("[system]\nap_noise_w = -70", "ap_noise_w.*-70.*dBm"),
        ("[geometry]\nreference_gain = -60", "reference_gain.*not dB"),
        ("[geometry]\nhelper_speed_mps = 3", "needs a range"),
        ("[task]\nbits = [2, 1]", "low, high"),
        ('[task]\nbits = "0,1 Mbit"', "decimal point"),
        ("[task]\nbits = nan", "nan"),
        ('[fading]\nkind = "rician"', "k_factor"),
        ('extends = "raleigh"', "Did you mean 'rayleigh'"),
        ('extends = "mine.toml"', "extends itself"),
        ("version = 2", "version 2.*upgrade"),
        ('version = "1"', "bare whole number"),
        ("", "empty"),
        pytest.param("#" * 1_000_001, "the limit is 1,000,000", id="too large"),
    ],
)
def test_mistakes_are_named(text, message):
    Path("mine.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_scenario("mine.toml")
