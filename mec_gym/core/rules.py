"""The shapes of policies that need no training."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mec_gym.support.checks import Array

if TYPE_CHECKING:
    from mec_gym.core.episodes import Episodes

# Observations `[n, size]` in, `n` actions out.
Rule: TypeAlias = Callable[[Array], Array]


class NonCausal(ABC):
    """A rule that reads more than observations. Whoever plays it sets `episodes` to those being played."""

    episodes: "Episodes | None" = None
    what_it_reads = "The clairvoyant policy reads the future"
    # Whether its first call does the work of the whole episode, so that a decision's time must include that call.
    plans_ahead = False

    @abstractmethod
    def act(self, episodes: "Episodes") -> Array:
        """The actions for the episodes' present states."""

    def __call__(self, observations: Array) -> Array:
        if self.episodes is None or not _are_same(observations, self.episodes.observe()):
            raise ValueError(
                f"{self.what_it_reads} of one environment. Make it from a single or native vector environment, and "
                "give it that environment's latest observations."
            )
        return self.act(self.episodes)


def _are_same(observations: Array, latest: Array) -> bool:
    """A `Policy` passes on its observations as float32, whatever the space holds."""
    return np.array_equal(observations, latest.astype(observations.dtype))


class ReferencePolicy(NonCausal):
    """Plays the actions or the policy that `Problem.solve` gives."""

    what_it_reads = "This task's oracle reads the state"
    plans_ahead = True
    _inputs: Any = None

    def act(self, episodes: "Episodes") -> Array:
        # A vector environment draws a new episode into the inputs that it already has.
        if self._inputs is not episodes.inputs or not episodes.clocks.all():
            self._inputs = episodes.inputs
            self._reference = episodes.task.solve(episodes.inputs[:-1])
        if self._reference.policy is not None:
            return np.asarray(self._reference.policy(episodes.state.playable()))
        steps = np.minimum(episodes.clocks, episodes.lengths - 1)
        return np.asarray(self._reference.actions)[steps, np.arange(episodes.count)]
