"""Training and the track on problems, whose actions, observations and rewards have scales of their own."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from pytest import approx
from stable_baselines3 import PPO, SAC

import mec_gym
from mec_gym import evaluate
from mec_gym.training import ScoreCallback, export_policy, sweep, train
from tests.core.problems import SPACES, with_actions

SHORT = {"episode_blocks": 20}


@pytest.mark.parametrize(("env_id", "rule"), [("SumRate-v0", "equal"), ("Battery-v0", "greedy")])
def test_ppo_beats_the_simple_rule_and_its_run_brings_its_task(page, env_id, rule):
    folder = train("ppo", "run", env_id, steps=10_000, **SHORT)
    report = evaluate(folder, episodes=20)
    assert report.env_id == env_id and report.score > evaluate(rule, env_id, 20, **SHORT).score
    assert train("ppo", "run", env_id, steps=10_000, resume=True, **SHORT) == folder
    assert (folder / "model.zip").exists() == (env_id == "Battery-v0")  # The other learns scaled actions.


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_frugal_learns_in_any_bounded_space(space):
    env_id = with_actions(space)
    options = {"steps": 1000, "recipe": {"updates": 150, "checkpoints": 1}, **SHORT}
    if isinstance(space, spaces.Box) and not space.is_bounded():
        with pytest.raises(ValueError, match="needs actions with finite bounds"):
            train("frugal", "run", env_id, **options)
        return
    trained = evaluate(train("frugal", "run", env_id, **options), env_id, 20, **SHORT)
    assert trained.value < 0.8 * evaluate("random", env_id, 20, **SHORT).value


@pytest.mark.parametrize(
    ("algorithm", "space"),
    [
        (PPO, spaces.Box(-0.001, 0.004, (3,))),
        (SAC, spaces.Box(2, 7, (3,))),
        (PPO, spaces.MultiDiscrete([2, 5, 3])),
        (PPO, spaces.MultiBinary(4)),
    ],
    ids=str,
)
def test_an_exported_model_acts_as_the_model_does(algorithm, space):
    env = gym.make(with_actions(space), **SHORT)
    model = algorithm("MlpPolicy", env, seed=0)
    export_policy(model, "mine.npz")
    observations = np.random.default_rng(0).normal(size=(50, *space.shape)).astype(np.float32)
    expected, _ = model.predict(observations, deterministic=True)
    assert np.ptp(expected) and mec_gym.make_policy("mine.npz", env)(observations) == approx(expected, abs=1e-5)


def test_the_callback_logs_a_problems_score(page):
    callback = ScoreCallback(every=64, episodes=2)
    PPO("MlpPolicy", mec_gym.training.make_sb3_env("SumRate-v0", 8, **SHORT), n_steps=8).learn(64, callback)
    ((steps, report),) = callback.reports
    assert (steps, report.objective.name) == (64, "rate_bps")


def test_a_sweep_and_the_track_run_it_in_other_processes(modules, monkeypatch):
    monkeypatch.syspath_prepend(".")
    env_id = "sum_rate:SumRate-v0"
    Path("study.toml").write_text(f'algorithms = ["sac"]\nenv = "{env_id}"\nsteps = 256\nrecipe.sac.checkpoints = 1')
    (row,) = sweep("study.toml", "runs", workers=1)
    assert (row["status"], row["scenario"], row["late_rate"]) == ("done", "default", None)

    def learn(make_env, steps, seed):
        env = make_env()
        env.reset(seed=seed)
        env.step(env.action_space.sample())
        return lambda observation: np.full(4, 0.05)

    result = mec_gym.benchmark_learner(learn, 1, 1, [env_id], "track", episodes=5, workers=1, progress=False)
    (run,) = mec_gym.LearnerResult.load("track")[0].runs
    assert run["raw_score"] == approx(evaluate("equal", env_id, 5, 2_000_000).score) and 0 < result.score < 1
