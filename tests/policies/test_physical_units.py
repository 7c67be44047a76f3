"""Policies in seconds, bits and watts, the conversions, and the table of steps."""

import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import mec_gym
from mec_gym import Allocation, Block, evaluate, execute, make_policy, physical, record, sample_blocks, solve
from mec_gym.cli.main import app
from mec_gym.tasks import TASKS
from tests.plain_loop import noted, plain_score

pytestmark = pytest.mark.filterwarnings("error::mec_gym.ScoreWarning")
SHORT = {"episode_blocks": 7}


def all_local(block, system):
    return Allocation(slots_s=[0, 0, 0], bits=np.multiply.outer(block.task_bits, [1, 0, 0]), powers_w=[0, 0, 0])


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("function", "env_id", "options"),
    [
        (solve, "MecOffload-v0", {"scenario": "heavy"}),
        (solve, "MecOffload-v0", {"scenario": "phone", "power": "minimal"}),
        (solve, "MecOffload-v0", {"scenario": "systems-test", "coding": "relative"}),
        (lambda block, system: solve(block, system).allocation, "MecOffload-v0", {"scenario": "paper"}),
        (partial(solve, scheme="binary"), "MecBinary-v0", {}),
        (
            lambda block, system, late_price: mec_gym.solve_cell(block, system, "binary", late_price),
            "MecCell-v0",
            {"users": 3, "split": "binary"},
        ),
    ],
)
def test_the_solver_scores_one(function, env_id, options, batched):
    with noted({"phone": "cannot express the optimum", "systems-test": "its own system"}.get(options.get("scenario"))):
        report = evaluate(physical(function, batched), env_id, 3, **options, **SHORT)
    assert (report.score, report.worst_score, report.batched) == (approx(1, abs=1e-7), approx(1, abs=1e-6), batched)


def test_a_cost_by_hand_one_block_at_a_time():
    seen = []
    table = record(physical(lambda block, system: seen.append(block) or all_local(block, system)), None, 2, **SHORT)
    assert [(block.shape, block.task_bits) for block in seen] == [((), bits) for bits in table.task_bits]
    assert table.cost_j.to_numpy() == approx(1e-27 * (1e3 * table.task_bits.to_numpy()) ** 3 / 0.1**2)
    assert table[["episode", "block"]].to_numpy().tolist() == [[e, b] for e in range(2) for b in range(7)]


def test_a_job_is_shared_out_with_what_the_task_offers():
    def even(block, system, blocks_left, late_price):
        table = block.table / [blocks_left, 1, 1, 1, 1]
        return solve(Block.from_table(table), system, late_price=late_price)

    options = {"scenario": "mobile", "deadline_blocks": 3}
    scores = [evaluate(policy, "MecDeadline-v0", 5, **options).score for policy in (physical(even), "even")]
    assert scores[0] == approx(scores[1], rel=1e-5)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (8, 10.1, r"P3, is 10.1 W, over helper_max_power_w = 10\b"),
        (1, 0.11, r"slots_s sum to 0.11 s, over duration_s = 0.1\b"),
        (4, 1e3, "bits sum to .* over task_bits"),
        (0, -1.0, "slots_s.* got -1"),
        (6, np.nan, "powers_w.* got nan"),
    ],
)
def test_an_impossible_allocation_is_named_with_its_block(column, value, message, batched):
    bits = record("local", episodes=3, **SHORT).task_bits[2 * 7 + 4]

    def faulty(block, system):
        table = all_local(block, system).table.copy()
        table[..., column] = np.where(block.task_bits == bits, value, table[..., column])
        return Allocation.from_table(table)

    with pytest.raises(ValueError, match=f"block 4 of episode 2: .*{message}.*task_bits={bits:.6g}"):
        evaluate(physical(faulty, batched), episodes=3, **SHORT)


