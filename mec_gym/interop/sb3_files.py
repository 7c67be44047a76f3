"""Saved Stable-Baselines3 models, with what lies beside them. The library loads only when one of them does."""

import importlib
import json
import pickle
import re
import zipfile
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.interop.sb3 import Setup
from mec_gym.interop.sb3_rule import was_normalised, were_saved_together
from mec_gym.interop.stack import asked_stack
from mec_gym.support.checks import require, search_here
from mec_gym.support.files import MAX_SETTINGS_BYTES, PathLike, check_readable, read_text
from mec_gym.support.generators import global_generators_kept
from mec_gym.tasks import TASKS, options_of

_MAX_STATISTICS_BYTES = 1_000_000_000
# Only training needs these, and they may be of a package that is not installed here, such as RL Zoo.
_SCHEDULES = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf", "delta_std"), 0.1)
# A file names its policy class and not its algorithm. Of algorithms that share one, this attribute tells them apart.
_ALGORITHMS: dict[str, list[tuple[str, str | None]]] = {
    "RecurrentActorCriticPolicy": [("sb3_contrib.RecurrentPPO", None)],
    "MaskableActorCriticPolicy": [("sb3_contrib.MaskablePPO", None)],
    "TQCPolicy": [("sb3_contrib.TQC", None)],
    "QRDQNPolicy": [("sb3_contrib.QRDQN", None)],
    "CrossQPolicy": [("sb3_contrib.CrossQ", None)],
    "ARSPolicy": [("sb3_contrib.ARS", None)],
    "SACPolicy": [("stable_baselines3.SAC", None)],
    "TD3Policy": [("stable_baselines3.TD3", None)],
    "DQNPolicy": [("stable_baselines3.DQN", None)],
    "ActorCriticPolicy": [
        ("sb3_contrib.TRPO", "cg_max_steps"),
        ("stable_baselines3.PPO", "clip_range"),
        ("stable_baselines3.A2C", None),
    ],
}


def check_pickle_allowed(path: PathLike, allow_pickle: bool) -> None:
    if not allow_pickle:
        raise ValueError(
            f"{path} is a Stable-Baselines3 file, and loading one can run any code. "
            "If you trust it, pass --allow-pickle (allow_pickle=True in Python)."
        )
    search_here()  # It may name the user's own classes.


def load_model(path: Path) -> Any:
    """The model in a `.zip`, as an instance of its own algorithm."""
    require("stable_baselines3", "train", "Loading a Stable-Baselines3 model")
    from stable_baselines3.common.save_util import json_to_data

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        stored = data["policy_class"]
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is no Stable-Baselines3 model: {error!r}.") from None
    try:
        lineage = [kind.__name__ for kind in json_to_data(json.dumps({"class": stored}))["class"].__mro__]
    except (ImportError, KeyError) as error:
        raise ImportError(
            f"The policy class of {path} is in {stored.get('__module__')}, which cannot be imported ({error}). "
            "Install its package."
        ) from None
    names = [name for kind in lineage for name, mark in _ALGORITHMS.get(kind, ()) if mark is None or mark in data]
    if not names:
        raise ValueError(f"{path} holds a {lineage[0]}, of no algorithm known here. Load it, and pass the model.")
    with global_generators_kept():  # A model seeds them as it loads.
        return _imported(names[0]).load(path, device="cpu", custom_objects=_SCHEDULES)


def zoo_model(folder: Path) -> Path | None:
    """The final model of an RL Zoo run."""
    return next((path for path in folder.glob("*.zip") if (folder / path.stem / "config.yml").is_file()), None)


def zoo_environment(path: Path) -> tuple[str, dict[str, Any]] | None:
    """The id and options of the RL Zoo run that saved the model in `path`."""
    if (folder := _zoo_folder(path)) is None or folder.name not in TASKS:
        return None
    known = options_of(TASKS[folder.name].task)
    return folder.name, {name: value for name, value in _zoo_options(folder).items() if name in known}


def setup_beside(path: Path, task: Problem, wrapped: bool) -> Setup:
    """The wrappers that RL Zoo saved with the model in `path`. With `wrapped`, the user names the wrappers."""
    setup, folder = Setup(), _zoo_folder(path)
    if folder is not None:
        config, limit = _yaml(folder / "config.yml"), _zoo_options(folder).get("max_episode_steps")
        setup.frames = config.get("frame_stack") or 0
        if not wrapped:
            setup.stack = asked_stack(lambda env: _zoo_wrapped(env, config, limit), None, task)
    return setup


