import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

from mec_gym import Block, System, load_scenario, make_policy, sample_blocks, solve
from mec_gym.scenarios import PRESETS
from mec_gym.three_node.coding import decode_actions

BLOCK = Block(task_bits=2e5, duration_s=0.1, gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)


def step_on(block, action, **options):
    env = gym.make("MecOffload-v0", **options)
    env.reset(options={"block": block})
    return env.step(action)


def test_an_action_by_hand():
    action = np.array([[-0.5, 0.0, -0.6, 0.5, -1.0, 0.0, 1.0]])
    slots_s, bits, powers_w = decode_actions(BLOCK.table, action, System(ap_cycles_per_bit=1000))[0].reshape(3, 3)
    assert bits == approx([5e4, 7.5e4, 7.5e4])
    # Slot 4 takes 15 ms, and the other slots share 85.
    assert slots_s == approx([0.017, 0.051, 0.017])
    assert powers_w.tolist() == [0, approx(10 * (1000**0.5 - 1) / 999), 10]


def test_a_reward_by_hand():
    too_big = Block.from_table(BLOCK.table * [1.5, 1, 1, 1, 1])
    all_local = np.array([1, 1, 1, 1, -1, -1, -1])
    _, reward, _, _, info = step_on(too_big, all_local)
    assert info == approx({"energy_j": 0.8, "late_bits": 1e5, "cost": 1.0, "cost_j": 3.2})
    assert reward == approx(-3.2)
    assert step_on(too_big, all_local, reward="log")[1] == approx(0)


def test_actions_out_of_range_are_clipped():
    action = np.array([-0.3, 7, -0.2, -1e30, 0.4, -2, -1])
    assert step_on(BLOCK, action)[4] == step_on(BLOCK, action.clip(-1, 1))[4]


def test_dead_links_and_a_zero_task_are_observable_and_free():
    env = gym.make("MecOffload-v0", reward="log")
    observation, _ = env.reset(options={"block": Block.from_table(np.array([0, 0.1, 0, 0, 0]))})
    _, reward, _, _, info = env.step(make_policy("oracle", env)(observation))
    assert (observation.tolist(), reward, info["cost_j"]) == ([-20] * 4, 0, 0)


def test_minimal_powers_are_the_cheapest_that_deliver():
    blocks, rng, checked = sample_blocks(200, seed=8).table, np.random.default_rng(0), 0
    for block, plan in zip(blocks, decode_actions(blocks, rng.uniform(-0.6, 0.6, (200, 4)), System()), strict=True):
        (tau1, tau2, tau3), (_, helper_mbit, ap_mbit), powers_w = plan.reshape(3, 3) / [[1], [1e6], [1]]
        snr01, snr0, snr1 = block[2:] / 1e-10

        def relayed_j(p2, tau2=tau2, tau3=tau3, ap_mbit=ap_mbit, snr0=snr0, snr1=snr1):
            return tau2 * p2 + tau3 * (2 ** (max(ap_mbit - tau2 * np.log2(1 + p2 * snr0), 0) / tau3) - 1) / snr1

        if powers_w.max() < 9.999:
            decodable_w = (2 ** (ap_mbit / tau2) - 1) / snr01
            best = minimize_scalar(relayed_j, bounds=(decodable_w, 10), options={"xatol": 1e-10})
            assert powers_w[0] == approx((2 ** (helper_mbit / tau1) - 1) / snr01)
            assert tau2 * powers_w[1] + tau3 * powers_w[2] == approx(best.fun, rel=1e-5)
            checked += 1
    assert checked > 100


@pytest.mark.parametrize("scenario", PRESETS)
@pytest.mark.parametrize("power", ["agent", "minimal"])
def test_no_action_beats_the_oracle(scenario, power):
    blocks, rng = sample_blocks(1000, scenario, seed=9), np.random.default_rng(0)
    bound_j = solve(blocks, load_scenario(scenario).system, late_price=2.4e-5).lower_bound_j
    envs = gym.make_vec("MecOffload-v0", 1000, scenario=scenario, power=power, episode_blocks=1)
    best = make_policy("oracle", envs)(envs.reset(seed=0, options={"block": blocks})[0])
    assert -envs.step(best)[1] == approx(bound_j, rel=1e-3)
    for spread in [0, *np.geomspace(1e-7, 3, 24)]:
        envs.reset(options={"block": blocks})
        cost_j = -envs.step(best + spread * rng.normal(size=best.shape))[1]
        assert (cost_j >= bound_j * (1 - 1e-12)).all()


def test_record_video():
    env = gym.make("MecOffload-v0", render_mode="rgb_array", episode_blocks=2)
    with gym.wrappers.RecordVideo(env, "videos", lambda _: True) as recorder:
        recorder.reset(seed=0)
        for _ in range(2):
            recorder.step(np.zeros(7))
    from moviepy import VideoFileClip

    with VideoFileClip("videos/rl-video-episode-0.mp4") as clip:
        assert np.abs(clip.get_frame(0.5).astype(int) - env.render()).mean() < 5


def test_the_human_window_shows_the_frame_and_closes():
    from matplotlib import pyplot

    window, picture = (gym.make("MecOffload-v0", render_mode=mode) for mode in ("human", "rgb_array"))
    for env in (window, picture):
        env.reset(seed=0)
        env.step(np.zeros(7))
    assert np.array_equal(pyplot.gcf().axes[0].images[0].get_array(), picture.render())
    window.close()
    assert not pyplot.get_fignums()
