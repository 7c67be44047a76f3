import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from baselines.docs_tables.leaderboard import BOARDS, agent_files
from baselines.docs_tables.publishing import RESULTS
from mec_gym import Leaderboard, evaluate, make_policy, policy_names, sample_blocks, solve
from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.scoring.evaluation import evaluate_all, references_for
from mec_gym.tasks import entry_of, make_task

TARGETS = {
    "offload": {"ppo": 0.96, "sac": 0.9, "td3": 0.9, "imitation": 0.985},
    "offload-minimal": {"ppo": 0.995},
    "deadline": {"ppo": 0.97},
    "binary": {"dqn": 0.99},
    "offload-relative": {"ppo": 0.985},
    "offload-relative-optimal": {"general": 0.995},
    "queue": {"ppo": 0.99},
    "pairing-6x4": {"graph": 0.985},
    "cell-binary-10": {"graph": 0.99},
    "cell-partial-10": {"graph": 0.99},
    "imperfect": {"ppo": 0.95},
}
SHIPPED = entry_of("MecDeadline-v0").folder / "weights" / "deadline" / "ppo.npz"


def published_rows(task):
    board = next(
        b for b in Leaderboard.load(RESULTS / "leaderboard.json").boards if b["interface"] == task.board_name()
    )
    assert board["suite_version"] == 1
    return {row["policy"]: row for row in board["rows"] if row["scenario"] == task.scenario.name}


def test_the_cell_queues_agent_has_its_published_cost():
    # The bounds of its board take minutes, so they are taken from there, and a plain loop gives the cost.
    task = make_task("MecCellQueue-v0")
    rows, envs, policy = published_rows(task), gym.make_vec(task.env_id, 40), make_policy("graph", task)
    observations, cost_j = envs.reset(seed=(SUITE_SEED + 1) * 2**32)[0], 0.0
    for _ in range(100):
        observations, rewards, *_ = envs.step(policy(observations))
        cost_j -= rewards.mean()
    assert rows["clairvoyant"]["cost_j"] / cost_j == approx(rows["graph"]["seed_scores"][0], abs=2e-4)
    assert rows["graph"]["score"] > 0.85 > rows["lyapunov"]["score"]


@pytest.mark.parametrize(("env_id", "options"), [board for board in BOARDS if board[0] != "MecCellQueue-v0"], ids=str)
def test_shipped_agents_reach_their_published_scores_and_targets(env_id, options):
    task = make_task(env_id, **options)
    rows, names = published_rows(task), list(agent_files(task))
    assert names and {*names} >= {*TARGETS.get(task.board_name(), ())}
    agents = [make_policy(name, task) for name in names]
    episodes = entry_of(env_id).suite_episodes
    references = references_for(task, episodes, SUITE_SEED)  # These leave out the causal bound, which no score needs.
    for report in evaluate_all(agents, task, episodes, SUITE_SEED, references=references):
        assert report.score == approx(rows[report.policy]["seed_scores"][0], abs=2e-4)
        assert report.score > TARGETS.get(task.board_name(), {}).get(report.policy, 0)
        assert report.score > rows.get("nearest", rows["random"])["score"]
        assert report.uses_oracle == (report.policy in ("imitation", "graph"))
        assert report.late_rate < 1e-3 or task.interface != "offload-minimal"


@pytest.mark.parametrize("env_id", ["MecOffload-v0", "MecBinary-v0", "MecPairing-v0"])
def test_policies_take_one_observation_or_a_batch(env_id):
    envs = gym.make_vec(env_id, 5)
    observations, _ = envs.reset(seed=0)
    for name in policy_names(envs):
        actions = make_policy(name, envs)(observations)
        assert actions in envs.action_space
        assert make_policy(name, envs)(observations[0]) == approx(actions[0], abs=1e-5)


@pytest.mark.parametrize("scheme", ["local", "computation", "communication"])
@pytest.mark.parametrize("scenario", ["rayleigh", "heavy"])
def test_the_papers_schemes_cost_what_solve_says(scheme, scenario):
    envs, blocks = gym.make_vec("MecOffload-v0", 500, scenario=scenario), sample_blocks(500, scenario)
    rewards = envs.step(make_policy(scheme, envs)(envs.reset(options={"block": blocks})[0]))[1]
    assert -rewards == approx(solve(blocks, envs.task.system, scheme, late_price=2.4e-5).cost_j, rel=3e-4)


def test_mean_channel_is_blind_to_fading():
    policy = make_policy("mean-channel")
    assert np.array_equal(policy([2, -1, 0, 0.1]), policy([0, 0, 1, 0.1]))
    assert evaluate("mean-channel", episodes=1, scenario="paper").score > 0.9999


def test_random_is_seeded():
    first, again, other = (make_policy("random", seed=seed)(np.zeros(4)) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("name", "message"),
    [("oracel", "Did you mean 'oracle'"), ("dqn", "does not fit.*binary"), (SHIPPED, "does not fit.*'deadline'")],
)
def test_a_policy_that_does_not_fit_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        make_policy(name, "MecOffload-v0")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda arrays: arrays.pop("biases1"), "lacks 'biases1'"),
        (lambda arrays: arrays.pop("about"), "no mec-gym policy"),
        (lambda arrays: arrays["weights0"].fill(np.nan), "weights0.*not finite"),
        (lambda arrays: arrays.update(weights1=arrays["weights1"][:, 1:]), "do not chain"),
        (lambda arrays: arrays.update(shift=arrays["shift"].astype(object)), "plain arrays"),
        (lambda arrays: arrays.update(about=json.dumps({"version": 3})), "version 3.*upgrade"),
    ],
)
def test_a_damaged_policy_is_refused_by_cause(damage, message):
    arrays = dict(np.load(SHIPPED))
    damage(arrays)
    np.savez("damaged.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        make_policy("damaged.npz", "MecDeadline-v0")


def test_a_truncated_policy_is_refused():
    Path("cut.npz").write_bytes(SHIPPED.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        make_policy("cut.npz", "MecDeadline-v0")


def test_a_shipped_agent_that_needs_a_helper_or_none_says_so():
    with pytest.raises(ValueError, match="It fits MecOffload-v0 with its default options and a helper"):
        evaluate("sac", scenario={"system": {"has_helper": False}})
    with pytest.raises(ValueError, match=r"coding='relative'; or MecOffload-v0 with .* and no helper"):
        evaluate("general")
