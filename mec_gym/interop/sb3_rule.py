"""Turn batches of observations into the actions of a Stable-Baselines3 model."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from mec_gym.interop.wrapper_stack import WrapperStack
from mec_gym.support.checks import Array, accepts_arguments


@dataclass
class Frames:
    """Stack the last few observations as `VecFrameStack` does, for any number of episodes that start together.

    Attributes:
        count: how many observations are stacked.
        space: the space of one observation before stacking.
        order: the `channels_order` of `VecFrameStack`: "first", "last", a dict of those by key, or None for automatic.
    """

    count: int
    space: Any
    order: str | dict[str, str] | None = None
    _stacked: Any = None

    def start(self, episode_count: int) -> gym.Space[Any]:
        """Start empty histories for a batch of episodes, and return the space of a stacked observation."""
        from stable_baselines3.common.vec_env import StackedObservations

        self._stacked = StackedObservations(episode_count, self.count, self.space, self.order)
        return self._stacked.stacked_observation_space

    def __call__(self, observations: Array | dict[str, Array], is_first: bool) -> Array | dict[str, Array]:
        """Add a batch of observations to the histories, and return the stacked observations."""
        if isinstance(observations, dict):
            first_part = next(iter(observations.values()))
            episode_count = len(first_part)
        else:
            episode_count = len(observations)

        if is_first:
            self.start(episode_count)
            return self._stacked.reset(observations)

        dones = np.zeros(episode_count, bool)
        infos: list[dict[str, object]] = [{}] * episode_count
        stacked_observations, _ = self._stacked.update(observations, dones, infos)
        return stacked_observations


@dataclass
class ModelRule:
    """A function from a batch of observations to a model's deterministic actions. It keeps any recurrent state.

    Attributes:
        model: anything with the `predict` method of Stable-Baselines3.
        stages: the `VecNormalize` and `Frames` objects that observations pass through, in order.
        masks: the stack of wrappers whose `action_masks()` the model obeys, or None.
    """

    model: Any
    stages: list[Any] = field(default_factory=list)
    masks: WrapperStack | None = None
    _state: Any = None
    _started: bool = False

    def reset(self) -> None:
        """Forget the recurrent state and the stacked frames, before new episodes start."""
        self._state = None
        self._started = False
        if accepts_arguments(getattr(self.model, "reset", None)):
            self.model.reset()

    def __call__(self, observations: Any) -> Array:
        for stage in self.stages:
            if isinstance(stage, Frames):
                observations = stage(observations, is_first=not self._started)
            else:
                observations = stage.normalize_obs(observations)
        self._started = True

        extra_arguments = {}
        if self._state is not None:
            extra_arguments["state"] = self._state
        if self.masks is not None and self.masks.single is not None:
            extra_arguments["action_masks"] = self.masks.single.action_masks()[None]

        prediction = self.model.predict(observations, deterministic=True, **extra_arguments)
        if not isinstance(prediction, tuple | list):
            raise TypeError(f"A model's predict returns (actions, state), got {prediction!r:.80}.")

        state = prediction[-1]
        if state is not None and "state" in inspect.signature(self.model.predict).parameters:
            self._state = state
        return prediction[0]
