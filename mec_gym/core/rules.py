"""Defines the types of rules, which are policies that need no training."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from mec_gym.core.states import StateTable
from mec_gym.support.checks import Array

if TYPE_CHECKING:
    from mec_gym.core.episodes import Episodes

# A rule takes observations `[n, size]` and returns `n` actions.
Rule: TypeAlias = Callable[[Array], Array]


class NonCausal(ABC):
    """A rule that reads more than observations, such as future channels.

    Attributes:
        episodes: the episodes being played. The code that plays the rule must set this.
        what_it_reads: the start of the error message for observations that do not come from those episodes.
        plans_ahead: whether its first call does the work of the whole episode, so that a measurement of the time per
            decision must include that call.
    """

    episodes: "Episodes | None" = None
    what_it_reads = "The clairvoyant policy reads the future"
    plans_ahead = False

    @abstractmethod
    def act(self, episodes: "Episodes") -> Array:
        """Return the actions for the episodes' present states."""

    def __call__(self, observations: Array) -> Array:
        if self.episodes is None or not _are_same(observations, self.episodes.observe()):
            raise ValueError(
                f"{self.what_it_reads} of one environment. Make it from a single or native vector environment, and "
                "give it that environment's latest observations."
            )
        return self.act(self.episodes)


def _are_same(observations: Array, latest: Array) -> bool:
    """Compare in the type of `observations`, because a `Policy` passes them on as float32 whatever the space holds."""
    return np.array_equal(observations, latest.astype(observations.dtype))


class ReferencePolicy(NonCausal):
    """Plays the actions or the policy that `Problem.solve` gives."""

    what_it_reads = "This task's oracle reads the state"
    plans_ahead = True
    _inputs: StateTable | None = None

    def act(self, episodes: "Episodes") -> Array:
        # A vector environment draws a new episode into the same array of inputs, so only its clock shows that.
        is_any_at_start = not episodes.clocks.all()
        if self._inputs is not episodes.inputs or is_any_at_start:
            self._inputs = episodes.inputs
            self._reference = episodes.task.solve(episodes.inputs[:-1])

        if self._reference.policy is not None:
            return np.asarray(self._reference.policy(episodes.state.playable()))
        steps = np.minimum(episodes.clocks, episodes.lengths - 1)
        return np.asarray(self._reference.actions)[steps, np.arange(episodes.count)]
