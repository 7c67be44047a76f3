"""Random arrivals, the Doppler shift, the least distance and the one `cycles_per_bit`."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import j0
from scipy.stats import chisquare, kstest, poisson

from mec_gym import System, load_scenario, sample_blocks
from mec_gym.scenarios import BlockSource
from mec_gym.scenarios.channels import gauss_markov
from mec_gym.scenarios.chunks import sample_in_parts
from mec_gym.tasks.deadline.channel_state import alternative_blocks

NEW_KEYS = [
    {"task": {"probability": 0.3}, "fading": {"correlation": -0.6}},
    {"task": {"poisson_mean": 2.5}, "fading": {"doppler_hz": 6}, "geometry": {"min_distance_m": 125}},
    {"extends": "mobile", "task": {"poisson_mean": 0.5, "bits": 1e4}, "fading": {"doppler_hz": "0.02 kHz"}},
]


def test_a_block_brings_a_task_with_the_given_probability():
    bits = sample_blocks(50_000, {"task": {"probability": 0.3}}).task_bits
    assert (bits > 0).mean() == approx(0.3, abs=0.006)
    assert kstest(bits[bits > 0], "uniform", (2e4, 1.8e5)).pvalue > 0.01


def test_poisson_tasks_are_counted_and_their_sizes_add_up():
    counts = sample_blocks(50_000, {"task": {"poisson_mean": 2, "bits": 1000}}).task_bits / 1000
    expected = 50_000 * np.append(poisson.pmf(range(7), 2), poisson.sf(6, 2))
    assert chisquare([*((counts == n).sum() for n in range(7)), (counts > 6).sum()], expected).pvalue > 0.01
    # A compound Poisson sum has the variance rate * E[size^2]. One size for all of a block's tasks would give 7/3.
    source = BlockSource(load_scenario({"task": {"poisson_mean": 4, "bits": [0, 1]}}))
    bits = source.draw([np.random.default_rng(0)], 50_000)[0][..., 0]
    assert (bits.mean(), bits.var()) == approx((2, 4 / 3), rel=0.02)


@pytest.mark.parametrize("doppler_hz", [1, 3, 6, 20])
def test_a_doppler_shift_gives_clarkes_correlation(doppler_hz):
    scenario = load_scenario({"extends": "mobile", "fading": {"doppler_hz": doppler_hz, "shadowing_db": 0}})
    expected = j0(2 * np.pi * doppler_hz * 0.1)
    gains = sample_blocks(200_000, scenario).gain_user_ap.reshape(-1, 100)
    assert np.corrcoef(gains[:, 1:].ravel(), gains[:, :-1].ravel())[0, 1] == approx(expected**2, abs=0.012)
    # The power hides the sign.
    parts = gauss_markov([np.random.default_rng(0)], scenario.fading.correlation, 50_000, 2)[0]
    assert (parts[1:] * parts[:-1]).mean() / parts.var() == approx(expected, abs=0.012)


def test_a_doppler_shift_follows_the_block_length():
    shorter = load_scenario({"extends": load_scenario(NEW_KEYS[1]), "task": {"duration_s": "10 ms"}})
    assert shorter.fading.correlation == approx(0.96478, abs=1e-5)
    assert load_scenario({"extends": shorter, "fading": {"correlation": 0}}).independent


@pytest.mark.parametrize("written", NEW_KEYS)
def test_the_new_keys_are_stored_sampled_in_parts_and_replayed(written):
    scenario = load_scenario(written)
    assert load_scenario(scenario.to_dict()) == scenario and not scenario.independent
    source = BlockSource(scenario)
    assert (np.concatenate(list(sample_in_parts(source, 700, 1, 200))) == source.sample(700, 1)).all()
    inputs = source.draw([np.random.default_rng(seed) for seed in range(3)], 5)[0]
    assert len(list(alternative_blocks(scenario, inputs, range(3), 2))) == 4


def test_arrivals_leave_blocks_independent_and_drawn_users_do_not():
    assert load_scenario({"task": {"poisson_mean": 2}}).independent
    assert not load_scenario("urban").independent


def test_the_path_loss_holds_down_to_the_least_distance():
    law = {"reference_gain": "-128.1 dB", "reference_distance_m": "1 km", "path_loss_exponent": 3.76}
    places = {"ap_distance_m": 54, "helper_distance_m": 50, "min_distance_m": "10 m"}
    gains = sample_blocks(1, {"extends": "paper", "geometry": law | places}).table[0, 2:]
    assert 10 * np.log10(gains) == approx([-79.2, -80.4, -52.9], abs=0.05)


@pytest.mark.parametrize("base", [{}, {"extends": "heavy"}])
def test_cycles_per_bit_sets_every_node_that_has_no_key_of_its_own(base):
    system = load_scenario(base | {"system": {"helper_cycles_per_bit": 7, "cycles_per_bit": "800 cycles/B"}}).system
    assert system == System(user_cycles_per_bit=100, helper_cycles_per_bit=7, ap_cycles_per_bit=100)
    drawn = load_scenario(base | {"draw": {"system": {"cycles_per_bit": [10, 20]}}}).drawn(0).system
    assert 10 < drawn.user_cycles_per_bit == drawn.helper_cycles_per_bit == drawn.ap_cycles_per_bit < 20


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"task": {"probability": 0.5, "poisson_mean": 1}}, "not both"),
        ({"task": {"probability": 0.5}, "draw": {"task": {"poisson_mean": [1, 2]}}}, "not both"),
        ({"task": {"probability": 30}}, "from 0 to 1,"),
        ({"task": {"poisson_mean": 1e6}}, "tasks a block"),
        ({"fading": {"doppler_hz": 5, "correlation": 0.5}}, "one of the two"),
        ({"fading": {"doppler_hz": 5}, "task": {"duration_s": [0.1, 0.2]}}, "one length"),
        ({"fading": {"correlation": -1.1}}, "from -1 to 1"),
        ({"geometry": {"min_distance_m": 0.001}}, "path gain would be"),
        ({"system": {"cycles_per_bit": -1}}, ": cycles_per_bit must be"),
    ],
)
def test_a_fault_is_named(scenario, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(scenario)
