"""Write a policy's episodes as a Minari data set, for offline learning."""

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
from mec_gym.datasets.rollouts import Rollout, play_rollouts
from mec_gym.envs.resets import info_keys
from mec_gym.policies import Policy, make_policy
from mec_gym.policies.request import Request
from mec_gym.policies.resolving import resolve_policy
from mec_gym.policies.types import EnvLike, PolicyLike
from mec_gym.scoring.scored_episodes import episode_seed
from mec_gym.support.checks import check_integer, check_number, import_optional
from mec_gym.support.files import PathLike, check_writable
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import warn
from mec_gym.support.progress import counting_bar, progress_bar
from mec_gym.support.versions import versions
from mec_gym.tasks import entry_of

DATASET_VERSION = 1
MAX_DATASET_EPISODES = 100_000
MAX_DATASET_STEPS = 10_000_000
MAX_DATASET_SEED = 2**30 - 2
# This moves a data set's seed far from any that one would score with, so that nothing is tested on its training data.
_SEED_OFFSET = 2**30
# The returns that Minari normalises by are averaged over about this many steps.
_REFERENCE_STEPS = 10_000
# This many episodes are played before the file is created, to find out whether a wrapper imposes a time limit.
_PROBED_EPISODES = 100
_DATASET_ID_PATTERN = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+")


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
    """Write a Minari data set of a policy's episodes. This needs the `[dataset]` extra.

    The data set holds the environment's own observations, actions and rewards, whatever wrappers the policy plays
    through.

    Args:
        policy: anything that `evaluate` takes.
        episodes: how many to play. The limits are 100,000 episodes and 10 million steps in all.
        env_id, progress, options: as in `evaluate`, whose other arguments this function takes too.
        seed: picks the episodes, which are never those that `evaluate` plays with the same seed.
        noise: a number from 0 to 1. For a continuous action, it is the standard deviation of Gaussian noise, as a share
            of half the action's range. For a discrete action, it is the chance that the action is drawn at random.
        dataset_id: the data set's id. The default has the form `mec-gym/offload/rayleigh-oracle-v0`.
        out: the folder of data sets. The default is Minari's: `MINARI_DATASETS_PATH`, or else `~/.minari/datasets`.
        overwrite: whether to replace a data set with the same id.

    Returns:
        The id that `minari.load_dataset` takes.

    Note:
        The stored action is the one that was played, noise included, and `reset` with an episode's seed replays that
        episode. Minari's reference scores are the mean returns of `random` and of the task's reference over 10,000
        steps, under the same time limit. `storage.metadata["mec_gym"]` has the options, the policy and the noise.
        `recover_environment()` works unless the scenario has a channel function.

    Example:
        >>> mec_gym.write_dataset("local", episodes=1, scenario="paper", out="datasets")
        'mec-gym/offload/paper-local-v0'
    """
    task, ready_policy = resolve_policy(policy, Request.of(env_id, seed, options))
    final_id, notes = write_policy_dataset(
        task, ready_policy, episodes, seed, noise, dataset_id, out, overwrite, progress
    )
    warn(notes)
    return final_id


