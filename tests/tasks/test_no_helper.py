"""The single-user tasks on a direct uplink."""

import math
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

import mec_gym
from mec_gym import Allocation, Block, evaluate, physical, policy_names, solve, to_action, to_allocation
from mec_gym.cli.main import app
from mec_gym.model.block import BLOCK_FIELDS

DIRECT = {
    "extends": "rayleigh",
    "system": {"has_helper": False, "cycles_per_bit": 1000, "ap_max_cpu_hz": 1e10},
    "geometry": {"ap_distance_m": 120},
}
POWERS = ("agent", "minimal", "optimal")
# An id and its options, with the sizes of its observations and actions.
SHAPES = [
    *(("MecOffload-v0", {"power": p}, 2, 1 + (p == "agent")) for p in POWERS),
    *(("MecOffload-v0", {"power": p, "coding": "relative"}, 6, 1 + (p == "agent")) for p in POWERS),
    ("MecBinary-v0", {}, 2, 1),
    *((name, {}, 4, 1) for name in ("MecDeadline-v0", "MecQueue-v0")),
    *(
        (name, {"control": "allocation", "power": p}, 4, 2 + (p == "agent"))
        for name in ("MecDeadline-v0", "MecQueue-v0")
        for p in POWERS
    ),
]
BLOCK = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=0, gain_user_ap=1e-9, gain_helper_ap=0)


def one_step(env_id, action, **options):
    env = gym.make(env_id, scenario=DIRECT, **options)
    observation, _ = env.reset(seed=0, options={"block": BLOCK})
    return observation, env.step(action)[-1]


def test_half_of_a_task_by_hand():
    # The server takes 5 ms over 50 kbit, which leaves 95 ms to send them at an SNR of 10 a watt.
    power_w, computing_j = (2 ** (5e4 / 0.095 / 1e6) - 1) / 10, 1e-27 * 5e7**3 / 0.1**2
    observation, info = one_step("MecOffload-v0", [0.0], power="minimal")
    assert observation == pytest.approx([1, 0], abs=1e-6)
    assert (info["energy_j"], info["late_bits"]) == pytest.approx((computing_j + 0.095 * power_w, 0))
    # The middle of the power scale, and of the link's top rate.
    for coding, power_w in (("absolute", 10 * (1000**0.5 - 1) / 999), ("relative", (101**0.5 - 1) / 10)):
        _, info = one_step("MecOffload-v0", [0.0, 0.0], coding=coding)
        assert (info["energy_j"], info["late_bits"]) == pytest.approx((computing_j + 0.095 * power_w, 0))


def test_a_binary_action_is_local_or_the_server():
    assert one_step("MecBinary-v0", 0)[1]["energy_j"] == pytest.approx(1e-27 * 1e8**3 / 0.1**2)
    assert one_step("MecBinary-v0", 1)[1]["energy_j"] == pytest.approx(0.09 * (2 ** (1e5 / 0.09 / 1e6) - 1) / 10)
    with pytest.raises(ValueError, match="from 0 to 1"):
        one_step("MecBinary-v0", 2)


@pytest.mark.parametrize("late_price", ["default", 3e-7])
@pytest.mark.parametrize(("env_id", "options", "observed", "chosen"), SHAPES)
def test_the_oracle_scores_one_through_the_smaller_spaces(env_id, options, observed, chosen, late_price):
    env = gym.make(env_id, scenario=DIRECT, late_price=late_price, **options)
    assert (env.observation_space.shape, math.prod(env.action_space.shape)) == ((observed,), chosen)
    assert env.unwrapped.task.interface.endswith("-direct")
    report = evaluate("oracle", env_id, scenario=DIRECT, late_price=late_price, episodes=8, **options)
    assert report.score == pytest.approx(1, abs=1e-4)
    assert not any("cannot express" in note for note in report.notes)


@pytest.mark.parametrize(("env_id", "options"), [shape[:2] for shape in SHAPES if shape[1].get("power") != "optimal"])
def test_every_entry_does_something(env_id, options):
    scenario = DIRECT | {"task": {"bits": [1e5, 3e6], "duration_s": [0.05, 0.1]}}
    task = pickle.loads(pickle.dumps(gym.make(env_id, scenario=scenario, **options).unwrapped.task))
    state = task.draw([np.random.default_rng(0)])[0][:10, 0]
    assert np.ptp(task.observe(state), axis=0).astype(bool).sum() >= task.observation_space.shape[0] - (
        env_id == "MecDeadline-v0"  # The job's size is the same in every drawn step.
    )
    if env_id != "MecBinary-v0":
        size = task.action_space.shape[0]
        costs_j = [task.play(state, np.tile(action, (10, 1))).cost_j.sum() for action in -0.1 * np.eye(size + 1, size)]
        assert len(set(costs_j)) == size + 1


