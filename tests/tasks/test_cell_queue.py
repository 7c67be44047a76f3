import threading
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize
from typer.testing import CliRunner

import mec_gym
from mec_gym import Block, ScoreWarning, System, evaluate, make_policy, solve_cell, solve_cell_queue
from mec_gym.cli.main import app
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.scoring.scored_episodes import episode_seed
from mec_gym.support import threads
from mec_gym.tasks import make_task
from mec_gym.tasks.cell_queue import causal_bound, clairvoyant, memo, planner
from mec_gym.tasks.cell_queue.serving import CellBlocks

ID = "MecCellQueue-v0"
SMALL = {"users": 3, "episode_blocks": 8}
HETEROGENEOUS = {
    "extends": "bursty",
    "system": {"ap_cycles_per_bit": 10},
    "each_user": {"has_helper": [False, True], "ap_distance_m": [150, 300], "user_max_cpu_hz": [3e8, 2e9]},
}
DEAD = {"gain_user_helper": 0, "gain_user_ap": 0, "gain_helper_ap": 0}


def drawn(task, count):
    seeds = [episode_seed(0, index) for index in range(count)]
    return task.draw([np.random.default_rng(seed) for seed in seeds])[0], seeds


def test_an_episode_by_hand():
    scenario = {"extends": "paper", "task": {"bits": 0}}
    env = gym.make(ID, scenario=scenario, users=2, episode_blocks=2, delay_price=2e-6, end_price=5e-6)
    observation, _ = env.reset(options={"block": Block(task_bits=[1e5, 5e5], duration_s=0.1, **DEAD)})
    assert observation[[3, 4, 5, 9]] == approx([np.log10(1.01), -1, 1 / 3, np.log10(5.01)], abs=1e-6)
    # The second user's CPU finishes 200 kbit at most, and the rest keeps waiting.
    _, reward, terminated, _, info = env.step([0, 1])
    assert (info["backlog_bits"], info["late_bits"], terminated) == (approx(3.5e5), 0, False)
    assert reward == approx(-(1e-16 * (5e4**3 + 2e5**3) + 2e-7 * 3.5e5))
    _, reward, terminated, truncated, _ = env.step([-1, -1])
    assert (reward, terminated, truncated) == (approx(-5.2e-6 * 3.5e5), True, False)


def test_a_step_costs_what_solve_cell_does():
    env = gym.make(ID, scenario="rayleigh", users=4)
    block = mec_gym.to_block(env.reset(seed=0)[0], env)
    half = Block.from_table(block.table * [0.5, 1, 1, 1, 1])
    assert env.step(np.zeros(4))[4]["energy_j"] == approx(solve_cell(half).energy_j, rel=1e-5)


def test_the_automatic_end_price():
    assert make_task(ID).end_price == 2.8e-6
    # Alone, bit number 100,000 costs 3e-6 J.
    alone = {"extends": "paper", "geometry": {"reference_gain": 1e-30}}
    assert [make_task(ID, scenario=alone, late_price=price).end_price for price in (1e-4, 4e-6)] == [6e-6, 4e-6]


def test_waits_follow_from_the_record():
    table, report = mec_gym.record("random", ID, 3, **SMALL), evaluate("random", ID, 3, **SMALL)
    waits_s, worst_s = [], []
    for _, steps in table.groupby("episode"):
        left, backlogs = (steps.filter(regex=rf"^{name}_\d").to_numpy() for name in ("backlog_bits", "task_bits"))
        waits_s.append((0.1 * left.sum(), backlogs.sum() - left[:-1].sum()))
        worst_s.append(max(0.1 * left.sum(axis=0) / np.maximum(backlogs.sum(axis=0) - left[:-1].sum(axis=0), 1)))
    assert report.figures["wait_s"] == approx(np.divide(*np.sum(waits_s, axis=0)))
    assert report.figures["worst_wait_s"] == approx(np.mean(worst_s))


