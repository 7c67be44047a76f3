"""Every task, through each library's own wrappers and checks."""

import inspect

import gymnasium as gym
import minari
import numpy as np
import pytest
import supersuit
import torch
from pettingzoo.utils import parallel_to_aec
from sb3_contrib import TRPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.multi_agents.torch.mappo import MAPPO
from skrl.trainers.torch import SequentialTrainer
from skrl.utils.model_instantiators.torch import categorical_model, deterministic_model
from skrl.utils.spaces.torch import flatten_tensorized_space, sample_space
from stable_baselines3 import PPO
from tianshou.algorithm.algorithm_base import Policy
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, PettingZooEnv
from torchrl.envs import GymEnv, GymWrapper, PettingZooWrapper, check_env_specs

import mec_gym
from mec_gym.envs import task_of
from mec_gym.tasks import TASKS
from mec_gym.three_node import Team
from mec_gym.training import make_sb3_env

pytestmark = pytest.mark.filterwarnings("ignore", "error::mec_gym.ScoreWarning")
every_task = pytest.mark.parametrize("env_id", TASKS)
TEAMS = [env_id for env_id, entry in TASKS.items() if issubclass(entry.task, Team)]
every_team = pytest.mark.parametrize("env_id", TEAMS)


def short(env_id):
    """The options for episodes of three steps."""
    return {name: 3 for name in inspect.signature(TASKS[env_id].task).parameters if name.endswith("_blocks")}


def team(env_id):
    return mec_gym.parallel_env(env_id=env_id, users=3, **short(env_id))


@every_task
def test_stable_baselines3(env_id):
    model = TRPO("MlpPolicy", make_sb3_env(env_id, 4, **short(env_id)), n_steps=6, batch_size=24, seed=0).learn(24)
    assert [episode["l"] for episode in model.ep_info_buffer] == [3] * 8
    assert 0 < mec_gym.evaluate(model, env_id, 2, **short(env_id)).score < 1.1


@every_task
def test_torchrl(env_id):
    single = GymEnv(env_id, **short(env_id))
    batch = GymWrapper(gym.make_vec(env_id, 2, autoreset_mode="Disabled", **short(env_id)))
    for env in (single, batch):
        check_env_specs(env)
        done = env.rollout(7, break_when_any_done=False)["next", "done"].reshape(-1, 7)
        assert (done == torch.tensor([0, 0, 1, 0, 0, 1, 0])).all()
        assert task_of(env).env_id == env_id


@every_task
def test_tianshou(env_id):
    envs = DummyVectorEnv([lambda: gym.make(env_id, **short(env_id))] * 2)
    collector = Collector(
        Policy(action_space=envs.action_space[0], action_bound_method=None), envs, VectorReplayBuffer(20, 2)
    )
    collector.reset(gym_reset_kwargs={"seed": 0})
    assert collector.collect(n_step=14, random=True).lens.tolist() == [3] * 4
    stored = collector.buffer.sample(0)[0]
    assert stored.rew == pytest.approx(-stored.info.cost_j)


@every_task
def test_skrl(env_id):
    for made in (gym.make(env_id, **short(env_id)), gym.make_vec(env_id, 2, render_mode="ansi", **short(env_id))):
        env = wrap_env(made, verbose=False)
        env.reset()
        actions = flatten_tensorized_space(sample_space(env.action_space, batch_size=env.num_envs, backend="native"))
        _, rewards, _, _, info = env.step(actions)
        assert rewards.numpy().ravel() == pytest.approx(-info["cost_j"])
        assert task_of(env).env_id == env_id
    assert len(env.render()) == 2


@every_task
def test_minari(env_id):
    env = minari.DataCollector(gym.make(env_id, **short(env_id)), record_infos=True)
    for arguments in ({"seed": 0}, {}, {"options": {"minari_autoseed": False}}):
        env.reset(**arguments)
        for _ in range(3):
            env.step(env.action_space.sample())
    episodes = list(env.create_dataset("test/random-v0"))
    assert len(episodes) == 3
    assert all(np.array_equal(episode.infos["cost_j"], [0, *-episode.rewards]) for episode in episodes)


@every_team
def test_a_team_in_supersuit(env_id):
    envs = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(team(env_id)), 2, 0, "stable_baselines3")
    PPO("MlpPolicy", envs, n_steps=6, batch_size=36, n_epochs=1).learn(36)
    for _ in range(3):
        _, rewards, dones, infos = envs.step(np.array([envs.action_space.sample() for _ in range(6)]))
    assert dones.all() and rewards == pytest.approx([-info["cost_j"] for info in infos])
    assert task_of(envs).env_id == env_id


@every_team
def test_a_team_in_torchrl(env_id):
    env = PettingZooWrapper(team(env_id), return_state=True)
    check_env_specs(env)
    assert env.rollout(5)["next", "user", "reward"].shape == (3, 3, 1)


@every_team
def test_a_team_in_tianshou(env_id):
    env = PettingZooEnv(parallel_to_aec(team(env_id)))
    end = (True, False) if env_id == "MecCellQueue-v0" else (False, True)  # Terminated, truncated.
    assert [env.step(env.action_space.sample())[2:4] for _ in range(9)] == [(False, False)] * 8 + [end]


@every_team
def test_a_team_in_skrl(env_id):
    parallel = team(env_id)
    env = wrap_env(parallel, verbose=False)

    def model(make, agent, seen, output):
        spaces = {kind: getattr(env, kind)(agent) for kind in ("observation_space", "state_space", "action_space")}
        network = [{"name": "net", "input": seen, "layers": [8], "activations": "tanh"}]
        (made := make(**spaces, network=network, output=output)).init_state_dict()
        return made

    models = {
        agent: {
            "policy": model(categorical_model, agent, "OBSERVATIONS", "ACTIONS"),
            "value": model(deterministic_model, agent, "STATES", "ONE"),
        }
        for agent in env.possible_agents
    }
    # skrl refuses its own defaults for these.
    parts = ("learning_rate_scheduler", "observation_preprocessor", "state_preprocessor", "value_preprocessor")
    unused = {f"{part}_kwargs": {agent: {} for agent in models} for part in parts}
    mappo = MAPPO(
        possible_agents=env.possible_agents,
        models=models,
        memories={agent: RandomMemory(memory_size=8) for agent in models},
        **{kind: getattr(env, kind) for kind in ("observation_spaces", "state_spaces", "action_spaces")},
        cfg={"rollouts": 8, "learning_epochs": 1, **unused},
    )
    SequentialTrainer(env=env, agents=mappo, cfg={"timesteps": 16, "headless": True}).train()

    def act(observations):
        inputs = {agent: {"observations": torch.tensor(seen)[None]} for agent, seen in observations.items()}
        return {agent: int(models[agent]["policy"].compute(inputs[agent])[0].argmax()) for agent in inputs}

    assert 0 < mec_gym.evaluate(parallel.team_policy(act), parallel, 2).score <= 1


def test_supersuit_skips_frames_and_takes_turns():
    def alone(observations):
        return dict.fromkeys(observations, 0)

    options = {"users": 3, "episode_blocks": 4}
    expected = mec_gym.evaluate("no-helper", "MecPairing-v0", 2, **options).score
    skipping = supersuit.frame_skip_v0(mec_gym.parallel_env(**options), 2)
    in_turns = supersuit.frame_stack_v1(parallel_to_aec(mec_gym.parallel_env(**options)), 2)
    assert [mec_gym.evaluate(alone, env, 2, wrappers=True).score for env in (skipping, in_turns)] == [expected] * 2
