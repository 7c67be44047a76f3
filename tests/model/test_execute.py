"""Hand calculations. At these gains one watt gives an SNR of 15, 3 and 7: 4, 2 and 3 bit/s/Hz."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from pytest import approx

from mec_gym import Allocation, Block, System, execute

BLOCK = Block(task_bits=2e5, duration_s=0.1, gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
PLENTY = replace(BLOCK, task_bits=3e7)


def run(slots_s=(0.02, 0.03, 0.01), bits=(5e4, 8e4, 7e4), powers_w=(1, 1, 1), block=BLOCK, **system):
    return execute(Allocation(slots_s=slots_s, bits=bits, powers_w=powers_w), block, System(**system))


def most_bits(**changes):
    return run(**{"bits": (1e7, 1e7, 1e7), "block": PLENTY} | changes).finished_bits


def test_each_energy_term():
    outcome = run(powers_w=(1, 2, 3))
    assert outcome.transmit_j == approx([0.02, 0.06, 0.03])
    # 1e-27 (5e7)^3 / 0.1^2, and 3e-28 (8e7)^3 / 0.08^2.
    assert outcome.computing_j == approx([0.0125, 0.024])
    assert outcome.energy_j == approx(0.1465)
    assert outcome.late_bits == 0


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        pytest.param({}, (2e5, 8e4, 9e4), id="user's CPU, link to the helper, combining at the AP"),
        pytest.param({"slots_s": (0.02, 0.01, 0.05)}, (2e5, 8e4, 4e4), id="the relay's decoding"),
        pytest.param({"slots_s": (0.09, 0, 0)}, (2e5, 3e4, 0), id="helper's CPU"),
        pytest.param({"ap_cycles_per_bit": 1e4}, (2e5, 8e4, 2e4), id="AP's CPU"),
        pytest.param({"user_cycles_per_bit": 4e3, "helper_cycles_per_bit": 6e3}, (5e4, 4e4, 9e4), id="cycles"),
        pytest.param({"bandwidth_hz": 5e5}, (2e5, 4e4, 4.5e4), id="bandwidth"),
        pytest.param({"snr_gap": 2, "powers_w": (2, 2, 2)}, (2e5, 8e4, 9e4), id="the gap is on all links"),
        pytest.param({"helper_noise_w": 5e-10}, (2e5, 4e4, 6e4), id="the helper's noise"),
        pytest.param({"ap_noise_w": 3e-10, "powers_w": (1, 1, 3)}, (2e5, 8e4, 6e4), id="the AP's noise"),
        pytest.param({"slots_s": (0, 0, 0)}, (2e5, 0, 0), id="zero-length slots"),
        pytest.param({"slots_s": (0.1, 0.1, 0.1)}, (2e5, 0, 0), id="slots past the block's end"),
        pytest.param({"powers_w": (0, 0, 0)}, (2e5, 0, 0), id="no power"),
        pytest.param({"block": replace(PLENTY, gain_user_helper=0)}, (2e5, 0, 0), id="dead link to the helper"),
        pytest.param({"block": replace(PLENTY, gain_user_ap=0)}, (2e5, 8e4, 3e4), id="dead direct link"),
        pytest.param({"block": replace(PLENTY, gain_helper_ap=0)}, (2e5, 8e4, 6e4), id="dead relay link"),
    ],
)
def test_each_limit_on_the_bits(changes, expected):
    assert most_bits(**changes) == approx(expected)


def test_late_bits_are_not_computed_but_their_transmission_is_paid():
    outcome = run(slots_s=(0.01, 0, 0), bits=(0, 2e5, 0))
    assert outcome.late_bits == approx(1.6e5)
    assert outcome.unfinished_bits == approx([0, 1.6e5, 0])
    assert outcome.energy_j == approx(0.01 + 3e-28 * 4e7**3 / 0.09**2)


def test_bits_given_to_nobody_are_late():
    assert run(bits=(5e4, 0, 0)).late_bits == approx(1.5e5)


def test_a_zero_task_is_free():
    outcome = run((0, 0, 0), (0, 0, 0), (0, 0, 0), replace(BLOCK, task_bits=0))
    assert (outcome.energy_j, outcome.late_bits) == (0, 0)


def test_arrays_broadcast_and_match_scalars():
    gains, powers_w = np.array([[1e-10], [2e-9]]), np.array([[1, 1, 1], [2, 0, 1], [0.1, 3, 4]])
    outcome = run(powers_w=powers_w, block=replace(BLOCK, gain_user_helper=gains))
    assert outcome.finished_bits.shape == (2, 3, 3)
    for i, j in np.ndindex(2, 3):
        single = run(powers_w=powers_w[j], block=replace(BLOCK, gain_user_helper=gains[i, 0]))
        assert (outcome.energy_j[i, j], outcome.late_bits[i, j]) == (single.energy_j, single.late_bits)


def test_the_default_late_price():
    assert System().default_late_price == approx(2.4e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: System(user_max_power_w=-1), "user_max_power_w.*-1.*dBm"),
        (lambda: System(bandwidth_hz=np.nan), "bandwidth_hz.*nan"),
        (lambda: System(snr_gap=0.5), "snr_gap.*from 1"),
        (lambda: replace(BLOCK, gain_user_ap=-92), "gain_user_ap.*-92.*not dB"),
        (lambda: replace(BLOCK, task_bits=[1, np.nan]), r"task_bits\[1\].*nan"),
        (lambda: replace(BLOCK, duration_s=0), "duration_s"),
        (lambda: replace(BLOCK, task_bits="many"), "task_bits.*many"),
        (lambda: replace(BLOCK, task_bits=[1, 2], duration_s=[1, 2, 3]), "broadcast"),
        (lambda: run(bits=(1, 2)), r"\[\.\.\., 3\]"),
        (lambda: run(slots_s=(0, -1, 0)), "slots_s.*-1"),
        (lambda: run(powers_w=(1, 1, 11)), "P3.*11.*helper_max_power_w"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_values_are_frozen_and_copied():
    tasks = np.array([1.0, 2.0])
    block = replace(BLOCK, task_bits=tasks)
    tasks[0] = 5
    assert block.task_bits[0] == 1
    with pytest.raises(FrozenInstanceError):
        block.task_bits = 1
