import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from mec_gym.envs.vector import MecVectorEnv
from mec_gym.tasks import TASKS

MASK = np.array([True, False, True, False])
SHORT_TRACE = {"trace": {"path": "short.npy"}}
FORMS = [(env_id, {"deadline_blocks" if "Deadline" in env_id else "episode_blocks": 4}) for env_id in TASKS] + [
    ("MecOffload-v0", {"episode_blocks": 1, "power": "minimal", "reward": "log"}),
    ("MecOffload-v0", {"episode_blocks": 5, "scenario": "mobile"}),
    ("MecOffload-v0", {"scenario": SHORT_TRACE}),
    ("MecDeadline-v0", {"deadline_blocks": 3, "control": "allocation", "reward": "log"}),
    ("MecOffload-v0", {"max_episode_steps": 3, "disable_env_checker": True}),
    ("MecOffload-v0", {"max_episode_steps": 5, "episode_blocks": 3}),
    ("MecDeadline-v0", {"max_episode_steps": 3, "deadline_blocks": 3}),
    ("MecDeadline-v0", {"max_episode_steps": 2, "deadline_blocks": 3}),
]


def pair(env_id, mode, **options):
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, **options)
    native.action_space.seed(0)
    assert isinstance(native, MecVectorEnv)
    return native, gym.make_vec(env_id, 4, "sync", {"autoreset_mode": mode}, **options)


def both(envs, method, *arguments, **keywords):
    native, sync = (getattr(env, method)(*arguments, **copy.deepcopy(keywords)) for env in envs)
    assert data_equivalence(native, sync, exact=True), (native, sync)
    return native


@pytest.mark.parametrize(("env_id", "options"), FORMS, ids=str)
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_equals_sync_step_for_step(env_id, options, mode):
    np.save("short.npy", np.random.default_rng(0).exponential(1e-10, (6, 3)))
    envs, ends = pair(env_id, mode, **options), 0
    both(envs, "reset", seed=7)
    interruptions = {
        2: {"options": {"reset_mask": MASK}},
        9: {"seed": 3, "options": {"reset_mask": ~MASK}},
        16: {},
        19: {"options": {"minari_autoseed": False}},
        22: {"seed": [1, None, 1, 2]},
    }
    for step in range(30):
        _, _, terminated, truncated, _ = both(envs, "step", envs[0].action_space.sample())
        ends += (done := terminated | truncated).sum()
        if mode == AutoresetMode.DISABLED and done.any():
            both(envs, "reset", options={"reset_mask": done})
        if step in interruptions:
            both(envs, "reset", **interruptions[step])
    assert ends >= 8
    assert envs[0].np_random_seed == envs[1].np_random_seed == (1, 4, 1, 2)


@pytest.mark.parametrize(
    "wrap",
    [wrappers.NormalizeObservation, wrappers.NormalizeReward, wrappers.ClipAction, wrappers.DictInfoToList],
)
def test_vector_wrappers(wrap):
    native, sync = pair("MecOffload-v0", AutoresetMode.NEXT_STEP, episode_blocks=3)
    envs = wrap(native), wrap(sync)
    both(envs, "reset", seed=0)
    for _ in range(9):
        both(envs, "step", native.action_space.sample())


def test_episode_statistics():
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("MecOffload-v0", 3, episode_blocks=4))
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((3, 7))) for _ in range(4)]
    np.testing.assert_allclose(steps[-1][4]["episode"]["r"], sum(step[1] for step in steps))


def test_steps_never_reuse_an_array():
    envs = gym.make_vec("MecOffload-v0", 3, episode_blocks=2)
    envs.reset(seed=0)
    first = envs.step(np.zeros((3, 7)))
    kept = copy.deepcopy(first)
    for _ in range(3):
        envs.step(np.ones((3, 7)))
    assert data_equivalence(first, kept, exact=True)


def test_misuse_is_named():
    envs = gym.make_vec("MecOffload-v0", 2, autoreset_mode="Disabled", episode_blocks=1)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 7)))
    envs.reset()
    with pytest.raises(ValueError, match=r"shape \(2, 7\)"):
        envs.step(np.zeros(7))
    with pytest.raises(ValueError, match="reset_mask must be 2 booleans"):
        envs.reset(options={"reset_mask": np.array([0, 1])})
    envs.step(np.zeros((2, 7)))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 7)))
    with pytest.raises(ValueError, match="the limit is 2,000,000,000"):
        gym.make_vec("MecOffload-v0", 100_000, episode_blocks=100_000)


def test_an_autoreset_is_masked_out_of_the_info():
    envs = gym.make_vec("MecOffload-v0", 2, episode_blocks=1)
    first = envs.reset(seed=0)[1]
    played, restarted = (envs.step(np.zeros((2, 7)))[4] for _ in range(2))
    assert first.keys() == played.keys() and not first["cost_j"].any() and played["cost_j"].all()
    assert restarted == {}


def test_attributes_are_each_environments_own():
    native, sync = pair("MecOffload-v0", AutoresetMode.NEXT_STEP, render_mode="ansi")
    both((native, sync), "reset", seed=0)
    for name in ("observation_space", "action_space", "np_random_seed", "render_mode", "render"):
        assert native.call(name) == sync.call(name)
    with pytest.raises(ValueError, match="share one late_price"):
        native.set_attr("late_price", [1, 2, 3, 4])


def test_metadata_is_not_shared():
    first, second = gym.make("MecOffload-v0"), gym.make("MecOffload-v0")
    first.metadata["autoreset_mode"] = AutoresetMode.DISABLED  # As Gymnasium 1.1 does when it vectorises.
    assert "autoreset_mode" not in second.metadata | gym.make("MecBinary-v0").metadata
