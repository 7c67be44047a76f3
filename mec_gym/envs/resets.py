"""What `reset` takes and gives, in the single and the vector environment alike."""

from collections.abc import Mapping

from mec_gym.core import Problem

# Options that a wrapper reads for itself and then passes on.
_OF_WRAPPERS = ("minari_autoseed",)


def own_options(options: Mapping[str, object] | None) -> dict[str, object]:
    return {key: value for key, value in (options or {}).items() if key not in _OF_WRAPPERS}


def info_keys(task: Problem) -> tuple[str, ...]:
    return (*task.common_info_keys, *task.info_keys)


def has_info(seed: int | None, options: Mapping[str, object] | None) -> bool:
    """Whether a reset's info has a step's keys, all zero, as Minari's collector needs.

    The collector always gives a seed or options. An autoreset gives neither, and its empty info is how a vector
    environment's masks tell it from a block that was played.
    """
    return seed is not None or bool(options)
