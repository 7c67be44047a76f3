from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from mec_gym import Block, RegretInfo, evaluate, make_policy, physical, record, sample_blocks, solve
from mec_gym.scoring.evaluation import evaluate_all
from mec_gym.tasks import make_task
from mec_gym.tasks.queue import value_iteration as values

ID = "MecQueue-v0"
OVERLOADED = {"task": {"bits": [5e5, 1.2e6]}}


def scores(names, episodes, **options):
    task = make_task(ID, **options)
    return evaluate_all([make_policy(name, task) for name in names], task, episodes, 0)


def idle(observations):
    return np.full((len(observations), 1), -1.0)


def test_bits_arrive_are_dropped_are_served_and_wait_in_that_order():
    env = gym.make(ID, scenario="paper", buffer_bits=2.5e5, delay_price=2e-6, episode_blocks=4)
    observations = [env.reset(seed=0)[0]]
    steps = [env.step(np.array([action])) for action in (-1, -1, -0.2, -1)]
    observations += [step[0] for step in steps]
    block_j = solve(sample_blocks(1, "paper")).energy_j[0]
    assert [1e6 * 10 ** seen[3] for seen in observations] == approx([1e5, 2e5, 2.5e5, 2.5e5, 2.5e5], rel=1e-6)
    assert [2.5e5 * (10 ** seen[5] - 1) for seen in observations] == approx([0, 0, 5e4, 0, 1e5], abs=0.1)
    assert [-step[1] for step in steps] == approx([0.02, 0.04, 2.4e-5 * 5e4 + block_j + 0.03, 0.05])
    assert [step[4]["backlog_bits"] for step in steps] == approx([1e5, 2e5, 1.5e5, 2.5e5])
    assert [step[4]["cost"] for step in steps] == [0, 0, 1, 0]
    assert [step[2:4] for step in steps] == [(False, False)] * 3 + [(False, True)]


def test_reports_give_the_wait_the_backlog_and_the_dropped_share():
    report = evaluate(idle, ID, 2, batched=True, scenario="paper", buffer_bits=2.5e5, episode_blocks=4)
    # 0.1, 0.2, 0.25 and 0.25 Mbit wait 0.1 s each. Of 0.4 Mbit, 0.25 are admitted.
    assert report.figures == approx({"wait_s": 0.08 / 0.25, "backlog_bits": 2e5, "dropped_share": 0.375})


def test_bits_that_an_allocation_fails_to_finish_keep_waiting():
    env = gym.make(ID, scenario={"task": {"bits": 5e5}}, control="allocation")
    env.reset(seed=0)
    info = env.step(np.array([1, 1, 1, 1, 1, -1, -1, -1]))[4]
    assert (info["energy_j"], info["backlog_bits"], info["late_bits"]) == approx((0.8, 3e5, 0))


def test_the_policies_rank_as_theory_says_and_match_an_outside_calculation():
    reports = scores(["clairvoyant", "oracle", "ppo", "fixed-price", "lyapunov", "greedy"], 200)
    ranked = [report.score for report in reports]
    assert ranked == sorted(ranked, reverse=True)
    assert ranked[2] > 0.99
    assert (ranked[3], ranked[5]) == approx((0.986, 0.741), abs=0.006)
    assert (reports[1].cost_j, make_task(ID).values.cost_j) == approx((0.04325, 0.04325), rel=0.02)
    assert (reports[1].energy_j, reports[1].figures["wait_s"]) == approx((0.0389, 0.039), rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"delay_price": 1e-8},
        {"delay_price": 1e-4},
        {"scenario": OVERLOADED, "delay_price": 1e-5},
        {"scenario": {"task": {"duration_s": [0.02, 0.3]}}, "buffer_bits": 1.5e5},
    ],
    ids=str,
)
def test_the_oracle_plays_the_cost_that_it_predicts_and_beats_itself_nudged(options):
    task = make_task(ID, **options, episode_blocks=25)
    oracle = make_policy("oracle", task)

    def nudged(factor):
        policy = make_policy("greedy", task)
        policy.rule = lambda observations: (oracle(observations) + 1) * factor - 1
        return policy

    same, less, more = evaluate_all([nudged(factor) for factor in (1, 0.9, 1.1)], task, 300, 0)
    assert same.score == approx(1, abs=1e-5)
    assert max(less.score, more.score) < 1
    assert same.cost_j == approx(task.values.cost_j, rel=0.05)


