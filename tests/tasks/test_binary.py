import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from mec_gym import load_scenario, make_policy, sample_blocks, solve
from mec_gym.solvers.api import _solve_by
from mec_gym.solvers.solution import COST, SINGLE_NODES


@pytest.mark.parametrize("scenario", ["rayleigh", "heavy"])
def test_each_choice_matches_cvxpy_and_the_oracle_takes_the_best(scenario):
    blocks, system = sample_blocks(40, scenario, seed=2), load_scenario(scenario).system
    envs, costs_j = gym.make_vec("MecBinary-v0", 40, scenario=scenario), {}
    for name in ("local", "helper", "ap", "oracle"):
        observations, _ = envs.reset(options={"block": blocks})
        costs_j[name] = -envs.step(make_policy(name, envs)(observations))[1]
    expected_j = np.array([_solve_by("cvxpy", 1, blocks.table, system, n, 2.4e-5)[:, COST] for n in SINGLE_NODES])
    assert np.array(list(costs_j.values())) == approx(np.vstack([expected_j, expected_j.min(axis=0)]), rel=2e-5)
    assert costs_j["oracle"] == approx(solve(blocks, system, "binary", late_price=2.4e-5).cost_j)


def test_what_the_chosen_node_cannot_finish_is_late():
    env = gym.make("MecBinary-v0", scenario={"task": {"bits": 2.5e5}})
    env.reset(seed=0)
    assert env.step(0)[4] == approx({"energy_j": 0.8, "late_bits": 5e4, "cost": 1, "cost_j": 2.0})


@pytest.mark.parametrize("action", [3, -1, 0.5])
def test_other_actions_are_refused(action):
    env = gym.make("MecBinary-v0").unwrapped
    env.reset()
    with pytest.raises(ValueError, match="whole number from 0 to 2"):
        env.step(action)
