"""Checks users' input and imports the code that they name. Each error names the value and what is allowed."""

import difflib
import importlib
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mec_gym.support.exits import Terminated, exit_message

Array: TypeAlias = NDArray[Any]
# A number for one block, or an array for many.
Numbers: TypeAlias = float | NDArray[np.float64]
# These folders hold users' modules, and the command line adds the current one. They are searched last, so that they
# hide no installed package.
USER_FOLDERS: list[str] = []


def check_choice(name: str, value: object, allowed: Iterable[str]) -> str:
    """Return `value` if it is one of the allowed names, and raise a `ValueError` if not."""
    names = list(allowed)
    if isinstance(value, str) and value in names:
        return value
    raise ValueError(unknown_name_message(name, value, names))


def unknown_name_message(name: str, value: object, allowed: Iterable[str]) -> str:
    """Return the error message for an unknown name. It suggests the closest allowed name, and lists them all."""
    options_by_lower_case = {option.lower(): option for option in allowed}
    word = str(value).lower()
    close_matches = difflib.get_close_matches(word, options_by_lower_case, n=1)
    if word and not close_matches:
        close_matches = [option for option in options_by_lower_case if word in option]

    hint = ""
    if close_matches:
        suggestion = options_by_lower_case[close_matches[0]]
        hint = f" Did you mean {suggestion!r}?"
    options_text = ", ".join(options_by_lower_case.values()) or "none"
    return f"Unknown {name} {value!r}.{hint} Choose from: {options_text}."


def check_integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return `value` as an `int` if it is an integer from `low` to `high`, and raise a `ValueError` if not."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    range_text = f"of {low:,} or more" if high == math.inf else f"from {low:,} to {high:,}"
    raise ValueError(f"{name} must be a whole number {range_text}, got {value!r}.")


class OutOfRangeError(ValueError):
    """An entry of an array is not in its allowed range.

    Attributes:
        name: the array's name.
        index: the entry's index in the array.
    """

    name: str = ""
    index: tuple[int, ...] = ()


def check_number(name: str, value: object, low: float, high: float, hint: str = "") -> float:
    """Return `value` as a `float` if it is a number from `low` to `high`. If not, the error ends with `hint`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and low <= float(value) <= high:
        return float(value)
    raise ValueError(_range_message(name, value, low, high) + hint)


def _range_message(name: str, value: object, low: float, high: float) -> str:
    return f"{name} must be a number from {low:g} to {high:g}, got {value!r}."


def check_number_array(name: str, value: object, low: float, high: float, hint: str = "") -> Array:
    """Return `value` as a float array if all of it lies from `low` to `high`. An error names the first wrong entry."""
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a real number or an array of them, got {value!r:.80}.")
    array = array.astype(float, copy=False)

    if array.size and not (array.min() >= low and array.max() <= high):
        is_in_range = (array >= low) & (array <= high)
        wrong_index = np.argwhere(~is_in_range)[0].tolist()
        wrong_value = float(array[tuple(wrong_index)])
        entry_name = f"{name}{wrong_index}" if wrong_index else name
        error = OutOfRangeError(_range_message(entry_name, wrong_value, low, high) + hint)
        error.name = name
        error.index = tuple(wrong_index)
        raise error
    return array


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency. If it is missing, the error says which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the [{extra}] extra ({error}). In the mec-gym folder, run: pip install '.[{extra}]'"
        ) from error


def add_user_folders_to_path() -> None:
    """Add `USER_FOLDERS` to the import path.

    Call this only when a user's module is needed. Libraries try to import optional modules as they load, and a file of
    the same name in a user's folder would be run.
    """
    for folder in USER_FOLDERS:
        if folder not in sys.path:
            sys.path.append(folder)


def import_users_module(name: str) -> ModuleType:
    """Import a module that a user has named. If it calls `sys.exit`, raise an error and do not exit."""
    add_user_folders_to_path()
    try:
        return importlib.import_module(name)
    except Terminated:
        raise
    except SystemExit as stop:
        raise RuntimeError(f"Cannot import {name}. {exit_message(stop)}") from stop


def import_callable(reference: str) -> Callable[..., Any]:
    """Import the callable named by `"module:function"`."""
    module_name, _, attribute = reference.partition(":")
    try:
        module = import_users_module(module_name)
        function = getattr(module, attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"Cannot load {reference!r}: {error}. Expected an importable 'module:function'.") from error
    if not callable(function):
        raise ValueError(f"{reference!r} is a {type(function).__name__}; expected a function.")
    return function


def accepts_arguments(function: object, *arguments: object, **keywords: object) -> bool:
    """Return whether the signature of `function` accepts these arguments. The function is not called."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)  # type: ignore[arg-type]
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature, and is then assumed to accept them.
        pass
    return True
