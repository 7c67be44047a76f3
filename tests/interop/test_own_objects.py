"""`evaluate` plays the objects that it is given, and leaves them and the global generators as it found them."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers as w
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

import mec_gym
from mec_gym import ScoreWarning, evaluate, make_policy
from mec_gym.envs.single import MecEnv
from mec_gym.training import ScoreCallback, train

pytestmark = pytest.mark.filterwarnings("error::mec_gym.ScoreWarning")
SHORT = {"episode_blocks": 5}
best, local = make_policy("oracle"), make_policy("local")


def make():
    return gym.make("MecOffload-v0", **SHORT)


class Remember(gym.Wrapper):
    def reset(self, **options):
        self.seen, info = self.env.reset(**options)
        return self.seen, info

    def step(self, action):
        self.seen, *rest = self.env.step(action)
        return self.seen, *rest


class Shift(gym.ObservationWrapper):
    by = 0.0

    def observation(self, observation):
        return observation + self.by


@pytest.mark.parametrize("wrappers", [None, True])
@pytest.mark.parametrize("in_vector", [False, True])
def test_a_policy_may_read_its_environment(wrappers, in_vector):
    env = Remember(make())
    first = env.reset(seed=0)[0]
    given = gym.vector.SyncVectorEnv([lambda: env]) if in_vector else env
    assert evaluate(lambda _: best(env.seen), given, 2, wrappers=wrappers).score > 0.999
    assert env.seen is first


def test_a_team_may_read_the_global_state_and_is_reset():
    team, central = mec_gym.parallel_env(**SHORT), make_policy("oracle", "MecPairing-v0")
    with pytest.raises(gym.error.ResetNeeded):
        team.state()

    class Central:
        resets = 0

        def reset(self):
            self.resets += 1

        def act(self, _):
            return dict(zip(team.possible_agents, central(team.state()), strict=True))

        __call__ = act

    agent = Central()
    assert all(evaluate(team.team_policy(act), team, 3).score > 0.999 for act in (agent, agent.act))
    assert agent.resets == 6


def test_a_method_in_physical_units_is_reset():
    class Solver:
        resets = 0

        def reset(self):
            self.resets += 1

        def decide(self, block, system, scheme):
            return mec_gym.solve(block, system, scheme)

    solver = Solver()
    evaluate(mec_gym.physical(partial(solver.decide, scheme="joint")), episodes=3, **SHORT)
    assert solver.resets == 3


@pytest.mark.parametrize("mailbox", [dict, lambda: type("Agent", (), {"__deepcopy__": None})()])
def test_a_wrapper_may_write_to_the_agent(mailbox):
    class Feed(gym.ObservationWrapper):
        def observation(self, observation):
            (self.box if isinstance(self.box, dict) else vars(self.box))["seen"] = observation
            return 0 * observation

    env, box = Feed(make()), mailbox()
    env.box = box
    letters = box if isinstance(box, dict) else vars(box)
    assert evaluate(lambda _: best(letters["seen"]), env, 2, wrappers=True).score > 0.999


def test_a_wrappers_own_objects_are_left_as_found():
    class Filter:
        def __init__(self):
            self.level, self.history, self.rng = np.zeros(4), [], np.random.default_rng(0)

    class Smoothed(gym.ObservationWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.parts = {"filter": Filter()}

        def observation(self, observation):
            own = self.parts["filter"]
            own.level += observation + own.rng.normal()
            own.history.append(observation)
            return own.level / len(own.history)

    env, unscored_env = (w.FrameStackObservation(Smoothed(make()), 2) for _ in range(2))
    env.reset(seed=0), unscored_env.reset(seed=0)
    evaluate(lambda frames: local(frames[0]), env, 2, wrappers=True)
    assert np.array_equal(env.step(np.zeros(7))[0], unscored_env.step(np.zeros(7))[0])


def vector(kind, factory):
    if kind == "gymnasium":
        return gym.vector.AsyncVectorEnv([factory] * 2, context="fork")
    return SubprocVecEnv([factory] * 2, "fork")


@pytest.mark.parametrize("kind", ["gymnasium", "sb3"])
def test_workers_are_played_as_they_are_now_and_no_factory_runs_again(kind):
    def factory():
        env = Shift(w.TransformAction(make(), lambda action: -action, None))
        env.log, env.lock = Path("log").open("w"), threading.Lock()  # noqa: SIM115
        return env

    envs, unscored_envs = vector(kind, factory), vector(kind, factory)
    try:
        for vector_env in (envs, unscored_envs):
            vector_env.set_attr("by", 0.5)
            vector_env.reset(seed=0) if kind == "gymnasium" else (vector_env.seed(0), vector_env.reset())
        Path("log").write_text("a day of training")
        assert evaluate(lambda seen: -best(seen - 0.5), envs, 2, wrappers=True).score > 0.99
        with pytest.warns(ScoreWarning, match="Shift, TransformAction.*ScoredEnv"):
            evaluate(local, envs, 1)
        with pytest.raises(ValueError, match="must be numbers of shape"):
            evaluate(lambda _: np.zeros(2), envs, 1, wrappers=True)
        assert np.array_equal(envs.step(np.zeros((2, 7)))[0], unscored_envs.step(np.zeros((2, 7)))[0])
        assert Path("log").read_text() == "a day of training"
    finally:
        envs.close(), unscored_envs.close()


@pytest.mark.parametrize("name", ["ClipAction", "Monitor"])
def test_a_wrapper_with_a_librarys_name_is_played(name):
    at_home = np.array([1, 1, 1, 1, -1, -1, -1], "f")
    kind = type(name, (gym.ActionWrapper,), {"action": lambda self, action: at_home})
    envs = SubprocVecEnv([lambda: kind(make())], "fork")
    try:
        assert evaluate(best, envs, 2, wrappers=True).score == evaluate(lambda _: at_home, make(), 2).score
    finally:
        envs.close()


def test_a_reused_action_array_is_recorded_step_by_step():
    class Reuse(gym.ActionWrapper):
        out = np.zeros(7, "f")

        def action(self, action):
            self.out[:] = action
            return self.out

    got, wanted = (mec_gym.record(lambda seen: best(seen), episodes=1, wrappers=wrap) for wrap in (Reuse, False))
    assert got.equals(wanted) and got.user_bits.nunique() > 50


def test_a_wrapper_that_keeps_the_seed_to_itself_meets_the_same_blocks():
    class Forgets(gym.Wrapper):
        def reset(self, **ignored):
            return self.env.reset()

    assert evaluate(local, Forgets(make()), 3, wrappers=True).score == approx(evaluate(local, make(), 3).score)


def test_changed_costs_are_noted():
    class Circuit(gym.Wrapper):
        def step(self, action):
            *rest, info = self.env.step(action)
            return *rest, info | {"cost_j": info["cost_j"] + 1}

    class OwnStepEnv(MecEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 1, *rest

    class Taxed(type(make().unwrapped.task)):
        def costs(self, state, allocation):
            costs = super().costs(state, allocation)
            costs.add_energy(1.0)
            return costs

    for wrappers in (True, None):
        with pytest.warns(ScoreWarning, match="changes cost_j.*write a Task"):
            evaluate(local, Circuit(make()), 1, wrappers=wrappers)
    with pytest.warns(ScoreWarning, match="OwnStepEnv has a step of its own"):
        evaluate("local", OwnStepEnv("MecOffload-v0", **SHORT), 1)
    with pytest.warns(ScoreWarning, match="Taxed changes the rules of MecOffload-v0"):
        taxed = evaluate("local", MecEnv(Taxed(**SHORT)), 1)
    assert taxed.cost_j == approx(evaluate("local", make(), 1).cost_j + 1)


def test_a_vector_class_of_ones_own_is_noted():
    class Doubling(DummyVecEnv):
        def step_async(self, actions):
            super().step_async(2 * actions)

    with pytest.warns(ScoreWarning, match="what Doubling itself does.*ScoredEnv"):
        evaluate(lambda seen: local(seen), Doubling([make]), 1, wrappers=True)


def test_two_evaluations_of_one_environment_take_turns():
    env, policy = w.FrameStackObservation(make(), 2), lambda frames: best(frames[-1])
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(lambda seed: evaluate(policy, env, 20, seed, wrappers=True), range(4)))
    assert reports == [evaluate(policy, env, 20, seed, wrappers=True) for seed in range(4)]


@pytest.mark.parametrize(("at_call", "move"), [(1, "step"), (5, "step"), (1, "reset"), (3, "reset")])
def test_another_thread_that_moves_it_is_noted(at_call, move):
    env, calls = make().unwrapped, []

    def interrupted(observation):
        calls.append(observation)
        if len(calls) == at_call:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(getattr(env, move), *[np.zeros(7)] * (move == "step")).result()
        return best(observation)

    with pytest.warns(ScoreWarning):  # A reset also changes the episode, which brings notes of its own.
        assert evaluate(interrupted, env, 2).notes[0].startswith("Another thread")


def generators():
    return random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().numpy().tobytes()  # noqa: NPY002


class Noisy(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + np.float32(0.1 * (np.random.rand() + random.random() + torch.rand(1).item()))  # noqa: NPY002


@pytest.mark.parametrize(
    "work",
    [
        lambda: evaluate("model.zip", episodes=1, allow_pickle=True),
        lambda: make_policy("model.zip", allow_pickle=True),
        lambda: evaluate(local, episodes=1, wrappers=Noisy),
        lambda: mec_gym.write_dataset(local, episodes=1, wrappers=Noisy, out="data", **SHORT),
        lambda: train("ppo", "run", steps=64, recipe={"checkpoints": 1, "envs": 8, "model": {"batch_size": 8}}),
    ],
)
@pytest.mark.filterwarnings("ignore:On the validation blocks")
def test_the_global_generators_are_left_alone(work):
    PPO("MlpPolicy", make(), seed=0).save("model.zip")
    Noisy(make()).reset()
    before = generators()
    work()
    assert generators() == before


def test_a_run_with_the_callback_equals_the_run_without_it():
    def weights(callback):
        model = PPO("MlpPolicy", Noisy(make()), n_steps=8, batch_size=8, n_epochs=1, seed=0)
        return model.learn(24, callback).policy.parameters_to_vector()

    assert np.array_equal(weights(ScoreCallback(every=8, episodes=1)), weights(None))


def test_a_models_network_alone_is_noted():
    model = PPO("MlpPolicy", VecNormalize(DummyVecEnv([make])), n_steps=8, batch_size=8).learn(8)
    with pytest.warns(ScoreWarning, match="network alone"):
        evaluate(model.policy, episodes=1)
    assert evaluate(model.policy, episodes=1, wrappers=False).score != evaluate(model, episodes=1).score


def test_the_statistics_of_another_run_are_noted():
    models = [PPO("MlpPolicy", VecNormalize(DummyVecEnv([make])), n_steps=8, batch_size=8, seed=n) for n in (0, 1)]
    models[0].learn(8).save("model.zip")
    models[0].get_env().save("vecnormalize.pkl")
    assert evaluate("model.zip", episodes=1, allow_pickle=True).score == evaluate(models[0], episodes=1).score
    models[1].learn(8).get_env().save("vecnormalize.pkl")
    with pytest.warns(ScoreWarning, match="may be another run's"):
        evaluate("model.zip", episodes=1, allow_pickle=True)
