"""Checks of user input. Each error names the value and what is allowed."""

import difflib
import importlib
import inspect
import math
import numbers
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mec_gym.support.exits import Terminated, exit_message

Array: TypeAlias = NDArray[Any]
# A number for one block, or an array for many.
Numbers: TypeAlias = float | NDArray[np.float64]
# The command line puts the current folder here. It is searched last, so that it hides no installed package.
USER_FOLDERS: list[str] = []


def choice(name: str, value: object, allowed: Iterable[str]) -> str:
    """Return `value` if it is one of the allowed names."""
    names = list(allowed)
    if isinstance(value, str) and value in names:
        return value
    raise ValueError(unknown(name, value, names))


def unknown(name: str, value: object, allowed: Iterable[str]) -> str:
    """Word the error for an unknown name, suggesting the closest known one."""
    known = {option.lower(): option for option in allowed}
    word = str(value).lower()
    close = difflib.get_close_matches(word, known, n=1) or [key for key in known if word and word in key]
    hint = f" Did you mean {known[close[0]]!r}?" if close else ""
    return f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known.values()) or 'none'}."


def whole(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return `value` if it is an integer from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    span = f"of {low:,} or more" if high == math.inf else f"from {low:,} to {high:,}"
    raise ValueError(f"{name} must be a whole number {span}, got {value!r}.")


def real(name: str, value: object, low: float, high: float, hint: str = "") -> float:
    """Return `value` if it is a number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and low <= float(value) <= high:
        return float(value)
    raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}.{hint}")


def reals(name: str, value: Any, low: float, high: float, hint: str = "") -> Array:
    """Return `value` as a float array if all of it lies from `low` to `high`."""
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a real number or an array of them, got {value!r:.80}.")
    array = array.astype(float, copy=False)
    if array.size and not (array.min() >= low and array.max() <= high):
        index = np.argwhere(~((array >= low) & (array <= high)))[0].tolist()
        real(f"{name}{index or ''}", float(array[tuple(index)]), low, high, hint)
    return array


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the [{extra}] extra ({error}). In the mec-gym folder, run: pip install '.[{extra}]'"
        ) from error


def search_here() -> None:
    """Let imports find the user's files. Not sooner, since libraries probe for modules that any folder could supply."""
    sys.path.extend(folder for folder in USER_FOLDERS if folder not in sys.path)


def import_users_module(name: str) -> ModuleType:
    """Import a module that a user has named. A script that exits as it is imported must not end this program."""
    search_here()
    try:
        return importlib.import_module(name)
    except Terminated:
        raise
    except SystemExit as stop:
        raise RuntimeError(f"Cannot import {name}. {exit_message(stop)}") from stop


def import_callable(reference: str) -> Any:
    """Import the callable named by `"module:function"`."""
    module_name, _, attribute = reference.partition(":")
    try:
        found = getattr(import_users_module(module_name), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"Cannot load {reference!r}: {error}. Expected an importable 'module:function'.") from error
    if not callable(found):
        raise ValueError(f"{reference!r} is a {type(found).__name__}; expected a function.")
    return found


def takes(function: object, *values: object, **named: object) -> bool:
    """Whether it can be called with these arguments."""
    try:
        inspect.signature(function).bind(*values, **named)  # type: ignore[arg-type]
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        pass
    return True
