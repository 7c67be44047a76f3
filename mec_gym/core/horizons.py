"""What follows from a task's `horizon`. Other code asks these functions, and never compares the word itself."""

from typing import Any

HORIZONS = ("block", "finite", "infinite")


def unit_of(task: Any) -> str:
    """What a report's means are over: an episode where that terminates, and else a block."""
    return "episode" if task.horizon == "finite" else "block"


def carries_over(task: Any) -> bool:
    """Whether a step changes later ones, so that only whole episodes can be compared."""
    return task.horizon != "block"


def terminates(task: Any) -> bool:
    """Whether an episode's end is a termination, and not a truncation."""
    return task.horizon == "finite" or (task.horizon == "block" and task.steps == 1)
