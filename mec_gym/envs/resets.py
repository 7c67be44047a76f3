"""Handles the options and the info of `reset`, for both the single and the vector environment."""

from collections.abc import Mapping

from mec_gym.core import Problem

# A wrapper reads these options for itself, and then passes them on.
_WRAPPER_OPTIONS = ("minari_autoseed",)


def without_wrapper_options(options: Mapping[str, object] | None) -> dict[str, object]:
    """Return the reset options that are meant for the task, and not for a wrapper."""
    return {key: value for key, value in (options or {}).items() if key not in _WRAPPER_OPTIONS}


def info_keys(task: Problem) -> tuple[str, ...]:
    """Return all the keys of a step's info."""
    return (*task.common_info_keys, *task.info_keys)


def reset_has_info(seed: int | None, options: Mapping[str, object] | None) -> bool:
    """Return whether a reset's info has a step's keys, all zero, as Minari's collector needs.

    The collector always gives a seed or options. An autoreset gives neither, and its empty info is how a vector
    environment's masks tell it from a block that was played.
    """
    return seed is not None or bool(options)
