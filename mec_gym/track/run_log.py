"""What a learner has done with its environments in one run.

It is kept in files, so that it holds for every thread, worker process and copy of an environment.
"""

import os
import threading
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from mec_gym.track.definition import OVERSHOOT

# No evaluation, and no built-in learner, has a seed this large.
_FIRST_DEFAULT_SEED = 2**96


class BudgetError(RuntimeError):
    """A learner took more steps than it may."""


class Feedback(StrEnum):
    """What a step could teach. The value is the byte that the step adds to the log."""

    REWARD = "e"
    LOG_REWARD = "l"
    REGRET = "o"


class Event(StrEnum):
    """What a run's notes must tell of. The value names a file of the log."""

    WRAPPED = "wrapped"
    IN_WORKER = "in worker"
    SCORED_SEED = "scored seed"
    UNSEEDED_WORKER = "unseeded worker"


def present_thread() -> str:
    return f"{os.getpid()}:{threading.get_ident()}"


@dataclass(frozen=True)
class RunLog:
    """The fields are plain data, since an environment's spec holds them.

    Attributes:
        folder: it exists while the run does.
        budget_steps, seed: the run's.
        scored_episodes: how many episodes will score the policy.
        learner_thread: `present_thread()` where the learner was called.
    """

    folder: str
    budget_steps: int
    seed: int
    scored_episodes: int
    learner_thread: str

    def add_steps(self, count: int, feedback: Feedback) -> None:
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
        """The kinds that the steps so far gave."""
        steps = self._read("steps")
        return [kind for kind in Feedback if kind.value in steps]

    def add_event(self, event: Event, detail: str) -> None:
        self._append(event.value, f"{detail}\n")

    def details(self, event: Event) -> list[str]:
        """Each one once. The list is empty if the event never happened."""
        return sorted(set(self._read(event.value).splitlines()))

    @property
    def is_in_worker_process(self) -> bool:
        return not self.learner_thread.startswith(f"{os.getpid()}:")

    def next_seeds(self, count: int) -> range | None:
        """Seeds that follow from the run's, each given once.

        Only the learner's own thread gets any. Other threads and processes would ask in an order that is left to
        chance.
        """
        if present_thread() != self.learner_thread:
            return None
        given = self._append("seeds", "s" * count)
        stop = _FIRST_DEFAULT_SEED + self.seed * 2**48 + given
        return range(stop - count, stop)

    def _append(self, name: str, text: str) -> int:
        """Return the file's size in bytes afterwards."""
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
