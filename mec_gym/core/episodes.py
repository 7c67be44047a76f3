"""A batch of running episodes: the one engine behind single environments, vector environments and scoring."""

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
from mec_gym.support.checks import Array, choice
from mec_gym.support.compiling import compiled
from mec_gym.support.usage import Use, record_use

MAX_INPUT_BYTES = 2_000_000_000


class Step(NamedTuple):
    """One step of a batch of episodes, as listeners hear it. `clocks` counts the steps before it."""

    inputs: StateTable
    clocks: Array
    state: StateTable
    actions: Array | None
    quantities: Quantities
    ended: Array


@compiled
def _next_rows(flat_inputs: Array, positions: Array, rows: Array) -> None:
    """Step each position and fetch its row. Past the end, that is the last one."""
    count, width = rows.shape
    last = len(flat_inputs) // width - 1
    assert last >= 0
    for episode in range(count):
        positions[episode] += count
        start = min(positions[episode], last) * width
        for column in range(width):
            rows[episode, column] = flat_inputs[start + column]


class Episodes:
    """Each episode is drawn whole when it starts, so its inputs never depend on the actions.

    Attributes:
        inputs: `[steps + 1, count]`, the states as drawn.
        state: `[count]`, to be played next.
        played: the state and actions of the last step, for rendering.
        history: the states last played, for a task whose frames show them.
        listeners: called after each step, whatever wraps the environment.
        perturb: changes the actions that reach the task, as a data set's noise does.
    """

    history: deque[StateTable] | None = None
    listeners: tuple[Callable[[Step], None], ...] = ()
    perturb: Callable[[Array], Array] | None = None

    def __init__(self, task: Problem, count: int) -> None:
        width = task.row_width
        if (size := 8 * (task.steps + 1) * count * width) > MAX_INPUT_BYTES:
            raise ValueError(
                f"{count:,} episodes of {task.steps:,} blocks take {size:,} bytes; the limit is {MAX_INPUT_BYTES:,}. "
                "Use fewer environments or shorter episodes."
            )
        self.task, self.count = task, count
        self.inputs: Any = task.states_from(np.empty((0, count, width)))
        self.state: Any = task.states_from(np.empty((count, width)))
        self.played: tuple[StateTable, Array] | None = None
        if history_steps := task.frame_history_steps():
            self.history = deque(maxlen=min(task.steps, history_steps))
        # Positions in the flattened inputs, which are faster to index than by step and episode.
        self._at, self._stop = np.zeros(count, np.int64), np.zeros(count, np.int64)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Pickles of 0.1 and 0.2 hold bare tables."""
        if "script" in stored:
            named, played = stored["task"].state_type, stored["played"]
            stored |= {"inputs": named(stored.pop("script")), "state": named(stored.pop("rows"))}
            stored["played"] = played and (named(played[0]), played[1])
        vars(self).update(stored)

    @property
    def clocks(self) -> Array:
        """Steps taken in each episode."""
        return self._at // self.count

    @property
    def lengths(self) -> Array:
        return self._stop // self.count

    @property
    def ended(self) -> Array:
        return self._at >= self._stop

    def has_ended(self, index: int) -> bool:
        """`ended[index]`, in a third of the time."""
        return self._at.item(index) >= self._stop.item(index)

    def start(
        self,
        rngs: Sequence[np.random.Generator],
        which: Array | None = None,
        options: Mapping[str, object] | None = None,
    ) -> None:
        """Start the episodes with indices `which`, or all, each from its generator in `rngs`."""
        record_use(Use("episodes", self.task.env_id))
        for key in options or ():
            choice("reset option", key, self.task.reset_options)
        inputs, lengths = self.task.draw_with_options(rngs, options or {})
        self._load(inputs, lengths, which)

    @classmethod
    def on(cls, task: Problem, inputs: StateTable, lengths: Array) -> "Episodes":
        """Episodes that are already drawn, at their start."""
        episodes = cls(task, len(lengths))
        episodes._load(inputs, lengths, None)
        return episodes

    def replay(self, which: slice) -> "Episodes":
        """Some of these episodes again, from their start."""
        return self.on(self.task, self.inputs[:, which], self.lengths[which])

    def _load(self, inputs: StateTable, lengths: Array, which: Array | None) -> None:
        if which is None or len(which) == self.count:
            which = np.arange(self.count)
            self.inputs = inputs.with_table(np.ascontiguousarray(inputs.table, float))
        else:
            self.inputs.table[:, which] = inputs.table
        self._at[which], self._stop[which] = which, which + lengths * self.count
        self.state.table[which] = inputs.table[0]

    def recent(self, index: int) -> StateTable:
        """One episode's states up to the one last played, as far back as `history` goes. At its start, its first."""
        kept = list(self.history or ())
        states = kept[max(len(kept) - int(self.clocks[index]), 0) :] or [self.state]
        return self.state.with_table(np.array([state.table[index] for state in states]))

    def observe(self) -> Array:
        return self.task.observations_of(self.state)

    @cached_property
    def _action_check(self) -> ActionCheck:
        return ActionCheck(self.task.action_space)

    def checked(self, actions: ArrayLike, batch: tuple[int, ...]) -> Array:
        """An agent's actions, as `step` takes them. `batch` is `()` for a single environment."""
        checked = self._action_check.checked(actions, batch)
        return checked if self.perturb is None else self.perturb(checked)

    def step(self, actions: Array) -> tuple[Array, Quantities]:
        """Play checked actions. Return the rewards and the quantities, which mean nothing for an ended episode."""
        quantities = self.task.play(self.state, actions)
        return self.advance(quantities, actions), quantities

    def advance(self, quantities: Quantities, actions: Array | None = None) -> Array:
        """Move on from a step that gave `quantities`, and return its rewards."""
        task, state = self.task, self.state
        self.state = following = state.with_table(np.empty(state.table.shape))
        _next_rows(self.inputs.table.ravel(), self._at, following.table)
        task.transition(state, quantities, following)
        self.played = None if actions is None else (state, actions)
        if self.history is not None:
            self.history.append(state)
        for listener in self.listeners:
            listener(Step(self.inputs, self.clocks - 1, state, actions, quantities, self.ended))
        return task.rewards(state, quantities)
