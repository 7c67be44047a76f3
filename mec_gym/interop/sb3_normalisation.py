"""Infer whether a Stable-Baselines3 model was trained under `VecNormalize`.

A saved model does not record this, and a model that is scored without its statistics gets a wrong score. The model does
keep two batches of observations from the end of its training, which are the evidence used here:

- `_last_obs` is what the model saw last, after any normalisation.
- `_last_original_obs` is the same batch before normalisation. Without `VecNormalize`, an on-policy algorithm leaves it
  unset, and an off-policy algorithm stores the observations of the step before.
"""

from typing import Any

import numpy as np

from mec_gym.core import Problem
from mec_gym.core.horizons import carries_over
from mec_gym.support.checks import Array

# A match between fewer numbers than this could be chance.
_MIN_MATCHING_VALUES = 4
# Normalisation is an affine map of each entry, so it gives a correlation of 1, apart from rounding.
_MIN_CORRELATION = 0.9999
# This is about how many of the task's own observations are drawn for comparison.
_SAMPLE_STEPS = 2000
# The sample may miss the extremes of an entry, so its range is widened by this much.
_RANGE_MARGIN = 0.01


def was_normalised(model: object, task: Problem) -> bool | None:
    """Return whether the model was trained under `VecNormalize`, or None if the evidence does not tell."""
    last_seen = getattr(model, "_last_obs", None)
    last_original = getattr(model, "_last_original_obs", None)

    is_on_policy = hasattr(model, "n_steps") and not hasattr(model, "buffer_size")
    if is_on_policy:
        if last_original is not None:
            return True
        return None if last_seen is None else False

    if not isinstance(last_seen, np.ndarray) or not isinstance(last_original, np.ndarray):
        return None
    # For an off-policy model, the evidence can show normalisation but cannot rule it out.
    return True if _shows_normalisation(last_seen, last_original, task) else None


def _shows_normalisation(seen: Array, original: Array, task: Problem) -> bool:
    """Return whether `seen` is `original` after normalisation, and not simply the next step's observations."""
    if len(seen) >= _MIN_MATCHING_VALUES:
        varies = np.ptp(seen, axis=0) * np.ptp(original, axis=0) > 0
        if varies.any():
            column_pairs = zip(seen[:, varies].T, original[:, varies].T, strict=True)
            is_affine = all(np.corrcoef(after, before)[0, 1] > _MIN_CORRELATION for after, before in column_pairs)
            is_unchanged = np.allclose(seen, original, atol=0.05)
            return is_affine and not is_unchanged

    # The model had too few environments for a correlation, so its observations are compared with the task's own.
    if seen.shape[1:] != task.observation_space.shape:
        return False
    return _fits_normalised_sample(seen, original, task)


def _fits_normalised_sample(seen: Array, original: Array, task: Problem) -> bool:
    """Return whether `seen` looks like normalised observations of the task, judged by a sample of raw ones."""
    episode_count = max(_SAMPLE_STEPS // task.steps, 2)
    inputs, _ = task.draw([np.random.default_rng(0)] * episode_count)
    sample = task.observations_of(inputs.flat())
    varies = np.ptp(sample, axis=0) > 0

    # Normalisation maps a constant entry, such as the block's length, to nearly but not exactly 0.
    is_nonzero_constant = ~varies & (np.abs(sample[0]) > 0.1)
    became_nearly_zero = (original == sample[0]) & (np.abs(seen) < 0.01) & (seen != 0)
    if became_nearly_zero[:, is_nonzero_constant].any():
        return True

    if carries_over(task):  # Observations then depend on the actions too, so the sample does not represent them.
        return False

    # The model's statistics came from another sample, so the two normalised values agree only roughly.
    standardised = (original - sample.mean(axis=0))[:, varies] / sample.std(axis=0)[varies]
    if varies.sum() >= _MIN_MATCHING_VALUES and np.allclose(seen[:, varies], standardised, rtol=0.1, atol=0.25):
        return True
    return _is_in_range_of(sample, original) and not _is_in_range_of(sample, seen)


def _is_in_range_of(sample: Array, observations: Array) -> bool:
    low = sample.min(axis=0) - _RANGE_MARGIN
    high = sample.max(axis=0) + _RANGE_MARGIN
    return bool(((observations >= low) & (observations <= high)).all())


def were_saved_together(model: object, normaliser: Any) -> bool:
    """Return whether the model last saw what `normaliser` last produced, as is the case when one run saved both."""
    last_seen = getattr(model, "_last_obs", None)
    last_raw = getattr(normaliser, "old_obs", None)
    if last_seen is None or last_raw is None:
        return False

    normalised = normaliser.normalize_obs(last_raw)
    if isinstance(last_seen, dict):
        return all(_contains_values(last_seen.get(key, ()), normalised[key]) for key in normalised)
    return _contains_values(last_seen, normalised)


def _contains_values(seen: Any, normalised: Any) -> bool:
    """Look for each value anywhere in `seen`, because frames may have been stacked after normalisation."""
    return bool(np.isin(np.float32(normalised), np.float32(seen)).all())
