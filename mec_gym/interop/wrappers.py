"""The one place that reaches into wrappers: to tell what they do, to freeze them, and to leave them as found."""

import copy
import inspect
import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper, VectorRewardWrapper, VectorWrapper

_LIBRARIES = ("gymnasium", "stable_baselines3", "minari", "mec_gym")
_GYMNASIUM, VEC_ENV = "gymnasium.wrappers gymnasium.wrappers.vector", "stable_baselines3.common.vec_env"
# These write files or open windows. Scoring leaves them out, so that its episodes stay out of a training log.
_RECORDERS = {
    _GYMNASIUM: "RecordVideo HumanRendering RenderCollection PassiveEnvChecker OrderEnforcing",
    VEC_ENV: "VecMonitor VecVideoRecorder",
    "stable_baselines3.common.monitor": "Monitor",
    "minari": "DataCollector",
}
# These change no observation, action or episode. The bare environment clips actions itself.
_PASSIVE = {
    _GYMNASIUM: "RecordEpisodeStatistics NormalizeReward TransformReward ClipReward ClipAction Autoreset",
    "gymnasium.wrappers.vector": "DictInfoToList",
    VEC_ENV: "VecCheckNan",
    "mec_gym mec_gym.training.adapter": "RegretInfo VecEnvAdapter",
}
_MOMENTS = {"mean", "mu", "var", "variance", "std", "sigma"}
# Plain data of up to this many items counts as a wrapper's state even if others refer to it too.
_SMALL = 10_000


class Layer(NamedTuple):
    """What is known of one wrapper, as data that can leave its process.

    Attributes:
        name, key: of its class: for messages, and to find the same wrapper in another stack.
        kind: the class, if it is a library's own.
        limit: the longest episode in which it is certain to change nothing that a policy sees or does.
        transforms: whether it is made to change those, and so is not just unknown.
        obs_rms, epsilon, clip: its running statistics, and how it applies them.
        is_empty: whether they have seen next to no observations.
        inner, outer: the observation and action spaces on each side of a Gymnasium wrapper.
    """

    name: str
    key: str
    kind: type | None
    limit: float
    transforms: bool
    obs_rms: Any
    epsilon: float
    clip: float
    is_empty: bool
    inner: Any
    outer: Any


def is_a(layer: object, modules: str, names: str) -> bool:
    """Whether its class is the very one that a library exports, and so neither a subclass nor a namesake."""
    loaded = [vars(sys.modules[module]) for module in modules.split() if module in sys.modules]
    return any(type(layer) is module.get(name) for module in loaded for name in names.split())


def is_recorder(layer: object) -> bool:
    return any(is_a(layer, *classes) for classes in _RECORDERS.items())


def link(layer: object) -> str | None:
    """The attribute that holds what a wrapper wraps. Stable-Baselines3 forwards unknown attributes, hence `vars`."""
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return "env"
    names = ("env", "aec_env") if hasattr(layer, "possible_agents") else ("venv", "vector_env")
    return next((name for name in names if name in getattr(layer, "__dict__", ())), None)


def peel(env: object) -> tuple[list[Any], Any]:
    """The wrappers from the outside in, and what they wrap."""
    layers = []
    while name := link(env):
        layers.append(env)
        env = getattr(env, name)
    return layers, env


def wrappers_in_call() -> list[Any]:
    """The wrappers through whose `reset` or `step` this call came. An environment has no other way to tell."""
    found = []
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in ("reset", "step", "step_wait") and link(frame.f_locals.get("self")):
            found.append(frame.f_locals["self"])
        frame = frame.f_back
    return found


def describe(layer: Any) -> Layer:
    state, kind = vars(layer), type(layer)
    is_library = kind.__module__.partition(".")[0] in _LIBRARIES
    sides = [layer.env, layer] if isinstance(layer, gym.Wrapper) else []
    inner, outer = [(side.observation_space, side.action_space) for side in sides] or (None, None)
    is_passive = (
        is_recorder(layer)
        or any(is_a(layer, *classes) for classes in _PASSIVE.items())
        or (is_a(layer, VEC_ENV, "VecNormalize") and not layer.norm_obs)
        or (is_a(layer, "gymnasium.wrappers", "FlattenObservation RescaleAction") and inner == outer)
        or any(
            isinstance(layer, base) and (kind.step, kind.reset) == (base.step, base.reset)
            for base in (gym.RewardWrapper, VectorRewardWrapper)
        )
    )
    is_limit = is_a(layer, "gymnasium.wrappers", "TimeLimit")
    held = _attributes(layer) if isinstance(layer, gym.ObservationWrapper) else [state.get("obs_rms")]
    counts = [np.max(statistics.count) for value in held for statistics in _running(value)]
    return Layer(
        name=kind.__name__,
        key=_key(layer),
        kind=kind if is_library else None,
        limit=state["_max_episode_steps"] if is_limit else np.inf if is_passive else 0,
        transforms=is_library
        or isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper | VectorObservationWrapper),
        obs_rms=state.get("obs_rms"),
        epsilon=state.get("epsilon", 0.0) if is_library else 0.0,
        clip=state.get("clip_obs", np.inf) if is_library else np.inf,
        is_empty=state.get("norm_obs", True) and min(counts, default=2) < 2,
        inner=inner,
        outer=outer,
    )


