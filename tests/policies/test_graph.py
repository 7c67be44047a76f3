import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from mec_gym import evaluate, load_scenario, make_policy
from mec_gym.policies import Network
from mec_gym.policies.graph import forward
from mec_gym.tasks.pairing.pairs import best_assignment

PAIRING = "MecPairing-v0"
SAMPLE = Path(__file__).parents[1] / "data" / "formats" / "2" / "graph.npz"


@pytest.mark.parametrize(("users", "helpers", "least"), [(6, 4, 0.985), (13, 7, 0.95), (20, 20, 0.95), (1, 1, 0.99)])
def test_one_network_pairs_any_number(users, helpers, least):
    assert evaluate("graph", PAIRING, 100, users=users, helpers=helpers, episode_blocks=1).score > least


def test_renumbering_users_and_helpers_renumbers_the_action():
    env, rng = gym.make(PAIRING, users=7, helpers=5), np.random.default_rng(0)
    policy, seen = make_policy("graph", env), env.reset(seed=0)[0].reshape(7, -1)
    users, helpers = rng.permutation(7), rng.permutation(5)
    shuffled = np.hstack([seen[:, :2], seen[:, 2:].reshape(7, 3, 5)[..., helpers].reshape(7, -1)])[users]
    action = policy(seen.ravel())
    assert action.any()
    assert np.array_equal(np.r_[0, helpers + 1][policy(shuffled.ravel())], action[users])


def test_given_true_worths_the_messages_find_the_best_assignment():
    worths = np.random.default_rng(0).normal(size=(50, 4, 3))
    same = (np.ones((1, 1)), np.zeros(1))
    ratings = forward(np, worths[..., None], [same, same], lambda values: values, rounds=500)
    assert np.array_equal(ratings.argmax(axis=-1), best_assignment(worths))


def test_a_large_batch_is_answered_as_its_parts_are():
    envs = gym.make_vec(PAIRING, 700, episode_blocks=1)
    policy, observations = make_policy("graph", envs), envs.reset(seed=0)[0]
    assert np.array_equal(policy(observations)[-9:], policy(observations[-9:]))


def test_the_stored_sample_opens_and_only_graph_files_are_version_2():
    assert evaluate(SAMPLE, PAIRING, 50, users=9, helpers=3, episode_blocks=1).score > 0.9
    Network.load(SAMPLE).save("graph.npz")
    make_policy("ppo").rule.save("plain.npz")
    assert [json.loads(str(np.load(name)["about"]))["version"] for name in ("graph.npz", "plain.npz")] == [2, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rounds": 10**9}, "rounds.*0 to 1,?000"),
        ({"rounds": "many"}, "'rounds' must be int"),
        ({"rounds": 0}, "does not fit"),
        ({"interface": "cell-binary"}, "does not fit"),
        ({"limit": float("nan")}, "limit must be above 0"),
        ({"settings": {}}, "lacks 'settings.env_id'"),
    ],
)
def test_a_damaged_graph_file_is_refused_by_cause(changes, message):
    arrays = dict(np.load(SAMPLE))
    np.savez("damaged.npz", **arrays | {"about": json.dumps(json.loads(str(arrays["about"])) | changes)})
    with pytest.raises(ValueError, match=message):
        make_policy("damaged.npz", PAIRING)


def test_a_graph_network_does_not_fit_a_task_with_one_user():
    with pytest.raises(ValueError, match=r"does not fit.*'pairing'"):
        make_policy(SAMPLE, "MecBinary-v0")


CELL = "MecCell-v0"
HELPED = {"extends": "urban", "each_user": {"has_helper": [False, True], "helper_distance_m": [20, 100]}}


@pytest.mark.parametrize("split", ["binary", "partial"])
@pytest.mark.parametrize(
    ("scenario", "users", "least"),
    [("urban", 10, 0.98), ("urban", 1, 0.98), ("urban", 25, 0.98), (HELPED, 10, 0.95), ("phone", 7, 0.95)],
    ids=["urban", "alone", "crowded", "mixed", "phone"],
)
def test_one_network_serves_any_cell(scenario, users, least, split):
    options = {"scenario": scenario, "users": users, "split": split, "coding": "relative", "episode_blocks": 2}
    assert evaluate("graph", CELL, 100, **options).score > least


@pytest.mark.filterwarnings("ignore:A few outlying blocks")
def test_it_serves_cells_that_it_never_met():
    cells = map(load_scenario("cells-test").drawn, range(12))
    assert np.mean([evaluate("graph", CELL, 20, scenario=cell, episode_blocks=2).score for cell in cells]) > 0.95


@pytest.mark.parametrize("split", ["binary", "partial"])
def test_its_inputs_ignore_units_and_stay_finite_without_tasks(split):
    def inputs(scale, probability):
        system = {"bandwidth_hz": 1e6 * scale, "cycles_per_bit": 1000 / scale}
        task = {"bits": 1e5 * scale, "probability": probability}
        options = {"split": split, "coding": "relative", "late_price": 1e-5 / scale}
        envs = gym.make_vec(CELL, 30, scenario={"system": system, "task": task}, users=3, **options)
        return envs.unwrapped.task.graph_nodes(envs.reset(seed=0)[0])

    assert np.isfinite(inputs(1, 0.3)).all()
    assert inputs(100, 1) == pytest.approx(inputs(1, 1), abs=1e-3)