@pytest.mark.parametrize("blocks", [1, 3])
def test_leaving_work_behind_gains_nothing(blocks):
    assert evaluate(idle, ID, 300, batched=True, episode_blocks=blocks).score < 0.7
    assert evaluate("oracle", ID, 3000, episode_blocks=blocks).cost_j == approx(0.04325, rel=0.05)


def test_regret_is_exact_at_each_step_and_adds_up_to_the_loss():
    env = RegretInfo(gym.make(ID))
    oracle, observation = make_policy("oracle", env), env.reset(seed=0)[0]
    for step in range(20):
        observation, *_, info = env.step(np.array([-1.0]) if step % 2 else oracle(observation))
        assert info["regret_j"] > 1e-4 if step % 2 else 0 <= info["regret_j"] < 1e-8
    table = record("greedy", ID, 200)
    assert table["regret_j"].sum() == approx((table["cost_j"] - table["oracle_cost_j"]).sum(), rel=0.03)


def test_correlated_channels_are_scored_against_the_bound_and_say_so():
    planner, fixed, clairvoyant = scores(["planner", "fixed-price", "clairvoyant"], 30, scenario="mobile")
    assert fixed.score < planner.score < clairvoyant.score == approx(1)
    assert "clairvoyant bound" in str(planner)


def test_a_trace_may_end_an_episode_early_and_hold_the_arrivals():
    blocks = sample_blocks(30).table
    np.save("trace.npy", np.column_stack([blocks[:, 2:] * [1, 0, 1], 2 * blocks[:, 0]]))
    trace = {"path": "trace.npy", "unit": "linear", "columns": [0, 1, 2], "task_column": 3}
    clairvoyant, greedy = scores(["clairvoyant", "greedy"], 20, scenario={"trace": trace})
    assert clairvoyant.blocks < 20 * 30
    assert greedy.score < clairvoyant.score == approx(1)


def test_a_bound_that_cannot_be_played_comes_with_a_note():
    (report,) = scores(["clairvoyant"], 5, scenario="mobile", late_price=1e-7)
    assert report.score < 0.99
    assert any("may drop bits before it is full" in note for note in report.notes)


def test_value_iteration_that_has_not_converged_comes_with_a_note(monkeypatch):
    monkeypatch.setattr(values, "_MAX_SWEEPS", 3)
    assert "has not converged" in scores(["greedy"], 2, delay_price=1.234e-6)[0].notes[0]


def test_a_policy_in_physical_units_serves_the_backlog():
    def half(block, system):
        return solve(replace(block, task_bits=block.task_bits / 2), system)

    table = record(physical(half, batched=True), ID, 2, scenario="paper", episode_blocks=3)
    assert table["task_bits"][:3].tolist() == approx([1e5, 1.5e5, 1.75e5])
    for options in ({}, {"control": "allocation"}, {"control": "allocation", "power": "optimal"}):
        env = gym.make(ID, scenario="paper", **options)
        info = env.step(make_policy(physical(half), env)(env.reset(seed=0)[0]))[4]
        assert (info["backlog_bits"], info["energy_j"]) == approx((5e4, table["energy_j"][0]), rel=1e-3)


def test_a_link_that_is_all_but_dead_burns_no_power():
    env = gym.make(ID)
    block = Block(task_bits=5e5, duration_s=0.1, gain_user_helper=1e-25, gain_user_ap=0, gain_helper_ap=0)
    env.reset(options={"block": block})
    info = env.step(np.array([1.0]))[4]
    assert (info["energy_j"], info["backlog_bits"]) == approx((0.8, 3e5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay_price": -1}, "delay_price.*joules per bit and second"),
        ({"buffer_bits": float("inf")}, "buffer_bits.*1e\\+12"),
        ({"episode_blocks": 0}, "episode_blocks"),
        ({"power": "optimal"}, "allocation"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **options)
