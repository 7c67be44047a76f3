import json
from pathlib import Path

import numpy as np
import pytest

import mec_gym
from baselines.docs_tables.cell_queue_stress import episode_gap, random_episodes
from mec_gym import Block, System, solve_cell, solve_cell_queue
from mec_gym.model.block import TASK
from mec_gym.tasks import make_task
from mec_gym.tasks.cell_queue import clairvoyant
from mec_gym.tasks.cell_queue.serving import CellBlocks
from mec_gym.tasks.queue.clairvoyant import solve_offline
from mec_gym.tasks.queue.value_iteration import ValueFunction

CASES = json.loads((Path(__file__).parents[1] / "data" / "cell_queue_optima.json").read_text())


def episode(steps, users, seed=0):
    return Block.from_table(mec_gym.sample_blocks(steps * users, seed=seed).table.reshape(steps, users, 5))


def test_it_meets_the_reference_optima():
    for case in CASES:
        arrivals = np.array(case["arrival_bits"])
        blocks = Block.from_table(np.dstack([arrivals, np.full_like(arrivals, case["duration_s"]), case["gains"]]))
        best = solve_cell_queue(blocks, delay_price=case["delay_price"], end_price=case["end_price"])
        assert best.optimal
        assert [best.lower_bound_j, best.cost_j] == pytest.approx([case["cost_j"]] * 2, rel=1e-6)


def test_wide_episodes_cost_what_separate_code_finds():
    for case in random_episodes(seed=1, count=12):
        gap, optimal = episode_gap(*case)
        assert optimal and -1e-9 < gap < 1e-5


@pytest.mark.parametrize("delay_price", [1e-2, 1e6])
def test_with_waiting_prohibitive_each_block_is_a_cell(delay_price):
    blocks, systems = episode(6, 3), [System(), System(has_helper=False), System(user_capacitance=3e-27)]
    best, per_block = solve_cell_queue(blocks, systems, delay_price), solve_cell(blocks, systems)
    assert per_block.feasible.all() and not best.backlog_bits.any()
    assert [best.lower_bound_j, best.cost_j] == pytest.approx([per_block.energy_j.sum()] * 2, rel=1e-5)


def test_one_user_agrees_with_the_single_queue():
    task, end_price = make_task("MecQueue-v0", episode_blocks=30, buffer_bits=1e9, delay_price=2e-7), 6e-7
    inputs = task.draw([np.random.default_rng(3)])[0]
    bits = np.array([0, 1e9])
    flat = ValueFunction(bits, np.full(2, end_price), bits * end_price, 0.0, 0.0)
    single = solve_offline(inputs.table, task.parameters, flat)
    single_j = task._execute_schedule(single.rows, single.served_bits)[0].cost_j.sum() + single.final_cost_j[0]
    best = solve_cell_queue(inputs[:-1].block, task.system, 2e-7, end_price)
    assert best.backlog_bits.mean() > 1e4
    assert [best.lower_bound_j, best.cost_j] == pytest.approx([single_j] * 2, rel=1e-5)


def test_any_prices_give_a_valid_bound():
    blocks, rng = episode(5, 3), np.random.default_rng(0)
    holding = clairvoyant.holding_prices_of(blocks.duration_s, 1e-6, 3e-6)
    cost_j, cells = solve_cell_queue(blocks, System(), 1e-6, 3e-6).cost_j, CellBlocks(blocks.table, System().packed)
    bounds_j = [clairvoyant.dual_bound_j(cells, holding, rng.normal(8e-7, 3e-7, (5, 3))) for _ in range(200)]
    assert 0.7 * cost_j < max(bounds_j) < cost_j


def test_an_inexact_solver_leaves_a_valid_bound_and_says_so(monkeypatch):
    exact = solve_cell_queue(episode(8, 3))
    monkeypatch.setattr(clairvoyant, "_ATTEMPTS", ({"max_iter": 8},))
    with pytest.warns(mec_gym.ScoreWarning, match="solved only to"):
        rough = solve_cell_queue(episode(8, 3))
    assert not rough.optimal
    assert 0 < rough.lower_bound_j < exact.lower_bound_j <= exact.cost_j < rough.cost_j


def test_each_user_of_a_cell_can_have_its_own_late_price():
    blocks, prices = episode(1, 2).table.copy(), np.array([[3e-7, 1.2e-6]])
    blocks[..., 2:], blocks[..., TASK] = 0, 1e5
    solved = CellBlocks(blocks, System().packed).serve(blocks[..., TASK], prices)
    # Alone, a user's bit number n costs 3e-16 n^2.
    assert solved.plans[0, :, 3] == pytest.approx(np.sqrt(prices[0] / 3e-16))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3,), {}, r"shape \[blocks, users\]"),
        ((1001, 100), {}, "at most 100,000"),
        ((2, 2), {"delay_price": -1}, "delay_price"),
        ((2, 2), {"end_price": np.nan}, "end_price"),
        ((2, 2), {"system": [System()]}, "lists 1 systems"),
    ],
)
def test_bad_input_is_named(shape, options, message):
    with pytest.raises(ValueError, match=message):
        solve_cell_queue(Block.from_table(np.ones((*shape, 5))), **options)
