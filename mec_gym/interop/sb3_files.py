"""Load saved Stable-Baselines3 models, and the statistics and RL Zoo settings that are saved beside them.

Stable-Baselines3 is optional, so it is imported only when such a file is loaded.
"""

import importlib
import json
import pickle
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.interop.sb3 import TrainingSetup
from mec_gym.interop.sb3_normalisation import was_normalised, were_saved_together
from mec_gym.interop.wrapper_stack import requested_wrapper_stack
from mec_gym.support.checks import add_user_folders_to_path, import_optional
from mec_gym.support.files import MAX_SETTINGS_BYTES, PathLike, check_readable, read_text
from mec_gym.support.generators import preserve_global_generators
from mec_gym.tasks import TASKS, options_of


class _Algorithm(NamedTuple):
    """An algorithm's class, and a saved attribute that tells it from other algorithms with the same policy class."""

    class_path: str
    distinguishing_attribute: str | None = None


# A saved model names its policy class and not its algorithm. The first algorithm that matches is used.
_ALGORITHMS_BY_POLICY_CLASS = {
    "RecurrentActorCriticPolicy": [_Algorithm("sb3_contrib.RecurrentPPO")],
    "MaskableActorCriticPolicy": [_Algorithm("sb3_contrib.MaskablePPO")],
    "TQCPolicy": [_Algorithm("sb3_contrib.TQC")],
    "QRDQNPolicy": [_Algorithm("sb3_contrib.QRDQN")],
    "CrossQPolicy": [_Algorithm("sb3_contrib.CrossQ")],
    "ARSPolicy": [_Algorithm("sb3_contrib.ARS")],
    "SACPolicy": [_Algorithm("stable_baselines3.SAC")],
    "TD3Policy": [_Algorithm("stable_baselines3.TD3")],
    "DQNPolicy": [_Algorithm("stable_baselines3.DQN")],
    "ActorCriticPolicy": [
        _Algorithm("sb3_contrib.TRPO", "cg_max_steps"),
        _Algorithm("stable_baselines3.PPO", "clip_range"),
        _Algorithm("stable_baselines3.A2C"),
    ],
}
# Schedules are replaced by a constant on loading. Only training needs them, and they may come from a package that is
# not installed, such as RL Zoo.
_SCHEDULE_NAMES = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf", "delta_std")
_SCHEDULE_REPLACEMENTS = dict.fromkeys(_SCHEDULE_NAMES, 0.1)
_MAX_STATISTICS_BYTES = 1_000_000_000


def check_pickle_allowed(path: PathLike, allow_pickle: bool) -> None:
    """Refuse a file that holds pickles unless the user allows it, and then let it import from the working directory."""
    if not allow_pickle:
        raise ValueError(
            f"{path} is a Stable-Baselines3 file, and loading one can run any code. "
            "If you trust it, pass --allow-pickle (allow_pickle=True in Python)."
        )
    add_user_folders_to_path()  # The file may name the user's own classes.


def load_model(path: Path) -> Any:
    """Return the model in a `.zip` file, as an instance of the algorithm that saved it."""
    import_optional("stable_baselines3", "train", "Loading a Stable-Baselines3 model")
    algorithm = _import_class(_algorithm_class_path(path))
    with preserve_global_generators():  # Loading a model seeds the global random generators.
        return algorithm.load(path, device="cpu", custom_objects=_SCHEDULE_REPLACEMENTS)


def _algorithm_class_path(path: Path) -> str:
    """Return the full name of the algorithm that saved a model, which is inferred from the model's policy class."""
    from stable_baselines3.common.save_util import json_to_data

    try:
        with zipfile.ZipFile(path) as archive:
            saved_attributes = json.loads(archive.read("data"))
        encoded_class = saved_attributes["policy_class"]
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is no Stable-Baselines3 model: {error!r}.") from None

    try:
        policy_class = json_to_data(json.dumps({"class": encoded_class}))["class"]
    except (ImportError, KeyError) as error:
        module_name = encoded_class.get("__module__")
        raise ImportError(
            f"The policy class of {path} is in {module_name}, which cannot be imported ({error}). Install its package."
        ) from None

    # A user's own policy class is recognised by its base classes.
    for base_class in policy_class.__mro__:
        for class_path, attribute in _ALGORITHMS_BY_POLICY_CLASS.get(base_class.__name__, ()):
            if attribute is None or attribute in saved_attributes:
                return class_path
    raise ValueError(
        f"{path} holds a {policy_class.__name__}, of no algorithm known here. Load it, and pass the model."
    )