def moments(layer: object) -> bytes:
    """Whatever it holds under a name such as `mean` or `var`, to tell whether that changes."""
    states = [getattr(_owner(owner), "__dict__", {}) for owner in (layer, *_attributes(layer))]
    values = [value for state in states for name, value in state.items() if _MOMENTS & {*name.lower().split("_")}]
    return b"".join(np.asarray(value).tobytes() for value in values if isinstance(value, float | np.ndarray))


@contextmanager
def borrowed(layers: Sequence[Any], inner: Any, statistics: Mapping[str, object]) -> Iterator[Any]:
    """Yield the layers chained onto `inner`, frozen and without recorders. Their state is then put back.

    They stay the same objects, and so does all that they refer to. `statistics` fill empty ones, by `Layer.key`.
    """
    with ExitStack() as undo:
        for layer in reversed([layer for layer in layers if not is_recorder(layer)]):
            _remember(vars(layer), undo)
            if name := link(layer):
                vars(layer)[name] = inner
            if _key(layer) in statistics and describe(layer).is_empty:
                vars(layer)["obs_rms"] = copy.deepcopy(statistics[_key(layer)])
            _freeze(layer, undo)
            inner = layer
        yield inner


def _remember(value: Any, undo: ExitStack, depth: int = 6) -> None:
    """Have `undo` restore a value in place, with the plain data in it and the objects that nothing else refers to."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable:
            undo.callback(np.copyto, value, value.copy())
    elif isinstance(value, np.random.Generator):
        undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif isinstance(value, random.Random):
        undo.callback(value.setstate, value.getstate())
    elif isinstance(value, dict | list | deque | set):
        parts = [*value.values()] if isinstance(value, dict) else [*value]
        parts.append(object())  # Held only here, to measure the others' reference counts against.
        *counts, unshared = [sys.getrefcount(part) for part in parts]
        for part, count in zip(parts[:_SMALL] if depth else (), counts, strict=False):
            if count <= unshared + 1 or _size(part) <= _SMALL:
                _remember(part, undo, depth - 1)
        undo.callback(_refill, value, copy.copy(value))
    elif isinstance(getattr(value, "__dict__", None), dict):
        _remember(vars(value), undo, depth)


def _size(value: object) -> float:
    if isinstance(value, dict | list | deque | set):
        return len(value)
    is_generator = isinstance(value, np.random.Generator | random.Random)
    return value.size if isinstance(value, np.ndarray) else 1 if is_generator else np.inf


def _refill(container: Any, saved: Any) -> None:
    if isinstance(container, dict):  # Never empty in between, as it may hold a live object's attributes.
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)


def _freeze(layer: object, undo: ExitStack) -> None:
    """Turn off a layer's learning. A user's may have no switch, so its running statistics lose their `update`."""
    state = vars(layer)
    for switch in ("_update_running_mean", "update_running_mean", "training"):
        if state.get(switch) is True:
            state[switch] = False
    for statistics in (part for value in (layer, *_attributes(layer)) for part in _running(value)):
        if hasattr(type(statistics), "update"):
            undo.callback(_refill, vars(statistics), dict(vars(statistics)))
            vars(statistics)["update"] = _ignore


def _ignore(*values: object, **named: object) -> None:
    """Stands in for the `update` of running statistics."""


def _key(layer: object) -> str:
    return f"{type(layer).__module__}.{type(layer).__qualname__}"


def _attributes(layer: object) -> list[object]:
    return [value for name, value in vars(layer).items() if name != link(layer)]


def _running(value: object) -> list[Any]:
    """The running statistics that an attribute holds: itself, its entries, or the owner of a method."""
    parts = value.values() if isinstance(value, dict) else [_owner(value)]
    return [part for part in parts if {"mean", "count"} <= {*getattr(part, "__dict__", ())}]


def _owner(value: object) -> object:
    return value.__self__ if inspect.ismethod(value) else value