@pytest.mark.parametrize("scenario", ["bursty", HETEROGENEOUS, "urban"], ids=["identical", "heterogeneous", "direct"])
def test_the_reference_is_solve_cell_queue_and_can_be_played(scenario):
    task = make_task(ID, scenario=scenario, **SMALL)
    cell = task.cell(drawn(task, 1)[0][:-1, 0])
    systems = [System.from_packed(row) for row in cell.systems.packed[0]]
    best = solve_cell_queue(Block.from_table(cell.blocks), systems, 1e-6, task.end_price)
    report = evaluate("clairvoyant", ID, 1, scenario=scenario, **SMALL)
    assert report.oracle_cost_j == approx(best.lower_bound_j, rel=1e-12)
    assert 1 - 1e-5 < report.score <= 1


def test_a_short_trace_ends_its_episodes_and_has_no_causal_bound():
    Path("gains.csv").write_text("a,b,c\n" + "".join(f"{gain}e-10,1e-10,4e-10\n" for gain in range(1, 7)))
    scenario = {"extends": "bursty", "trace": {"path": "gains.csv", "unit": "linear"}}
    best, rule = (evaluate(name, ID, 6, scenario=scenario, **SMALL) for name in ("clairvoyant", "planner"))
    assert best.blocks < 36 and best.causal_score is None
    assert 0.8 < rule.score < best.score == approx(1, abs=1e-5)


def test_a_physical_policy_gets_the_backlogs():
    def everything(block, system, late_price):
        return solve_cell(block, system, late_price=late_price)

    options = {"scenario": HETEROGENEOUS, "late_price": 1e-4, **SMALL}
    mine, greedy = (evaluate(policy, ID, 2, **options) for policy in (mec_gym.physical(everything), "greedy"))
    assert mine.cost_j == approx(greedy.cost_j, rel=1e-6)


def test_a_team_keeps_each_users_backlog():
    team, single = mec_gym.parallel_env(env_id=ID, **SMALL), gym.make(ID, **SMALL)
    team.reset(seed=1), single.reset(seed=1)
    for action in np.random.default_rng(0).uniform(-1, 1, (8, 3)):
        seen, rewards, *_ = team.step(dict(zip(team.agents, action[:, None], strict=True)))
        observation, reward, *_ = single.step(action)
        assert np.array_equal(seen["user_0"], observation) and sum(rewards.values()) == approx(reward)


def test_each_episode_is_solved_once_and_on_every_core(monkeypatch):
    together, solved = threading.Barrier(2, timeout=60), []

    def counted(episode, holding):
        solved.append(together.wait())
        return clairvoyant.solve_clairvoyant(episode, holding)

    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    monkeypatch.setattr("mec_gym.tasks.cell_queue.task.solve_clairvoyant", counted)
    task = make_task(ID, **SMALL)
    evaluate_all([make_policy(name, task) for name in ("clairvoyant", "greedy", "random")], task, 4, 77)
    assert len(solved) == 4


def test_an_inexact_solver_gives_a_note_and_a_score_that_is_too_low(monkeypatch):
    exact = evaluate("greedy", ID, 2, **SMALL)
    monkeypatch.setattr(memo, "_cache", {})
    monkeypatch.setattr(clairvoyant, "_ATTEMPTS", ({"max_iter": 8},))
    with pytest.warns(ScoreWarning, match="solved only to within"):
        assert 0 < evaluate("greedy", ID, 2, **SMALL).score < exact.score


@pytest.mark.parametrize(("bits", "overloaded"), [(1.9e5, False), (2.1e5, True)])
def test_a_load_above_capacity_brings_a_note(bits, overloaded):
    # With dead links a user finishes 200 kbit a block. The others' spare time cannot help it.
    users = [{"bits": bits}, {"bits": 1e4}, {"bits": 1e4}]
    scenario = {"extends": "paper", "geometry": {"reference_gain": 1e-30}, "users": users}
    assert any("the cell can carry" in note for note in make_task(ID, scenario=scenario).notes()) == overloaded