def write_policy_dataset(
    task: Problem,
    policy: Policy,
    episodes: int,
    seed: int,
    noise: float,
    dataset_id: str | None,
    out: PathLike | None,
    overwrite: bool,
    progress: bool,
) -> tuple[str, list[str]]:
    """Write the data set of a policy that is ready for `task`. Return its id, and the notes to show to the user.

    The other arguments are those of `write_dataset`.
    """
    minari = import_optional("minari", "dataset", "Writing a data set")
    noise = check_number("noise", noise, 0, 1)
    seed = check_integer("seed", seed, 0, MAX_DATASET_SEED)
    max_episodes = min(MAX_DATASET_EPISODES, MAX_DATASET_STEPS // task.steps)
    episodes = check_integer(f"episodes (of {task.steps:,} blocks)", episodes, 1, max_episodes)
    if dataset_id is None:
        dataset_id = _default_id(task, policy, noise)
    if not isinstance(dataset_id, str) or not _DATASET_ID_PATTERN.fullmatch(dataset_id):
        raise ValueError(f"A data set's id has the form name-v0 or group/name-v0, got {dataset_id!r}.")

    target = datasets_folder(out) / dataset_id
    size_bytes = episodes * _max_episode_bytes(task)
    with _atomic_data_folder(target, size_bytes, overwrite) as folder, preserve_global_generators():
        with progress_bar(f"Playing {policy.name}", episodes, progress) as update:
            # The progress bar counts the episodes that are stored, and not those that are played.
            rollouts = play_rollouts(policy, task, _dataset_seeds(seed, episodes), noise, lambda count: None)
            first_rollouts = list(islice(rollouts, _PROBED_EPISODES))
            time_limit = _infer_time_limit(first_rollouts)
            storage = minari.dataset.minari_storage.MinariStorage.new(
                folder, task.observation_space, task.action_space, _env_spec(task, time_limit), "hdf5"
            )
            storage.update_episodes(_episode_buffers(minari, chain(first_rollouts, rollouts), update))

        metadata = {"dataset_id": dataset_id, "minari_version": minari.__version__}
        metadata.update(_describe_data(task, policy, seed, noise, time_limit, progress))
        storage.update_metadata(metadata)

    notes = list(policy.notes)
    notes.extend(task.notes())
    if task.scenario.has_function:
        notes.append(
            "The scenario has a channel function, and opening a data set must not import code, so "
            "recover_environment() will not work on this one. Its options are in storage.metadata['mec_gym']."
        )
    return dataset_id, notes


def datasets_folder(out: PathLike | None) -> Path:
    """Return the absolute path of `out`, or else of the folder where Minari looks for data sets."""
    default_folder = os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets"
    return Path(out or default_folder).expanduser().absolute()


def _dataset_seeds(seed: int, episodes: int) -> range:
    first_seed = episode_seed(_SEED_OFFSET + seed, 0)
    return range(first_seed, first_seed + episodes)


def _default_id(task: Problem, policy: Policy, noise: float) -> str:
    scenario_name = task.options["scenario"]["name"]
    policy_name = Path(policy.name).name  # A stored policy is named by its path.
    name = f"{scenario_name}-{policy_name}"
    if noise:
        name += f"-noise{noise:g}"

    group = _as_id_part(task.board_name())
    return f"mec-gym/{group}/{_as_id_part(name)}-v0"


def _as_id_part(text: str) -> str:
    """Replace the characters that Minari does not allow in an id."""
    return re.sub(r"[^-\w]+", "_", text)


def _infer_time_limit(rollouts: list[Rollout]) -> int | None:
    """Return the time limit that cut all these episodes short, or None if any of them ran to the task's own end.

    Such a limit is a property of the data, so it also applies to the stored environment and to the reference returns.
    """
    if any(rollout.is_complete for rollout in rollouts):
        return None
    return max(len(rollout.rewards) for rollout in rollouts)


def _env_spec(task: Problem, time_limit: int | None) -> gym.envs.registration.EnvSpec | None:
    """Return the spec from which Minari builds the environment again.

    Return None if that would import a channel function, because Minari would do so without asking the user.
    """
    if task.scenario.has_function:
        return None

    # Offline libraries such as d3rlpy need a limit. An episode that terminates must not also be truncated by it.
    if not time_limit:
        time_limit = task.steps + 1 if terminates(task) else task.steps
    kwargs = {"task": task.env_id, **task.options}
    return replace(gym.spec(task.env_id), kwargs=kwargs, max_episode_steps=time_limit)


def _episode_buffers(
    minari: ModuleType, rollouts: Iterable[Rollout], on_progress: Callable[[int], None]
) -> Iterator[object]:
    """Yield each episode in the form that Minari stores."""
    for index, rollout in enumerate(rollouts):
        terminations = np.zeros(len(rollout.rewards), bool)
        truncations = np.zeros(len(rollout.rewards), bool)
        if rollout.terminated:
            terminations[-1] = True
        else:
            truncations[-1] = True

        # Minari keeps an info for the reset too.
        infos = {key: np.concatenate([[0.0], values]) for key, values in rollout.infos.items()}
        yield minari.data_collector.EpisodeBuffer(
            id=index,
            seed=rollout.seed,
            observations=rollout.observations,
            actions=rollout.actions,
            rewards=rollout.rewards,
            terminations=terminations,
            truncations=truncations,
            infos=infos,
        )
        on_progress(index + 1)


def _describe_data(
    task: Problem, policy: Policy, seed: int, noise: float, time_limit: int | None, progress: bool
) -> dict[str, object]:
    """Return the metadata that says how the data was made, with the reference returns if they can be computed."""
    metadata: dict[str, object] = {
        "algorithm_name": policy.name,
        "description": f"{policy.name} on {task.env_id}, with action noise {noise:g}.",
        "requirements": ["mec-gym"],
    }

    reference_policy = task.reference if task.reference in entry_of(task).baselines else "oracle"
    if _has_actions(task, reference_policy):
        metadata.update(_reference_returns(task, reference_policy, seed, time_limit, progress))

    metadata["mec_gym"] = {
        "version": DATASET_VERSION,
        "env_id": task.env_id,
        "options": task.options,
        "policy": policy.name,
        "noise": noise,
        "seed": seed,
        "ref_max_policy": reference_policy,
        "versions": versions(),
    }
    return metadata


def _has_actions(task: Problem, reference_policy: str) -> bool:
    """Return whether the reference policy of this name can be played through the action space."""
    if reference_policy in entry_of(task).baselines:
        return True
    accounting = task.accounting()
    return accounting.oracle() is not None and not accounting.oracle_gives_decisions


def _reference_returns(
    task: Problem, reference_policy: str, seed: int, time_limit: int | None, progress: bool
) -> dict[str, float]:
    """Return the mean returns that Minari's normalised score maps to 0 and to 1, under Minari's keys."""
    episode_steps = time_limit or task.steps
    episode_count = max(_REFERENCE_STEPS // episode_steps, 2)
    seeds = _dataset_seeds(seed, episode_count)

    metadata: dict[str, float] = {"num_episodes_average_score": episode_count}
    for key, name in (("ref_min_score", "random"), ("ref_max_score", reference_policy)):
        with counting_bar(f"Playing {name} for reference", episode_count, progress) as advance:
            policy = make_policy(name, task)
            policy.limit = time_limit
            returns = [rollout.rewards.sum() for rollout in play_rollouts(policy, task, seeds, 0, advance)]
        metadata[key] = float(np.mean(returns))
    return metadata


def _max_episode_bytes(task: Problem) -> int:
    """Return an upper bound on the room that one episode takes in the HDF5 file."""
    scalar_arrays = 3 + len(info_keys(task))  # The first three are the rewards, terminations and truncations.
    all_arrays = scalar_arrays + 2  # The other two are the observations and the actions.
    observation_size = int(np.prod(task.observation_space.shape or 1))
    action_size = int(np.prod(task.action_space.shape or 1))
    numbers = (scalar_arrays + observation_size + action_size) * (task.steps + 1)

    # A number takes at most 8 bytes, but HDF5 pads each array to whole chunks. It also gives each array an index.
    padded_number_bytes = 12
    index_bytes = 4000
    return padded_number_bytes * numbers + index_bytes * all_arrays


@contextmanager
def _atomic_data_folder(target: Path, size_bytes: int, overwrite: bool) -> Iterator[Path]:
    """Yield the path of a scratch folder, which becomes the folder `target/data` only if no error occurs."""
    data_folder = target / "data"
    if data_folder.exists() and not (data_folder / "metadata.json").is_file():
        raise FileExistsError(f"{data_folder} exists, and is no Minari data set. Choose another id.")
    if data_folder.exists() and not overwrite:
        raise FileExistsError(f"{target} already exists. Choose another id, or pass --overwrite.")
    check_writable(data_folder / "main_data.hdf5", size_bytes)  # HDF5 crashes the process if the disk fills.

    target.parent.mkdir(parents=True, exist_ok=True)
    # Minari's listing of data sets skips names that start with a dot.
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as scratch:
        new_folder = Path(scratch) / "new"
        yield new_folder

        target.mkdir(exist_ok=True)
        if data_folder.exists():
            data_folder.rename(Path(scratch) / "old")  # It is deleted with the scratch folder.
        new_folder.rename(data_folder)
