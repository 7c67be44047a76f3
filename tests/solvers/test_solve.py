import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from baselines.docs_tables.stress import MAX_GAP, block_gaps, random_cases
from mec_gym import Allocation, Block, OracleError, System, capacity, execute, load_scenario, sample_blocks, solve
from mec_gym.model.physics import setting_at
from mec_gym.solvers import conic
from mec_gym.solvers.api import METHODS
from mec_gym.solvers.lemmas import dual_point
from mec_gym.solvers.solution import SCHEME_NODES, SCHEMES

BLOCK = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=5.8e-10, gain_user_ap=6.4e-11, gain_helper_ap=4.6e-10)
HEAVY = load_scenario("heavy").system
AWKWARD = {
    "equal gains": {"gain_user_helper": 2e-10, "gain_user_ap": 2e-10, "gain_helper_ap": 2e-10},
    "helper weaker than direct": {"gain_user_helper": 3e-11, "gain_user_ap": 6e-10},
    "dead helper link": {"gain_user_helper": 0},
    "dead direct link": {"gain_user_ap": 0},
    "dead relay link": {"gain_helper_ap": 0},
    "tiny task": {"task_bits": 1e-3},
    "zero task": {"task_bits": 0},
    "near capacity": {"task_bits": 0.999 * capacity(BLOCK)},
}


@pytest.mark.parametrize("method", METHODS)
def test_local_computing_by_hand(method):
    assert solve(BLOCK, scheme="local", method=method).energy_j == approx(0.1, rel=1e-6)
    # At 0.75 uJ a late bit, the marginal cost 3e-16 l^2 is reached at 50 kbit.
    cheap = solve(BLOCK, scheme="local", method=method, late_price=7.5e-7)
    assert cheap.cost_j == approx(0.0125 + 0.0375, rel=1e-3 if method == "ellipsoid" else 1e-5)
    assert cheap.late_bits == approx(5e4, rel=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_an_infeasible_block(method):
    block = replace(BLOCK, task_bits=1.001 * capacity(BLOCK))
    strict, priced = solve(block, method=method), solve(block, method=method, late_price=2.4e-5)
    assert (strict.feasible, strict.energy_j, priced.feasible) == (False, math.inf, False)
    assert priced.cost_j == approx(priced.energy_j + 2.4e-5 * priced.late_bits)
    assert priced.cost_j == approx(solve(block, late_price=2.4e-5).cost_j, rel=1e-3)


@pytest.mark.parametrize("changes", AWKWARD.values(), ids=AWKWARD)
@pytest.mark.parametrize("late_price", [math.inf, 2.4e-5])
def test_awkward_blocks_agree_with_cvxpy(changes, late_price):
    block = replace(BLOCK, **changes)
    fast, peer = (solve(block, method=method, late_price=late_price) for method in ("price", "cvxpy"))
    assert fast.cost_j == approx(peer.cost_j, rel=2e-5, abs=0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("late_price", [math.inf, 2.4e-5, 1e-6])
def test_heavy_blocks_agree_with_cvxpy(scheme, late_price):
    blocks = sample_blocks(25, "heavy", seed=3)
    fast, peer = (solve(blocks, HEAVY, scheme, method, late_price) for method in ("price", "cvxpy"))
    assert fast.cost_j == approx(peer.cost_j, rel=2e-5)
    assert (fast.feasible == peer.feasible).all()
    assert (fast.lower_bound_j <= peer.cost_j * (1 + 1e-12)).all()


def test_random_systems_are_certified():
    assert max(block_gaps(*case).max() for case in random_cases(seed=1, systems=300)) < MAX_GAP


def test_the_bound_is_the_papers_dual_function_at_the_prices():
    blocks = sample_blocks(100, "heavy", seed=4)
    solution = solve(blocks, HEAVY, late_price=2.4e-5)
    for row, prices in enumerate(solution.prices.tolist()):
        point = dual_point(setting_at(blocks.table, row, HEAVY.packed), SCHEME_NODES["joint"], prices)
        assert point.value_j == approx(solution.lower_bound_j[row], rel=1e-7)


def test_the_price_of_a_bit_is_the_slope_of_the_energy():
    less_j, more_j = solve(replace(BLOCK, task_bits=[0.999e5, 1.001e5])).energy_j
    assert solve(BLOCK).prices[4] == approx((more_j - less_j) / 200, rel=1e-3)


def test_no_nearby_allocation_is_cheaper():
    blocks, rng = sample_blocks(200, "heavy", seed=5), np.random.default_rng(0)
    best = solve(blocks, HEAVY, late_price=2.4e-5)
    table = best.allocation.table * np.exp(10 ** rng.uniform(-5, -1, (200, 200, 1)) * rng.normal(size=(200, 200, 9)))
    tried = Allocation(slots_s=table[..., :3], bits=table[..., 3:6], powers_w=np.minimum(table[..., 6:], 10))
    outcome = execute(tried, blocks, HEAVY)
    assert (outcome.energy_j + 2.4e-5 * outcome.late_bits >= best.lower_bound_j * (1 - 1e-12)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_capacity_is_the_edge_of_feasibility(scheme):
    blocks = sample_blocks(200, "heavy", seed=6)
    most_bits = capacity(blocks, HEAVY, scheme)
    at_edge = replace(blocks, task_bits=most_bits)
    assert (execute(solve(at_edge, HEAVY, scheme).allocation, at_edge, HEAVY).late_bits == 0).all()
    assert not solve(replace(blocks, task_bits=most_bits * (1 + 1e-9)), HEAVY, scheme).feasible.any()


def test_schemes_use_only_their_nodes():
    blocks = sample_blocks(500)
    used = {scheme: solve(blocks, scheme=scheme).allocation.bits > 0 for scheme in SCHEMES}
    assert {scheme: tuple(used[scheme].any(axis=0)) for scheme in SCHEME_NODES} == SCHEME_NODES
    assert (used["binary"].sum(axis=1) == 1).all()


def test_batches_keep_their_shape_and_threads_change_nothing():
    blocks = Block.from_table(sample_blocks(20_000).table.reshape(4, 5000, 5))
    one, many = solve(blocks), solve(blocks, threads=-1)
    assert (one.energy_j.shape, one.allocation.bits.shape, one.prices.shape) == ((4, 5000), (4, 5000, 3), (4, 5000, 5))
    assert np.array_equal(one.allocation.table, many.allocation.table)
    assert one.energy_j[2, 7] == solve(Block.from_table(blocks.table[2, 7])).energy_j
    assert solve(replace(BLOCK, task_bits=np.empty(0))).energy_j.shape == (0,)


def test_an_answer_that_fails_its_check_is_never_returned(monkeypatch):
    real_candidates = conic.candidates

    def all_local(setting, *arguments):
        for candidate in real_candidates(setting, *arguments):
            yield candidate._replace(plan=candidate.plan._replace(bits=(setting.task_bits, 0.0, 0.0)))

    monkeypatch.setattr(conic, "candidates", all_local)
    with pytest.raises(OracleError, match="could not be verified"):
        solve(BLOCK, method="cvxpy")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "jiont"}, "Did you mean 'joint'"),
        ({"method": "cvx"}, "Did you mean 'cvxpy'"),
        ({"late_price": -1}, "late_price.*-1"),
        ({"late_price": math.nan}, "late_price.*nan"),
        ({"threads": 0}, "threads.*0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(BLOCK, System(), **arguments)
