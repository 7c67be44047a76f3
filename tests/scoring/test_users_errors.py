"""An error in a user's code reaches them once, and a checker does not spoil a `ScoredEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from stable_baselines3.common.env_checker import check_env

from mec_gym import ScoredEnv, ScoreWarning, evaluate, make_policy, record

BINARY = "MecBinary-v0"


class Quiet(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


class FailingOnce:
    """It raises on its 30th call, and would go on afterwards."""

    calls = 0

    def __init__(self, error):
        self.error = error

    def __call__(self, observation=None):
        self.calls += 1
        if self.calls == 30:
            raise self.error("a fault in the user's code")
        return 1


@pytest.mark.parametrize("score", [evaluate, record])
@pytest.mark.parametrize("error", [ZeroDivisionError, ValueError, gym.error.ResetNeeded])
def test_a_policys_error_under_a_quiet_wrapper_is_raised_once(score, error):
    policy = FailingOnce(error)
    with pytest.raises(error, match="user's code") as caught:
        score(policy, Quiet(gym.make(BINARY)), episodes=2)
    assert policy.calls == 30
    assert caught.traceback[-1].name == "__call__"


def test_a_wrappers_own_error_is_raised():
    count = FailingOnce(KeyError)

    class Counting(gym.Wrapper):
        def step(self, action):
            count()
            return self.env.step(action)

    with pytest.raises(KeyError):
        evaluate(lambda observation: 0, Counting(gym.make(BINARY)), episodes=1)
    assert count.calls == 30


def test_a_policy_never_sees_what_an_unasked_wrapper_changed():
    class Renaming(gym.Wrapper):
        def step(self, action):
            observation, *rest = self.env.step(action)
            return {"gains": observation}, *rest

    with pytest.warns(ScoreWarning, match="Renaming.*scored without them.*ScoredEnv"):
        report = evaluate(lambda observation: int(observation[0] > 0), Renaming(gym.make(BINARY)), episodes=2)
    assert report.score == evaluate(lambda observation: int(observation[0] > 0), BINARY, episodes=2).score


def test_an_error_in_the_factory_of_an_id_is_raised_once():
    calls = []

    def make(**options):
        calls.append(options)
        return np.zeros(3) + None

    gym.register("Broken-v0", make)
    with pytest.raises(TypeError, match="NoneType"):
        evaluate("random", "Broken-v0")
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")
def test_a_scored_env_starts_again_after_a_checker():
    env = ScoredEnv(BINARY, episodes=4, episode_blocks=20)
    oracle = make_policy("oracle", env)

    def play():
        while not env.finished:
            observation, _ = env.reset()
            is_over = False
            while not is_over:
                observation, _, terminated, truncated, _ = env.step(oracle(observation))
                is_over = terminated or truncated

    check_env(env)
    play()
    with pytest.warns(ScoreWarning) as caught:
        env.report()
    assert any("restart()" in str(warning.message) for warning in caught)
    env.restart()
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    play()
    report = env.report()
    assert (report.score, report.blocks, report.notes) == (approx(1), 80, [])
