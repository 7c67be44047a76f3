"""`Policy`, the one form into which every kind of policy is turned before it is played."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core import Problem, Rule
from mec_gym.interop.vectors import as_batch_of_one, first_of_batch
from mec_gym.interop.wrapper_stack import WrapperStack
from mec_gym.policies.mismatch import TrainingMismatch
from mec_gym.policies.physical_units import Allocator
from mec_gym.policies.stored import Trained
from mec_gym.support.checks import Array
from mec_gym.support.notes import ScoreWarning as ScoreWarning  # Pickles of version 0.2 look for it in this module.
from mec_gym.support.usage import ResourceUse, record_use


class Policy:
    """A policy that is ready to act in one task.

    Call it with one observation or with a batch, and call `reset()` before each episode.

    Attributes:
        name: its label in reports.
        rule: the function from observations to actions.
        batched: whether `rule` takes a batch of observations, or else one at a time.
        uses_oracle: whether it is the oracle or the clairvoyant bound, or has learned from the oracle.
        notes: why its score may not be the one meant.
        stack: the wrappers that it is scored through. It takes their observations, and gives their actions.
        given: the environment that the user gave, if no wrappers were asked for. The policy is scored in it, and
            through its wrappers only if they prove to change nothing.
        limit: the largest number of steps of an episode that are scored.
        physical: for a policy in physical units, what gives the allocations. They are scored in place of actions.
        trained: where it was trained, if that is known.
        training_mismatch: for a shipped agent, how its task differs from the one that it was trained on.
        baseline: for a built-in rule, its name and the options of the task that it was made for.
        origin: for a built-in policy or a trained run, which one it is. The learning track notes its use.
        forget: the function that clears the policy's memory. `reset` calls it.

    Example:
        >>> policy = mec_gym.make_policy("local", "MecBinary-v0")
        >>> policy, policy(np.zeros((2, 4)))
        (Policy('local' for binary), array([0, 0]))
    """

    batched = True
    notes: tuple[str, ...] = ()
    stack: WrapperStack | None = None
    given: WrapperStack | None = None
    limit: int | None = None
    physical: Allocator | None = None
    trained: Trained | None = None
    training_mismatch: TrainingMismatch | None = None
    baseline: tuple[str, dict[str, Any]] | None = None
    origin: ResourceUse | None = None
    forget: Callable[[], object] | None = None

    def __init__(self, name: str, task: Problem, rule: Rule, uses_oracle: bool = False) -> None:
        self.name = name
        self.rule = rule
        self.uses_oracle = uses_oracle
        self.interface = task.interface
        self._size = task.observation_space.shape[0]

    def __call__(self, observation: ArrayLike) -> Array:
        self.record_use()
        if self.stack is not None:
            return self.act(observation)

        array = np.asarray(observation, dtype=np.float32)
        if array.ndim not in (1, 2) or array.shape[-1] != self._size:
            raise ValueError(f"Observations must have shape ({self._size},) or (n, {self._size}), got {array.shape}.")
        is_finite = np.isfinite(array)
        if not is_finite.all():
            raise ValueError(f"Observations must be finite, got {array[~is_finite][0]}.")

        is_batch = array.ndim == 2
        if is_batch and not self.batched:
            return np.array([self.rule(row) for row in array])
        if self.batched and not is_batch:
            return self.rule(array[None])[0]
        return self.rule(array)

    def act(self, observation: Any) -> Array:
        """Return the action for one observation. It may be of any space, since wrappers can change the space."""
        self.record_use()
        if not self.batched:
            return without_state(self.rule(observation))
        actions = without_state(self.rule(as_batch_of_one(observation)))
        return first_of_batch(actions)

    @property
    def takes_batches(self) -> bool:
        """Whether scoring can play many episodes at once."""
        if self.stack is not None or self.given is not None:
            return False
        if self.physical is not None:
            return self.physical.batched
        return self.batched

    @property
    def is_shipped_agent(self) -> bool:
        """Whether it is a trained agent that comes with the package. A user's own run has `trained` set."""
        return self.origin is not None and self.origin.kind == "agent" and self.trained is None

    def record_use(self) -> None:
        """Tell the learning track, if it is running, that a ready-made policy was used."""
        if self.origin is not None:
            record_use(self.origin)

    def reset(self) -> None:
        """Clear the policy's memory of earlier steps, if it has any."""
        if self.forget is not None:
            self.forget()

    def note(self, *notes: str) -> None:
        """Add those of the notes that it does not have yet."""
        self.notes = tuple(dict.fromkeys(self.notes + notes))

    def __repr__(self) -> str:
        return f"Policy({self.name!r} for {self.interface})"


def without_state(returned: Any) -> Any:
    """Return the actions in what a policy returned. `model.predict` returns them in a pair with a recurrent state."""
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    if is_pair and isinstance(returned[1], tuple | None):
        return returned[0]
    return returned
