"""Runs a problem's own methods, and converts between their named arrays and the tables that episodes use."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_gym.core.actions import random_actions
from mec_gym.core.quantities import Quantities
from mec_gym.core.returned_values import NEXT, check_names, check_shapes, named_arrays
from mec_gym.core.states import Layout, NamedState
from mec_gym.core.trajectories import Trajectories, roll_out
from mec_gym.support.checks import Array, choice
from mec_gym.support.generators import global_generators_kept

# Random play on about this many steps gives the scales of rewards and observations.
_RANDOM_STEPS = 2000


class MethodRunner:
    """It learns names and shapes by trying the methods on first use, and holds every later result to those."""

    def __init__(self, task: Any) -> None:
        self._task = task

    def draw(self, rngs: Sequence[np.random.Generator]) -> tuple[NamedState, Array]:
        layout = self.layout
        input_shapes = {name: (self._task.steps, *shape) for name, shape in layout.inputs.items()}
        table = np.empty((self._task.steps + 1, len(rngs), layout.width))
        for episode, rng in enumerate(rngs):
            inputs = named_arrays(self._task.sample(rng, self._task.steps), "sample")
            check_shapes(inputs, input_shapes, "sample", "a row for each step, of the same shape in every episode")
            carried = named_arrays(self._task.start(rng), "start")
            check_shapes(carried, layout.carried, "start", "the same in every episode")
            for name, values in inputs.items():
                table[:-1, episode, layout.columns[name]] = values.reshape(self._task.steps, -1)
            for name, values in carried.items():
                table[:-1, episode, layout.columns[name]] = values.ravel()
        table[-1] = table[-2]
        table[..., -1] = np.arange(self._task.steps, -1, -1)[:, None]
        return NamedState(table, layout), np.full(len(rngs), self._task.steps)

    def observe(self, state: NamedState) -> Array:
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
        results = self._step_results(state.playable(), actions)
        shapes = {name: (len(state), *shape) for name, shape in self._quantity_shapes.items()}
        check_shapes(results, shapes, "step", f"a row for each of the {len(state)} steps that it was given")
        values = results.pop(self._task.objective.name)
        own = {name: np.moveaxis(result, 0, -1) for name, result in results.items()}
        return Quantities(values[None], **own)

    def transition(self, state: NamedState, quantities: Quantities, following: NamedState) -> None:
        for name in self.layout.carried:
            values = np.moveaxis(quantities.own[NEXT + name], -1, 0)
            following.table[:, self.layout.columns[name]] = values.reshape(len(values), -1)

    def plain_numbers(self) -> tuple[str, ...]:
        """The further quantities that are one number a step."""
        shapes = self._quantity_shapes
        names = [name for name in shapes if name != self._task.objective.name and not name.startswith(NEXT)]
        return tuple(name for name in names if shapes[name] == ())

    def check_info_keys(self) -> None:
        allowed = self.plain_numbers()
        for key in self._task.info_keys:
            choice("info key, which must be one number a step:", key, allowed)

    def observation_scales(self) -> tuple[Array, Array]:
        observations = self.observe(self._random_play().states.flat()).astype(float)
        spreads = observations.std(axis=0)
        varies = spreads > 1e-6 * np.abs(observations).max(axis=0)
        sizes = np.abs(observations[0])
        return np.median(observations, axis=0), np.where(varies, spreads, np.where(sizes > 0, sizes, 1))

    @cached_property
    @global_generators_kept()
    def layout(self) -> Layout:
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
        return Layout(input_shapes, {name: values.shape for name, values in carried.items()})

    @cached_property
    @global_generators_kept()
    def _quantity_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of what `step` returns for one step."""
        rng = np.random.default_rng(0)
        inputs, _ = self.draw([rng])
        results = self._step_results(inputs[0], random_actions(self._task.action_space, rng, 1))
        check_names(results, self.layout.shapes, "step")
        required = {self._task.objective.name: ()} | {NEXT + name: shape for name, shape in self.layout.carried.items()}
        if missing := [name for name in required if name not in results]:
            raise ValueError(f"step must return {missing[0]!r}, and gives only {[*results]}.")
        if strays := [name for name in results if name.startswith(NEXT) and name not in required]:
            raise ValueError(f"step returns {strays[0]!r}, but start returns no {strays[0].removeprefix(NEXT)!r}.")
        shapes = {name: values.shape[1:] for name, values in results.items()} | required
        per_user = f"user_{self._task.objective.name}"
        if per_user in shapes and (split := self._task.user_split()) is not None:
            shapes[per_user] = (split.users,)
        return shapes

    def _step_results(self, state: Any, actions: Array) -> dict[str, Array]:
        # This copies them too, so that a task cannot change its caller's array.
        own_actions = np.array(actions, float if isinstance(self._task.action_space, spaces.Box) else np.int64)
        return named_arrays(self._task.step(state, own_actions), "step")

    @cached_property
    def typical_value(self) -> float:
        """The mean size of the objective under random play."""
        return float(np.abs(self._random_play().quantities.value).mean()) or 1.0

    @global_generators_kept()
    def _random_play(self) -> Trajectories:
        rng = np.random.default_rng(0)
        inputs, _ = self.draw([rng] * max(_RANDOM_STEPS // self._task.steps, 1))

        def decide(step: int, state: Any) -> Array:
            return random_actions(self._task.action_space, rng, len(state))

        return roll_out(inputs[: _RANDOM_STEPS + 1], decide, self.play, self.transition)
