"""A task beyond the three of the page: an array carries over, actions are binary, and the run is endless."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from pytest import approx

import mec_gym

SENSORS, OLDEST = 2, 5
ALL_ACTIONS = np.array(list(product([0, 1], repeat=SENSORS)))
ALL_AGES = np.array(list(product(range(1, OLDEST + 1), repeat=SENSORS)))


def next_ages(ages, is_on, actions):
    """A packet arrives if its channel is on and no other sensor sends."""
    arrives = actions * is_on * (actions.sum(axis=-1, keepdims=True) == 1)
    return np.where(arrives, 1, np.minimum(ages + 1, OLDEST))


def index_of(ages):
    return ((ages - 1) @ [OLDEST, 1]).astype(int)


class Freshness(mec_gym.Problem):
    env_id = "Freshness-v0"
    objective = mec_gym.Objective("total_age", unit="slots")
    reference = "clairvoyant"
    horizon = "infinite"
    observation_space = spaces.Box(0, OLDEST, (2 * SENSORS,))
    action_space = spaces.MultiBinary(SENSORS)
    looks_ahead = True

    class Parameters(mec_gym.Parameters):
        on_probability: float = 0.6

    def sample(self, rng, steps):
        return {"is_on": rng.random((steps, SENSORS)) < self.parameters.on_probability}

    def start(self, rng):
        return {"ages": np.ones(SENSORS)}

    def observe(self, state):
        return np.stack([state.ages, state.is_on], axis=2).reshape(len(state), -1)

    def step(self, state, actions):
        ages = next_ages(state.ages, state.is_on, actions)
        return {"total_age": ages.sum(axis=1), "user_total_age": ages, "next_ages": ages}

    def solve(self, inputs):
        steps, episodes, _ = inputs.is_on.shape
        rows = np.arange(episodes)
        to_come = np.zeros((episodes, len(ALL_AGES)))
        best = np.empty((steps, episodes, len(ALL_AGES)), int)
        for step in reversed(range(steps)):
            ages = next_ages(ALL_AGES[:, None], inputs.is_on[step, :, None, None], ALL_ACTIONS)
            totals = ages.sum(axis=-1) + self.looks_ahead * to_come[rows[:, None, None], index_of(ages)]
            best[step] = totals.argmin(axis=2)
            to_come = totals.min(axis=2)

        def policy(state):
            return ALL_ACTIONS[best[steps - state.steps_left.astype(int), rows, index_of(state.ages)]]

        return mec_gym.Reference(policy=policy)

    def user_split(self):
        return mec_gym.UserSplit(SENSORS)


@pytest.fixture(autouse=True)
def _registered():
    mec_gym.register(Freshness)


def test_its_score_matches_a_hand_calculation():
    options = {"episode_blocks": 3, "scenario": {"freshness": {"on_probability": 1}}}
    report = mec_gym.evaluate(lambda _: [0, 0], "Freshness-v0", 2, **options)
    # Silent sensors are 2, 3 and 4 slots old. Taking turns, one is always 1 slot old and the other 2.
    assert (report.value, report.reference_value, report.score, report.unit) == (6, 3, 0.5, "block")


def test_each_sensor_pays_for_its_own_age_and_episodes_are_truncated():
    team = mec_gym.parallel_env(env_id="Freshness-v0", episode_blocks=1, scenario={"freshness": {"on_probability": 1}})
    team.reset(seed=0)
    views, rewards, terminated, truncated, _ = team.step({"user_0": 0, "user_1": 1})
    assert rewards == {"user_0": -2, "user_1": -1} and views["user_1"].tolist() == [1, 1, 2, 1]
    assert all(truncated.values()) and not any(terminated.values())


def test_a_cut_episode_comes_with_a_note():
    with pytest.warns(mec_gym.ScoreWarning, match="reference is made for whole episodes"):
        mec_gym.evaluate("random", "Freshness-v0", 2, max_episode_steps=5)


def test_its_oracle_plays_in_an_own_loop():
    env = gym.make("Freshness-v0", episode_blocks=10)
    oracle = mec_gym.make_policy("oracle", env)
    observation, _ = env.reset(seed=2**32)  # The seed of an evaluation's first episode.
    total = 0
    for _ in range(10):
        observation, reward, *_ = env.step(oracle(observation))
        total -= reward
    assert total / 10 == approx(mec_gym.evaluate("random", env, 1).reference_value)


def test_check_task_tells_the_true_plan_from_a_myopic_one(monkeypatch):
    mec_gym.check_task("Freshness-v0", episode_blocks=20)
    monkeypatch.setattr(Freshness, "looks_ahead", False)
    with pytest.raises(AssertionError, match="beats the clairvoyant bound"):
        mec_gym.check_task("Freshness-v0", episode_blocks=20)
