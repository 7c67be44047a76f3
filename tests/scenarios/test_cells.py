"""`[each_user]`, `[[users]]` and the cells drawn from them."""

import pickle
import tomllib

import numpy as np
import pytest
from pytest import approx
from scipy.special import j0
from scipy.stats import kstest

from mec_gym import System, load_scenario, sample_blocks
from mec_gym.model.system import AP_CYCLES, BANDWIDTH, HAS_HELPER, HELPER_CYCLES, USER_CYCLES, USER_MAX_CPU
from mec_gym.scenarios import BlockSource, CellSource
from mec_gym.scenarios.late_price import resolve_late_price

MIXED = {
    "extends": "mobile",
    "task": {"duration_s": [0.05, 0.1], "probability": 0.5},
    "each_user": {"ap_distance_m": ["50 m", "0.3 km"], "has_helper": [False, True], "cycles_per_bit": [500, 1500]},
    "users": [{"poisson_mean": 2, "min_distance_m": 30}, {"bits": ["1 kbit", "2 kbit"], "has_helper": False}, {}],
}


def rngs(count, first=0):
    return [np.random.default_rng(seed) for seed in range(first, first + count)]


def drawn(scenario, episodes, blocks, users=None):
    return CellSource(load_scenario(scenario), users).draw(rngs(episodes), blocks)


def test_listed_users_have_their_own_values():
    users = [{"ap_distance_m": "0.1 km", "bits": "5 kbit"}, {"cycles_per_bit": 300, "ap_cycles_per_bit": 7}]
    cells = drawn({"extends": "paper", "users": [*users, {"has_helper": False, "min_distance_m": 200}]}, 1, 2)
    gain = [1e-6 * (metres / 10) ** -3 for metres in (20, 100, 120, 130, 200, 250)]
    expected = [[5e3, 0.1, gain[2], gain[1], gain[0]], [1e5, 0.1, gain[2], gain[5], gain[3]]]
    assert cells.blocks[1, 0] == approx(np.array([*expected, [1e5, 0.1, gain[4], gain[5], gain[4]]]), rel=1e-9, abs=0)
    second = System(user_cycles_per_bit=300, helper_cycles_per_bit=300, ap_cycles_per_bit=7)
    assert list(map(System.from_packed, cells.systems[0])) == [System(), second, System(has_helper=False)]
    assert np.linalg.norm(cells.positions_m[0], axis=1) == approx([100, 250, 250])


def test_each_user_is_drawn_uniformly_once_an_episode():
    each_user = {
        "ap_distance_m": [50, 300],
        "cycles_per_bit": [500, 1500],
        "bits": [1e3, 2e3],
        "has_helper": [False, True],
    }
    cells = drawn({"extends": "paper", "each_user": each_user}, 300, 3)
    distances_m = np.linalg.norm(cells.positions_m, axis=-1)
    assert (cells.blocks == cells.blocks[0]).all()
    assert cells.blocks[0, ..., 3] == approx(1e-6 * (distances_m / 10) ** -3, rel=1e-9, abs=0)
    shares = [(distances_m - 50) / 250, cells.systems[..., AP_CYCLES] / 1e3 - 0.5, cells.blocks[0, ..., 0] / 1e3 - 1]
    assert all(kstest(share.ravel(), "uniform").pvalue > 0.01 for share in shares)
    assert np.corrcoef(np.reshape(shares, (3, -1))) == approx(np.eye(3), abs=0.06)
    assert np.ptp(cells.systems[..., [USER_CYCLES, HELPER_CYCLES, AP_CYCLES]], axis=-1).max() == 0
    assert np.unique(cells.systems[..., HAS_HELPER]).tolist() == [0, 1]
    assert cells.systems[..., HAS_HELPER].mean() == approx(0.5, abs=0.03)


def test_a_users_own_key_wins_and_the_rest_are_drawn():
    cells = drawn(MIXED, 200, 50)
    bits = cells.blocks[..., 0]
    assert bits.mean(axis=(0, 1)) == approx([2 * 1.1e5, 0.5 * 1.5e3, 0.5 * 1.1e5], rel=0.04)
    assert (bits == 0).mean(axis=(0, 1)) == approx([np.exp(-2), 0.5, 0.5], abs=0.02)
    assert cells.systems[..., HAS_HELPER].mean(axis=0) == approx([0.5, 0, 0.5], abs=0.1)
    assert np.ptp(cells.blocks[..., 1], axis=-1).max() == 0 < np.ptp(cells.blocks[:, 0, 0, 1])


def test_users_who_differ_in_nothing_meet_the_scenarios_channels():
    cells = drawn({"extends": "mobile", "each_user": {"snr_gap": 1}}, 300, 100)
    logs, alone = np.log(cells.blocks[..., 2:]), np.log(drawn("mobile", 300, 100).blocks[..., 2:])
    for summary in (lambda x: x, lambda x: np.abs(x[1:] - x[:-1]), lambda x: np.abs(x[60:] - x[:-60])):
        assert summary(logs).mean(axis=(0, 1, 2)) == approx(summary(alone).mean(axis=(0, 1, 2)), abs=0.08)


@pytest.mark.parametrize("scenario", [MIXED, "urban", "cells-test", "systems-test", "mobile"], ids=range(5))
def test_an_episode_is_its_seeds_alone_and_the_scenario_survives_storage(scenario):
    scenario = load_scenario(scenario)
    assert load_scenario(tomllib.loads(scenario.to_toml())) in {scenario}
    source = CellSource(scenario)
    batch, alone = source.draw(rngs(5), 4), pickle.loads(pickle.dumps(source)).draw(rngs(1, first=3), 4)
    assert batch.blocks[:, 3] == approx(alone.blocks[:, 0], rel=1e-12, abs=0)
    assert all(np.array_equal(many[3], one[0]) for many, one in zip(batch[1:], alone[1:], strict=True))


