"""`solve_imperfect`, against reference optima, sampling, `solve` and CVXPY."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.stats import ncx2

from baselines.docs_tables.imperfect_oracle import sampled_costs_j, sampled_gains, sampled_optimum, uncertain_cases
from mec_gym import Allocation, Block, OracleError, System, sample_blocks, solve, solve_imperfect
from mec_gym.model.physics import read_only_rows
from mec_gym.tasks.imperfect_csi import api, interior_point, lower_bound, rice
from mec_gym.tasks.imperfect_csi.problem import expected_costs, with_gains

CASES = json.loads((Path(__file__).parents[1] / "data" / "imperfect_optima.json").read_text())
PRICE, DIRECT = 2.4e-5, System(has_helper=False)
BLOCK = Block(task_bits=1.5e5, duration_s=0.1, gain_user_helper=9e-10, gain_user_ap=1e-10, gain_helper_ap=6e-10)


def unpacked(case):
    block = Block.from_table(np.array([case["task_bits"], case["duration_s"], *case["known"]]))
    return block, np.array(case["error"]), System(**case["system"]), case["late_price"]


def test_the_reference_optima():
    for case in CASES:
        block, errors, system, price = unpacked(case)
        best = solve_imperfect(block, errors, system, price)
        theirs = Allocation(**{name: case[name] for name in ("slots_s", "bits", "powers_w")})
        theirs_j = expected_costs(block.table[None], errors[None], theirs.table[None], system, price).cost_j[0]
        assert theirs_j == approx(case["cost_j"], rel=1e-4)
        assert best.cost_j == approx(case["cost_j"], rel=1e-4)
        assert best.cost_j * (1 - 1e-3) <= best.lower_bound_j <= theirs_j * (1 + 1e-9)


@pytest.mark.parametrize("system", [System(ap_cycles_per_bit=1000), DIRECT])
@pytest.mark.parametrize("errors", [[6e-11, 7e-12, 5e-11], [0, 3e-11, 2e-10], [3e-9, 0, 1e-15], [1e-6, 1e-7, 1e-6]])
def test_expected_costs_are_the_mean_of_execute(system, errors):
    """Also for allocations that overrun links, CPUs and the block."""
    rng, errors = np.random.default_rng(0), np.array(errors)
    plans = np.hstack([0.11 * rng.dirichlet([2] * 3, 4), 1.5e5 * rng.dirichlet([2] * 3, 4), 2 * rng.random((4, 3))])
    plans[0] = solve_imperfect(BLOCK, errors, system, PRICE).allocation.table
    plans[1, [2, 6]] = 0
    ours = expected_costs(np.tile(BLOCK.table, (4, 1)), np.tile(errors, (4, 1)), plans, system, PRICE)
    gains = sampled_gains(BLOCK, errors, 2**16)
    for plan, cost_j, energy_j in zip(plans, ours.cost_j, ours.energy_j, strict=True):
        for price, expected_j in ((PRICE, cost_j), (0.0, energy_j)):
            costs_j = sampled_costs_j(Allocation.from_table(plan), BLOCK, gains, system, price)
            assert expected_j == approx(costs_j.mean(), rel=2e-4, abs=costs_j.std() / 256)


def test_a_rayleigh_uplink_by_hand():
    """With nothing known, a rate of r nats is carried with chance exp(-(e^r - 1) / snr)."""
    from scipy.special import exp1

    block = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=0, gain_user_ap=0, gain_helper_ap=0)
    plan, per_nat, snr = np.array([[0, 0.05, 0, 0, 0, 1e5, 0, 2, 0]]), 0.05e6 / math.log(2), 6.0
    carried = per_nat * math.exp(1 / snr) * (exp1(1 / snr) - exp1(math.exp(1e5 / per_nat) / snr))
    costs = expected_costs(block.table[None], np.array([[0, 3e-10, 0]]), plan, DIRECT, PRICE)
    assert (costs.energy_j[0], costs.late_bits[0]) == approx((0.1, 1e5 - carried), rel=1e-7)


@pytest.mark.parametrize("system", [System(), DIRECT])
def test_with_no_error_it_is_solve_and_with_little_it_is_near(system):
    blocks = sample_blocks(20, "heavy")
    exact, best = solve(blocks, system, late_price=PRICE), solve_imperfect(blocks, [0, 0, 0], system)
    assert np.array_equal(best.allocation.table, exact.allocation.table)
    assert best.cost_j == approx(exact.cost_j, rel=1e-12)
    assert solve_imperfect(blocks, [1e-24] * 3, system).cost_j == approx(exact.cost_j, rel=1e-4)


@pytest.mark.parametrize("system", [System(), DIRECT])
def test_cvxpy_finds_the_same_over_sampled_gains(system):
    errors = np.array([3e-10, 3e-11, 2e-10])
    best = solve_imperfect(BLOCK, errors, system, PRICE)
    sampled_j, allocation = sampled_optimum(BLOCK, sampled_gains(BLOCK, errors, 256), system, PRICE)
    theirs_j = expected_costs(BLOCK.table[None], errors[None], allocation.table[None], system, PRICE).cost_j[0]
    assert sampled_j == approx(best.cost_j, rel=0.03)
    assert best.cost_j <= theirs_j <= 1.02 * best.cost_j


def test_wide_systems_are_proved():
    for block, errors, system, price in uncertain_cases(7, 10):
        best = solve_imperfect(block, errors, system, price)
        assert (best.lower_bound_j <= best.cost_j * (1 + 1e-6)).all()
        assert (best.cost_j <= best.lower_bound_j * (1 + 1e-3)).all()
        assert (best.allocation.bits.sum(axis=1) <= block.task_bits * (1 + 1e-12)).all()
        assert (best.allocation.slots_s.sum(axis=1) <= block.duration_s * (1 + 1e-12)).all()
        assert (best.cost_j[block.task_bits == 0] == 0).all()


@pytest.mark.parametrize("bins", [1, 3, 40])
def test_the_bound_holds_from_a_poor_allocation_and_coarse_bins(bins):
    rng, blocks = np.random.default_rng(bins), read_only_rows(sample_blocks(60, "heavy").table)
    errors = blocks[:, 2:] * 10 ** rng.uniform(-3, 1, (60, 3)) * (rng.random((60, 3)) > 0.2)
    errors[:, 1] += 1e-14
    inputs = blocks, with_gains(blocks, errors), System().packed, PRICE
    answers, bounds_j = np.empty((60, interior_point.ANSWER_WIDTH)), np.empty(60)
    interior_point.minimise_rows(*inputs, 1e-6, 1.0, answers)
    least_j, shares = solve_imperfect(Block.from_table(blocks), errors).cost_j, []
    for noise in (0, 0.01, 0.3):
        lower_bound.bound_rows(*inputs, answers * rng.uniform(1 - noise, 1, answers.shape), bins, bounds_j)
        assert (bounds_j <= least_j).all()
        shares.append(np.median(bounds_j / least_j))
    assert shares[0] > max(shares[2], 0.3)


@pytest.mark.parametrize("centre", [0, 0.7, 4, 9, 40])
def test_bins_are_measured_within_the_error_that_the_bound_allows(centre):
    """The squared amplitude is noncentral chi-square, and its partial mean is a sum of two more such distributions."""
    distribution, shift = rice.RiceDistribution(float(centre), min(centre, 8.0), 1.0), centre**2
    for start, stop in [(0.0, 0.01), (0.0, 0.29), (0.5, 3.0), (distribution.depth, distribution.depth + 2)]:
        edges = (centre - distribution.depth + np.array([start, stop])) ** 2
        chance, four, six = (np.diff(ncx2.cdf(edges, degrees, shift))[0] for degrees in (2, 4, 6))
        ours, offset = lower_bound.bin_statistics(distribution, start, stop)
        assert ours == approx(chance, rel=lower_bound.BIN_ERROR, abs=0)
        mean = (2 * four + shift * six) / chance
        assert (centre - distribution.depth + offset) ** 2 == approx(mean, rel=lower_bound.BIN_ERROR)


def test_an_answer_that_is_not_proved_is_refused(monkeypatch):
    monkeypatch.setattr(api, "_ATTEMPTS", ((1e-2, 1.0, (2,)),))
    with pytest.raises(OracleError, match="Could not certify"):
        solve_imperfect(BLOCK, [1e-10] * 3)


def test_shapes_broadcast():
    best = solve_imperfect(sample_blocks(2), np.full((3, 1, 3), 1e-11))
    assert (best.cost_j.shape, best.allocation.bits.shape) == ((3, 2), (3, 2, 3))
    assert isinstance(solve_imperfect(BLOCK, [0, 1e-11, 0]).cost_j, float)
    assert solve_imperfect(BLOCK, np.empty((0, 3))).cost_j.shape == (0,)


@pytest.mark.parametrize(
    ("errors", "price", "message"),
    [([-100] * 3, None, "linear"), ([0, 0], None, "shape"), (1e-11, None, "shape"), ([0] * 3, math.inf, "may fail")],
)
def test_bad_input_is_named(errors, price, message):
    with pytest.raises(ValueError, match=message):
        solve_imperfect(BLOCK, errors, late_price=price)
