"""Runs a problem's own methods, and converts between their named arrays and the tables that episodes use."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mec_gym.core.actions import random_actions
from mec_gym.core.objective import Objective
from mec_gym.core.quantities import Quantities
from mec_gym.core.returned_values import NEXT, check_names, check_shapes, named_arrays
from mec_gym.core.states import NamedState, StateLayout
from mec_gym.core.trajectories import Trajectories, roll_out
from mec_gym.core.type_aliases import ActionSpace
from mec_gym.core.users import UserSplit
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.generators import preserve_global_generators

# Random play on about this many steps gives the scales of rewards and observations.
_RANDOM_STEPS = 2000
# An observation whose standard deviation is under this share of its size is treated as constant.
_MIN_RELATIVE_SPREAD = 1e-6


class _TaskMethods(Protocol):
    """The part of a `Problem` that its author writes. `Problem` itself imports this module."""

    steps: int
    objective: Objective
    observation_space: spaces.Box
    action_space: ActionSpace

    @property
    def info_keys(self) -> tuple[str, ...]: ...
    def sample(self, rng: np.random.Generator, steps: int) -> Mapping[str, ArrayLike]: ...
    def start(self, rng: np.random.Generator) -> Mapping[str, ArrayLike]: ...
    def observe(self, state: NamedState) -> Array: ...
    def step(self, state: NamedState, actions: Array) -> Mapping[str, ArrayLike]: ...
    def user_split(self) -> UserSplit | None: ...


class MethodRunner:
    """Calls a task's `sample`, `start`, `observe` and `step`, and checks what they return.

    It learns the names and the shapes by trying the methods on first use, and requires every later result to match.
    """

    def __init__(self, task: _TaskMethods) -> None:
        self._task = task

    def draw(self, rngs: Sequence[np.random.Generator]) -> tuple[NamedState, Array]:
        """Draw an episode from each generator. Return the inputs `[steps + 1, episodes]` and each episode's length."""
        layout = self.layout
        steps = self._task.steps
        input_shapes = {name: (steps, *shape) for name, shape in layout.inputs.items()}
        table = np.empty((steps + 1, len(rngs), layout.width))
        for episode, rng in enumerate(rngs):
            inputs = named_arrays(self._task.sample(rng, steps), "sample")
            check_shapes(inputs, input_shapes, "sample", "a row for each step, of the same shape in every episode")
            carried = named_arrays(self._task.start(rng), "start")
            check_shapes(carried, layout.carried, "start", "the same in every episode")
            for name, values in inputs.items():
                table[:-1, episode, layout.columns[name]] = values.reshape(steps, -1)
            for name, values in carried.items():
                table[:-1, episode, layout.columns[name]] = values.ravel()

        # The row after the last step repeats that step's inputs. The last column is `steps_left`.
        table[-1] = table[-2]
        table[..., -1] = np.arange(steps, -1, -1)[:, None]
        return NamedState(table, layout), np.full(len(rngs), steps)

    def observe(self, state: NamedState) -> Array:
        """Call the task's `observe`, and return a checked copy in the type of the observation space."""
        observations = np.array(self._task.observe(state), self._task.observation_space.dtype)
        shape = (len(state), *self._task.observation_space.shape)
        if observations.shape != shape:
            raise ValueError(
                f"The result from observe has the shape {observations.shape}, and must have {shape}: a row for each "
                "step, of the size of observation_space."
            )
        if not np.isfinite(observations).all():
            step, entry = np.argwhere(~np.isfinite(observations))[0]
            raise ValueError(
                f"Entry {entry} from observe is {observations[step, entry]}, with steps_left = "
                f"{state.steps_left[step]:.0f}. It must be finite, even after an episode's last step."
            )
        return observations

    def play(self, state: NamedState, actions: Array) -> Quantities:
        """Call the task's `step`, and return its checked results with the batch on their last axis."""
        results = self._step_results(state.playable(), actions)
        shapes = {name: (len(state), *shape) for name, shape in self._quantity_shapes.items()}
        check_shapes(results, shapes, "step", f"a row for each of the {len(state)} steps that it was given")
        values = results.pop(self._task.objective.name)
        own = {name: np.moveaxis(result, 0, -1) for name, result in results.items()}
        return Quantities(values[None], **own)

    def transition(self, state: NamedState, quantities: Quantities, next_state: NamedState) -> None:
        """Copy each `next_NAME` of a step's results into the field `NAME` of the next state."""
        for name in self.layout.carried:
            values = np.moveaxis(quantities.own[NEXT + name], -1, 0)
            next_state.table[:, self.layout.columns[name]] = values.reshape(len(values), -1)

    def scalar_quantity_names(self) -> tuple[str, ...]:
        """Return the names of the quantities, apart from the objective, that are one number for each step."""
        shapes = self._quantity_shapes
        names = [name for name in shapes if name != self._task.objective.name and not name.startswith(NEXT)]
        return tuple(name for name in names if shapes[name] == ())

    def check_info_keys(self) -> None:
        allowed = self.scalar_quantity_names()
        for key in self._task.info_keys:
            check_choice("info key, which must be one number a step:", key, allowed)

    def observation_scales(self) -> tuple[Array, Array]:
        """Return each observation entry's median and its standard deviation under random play.

        A constant entry gets its own size as its scale, or 1 if it is 0.
        """
        states = self._random_play().states.flat()
        observations = self.observe(states).astype(float)
        spreads = observations.std(axis=0)
        varies = spreads > _MIN_RELATIVE_SPREAD * np.abs(observations).max(axis=0)
        sizes = np.abs(observations[0])
        constant_scales = np.where(sizes > 0, sizes, 1)
        return np.median(observations, axis=0), np.where(varies, spreads, constant_scales)

    @cached_property
    @preserve_global_generators()
    def layout(self) -> StateLayout:
        """The state's fields and columns, found by one trial call of `sample` and `start`."""
        rng = np.random.default_rng(0)
        inputs = named_arrays(self._task.sample(rng, self._task.steps), "sample")
        carried = named_arrays(self._task.start(rng), "start")
        check_names(inputs, (), "sample")
        check_names(carried, inputs, "start")
        for name, values in inputs.items():
            if values.shape[:1] != (self._task.steps,):
                raise ValueError(
                    f"{name!r} from sample has the shape {values.shape}, and needs a row for each of the "
                    f"{self._task.steps} steps. To keep it for a whole episode, repeat it: np.stack([{name}] * steps)."
                )
        input_shapes = {name: values.shape[1:] for name, values in inputs.items()}
        carried_shapes = {name: values.shape for name, values in carried.items()}
        return StateLayout(input_shapes, carried_shapes)

    @cached_property
    @preserve_global_generators()
    def _quantity_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each result of `step` must have for one step, found by one trial call."""
        rng = np.random.default_rng(0)
        inputs, _ = self.draw([rng])
        results = self._step_results(inputs[0], random_actions(self._task.action_space, rng, 1))
        check_names(results, self.layout.shapes, "step")

        required_shapes: dict[str, tuple[int, ...]] = {self._task.objective.name: ()}
        for name, shape in self.layout.carried.items():
            required_shapes[NEXT + name] = shape
        for name in required_shapes:
            if name not in results:
                raise ValueError(f"step must return {name!r}, and gives only {list(results)}.")
        for name in results:
            if name.startswith(NEXT) and name not in required_shapes:
                raise ValueError(f"step returns {name!r}, but start returns no {name.removeprefix(NEXT)!r}.")

        shapes = {name: values.shape[1:] for name, values in results.items()}
        shapes.update(required_shapes)
        per_user_name = f"user_{self._task.objective.name}"
        if per_user_name in shapes:
            split = self._task.user_split()
            if split is not None:
                shapes[per_user_name] = (split.users,)
        return shapes

    def _step_results(self, state: NamedState, actions: Array) -> dict[str, Array]:
        # The conversion also copies the actions, so that a task cannot change its caller's array.
        own_actions = np.array(actions, float if isinstance(self._task.action_space, spaces.Box) else np.int64)
        return named_arrays(self._task.step(state, own_actions), "step")

    @cached_property
    def typical_value(self) -> float:
        """The mean size of the objective under random play, or 1 if that is 0."""
        values = self._random_play().quantities.value
        mean_size = float(np.abs(values).mean())
        return mean_size or 1.0

    @preserve_global_generators()
    def _random_play(self) -> Trajectories:
        """Play random actions from a fixed seed, so that the scales are the same in every process."""
        rng = np.random.default_rng(0)
        episode_count = max(_RANDOM_STEPS // self._task.steps, 1)
        inputs, _ = self.draw([rng] * episode_count)

        def decide(step: int, state: NamedState) -> Array:
            return random_actions(self._task.action_space, rng, len(state))

        return roll_out(inputs[: _RANDOM_STEPS + 1], decide, self.play, self.transition)
