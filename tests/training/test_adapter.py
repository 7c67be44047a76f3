"""The Stable-Baselines3 adapter, against that library's own vector environments."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from pytest import approx
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from mec_gym.envs import task_of, tasks_of
from mec_gym.training import make_sb3_env

ACTIONS = np.random.default_rng(0).uniform(-1, 1, (7, 3, 7))


def pair(**options):
    theirs = make_vec_env(lambda: gym.make("MecOffload-v0", **options), 3, seed=5)
    return make_sb3_env(num_envs=3, seed=5, **options), theirs


def rewards(env):
    env.seed(5)
    env.reset()
    return np.array([env.step(actions)[1] for actions in ACTIONS])


@pytest.mark.parametrize("options", [{"episode_blocks": 1}, {"episode_blocks": 3}, {"max_episode_steps": 2}])
def test_episodes_are_recorded_as_by_a_monitor(options):
    ours, theirs = pair(**options)
    ours.reset(), theirs.reset()
    for actions in ACTIONS:
        for info, other in zip(ours.step(actions)[3], theirs.step(actions)[3], strict=True):
            assert ("episode" in info) == ("episode" in other)
            assert info.get("TimeLimit.truncated", False) == other["TimeLimit.truncated"]
            for key in "rl" if "episode" in info else "":
                assert info["episode"][key] == approx(other["episode"][key], abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_returns_are_logged_and_evaluated_before_normalisation():
    ours, theirs = pair(episode_blocks=4)
    model = sb3.PPO("MlpPolicy", make_sb3_env(num_envs=2, episode_blocks=4), n_steps=4, batch_size=8)
    model.set_logger(configure(".", ["csv"]))
    model.learn(8)
    assert np.genfromtxt("progress.csv", names=True, delimiter=",", deletechars="")["rollout/ep_len_mean"] == 4
    statistics = evaluate_policy(model, VecNormalize(ours, norm_obs=False), 6)
    assert statistics == approx(evaluate_policy(model, theirs, 6), abs=1e-6)


def test_attributes_are_each_environments_own():
    ours, theirs = pair(render_mode="ansi")
    for env in (ours, theirs):
        env.reset()
        env.set_attr("note", "first", 0)
        env.set_attr("note", "others", [1, -1])
    for name in ("observation_space", "action_space", "np_random_seed", "render_mode", "note"):
        assert ours.get_attr(name, [2, 0]) == theirs.get_attr(name, [2, 0])
        assert ours.env_method("get_wrapper_attr", name) == theirs.env_method("get_wrapper_attr", name)
    assert ours.env_method("render", indices=1) == theirs.env_method("render", indices=1)
    assert not ours.has_attr("action_masks")


@pytest.mark.parametrize(
    ("name", "value"), [("late_price", 1e-3), ("scenario", "phone"), ("reward", "log"), ("episode_blocks", 2)]
)
def test_a_set_option_takes_effect(name, value):
    env, expected = make_sb3_env(num_envs=3), pair(**{name: value})[1]
    before = rewards(env)
    env.set_attr(name, value)
    assert np.array_equal(rewards(env), rewards(expected)) and not np.array_equal(rewards(env), before)
    assert task_of(env).options == task_of(expected).options
    env.set_attr("task", task_of("MecOffload-v0"))
    assert np.array_equal(rewards(env), before)


def test_what_cannot_take_effect_is_refused():
    env = make_sb3_env(num_envs=3)
    with pytest.raises(ValueError, match="must keep the spaces"):
        env.set_attr("power", "minimal")
    with pytest.raises(ValueError, match="indices must be None or all"):
        env.set_attr("late_price", 1e-3, 0)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_asking_for_the_task_kills_no_worker():
    def ours():
        return gym.make("MecOffload-v0", scenario={"channel": lambda rng, blocks: np.full((blocks, 3), 1e-9)})

    for make in (ours, lambda: gym.make("CartPole-v1")):
        for env in (SubprocVecEnv([make] * 2, "fork"), gym.vector.AsyncVectorEnv([make] * 2, context="fork")):
            if make is ours:
                assert [task.scenario.channel(None, 1)[0, 0] for task in tasks_of(env)] == [1e-9] * 2
            else:
                with pytest.raises(TypeError, match="Expected a mec-gym environment"):
                    task_of(env)
            env.reset()
            env.close()
