import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

from mec_gym import Block, System, sample_blocks, solve
from mec_gym.solvers.horizon import compute_outlook, split_job

LATE_PRICE = 2.4e-5


def cost_j(table, bits):
    return solve(Block.from_table(np.column_stack([bits, table[:, 1:]])), late_price=LATE_PRICE).cost_j


def whole_horizon_j(table, job_mbit):
    """The paper's system over all blocks as one convex program, in Mbit, seconds and joules."""
    count, duration_s, (snr01, snr0, snr1) = len(table), table[:, 1], table[:, 2:].T / 1e-10
    slots, sent, mbit = (cp.Variable((3, count), nonneg=True) for _ in range(3))
    helper_cube, late = cp.Variable(count), cp.Variable(nonneg=True)

    def carried(slot, snr):
        return -cp.rel_entr(slots[slot], slots[slot] + cp.multiply(snr, sent[slot])) / np.log(2)

    rules = [
        cp.sum(mbit) + late == job_mbit,
        sent <= 10 * slots,
        mbit[0] <= 2 * duration_s,
        mbit[1] <= 3 * (duration_s - slots[0]),
        mbit[1] <= carried(0, snr01),
        mbit[2] <= carried(1, snr01),
        mbit[2] <= carried(1, snr0) + carried(2, snr1),
        cp.sum(slots, axis=0) + mbit[2] / 5000 <= duration_s,
        cp.PowCone3D(helper_cube, duration_s - slots[0], mbit[1], 1 / 3),
    ]
    energy = cp.sum(sent) + cp.power(mbit[0], 3) @ duration_s**-2 + 0.3 * cp.sum(helper_cube)
    return cp.Problem(cp.Minimize(energy + 1e6 * LATE_PRICE * late), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize(("seed", "job_mbit"), [(0, 1), (1, 1), (2, 0.2), (3, 4), (4, 9)])
def test_the_clairvoyant_share_matches_cvxpy(seed, job_mbit):
    table = sample_blocks(10, seed=seed).table.copy()
    table[0, 0] = 1e6 * job_mbit
    bits = split_job(table[None], System(), LATE_PRICE)[0]
    total_j = cost_j(table, bits).sum() + LATE_PRICE * (table[0, 0] - bits.sum())
    assert total_j == approx(whole_horizon_j(table, job_mbit), rel=1e-5)


def test_two_blocks_match_a_direct_search_over_the_first_amount():
    sample, job_bits = sample_blocks(40, seed=7).table, 3e5
    outlook = compute_outlook(sample, System(), LATE_PRICE, job_bits, blocks=2, grid=192)
    best = [
        minimize_scalar(
            lambda bits, now=now: cost_j(now[None], [bits])[0] + cost_j(sample, [job_bits - bits] * 40).mean(),
            bounds=(0, job_bits),
        )
        for now in sample
    ]
    known = np.column_stack([np.full(40, job_bits), sample[:, 1:]])[:, None]
    assert split_job(known, System(), LATE_PRICE, outlook, np.ones(40))[:, 0] == approx([b.x for b in best], rel=3e-3)
    assert outlook.expected_cost_j == approx(np.mean([b.fun for b in best]), rel=1e-3)


def test_a_finer_grid_converges_on_the_even_split_of_a_fixed_channel():
    table = sample_blocks(1, "paper").table
    exact_j = 10 * cost_j(table, [1e5])[0]
    errors = [
        abs(compute_outlook(table, System(), LATE_PRICE, 1e6, 10, grid).expected_cost_j / exact_j - 1)
        for grid in (12, 48, 192)
    ]
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
    assert errors[2] < 1e-3
