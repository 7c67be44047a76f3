"""The arguments of `evaluate` that choose a task and say how to load a policy, gathered into one value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from mec_gym.core.scenario_format import ScenarioFormat
from mec_gym.policies.types import EnvLike, WrappersLike
from mec_gym.support.checks import check_integer
from mec_gym.support.files import PathLike

# An edit takes a scenario as the user wrote it (a name, a path, a dict or an object), and returns the changed one.
ScenarioEdit: TypeAlias = Callable[[ScenarioFormat, Any], Any]

_REQUEST_KEYWORDS = ("batched", "wrappers", "vecnormalize", "allow_pickle", "allow_import", "max_episode_steps")
# `gymnasium.make` takes these too. They change no score, so they are accepted and ignored.
_IGNORED_KEYWORDS = ("render_mode", "disable_env_checker")


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a user has asked to score on. The fields that are not listed here are as in `evaluate`.

    Attributes:
        wrappers: as in `evaluate`, or a dict that gives each labelled method its own.
        always_inherit: whether a trained policy sets the options that it was trained with even if its spaces fit the
            default options. The commands set this.
        board_only: whether a trained policy or an environment sets only the options that choose a leaderboard.
            Further options may then be given beside an environment.
        scenario_edits: functions that are applied in turn to the scenario, before it is loaded.
        index: which environment of a vector environment is meant.
    """

    env: EnvLike | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    max_episode_steps: int | None = None
    batched: bool | None = None
    wrappers: WrappersLike | Mapping[str, WrappersLike] = None
    vecnormalize: PathLike | Literal[False] | None = None
    allow_pickle: bool = False
    allow_import: bool = False
    always_inherit: bool = False
    board_only: bool = False
    scenario_edits: tuple[ScenarioEdit, ...] = ()
    index: int = 0

    @classmethod
    def of(cls, env: EnvLike | None, seed: int, keywords: Mapping[str, Any]) -> "Request":
        """Sort the keywords of `evaluate` into the request's own fields and the environment's options."""
        fields = {}
        options = {}
        for name, value in keywords.items():
            if name in _REQUEST_KEYWORDS:
                fields[name] = value
            elif name not in _IGNORED_KEYWORDS:
                options[name] = value
        return cls(env=env, seed=check_integer("seed", seed, 0), options=options, **fields)


def step_limit(max_episode_steps: int | None) -> int | None:
    """Check the argument `max_episode_steps`. As in `gymnasium.make`, both None and -1 mean no limit."""
    if max_episode_steps in (None, -1):
        return None
    return check_integer("max_episode_steps", max_episode_steps, 1)
