"""Plain functions through wrappers, each held against a plain loop."""

import pickle
import warnings
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as w
from pytest import approx

from mec_gym import RegretInfo, ScoreWarning, benchmark, evaluate, make_policy, parallel_env
from mec_gym.tasks import TASKS
from tests.plain_loop import noted, plain_score

pytestmark = pytest.mark.filterwarnings("error::mec_gym.ScoreWarning")
SHORT = {"episode_blocks": 7}


def act(observation, size=7):
    """Every part of any observation moves the action."""
    parts = observation.values() if isinstance(observation, dict) else [observation]
    values = np.concatenate([np.ravel(part) for part in parts])
    return np.sin(values @ np.random.default_rng(0).normal(size=(len(values), size))).astype(np.float32)


def notes_of(*arguments, **named):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = evaluate(*arguments, **named)
    assert [str(one.message) for one in caught if one.category is ScoreWarning] == report.notes
    assert all(one.filename == __file__ for one in caught if one.category is ScoreWarning)
    return " ".join(report.notes)


class Repeat(gym.Wrapper):
    def step(self, action):
        for _ in range(3):
            observation, reward, terminated, truncated, info = self.env.step(action)
            if terminated or truncated:
                break
        return observation, reward, terminated, truncated, info


class ShowsReward(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + np.float32(reward), reward, *rest


class Counts(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


class OneSeed(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=1)


def refers_to_its_environment(env):
    stacked = w.FrameStackObservation(env, 2)
    return w.TransformObservation(stacked, lambda seen: seen - stacked.obs_queue[0], stacked.observation_space)


STACKS = {
    "frames": lambda env: w.FrameStackObservation(env, 3),
    "repeat": Repeat,
    "rescaled": lambda env: w.RescaleAction(
        w.TransformReward(env, lambda reward: 100 * reward), np.float32(-3), np.float32(2)
    ),
    "timed dict": lambda env: w.TimeAwareObservation(w.TimeLimit(env, 5), flatten=False),
    "sticky": lambda env: w.StickyAction(w.DelayObservation(env, 1), 0.5),
    "autoreset": lambda env: Repeat(w.Autoreset(env)),
    "one seed": OneSeed,
    "closure": refers_to_its_environment,
    "reward shown": ShowsReward,
}


@pytest.mark.parametrize("name", STACKS)
def test_wrappers_give_the_plain_loops_score(name):
    wrap, options = STACKS[name], SHORT | {"reward": "log"}
    expected, env = plain_score(act, wrap, **options), wrap(gym.make("MecOffload-v0", **options))
    for how in ({"wrappers": wrap, **options}, {"env_id": env, "wrappers": True}, {"wrappers": env, **SHORT}):
        with noted({"timed dict": "end episodes early", "one seed": "other blocks"}.get(name)):
            assert evaluate(act, episodes=3, **how).score == approx(expected, rel=1e-12)
    assert evaluate(act, episodes=3, **SHORT).score != approx(expected)


def frozen_like(trained):
    def wrap(env):
        env = w.NormalizeObservation(env)
        env.obs_rms, env.update_running_mean = trained.obs_rms, False
        return env

    return wrap


def test_statistics_are_frozen_and_a_running_episode_goes_on():
    env, unscored_env = (w.NormalizeObservation(gym.make("MecOffload-v0", **SHORT)) for _ in range(2))
    for stepped_env in (env, unscored_env):
        stepped_env.reset(seed=0)
        for _ in range(4):
            stepped_env.step(np.zeros(7))
    statistics = env.obs_rms
    assert evaluate(act, env, 3, wrappers=True).score == approx(plain_score(act, frozen_like(unscored_env), **SHORT))
    with pytest.raises(ZeroDivisionError):
        evaluate(lambda _: 1 / 0, env, 1, wrappers=True)
    assert env.obs_rms is statistics and env.update_running_mean
    assert np.array_equal(env.step(np.zeros(7))[0], unscored_env.step(np.zeros(7))[0])
    assert np.array_equal(env.reset()[0], unscored_env.reset()[0])


class Centres(gym.ObservationWrapper):
    """A user's own normalisation, with no switch."""

    def __init__(self, env):
        super().__init__(env)
        self.mean, self.steps = np.zeros(4), 0

    def observation(self, observation):
        self.steps += 1
        self.mean += (observation - self.mean) / self.steps
        return observation - self.mean


class CentresEachEpisode(Centres):
    def reset(self, **arguments):
        self.mean, self.steps = np.zeros(4), 0
        return super().reset(**arguments)


class Scaler(w.utils.RunningMeanStd):
    def scale(self, observation):
        self.update(observation[None])
        return observation - self.mean


def test_a_users_own_statistics_are_frozen_or_said_to_move():
    env = Centres(gym.make("MecOffload-v0", **SHORT))
    assert "Centres could not be frozen" in notes_of(act, env, 2, wrappers=True) and not env.mean.any()
    assert "frozen" not in notes_of(act, episodes=2, wrappers=CentresEachEpisode, **SHORT)
    scaler = Scaler(shape=(4,))
    env = w.TransformObservation(env.env, scaler.scale, None)
    assert "are empty" in notes_of(act, env, 1, wrappers=True)
    scaler.update(np.arange(12.0).reshape(3, 4))
    expected = plain_score(lambda observation: act(observation - scaler.mean), **SHORT)
    assert evaluate(act, env, 3, wrappers=True).score == approx(expected) and scaler.count == approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("MecQueue-v0", {"control": "allocation", "buffer_bits": 3e5}),
        ("MecCell-v0", {"users": 3, "split": "partial"}),
        ("MecOffload-v0", {"coding": "relative", "scenario": "systems-test"}),
    ],
)
def test_wrappers_on_other_tasks(env_id, options):
    def wrap(env):
        return w.FrameStackObservation(w.MaxAndSkipObservation(w.NormalizeReward(env), 2), 2)

    policy = partial(act, size=gym.make(env_id, **options).action_space.shape[0])
    expected = plain_score(policy, wrap, env_id, **options, **SHORT)
    with noted("scenario" in options and "its own system"):
        assert evaluate(policy, env_id, 3, wrappers=wrap, **options, **SHORT).score == approx(expected, rel=1e-12)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_gymnasium_vector_wrappers(mode):
    envs = w.vector.NormalizeObservation(gym.make_vec("MecOffload-v0", 5, mode, **SHORT))
    envs.reset(seed=0)
    expected = plain_score(act, frozen_like(envs), **SHORT)
    assert evaluate(act, envs, 3, wrappers=True).score == approx(expected, rel=1e-5)
    assert envs.obs_rms.count == approx(5, abs=0.01)
    assert "NormalizeObservation" in notes_of(act, envs, 1)


