"""Inspect other libraries' wrappers, and freeze them while a policy is scored through them.

This is the only module that reads or writes the private attributes of wrappers. A "layer" is one wrapper in a chain of
wrappers around an environment.
"""

import copy
import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper, VectorRewardWrapper, VectorWrapper

from mec_gym.interop.snapshots import refill, restore_on_exit

SB3_VEC_ENV = "stable_baselines3.common.vec_env"
_KNOWN_LIBRARIES = ("gymnasium", "stable_baselines3", "minari", "mec_gym")

# The tables below give class names by module, so that an optional library need not be imported to recognise them.
# Recorders write files or open windows. Scoring leaves them out, so that its episodes stay out of a training log.
_GYMNASIUM_RECORDERS = ("RecordVideo", "HumanRendering", "RenderCollection", "PassiveEnvChecker", "OrderEnforcing")
_RECORDERS = {
    "gymnasium.wrappers": _GYMNASIUM_RECORDERS,
    "gymnasium.wrappers.vector": _GYMNASIUM_RECORDERS,
    SB3_VEC_ENV: ("VecMonitor", "VecVideoRecorder"),
    "stable_baselines3.common.monitor": ("Monitor",),
    "minari": ("DataCollector",),
}
# Passive wrappers change no observation, action or episode. `ClipAction` is one, because the environment clips anyway.
_GYMNASIUM_PASSIVE = (
    "RecordEpisodeStatistics",
    "NormalizeReward",
    "TransformReward",
    "ClipReward",
    "ClipAction",
    "Autoreset",
)
_PASSIVE_WRAPPERS = {
    "gymnasium.wrappers": _GYMNASIUM_PASSIVE,
    "gymnasium.wrappers.vector": (*_GYMNASIUM_PASSIVE, "DictInfoToList"),
    SB3_VEC_ENV: ("VecCheckNan",),
    "mec_gym": ("RegretInfo",),
    "mec_gym.training.adapter": ("VecEnvAdapter",),
}

# An attribute with one of these words in its name is taken to hold a running statistic.
_STATISTIC_WORDS = {"mean", "mu", "var", "variance", "std", "sigma"}
# A wrapper that has one of these attributes is taken to update its running statistics only while that is true.
_TRAINING_SWITCHES = ("_update_running_mean", "update_running_mean", "training")
# Running statistics that have counted fewer observations than this are still at their initial values.
_MIN_OBSERVATION_COUNT = 2

Spaces = tuple[gym.Space[Any], gym.Space[Any]]


class WrapperInfo(NamedTuple):
    """A description of one wrapper, as data that can be sent from a worker process.

    Attributes:
        name: the name of its class, for messages.
        key: the full name of its class, by which the same wrapper is found in another chain.
        library_class: its class if that belongs to a known library, or else None.
        passive_steps: the length of the longest episode in which it certainly changes nothing that a policy sees or
            does. This is infinite for a passive wrapper, the limit of a `TimeLimit`, and 0 for any other wrapper.
        transforms: whether it is known to be made for changing observations or actions, and is not merely unknown.
        obs_rms: its running mean and variance of observations, or None.
        epsilon: what it adds to the variance before it normalises an observation.
        clip: the largest magnitude of a normalised observation.
        has_empty_statistics: whether it normalises observations by statistics that have seen almost none.
        inner_spaces: the observation and action spaces inside it, or None if it is not a `gymnasium.Wrapper`.
        outer_spaces: the same spaces outside it.
    """

    name: str
    key: str
    library_class: type | None
    passive_steps: float
    transforms: bool
    obs_rms: Any
    epsilon: float
    clip: float
    has_empty_statistics: bool
    inner_spaces: Any
    outer_spaces: Any


def is_library_class(instance: object, module_name: str, *class_names: str) -> bool:
    """Return whether the instance's class is exactly one of those that the module exports under `class_names`.

    A subclass does not count, nor does another class of the same name, because either may behave differently.
    """
    module = sys.modules.get(module_name)
    if module is None:
        return False
    exported = vars(module)
    return any(type(instance) is exported.get(name) for name in class_names)