def find_zoo_model(folder: Path) -> Path | None:
    """Return the path of the final model of the RL Zoo run in `folder`, or None if it holds no such run."""
    for path in folder.glob("*.zip"):
        if (folder / path.stem / "config.yml").is_file():
            return path
    return None


def zoo_environment(path: Path) -> tuple[str, dict[str, Any]] | None:
    """Return the environment id and options of the RL Zoo run that saved the model in `path`, if there is one."""
    settings_folder = _zoo_settings_folder(path)
    if settings_folder is None or settings_folder.name not in TASKS:
        return None

    env_id = settings_folder.name
    task_options = options_of(TASKS[env_id].task)
    env_kwargs = _zoo_env_kwargs(settings_folder)
    return env_id, {name: value for name, value in env_kwargs.items() if name in task_options}


def load_zoo_setup(path: Path, task: Problem, wrappers_are_given: bool) -> TrainingSetup:
    """Return the wrappers and the frame stacking that RL Zoo recorded for the model in `path`.

    If `wrappers_are_given` is true, the user has named the wrappers, so RL Zoo's are not built.
    """
    setup = TrainingSetup()
    settings_folder = _zoo_settings_folder(path)
    if settings_folder is None:
        return setup

    config = _read_zoo_yaml(settings_folder / "config.yml")
    time_limit = _zoo_env_kwargs(settings_folder).get("max_episode_steps")
    setup.frame_count = config.get("frame_stack") or 0
    if not wrappers_are_given:
        setup.stack = requested_wrapper_stack(lambda env: _wrap_as_zoo_does(env, config, time_limit), None, task)
    return setup


def find_saved_statistics(path: Path, model: Any, task: Problem, setup: TrainingSetup) -> Any:
    """Return the `VecNormalize` that was saved with the model in `path`, or None. This may add to `setup.notes`."""
    settings_folder = _zoo_settings_folder(path)
    if settings_folder is not None:
        return _zoo_statistics(path, settings_folder)

    own_file = _first_existing(_statistics_named_after(path))
    if own_file is not None:
        return load_statistics(own_file)

    # A file with a generic name may belong to another model in the same folder.
    generic_file = _first_existing(_generic_statistics_beside(path))
    if generic_file is None:
        return None
    if was_normalised(model, task) is False:
        setup.notes.append(
            f"{generic_file} is not used, as the model was trained without VecNormalize. "
            "vecnormalize= (--vecnormalize) uses it regardless."
        )
        return None

    normaliser = load_statistics(generic_file)
    if not were_saved_together(model, normaliser):
        setup.notes.append(
            f"{generic_file} is used, but it was not saved at the same step as the model, so it may be another run's. "
            "Name the right file with vecnormalize= (--vecnormalize)."
        )
    return normaliser


def _zoo_statistics(path: Path, settings_folder: Path) -> Any:
    """Return the `VecNormalize` of the RL Zoo model in `path`, or None if the run did not normalise."""
    config = _read_zoo_yaml(settings_folder / "config.yml")
    if not config.get("normalize"):
        return None

    final_file = settings_folder / "vecnormalize.pkl"
    file = _first_existing([*_statistics_named_after(path), final_file, *_generic_statistics_beside(path)])
    if file is None:
        raise FileNotFoundError(
            f"{path} was trained with normalisation, and {final_file} is missing. RL Zoo writes it when training ends. "
            "Name another file with vecnormalize= (--vecnormalize)."
        )
    return load_statistics(file)


def _statistics_named_after(path: Path) -> list[Path]:
    """Return the possible paths of statistics whose file name contains the name of the model in `path`."""
    paths = []
    # `CheckpointCallback` saves `x_vecnormalize_100_steps.pkl` beside `x_100_steps.zip`.
    checkpoint_stem = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    if checkpoint_stem != path.stem:
        paths.append(path.with_name(f"{checkpoint_stem}.pkl"))
    paths.append(path.with_name(f"{path.stem}_vecnormalize.pkl"))
    return paths