def test_wrappers_in_gymnasiums_worker_processes():
    envs = gym.make_vec("MecOffload-v0", 2, "async", {"context": "fork"}, [w.NormalizeObservation], **SHORT)
    try:
        envs.reset(seed=0)
        envs.step(np.zeros((2, 7)))
        wrap = frozen_like(SimpleNamespace(obs_rms=envs.get_attr("obs_rms")[0]))
        assert evaluate(act, envs, 3, wrappers=True).score == approx(plain_score(act, wrap, **SHORT))
        assert "wrappers=True" in notes_of(act, envs, 1)
    finally:
        envs.close()


def test_pettingzoo_wrappers():
    from pettingzoo.utils import BaseParallelWrapper

    class Shifted(BaseParallelWrapper):
        def step(self, actions):
            return super().step({agent: (action + 1) % 5 for agent, action in actions.items()})

    def team(observations):
        return {agent: user % 4 for user, agent in enumerate(observations)}

    env = Shifted(parallel_env(**SHORT))
    expected = plain_score(lambda _: np.arange(6) % 4 + 1, env_id="MecPairing-v0", **SHORT)
    assert evaluate(team, env, 3, wrappers=True).score == approx(expected)
    assert "(Shifted)" in notes_of(env.unwrapped.team_policy(team), env, 1)