@pytest.mark.parametrize(
    ("policy", "more", "message"),
    [
        (physical(solve), {"env_id": "MecBinary-v0"}, "block 0 of episode 0.*one node"),
        (physical(solve), {"env_id": "MecPairing-v0"}, "MecPairing-v0"),
        (physical(solve), {"wrappers": gym.wrappers.NormalizeObservation}, "takes no wrappers"),
        (physical(lambda block, system: np.zeros(7)), {}, "must give an Allocation"),
        (physical(lambda block, system, backlog: None), {}, "asks for 'backlog'.*late_price"),
        (all_local, {}, r"physical\(all_local\)"),
    ],
)
def test_mistakes_are_named(policy, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(policy, episodes=1, **more)


@pytest.mark.parametrize("options", [{}, {"power": "minimal"}, {"coding": "relative"}])
def test_conversions_go_there_and_back(options):
    env, blocks = gym.make("MecOffload-v0", **options), sample_blocks(50, "paper")
    observations = mec_gym.to_observation(blocks, env)
    assert mec_gym.to_block(observations, env).table == approx(blocks.table, rel=1e-5)
    best = solve(blocks)
    for given in (blocks, observations):
        actions = mec_gym.to_action(best.allocation, given, env)
        assert execute(mec_gym.to_allocation(actions, given, env), blocks).energy_j == approx(best.energy_j, rel=1e-4)
    block = Block.from_table(blocks.table[0])
    assert np.array_equal(env.reset(options={"block": block})[0], mec_gym.to_observation(block, env))
    action = mec_gym.to_action(solve(block).allocation, block, env)
    assert action in env.action_space and env.step(action)[4]["cost_j"] == approx(best.cost_j[0], rel=1e-3)


def test_a_length_that_the_observation_lacks_is_asked_for():
    env = gym.make("MecOffload-v0", scenario={"task": {"duration_s": [0.1, 0.2]}})
    with pytest.raises(ValueError, match="duration_s="):
        mec_gym.to_block(np.zeros(4), env)
    assert mec_gym.to_block(np.zeros(4), env, duration_s=0.15).task_bits == approx(1.5e5)
    with pytest.raises(ValueError, match="blocks_left"):
        mec_gym.to_observation(sample_blocks(1), "MecDeadline-v0")


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("MecBinary-v0", {"scenario": "paper", **SHORT}),
        ("MecDeadline-v0", {"control": "allocation", "scenario": "paper", "deadline_blocks": 3}),
        ("MecQueue-v0", SHORT),
        ("MecCell-v0", {"users": 3, "split": "partial", **SHORT}),
    ],
)
def test_a_converted_action_costs_what_its_step_does(env_id, options):
    env = gym.make(env_id, **options)
    env.action_space.seed(0)
    env.reset(seed=0)
    observation, action = env.step(env.action_space.sample())[0], env.action_space.sample()
    block = mec_gym.to_block(observation, env)
    allocation = mec_gym.to_allocation(action, block, env)
    again = mec_gym.to_allocation(mec_gym.to_action(allocation, observation, env), observation, env)
    assert again.table == approx(allocation.table, rel=1e-3)
    converted = physical(lambda block, system: mec_gym.to_allocation(action, block, env))
    assert evaluate(converted, env, 1).cost_j == approx(evaluate(lambda _: action, env, 1).cost_j, rel=1e-6)


def test_conversions_do_not_take_wrapped_values_for_bare_ones():
    env = gym.wrappers.RescaleAction(gym.make("MecOffload-v0"), np.float32(0), np.float32(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        block = mec_gym.to_block(np.zeros(4), env)
    with pytest.warns(mec_gym.ScoreWarning, match="not of RescaleAction"):
        mec_gym.to_allocation(np.zeros(7), block, env)
    with pytest.warns(mec_gym.ScoreWarning, match="not of NormalizeObservation"):
        mec_gym.to_block(np.zeros(4), gym.wrappers.NormalizeObservation(env))


def test_a_physical_policy_also_plays_in_a_plain_loop():
    assert plain_score(make_policy(physical(all_local)), **SHORT) == approx(evaluate("local", None, 3, **SHORT).score)


@pytest.mark.parametrize("scenario", ["paper", "mobile"])
@pytest.mark.parametrize("env_id", TASKS)
def test_a_record_totals_to_the_score(env_id, scenario, monkeypatch):
    monkeypatch.setattr("mec_gym.scoring.scored_episodes._CHUNK_EPISODES", 2)
    short = SHORT if "episode_blocks" in gym.make(env_id).unwrapped.task.options else {"deadline_blocks": 3}
    env = gym.make(env_id, scenario=scenario, **short)
    table, report = record("random", env, 3), evaluate("random", env, 3)
    assert table.oracle_cost_j.sum() / table.cost_j.sum() == approx(report.score, rel=1e-14)
    assert len(table) == report.blocks and table.episode.is_monotonic_increasing and np.isfinite(table).all(axis=None)


def test_recorded_allocations_cost_what_the_record_says():
    Path("trace.csv").write_text("a,b,c\n" + "".join(f"{gain}e-10,1e-10,4e-10\n" for gain in range(1, 6)))
    table = record("mean-channel", episodes=4, scenario={"trace": {"path": "trace.csv", "unit": "linear"}})
    blocks = Block.from_table(table.loc[:, "task_bits":"gain_helper_ap"].to_numpy())
    assert len(table) <= 20 and table.regret_j.to_numpy() == approx((table.cost_j - table.oracle_cost_j).to_numpy())
    for who in ("", "oracle_"):
        outcome = execute(Allocation.from_table(table.loc[:, f"{who}slot1_s" : f"{who}power3_w"].to_numpy()), blocks)
        assert outcome.energy_j == approx(table[f"{who}energy_j"].to_numpy())
    with pytest.raises(ValueError, match="--record"):
        record("local", episodes=10**6)


@pytest.mark.parametrize(("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet)])
def test_the_command_writes_the_record_in_parts(suffix, read, monkeypatch):
    monkeypatch.setattr("mec_gym.scoring.scored_episodes._CHUNK_EPISODES", 2)
    monkeypatch.syspath_prepend(".")
    Path("my_solver.py").write_text("from mec_gym import physical, solve\npolicy = physical(solve)\n")
    command = f"evaluate my_solver:policy local --episodes 3 --episode-blocks 2 --record steps.{suffix}"
    assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    expected = record("local", episodes=3, episode_blocks=2)
    for path in (f"steps.{suffix}", Path(__file__).parents[1] / "data" / "formats" / "2" / f"record.{suffix}"):
        table = read(path)
        assert table[table.policy == "local"][expected.columns].to_numpy() == approx(expected.to_numpy(), abs=1e-9)
        assert table[table.policy == "my_solver:policy"].regret_j.abs().max() < 1e-12
        assert {*table.format_version} == {1}
    with pytest.raises(FileExistsError):
        CliRunner().invoke(app, command, catch_exceptions=False)
