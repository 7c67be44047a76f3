import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from baselines.docs_tables.stress import (
    MAX_GAP,
    cell_gap,
    enumerate_binary_choices,
    execute_cell,
    random_cells,
    random_variant,
)
from mec_gym import Block, OracleError, System, capacity, sample_blocks, solve, solve_cell
from mec_gym.model.block import BLOCK_FIELDS
from mec_gym.model.system import Systems
from mec_gym.tasks.cell import batches, cross_check
from mec_gym.tasks.cell.tdma import run_cells

PRICE = System().default_late_price
SHARED = ("bandwidth_hz", "ap_noise_w", "ap_max_cpu_hz")
both_splits = pytest.mark.parametrize("split", ["partial", "binary"])
strict_and_priced = pytest.mark.parametrize("late_price", [math.inf, PRICE])


def cells(*shape, scenario="rayleigh", scale=1.0):
    table = sample_blocks(math.prod(shape), scenario).table.reshape(*shape, 5)
    return Block.from_table(table * [scale, 1, 1, 1, 1])


def reference(name):
    """Yield each case with its cell and its users' systems."""
    for case in json.loads((Path(__file__).parents[1] / "data" / name).read_text()):
        cell = Block(**{name: case[name] for name in BLOCK_FIELDS})
        columns = {name: np.broadcast_to(values, cell.shape).tolist() for name, values in case["system"].items()}
        yield case, cell, [System(**{k: v[user] for k, v in columns.items()}) for user in range(len(cell.table))]


@pytest.mark.parametrize(("name", "count"), [("cell_optima.json", 120), ("unlike_optima.json", 60)])
def test_it_lands_in_every_reference_interval(name, count):
    cases = list(reference(name))
    assert len(cases) == count
    for case, cell, system in cases:
        best = solve_cell(cell, system, case["split"], case["late_price"])
        assert case["lower_j"] * (1 - 1e-12) <= best.cost_j <= case["upper_j"] * (1 + 1e-8)
        assert best.cost_j * (1 - MAX_GAP) <= best.lower_bound_j <= case["upper_j"] * (1 + 1e-12)
        assert execute_cell(best.allocation, cell, system) == approx((best.energy_j, best.late_bits), rel=1e-9)


@strict_and_priced
@pytest.mark.parametrize(("split", "scheme"), [("partial", "joint"), ("binary", "binary")])
def test_one_user_equals_solve(split, scheme, late_price):
    block = cells(300, 1, scenario="heavy")
    alone, best = solve(block, scheme=scheme, late_price=late_price), solve_cell(block, System(), split, late_price)
    assert best.cost_j == approx(alone.cost_j[:, 0], rel=1e-7)
    assert np.array_equal(best.feasible, alone.feasible[:, 0])
    assert 0 < best.feasible.mean() < 1


def test_identical_users_fare_as_one_with_its_share_of_band_and_server():
    one = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=8e-10, gain_user_ap=2e-10, gain_helper_ap=5e-10)
    system = System(ap_cycles_per_bit=500)
    shared = ("bandwidth_hz", "helper_noise_w", "ap_noise_w", "user_max_power_w", "helper_max_power_w", "ap_max_cpu_hz")
    share = replace(system, **{name: getattr(system, name) / 1000 for name in shared})
    best = solve_cell(replace(one, task_bits=np.full(1000, 1e5)), system)
    assert best.cost_j == approx(1000 * solve(one, share).cost_j, rel=1e-7)


@strict_and_priced
@pytest.mark.parametrize(("split", "shape"), [("partial", (4, 8)), ("binary", (2, 2))])
def test_cvxpy_agrees(split, shape, late_price):
    block = cells(*shape)
    best, check = (solve_cell(block, System(), split, late_price, method) for method in ("price", "cvxpy"))
    assert np.isfinite(best.cost_j).any()
    assert check.cost_j == approx(best.cost_j, rel=1e-5)
    assert not np.array_equal(check.cost_j, best.cost_j)
    assert (check.lower_bound_j <= best.cost_j).all()


@pytest.mark.parametrize(("scenario", "scale"), [("rayleigh", 1), ("rayleigh", 0.4), ("heavy", 1), ("paper", 1)])
def test_binary_equals_enumeration(scenario, scale):
    block = cells(3, 7, scenario=scenario, scale=scale)
    best = solve_cell(block, split="binary", late_price=PRICE)
    least_j = [
        enumerate_binary_choices(Block.from_table(cell), [System()] * 7, PRICE)["cost_j"].min() for cell in block.table
    ]
    assert best.cost_j == approx(least_j, rel=1e-7)
    assert not (best.allocation.bits * (1 - np.eye(3)[best.nodes])).any()


