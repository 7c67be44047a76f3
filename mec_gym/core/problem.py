"""Defines `Problem`, the base of every task. A problem holds only rules, and `Episodes` holds the state."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mec_gym.core.accounting import Accounting
from mec_gym.core.definition import check_attributes, check_methods
from mec_gym.core.method_runner import MethodRunner
from mec_gym.core.objective import Objective
from mec_gym.core.parameters import Parameters
from mec_gym.core.quantities import Quantities
from mec_gym.core.reference import Reference
from mec_gym.core.scenario_format import DEFAULT_SCENARIO, ScenarioFormat
from mec_gym.core.scene import PlainScene
from mec_gym.core.states import NamedState
from mec_gym.core.type_aliases import (
    ActionSpace,
    AnyGraphInputs,
    AnyParameters,
    AnyQuantities,
    AnyScenario,
    AnyScenarioInput,
    AnyScene,
    AnyState,
)
from mec_gym.core.users import UserSplit
from mec_gym.support.checks import Array, check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_EPISODE_BLOCKS = 1_000_000
# This share of the typical value keeps the log reward finite where the objective is 0.
_LOG_OFFSET = 0.01


class Problem:
    """The rules of one environment: its own state, actions and objective. Methods work on a batch of `n` steps.

    A new task sets `env_id`, `objective`, `reference` and its two spaces, and writes `sample`, `observe` and `step`.
    If no step affects a later one, it adds `optimal_actions`. If state carries over, it sets `horizon`, and adds
    `start` and `solve`. The spaces may be class attributes, properties, or set in `__init__`.

    The arguments of a subclass are the environment's options, and those annotated with a text are also flags. A
    subclass passes its own arguments on to this constructor, which records them in `options`.

    Args:
        scenario: `default`, one of `presets`, a TOML file or a dict.
        reward: `linear` for the objective itself, negated if it is a cost. `scaled` is its relative gain over the
            mean of random play, and `log` is the log of that ratio. Scores do not depend on it.
        episode_blocks: steps in an episode.

    Attributes:
        env_id: such as `Battery-v0`.
        objective: an `Objective`.
        reference: what scores are against: `optimum`, `bound`, `clairvoyant` or `best known`.
        horizon: `block` if no step affects a later one. Otherwise state carries over, and only whole episodes are
            compared: `finite` if an episode terminates, and `infinite` if episodes are cut from an endless run.
        Parameters: a nested subclass of `mec_gym.Parameters`. An instance has their values in `parameters`.
        section: the table of a scenario file that holds them. By default `three_servers` for `ThreeServers-v0`.
        presets: named scenarios, each a dict of parameters. The leaderboard scores these and `default`.
        has_independent_steps: true if `sample` draws each step independently, which narrows a score's interval.

    Example:
        >>> class Guess(mec_gym.Problem):
        ...     env_id = "Guess-v0"
        ...     objective = mec_gym.Objective("time_s", unit="s")
        ...     reference = "optimum"
        ...     observation_space = gym.spaces.Box(0.0, 1.0, (2,))
        ...     action_space = gym.spaces.Discrete(2)
        ...
        ...     def sample(self, rng, steps):
        ...         return {"waits_s": rng.random((steps, 2))}
        ...
        ...     def observe(self, state):
        ...         return state.waits_s
        ...
        ...     def step(self, state, actions):
        ...         return {"time_s": state.waits_s[np.arange(len(state)), actions]}
        ...
        ...     def optimal_actions(self, state):
        ...         return state.waits_s.argmin(axis=1)
        >>> mec_gym.register(Guess)
        >>> round(mec_gym.evaluate(lambda observation: 0, "Guess-v0").score, 1)
        0.7
    """

    env_id: ClassVar[str]
    objective: Objective
    reference: str
    horizon: ClassVar[Literal["block", "finite", "infinite"]] = "block"
    observation_space: spaces.Box
    action_space: ActionSpace
    Parameters: ClassVar[type[Parameters]] = Parameters
    section: ClassVar[str] = ""
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    has_independent_steps: bool = False
    reset_options: ClassVar[tuple[str, ...]] = ()
    # Training starts from these recipes, and then applies those in the folder of the task's own module.
    default_recipes: ClassVar[Path] = Path(__file__).with_name("recipes.toml")

    def __init__(
        self,
        scenario: AnyScenarioInput = DEFAULT_SCENARIO,
        reward: str = "linear",
        episode_blocks: Annotated[int, "How many time blocks, and so steps, an episode has."] = 100,
        **own: object,
    ) -> None:
        self.steps = check_integer("episode_blocks", episode_blocks, 1, MAX_EPISODE_BLOCKS)
        self.scenario: AnyScenario = self.scenario_format().load(scenario)
        self.parameters: AnyParameters = self.scenario.parameters
        if reward == "energy":  # Learners that run on every task use the three-node tasks' name for it.
            reward = "linear"
        self.log_reward = check_choice("reward", reward, ("linear", "scaled", "log")) == "log"
        self.options: dict[str, Any] = {"scenario": self.scenario.to_dict(), "reward": reward}
        self.options.update(own)
        self.options["episode_blocks"] = self.steps

    @cached_property
    def interface(self) -> str:
        """A name for the task's spaces, by default made of its id and their sizes.

        A trained policy fits every task that has the same interface.
        """
        observation_size = spaces.flatdim(self.observation_space)
        action_size = spaces.flatdim(self.action_space)
        return f"{self.env_id.lower()}-obs{observation_size}-act{action_size}"

    # A task writes these methods.

    def sample(self, rng: np.random.Generator, steps: int) -> Mapping[str, ArrayLike]:
        """Draw what no action changes in one episode, by name, each `[steps, ...]`. Use only `rng` to draw."""
        raise NotImplementedError

    def start(self, rng: np.random.Generator) -> Mapping[str, ArrayLike]:
        """Return the first value of each field that carries over, for one episode. By default there is none."""
        return {}

    def observe(self, state: AnyState) -> Array:
        """Return observations `[n, size]`. Each field of `state` is `[n, ...]`, and `steps_left` includes this step."""
        raise NotImplementedError

    def step(self, state: AnyState, actions: Array) -> Mapping[str, ArrayLike]:
        """Play the actions, and return the results by name, each `[n, ...]`.

        They are the objective, any further quantities, and `next_NAME` for each field `NAME` that `start` returns.
        """
        raise NotImplementedError

    def optimal_actions(self, state: AnyState) -> ArrayLike:
        """Return the reference's `n` actions, for a task in which no step affects a later one."""
        raise NotImplementedError

    def solve(self, inputs: AnyState) -> Reference:
        """Return the reference on whole episodes, whose fields are `[steps, episodes, ...]`.

        A field that carries over holds its first value at every step. If no step affects a later one, the default
        plays `optimal_actions`.
        """
        return Reference(policy=self.optimal_actions)

    # A task may override these methods.

    def user_split(self) -> UserSplit | None:
        """Return how the spaces split among several users. `step` may then return `user_OBJECTIVE`, `[n, users]`."""
        return None

    def draw_frame(self, axes: "Axes", state: AnyState, action: Array | None) -> None:
        """Draw one step on matplotlib axes, in place of the plain frame. Before the first step, `action` is None."""

    def rewards(self, state: AnyState, quantities: AnyQuantities) -> Array:
        """Return the rewards `[n]`, from the objective in `quantities.value`."""
        values = quantities.value
        kind = self.options["reward"]
        if kind == "scaled":
            values = values / self._runner.typical_value - 1
        elif kind == "log":
            values = np.log((values / self._runner.typical_value + _LOG_OFFSET) / (1 + _LOG_OFFSET))
        return values.copy() if self.objective.maximise else -values

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """Return further figures for a report, from each quantity's mean. By default they are those of `info_keys`."""
        return {"mean_" + name.removeprefix("mean_"): means[name] for name in self.info_keys}

    def notes(self) -> list[str]:
        """Return the reasons why scores with these options may mislead, each with its remedy."""
        if "env_id" in vars(type(self)):
            return []
        return [
            f"{type(self).__name__} changes the rules of {self.env_id} and keeps its id, so its scores pass for "
            "that task's. Give it an env_id of its own, and register it."
        ]

    def causal_bound(self, inputs: AnyState, seeds: Sequence[int]) -> Array | None:
        """Return values `[episodes]` whose mean no policy can beat without knowing the future, if there are any.

        `inputs` includes the row that follows the last step.
        """
        return None

    def exact_regret(self, state: AnyState, quantities: AnyQuantities) -> Array | None:
        """Return what these `n` steps lose against the optimum, later steps included, if that is known."""
        return None

    @cached_property
    def info_keys(self) -> tuple[str, ...]:
        """The further quantities in each step's info. By default these are all that are one number for each step."""
        return self._runner.scalar_quantity_names()

    # Environments and scoring call these methods. The three-node `Task` overrides them with its own model.

    @classmethod
    def check_definition(cls) -> None:
        """Refuse a class that lacks something, when it is registered."""
        check_methods(cls, Problem)

    def check_instance(self) -> None:
        """Refuse a task whose attributes or first step are not as they must be, when it is built."""
        check_attributes(self)
        self._runner.check_info_keys()

    @classmethod
    def scenario_format(cls) -> ScenarioFormat:
        """Return the object that loads and records this task's scenarios."""
        if not (isinstance(cls.Parameters, type) and issubclass(cls.Parameters, Parameters)):
            raise TypeError(f"{cls.__name__}.Parameters must be a subclass of mec_gym.Parameters.")
        section = cls.section or _default_section(cls.env_id)
        return ScenarioFormat(section, cls.Parameters, cls.presets)

    def accounting(self) -> Accounting:
        """Return the object that turns this task's steps into scores and records."""
        return Accounting(self)

    @cached_property
    def common_info_keys(self) -> tuple[str, ...]:
        """The names of the first rows of `Quantities.table`, which every info carries."""
        return (self.objective.name,)

    @cached_property
    def row_width(self) -> int:
        """How many numbers one step's state holds."""
        return self._runner.layout.width

    def states_from(self, table: Array) -> AnyState:
        """Wrap an array `[..., row_width]` as a batch of states."""
        return NamedState(table, self._runner.layout)

    def draw_with_options(
        self, rngs: Sequence[np.random.Generator], options: Mapping[str, object]
    ) -> tuple[AnyState, Array]:
        """Draw episodes as `draw` does, with the `reset_options` that `reset` was given."""
        return self.draw(rngs)

    def draw(self, rngs: Sequence[np.random.Generator]) -> tuple[AnyState, Array]:
        """Draw an episode from each generator. Return the inputs, a state `[steps + 1, episodes]`, and the lengths.

        The last row is observed after the last step, and repeats that step's inputs.
        """
        return self._runner.draw(rngs)

    def observations_of(self, state: AnyState) -> Array:
        """Return what `observe` gives, checked, and in the type of the observation space."""
        return self._runner.observe(state)

    def play(self, state: AnyState, actions: Array) -> AnyQuantities:
        """Return what `step` gives, checked, as `Quantities`."""
        return self._runner.play(state, actions)

    def transition(self, state: AnyState, quantities: AnyQuantities, following: AnyState) -> None:
        """Write the fields that carry over from a step into the next state, `following`."""
        self._runner.transition(state, quantities, following)

    def user_spaces(self, split: UserSplit, user: int) -> tuple[spaces.Box, ActionSpace]:
        """Return one user's observation space and action space."""
        return split.observation_space(self.observation_space, user), split.action_space(self.action_space, user)

    def play_users(self, state: AnyState, actions: Array, users: int) -> tuple[AnyQuantities, AnyQuantities]:
        """Return the steps' quantities `[n]`, and each user's `[n, users]`. By default each has an equal share."""
        quantities = self.play(state, actions)
        user_values = quantities.own.get(f"user_{self.objective.name}")
        if user_values is None:
            user_values = np.tile(quantities.value / users, (users, 1))
        return quantities, Quantities(user_values.T[None])

    def scene_of(self, state: AnyState, actions: Array | None) -> AnyScene:
        """Return what the frame of a state `[1]` shows. `actions` is None if it has not been played."""
        action = None if actions is None else actions[0]
        groups = {"state": state[0].fields()}
        if actions is not None:
            quantities = self.play(state, actions)
            results = {name: values[..., 0] for name, values in quantities.own.items()}
            groups["action"] = {"action": actions[0]}
            groups["result"] = {self.objective.name: quantities.value[0], **results}
        has_own_frame = type(self).draw_frame is not Problem.draw_frame
        draw = partial(self.draw_frame, state=state[0], action=action) if has_own_frame else None
        return PlainScene(groups, {self.objective.name: self.objective.unit}, draw)

    def frame_history_steps(self) -> int:
        """Return how many of the last states a frame needs for `scene_with_history`."""
        return 0

    def scene_with_history(self, scene: AnyScene, recent_states: AnyState) -> AnyScene:
        """Return the scene with what it shows of the episode's recent states. By default it shows nothing of them."""
        return scene

    def policy_interfaces(self) -> tuple[str, ...]:
        """Return every interface whose trained policies fit this task."""
        return (self.interface,)

    def board_name(self) -> str:
        """Return the name of its leaderboard table: the interface, and anything else that changes what actions mean."""
        return self.interface

    def resolved_defaults(self) -> dict[str, Any]:
        """Return the values that the options with an automatic default have on this scenario."""
        return {}

    def has_recorded_options(self) -> bool:
        """Return False if the rules have been changed in place since `options` was recorded."""
        return self.parameters is self.scenario.parameters

    # Training calls these methods.

    def observation_scales(self) -> tuple[Array, Array]:
        """Return the shift and the scale that bring each entry of an observation near to a standard normal."""
        return self._runner.observation_scales()

    def soften_penalty(self, share: float, original: Self) -> None:
        """Charge only this share of the `original` task's penalty, as some recipes do early in a run."""

    def interchangeable_users(self) -> int:
        """Return how many users can share one network's weights, or 1 if they cannot."""
        return 1

    def graph_inputs(self) -> AnyGraphInputs:
        """Return the object that builds the nodes for a graph neural network, if the task has one."""
        return None

    # These call the task's own methods, so they are computed on first use, when a subclass has set its attributes.

    @cached_property
    def reference_has_actions(self) -> bool:
        """Whether the reference can be played, which a bound that has only values cannot."""
        inputs, _ = self.draw([np.random.default_rng(0)])
        return self.accounting().reference_of(inputs).values is None

    @cached_property
    def _runner(self) -> MethodRunner:
        return MethodRunner(self)


def _default_section(env_id: str) -> str:
    """Return the id in snake case, without its namespace and version: `lab/ThreeServers-v0` gives `three_servers`."""
    name = re.sub(r".*/|-v\d+$", "", env_id)
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z0-9]+", name)
    return "_".join(words).lower()
