"""Answers the questions that depend on a task's `horizon`, so that other code need not compare its text."""

from typing import Protocol

HORIZONS = ("block", "finite", "infinite")


class HasHorizon(Protocol):
    """The part of a `Problem` that these functions read."""

    steps: int

    @property
    def horizon(self) -> str: ...


def averaging_unit(task: HasHorizon) -> str:
    """Return what a report's means are taken over: "episode" if the horizon is finite, and "block" otherwise."""
    return "episode" if task.horizon == "finite" else "block"


def carries_over(task: HasHorizon) -> bool:
    """Return whether a step changes later ones, so that only whole episodes can be compared."""
    return task.horizon != "block"


def terminates(task: HasHorizon) -> bool:
    """Return whether an episode's end is a termination, and not a truncation."""
    return task.horizon == "finite" or (task.horizon == "block" and task.steps == 1)
