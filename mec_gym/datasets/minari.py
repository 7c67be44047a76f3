"""A policy's episodes as a Minari data set, for offline learning."""

import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import terminates
from mec_gym.datasets.rollouts import Rollout, rollouts
from mec_gym.envs.resets import info_keys
from mec_gym.policies import Policy, make_policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve
from mec_gym.policies.types import EnvLike, PolicyLike
from mec_gym.scoring.evaluation import episode_seed
from mec_gym.support.checks import real, require, whole
from mec_gym.support.files import PathLike, check_writable
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.notes import warn
from mec_gym.support.progress import progress_bar
from mec_gym.support.versions import versions
from mec_gym.tasks import entry_of

DATASET_VERSION = 1
MAX_DATASET_EPISODES, MAX_DATASET_STEPS, MAX_DATASET_SEED = 100_000, 10_000_000, 2**30 - 2
_REFERENCE_STEPS, _PROBED_EPISODES = 10_000, 100
_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+")


def write_dataset(
    policy: PolicyLike = "oracle",
    env_id: EnvLike | None = None,
    episodes: int = 100,
    seed: int = 0,
    *,
    noise: float = 0.0,
    dataset_id: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> str:
    """Write a Minari data set of a policy's episodes. Needs the `[dataset]` extra.

    It holds the environment's own observations, actions and rewards, whatever wrappers the policy plays through.

    Args:
        policy: anything that `evaluate` takes.
        episodes: up to 100,000, and 10 million steps in all.
        env_id, progress, options: as in `evaluate`, whose other arguments it takes too.
        seed: picks the episodes, which are never those that `evaluate` plays with the same seed.
        noise: from 0 to 1. The standard deviation of Gaussian noise on each continuous action, as a share of half
            its range; or the chance that a discrete one is drawn at random.
        dataset_id: by default such as `mec-gym/offload/rayleigh-oracle-v0`.
        out: the folder of data sets. By default Minari's: `MINARI_DATASETS_PATH`, or else `~/.minari/datasets`.
        overwrite: replace a data set of that id.

    Returns:
        The id that `minari.load_dataset` takes.

    Note:
        The stored action is the one played, and `reset` with an episode's seed replays it. The reference scores are the
        mean returns of `random` and of the task's reference over 10,000 steps, under the same time limit.
        `storage.metadata["mec_gym"]` has the options, the policy and the noise. `recover_environment()` works unless
        the scenario has a channel function.

    Example:
        >>> mec_gym.write_dataset("local", episodes=1, scenario="paper", out="datasets")
        'mec-gym/offload/paper-local-v0'
    """
    found = resolve({"": [policy]}, Request.of(env_id, seed, options))
    task, (player,) = found.task, found.policies[""]
    name, notes = written(task, player, episodes, seed, noise, dataset_id, out, overwrite, progress)
    warn(notes)
    return name


def written(
    task: Problem,
    player: Policy,
    episodes: int,
    seed: int,
    noise: float,
    dataset_id: str | None,
    out: PathLike | None,
    overwrite: bool,
    progress: bool,
) -> tuple[str, list[str]]:
    """Do the work of `write_dataset`. Return the id, and what to warn of."""
    minari = require("minari", "dataset", "Writing a data set")
    noise, seed = real("noise", noise, 0, 1), whole("seed", seed, 0, MAX_DATASET_SEED)
    most = min(MAX_DATASET_EPISODES, MAX_DATASET_STEPS // task.steps)
    episodes = whole(f"episodes (of {task.steps:,} blocks)", episodes, 1, most)
    dataset_id = _default_id(task, player, noise) if dataset_id is None else dataset_id
    if not isinstance(dataset_id, str) or not _ID.fullmatch(dataset_id):
        raise ValueError(f"A data set's id has the form name-v0 or group/name-v0, got {dataset_id!r}.")
    target = datasets_folder(out) / dataset_id
    with _replacing(target, episodes * _episode_bytes(task), overwrite) as folder, global_generators_kept():
        with progress_bar(f"Playing {player.name}", episodes, progress) as update:
            played = rollouts(player, task, _seeds(seed, episodes), noise, lambda done: None)
            first = [*islice(played, _PROBED_EPISODES)]
            # A wrapper's time limit belongs to the data, and so to its environment and its reference returns.
            limit = max(len(episode.rewards) for episode in first) if not any(one.is_whole for one in first) else None
            storage = minari.dataset.minari_storage.MinariStorage.new(
                folder, task.observation_space, task.action_space, _spec(task, limit), "hdf5"
            )
            storage.update_episodes(_buffers(minari, chain(first, played), update))
        baselines = entry_of(task).baselines
        best = task.reference if task.reference in baselines else "oracle"
        about = {"version": DATASET_VERSION, "env_id": task.env_id, "options": task.options, "policy": player.name}
        metadata = {
            "dataset_id": dataset_id,
            "minari_version": minari.__version__,
            "algorithm_name": player.name,
            "description": f"{player.name} on {task.env_id}, with action noise {noise:g}.",
            "requirements": ["mec-gym"],
            **(_reference_returns(task, best, seed, limit, progress) if _has_actions(task, best) else {}),
            "mec_gym": about | {"noise": noise, "seed": seed, "ref_max_policy": best, "versions": versions()},
        }
        storage.update_metadata(metadata)
    notes = [*player.notes, *task.notes()]
    if task.scenario.has_function:
        notes.append(
            "The scenario has a channel function, and opening a data set must not import code, so "
            "recover_environment() will not work on this one. Its options are in storage.metadata['mec_gym']."
        )
    return dataset_id, notes


def _has_actions(task: Problem, name: str) -> bool:
    """Whether the policy of this name can be played through the action space."""
    accounting = task.accounting()
    return name in entry_of(task).baselines or (
        accounting.oracle() is not None and not accounting.oracle_gives_decisions
    )


def datasets_folder(out: PathLike | None) -> Path:
    folder = out or os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets"
    return Path(folder).expanduser().absolute()


def _seeds(seed: int, episodes: int) -> range:
    """Far from any seed that one would score with, so that nothing is tested on its own training data."""
    first = episode_seed(2**30 + seed, 0)
    return range(first, first + episodes)


def _default_id(task: Problem, policy: Policy, noise: float) -> str:
    name = f"{task.options['scenario']['name']}-{Path(policy.name).name}" + f"-noise{noise:g}" * bool(noise)
    return "mec-gym/{}/{}-v0".format(*(re.sub(r"[^-\w]+", "_", part) for part in (task.board_name(), name)))


def _spec(task: Problem, limit: int | None) -> gym.envs.registration.EnvSpec | None:
    """None where building the environment again would import a channel function, which Minari does without asking."""
    if task.scenario.has_function:
        return None
    # Offline libraries such as d3rlpy need a limit. An episode that terminates must not reach it.
    limit = limit or task.steps + terminates(task)
    return replace(gym.spec(task.env_id), kwargs={"task": task.env_id, **task.options}, max_episode_steps=limit)


def _buffers(minari: ModuleType, played: Iterable[Rollout], on_done: Callable[[int], None]) -> Iterator[object]:
    for index, episode in enumerate(played):
        is_last = np.arange(len(episode.rewards)) == len(episode.rewards) - 1
        yield minari.data_collector.EpisodeBuffer(
            id=index,
            seed=episode.seed,
            observations=episode.observations,
            actions=episode.actions,
            rewards=episode.rewards,
            terminations=is_last & episode.terminated,
            truncations=is_last & (not episode.terminated),
            # Minari keeps an info for the reset too.
            infos={key: np.concatenate([[0.0], values]) for key, values in episode.infos.items()},
        )
        on_done(index + 1)


def _reference_returns(task: Problem, best: str, seed: int, limit: int | None, progress: bool) -> dict[str, float]:
    """The mean returns that Minari maps to 0 and to 1."""
    seeds = _seeds(seed, max(_REFERENCE_STEPS // (limit or task.steps), 2))
    found: dict[str, float] = {"num_episodes_average_score": len(seeds)}
    for key, name in (("ref_min_score", "random"), ("ref_max_score", best)):
        with progress_bar(f"Playing {name} for reference", len(seeds), progress) as update:
            policy = make_policy(name, task)
            policy.limit = limit
            played = rollouts(policy, task, seeds, 0, update)
            found[key] = float(np.mean([episode.rewards.sum() for episode in played]))
    return found


def _episode_bytes(task: Problem) -> int:
    """An upper bound. HDF5 pads each array to whole chunks, and gives it an index."""
    columns = 3 + len(info_keys(task))
    width = columns + sum(int(np.prod(space.shape or 1)) for space in (task.observation_space, task.action_space))
    return 12 * width * (task.steps + 1) + 4000 * (columns + 2)


@contextmanager
def _replacing(target: Path, size_bytes: int, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder, which becomes the data of `target` only if the block succeeds."""
    data = target / "data"
    if data.exists() and not (data / "metadata.json").is_file():
        raise FileExistsError(f"{data} exists, and is no Minari data set. Choose another id.")
    if data.exists() and not overwrite:
        raise FileExistsError(f"{target} already exists. Choose another id, or pass --overwrite.")
    check_writable(data / "main_data.hdf5", size_bytes)  # HDF5 crashes the process if the disk fills.
    target.parent.mkdir(parents=True, exist_ok=True)
    # Minari's listing skips names that start with a dot.
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as scratch:
        yield Path(scratch) / "new"
        target.mkdir(exist_ok=True)
        if data.exists():
            data.rename(Path(scratch) / "old")
        (Path(scratch) / "new").rename(data)
