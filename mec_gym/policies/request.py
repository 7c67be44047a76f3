"""What a user asks for when naming policies: the arguments of `evaluate`, as one value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from mec_gym.core.scenario_format import ScenarioFormat
from mec_gym.policies.types import EnvLike, WrappersLike
from mec_gym.support.checks import whole
from mec_gym.support.files import PathLike

_ARGUMENTS = ("batched", "wrappers", "vecnormalize", "allow_pickle", "allow_import")
# Of `gymnasium.make`. They change no score.
_IGNORED = ("render_mode", "disable_env_checker")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The first fields are as in `evaluate`. The last ones are the differences between its callers.

    Attributes:
        wrappers: also a label's own, by label.
        always_inherit: a trained policy brings its options even if it fits the defaults, as in the commands.
        board_only: it brings only those that choose a board. So does an environment, and options may go with one.
        scenario_edits: applied in turn to the scenario that is asked for or brought, as it was written.
        index: which of a vector's environments is meant.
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
    scenario_edits: tuple[Callable[[ScenarioFormat, Any], Any], ...] = ()
    index: int = 0

    @classmethod
    def of(cls, env: EnvLike | None, seed: int, arguments: Mapping[str, Any]) -> "Request":
        """From the keywords of `evaluate`. Those that are not its own are the environment's options."""
        own = {name: value for name, value in arguments.items() if name in (*_ARGUMENTS, "max_episode_steps")}
        options = {name: value for name, value in arguments.items() if name not in own and name not in _IGNORED}
        return cls(env=env, seed=whole("seed", seed, 0), options=options, **own)