def statistics_beside(path: Path, model: Any, task: Problem, setup: Setup) -> Any:
    """The `VecNormalize` saved with the model in `path`, if there is one."""
    if (folder := _zoo_folder(path)) and not _yaml(folder / "config.yml").get("normalize"):
        return None
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    own = [path.with_name(f"{name}.pkl") for name in (checkpoint, f"{path.stem}_vecnormalize") if name != path.stem]
    shared = [folder / "vecnormalize.pkl"] if folder else []
    shared += [path.with_name(name) for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
    found = next((file for file in (*own, *shared) if file.is_file()), None)
    if found is None and folder is not None:
        raise FileNotFoundError(
            f"{path} was trained with normalisation, and {shared[0]} is missing. RL Zoo writes it when training ends. "
            "Name another file with vecnormalize= (--vecnormalize)."
        )
    if found in shared and folder is None and was_normalised(model, task) is False:
        setup.notes.append(
            f"{found} is not used, as the model was trained without VecNormalize. vecnormalize= (--vecnormalize) "
            "uses it regardless."
        )
        return None
    normaliser = found and load_statistics(found)
    if found in shared and folder is None and not were_saved_together(model, normaliser):
        setup.notes.append(
            f"{found} is used, but it was not saved at the same step as the model, so it may be another run's. "
            "Name the right file with vecnormalize= (--vecnormalize)."
        )
    return normaliser


def load_statistics(path: PathLike) -> Any:
    require("stable_baselines3", "train", "Loading VecNormalize statistics")
    check_readable(Path(path), _MAX_STATISTICS_BYTES)
    try:
        normaliser = pickle.loads(Path(path).read_bytes())
    except Exception as error:  # A damaged pickle can raise anything.
        raise ValueError(f"{path} is damaged, or is no saved VecNormalize: {error!r}.") from None
    if not hasattr(type(normaliser), "normalize_obs"):
        raise ValueError(f"{path} holds a {type(normaliser).__name__}, not a saved VecNormalize.")
    return normaliser


def named_statistics(vecnormalize: PathLike | Literal[False], allow_pickle: bool) -> Any:
    if vecnormalize is False:
        return False
    check_pickle_allowed(vecnormalize, allow_pickle)
    return load_statistics(vecnormalize)


def _zoo_folder(path: Path) -> Path | None:
    """RL Zoo keeps a run's settings and statistics in a folder beside its models, named after the environment."""
    folders = (path.parent / env_id for env_id in (path.stem, *TASKS))
    return next((folder for folder in folders if (folder / "config.yml").is_file()), None)


def _yaml(path: Path) -> Mapping[str, Any]:
    """RL Zoo writes Python objects, so this can run code, as the model beside it can."""
    yaml = require("yaml", "train", "Reading an RL Zoo run")
    try:
        content = yaml.unsafe_load(read_text(path, MAX_SETTINGS_BYTES))
    except yaml.YAMLError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    if not isinstance(content, Mapping):
        raise ValueError(f"{path} is damaged: it must hold RL Zoo's settings, got {content!r:.40}.")
    return content


def _zoo_options(folder: Path) -> Mapping[str, Any]:
    arguments = _yaml(folder / "args.yml") if (folder / "args.yml").is_file() else {}
    return arguments.get("env_kwargs") or _yaml(folder / "config.yml").get("env_kwargs") or {}


def _zoo_wrapped(env: Any, config: Mapping[str, Any], limit: int | None) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    env = _wrapped(gym.wrappers.TimeLimit(env, limit) if limit else env, config.get("env_wrapper"))
    return _wrapped(DummyVecEnv([lambda: env]), config.get("vec_env_wrapper"))


def _wrapped(env: Any, listed: Any) -> Any:
    """RL Zoo lists a wrapper as its class or its name, alone or as the key of its arguments."""
    entries = listed if isinstance(listed, list) else [listed] if listed else []
    pairs = [pair for entry in entries for pair in (entry if isinstance(entry, Mapping) else {entry: {}}).items()]
    return reduce(lambda inner, pair: _imported(pair[0])(inner, **pair[1]), pairs, env)


def _imported(name: Any) -> Any:
    if not isinstance(name, str):
        return name
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"The model needs {name}, which cannot be imported ({error}). Install its package.") from None
