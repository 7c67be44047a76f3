"""One run: what it is charged, whether it repeats, and the notes on what it learned from."""

import os
import sys
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

import mec_gym
from mec_gym import benchmark_learner, evaluate, make_policy
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.training import VecEnvAdapter
from mec_gym.training.processes import run_locally

BINARY, OFFLOAD = "MecBinary-v0", "MecOffload-v0"
FIRST_SCORED_SEED = (SUITE_SEED + 1) * 2**32
pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.ScoreWarning")


def run_of(learn, task=BINARY, steps=1000, seed=0, **options):
    options = {"episodes": 2, "workers": 0, "progress": False} | options
    (run,) = benchmark_learner(learn, steps, [seed], [task], **options).runs
    assert run["error"] is None
    return run


def one_step(env, seed=0):
    env.reset(seed=seed)
    env.step(env.action_space.sample())
    return env


def after_one_step(make_policy_of):
    return lambda make_env, steps, seed: make_policy_of(one_step(make_env()))


ENVIRONMENTS = {
    "single": lambda make_env: make_env(),
    "second": lambda make_env: [make_env(), make_env()][1],
    "native": lambda make_env: make_env(3),
    "synchronous": lambda make_env: gym.vector.SyncVectorEnv([make_env] * 3),
    "spec": lambda make_env: gym.make(make_env().spec),
}


@pytest.mark.parametrize("kind", ENVIRONMENTS)
def test_resets_and_random_actions_without_a_seed_repeat_under_the_runs_seed(kind):
    seen = []

    def learn(make_env, steps, seed):
        env = ENVIRONMENTS[kind](make_env)
        observations, _ = env.reset()
        rewards = env.step(env.action_space.sample())[1]
        seen.append((np.atleast_2d(observations).tolist(), np.sum(rewards)))
        return "random"

    notes = [run_of(learn, OFFLOAD, seed=seed)["notes"] for seed in (0, 0, 1)]
    assert notes == [[], [], []]
    assert seen[0] == seen[1] != seen[2]
    first_observations = seen[0][0]
    assert len(set(map(tuple, first_observations))) == len(first_observations)


def test_a_reset_without_a_seed_in_another_thread_is_noted():
    def learn(make_env, steps, seed):
        thread = threading.Thread(target=one_step, args=(make_env(), None))
        thread.start()
        thread.join()
        return "random"

    (note,) = run_of(learn)["notes"]
    assert "does not repeat" in note


def test_the_step_that_only_resets_is_free_in_both_kinds_of_vector():
    def learn(make_env, steps, seed, make_vector):
        envs = make_vector(make_env)
        envs.reset(seed=seed)
        for _ in range(33):
            envs.step(envs.action_space.sample())
        return "random"

    # A job has 10 blocks, so 3 of the 33 calls only reset.
    for kind in ("native", "synchronous"):
        run = run_of(partial(learn, make_vector=ENVIRONMENTS[kind]), "MecDeadline-v0", deadline_blocks=10)
        assert run["steps_used"] == 3 * 30


def test_a_spec_keeps_the_vector_and_its_budget_through_json():
    def learn(make_env, steps, seed):
        spec = make_env(4, "log", autoreset_mode=gym.vector.AutoresetMode.SAME_STEP).spec
        envs = one_step(gym.make_vec(EnvSpec.from_json(spec.to_json())))
        assert (envs.num_envs, envs.metadata["autoreset_mode"].value) == (4, "SameStep")
        env = one_step(gym.make(EnvSpec.from_json(make_env().spec.to_json())))
        assert env.unwrapped.task.scenario.name == "heavy"
        return "random"

    run = run_of(learn, scenario=mec_gym.load_scenario("heavy"))
    assert (run["steps_used"], run["learned_from"]) == (5, "rewards, log rewards")


def rescaled(env):
    return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))


def wrapped_after_reset(make_env):
    env = make_env()
    env.reset(seed=0)
    rescaled(env).step(np.zeros(7, np.float32))


