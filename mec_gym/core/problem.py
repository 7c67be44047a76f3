"""The base of every task. A problem holds rules and no state; `Episodes` holds the state."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mec_gym.core.accounting import Accounting
from mec_gym.core.actions import check_spaces, random_actions
from mec_gym.core.horizons import HORIZONS
from mec_gym.core.objective import Objective
from mec_gym.core.parameters import Parameters
from mec_gym.core.quantities import Quantities
from mec_gym.core.reference import REFERENCE_KINDS, Reference
from mec_gym.core.returned_values import NEXT, RESERVED_OBJECTIVE_NAMES, check_names, check_shapes, named_arrays
from mec_gym.core.scenario_format import DEFAULT_SCENARIO, ScenarioFormat
from mec_gym.core.scene import PlainScene
from mec_gym.core.states import Layout, NamedState
from mec_gym.core.trajectories import Trajectories, roll_out
from mec_gym.core.users import UserSplit
from mec_gym.support.checks import Array, choice, whole
from mec_gym.support.generators import global_generators_kept

MAX_EPISODE_BLOCKS = 1_000_000
# Random play on about this many steps gives the scales of rewards and observations.
_RANDOM_STEPS = 2000
# This share of the typical value keeps the log reward finite where the objective is 0.
_LOG_OFFSET = 0.01


class Problem:
    """The rules of one environment: its own state, actions and objective. Methods work on a batch of `n` steps.

    A new task sets `env_id`, `objective`, `reference` and its two spaces, and writes `sample`, `observe` and `step`.
    If its steps stand alone it adds `optimal_actions`. If state carries over it sets `horizon`, and adds `start` and
    `solve`. The spaces may be class attributes, properties, or set in `__init__`.

    The arguments of a subclass are the environment's options, and those annotated with a text are also flags. It hands
    its own on to this constructor, which records them in `options`.

    Args:
        scenario: `default`, one of `presets`, a TOML file or a dict.
        reward: `linear` for the objective itself, negated if it is a cost. `scaled` is its relative gain over the
            mean of random play, and `log` is the log of that ratio. Scores do not depend on it.
        episode_blocks: steps in an episode.

    Attributes:
        env_id: such as `Battery-v0`.
        objective: an `Objective`.
        reference: what scores are against: `optimum`, `bound`, `clairvoyant` or `best known`.
        horizon: `block` if each step stands alone. Otherwise state carries over, and only whole episodes are compared:
            `finite` if an episode terminates, and `infinite` if episodes are cut from an endless run.
        Parameters: a nested subclass of `mec_gym.Parameters`. An instance has their values in `parameters`.
        section: the table of a scenario file that holds them. By default `three_servers` for `ThreeServers-v0`.
        presets: named scenarios, each a dict of parameters. A board has these and `default`.
        has_independent_steps: true if `sample` draws each step independently, which narrows a score's interval.
        interface: names the spaces. A trained policy fits every task with its interface and its sizes.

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
    action_space: spaces.Space[Any]
    Parameters: ClassVar[type[Parameters]] = Parameters
    section: ClassVar[str] = ""
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    has_independent_steps: bool = False
    interface: str
    reset_options: ClassVar[tuple[str, ...]] = ()
    # The recipes that training starts from, before those beside the task's own module.
    default_recipes: ClassVar[Path] = Path(__file__).with_name("recipes.toml")

    def __init__(
        self,
        scenario: Any = DEFAULT_SCENARIO,
        reward: str = "linear",
        episode_blocks: Annotated[int, "Blocks in an episode."] = 100,
        **own: object,
    ) -> None:
        self.steps = whole("episode_blocks", episode_blocks, 1, MAX_EPISODE_BLOCKS)
        self.scenario: Any = self.scenario_format().load(scenario)
        self.parameters: Any = self.scenario.parameters
        if reward == "energy":  # Learners that run on every task use the three-node tasks' name for it.
            reward = "linear"
        self.log_reward = choice("reward", reward, ("linear", "scaled", "log")) == "log"
        self.options: dict[str, Any] = {"scenario": self.scenario.to_dict(), "reward": reward}
        self.options |= own | {"episode_blocks": self.steps}
        if not hasattr(self, "interface"):
            self.interface = self.env_id.lower()

    # What a task writes.

    def sample(self, rng: np.random.Generator, steps: int) -> Mapping[str, ArrayLike]:
        """One episode's inputs by name, each `[steps, ...]`: whatever no action changes. Draw only from `rng`."""
        raise NotImplementedError

    def start(self, rng: np.random.Generator) -> Mapping[str, ArrayLike]:
        """The first value of each field that carries over, for one episode. By default there is none."""
        return {}

    def observe(self, state: Any) -> Array:
        """Observations `[n, size]`. Each field of `state` is `[n, ...]`, and `steps_left` counts this step too."""
        raise NotImplementedError

    def step(self, state: Any, actions: Array) -> Mapping[str, ArrayLike]:
        """By name, each `[n, ...]`: the objective, any further quantities, and `next_NAME` for each of `start`."""
        raise NotImplementedError

    def optimal_actions(self, state: Any) -> ArrayLike:
        """The reference's `n` actions, where steps stand alone."""
        raise NotImplementedError

    def solve(self, inputs: Any) -> Reference:
        """The reference on whole episodes, whose fields are `[steps, episodes, ...]`.

        A field that carries over holds its first value at every step. Where steps stand alone, the default plays
        `optimal_actions`.
        """
        return Reference(policy=self.optimal_actions)

    # What a task may add.

    def user_split(self) -> UserSplit | None:
        """How the spaces split among several users. `step` may then return `user_OBJECTIVE`, `[n, users]`."""
        return None

    def draw_frame(self, axes: Any, state: Any, action: Array | None) -> None:
        """Draw one step on matplotlib axes, in place of the plain frame. Before the first step, `action` is None."""

    def rewards(self, state: Any, quantities: Any) -> Array:
        """`[n]`, from the objective in `quantities.value`."""
        values = quantities.value
        kind = self.options["reward"]
        if kind == "scaled":
            values = values / self._typical_value - 1
        elif kind == "log":
            values = np.log((values / self._typical_value + _LOG_OFFSET) / (1 + _LOG_OFFSET))
        return values.copy() if self.objective.maximise else -values

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """Further figures for a report, from each quantity's mean over the steps. By default those of `info_keys`."""
        return {f"mean_{name}": means[name] for name in self.info_keys}

    def notes(self) -> list[str]:
        """Why scores with these options may mislead, each with its remedy."""
        if "env_id" in vars(type(self)):
            return []
        return [
            f"{type(self).__name__} changes the rules of {self.env_id} and keeps its id, so its scores pass for "
            "that task's. Give it an env_id of its own, and register it."
        ]

    def causal_bound(self, inputs: Any, seeds: Sequence[int]) -> Array | None:
        """`[episodes]`, whose mean no policy can beat without knowing the future. `inputs` has a row after the end."""
        return None

    def exact_regret(self, state: Any, quantities: Any) -> Array | None:
        """`[n]`: what these steps lose against the optimum, later steps included, if that is known."""
        return None

    @cached_property
    def info_keys(self) -> tuple[str, ...]:
        """The further quantities that each step's info carries. By default all that are one number a step."""
        shapes = self._quantity_shapes
        names = [name for name in shapes if name != self.objective.name and not name.startswith(NEXT)]
        return tuple(name for name in names if shapes[name] == ())

    # What environments and scoring call. The three-node `Task` answers these from its own model.

    @classmethod
    def check_definition(cls) -> None:
        """Refuse a class that lacks something, when it is registered."""
        choice("horizon", cls.horizon, HORIZONS)
        written = {name for name in vars(Problem) if getattr(cls, name, None) is not getattr(Problem, name)}
        needed = ["sample", "observe", "step"]
        if cls.horizon == "block" and "start" in written:
            raise TypeError(
                f"{cls.__name__} has state that carries over, so set its horizon: 'finite' if an episode terminates, "
                "or 'infinite' if episodes are cut from an endless run."
            )
        if cls.horizon != "block":
            needed.append("start")
        elif "solve" not in written:
            needed.append("optimal_actions")
        if missing := [name for name in needed if name not in written]:
            raise TypeError(f"{cls.__name__} must write {' and '.join(missing)}.")
        if cls.horizon != "block" and "solve" not in written:
            raise TypeError(
                f"{cls.__name__} must write solve. Where state carries over there is no default reference, since the "
                "best action for each step alone is no optimum."
            )

    def check_instance(self) -> None:
        """Refuse a task whose attributes or first step are not as they must be, when it is built."""
        objective = getattr(self, "objective", None)
        if not isinstance(objective, Objective):
            raise TypeError(f"{self.env_id} needs objective = mec_gym.Objective(name, unit), got {objective!r}.")
        if objective.name in RESERVED_OBJECTIVE_NAMES:
            raise ValueError(f"The objective's name {objective.name!r} is a column of our tables. Choose another.")
        kinds = [kind for kind in REFERENCE_KINDS if kind != "oracle"]
        choice(f"reference of {self.env_id}:", getattr(self, "reference", None), kinds)
        check_spaces(getattr(self, "observation_space", None), getattr(self, "action_space", None), self.env_id)
        if (split := self.user_split()) is not None:
            split.check_fits(self.observation_space, self.action_space, self.env_id)
        plain_numbers = [name for name, shape in self._quantity_shapes.items() if shape == ()]
        for key in self.info_keys:
            choice("info key, which must be one number a step:", key, plain_numbers)

    @classmethod
    def scenario_format(cls) -> ScenarioFormat:
        if not (isinstance(cls.Parameters, type) and issubclass(cls.Parameters, Parameters)):
            raise TypeError(f"{cls.__name__}.Parameters must be a subclass of mec_gym.Parameters.")
        name = re.sub(r".*/|-v\d+$", "", cls.env_id)
        words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z0-9]+", name)
        return ScenarioFormat(cls.section or "_".join(words).lower(), cls.Parameters, cls.presets)

    def accounting(self) -> Accounting:
        """How its steps become scores and records."""
        return Accounting(self)

    @cached_property
    def common_info_keys(self) -> tuple[str, ...]:
        """The names of the first rows of `Quantities.table`, which every info carries."""
        return (self.objective.name,)

    @cached_property
    def row_width(self) -> int:
        """How many numbers one step's state holds."""
        return self._layout.width

    def states_from(self, table: Array) -> Any:
        return NamedState(table, self._layout)

    def draw_with_options(
        self, rngs: Sequence[np.random.Generator], options: Mapping[str, object]
    ) -> tuple[Any, Array]:
        """As `draw`, with those of `reset_options` that `reset` was given."""
        return self.draw(rngs)

    def draw(self, rngs: Sequence[np.random.Generator]) -> tuple[Any, Array]:
        """An episode from each generator: its inputs, a state `[steps + 1, episodes]`, and each one's length.

        The last row is observed after the last step, and repeats that step's inputs.
        """
        layout = self._layout
        input_shapes = {name: (self.steps, *shape) for name, shape in layout.inputs.items()}
        table = np.empty((self.steps + 1, len(rngs), layout.width))
        for episode, rng in enumerate(rngs):
            inputs = named_arrays(self.sample(rng, self.steps), "sample")
            check_shapes(inputs, input_shapes, "sample", "a row for each step, of the same shape in every episode")
            carried = named_arrays(self.start(rng), "start")
            check_shapes(carried, layout.carried, "start", "the same in every episode")
            for name, values in inputs.items():
                table[:-1, episode, layout.columns[name]] = values.reshape(self.steps, -1)
            for name, values in carried.items():
                table[:-1, episode, layout.columns[name]] = values.ravel()
        table[-1] = table[-2]
        table[..., -1] = np.arange(self.steps, -1, -1)[:, None]
        return self.states_from(table), np.full(len(rngs), self.steps)

    def observations_of(self, state: Any) -> Array:
        """What `observe` gives, checked, and in the type of the observation space."""
        observations = np.array(self.observe(state), self.observation_space.dtype)
        shape = (len(state), *self.observation_space.shape)
        check_shapes({"the result": observations}, {"the result": shape}, "observe", "a row for each step")
        if not np.isfinite(observations).all():
            step, entry = np.argwhere(~np.isfinite(observations))[0]
            raise ValueError(
                f"Entry {entry} from observe is {observations[step, entry]}, with steps_left = "
                f"{state.steps_left[step]:.0f}. It must be finite, even after an episode's last step."
            )
        return observations

    def play(self, state: Any, actions: Array) -> Any:
        """What `step` gives, checked, as `Quantities`."""
        results = self._step_results(state.playable(), actions)
        shapes = {name: (len(state), *shape) for name, shape in self._quantity_shapes.items()}
        check_shapes(results, shapes, "step", f"a row for each of the {len(state)} steps that it was given")
        values = results.pop(self.objective.name)
        own = {name: np.moveaxis(result, 0, -1) for name, result in results.items()}
        return Quantities(values[None], **own)

    def transition(self, state: Any, quantities: Any, following: Any) -> None:
        """Write into the following state whatever a step hands on."""
        for name in self._layout.carried:
            values = np.moveaxis(quantities.own[NEXT + name], -1, 0)
            following.table[:, self._layout.columns[name]] = values.reshape(len(values), -1)

    def user_spaces(self, split: UserSplit, user: int) -> tuple[spaces.Box, spaces.Space[Any]]:
        """One user's observation space and action space."""
        return split.observation_space(self.observation_space, user), split.action_space(self.action_space, user)

    def play_users(self, state: Any, actions: Array, users: int) -> tuple[Any, Any]:
        """The steps' quantities `[n]`, and each user's `[n, users]`. By default each has an equal share."""
        quantities = self.play(state, actions)
        each_user = quantities.own.get(f"user_{self.objective.name}")
        if each_user is None:
            each_user = np.tile(quantities.value / users, (users, 1))
        return quantities, Quantities(each_user.T[None])

    def scene_of(self, state: Any, actions: Array | None) -> Any:
        """What the frame of a state `[1]` shows. `actions` is None if it has not been played."""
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
        """How many of the last states a frame needs for `scene_with_history`."""
        return 0

    def scene_with_history(self, scene: Any, recent_states: Any) -> Any:
        return scene

    def policy_interfaces(self) -> tuple[str, ...]:
        """Every interface whose trained policies fit."""
        return (self.interface,)

    def board_name(self) -> str:
        """The interface, and whatever else changes what actions mean."""
        return self.interface

    def resolved_defaults(self) -> dict[str, Any]:
        """What the options with an automatic default come to on this scenario."""
        return {}

    def has_recorded_options(self) -> bool:
        """False if the rules have been changed in place since `options` was recorded."""
        return self.parameters is self.scenario.parameters

    # What training calls.

    def observation_scales(self) -> tuple[Array, Array]:
        """The shift and the scale that bring each entry of an observation near to a standard normal."""
        observations = self.observations_of(self._random_play().states.flat()).astype(float)
        spreads = observations.std(axis=0)
        varies = spreads > 1e-6 * np.abs(observations).max(axis=0)
        sizes = np.abs(observations[0])
        return np.median(observations, axis=0), np.where(varies, spreads, np.where(sizes > 0, sizes, 1))

    def soften_penalty(self, share: float, original: Self) -> None:
        """Charge only this share of the `original` task's penalty, as some recipes do early in a run."""

    def interchangeable_users(self) -> int:
        """How many users can share one network's weights, or 1 if they cannot."""
        return 1

    def graph_inputs(self) -> Any:
        """What gives a graph network its nodes, if the task has any."""
        return None

    # What is found by trying the task's own methods. It is found on first use, once a subclass has set its attributes.

    @cached_property
    def reference_has_actions(self) -> bool:
        inputs, _ = self.draw([np.random.default_rng(0)])
        return self.accounting().reference_of(inputs).values is None

    @cached_property
    @global_generators_kept()
    def _layout(self) -> Layout:
        rng = np.random.default_rng(0)
        inputs = named_arrays(self.sample(rng, self.steps), "sample")
        carried = named_arrays(self.start(rng), "start")
        check_names(inputs, (), "sample")
        check_names(carried, inputs, "start")
        input_shapes = {name: values.shape[1:] for name, values in inputs.items()}
        return Layout(input_shapes, {name: values.shape for name, values in carried.items()})

    @cached_property
    @global_generators_kept()
    def _quantity_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of what `step` returns for one step."""
        rng = np.random.default_rng(0)
        inputs, _ = self.draw([rng])
        results = self._step_results(inputs[0], random_actions(self.action_space, rng, 1))
        check_names(results, self._layout.shapes, "step")
        required = {self.objective.name: ()} | {NEXT + name: shape for name, shape in self._layout.carried.items()}
        if missing := [name for name in required if name not in results]:
            raise ValueError(f"step must return {missing[0]!r}, and gives only {[*results]}.")
        if strays := [name for name in results if name.startswith(NEXT) and name not in required]:
            raise ValueError(f"step returns {strays[0]!r}, but start returns no {strays[0].removeprefix(NEXT)!r}.")
        shapes = {name: values.shape[1:] for name, values in results.items()} | required
        per_user = f"user_{self.objective.name}"
        if per_user in shapes and (split := self.user_split()) is not None:
            shapes[per_user] = (split.users,)
        return shapes

    def _step_results(self, state: Any, actions: Array) -> dict[str, Array]:
        # This copies them too, so that a task cannot change its caller's array.
        own_actions = np.array(actions, float if isinstance(self.action_space, spaces.Box) else np.int64)
        return named_arrays(self.step(state, own_actions), "step")

    @cached_property
    def _typical_value(self) -> float:
        return float(np.abs(self._random_play().quantities.value).mean()) or 1.0

    @global_generators_kept()
    def _random_play(self) -> Trajectories:
        rng = np.random.default_rng(0)
        inputs, _ = self.draw([rng] * max(_RANDOM_STEPS // self.steps, 1))

        def decide(step: int, state: Any) -> Array:
            return random_actions(self.action_space, rng, len(state))

        return roll_out(inputs[: _RANDOM_STEPS + 1], decide, self.play, self.transition)
