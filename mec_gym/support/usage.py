"""Records what a learner uses apart from its environments: a solver, a ready-made policy, or other episodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple


class ResourceUse(NamedTuple):
    """A resource whose use is not counted in a learner's budget of steps.

    Attributes:
        kind: a solver, a trained agent, a built-in rule, or episodes of a task.
        name: the name of the function, the policy or the task.
    """

    kind: Literal["oracle", "agent", "rule", "episodes"]
    name: str


# The records are shared by all threads, since a learner may start its own.
_active_records: list[dict[ResourceUse, None]] = []
_is_users_code = ContextVar("is_users_code", default=True)


def record_use(use: ResourceUse) -> None:
    """Add `use` to every active record, unless a task's own code is running."""
    if _is_users_code.get():
        for record in _active_records:
            record[use] = None


@contextmanager
def recording_uses() -> Iterator[dict[ResourceUse, None]]:
    """Record the uses in this process, inside this context. They become the keys of the yielded dict, in order."""
    record: dict[ResourceUse, None] = {}
    _active_records.append(record)
    try:
        yield record
    finally:
        # `list.remove` compares by value, and could remove another record with the same uses.
        _active_records[:] = [other for other in _active_records if other is not record]


@contextmanager
def running_code_of(author: Literal["user", "task"]) -> Iterator[None]:
    """Say whose code runs in this context. If a task's code calls a solver, that is not counted as the learner's."""
    token = _is_users_code.set(author == "user")
    try:
        yield
    finally:
        _is_users_code.reset(token)
