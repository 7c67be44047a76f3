"""Defines the reference that scores are measured against, and its kinds, from a true optimum to a mere bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from mec_gym.core.type_aliases import AnyState


class ReferenceKind(NamedTuple):
    """One meaning of `Problem.reference`.

    Attributes:
        noun: its name in a sentence.
        caveat: what a reader of the score must know. It is empty for an optimum.
        is_optimum: whether it is the best policy that does not know the future.
        is_bound: whether no policy can beat it on any episode, even by luck.
    """

    noun: str
    caveat: str = ""
    is_optimum: bool = False
    is_bound: bool = False

    @property
    def described(self) -> str:
        """The noun, followed by any caveat in brackets."""
        return f"{self.noun} ({self.caveat})" if self.caveat else self.noun


REFERENCE_KINDS = {
    "optimum": ReferenceKind("the optimum", is_optimum=True),
    "bound": ReferenceKind("the bound", "no policy may be able to reach it", is_bound=True),
    "clairvoyant": ReferenceKind("the clairvoyant bound", "no causal optimum is known", is_bound=True),
    "best known": ReferenceKind("the best known policy", "it is no optimum, so a score may pass 1"),
    # The three-node tasks use this word for their optimum.
    "oracle": ReferenceKind("the oracle", is_optimum=True),
}


def reference_kind(name: str) -> ReferenceKind:
    """Look up a kind of reference. An unknown name means a clairvoyant bound, as it did up to version 0.3."""
    return REFERENCE_KINDS.get(name, REFERENCE_KINDS["clairvoyant"])


@dataclass(frozen=True, kw_only=True)
class Reference:
    """What `Problem.solve` returns. Give exactly one of the first three arguments.

    Args:
        actions: `[steps, episodes, ...]`. They are played through `Problem.step`, and the policy `oracle` plays them.
        policy: `policy(state) -> actions` on a batch of steps. It is played in the same way.
        values: the objective, `[steps, episodes]`, for a bound that no actions reach. Where state carries over, each
            episode's total `[episodes]` will do.
        notes: sentences for the report, such as that a search reached its limit.

    Example:
        >>> mec_gym.Reference(values=np.ones((100, 4)), notes=["The solver stopped early."]).notes
        ['The solver stopped early.']
    """

    actions: ArrayLike | None = None
    policy: Callable[[AnyState], ArrayLike] | None = None
    values: ArrayLike | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        given = [name for name in ("actions", "policy", "values") if getattr(self, name) is not None]
        if len(given) != 1:
            given_text = str(given) if given else "none"
            raise ValueError(f"A Reference takes one of actions, policy and values, got {given_text}.")
        if isinstance(self.notes, str):
            raise TypeError(f"notes is a list of sentences, got the text {self.notes!r:.60}.")
