"""What a Stable-Baselines3 model does with an observation, and what its last ones tell of its training."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.interop.stack import Stack
from mec_gym.support.checks import Array, takes


@dataclass
class Frames:
    """What `VecFrameStack` does, for any number of episodes that start together."""

    count: int
    space: Any
    order: Any = None
    _stacked: Any = None

    def start(self, width: int) -> Any:
        from stable_baselines3.common.vec_env import StackedObservations

        self._stacked = StackedObservations(width, self.count, self.space, self.order)
        return self._stacked.stacked_observation_space

    def __call__(self, observations: Any, is_first: bool) -> Any:
        width = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
        if is_first:
            self.start(width)
            return self._stacked.reset(observations)
        return self._stacked.update(observations, np.zeros(width, bool), [{}] * width)[0]


@dataclass
class ModelRule:
    """A model's deterministic action, with its memory.

    Attributes:
        stages: the `VecNormalize` and `Frames` that observations pass through, in order.
        masks: the stack whose `action_masks()` the model obeys.
    """

    model: Any
    stages: list[Any] = field(default_factory=list)
    masks: Stack | None = None
    _state: Any = None
    _started: bool = False

    def reset(self) -> None:
        self._state, self._started = None, False
        if takes(getattr(self.model, "reset", None)):
            self.model.reset()

    def __call__(self, observations: Any) -> Array:
        for stage in self.stages:
            is_frames = isinstance(stage, Frames)
            observations = stage(observations, not self._started) if is_frames else stage.normalize_obs(observations)
        self._started, more = True, {}
        if self._state is not None:
            more["state"] = self._state
        if self.masks is not None and self.masks.single is not None:
            more["action_masks"] = self.masks.single.masks()[None]
        answer = self.model.predict(observations, deterministic=True, **more)
        if not isinstance(answer, tuple | list):
            raise TypeError(f"A model's predict returns (actions, state), got {answer!r:.80}.")
        if answer[-1] is not None and "state" in inspect.signature(self.model.predict).parameters:
            self._state = answer[-1]
        return answer[0]


def was_normalised(model: Any, task: Problem) -> bool | None:
    """Whether a model was trained under `VecNormalize`, by the last observations that it keeps. None if unknown."""
    seen, original = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if hasattr(model, "n_steps") and not hasattr(model, "buffer_size"):  # On-policy: only VecNormalize sets it.
        return True if original is not None else None if seen is None else False
    if not isinstance(seen, np.ndarray) or not isinstance(original, np.ndarray):
        return None
    # Off-policy, `original` is this step's before scaling, or else just the step before.
    if len(seen) >= 4 and (varies := np.ptp(seen, axis=0) * np.ptp(original, axis=0) > 0).any():
        columns = zip(seen[:, varies].T, original[:, varies].T, strict=True)
        is_scaled = all(np.corrcoef(*pair)[0, 1] > 0.9999 for pair in columns)
        return True if is_scaled and not np.allclose(seen, original, atol=0.05) else None
    if seen.shape[1:] != task.observation_space.shape:
        return None
    inputs = task.draw([np.random.default_rng(0)] * max(2000 // task.steps, 2))[0]
    sample = task.observations_of(inputs.flat())
    varies = np.ptp(sample, axis=0) > 0
    # A part that never changes, such as the block's length, is scaled to nearly 0.
    if ((original == sample[0]) & (np.abs(seen) < 0.01) & (seen != 0))[:, ~varies & (np.abs(sample[0]) > 0.1)].any():
        return True
    if carries_over(task):  # Observations then depend on the actions too.
        return None
    low, high = sample.min(axis=0) - 0.01, sample.max(axis=0) + 0.01
    possible = [((values >= low) & (values <= high)).all() for values in (original, seen)]
    scaled = (original - sample.mean(axis=0))[:, varies] / sample.std(axis=0)[varies]
    is_scaled = varies.sum() >= 4 and np.allclose(seen[:, varies], scaled, rtol=0.1, atol=0.25)
    return True if is_scaled or possible == [True, False] else None


def were_saved_together(model: Any, normaliser: Any) -> bool:
    """Whether the model's last observations are the last that `normaliser` made, as when one run saved both."""
    seen, raw = getattr(model, "_last_obs", None), getattr(normaliser, "old_obs", None)
    if seen is None or raw is None:
        return False
    made = normaliser.normalize_obs(raw)
    pairs = [(seen.get(key, ()), made[key]) for key in made] if isinstance(seen, dict) else [(seen, made)]
    # Frames may have been stacked on top, so look for each value.
    return all(np.isin(np.float32(part), np.float32(stacked)).all() for stacked, part in pairs)
