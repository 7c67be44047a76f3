"""Logs what a learner does with its environments during one run, and enforces the budget.

The log is a folder of append-only files, so every thread, worker process and copy of an environment shares it. The file
`steps` has one byte for each step, and the file `seeds` one for each seed given out. An append is atomic, so their
sizes are counters that need no lock.
"""

import os
import threading
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from mec_gym.track.definition import OVERSHOOT

# No evaluation, and no built-in learner, has a seed this large.
_FIRST_DEFAULT_SEED = 2**96
# Each run has its own range of this many default seeds.
_DEFAULT_SEEDS_PER_RUN = 2**48


class BudgetError(RuntimeError):
    """A learner took more steps than it may."""


class Feedback(StrEnum):
    """The learning signal that a step gave. The value is the byte that the step adds to the log."""

    REWARD = "e"
    LOG_REWARD = "l"
    REGRET = "o"


class Event(StrEnum):
    """Something that the run's notes may need to report. The value is the name of a file in the log."""

    WRAPPED = "wrapped"
    IN_WORKER = "in worker"
    SCORED_SEED = "scored seed"
    UNSEEDED_WORKER = "unseeded worker"


def current_thread_id() -> str:
    """Return a text that identifies this thread among all the processes of the machine."""
    return f"{os.getpid()}:{threading.get_ident()}"


@dataclass(frozen=True)
class RunLog:
    """A handle on one run's log. Its fields are plain data, because an environment's spec holds them.

    Attributes:
        folder: the temporary folder of the log's files, which is removed when the run ends.
        budget_steps: the number of steps that the run may take.
        seed: the run's seed.
        scored_episodes: how many episodes will score the policy.
        learner_thread: the `current_thread_id()` of the thread that called the learner.
    """

    folder: str
    budget_steps: int
    seed: int
    scored_episodes: int
    learner_thread: str

    def add_steps(self, count: int, feedback: Feedback) -> None:
        """Count the steps, and raise a `BudgetError` if they exceed the budget."""
        steps_used = self._append("steps", feedback.value * count)
        self.check_budget(steps_used)

    def check_budget(self, steps_used: int) -> None:
        if steps_used > self.budget_steps * (1 + OVERSHOOT):
            raise BudgetError(
                f"The learner took {steps_used:,} steps, over its budget of {self.budget_steps:,} by more than "
                f"{OVERSHOOT:.0%}. Every step of every environment from make_env counts, so ask for fewer or use "
                "shorter rollouts."
            )

    def steps_used(self) -> int:
        return len(self._read("steps"))

    def feedback(self) -> list[Feedback]:
        """Return the kinds of feedback that the steps have given so far."""
        steps = self._read("steps")
        return [kind for kind in Feedback if kind.value in steps]

    def add_event(self, event: Event, detail: str) -> None:
        self._append(event.value, f"{detail}\n")

    def details(self, event: Event) -> list[str]:
        """Return the distinct details that were logged for the event. The list is empty if it never happened."""
        return sorted(set(self._read(event.value).splitlines()))

    @property
    def is_in_worker_process(self) -> bool:
        return not self.learner_thread.startswith(f"{os.getpid()}:")

    def next_seeds(self, count: int) -> range | None:
        """Return `count` unused seeds that follow from the run's seed.

        Outside the learner's own thread the result is None. Other threads and processes would ask in an unpredictable
        order, so their seeds would not be reproducible.
        """
        if current_thread_id() != self.learner_thread:
            return None
        seeds_given = self._append("seeds", "s" * count)
        stop = _FIRST_DEFAULT_SEED + self.seed * _DEFAULT_SEEDS_PER_RUN + seeds_given
        return range(stop - count, stop)

    def _append(self, name: str, text: str) -> int:
        """Append the text to a file of the log, and return the file's new size in bytes."""
        try:
            file = os.open(Path(self.folder, name), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        except FileNotFoundError:
            raise BudgetError("These steps cannot be counted: the run is over, or is on another machine.") from None
        try:
            os.write(file, text.encode())
            return os.fstat(file).st_size
        finally:
            os.close(file)

    def _read(self, name: str) -> str:
        path = Path(self.folder, name)
        return path.read_text(encoding="utf-8") if path.exists() else ""
