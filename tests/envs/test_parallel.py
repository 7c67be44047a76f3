from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest

from mec_gym import parallel_env
from mec_gym.tasks import TASKS
from mec_gym.three_node import Team


@pytest.mark.parametrize("env_id", [name for name, entry in TASKS.items() if issubclass(entry.task, Team)])
def test_a_step_is_planned_once_and_costs_what_the_single_one_does(env_id, monkeypatch):
    team, single = parallel_env(env_id=env_id, users=3), gym.make(env_id, users=3)
    team.reset(seed=0)
    single.reset(seed=0)
    monkeypatch.setattr(team.task, "allocate", plan := Mock(wraps=team.task.allocate))
    rewards = team.step(dict.fromkeys(team.agents, 1))[1]
    assert plan.call_count == 1
    assert sum(rewards.values()) == pytest.approx(single.step(np.ones(3, int))[1])
    assert team.observation_spaces.keys() == team.action_spaces.keys() == rewards.keys()