@pytest.mark.parametrize(
    ("wrap", "matters"),
    [
        *((STACKS[name], True) for name in ("frames", "repeat", "rescaled", "sticky", "one seed", "reward shown")),
        (partial(w.TimeLimit, max_episode_steps=3), True),
        (partial(w.TimeLimit, max_episode_steps=7), False),
        (lambda env: w.RecordEpisodeStatistics(w.NormalizeReward(w.ClipAction(RegretInfo(env)))), False),
        (w.FlattenObservation, False),
        (Counts, False),
    ],
)
def test_wrappers_that_are_left_out_are_named_only_if_they_matter(wrap, matters):
    env = wrap(gym.make("MecOffload-v0", **SHORT))
    assert ("wrappers=True" in notes_of(act, env, 2)) == matters
    assert "wrappers=" not in notes_of(act, env, 2, wrappers=False)
    with noted(matters and "scored without them.*ScoredEnv"):
        assert evaluate(act, env, 2).score == evaluate(act, episodes=2, **SHORT).score
    assert getattr(env, "steps", 0) == 0


def test_wrappers_that_mislead_are_noted():
    assert "are empty" in notes_of(act, episodes=1, wrappers=w.NormalizeObservation, **SHORT)
    assert "other blocks" in notes_of(act, episodes=2, wrappers=OneSeed, **SHORT)
    cut = partial(w.TimeLimit, max_episode_steps=3)
    assert "is not charged" in notes_of(lambda _: [-1.0], "MecDeadline-v0", 2, wrappers=cut, deadline_blocks=4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wrappers": True}, "give the environment"),
        ({"wrappers": lambda env: None}, "Got None"),
        ({"wrappers": Repeat(gym.make("MecBinary-v0"))}, "do not fit.*binary"),
        ({"vecnormalize": "stats.pkl"}, "goes with a Stable-Baselines3 model"),
        ({"policy": SimpleNamespace(predict=lambda observations: None)}, "Pass a function"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(**{"policy": act} | arguments)


def test_a_benchmark_wraps_only_the_users_policies():
    wrap, arguments = STACKS["frames"], {"built_in": False, "scenarios": ["paper", "mobile"], "episodes": 2}
    expected = [
        plain_score(policy, wrapping, episodes=2, seed=2_000_000, scenario=scenario, **SHORT)
        for scenario in arguments["scenarios"]
        for policy, wrapping in ((act, wrap), (make_policy("local"), Counts))
    ]
    env = wrap(gym.make("MecOffload-v0", **SHORT))
    for more in ({"wrappers": wrap, **SHORT}, {"wrappers": {"mine": wrap}, **SHORT}, {"env_id": env, "wrappers": True}):
        with noted(not isinstance(more["wrappers"], dict) and "local: It is played bare"):
            (board,) = benchmark({"mine": act, "local": "local"}, **arguments, **more).boards
        assert [row["score"] for row in board["rows"]] == approx(expected)


class Remembers:
    def __init__(self):
        self.resets = 0

    def reset(self):
        self.total, self.resets = 0.0, self.resets + 1

    def __call__(self, observation):
        self.total = self.total + observation
        return np.apply_along_axis(act, -1, self.total)


@pytest.mark.parametrize("how", [{}, {"batched": True}, {"wrappers": Counts}, {"wrappers": Counts, "batched": True}])
def test_a_policy_is_reset_before_each_episode(how):
    agent, other = Remembers(), Remembers()
    assert evaluate(agent, episodes=3, **how, **SHORT).score == approx(plain_score(other, start=other.reset, **SHORT))
    assert agent.resets == (1 if how == {"batched": True} else 3)
    assert "reset() is not called" in notes_of(other.__call__, episodes=1, **SHORT)


@pytest.mark.parametrize("env_id", TASKS)
def test_regret_info_sums_to_the_score_outside_a_frame_skip(env_id):
    options = SHORT if "episode_blocks" in gym.make(env_id).unwrapped.task.options else {"deadline_blocks": 4}
    env = RegretInfo(Repeat(RegretInfo(gym.make(env_id, **options))))
    env.action_space.seed(0)
    action, infos, is_over = env.action_space.sample(), [], False
    env.reset(seed=2**32)
    while not is_over:
        _, _, *ends, info = env.step(action)
        infos.append(info)
        is_over = any(ends)
    score = sum(info["oracle_cost_j"] for info in infos) / sum(info["cost_j"] for info in infos)
    assert score == approx(evaluate(lambda _: action, env.unwrapped, 1).score, rel=1e-12)
    assert pickle.loads(pickle.dumps(env)).unwrapped.episodes.listeners == ()
