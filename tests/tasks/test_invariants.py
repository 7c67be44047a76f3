"""What holds for every registered id."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from pytest import approx
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from mec_gym import Block, RegretInfo, check_task, evaluate, make_policy
from mec_gym.scenarios import PRESETS
from mec_gym.scoring.evaluation import evaluate_all, references_for
from mec_gym.scoring.scored_episodes import episode_seed
from mec_gym.tasks import TASKS, make_task, options_of

IDS = [env_id for env_id, spec in gym.registry.items() if str(spec.entry_point).startswith("mec_gym.")]
# Options that keep a slow reference quick.
SMALL = {env_id: {} for env_id in IDS} | {"MecCellQueue-v0": {"users": 2, "episode_blocks": 4}}
FORMS = [
    *SMALL.items(),
    ("MecOffload-v0", {"power": "minimal", "reward": "log", "scenario": "mobile"}),
    ("MecDeadline-v0", {"control": "allocation", "reward": "log", "scenario": "heavy"}),
    ("MecDeadline-v0", {"control": "allocation", "power": "minimal"}),
    ("MecOffload-v0", {"power": "optimal", "coding": "relative"}),
    ("MecQueue-v0", {"control": "allocation", "power": "minimal", "reward": "log", "scenario": "heavy"}),
    ("MecCell-v0", {"split": "partial", "users": 4}),
]
# In these, unfinished bits carry over to the next block.
CARRYING = [env_id for env_id in IDS if TASKS[env_id].task.horizon != "block"]
every_form = pytest.mark.parametrize(("env_id", "options"), FORMS, ids=str)
every_id = pytest.mark.parametrize("env_id", IDS)


def started(env_id, seed=0, **options):
    env = gym.make(env_id, **options)
    env.action_space.seed(seed)
    return env, env.reset(seed=seed)[0]


def episode(env, policy, seed):
    observation, steps = env.reset(seed=seed)[0], []
    while not (steps and any(steps[-1][2:4])):
        steps.append(env.step(policy(observation)))
        observation = steps[-1][0]
    return steps


def test_the_ids():
    names = ("Offload", "Deadline", "Binary", "Pairing", "Queue", "Cell", "CellQueue", "ImperfectCSI")
    assert [f"Mec{name}-v0" for name in names] == IDS


@every_form
@pytest.mark.filterwarnings("error")
def test_both_checkers_pass_without_a_warning(env_id, options):
    check_env(gym.make(env_id, **options).unwrapped)
    check_sb3_env(gym.make(env_id, **options))


@every_form
def test_blocks_do_not_depend_on_actions(env_id, options):
    env, seen = gym.make(env_id, **options), []
    for seed in (1, 2):
        policy = make_policy("random", env, seed=seed)
        seen.append([step[0][:3] for reset_seed in (5, None) for step in episode(env, policy, reset_seed)])
    assert np.array_equal(*seen)


@every_form
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
def test_a_copy_goes_on_from_mid_episode(env_id, options, clone):
    env, observation = started(env_id, **options)
    action = make_policy("oracle", env)(observation)
    env.step(action)
    other_env = clone(env)
    assert data_equivalence(env.step(action), other_env.step(action), exact=True)
    assert data_equivalence(env.reset(), other_env.reset(), exact=True)


@every_form
def test_the_spec_and_the_recorded_options_rebuild_the_environment(env_id, options):
    env, observation = started(env_id, **options)
    from_spec = gym.make(EnvSpec.from_json(env.spec.to_json()))
    from_record = gym.make(env_id, **env.unwrapped.task.options)
    assert all(np.array_equal(other.reset(seed=0)[0], observation) for other in (from_spec, from_record))


@every_id
def test_the_reward_is_minus_energy_and_penalty(env_id):
    env = gym.make(env_id, scenario="heavy", late_price=1e-6)
    steps = episode(env, lambda _: np.full(env.action_space.shape, -1 if env_id in CARRYING else 0), 0)
    for observation, reward, _, _, info in steps:
        assert observation in env.observation_space
        assert reward == approx(-(info["energy_j"] + 1e-6 * info["late_bits"] + info.get("waiting_j", 0)))
        assert info["cost"] == (info["late_bits"] > 5)
    assert any(info["cost"] for *_, info in steps) == (env_id != "MecCellQueue-v0")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


@every_id
def test_the_log_reward_ranks_actions_alike_and_leaves_the_score_alone(env_id):
    returns = {}
    for reward in ("energy", "log"):
        env = gym.make(env_id, reward=reward, **({} if env_id == "MecDeadline-v0" else {"episode_blocks": 1}))
        policies = [make_policy("random", env, seed=seed) for seed in range(12)]
        returns[reward] = [sum(step[1] for step in episode(env, policy, 0)) for policy in policies]
    assert np.array_equal(*(np.argsort(values, kind="stable") for values in returns.values()))
    assert len({evaluate("random", env_id, 2, reward=reward, **SMALL[env_id]).score for reward in returns}) == 1


@pytest.mark.parametrize("env_id", [env_id for env_id in IDS if env_id not in CARRYING])
@pytest.mark.parametrize(("blocks", "ending"), [(1, (True, False)), (3, (False, True))])
def test_episodes_truncate_and_at_one_block_terminate(env_id, blocks, ending):
    env = gym.make(env_id, episode_blocks=blocks)
    steps = episode(env, make_policy("random", env), 0)
    assert (len(steps), steps[-1][2:4]) == (blocks, ending)


@every_form
@pytest.mark.parametrize("scenario", PRESETS)
def test_the_oracle_scores_one_through_the_float32_spaces(env_id, options, scenario):
    task = make_task(env_id, **options | {"scenario": scenario})
    references = references_for(task, 10, 0)  # These leave out the causal bound, which no score needs.
    (report,) = evaluate_all([make_policy(task.reference, task)], task, 10, 0, references=references)
    assert 0.9999 <= report.score <= 1 + 1e-6
    assert report.late_rate == approx(report.oracle_late_rate, abs=0.002)


@every_form
def test_the_public_checks_pass(env_id, options):
    check_task(env_id, **options | {name: 6 for name in options_of(TASKS[env_id].task) if name == "episode_blocks"})


@pytest.mark.parametrize("env_id", [env_id for env_id in IDS if env_id != "MecQueue-v0"])
def test_regret_and_evaluate_agree_with_playing_by_hand(env_id):
    env = RegretInfo(gym.make(env_id, **SMALL[env_id]))
    action = np.zeros(env.action_space.shape, env.action_space.dtype)
    infos = [step[4] for index in range(2) for step in episode(env, lambda _: action, episode_seed(3, index))]
    cost_j, oracle_j, regret_j = (sum(info[key] for info in infos) for key in ("cost_j", "oracle_cost_j", "regret_j"))
    assert evaluate(lambda _: action, env_id, 2, seed=3, **SMALL[env_id]).score == approx(oracle_j / cost_j)
    assert regret_j == approx(cost_j - oracle_j)
    assert regret_j > 0
    assert gym.make(env.spec).spec == env.spec


@every_id
def test_reset_starts_on_a_given_block(env_id):
    block = Block(task_bits=1e5, duration_s=0.1, gain_user_helper=1e-8, gain_user_ap=1e-11, gain_helper_ap=1e-9)
    observation = gym.make(env_id).reset(options={"block": block})[0]
    expected = [0, -1, 2, 2, 2, 2, 1] if env_id == "MecPairing-v0" else [2, -1, 1]
    assert observation[: len(expected)] == approx(expected, abs=1e-6)


@every_form
def test_bad_actions_are_refused_and_change_nothing(env_id, options):
    (env, _), (other_env, _) = started(env_id, **options), started(env_id, **options)
    action = env.action_space.sample()
    for bad, message in [(action * np.nan, "nan"), (action + np.inf, "inf"), (np.zeros(11), "shape"), ("up", "shape")]:
        with pytest.raises(ValueError, match=message):
            env.unwrapped.step(bad)
    assert data_equivalence(env.step(action), other_env.step(action), exact=True)


@every_id
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"senario": "paper"}, "Did you mean 'scenario'"),
        ({"scenario": "raleigh"}, "Did you mean 'rayleigh'"),
        ({"reward": "lg"}, "Did you mean 'log'"),
        ({"late_price": -1}, "late_price.*-1"),
        ({"scenario": {"system": {"user_max_power_w": -3}}}, "user_max_power_w.*-3"),
    ],
)
def test_wrong_options_are_named(env_id, options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **options)


@every_id
def test_rendering_shows_the_step_and_changes_nothing(env_id):
    (text_env, _), (image_env, _), (plain_env, _) = (
        started(env_id, render_mode=m, **SMALL[env_id]) for m in ("ansi", "rgb_array", None)
    )
    action, before = plain_env.action_space.sample(), image_env.render()
    assert "agent" not in text_env.render()
    steps = [env.step(action) for env in (text_env, image_env, plain_env)]
    text, frame = text_env.render(), image_env.render()
    assert data_equivalence(steps[0], steps[2]) and data_equivalence(steps[1], steps[2])
    assert text.index("agent") < text.index("oracle")
    assert ("LATE" in text.partition("oracle")[0]) == steps[2][4]["cost"]
    assert (frame.dtype, frame.shape) == (np.uint8, before.shape)
    assert (frame != before).mean() > 0.01