def test_wide_parameters_dead_links_identical_users_and_outage():
    assert all(cell_gap(*case) < MAX_GAP for case in random_cells(seed=7, count=400))


@pytest.mark.parametrize("scenario", ["paper", "rayleigh", "heavy"])
def test_thirty_users_are_proven(scenario):
    block = cells(5, 30, scenario=scenario)
    best = solve_cell(block, split="binary", late_price=PRICE)
    assert best.optimal.all()
    assert best.lower_bound_j == approx(best.cost_j, rel=MAX_GAP)
    assert (solve_cell(block, late_price=PRICE).cost_j < best.cost_j).all()


def test_at_its_limit_the_search_brackets_the_optimum():
    block = cells(20, 30)
    best, cut = (solve_cell(block, System(), "binary", PRICE, search_limit=limit) for limit in (10**6, 1))
    assert (cut.cost_j > 1.001 * best.cost_j).any()
    assert (cut.lower_bound_j <= best.cost_j).all() and (best.lower_bound_j <= cut.cost_j).all()
    assert cut.cost_j[cut.optimal] == approx(best.cost_j[cut.optimal])


def test_users_who_fit_alone_may_not_fit_together():
    one = Block(task_bits=1.0, duration_s=0.1, gain_user_helper=8e-10, gain_user_ap=2e-10, gain_helper_ap=5e-10)
    pair = replace(one, task_bits=[0.9 * capacity(one)] * 2)
    strict, priced = solve_cell(pair), solve_cell(pair, late_price=PRICE)
    assert (strict.cost_j, strict.lower_bound_j, strict.feasible, priced.feasible) == (math.inf, math.inf, False, False)
    assert 0 < strict.late_bits <= priced.late_bits


@both_splits
def test_a_batch_equals_its_cells(split):
    block = cells(2, 3, 4)
    batch, one = (solve_cell(b, System(), split, PRICE) for b in (block, Block.from_table(block.table[1, 2])))
    assert (batch.cost_j.shape, batch.allocation.bits.shape) == ((2, 3), (2, 3, 4, 3))
    assert (type(one.cost_j), type(one.feasible), one.cost_j) == (float, bool, batch.cost_j[1, 2])
    assert solve_cell(Block.from_table(block.table[:0]), split=split).cost_j.shape == (0, 3)
    assert solve_cell(replace(block, task_bits=0), split=split).cost_j.max() == 0


def test_it_raises_rather_than_return_an_unproven_answer(monkeypatch):
    monkeypatch.setattr(cross_check, "GAP", -1.0)
    with pytest.raises(OracleError, match="could not be verified"):
        solve_cell(cells(2), method="cvxpy")
    monkeypatch.setattr(batches, "MAX_GAP", -1.0)
    with pytest.raises(OracleError, match="Could not certify"):
        solve_cell(cells(2), split="binary", late_price=PRICE)


@pytest.mark.parametrize(
    ("users", "options", "message"),
    [
        (2, {"split": "binray"}, "Did you mean 'binary'"),
        (2, {"method": "ellipsoid"}, "price, cvxpy"),
        (2, {"late_price": -1}, "late_price.*-1"),
        (2, {"search_limit": 0}, "search_limit.*got 0"),
        (7, {"split": "binary", "method": "cvxpy"}, "1 to 6, got 7"),
        (1001, {"split": "binary"}, "got 1001"),
    ],
)
def test_wrong_arguments_are_named(users, options, message):
    with pytest.raises(ValueError, match=message):
        solve_cell(cells(users), **options)


def test_cvxpy_lands_in_the_intervals_of_heterogeneous_users():
    small = [entry for entry in reference("unlike_optima.json") if len(entry[2]) == 2]
    assert {case["split"] for case, _, _ in small} == {"partial", "binary"}
    for case, cell, systems in small:
        check = solve_cell(cell, systems, case["split"], case["late_price"], "cvxpy")
        assert check.cost_j == approx(case["upper_j"], rel=1e-5)
        assert execute_cell(check.allocation, cell, systems)[0] == approx(check.energy_j, rel=1e-9)


@both_splits
def test_a_list_of_one_system_equals_that_system(split):
    one, listed = (solve_cell(cells(5, 4), system, split) for system in (System(), [System()] * 4))
    assert np.array_equal(one.allocation.table, listed.allocation.table)


