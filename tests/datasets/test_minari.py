import json
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from mec_gym import evaluate, make_policy, solve
from mec_gym.datasets import minari as dataset
from mec_gym.datasets.minari import write_dataset
from mec_gym.policies import physical
from mec_gym.scoring.scored_episodes import episode_seed
from mec_gym.tasks import TASKS

minari = pytest.importorskip("minari", reason="It needs NumPy 2.")
SAMPLES = Path(__file__).parents[1] / "data" / "formats" / "2" / "datasets"


@pytest.fixture(autouse=True)
def _own_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "sets"))
    monkeypatch.setattr(dataset, "_REFERENCE_STEPS", 200)


def assert_replays(data):
    env = data.recover_environment()
    for episode, about in zip(data, data.storage.get_episode_metadata(data.episode_indices), strict=True):
        assert env.reset(seed=about["seed"])[0] == approx(episode.observations[0])
        for step, action in enumerate(episode.actions):
            observation, reward, terminated, truncated, info = env.step(action)
            assert action in env.action_space and observation == approx(episode.observations[step + 1], abs=1e-5)
            assert (reward, info["cost_j"]) == approx((episode.rewards[step], episode.infos["cost_j"][step + 1]))
            assert (terminated, truncated) == (episode.terminations[step], episode.truncations[step])
        assert terminated or truncated


@pytest.mark.parametrize("env_id", TASKS)
def test_a_noisy_data_set_replays_in_the_recovered_environment(env_id):
    options = {"episode_blocks": 4} if "episode_blocks" in gym.make(env_id).unwrapped.task.options else {}
    name = write_dataset("oracle", env_id, 2, noise=0.3, scenario="paper", **options)
    assert list(minari.list_local_datasets()) == [name]
    assert_replays(minari.load_dataset(name))


def test_a_stored_data_set_replays(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(SAMPLES))
    assert_replays(minari.load_dataset("sample-v0"))


def test_a_policy_cloned_from_the_oracles_data_is_nearly_optimal():
    data = minari.load_dataset(write_dataset("oracle", "MecBinary-v0", 30))
    seen, taken = np.vstack([one.observations[:-1] for one in data]), np.hstack([one.actions for one in data])

    def nearest_neighbour(observations):
        return taken[(((observations[:, None] - seen) * [1, 1, 1, 4]) ** 2).sum(axis=-1).argmin(axis=1)]

    assert evaluate(nearest_neighbour, "MecBinary-v0", 5, batched=True).score > 0.9
    assert gym.make("MecBinary-v0").reset(seed=episode_seed(0, 0))[0].tolist() not in seen.tolist()


def test_minari_maps_the_oracle_to_one_and_random_to_zero_with_noise_between():
    def normalised(policy, **arguments):
        data = minari.load_dataset(write_dataset(policy, episodes=2, **arguments))
        return minari.get_normalized_score(data, np.array([episode.rewards.sum() for episode in data])).mean()

    assert (normalised("oracle"), normalised("random")) == approx((1, 0), abs=1e-9)
    assert 0.2 < normalised("oracle", noise=0.2) < 0.99
    assert normalised(physical(lambda block, system, late_price: solve(block, system, late_price=late_price))) > 0.999


def test_a_wrapped_policy_leaves_the_environments_own_observations():
    local = make_policy("local")
    wrap = lambda env: gym.wrappers.FrameStackObservation(env, 3)  # noqa: E731
    data = minari.load_dataset(write_dataset(lambda frames: local(frames[-1]), episodes=2, wrappers=wrap, noise=0.1))
    assert data[0].observations.shape == (101, 4)
    assert_replays(data)


def flat(rng, blocks):
    return np.full((blocks, 3), 1e-9)


def test_a_channel_function_is_never_left_for_minari_to_import():
    with pytest.warns(UserWarning, match="must not import code"):
        data = minari.load_dataset(write_dataset("local", episodes=1, scenario={"channel": flat}))
    with pytest.raises(ValueError, match="env_spec"):
        data.recover_environment()
    assert data.storage.metadata["mec_gym"]["options"]["scenario"]["channel"].endswith(":flat")


def test_nothing_is_replaced_unasked_or_by_a_failure():
    name = write_dataset("local", episodes=1, dataset_id="mine-v0")
    with pytest.raises(FileExistsError, match="--overwrite"):
        write_dataset("oracle", episodes=2, dataset_id=name)
    with pytest.raises(ValueError, match="finite"):
        write_dataset(lambda _: np.full(7, np.nan), episodes=2, dataset_id=name, overwrite=True)
    assert [path.name for path in Path("sets").iterdir()] == [name] and len(minari.load_dataset(name)) == 1
    write_dataset("oracle", episodes=2, dataset_id=name, overwrite=True)
    assert json.loads(Path("sets", name, "data", "metadata.json").read_text())["total_episodes"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"noise": -1}, "noise"), ({"dataset_id": "../up-v0"}, "name-v0"), ({"episodes": 10**6}, "100,000")],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        write_dataset(**arguments)


@pytest.mark.parametrize("blocks", [1, 1030])
def test_room_for_the_whole_file_is_checked_before_the_work(blocks, monkeypatch):
    (path,) = Path(write_dataset("random", episodes=3, out=".", episode_blocks=blocks)).rglob("*.hdf5")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=path.stat().st_size))
    with pytest.raises(OSError, match=r"Cannot write .*main_data\.hdf5: it needs up to"):
        write_dataset(lambda _: pytest.fail("It played."), episodes=3, episode_blocks=blocks)


@pytest.mark.parametrize("how", [{"max_episode_steps": 5}, {"wrappers": lambda env: gym.wrappers.TimeLimit(env, 5)}])
@pytest.mark.filterwarnings("ignore:.*end episodes early")
def test_a_time_limit_stays_with_the_data_and_its_reference_returns(how, monkeypatch):
    monkeypatch.setattr(dataset, "_REFERENCE_STEPS", 2000)
    data = minari.load_dataset(write_dataset("random", "MecBinary-v0", episodes=300, **how))
    returns = [episode.rewards.sum() for episode in data]
    assert abs(minari.get_normalized_score(data, np.mean(returns))) < 0.2
    assert data.recover_environment().spec.max_episode_steps == len(data[0].rewards) == 5
