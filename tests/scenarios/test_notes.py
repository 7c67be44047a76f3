"""Each common mistake in a scenario brings one note that names its remedy, and sound scenarios bring none."""

from pathlib import Path

import numpy as np
import pytest

from mec_gym import load_scenario
from mec_gym.scenarios import ALL_PRESETS, BlockSource, scenario_notes

SYSTEMS = sorted((Path(__file__).parents[2] / "baselines" / "systems").glob("*.toml"))
AT_1_KM = {"reference_gain": "-128.1 dB", "reference_distance_m": "1 km", "path_loss_exponent": 3.76}
DIRECT = {"has_helper": False}


def direct_only(rng, blocks):
    return rng.exponential(1e-10, (blocks, 3)) * [0, 1, 0]


def blocked_at_times(rng, blocks):
    return np.where(rng.random((blocks, 3)) < 0.9, 0, 1e-10)


@pytest.mark.parametrize(
    ("scenario", "remedy"),
    [
        ({"channel": direct_only}, "has_helper = false in [system]"),
        ({"trace": {"path": "dead.npy"}}, "has_helper = false"),
        ({"geometry": {"helper_offset_m": "100 km"}}, "has_helper = false"),
        ({"users": [{}, {"helper_distance_m": 1e6}]}, "of user 1"),
        ({"geometry": AT_1_KM | {"helper_distance_m": 50}}, "user-helper link loses 49 dB more at 50"),
        ({"geometry": AT_1_KM, "system": DIRECT}, "user-AP link loses 23 dB"),
        ({"geometry": {"ap_distance_m": 3}}, "min_distance_m"),
        ({"geometry": {"reference_distance_m": 100}, "each_user": {"ap_distance_m": [50, 900]}}, "min_distance_m"),
        ({"system": {"ap_max_cpu_hz": "10 GHz"}}, "Set cycles_per_bit"),
        ({"extends": "phone", "system": {"user_cycles_per_bit": 737.5}}, "Set cycles_per_bit"),
        ({"each_user": {"user_max_cpu_hz": [1e9, 2e9]}}, "Set cycles_per_bit"),
        ({"draw": {"system": {"user_max_cpu_hz": [1e9, 2e9]}}}, "Set cycles_per_bit"),
    ],
)
def test_a_mistake_brings_one_note(scenario, remedy):
    np.save("dead.npy", direct_only(np.random.default_rng(0), 50))
    (note,) = scenario_notes(scenario)
    assert remedy in note
    assert "channel" in scenario or scenario_notes(load_scenario(scenario).to_dict()) == [note]


@pytest.mark.parametrize(
    "scenario",
    [
        *ALL_PRESETS,
        *SYSTEMS,
        {"channel": direct_only, "system": DIRECT},
        {"channel": blocked_at_times, "geometry": AT_1_KM},
        {"geometry": AT_1_KM | {"min_distance_m": 10}},
        {"geometry": {"helper_distance_m": 0}, "system": DIRECT},
        {"geometry": {"helper_distance_m": [0, 250], "helper_speed_mps": 5}},
        {"system": {"ap_max_cpu_hz": "10 GHz", "cycles_per_bit": 1000}},
        {"system": {"cycles_per_bit": 1}},
    ],
)
def test_a_sound_scenario_is_quiet(scenario):
    assert scenario_notes(scenario) == []


def test_a_given_source_is_not_read_again():
    np.save("dead.npy", direct_only(np.random.default_rng(0), 50))
    source = BlockSource(load_scenario({"trace": {"path": "dead.npy"}}))
    Path("dead.npy").unlink()
    assert "has_helper" in scenario_notes(source.scenario, source)[0]
