"""Stable-Baselines3 models, live and saved, each held against a plain loop. Untrained networks serve as well."""

import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib as contrib
import stable_baselines3 as sb3
import torch
from gymnasium import wrappers as w
from pytest import approx
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

from mec_gym import ScoreWarning, evaluate, make_policy
from mec_gym.interop.sb3_files import load_model
from mec_gym.training import ScoreCallback, export_policy, make_sb3_env
from tests.plain_loop import noted, plain_score

pytestmark = pytest.mark.filterwarnings("error::mec_gym.ScoreWarning")
SHORT = {"episode_blocks": 6}
FORK = {"start_method": "fork"}
ON_POLICY = {"n_steps": 8, "batch_size": 16, "n_epochs": 1}
OFF_POLICY = {"buffer_size": 100}
SETTINGS = {sb3.PPO: ON_POLICY, contrib.RecurrentPPO: ON_POLICY, contrib.MaskablePPO: ON_POLICY}
SETTINGS |= {sb3.A2C: {}, contrib.ARS: {"n_delta": 2}, contrib.TRPO: {"n_steps": 8, "batch_size": 16}}


def trained(kind, env, policy="MlpPolicy", **more):
    """With weights so large that every input matters."""
    sizes = {"net_arch": [8]} | ({"lstm_hidden_size": 8} if "Lstm" in policy else {})
    model = kind(policy, env, seed=0, policy_kwargs=sizes, **SETTINGS.get(kind, OFF_POLICY), **more)
    model.learn(0 if kind is contrib.ARS else 32)
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.5)
    return model


def looped(model, wrap=lambda env: env, masks=None, **options):
    memory = [None]

    def act(observation):
        more = {} if masks is None else {"action_masks": masks}
        action, memory[0] = model.predict(observation, memory[0], deterministic=True, **more)
        return action

    return approx(plain_score(act, wrap, start=lambda: memory.__setitem__(0, None), **SHORT, **options), rel=1e-4)


def scored(model, env_id=None, **more):
    return evaluate(model, env_id, 3, allow_pickle=True, **SHORT, **more)


def one(env):
    return DummyVecEnv([lambda: env])


def frozen(env, model):
    env = VecNormalize(env, training=False)
    env.obs_rms = model.get_vec_normalize_env().obs_rms
    return env


def vector(env_id="MecOffload-v0", wrap=None, count=2, **more):
    return make_vec_env(partial(gym.make, env_id, **SHORT), count, wrapper_class=wrap, **more)


@pytest.mark.parametrize(
    "kind", [sb3.A2C, sb3.TD3, contrib.TQC, contrib.CrossQ, contrib.TRPO, contrib.ARS, contrib.QRDQN, sb3.DQN]
)
def test_a_zip_loads_as_its_own_algorithm(kind):
    env_id = "MecBinary-v0" if "DQN" in kind.__name__ else "MecOffload-v0"
    model = trained(kind, vector(env_id, count=1 if kind is contrib.ARS else 2))
    model.save("model.zip")
    assert type(load_model(Path("model.zip"))) is kind
    report = scored("model.zip", env_id)
    assert report.score == looped(model, env_id=env_id) and "VecNormalize" not in " ".join(report.notes)
    if kind in (contrib.CrossQ, contrib.ARS):
        with pytest.raises(ValueError, match=r"BatchRenorm|ARS"):
            export_policy(model, "policy.npz")
    else:
        export_policy(model, "policy.npz")
        assert scored("policy.npz", env_id).score == approx(report.score, rel=1e-4)


@pytest.mark.parametrize(("kind", "count"), [(sb3.PPO, 2), (sb3.SAC, 4)])
def test_saved_statistics_are_found_or_noted_as_missing(kind, count):
    model = trained(kind, VecNormalize(make_sb3_env(num_envs=count, **SHORT)))
    expected = looped(model, lambda env: frozen(one(env), model))
    model.save("agent_32_steps.zip")
    model.get_env().save("named.pkl")
    with pytest.warns(ScoreWarning, match="statistics were not found.*vecnormalize="):
        assert scored("agent_32_steps.zip").score != expected
    assert scored(model).score == scored("agent_32_steps.zip", vecnormalize="named.pkl").score == expected
    for name in ("vecnormalize.pkl", "agent_vecnormalize_32_steps.pkl"):
        model.get_env().save(name)
        assert scored("agent_32_steps.zip").score == expected
        Path(name).write_bytes(b"damaged")
    loaded = kind.load("agent_32_steps.zip")
    assert evaluate(loaded, model.get_env(), 3).score == expected
    with pytest.raises(ValueError, match=r"32_steps\.pkl is damaged"):
        scored("agent_32_steps.zip")
    with pytest.raises(ValueError, match="allow_pickle"):
        evaluate(loaded, vecnormalize="named.pkl")


