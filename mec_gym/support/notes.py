"""A note says why a result may not be the one that the user meant. Each note is also given as a warning."""

import warnings
from collections.abc import Iterable
from typing import Literal, Self, TypeAlias

# This is the remedy wherever `evaluate` cannot be sure that it played what the user runs.
USE_SCORED_ENV = "To score your own loop as it is, run it on a ScoredEnv."

# The docstring of `Report` says what each kind means.
NoteKind: TypeAlias = Literal[
    "policy", "training", "episodes", "task", "reference", "outliers", "interval", "causal_bound"
]


class Note(str):
    """The text of a note, with its kind. Code that selects notes looks at the kind, so any text can be reworded."""

    kind: NoteKind

    def __new__(cls, text: str, kind: NoteKind = "policy") -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def notes_of_kind(kind: NoteKind, texts: Iterable[str]) -> list[Note]:
    return [Note(text, kind) for text in texts]


def kind_of(note: str) -> NoteKind:
    """Return the kind of one of a policy's notes. A plain string is about the policy itself."""
    return note.kind if isinstance(note, Note) else "policy"


class ScoreWarning(UserWarning):
    """A score may not be the one meant. The same text is in the report's `notes`, with its remedy.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=mec_gym.ScoreWarning):
        ...     mec_gym.evaluate("local", episodes=1, late_price=1e-12)
        Traceback (most recent call last):
        mec_gym.support.notes.ScoreWarning: The late price, 1e-12 J/bit, is ...
    """


class CorrelatedBlocksWarning(UserWarning):
    """The policy `oracle` plays as `planner`, since the causal optimum is not known on correlated blocks."""


def warn(notes: Iterable[str], stacklevel: int = 3) -> None:
    """Give each note once as a warning. By default it points at the line that called this function's caller."""
    for note in dict.fromkeys(notes):
        warnings.warn(str(note), ScoreWarning, stacklevel=stacklevel)