def test_identical_users_keep_their_blocks_and_price():
    source = BlockSource(load_scenario("phone"))
    cell = CellSource(source.scenario, 4)
    assert (cell.draw(rngs(1), 5).blocks[:, 0] == source.draw(rngs(1) * 4, 5)[0]).all()
    shared = ("bandwidth_hz", "helper_noise_w", "ap_noise_w", "user_max_power_w", "helper_max_power_w", "ap_max_cpu_hz")
    quarter = System(**{name: getattr(source.scenario.system, name) / 4 for name in shared})
    assert cell.late_price == resolve_late_price(source, None, system=quarter)


def test_drawn_cells_are_those_that_drawn_gives():
    scenario = load_scenario({"extends": "cells-test", "draw": {"systems": 40}})
    cells, by_band = drawn(scenario, 60, 1), {scenario.drawn(i).system.bandwidth_hz: i for i in range(40)}
    for systems, price in zip(cells.systems, cells.late_prices, strict=True):
        own = scenario.drawn(by_band[systems[0, BANDWIDTH]])
        low, high = own.each_user["user_max_cpu_hz"]
        assert (
            low == approx(0.3 * high) and low <= systems[:, USER_MAX_CPU].min() < systems[:, USER_MAX_CPU].max() < high
        )
        assert CellSource(own).late_price == price
    assert {0, 10} < set(cells.systems[..., HAS_HELPER].sum(axis=1))


def test_a_doppler_shift_follows_each_drawn_cells_blocks():
    scenario = load_scenario({"fading": {"doppler_hz": 3}, "draw": {"systems": 2, "task": {"duration_s": [0.01, 0.2]}}})
    blocks = drawn(scenario, 6, 1000).blocks
    assert len(set(blocks[0, :, 0, 1])) == 2
    for episode in blocks.swapaxes(0, 1):
        measured = np.corrcoef(episode[1:, :, 3].ravel(), episode[:-1, :, 3].ravel())[0, 1]
        assert measured == approx(j0(6 * np.pi * episode[0, 0, 1]) ** 2, abs=0.04)


def test_the_late_price_suits_the_costliest_user():
    each_user = {"user_max_cpu_hz": [1e9, 3e9], "cycles_per_bit": [100, 200]}
    scenario = load_scenario({"each_user": each_user, "users": [{}, {"user_capacitance": 2e-27}]})
    assert CellSource(scenario).late_price == approx(6 * 2e-27 * 200 * 9e18)
    assert CellSource(scenario, late_price="2 uJ/bit").draw(rngs(2), 1).late_prices.tolist() == [2e-6, 2e-6]
    # With dead links, the last of L bits costs 3 k c^3 (L / T)^2 at its user.
    local = {"geometry": {"reference_gain": 1e-30}, "task": {"bits": 1e3, "probability": 1e-6}}
    scenario = load_scenario(local | {"users": [{"cycles_per_bit": cycles} for cycles in (500, 1000, 4000)]})
    assert CellSource(scenario, late_price="auto").late_price == approx(100 * 3e-27 * 1e9 * 1e8, rel=1e-9, abs=0)


def test_what_a_file_sets_is_not_hidden_by_the_one_it_extends():
    def extended(**changes):
        return load_scenario({"extends": MIXED, **changes})

    assert set(extended(each_user={"snr_gap": 2}).each_user) == {*MIXED["each_user"], "snr_gap"}
    assert extended(users=[{"snr_gap": 2}]).users == ({"snr_gap": 2},)
    same = drawn(extended(system={"has_helper": True, "cycles_per_bit": 40}, task={"bits": 9, "probability": 1}), 9, 1)
    assert (same.systems[..., [HAS_HELPER, AP_CYCLES]] == [1, 40]).all() and (same.blocks[..., 0] == 9).all()
    assert not extended(users=[], each_user=None).has_heterogeneous_users
    with pytest.raises(ValueError, match="ap_cycles_per_bit would be hidden"):
        extended(system={"ap_cycles_per_bit": 1})


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        *(({"each_user": {key: 1}}, f"share {key}") for key in ("bandwidth_hz", "ap_noise_w", "ap_max_cpu_hz")),
        ({"users": [{}, {"duration_s": 1}]}, r"User 1: .* share duration_s. Give it in \[task\]"),
        ({"users": 10}, "users=, --users"),
        ({"users": [{"ap_distance": 5}]}, "ap_distance_m"),
        ({"users": [{"ap_distance_m": [5, 9]}]}, "must be a number"),
        ({"users": [{"helper_noise_w": "-174 dBm/Hz"}]}, "not a density"),
        ({"each_user": {"ap_distance_m": [300, 50]}}, r"\[low, high\]"),
        ({"each_user": {"has_helper": [0, 1]}}, "true or false"),
        ({"each_user": {"system": {"snr_gap": 2}}}, "directly"),
        ({"extends": "mobile", "each_user": {"helper_distance_m": [5, 9]}}, "moving helper"),
        ({"each_user": {"cycles_per_bit": 9}, "draw": {"system": {"ap_cycles_per_bit": [1, 2]}}}, "hides"),
        ({"users": [{}, {}]}, "lists 2 .* users=3"),
    ],
)
def test_a_fault_is_named(scenario, message):
    with pytest.raises(ValueError, match=message):
        CellSource(load_scenario(scenario), 3)


@pytest.mark.parametrize("name", ["urban", "cells-test"])
def test_one_user_cannot_play_a_cell(name):
    with pytest.raises(ValueError, match="Use MecCell-v0"):
        sample_blocks(1, name)
