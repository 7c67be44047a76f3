"""RLlib, in a virtual environment of its own and without starting Ray."""

import inspect

import gymnasium as gym
import numpy as np
import pytest
import ray
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune.registry import register_env

import mec_gym
from mec_gym.tasks import TASKS
from mec_gym.three_node import Team

pytestmark = pytest.mark.filterwarnings("ignore", "error::mec_gym.ScoreWarning")


@pytest.fixture(autouse=True)
def _without_ray(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started."))


def short(env_id):
    return {name: 3 for name in inspect.signature(TASKS[env_id].task).parameters if name.endswith("_blocks")}


def trained_on(runner_class, config):
    """The four episodes of one update."""
    runner = runner_class(config=config.rl_module(model_config={"fcnet_hiddens": [8]}))
    episodes = runner.sample(num_episodes=4)
    lengths = [len(episode) for episode in episodes]
    results = config.build_learner(spaces=runner.get_spaces()).update(episodes=episodes, timesteps={})
    assert lengths == [3] * 4
    assert all(np.isfinite(float(results[name]["total_loss"])) for name in config.policies)
    return episodes


def test_the_example(example, agrees):
    found, env = example("RLlib"), gym.make("MecOffload-v0", power="minimal")
    agrees(found["report"], lambda: lambda observation: found["policy"](observation[None])[0], env)
    assert found["report"].score > 1.2 * mec_gym.evaluate(lambda _: np.zeros(4), env, 5).score


@pytest.mark.parametrize("env_id", TASKS)
def test_every_task_on_the_native_vector_environment(env_id):
    config = PPOConfig().environment(f"mec_gym:{env_id}", env_config=short(env_id))
    config.env_runners(num_env_runners=0, num_envs_per_env_runner=2, gym_env_vectorize_mode="vector_entry_point")
    assert all(episode.get_return() < 0 for episode in trained_on(SingleAgentEnvRunner, config))


@pytest.mark.parametrize("env_id", [name for name, entry in TASKS.items() if issubclass(entry.task, Team)])
def test_every_team(env_id):
    register_env("team", lambda _: ParallelPettingZooEnv(mec_gym.parallel_env(env_id=env_id, users=3, **short(env_id))))
    config = PPOConfig().environment("team").env_runners(num_env_runners=0)
    config.multi_agent(policies={"shared"}, policy_mapping_fn=lambda *_, **__: "shared")
    assert trained_on(MultiAgentEnvRunner, config)[0].agent_ids == {"user_0", "user_1", "user_2"}