def _is_listed(layer: object, classes_by_module: Mapping[str, Sequence[str]]) -> bool:
    return any(is_library_class(layer, module, *names) for module, names in classes_by_module.items())


def _inner_env_attribute(layer: object) -> str | None:
    """Return the name of the attribute that holds what a wrapper wraps, or None if `layer` is not a wrapper."""
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return "env"

    is_pettingzoo = hasattr(layer, "possible_agents")
    candidates = ("env", "aec_env") if is_pettingzoo else ("venv", "vector_env")
    # Stable-Baselines3 forwards unknown attributes to the inner environment, so `hasattr` would mislead.
    own_attributes = getattr(layer, "__dict__", ())
    for name in candidates:
        if name in own_attributes:
            return name
    return None


def split_wrappers(env: object) -> tuple[list[Any], Any]:
    """Return the wrappers of `env` from the outside in, and the environment that they wrap."""
    layers = []
    attribute = _inner_env_attribute(env)
    while attribute is not None:
        layers.append(env)
        env = getattr(env, attribute)
        attribute = _inner_env_attribute(env)
    return layers, env


def wrappers_in_call() -> list[Any]:
    """Return the wrappers whose `reset` or `step` is on the call stack, from the inside out.

    An environment holds no reference to its wrappers, so it has no other way to find them.
    """
    wrappers = []
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("reset", "step", "step_wait"):
            caller = frame.f_locals.get("self")
            if _inner_env_attribute(caller) is not None:
                wrappers.append(caller)
        frame = frame.f_back
    return wrappers


def describe_wrapper(layer: Any) -> WrapperInfo:
    """Return what can be told about one wrapper without running it."""
    attributes = vars(layer)
    wrapper_class = type(layer)
    package = wrapper_class.__module__.partition(".")[0]
    is_from_library = package in _KNOWN_LIBRARIES
    is_transform = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper | VectorObservationWrapper)

    inner_spaces = None
    outer_spaces = None
    if isinstance(layer, gym.Wrapper):
        inner_spaces = (layer.env.observation_space, layer.env.action_space)
        outer_spaces = (layer.observation_space, layer.action_space)

    if is_library_class(layer, "gymnasium.wrappers", "TimeLimit"):
        passive_steps = attributes["_max_episode_steps"]
    elif _is_passive(layer, inner_spaces, outer_spaces):
        passive_steps = np.inf
    else:
        passive_steps = 0

    return WrapperInfo(
        name=wrapper_class.__name__,
        key=_class_key(layer),
        library_class=wrapper_class if is_from_library else None,
        passive_steps=passive_steps,
        transforms=is_from_library or is_transform,
        obs_rms=attributes.get("obs_rms"),
        epsilon=attributes.get("epsilon", 0.0) if is_from_library else 0.0,
        clip=attributes.get("clip_obs", np.inf) if is_from_library else np.inf,
        has_empty_statistics=_has_empty_statistics(layer),
        inner_spaces=inner_spaces,
        outer_spaces=outer_spaces,
    )


def _is_passive(layer: Any, inner_spaces: Spaces | None, outer_spaces: Spaces | None) -> bool:
    """Return whether the wrapper certainly changes no observation, no action and no episode's length."""
    if _is_listed(layer, _RECORDERS) or _is_listed(layer, _PASSIVE_WRAPPERS):
        return True
    if is_library_class(layer, SB3_VEC_ENV, "VecNormalize"):
        return not layer.norm_obs
    if is_library_class(layer, "gymnasium.wrappers", "FlattenObservation", "RescaleAction"):
        return inner_spaces == outer_spaces

    # A reward wrapper changes only rewards, unless it overrides `step` or `reset`.
    wrapper_class = type(layer)
    for base in (gym.RewardWrapper, VectorRewardWrapper):
        if isinstance(layer, base) and wrapper_class.step == base.step and wrapper_class.reset == base.reset:
            return True
    return False


