"""What can be known of a wrapper from its class, and how its state is lent out and given back."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import gymnasium as gym
from gymnasium.vector import VectorRewardWrapper, VectorWrapper

_LIBRARIES = ("gymnasium", "stable_baselines3", "minari", "mec_gym")
# These write files or open windows. Scoring leaves them out, so that its episodes stay out of a training log.
RECORDERS = {
    *("Monitor", "VecMonitor", "RecordVideo", "VecVideoRecorder", "HumanRendering", "RenderCollection"),
    *("DataCollector", "PassiveEnvChecker", "OrderEnforcing"),
}
# These change no observation, action or episode. The bare environment clips actions itself.
PASSIVE = RECORDERS | {
    *("RecordEpisodeStatistics", "RegretInfo", "NormalizeReward", "TransformReward", "ClipReward", "ClipAction"),
    *("Autoreset", "DictInfoToList", "VecCheckNan", "VecEnvAdapter"),
}


def library_name(layer: object) -> str:
    """The name of a library's own class. A user's class has none, whatever it is called or derives from."""
    return type(layer).__name__ if type(layer).__module__.partition(".")[0] in _LIBRARIES else ""


def link(layer: object) -> str | None:
    """The attribute that holds what a wrapper wraps. Stable-Baselines3 forwards unknown attributes, hence `vars`."""
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return "env"
    return next((name for name in ("venv", "vector_env") if name in getattr(layer, "__dict__", ())), None)


def peel(env: object) -> tuple[list[object], object]:
    """The wrappers from the outside in, and what they wrap."""
    layers = []
    while name := link(env):
        layers.append(env)
        env = getattr(env, name)
    return layers, env


def is_passive(layer: object, steps: int) -> bool:
    """Whether a wrapper is certain to change nothing that a policy sees or does, in episodes of `steps`."""
    name, state = library_name(layer), vars(layer)
    if name == "TimeLimit":
        return state["_max_episode_steps"] >= steps
    if name == "VecNormalize":
        return not state["norm_obs"]
    if name in ("FlattenObservation", "RescaleAction") and isinstance(layer, gym.Wrapper):
        return (layer.observation_space, layer.action_space) == (layer.env.observation_space, layer.env.action_space)
    for base in (gym.RewardWrapper, VectorRewardWrapper):
        if isinstance(layer, base):
            return all(getattr(type(layer), method) is getattr(base, method) for method in ("step", "reset"))
    return name in PASSIVE


def has_empty_statistics(layer: object) -> bool:
    """Whether it normalises observations by statistics that have seen next to none."""
    statistics = vars(layer).get("obs_rms")
    every = statistics.values() if isinstance(statistics, dict) else [statistics]
    return vars(layer).get("norm_obs", True) and any(getattr(one, "count", 2) < 2 for one in every)


@contextmanager
def borrowed(layers: Sequence[object], swaps: dict[int, object]) -> Iterator[None]:
    """Let each layer work on a frozen copy of its state, and then give it back its own.

    The layers stay the same objects, since a user's functions often refer to them. `swaps` maps the `id` of other
    objects to what stands in for them.
    """
    states, memo = [vars(layer) for layer in layers], {id(layer): layer for layer in layers} | swaps
    stilled: list[object] = []
    try:
        for layer, state in zip(layers, states, strict=True):
            layer.__dict__ = {name: _copied(value, memo) for name, value in state.items()}
            stilled += _freeze(layer)
        yield
    finally:
        for layer, state in zip(layers, states, strict=True):
            layer.__dict__ = state
        for statistics in stilled:  # Some may be shared, not copied.
            vars(statistics).pop("update", None)


def _copied(value: object, memo: dict[int, object]) -> object:
    known = {*memo, id(memo)}
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # Open files, locks and the like are shared.
        for half_made in memo.keys() - known:
            del memo[half_made]
        return value


def _freeze(layer: object) -> list[object]:
    """Turn off a layer's learning. A user's may have no switch, so its running statistics, returned, lose `update`."""
    state = vars(layer)
    for switch in ("_update_running_mean", "update_running_mean", "training"):
        if state.get(switch) is True:
            state[switch] = False
    parts = [part for value in state.values() for part in (value.values() if isinstance(value, dict) else [value])]
    running = [part for part in parts if {"mean", "count"} <= {*getattr(part, "__dict__", ())}]
    running = [part for part in running if hasattr(type(part), "update")]
    for statistics in running:
        vars(statistics)["update"] = _ignore
    return running


def _ignore(*values: object, **named: object) -> None:
    """Stands in for the `update` of running statistics."""