def test_the_planner_minimises_what_it_says():
    blocks = mec_gym.sample_blocks(3, seed=4).table[None] * [[4, 1, 1, 1, 1], [0.2, 1, 1, 1, 1], [5, 1, 1, 1, 1]]
    cells = CellBlocks(blocks, np.array([System(user_max_cpu_hz=hz).packed for hz in (2e9, 2e9, 4e8)]))
    first, spread_bits, backlogs = np.array([[8e-7, 9e-7, 1e-6]]), 5e5, cells.task_bits

    def cost_j(shares):
        waiting_j = first * spread_bits / 3 * (1 + (1 - shares) * backlogs / spread_bits) ** 3
        return cells.serve(shares * backlogs, 1.0).totals["cost_j"][0] + waiting_j.sum()

    shares = planner.minimise_block_cost(cells, first, spread_bits, np.ones((1, 3))).bits[0] / backlogs[0]
    searched = minimize(cost_j, np.full(3, 0.3), method="Powell", bounds=[(0, 1)] * 3)
    assert shares[1] == approx(1) and shares[[0, 2]].max() < 0.9
    assert cost_j(shares) <= searched.fun + 1e-7 and shares == approx(searched.x, abs=0.03)


@pytest.mark.parametrize(
    "scenario",
    ["bursty", HETEROGENEOUS, {"extends": "bursty", "fading": {"correlation": 0.9}}],
    ids=["iid", "heterogeneous", "slow"],
)
def test_the_penalty_has_mean_zero_for_a_causal_policy_alone(scenario):
    task = make_task(ID, scenario=scenario, users=2, episode_blocks=30)
    (inputs, seeds), weights = drawn(task, 16), np.array(planner.INITIAL_WEIGHTS)
    plan = partial(planner.decide, constants=task.terms, weights=weights)
    backlogs = task.backlogs_after(task.costs_of_rule(inputs, planner.planned_bits, weights)).swapaxes(0, 1)
    causal, peeking = [], []
    for (episode, _), own, seed in zip(task._split_episodes(inputs), backlogs, seeds, strict=True):
        others = causal_bound.alternative_blocks(task.cells, episode.blocks, seed)
        innovations = causal_bound.price_innovations(episode, others, own, plan)[:-1]
        # A poor channel now says nothing about the next innovation. The next arrival does.
        gains = episode.blocks[..., 2]
        causal.append([(innovations * known).sum() for known in (own[:-1], 1, gains[:-1] < 3e-10)])
        peeking.append((innovations * episode.task_bits[1:]).sum())
    assert (np.abs(np.mean(causal, axis=0)) < 3 * np.std(causal, axis=0) / 4).all()
    assert np.mean(peeking) > 6 * np.std(peeking) / 4


def test_the_rules_rank_as_expected_and_none_beats_the_causal_bound():
    task, names = make_task(ID, users=4, episode_blocks=20), ("greedy", "lyapunov", "fixed-price", "planner")
    reports = evaluate_all([make_policy(name, task) for name in names], task, 6, 0)
    greedy, lyapunov, fixed_price, best = (report.score for report in reports)
    assert greedy + 0.2 < min(lyapunov, fixed_price) and max(lyapunov, fixed_price) + 0.03 < best
    assert best + 0.03 < reports[-1].causal_score < 1


def test_the_gradients_are_those_of_the_cost():
    task = make_task(ID, scenario=HETEROGENEOUS, **SMALL)
    state, actions = drawn(task, 12)[0][7], np.full((12, 3), -0.3)
    direct = task.play_with_gradients(state, actions)[1] * task.load.cost_j / 3
    for user, nudge in enumerate(1e-3 * np.eye(3)):
        change_j = task.play(state, actions + nudge).cost_j - task.play(state, actions - nudge).cost_j
        assert direct[:, user] == approx(change_j / 2e-3, rel=0.02, abs=1e-4)


def test_the_frontier_trades_energy_for_waiting():
    flags = "--env MecCellQueue-v0 --users 2 --episode-blocks 6 --episodes 3 --prices 1e-7,1e-5 --only clairvoyant"
    assert CliRunner().invoke(app, f"frontier {flags}", catch_exceptions=False).exit_code == 0
    table = pd.read_csv("frontier/frontier.csv")
    assert table.wait_s.diff()[1] < 0 < (table.energy_j + table.end_charge_j).diff()[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end_price": "late"}, "end_price.*'auto'"),
        ({"delay_price": -1}, "delay_price"),
        ({"scenario": "cells-test"}, r"drawn\(0\)"),
        ({"episode_blocks": 20_000}, "at most 100,000"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate("greedy", ID, 1, **options)
