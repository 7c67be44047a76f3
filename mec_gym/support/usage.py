"""Records what a learner uses beside its environments: a solver, a ready-made policy, or other episodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple


class Use(NamedTuple):
    """Something that the budget does not pay for. `name` is that of the function, the policy or the task."""

    kind: Literal["oracle", "agent", "rule", "episodes"]
    name: str


# The records are shared by all threads, since a learner may start its own.
_records: list[dict[Use, None]] = []
_is_users_code = ContextVar("is_users_code", default=True)


def record_use(use: Use) -> None:
    if _is_users_code.get():
        for record in _records:
            record[use] = None


@contextmanager
def recording_uses() -> Iterator[dict[Use, None]]:
    """Yield a dict whose keys become the uses in this process, in their order."""
    record: dict[Use, None] = {}
    _records.append(record)
    try:
        yield record
    finally:
        _records[:] = [other for other in _records if other is not record]


@contextmanager
def running_code_of(author: Literal["user", "task"]) -> Iterator[None]:
    """Say whose code runs in this block. A task's own rules may call a solver, and that is no use by the learner."""
    token = _is_users_code.set(author == "user")
    try:
        yield
    finally:
        _is_users_code.reset(token)
