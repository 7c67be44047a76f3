"""A batch of running episodes: the one engine behind single environments, vector environments and scoring."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mec_gym.engine.ledger import Ledger
from mec_gym.engine.task import Task
from mec_gym.model import Block
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array, choice
from mec_gym.support.compiling import compiled

MAX_SCRIPT_BYTES = 2_000_000_000


class Step(NamedTuple):
    """One step of a batch of episodes, as listeners hear it. `clocks` counts the steps before it."""

    script: Array
    clocks: Array
    rows: Array
    actions: Array | None
    ledger: Ledger
    ended: Array


@compiled
def _move_on(flat_script: Array, positions: Array, rows: Array) -> None:
    """Step each position and fetch its row. Past the end, that is the last one."""
    count, width = rows.shape
    last = len(flat_script) // width - 1
    assert last >= 0
    for episode in range(count):
        positions[episode] += count
        start = min(positions[episode], last) * width
        for column in range(width):
            rows[episode, column] = flat_script[start + column]


class Episodes:
    """Each episode is drawn whole when it starts, so its blocks never depend on the actions.

    Attributes:
        script: `[steps + 1, count, row_width]`, the rows as drawn.
        rows: `[count, row_width]`, the rows to be played next.
        played: the rows and actions of the last step, for rendering.
        listeners: called after each step, whatever wraps the environment.
    """

    listeners: tuple[Callable[[Step], None], ...] = ()

    def __init__(self, task: Task, count: int) -> None:
        if (size := 8 * (task.steps + 1) * count * task.row_width) > MAX_SCRIPT_BYTES:
            raise ValueError(
                f"{count:,} episodes of {task.steps:,} blocks take {size:,} bytes; the limit is {MAX_SCRIPT_BYTES:,}. "
                "Use fewer environments or shorter episodes."
            )
        self.task, self.count = task, count
        self.script = np.empty((0, count, task.row_width))
        self.rows = np.empty((count, task.row_width))
        self.played: tuple[Array, Array] | None = None
        # Positions in the flattened script, which is faster to index than by step and episode.
        self._at, self._stop = np.zeros(count, np.int64), np.zeros(count, np.int64)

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
        block = _first_block(options or {})
        script, lengths = self.task.draw(rngs)
        if block is not None:
            self.task.place(block, script[0])
        self._load(script, lengths, which)

    @classmethod
    def scripted(cls, task: Task, script: Array, lengths: Array) -> "Episodes":
        """Episodes that are already drawn, at their start."""
        episodes = cls(task, len(lengths))
        episodes._load(script, lengths, None)
        return episodes

    def replay(self, which: slice) -> "Episodes":
        """Some of these episodes again, from their start."""
        return self.scripted(self.task, self.script[:, which], self.lengths[which])

    def _load(self, script: Array, lengths: Array, which: Array | None) -> None:
        if which is None or len(which) == self.count:
            which, self.script = np.arange(self.count), np.ascontiguousarray(script)
        else:
            self.script[:, which] = script
        self._at[which], self._stop[which] = which, which + lengths * self.count
        self.rows[which] = script[0]

    def observe(self) -> Array:
        return self.task.observe(self.rows)

    def step(self, actions: Array) -> tuple[Array, Ledger]:
        """Play checked actions. Return the rewards and the ledger, which mean nothing for an ended episode."""
        ledger = self.task.play(self.rows, actions)
        return self.advance(ledger, actions), ledger

    def advance(self, ledger: Ledger, actions: Array | None = None) -> Array:
        """Move on from a step that cost `ledger`, and return its rewards."""
        task, rows = self.task, self.rows
        self.rows = np.empty(rows.shape)
        _move_on(self.script.ravel(), self._at, self.rows)
        task.carry(rows, ledger, self.rows)
        self.played = None if actions is None else (rows, actions)
        for listener in self.listeners:
            listener(Step(self.script, self.clocks - 1, rows, actions, ledger, self.ended))
        return task.rewards(rows, ledger)


def _first_block(options: Mapping[str, object]) -> Block | None:
    for key in options:
        choice("reset option", key, ["block"])
    block = options.get("block")
    if block is not None and not isinstance(block, Block):
        raise TypeError(f"options['block'] must be a Block, got {type(block).__name__}.")
    return block