@pytest.mark.parametrize(
    "change",
    [
        {"user_max_cpu_hz": 9e8},
        {"helper_max_cpu_hz": 9e8},
        {"helper_capacitance": 1e-26},
        {"user_max_power_w": 0.2},
        {"ap_cycles_per_bit": 3000},
        {"has_helper": False},
    ],
)
def test_users_with_one_block_and_other_hardware_are_not_taken_for_identical(change):
    for row in cells(12).table:
        cell = Block.from_table(np.tile([1e5, *row[1:]], (4, 1)))
        systems = [System(), System(**change)] * 2
        least_j = enumerate_binary_choices(cell, systems, PRICE)["cost_j"].min()
        assert solve_cell(cell, systems, "binary", PRICE).cost_j == approx(least_j, rel=1e-7)


@pytest.mark.parametrize("users", [6, 100])
def test_equal_tasks_without_helpers_send_from_the_strongest_channels(users):
    # The server has time for under half of the tasks, which makes a knapsack of nearly equal items.
    system = System(has_helper=False, bandwidth_hz=1e7 * users, ap_cycles_per_bit=1000, ap_max_cpu_hz=4.5e8 * users)
    cell = replace(cells(users), task_bits=1e5)
    best = solve_cell(cell, system, "binary", PRICE)
    assert best.optimal and 0 < (best.nodes == 2).sum() < users / 2
    assert cell.gain_user_ap[best.nodes == 2].min() > cell.gain_user_ap[best.nodes == 0].max()
    assert users > 6 or best.cost_j == approx(
        enumerate_binary_choices(cell, [system] * users, PRICE)["cost_j"].min(), rel=1e-7
    )


@both_splits
def test_each_cell_of_a_batch_may_have_its_own_users(split):
    rng, blocks = np.random.default_rng(0), cells(8, 3, scale=2.2).table
    systems = [
        [random_variant(System(), ["user_max_cpu_hz", "ap_cycles_per_bit"], 0.5, rng) for _ in cell] for cell in blocks
    ]
    batch = Systems(np.array([[system.packed for system in users] for users in systems]))
    alone = [
        solve_cell(Block.from_table(cell), users, split, PRICE) for cell, users in zip(blocks, systems, strict=True)
    ]
    costs_j, verdicts = [one.cost_j for one in alone], [one.feasible for one in alone]

    best = batches.solve_with_late_price(blocks, batch, split, PRICE, 10**6)
    assert run_cells(blocks, best.plans, batch, PRICE).cost_j.sum(axis=1) == approx(costs_j, rel=1e-12)
    retimed = batches.solve_given_bits(blocks, best.plans[..., 3:6], batch, PRICE)
    assert run_cells(blocks, retimed, batch, PRICE).cost_j.sum(axis=1) == approx(costs_j, rel=1e-6)
    assert batches.feasible_cells(blocks, np.ones(8), batch, split, 10**6).tolist() == verdicts
    assert len(set(verdicts)) == 2


def test_bits_given_to_an_absent_helper_are_late_and_take_nothing_from_the_others():
    blocks, systems = cells(1, 2).table, Systems(np.array([System(has_helper=False).packed, System().packed]))
    named = batches.solve_given_nodes(blocks, [[1, 2]], systems, PRICE)
    other_j = batches.solve_given_nodes(blocks[:, 1:], [[2]], System(), PRICE).totals["cost_j"]
    assert named.totals["cost_j"] == approx(PRICE * blocks[0, 0, 0] + other_j)
    assert not named.plans[0, 0].any()


@pytest.mark.parametrize(
    ("systems", "error", "message"),
    [
        *(([System(), System(**{name: 1.0})], ValueError, f"{name} must agree.*1.0 for user 1") for name in SHARED),
        ([System()] * 3, ValueError, "system lists 3 systems.*2 users"),
        ([], ValueError, "system lists 0 systems"),
        ([System(), {}], TypeError, r"system\[1\] must be a System, got dict"),
        ({}, TypeError, "a System, got Block and dict"),
    ],
)
def test_a_wrong_list_of_systems_is_refused_by_name(systems, error, message):
    with pytest.raises(error, match=message):
        solve_cell(cells(2), systems)


def test_a_cell_has_one_duration():
    with pytest.raises(ValueError, match=r"0.1 for user 0 and 0.2 for user 1"):
        solve_cell(replace(cells(2), duration_s=[0.1, 0.2]))
