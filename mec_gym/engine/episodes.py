"""A batch of running episodes: the one engine behind single environments, vector environments and scoring."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.engine.actions import checked_actions
from mec_gym.engine.costs import Costs
from mec_gym.engine.state import State
from mec_gym.engine.task import Task
from mec_gym.model import Block
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array, choice
from mec_gym.support.compiling import compiled
from mec_gym.support.usage import Use, record_use

MAX_INPUT_BYTES = 2_000_000_000
HISTORY_BLOCKS = 100


class Step(NamedTuple):
    """One step of a batch of episodes, as listeners hear it. `clocks` counts the steps before it."""

    inputs: State
    clocks: Array
    state: State
    actions: Array | None
    costs: Costs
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
    """Each episode is drawn whole when it starts, so its blocks never depend on the actions.

    Attributes:
        inputs: `[steps + 1, count]`, the states as drawn.
        state: `[count]`, to be played next.
        played: the state and actions of the last step, for rendering.
        history: the states last played, for a task with a method `backlog_bits(state)`, whose frames show them.
        listeners: called after each step, whatever wraps the environment.
        perturb: changes the actions that reach the task, as a data set's noise does.
    """

    history: deque[State] | None = None
    listeners: tuple[Callable[[Step], None], ...] = ()
    perturb: Callable[[Array], Array] | None = None

    def __init__(self, task: Task, count: int) -> None:
        width = row_width(task)
        if (size := 8 * (task.steps + 1) * count * width) > MAX_INPUT_BYTES:
            raise ValueError(
                f"{count:,} episodes of {task.steps:,} blocks take {size:,} bytes; the limit is {MAX_INPUT_BYTES:,}. "
                "Use fewer environments or shorter episodes."
            )
        self.task, self.count = task, count
        self.inputs: State = task.state_type(np.empty((0, count, width)))
        self.state: State = task.state_type(np.empty((count, width)))
        self.played: tuple[State, Array] | None = None
        if hasattr(task, "backlog_bits"):
            self.history = deque(maxlen=min(task.steps, HISTORY_BLOCKS))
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

    def start(self, rngs: Generators, which: Array | None = None, options: Mapping[str, object] | None = None) -> None:
        """Start the episodes with indices `which`, or all, each from its generator in `rngs`."""
        record_use(Use("episodes", self.task.env_id))
        self._load(*self.task.draw(rngs, _first_block(options or {})), which)

    @classmethod
    def on(cls, task: Task, inputs: State, lengths: Array) -> "Episodes":
        """Episodes that are already drawn, at their start."""
        episodes = cls(task, len(lengths))
        episodes._load(inputs, lengths, None)
        return episodes

    def replay(self, which: slice) -> "Episodes":
        """Some of these episodes again, from their start."""
        return self.on(self.task, self.inputs[:, which], self.lengths[which])

    def _load(self, inputs: State, lengths: Array, which: Array | None) -> None:
        if which is None or len(which) == self.count:
            which, self.inputs = np.arange(self.count), type(inputs)(np.ascontiguousarray(inputs.table, float))
        else:
            self.inputs.table[:, which] = inputs.table
        self._at[which], self._stop[which] = which, which + lengths * self.count
        self.state.table[which] = inputs.table[0]

    def recent(self, index: int) -> State:
        """One episode's states up to the one last played, as far back as `history` goes. At its start, its first."""
        kept = list(self.history or ())
        states = kept[max(len(kept) - int(self.clocks[index]), 0) :] or [self.state]
        return type(self.state)(np.array([state.table[index] for state in states]))

    def observe(self) -> Array:
        return self.task.observe(self.state)

    def checked(self, actions: ArrayLike, batch: tuple[int, ...]) -> Array:
        """An agent's actions, as `step` takes them. `batch` is `()` for a single environment."""
        checked = checked_actions(self.task.action_space, actions, batch)
        return checked if self.perturb is None else self.perturb(checked)

    def step(self, actions: Array) -> tuple[Array, Costs]:
        """Play checked actions. Return the rewards and the costs, which mean nothing for an ended episode."""
        costs = self.task.play(self.state, actions)
        return self.advance(costs, actions), costs

    def advance(self, costs: Costs, actions: Array | None = None) -> Array:
        """Move on from a step that cost `costs`, and return its rewards."""
        task, state = self.task, self.state
        self.state = following = type(state)(np.empty(state.table.shape))
        _next_rows(self.inputs.table.ravel(), self._at, following.table)
        task.transition(state, costs, following)
        self.played = None if actions is None else (state, actions)
        if self.history is not None:
            self.history.append(state)
        for listener in self.listeners:
            listener(Step(self.inputs, self.clocks - 1, state, actions, costs, self.ended))
        return task.rewards(state, costs)


def row_width(task: Task) -> int:
    """The numbers in one step's state. A task whose width depends on its options sets `row_width`."""
    return getattr(task, "row_width", task.state_type.width)


def _first_block(options: Mapping[str, object]) -> Block | None:
    for key in options:
        choice("reset option", key, ["block"])
    block = options.get("block")
    if block is not None and not isinstance(block, Block):
        raise TypeError(f"options['block'] must be a Block, got {type(block).__name__}.")
    return block