def test_a_model_loaded_into_a_bare_environment_gets_a_note_on_its_statistics():
    trained(sb3.PPO, VecNormalize(vector())).save("model.zip")
    with pytest.warns(ScoreWarning, match="statistics were not found"):
        scored(sb3.PPO.load("model.zip", vector()))


@pytest.mark.parametrize("wrap", [VecNormalize, lambda env: env])
def test_lost_statistics_are_noticed_where_work_carries_over(wrap):
    trained(sb3.TD3, wrap(vector("MecQueue-v0", count=1))).save("model.zip")
    with noted(wrap is VecNormalize and "statistics were not found"):
        assert len(scored("model.zip", "MecQueue-v0").notes) == (wrap is VecNormalize)


def test_a_zip_loads_without_the_package_of_its_schedules(monkeypatch):
    Path("their_schedules.py").write_text("def falling(left):\n    return 0.1 * left\n")
    monkeypatch.syspath_prepend(".")
    falling = __import__("their_schedules").falling
    model = trained(sb3.PPO, vector(), learning_rate=falling, clip_range=falling)
    model.save("model.zip")
    monkeypatch.setitem(sys.modules, "their_schedules", None)
    assert scored("model.zip").score == looped(model)


def test_another_models_statistics_are_not_used():
    model = trained(sb3.PPO, vector())
    model.save("model.zip")
    trained(sb3.PPO, VecNormalize(vector())).get_env().save("vecnormalize.pkl")
    with noted("is not used"):
        assert scored("model.zip").score == looped(model)


@pytest.mark.parametrize("stack_first", [False, True])
def test_stacked_frames(stack_first):
    def wrap(env, normalise):
        return normalise(VecFrameStack(env, 3)) if stack_first else VecFrameStack(normalise(env), 3)

    model = trained(sb3.PPO, wrap(vector(), VecNormalize))
    expected = looped(model, lambda env: wrap(one(env), partial(frozen, model=model)))
    model.save("model.zip")
    model.get_vec_normalize_env().save("vecnormalize.pkl")
    with pytest.warns(ScoreWarning, match="takes 3 frames"):
        assert scored(model).score == scored("model.zip").score == expected
    assert scored("model.zip", wrappers=lambda env: VecFrameStack(one(env), 3)).score == expected
    with pytest.raises(ValueError, match="VecFrameStack"):
        export_policy(model, "policy.npz")


def test_recurrent_state():
    model = trained(contrib.RecurrentPPO, vector(), "MlpLstmPolicy")
    model.save("model.zip")
    policy = make_policy("model.zip", allow_pickle=True)
    assert scored(model).score == scored("model.zip").score == looped(model)
    assert plain_score(policy, start=policy.reset, **SHORT) == looped(model)
    with pytest.warns(ScoreWarning, match="nor its memory"):
        assert scored(partial(model.predict, deterministic=True)).score != looped(model)
    with pytest.warns(ScoreWarning, match="samples its actions"):
        scored(model.predict)
    with pytest.raises(ValueError, match="recurrent memory"):
        export_policy(model, "policy.npz")


def rescaled(env, statistics=None):
    env = w.NormalizeObservation(w.RescaleAction(w.RescaleObservation(env, -5.0, 3.0), 0.0, 1.0))
    if statistics is not None:
        env.obs_rms, env.update_running_mean = statistics, False
    return env


@pytest.mark.parametrize("kind", [sb3.PPO, sb3.SAC])
def test_gymnasium_wrappers_are_played_and_exported(kind):
    model = trained(kind, VecNormalize(vector(wrap=rescaled, monitor_dir="log")))
    wrap, log = partial(rescaled, statistics=model.env.get_attr("obs_rms")[0]), Path("log/0.monitor.csv").read_text()
    expected = looped(model, lambda env: frozen(one(wrap(env)), model), scenario="mobile")
    export_policy(model, "policy.npz")
    model.save("model.zip")
    model.get_env().save("vecnormalize.pkl")
    for policy, wrappers in ((model, None), (model, rescaled), ("model.zip", wrap), ("policy.npz", None)):
        assert scored(policy, scenario="mobile", wrappers=wrappers).score == expected
    assert Path("log/0.monitor.csv").read_text() == log
    with pytest.raises(ValueError, match=r"does not fit.*wrappers="):
        scored("model.zip", vecnormalize=False)


