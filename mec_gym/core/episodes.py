"""Runs a batch of episodes. Single environments, vector environments and scoring all use this one class."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core.actions import ActionCheck
from mec_gym.core.problem import Problem
from mec_gym.core.quantities import Quantities
from mec_gym.core.states import StateTable
from mec_gym.core.type_aliases import AnyState
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.compiling import compiled
from mec_gym.support.usage import ResourceUse, record_use

MAX_INPUT_BYTES = 2_000_000_000
_BYTES_PER_FLOAT = 8


class Step(NamedTuple):
    """One step of a batch of episodes, as it is passed to listeners.

    Attributes:
        inputs: the whole episodes, as they were drawn.
        clocks: how many steps each episode had taken before this one.
        state: the state that was played.
        ended: whether each episode is over after this step.
    """

    inputs: StateTable
    clocks: Array
    state: StateTable
    actions: Array | None
    quantities: Quantities
    ended: Array


@compiled
def _fetch_next_rows(flat_inputs: Array, positions: Array, rows: Array) -> None:
    """Advance each position by one step, and copy its row of the inputs into `rows`. Past the end, copy the last."""
    count, width = rows.shape
    last_row = len(flat_inputs) // width - 1
    assert last_row >= 0
    for episode in range(count):
        positions[episode] += count
        start = min(positions[episode], last_row) * width
        for column in range(width):
            rows[episode, column] = flat_inputs[start + column]


class Episodes:
    """A batch of `count` running episodes of one task.

    Each episode's random inputs are all drawn when it starts, so they never depend on the actions.

    Attributes:
        inputs: `[steps + 1, count]`, the states as drawn.
        state: `[count]`, the state to be played next.
        played: the state and actions of the last step, for rendering.
        history: the states last played, for a task whose frames show them.
        listeners: functions that are called after each step, whatever wraps the environment.
        perturb: changes the actions that reach the task, as a data set's noise does.
        _at, _stop: each episode's present position and its end, as `step * count + episode`. This is an index into
            the flattened inputs, which are faster to index than by step and episode.
    """

    history: deque[StateTable] | None = None
    listeners: tuple[Callable[[Step], None], ...] = ()
    perturb: Callable[[Array], Array] | None = None

    def __init__(self, task: Problem, count: int) -> None:
        width = task.row_width
        size_bytes = _BYTES_PER_FLOAT * (task.steps + 1) * count * width
        if size_bytes > MAX_INPUT_BYTES:
            raise ValueError(
                f"{count:,} episodes of {task.steps:,} blocks take {size_bytes:,} bytes; "
                f"the limit is {MAX_INPUT_BYTES:,}. Use fewer environments or shorter episodes."
            )

        self.task = task
        self.count = count
        self.inputs: AnyState = task.states_from(np.empty((0, count, width)))
        self.state: AnyState = task.states_from(np.empty((count, width)))
        self.played: tuple[StateTable, Array] | None = None
        history_steps = task.frame_history_steps()
        if history_steps:
            self.history = deque(maxlen=min(task.steps, history_steps))
        self._at = np.zeros(count, np.int64)
        self._stop = np.zeros(count, np.int64)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Restore a pickle. Those of versions 0.1 and 0.2 hold plain arrays, under the names `script` and `rows`."""
        if "script" in stored:
            state_type = stored["task"].state_type
            stored["inputs"] = state_type(stored.pop("script"))
            stored["state"] = state_type(stored.pop("rows"))
            played = stored["played"]
            if played:
                stored["played"] = (state_type(played[0]), played[1])
        vars(self).update(stored)

    @property
    def clocks(self) -> Array:
        """The number of steps taken in each episode."""
        return self._at // self.count

    @property
    def lengths(self) -> Array:
        """The number of steps that each episode has in all."""
        return self._stop // self.count

    @property
    def ended(self) -> Array:
        return self._at >= self._stop

    def has_ended(self, index: int) -> bool:
        """Return `ended[index]`, in a third of the time."""
        return self._at.item(index) >= self._stop.item(index)

    def start(
        self,
        rngs: Sequence[np.random.Generator],
        which: Array | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        """Start the episodes with indices `which`, or all, each from its generator in `rngs`."""
        record_use(ResourceUse("episodes", self.task.env_id))
        options = options or {}
        for key in options:
            check_choice("reset option", key, self.task.reset_options)
        inputs, lengths = self.task.draw_with_options(rngs, options)
        self._load(inputs, lengths, which)

    @classmethod
    def from_inputs(cls, task: Problem, inputs: StateTable, lengths: Array) -> "Episodes":
        """Make a batch from episodes that are already drawn, at their first step."""
        episodes = cls(task, len(lengths))
        episodes._load(inputs, lengths, None)
        return episodes

    def replay(self, which: slice) -> "Episodes":
        """Return a new batch with some of these episodes, at their first step."""
        return self.from_inputs(self.task, self.inputs[:, which], self.lengths[which])

    def _load(self, inputs: StateTable, lengths: Array, which: Array | None) -> None:
        """Replace the episodes with indices `which`, or all, by newly drawn ones."""
        if which is None or len(which) == self.count:
            which = np.arange(self.count)
            self.inputs = inputs.with_table(np.ascontiguousarray(inputs.table, float))
        else:
            self.inputs.table[:, which] = inputs.table
        self._at[which] = which
        self._stop[which] = which + lengths * self.count
        self.state.table[which] = inputs.table[0]

    def recent_states(self, index: int) -> StateTable:
        """Return the states that one episode has played, as far back as `history` goes.

        Before the episode's first step, the result is its first state.
        """
        history = list(self.history or ())
        # The history may reach back into the previous episode.
        steps_taken = int(self.clocks[index])
        first_own = max(len(history) - steps_taken, 0)
        states = history[first_own:] or [self.state]
        rows = [state.table[index] for state in states]
        return self.state.with_table(np.array(rows))

    def observe(self) -> Array:
        return self.task.observations_of(self.state)

    @cached_property
    def _action_check(self) -> ActionCheck:
        return ActionCheck(self.task.action_space)

    def checked(self, actions: ArrayLike, batch: tuple[int, ...]) -> Array:
        """Check an agent's actions, and return them as `step` takes them. `batch` is `()` for a single environment."""
        checked = self._action_check.checked(actions, batch)
        return checked if self.perturb is None else self.perturb(checked)

    def step(self, actions: Array) -> tuple[Array, Quantities]:
        """Play checked actions. Return the rewards and the quantities, which mean nothing for an ended episode."""
        quantities = self.task.play(self.state, actions)
        return self.advance(quantities, actions), quantities

    def advance(self, quantities: Quantities, actions: Array | None = None) -> Array:
        """Go to the next state after a step that gave `quantities`, and return that step's rewards."""
        task = self.task
        state = self.state
        next_state = state.with_table(np.empty(state.table.shape))
        self.state = next_state
        _fetch_next_rows(self.inputs.table.ravel(), self._at, next_state.table)
        task.transition(state, quantities, next_state)

        self.played = None if actions is None else (state, actions)
        if self.history is not None:
            self.history.append(state)
        for listener in self.listeners:
            listener(Step(self.inputs, self.clocks - 1, state, actions, quantities, self.ended))
        return task.rewards(state, quantities)