def _generic_statistics_beside(path: Path) -> list[Path]:
    return [path.with_name("vecnormalize.pkl"), path.with_name("vec_normalize.pkl")]


def _first_existing(paths: list[Path]) -> Path | None:
    return next((path for path in paths if path.is_file()), None)


def load_statistics(path: PathLike) -> Any:
    """Return the `VecNormalize` that is pickled in `path`."""
    import_optional("stable_baselines3", "train", "Loading VecNormalize statistics")
    check_readable(Path(path), _MAX_STATISTICS_BYTES)
    try:
        normaliser = pickle.loads(Path(path).read_bytes())
    except Exception as error:  # A damaged pickle can raise anything.
        raise ValueError(f"{path} is damaged, or is no saved VecNormalize: {error!r}.") from None

    if not hasattr(type(normaliser), "normalize_obs"):
        raise ValueError(f"{path} holds a {type(normaliser).__name__}, not a saved VecNormalize.")
    return normaliser


def load_requested_statistics(vecnormalize: PathLike | Literal[False], allow_pickle: bool) -> Any:
    """Return the `VecNormalize` in the file that the user named, or False if the user asked for none."""
    if vecnormalize is False:
        return False
    check_pickle_allowed(vecnormalize, allow_pickle)
    return load_statistics(vecnormalize)


def _zoo_settings_folder(path: Path) -> Path | None:
    """Return the folder with the settings and statistics of the RL Zoo model in `path`, or None if there is none.

    RL Zoo keeps that folder beside the run's models, and names it after the environment.
    """
    for env_id in (path.stem, *TASKS):
        folder = path.parent / env_id
        if (folder / "config.yml").is_file():
            return folder
    return None


def _read_zoo_yaml(path: Path) -> Mapping[str, Any]:
    """Read a settings file. RL Zoo stores Python objects in it, so this can run code, as loading the model can."""
    yaml = import_optional("yaml", "train", "Reading an RL Zoo run")
    try:
        content = yaml.unsafe_load(read_text(path, MAX_SETTINGS_BYTES))
    except yaml.YAMLError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None

    if not isinstance(content, Mapping):
        raise ValueError(f"{path} is damaged: it must hold RL Zoo's settings, got {content!r:.40}.")
    return content


def _zoo_env_kwargs(settings_folder: Path) -> Mapping[str, Any]:
    """Return the run's arguments to `gymnasium.make`. Those of the command line replace those of the configuration."""
    arguments_file = settings_folder / "args.yml"
    if arguments_file.is_file():
        env_kwargs = _read_zoo_yaml(arguments_file).get("env_kwargs")
        if env_kwargs:
            return env_kwargs
    return _read_zoo_yaml(settings_folder / "config.yml").get("env_kwargs") or {}


def _wrap_as_zoo_does(env: gym.Env[Any, Any], config: Mapping[str, Any], time_limit: int | None) -> object:
    """Return a vector environment of one, with the wrappers and the vector wrappers of an RL Zoo configuration."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    if time_limit:
        env = gym.wrappers.TimeLimit(env, time_limit)
    env = _apply_zoo_wrappers(env, config.get("env_wrapper"))
    vector_env = DummyVecEnv([lambda: env])
    return _apply_zoo_wrappers(vector_env, config.get("vec_env_wrapper"))


def _apply_zoo_wrappers(env: Any, setting: object) -> Any:
    """Apply the wrappers of an RL Zoo setting, which is one entry or a list of entries, from the inside out.

    An entry is a class, the full name of a class, or a dict from either to its keyword arguments.
    """
    if not setting:
        return env

    entries = setting if isinstance(setting, list) else [setting]
    for entry in entries:
        arguments_by_wrapper = entry if isinstance(entry, Mapping) else {entry: {}}
        for wrapper, arguments in arguments_by_wrapper.items():
            wrapper_class = _import_class(wrapper) if isinstance(wrapper, str) else wrapper
            env = wrapper_class(env, **arguments)
    return env


def _import_class(name: str) -> Any:
    """Return the class with a full name such as `stable_baselines3.PPO`."""
    module_name, _, class_name = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module_name), class_name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"The model needs {name}, which cannot be imported ({error}). Install its package.") from None