def _has_empty_statistics(layer: object) -> bool:
    """Return whether the wrapper normalises observations by running statistics that have seen almost none."""
    attributes = vars(layer)
    if not attributes.get("norm_obs", True):
        return False

    # A user's observation wrapper may keep its statistics under any name.
    is_observation_wrapper = isinstance(layer, gym.ObservationWrapper)
    candidates = _attribute_values(layer) if is_observation_wrapper else [attributes.get("obs_rms")]
    counts = [np.max(statistics.count) for statistics in _running_statistics_in(candidates)]
    return bool(counts and min(counts) < _MIN_OBSERVATION_COUNT)


def statistics_fingerprint(layer: object) -> bytes:
    """Return the bytes of all that the wrapper holds under names such as `mean` or `var`, to detect a change."""
    parts = []
    for holder in [layer, *_attribute_values(layer)]:
        attributes = getattr(_owner_if_method(holder), "__dict__", {})
        for name, value in attributes.items():
            is_statistic = not _STATISTIC_WORDS.isdisjoint(name.lower().split("_"))
            if is_statistic and isinstance(value, float | np.ndarray):
                parts.append(np.asarray(value).tobytes())
    return b"".join(parts)


@contextmanager
def frozen_wrappers(layers: Sequence[Any], inner: Any, statistics: Mapping[str, object]) -> Iterator[Any]:
    """Chain the wrappers onto `inner`, stop their statistics from updating, and yield the outermost one.

    Recorders are left out of the chain. The wrappers are not copied, and neither is anything that they refer to. On
    exit, their state is restored.

    Args:
        layers: the wrappers, from the outside in.
        inner: the environment that the innermost one is to wrap.
        statistics: running statistics by `WrapperInfo.key`, for the wrappers whose own are empty.
    """
    kept_layers = [layer for layer in layers if not _is_listed(layer, _RECORDERS)]
    with ExitStack() as undo:
        for layer in reversed(kept_layers):
            restore_on_exit(vars(layer), undo)

            attribute = _inner_env_attribute(layer)
            if attribute is not None:
                vars(layer)[attribute] = inner

            key = _class_key(layer)
            if key in statistics and _has_empty_statistics(layer):
                vars(layer)["obs_rms"] = copy.deepcopy(statistics[key])

            _freeze(layer, undo)
            inner = layer
        yield inner


def _freeze(layer: object, undo: ExitStack) -> None:
    """Stop a wrapper from updating its running statistics."""
    attributes = vars(layer)
    for switch in _TRAINING_SWITCHES:
        if attributes.get(switch) is True:
            attributes[switch] = False

    # A user's wrapper may have no switch, so the `update` method of its statistics is disabled as well.
    for statistics in _running_statistics_in([layer, *_attribute_values(layer)]):
        if hasattr(type(statistics), "update"):
            undo.callback(refill, vars(statistics), dict(vars(statistics)))
            vars(statistics)["update"] = _skip_update


def _skip_update(*args: object, **kwargs: object) -> None:
    """Do nothing, in place of the `update` method of frozen running statistics."""


def _class_key(layer: object) -> str:
    return f"{type(layer).__module__}.{type(layer).__qualname__}"


def _attribute_values(layer: object) -> list[object]:
    """Return the values of a wrapper's attributes, without the environment that it wraps."""
    inner_attribute = _inner_env_attribute(layer)
    return [value for name, value in vars(layer).items() if name != inner_attribute]


def _running_statistics_in(values: Sequence[object]) -> list[Any]:
    """Return the running statistics among `values`, which are the objects that have a `mean` and a `count`.

    The entries of a dict are searched too, and a bound method stands for the object that it is bound to.
    """
    candidates: list[object] = []
    for value in values:
        if isinstance(value, dict):
            candidates.extend(value.values())
        else:
            candidates.append(_owner_if_method(value))
    return [candidate for candidate in candidates if _is_running_statistics(candidate)]


def _is_running_statistics(value: object) -> bool:
    attributes = getattr(value, "__dict__", ())
    return "mean" in attributes and "count" in attributes


def _owner_if_method(value: object) -> object:
    return value.__self__ if inspect.ismethod(value) else value