class Negated(VecEnvWrapper):
    def reset(self):
        return {key: -part for key, part in self.venv.reset().items()}

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return {key: -part for key, part in observations.items()}, *rest


@pytest.mark.parametrize("outer", [lambda env: env, Negated])
def test_dict_observations_under_any_vector_wrapper(outer):
    def timed(env):
        return w.TimeAwareObservation(w.TimeLimit(env, 4), flatten=False, normalize_time=True)

    model = trained(sb3.PPO, VecFrameStack(VecNormalize(outer(vector(wrap=timed))), 2), "MultiInputPolicy")
    with noted("end episodes early"):
        assert scored(model).score == looped(model, lambda env: VecFrameStack(frozen(outer(one(timed(env))), model), 2))


def test_action_masks():
    masks = np.tile([True, False, True, False, False], 6)
    wrap = partial(ActionMasker, action_mask_fn=lambda env: masks)
    model = trained(contrib.MaskablePPO, vector("MecPairing-v0", wrap))
    model.save("model.zip")
    expected = looped(model, masks=masks, env_id="MecPairing-v0")
    assert scored(model).score == scored("model.zip", "MecPairing-v0", wrappers=wrap).score == expected
    with pytest.warns(ScoreWarning, match="action masks"):
        assert scored("model.zip", "MecPairing-v0").score != expected


def test_wrappers_in_another_process():
    def wrap(env, statistics=None):
        return w.TransformObservation(env := rescaled(env, statistics), lambda seen: -seen, env.observation_space)

    env = vector(wrap=wrap, monitor_dir="log", vec_env_cls=SubprocVecEnv, vec_env_kwargs=FORK)
    try:
        model = trained(sb3.PPO, env)
        score, statistics = scored(model).score, env.get_attr("obs_rms")[0]
        assert score == looped(model, partial(wrap, statistics=statistics))
        model.learn(16, reset_num_timesteps=False)
    finally:
        env.close()
    with pytest.raises(ValueError, match="wrappers="):
        scored(model)
    with noted("NormalizeObservation are empty"):
        assert len(scored(model, wrappers=wrap).notes) == 1


def test_a_closed_environment_cannot_tell_its_wrappers():
    env = vector(wrap=partial(w.DelayObservation, delay=1), vec_env_cls=SubprocVecEnv, vec_env_kwargs=FORK)
    model = trained(sb3.A2C, env)
    env.close()
    with pytest.warns(ScoreWarning, match="is closed.*wrappers="):
        scored(model)


def test_a_live_model_scored_elsewhere_says_so():
    with pytest.warns(ScoreWarning, match="trained on scenario 'heavy'"):
        scored(trained(sb3.A2C, make_sb3_env(num_envs=2, scenario="heavy")))


def test_the_callback_logs_each_kind_of_environment_and_leaves_training_alone():
    def learn(callback):
        makers = [lambda name=name: rescaled(gym.make("MecOffload-v0", scenario=name, **SHORT)) for name in names]
        model = sb3.PPO("MlpPolicy", VecNormalize(DummyVecEnv(makers)), seed=0, **ON_POLICY)
        model.set_logger(configure("plain" if callback is None else "log", ["csv"]))
        return model.learn(48, callback, log_interval=None)

    names, callback = ("paper", "paper", "heavy"), ScoreCallback(every=15, episodes=3, seed=0)
    model, plain = learn(callback), learn(None)
    assert np.array_equal(model.policy.parameters_to_vector(), plain.policy.parameters_to_vector())
    log = np.genfromtxt("log/progress.csv", delimiter=",", names=True, deletechars="")
    assert len(log) == 4 and log["oracle/score"] == approx((log["oracle/score_paper"] + log["oracle/score_heavy"]) / 2)
    wrap = partial(rescaled, statistics=model.env.get_attr("obs_rms")[2])
    assert log["oracle/score_heavy"][-1] == looped(model, lambda env: frozen(one(wrap(env)), model), scenario="heavy")


def test_the_callback_finds_a_misfit_before_any_step():
    model = sb3.PPO("MlpPolicy", vector(), **ON_POLICY)
    with pytest.raises(ValueError, match="not fit"):
        model.learn(1000, ScoreCallback(every=500, env="MecBinary-v0"))
    assert model.num_timesteps == 0
