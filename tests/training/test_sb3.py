"""Users' own Stable-Baselines3 code."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from pytest import approx
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mec_gym import evaluate, make_policy
from mec_gym.training import ScoreCallback, export_policy, make_sb3_env


@pytest.mark.parametrize("episode_blocks", [1, 3])
def test_the_adapter_equals_dummy_vec_env(episode_blocks):
    ours = make_sb3_env(num_envs=3, seed=5, info_keys=["cost_j"], episode_blocks=episode_blocks)
    theirs = DummyVecEnv([lambda: gym.make("MecOffload-v0", episode_blocks=episode_blocks)] * 3)
    theirs.seed(5)
    assert np.array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 3, 7)):
        (*arrays, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        assert all(map(np.array_equal, arrays, expected))
        for info, other in zip(infos, expected_infos, strict=True):
            assert info.get("TimeLimit.truncated", False) == other["TimeLimit.truncated"]
            assert all(np.array_equal(info.get(key), other.get(key)) for key in ("cost_j", "terminal_observation"))


@pytest.mark.parametrize(
    ("kind", "env_id"),
    [
        *((kind, "MecOffload-v0") for kind in (sb3.PPO, sb3.SAC, sb3.TD3)),
        (sb3.A2C, "MecPairing-v0"),
        (sb3.DQN, "MecBinary-v0"),
    ],
)
@pytest.mark.parametrize("normalised", [False, True])
def test_an_export_acts_as_the_model_does(kind, env_id, normalised):
    env = make_sb3_env(env_id, 8)
    small = {"n_steps": 16} if kind in (sb3.PPO, sb3.A2C) else {"buffer_size": 1000}
    model = kind("MlpPolicy", VecNormalize(env) if normalised else env, seed=0, **small).learn(200)
    export_policy(model, "policy.npz")
    observations, _ = gym.make_vec(env_id, 200).reset(seed=0)
    seen = model.get_env().normalize_obs(observations) if normalised else observations
    expected = model.predict(seen, deterministic=True)[0]
    assert make_policy("policy.npz", env_id)(observations) == approx(expected, abs=1e-5)
    assert evaluate(model, env_id, 2).score == approx(evaluate("policy.npz", env_id, 2).score, rel=1e-3)


def test_a_zip_needs_the_flag_and_must_fit():
    model = sb3.SAC("MlpPolicy", gym.make("MecOffload-v0"), buffer_size=10, seed=0)
    model.save("model.zip")
    with pytest.raises(ValueError, match=r"can run any code.*allow_pickle"):
        make_policy("model.zip")
    assert evaluate("model.zip", episodes=2, allow_pickle=True).score == evaluate(model, episodes=2).score
    with pytest.raises(ValueError, match="does not fit"):
        evaluate(model, power="minimal")


def test_a_callback_that_an_earlier_release_pickled_still_scores():
    # These are the attributes of its own that `ScoreCallback(every=64, episodes=1, seed=1)` had in version 0.3.
    old_state = {"_every": 64, "_episodes": 1, "_seed": 1, "_env": None, "_wrappers": None, "_said": set()}
    old_callback = ScoreCallback.__new__(ScoreCallback)
    BaseCallback.__init__(old_callback)
    vars(old_callback).update(old_state, reports=[])

    callback = pickle.loads(pickle.dumps(old_callback))
    sb3.PPO("MlpPolicy", make_sb3_env(num_envs=8), n_steps=8).learn(64, callback)
    assert [steps for steps, _ in callback.reports] == [64]


def test_the_callback_scores_on_schedule_and_leaves_training_alone():
    callback = ScoreCallback(every=256, episodes=2, seed=1)
    watched, plain = (
        sb3.PPO("MlpPolicy", make_sb3_env(num_envs=8), n_steps=16, seed=0).learn(640, each) for each in (callback, None)
    )
    assert [steps for steps, _ in callback.reports] == [256, 512, 640]
    assert callback.reports[-1][1] == evaluate(watched, episodes=2, seed=1) == evaluate(plain, episodes=2, seed=1)
