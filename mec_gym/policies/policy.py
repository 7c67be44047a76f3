"""The shape that every policy of ours has."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core import Problem, Rule
from mec_gym.interop.stack import Stack
from mec_gym.interop.vectors import first, repeated
from mec_gym.policies.mismatch import TrainingMismatch
from mec_gym.policies.physical_units import Allocator
from mec_gym.policies.stored import Trained
from mec_gym.support.checks import Array
from mec_gym.support.notes import ScoreWarning as ScoreWarning  # Version 0.2 pickles name it here.
from mec_gym.support.usage import Use, record_use


class Policy:
    """A rule made ready for a task. Call it with one observation or a batch, and call `reset()` before each episode.

    Attributes:
        name: its label in reports.
        rule: the function behind it, on batches.
        uses_oracle: whether it is the oracle or the clairvoyant bound, or learned from the oracle.
        notes: why its score may not be the one meant.
        stack: the wrappers that it is scored through. It takes their observations, and gives their actions.
        given: else the environment that it is scored in, through its wrappers if they prove to change nothing.
        limit: the most steps of an episode that are scored.
        physical: what gives the allocations that are scored in place of `rule`'s actions.
        trained: where it was trained, if that is known.
        training_mismatch: for a shipped agent, how its task differs from the one that it was trained on.
        baseline: for a built-in rule, its name and the options of the task that it was made for.
        origin: for a built-in policy or a trained run, which one it is. The learning track notes its use.
        forget: what `reset` calls.

    Example:
        >>> policy = mec_gym.make_policy("local", "MecBinary-v0")
        >>> policy, policy(np.zeros((2, 4)))
        (Policy('local' for binary), array([0, 0]))
    """

    batched = True
    notes: tuple[str, ...] = ()
    stack: Stack | None = None
    given: Stack | None = None
    limit: int | None = None
    physical: Allocator | None = None
    trained: Trained | None = None
    training_mismatch: TrainingMismatch | None = None
    baseline: tuple[str, dict[str, Any]] | None = None
    origin: Use | None = None
    forget: Callable[[], object] | None = None

    def __init__(self, name: str, task: Problem, rule: Rule, uses_oracle: bool = False) -> None:
        self.name, self.rule, self.uses_oracle = name, rule, uses_oracle
        self.interface, self._size = task.interface, task.observation_space.shape[0]

    def __call__(self, observation: ArrayLike) -> Array:
        self.record_use()
        if self.stack is not None:
            return self.act(observation)
        array = np.asarray(observation, dtype=np.float32)
        if array.ndim not in (1, 2) or array.shape[-1] != self._size:
            raise ValueError(f"Observations must have shape ({self._size},) or (n, {self._size}), got {array.shape}.")
        if not np.isfinite(array).all():
            raise ValueError(f"Observations must be finite, got {array[~np.isfinite(array)][0]}.")
        if not self.batched:
            return self.rule(array) if array.ndim == 1 else np.array([self.rule(one) for one in array])
        return self.rule(array) if array.ndim == 2 else self.rule(array[None])[0]

    def act(self, observation: Any) -> Array:
        """The action for one observation of any space."""
        self.record_use()
        action = without_state(self.rule(repeated(observation) if self.batched else observation))
        return first(action) if self.batched else action

    @property
    def takes_batches(self) -> bool:
        """Whether scoring plays many episodes at once."""
        return not (self.stack or self.given) and (self.batched if self.physical is None else self.physical.batched)

    @property
    def is_shipped_agent(self) -> bool:
        """A user's own run has `trained`, and its own notes."""
        return self.origin is not None and self.origin.kind == "agent" and self.trained is None

    def record_use(self) -> None:
        if self.origin is not None:
            record_use(self.origin)

    def reset(self) -> None:
        """Forget the episodes so far, if it has any memory."""
        if self.forget is not None:
            self.forget()

    def note(self, *notes: str) -> None:
        self.notes = tuple(dict.fromkeys([*self.notes, *notes]))

    def __repr__(self) -> str:
        return f"Policy({self.name!r} for {self.interface})"


def without_state(answer: Any) -> Any:
    """The actions in a policy's answer, which from `model.predict` come with a state."""
    has_state = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], tuple | None)
    return answer[0] if has_state else answer
