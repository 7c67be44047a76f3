"""A direct uplink, against hand calculations and a convex program that has no helper."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from mec_gym import Allocation, Block, System, capacity, execute, sample_blocks, solve, solve_cell
from mec_gym.model.physics import setting_at
from mec_gym.model.powers import minimal_powers
from mec_gym.solvers.api import METHODS
from mec_gym.solvers.horizon import split_job
from mec_gym.solvers.solution import SCHEMES
from mec_gym.solvers.trimming import trim_plans

# The server computes 5 Mbit/s, and the link carries 2 Mbit/s at 1 W.
DIRECT = System(has_helper=False, ap_cycles_per_bit=1000)
BLOCK = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=0, gain_user_ap=3e-10, gain_helper_ap=1e-6)
GAPS = {"price": 1e-6, "cvxpy": 2e-5, "ellipsoid": 1e-3}


def uplink_j(table, late_price, one_job_mbit=None):
    """Users who share a block, or blocks that share one job, on `DIRECT`. In Mbit, seconds and joules."""
    mbit, duration_s, snr = table[:, 0] / 1e6, table[:, 1], table[:, 3] / 1e-10
    slot, sent, local, remote, late = (cp.Variable(len(table), nonneg=True) for _ in range(5))
    done, busy_s = local + remote + late, slot + remote / 5
    rules = [
        local <= 2 * duration_s,
        sent <= 10 * slot,
        remote * math.log(2) <= -cp.rel_entr(slot, slot + cp.multiply(snr, sent)),
        *([cp.sum(done) == one_job_mbit, busy_s <= 0.1] if one_job_mbit else [done == mbit, cp.sum(busy_s) <= 0.1]),
    ]
    cost = cp.sum(sent) + cp.power(local, 3) @ duration_s**-2 + 1e6 * late_price * cp.sum(late)
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)


def test_only_the_ap_has_to_decode():
    outcome = execute(Allocation(slots_s=[0, 0.04, 0], bits=[0, 0, 1e5], powers_w=[0, 1, 0]), BLOCK, DIRECT)
    assert (outcome.energy_j, outcome.late_bits) == approx((0.04, 2e4))


def test_using_an_absent_helper_costs_time_and_energy_and_finishes_nothing():
    allocation = Allocation(slots_s=[0.05, 0.02, 0.025], bits=[0, 5e4, 5e4], powers_w=[2, 1, 4])
    outcome = execute(allocation, replace(BLOCK, gain_user_helper=1e-6), DIRECT)
    assert outcome.finished_bits == approx([0, 0, 0.005 * 5e6])
    assert outcome.energy_j == approx(0.1 + 0.02 + 0.1)


def test_capacity_and_powers_by_hand():
    sent_bits = 0.1 / (1 / (1e6 * math.log2(31)) + 1 / 5e6)
    expected = {"joint": 2e5 + sent_bits, "communication": 2e5 + sent_bits, "binary": sent_bits}
    assert [capacity(BLOCK, DIRECT, scheme) for scheme in SCHEMES] == approx([expected.get(s, 2e5) for s in SCHEMES])

    s = setting_at(BLOCK.table[None], 0, DIRECT.packed)
    assert minimal_powers(s, (0.01, 0.04, 0.01), (0.0, 2e4, 8e4)) == approx((0, 1, 0))
    # At this price the water level is 2/3 W, so the link takes 1/3 W and carries 1 Mbit/s.
    asked = np.array([[0.01, 0.04, 0.01, 0, 2e4, 8e4, 0, 0, 0]])
    kept = trim_plans(BLOCK.table[None], asked, DIRECT, 2 / 3 * math.log(2) / 1e6)
    assert kept[0, 3:] == approx([0, 0, 4e4, 0, 1 / 3, 0])


@pytest.mark.parametrize("method", METHODS)
def test_each_scheme_by_hand(method):
    costs_j = {scheme: solve(BLOCK, DIRECT, scheme, method).cost_j for scheme in SCHEMES}
    by_hand = (0.1, 0.1, 0.08 * (2**1.25 - 1) / 3, costs_j["joint"])
    assert [costs_j[s] for s in ("local", "computation", "binary", "communication")] == approx(by_hand, GAPS[method])


@pytest.mark.parametrize("method", METHODS)
def test_solve_agrees_with_a_plain_uplink(method):
    blocks = sample_blocks(4, "heavy", seed=3)
    best = solve(blocks, DIRECT, method=method, late_price=2.4e-5)
    assert best.cost_j == approx([uplink_j(row[None], 2.4e-5) for row in blocks.table], rel=GAPS[method])
    assert best.allocation.bits[:, 2].any() and not best.allocation.table[:, [0, 2, 4, 6, 8]].any()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_helpers_gains_and_hardware_are_ignored(scheme):
    blocks = sample_blocks(200, "heavy")
    other = replace(DIRECT, helper_noise_w=1, helper_max_power_w=1e3, helper_capacitance=1e-35)
    one, two = (
        solve(blocks, DIRECT, scheme),
        solve(replace(blocks, gain_user_helper=0, gain_helper_ap=1), other, scheme),
    )
    assert np.array_equal(one.allocation.table, two.allocation.table)


def test_a_job_over_many_blocks():
    table = sample_blocks(6, seed=5).table.copy()
    table[0, 0] = 8e5
    table[:, 0] = split_job(table[None], DIRECT, 2.4e-5)[0]
    assert solve(Block.from_table(table), DIRECT).cost_j.sum() == approx(uplink_j(table, 2.4e-5, 0.8), rel=1e-6)


@pytest.mark.parametrize("method", ["price", "cvxpy"])
def test_a_cell(method):
    cell = replace(sample_blocks(3, seed=1), gain_user_helper=0, task_bits=[4e4, 9e4, 1.5e5], gain_user_ap=4e-10)
    partial, binary = (solve_cell(cell, DIRECT, split, 2.4e-5, method) for split in ("partial", "binary"))
    assert partial.cost_j == approx(uplink_j(cell.table, 2.4e-5), rel=GAPS[method])
    assert not partial.allocation.table[:, [0, 2, 4, 6, 8]].any()
    assert binary.nodes.tolist() == [0, 0, 2]
    assert binary.cost_j == approx(0.0064 + 0.0729 + 0.07 * (2 ** (0.15 / 0.07) - 1) / 4, rel=GAPS[method])