def normalised(make_env):
    envs = VecNormalize(VecEnvAdapter(make_env(2, autoreset_mode="SameStep")))
    envs.reset()
    envs.step(np.zeros((2, 7)))
    return envs


@pytest.mark.parametrize(
    ("train", "name"),
    [
        (lambda make_env: one_step(rescaled(Monitor(make_env()))), "RescaleAction"),
        (lambda make_env: one_step(gym.wrappers.vector.NormalizeObservation(make_env(2))), "NormalizeObservation"),
        (lambda make_env: one_step(gym.vector.SyncVectorEnv([lambda: rescaled(make_env())])), "RescaleAction"),
        (normalised, "VecNormalize"),
        (wrapped_after_reset, "RescaleAction"),
    ],
)
def test_wrappers_that_a_function_loses_are_named(train, name):
    def learn(make_env, steps, seed):
        train(make_env)
        return lambda observation: np.full(7, 0.9)

    (note,) = run_of(learn, OFFLOAD)["notes"]
    assert f"through wrappers ({name})" in note


def test_wrappers_around_worker_processes_are_said_to_be_unseen():
    def learn(make_env, steps, seed):
        one_step(gym.vector.AsyncVectorEnv([make_env], context="fork")).close()
        return lambda observation: 0

    (note,) = run_of(learn)["notes"]
    assert "any wrappers around their vector cannot be seen" in note


def test_a_policy_is_scored_through_the_environment_beside_it():
    def learn(make_env, steps, seed, is_meant_bare):
        env = one_step(rescaled(make_env()))
        return (lambda observation: np.full(7, 0.75)), make_env() if is_meant_bare else env

    for is_meant_bare, bare_action in ((False, 0.5), (True, 0.75)):
        run = run_of(partial(learn, is_meant_bare=is_meant_bare), OFFLOAD)
        expected = evaluate(lambda observation: np.full(7, bare_action), OFFLOAD, 2, SUITE_SEED)  # noqa: B023
        assert run["raw_score"] == approx(expected.score)
        assert (run["notes"], run["steps_used"]) == ([], 1)


def test_wrappers_that_change_nothing_and_a_models_own_bring_no_note():
    def with_function(make_env, steps, seed):
        one_step(gym.wrappers.NormalizeReward(gym.wrappers.RecordEpisodeStatistics(Monitor(make_env()))))
        return lambda observation: np.zeros(7)

    def with_model(make_env, steps, seed):
        return PPO("MlpPolicy", normalised(make_env), n_steps=8, batch_size=16, n_epochs=1).learn(16)

    assert run_of(with_function, OFFLOAD)["notes"] == run_of(with_model, OFFLOAD)["notes"] == []


def in_a_function(name):
    def borrowing(env):
        policy = make_policy(name, env)
        return lambda observation: policy(observation)

    return borrowing


def solving(env):
    def policy(observation):
        block = mec_gym.to_block(observation, env)
        return mec_gym.to_action(mec_gym.solve(block, scheme="local").allocation, block, env)

    return policy


def imitating(env):
    label = make_policy("oracle", env)(env.reset(seed=0)[0])
    return lambda observation: label


@pytest.mark.parametrize(
    ("make_policy_of", "learned_from", "words"),
    [
        (lambda env: "dqn", "rewards, a trained agent", "trained outside the budget (dqn)"),
        (in_a_function("dqn"), "rewards, a trained agent", "trained outside the budget (dqn)"),
        (in_a_function("oracle"), "rewards, the oracle", "used the oracle (oracle)"),
        (solving, "rewards, the oracle", "used the oracle (solve)"),
        (imitating, "rewards, the oracle", "used the oracle (oracle)"),
        (in_a_function("ap"), "rewards", "built-in rule (ap)"),
    ],
)
def test_a_borrowed_policy_is_named(make_policy_of, learned_from, words):
    run = run_of(after_one_step(make_policy_of), episode_blocks=5)
    (note,) = run["notes"]
    assert run["learned_from"] == learned_from
    assert words in note