@pytest.mark.parametrize(
    ("env_id", "names", "refused"),
    [
        ("MecOffload-v0", "oracle local mean-channel random", "computation communication"),
        ("MecBinary-v0", "oracle local ap random", "helper"),
        ("MecDeadline-v0", "oracle clairvoyant replan even greedy random", ""),
        ("MecQueue-v0", "oracle clairvoyant fixed-price lyapunov greedy random", ""),
    ],
)
def test_the_policies_on_offer(env_id, names, refused):
    assert policy_names(gym.make(env_id, scenario=DIRECT)) == names.split()
    for name in names.split():
        report = evaluate(name, env_id, scenario=DIRECT, episodes=4)
        assert 0 < (report.clairvoyant_score or report.score) < 1 + 1e-6
    for name in refused.split():
        with pytest.raises(ValueError, match=f"'{name}' needs a helper.*has_helper = false"):
            mec_gym.make_policy(name, gym.make(env_id, scenario=DIRECT))
    with pytest.raises(ValueError, match=r"does not fit.*-direct"):
        mec_gym.make_policy("ppo", gym.make(env_id, scenario=DIRECT))


@pytest.mark.parametrize(("env_id", "options"), [shape[:2] for shape in SHAPES[:7]])
def test_conversions_keep_the_optimum(env_id, options):
    env = gym.make(env_id, scenario=DIRECT, late_price=1e-6, **options)
    system, blocks = env.unwrapped.task.system, mec_gym.sample_blocks(200, DIRECT)
    best = solve(blocks, system, "binary" if env_id == "MecBinary-v0" else "joint", late_price=1e-6)
    assert best.late_bits.any()
    played = mec_gym.execute(to_allocation(to_action(best.allocation, blocks, env), blocks, env), blocks, system)
    assert played.energy_j + 1e-6 * played.late_bits == pytest.approx(best.cost_j, rel=1e-3)
    seen = mec_gym.to_block(mec_gym.to_observation(blocks, env), env)
    assert seen.gain_user_ap == pytest.approx(blocks.gain_user_ap, rel=1e-5, abs=0)
    assert seen.task_bits == pytest.approx(blocks.task_bits, rel=1e-5)


def test_physical_policies():
    def best(block, system, late_price):
        return solve(block, system, late_price=late_price)

    assert evaluate(physical(best, batched=True), scenario=DIRECT, episodes=2).score == pytest.approx(1)
    for env_id in ("MecOffload-v0", "MecBinary-v0", "MecDeadline-v0", "MecQueue-v0"):
        for slots_s, bits in (([0, 0, 0], [0, 1e3, 0]), ([0, 0.01, 0.01], [0, 0, 1e3])):
            helped = Allocation(slots_s=slots_s, bits=bits, powers_w=[1, 1, 1])
            with pytest.raises(ValueError, match="has_helper = false"):
                evaluate(physical(lambda block, system, plan=helped: plan), env_id, scenario=DIRECT, episodes=2)


def test_the_planner_is_not_fitted_to_links_that_it_cannot_see():
    scenario = DIRECT | {"fading": {"doppler_hz": 6}}  # A correlation of -0.4.
    report = evaluate("planner", "MecDeadline-v0", scenario=scenario, deadline_blocks=3, job_bits=3e5, episodes=300)
    assert report.score < 0.97 < report.causal_score < 1.005


@pytest.mark.parametrize(("ends", "sizes"), [([False, True], (11, 7)), ([False, False], (6, 2))])
def test_drawn_systems_keep_the_helper_if_any_has_one(ends, sizes):
    draw = {"systems": 8, "system": {"has_helper": ends, "bandwidth_hz": [1e6, 3e6]}}
    options = {"scenario": {"extends": "rayleigh", "task": {"probability": 0.7}, "draw": draw}, "coding": "relative"}
    env = gym.make("MecOffload-v0", **options)
    assert (*env.observation_space.shape, *env.action_space.shape) == sizes
    with pytest.warns(mec_gym.ScoreWarning, match="its own system"):
        assert evaluate("oracle", episodes=20, **options).score == pytest.approx(1, abs=1e-4)


def test_pairing_refuses_it():
    with pytest.raises(ValueError, match="has_helper = false"):
        gym.make("MecPairing-v0", scenario=DIRECT)


@pytest.mark.parametrize("name", ["MecOffload-v0", "MecBinary-v0", "MecDeadline-v0", "MecQueue-v0", "MecPairing-v0"])
def test_heterogeneous_users_are_sent_to_the_cell(name):
    with pytest.raises(ValueError, match=r"heterogeneous users.*MecCell-v0"):
        gym.make(name, scenario="urban")


@pytest.fixture
def command():
    Path("direct.toml").write_text(mec_gym.load_scenario(DIRECT).to_toml())
    return lambda line: CliRunner().invoke(app, [*line.split(), "--scenario", "direct.toml"])


def test_an_expert_file_fits_the_environment(command):
    assert command("solve --sample 50 --late-price 1e-6 --out expert.npz").exit_code == 0
    expert, envs = np.load("expert.npz"), gym.make_vec("MecOffload-v0", 50, scenario=DIRECT, late_price=1e-6)
    observations, _ = envs.reset(options={"block": Block(**{name: expert[name] for name in BLOCK_FIELDS})})
    assert np.array_equal(observations, expert["observations"])
    assert -envs.step(expert["actions"])[1] == pytest.approx(expert["cost_j"], rel=1e-4)


def test_commands_show_no_helper_and_refuse_to_use_one(command):
    printed = command("solve").output
    assert "user-AP" in printed and "helper" not in printed
    for line in ("solve --gain-user-helper 1e-9", "solve --scheme computation", "paper"):
        assert "has_helper = false" in str(command(line).exception)