def test_a_solver_in_the_tasks_own_rules_is_not_the_learners():
    class Solving(mec_gym.Task):
        env_id = "Solving-v0"
        action_space = gym.spaces.Discrete(2)

        def allocate(self, state, actions):
            table = self.optimal_allocation(state).table * actions[:, None]
            return mec_gym.Allocation.from_table(table)

        def optimal_allocation(self, state):
            return mec_gym.solve(state.block, self.system, late_price=self.late_price).allocation

    mec_gym.register(Solving)
    run = run_of(after_one_step(lambda env: lambda observation: 1), "Solving-v0", episode_blocks=5)
    assert (run["learned_from"], run["notes"]) == ("rewards", [])


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (lambda make_env: one_step(make_env(), FIRST_SCORED_SEED + 1), "seeds of the scored episodes"),
        (lambda make_env: one_step(make_env(4), FIRST_SCORED_SEED - 3), "seeds of the scored episodes"),
        (lambda make_env: one_step(mec_gym.ScoredEnv(BINARY, seed=SUITE_SEED)), "episodes that are not counted"),
        (lambda make_env: evaluate("local", BINARY, 1, SUITE_SEED), "episodes that are not counted"),
        (lambda make_env: one_step(gym.make(BINARY)), "episodes that are not counted"),
        (lambda make_env: one_step(make_env(), FIRST_SCORED_SEED + 2), None),
    ],
)
def test_episodes_that_are_scored_or_not_counted_are_noted(train, words):
    def learn(make_env, steps, seed):
        one_step(make_env())
        train(make_env)
        return lambda observation: 0

    notes = run_of(learn)["notes"]
    assert [words in note for note in notes] == ([] if words is None else [True])


def test_a_model_with_more_steps_than_the_budget_is_noted():
    model = PPO("MlpPolicy", gym.make(BINARY), n_steps=32, batch_size=32, n_epochs=1).learn(32)
    (note,) = run_of(after_one_step(lambda env: model), steps=10)["notes"]
    assert "trained on 32 steps" in note


def test_a_learner_that_exits_fails_its_run_and_no_other():
    def learn(make_env, steps, seed):
        return sys.exit(0) if seed == 0 else "random"

    first, second = benchmark_learner(learn, 10, 2, [BINARY], episodes=1, workers=0).runs
    assert "sys.exit(0)" in first["error"]
    assert second["error"] is None


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="It reads /proc.")
def test_a_local_worker_starts_with_one_blas_thread(monkeypatch):
    def environment_at_start():
        with open("/proc/self/environ", "rb") as file:  # noqa: PTH123
            return file.read().split(b"\0")

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (outcome,) = run_locally({"only": environment_at_start}, workers=1)
    assert b"OMP_NUM_THREADS=1" in outcome.result
    assert "OMP_NUM_THREADS" not in os.environ


def test_a_cluster_with_threads_repeats_its_seeds_and_explains_its_daemons():
    from distributed import LocalCluster

    def learn(make_env, steps, seed):
        if seed == 2:
            gym.vector.AsyncVectorEnv([make_env])
        env = make_env()
        env.reset(seed=seed)
        action = np.zeros(7)
        for _ in range(steps):
            action = (action + np.random.uniform(-1, 1, 7)) / 2  # noqa: NPY002
            env.step(action)
        return lambda observation: action

    study = partial(benchmark_learner, learn, 100, tasks=[OFFLOAD], episodes=1, progress=False)
    with (
        LocalCluster(n_workers=1, threads_per_worker=3, dashboard_address=None) as cluster,
        pytest.warns(UserWarning, match="3 threads.*one run at a time"),
    ):
        remote = study(seeds=3, scheduler=cluster.scheduler_address)
    assert remote.table.score[:2].tolist() == study(seeds=2, workers=0).table.score.tolist()
    assert "DASK_DISTRIBUTED__WORKER__DAEMON=False" in remote.runs[2]["error"]
