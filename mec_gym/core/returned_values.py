"""Checks of what a problem's own methods return. Each error names the method, the key and what was expected."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mec_gym.core.objective import InvalidObjectiveError
from mec_gym.core.states import STEPS_LEFT, NamedState
from mec_gym.support.checks import Array

NEXT = "next_"
# These name a member of a state, or a column of the tables that `record` and `curve` make.
RESERVED_NAMES = frozenset(
    {STEPS_LEFT, "self", "episode", "block", "action", "regret", "policy", "format_version", "final_obs", "final_info"}
    | {name for name in dir(NamedState) if not name.startswith("_")}
)
RESERVED_OBJECTIVE_NAMES = RESERVED_NAMES | {
    *("over", "value", "given", "score", "objective", "unit", "reference", "seeds", "episodes", "notes"),
    *("env_id", "decision_time_s"),
}


def named_arrays(returned: object, method: str) -> dict[str, Array]:
    """What `method` returned, as new arrays of finite floats."""
    if not isinstance(returned, Mapping):
        raise TypeError(f"{method} must return a dict of arrays by name, got {returned!r:.80}.")
    return {name: finite_array(values, f"{name!r} from {method}") for name, values in returned.items()}


def finite_array(values: Any, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be real numbers, got {values!r:.80}.")
    array = array.astype(float)
    if not np.isfinite(array).all():
        raise InvalidObjectiveError(f"{what} is not finite: it holds {array[~np.isfinite(array)][0]}.")
    return array


def check_names(names: Collection[str], taken: Collection[str], method: str) -> None:
    """`taken` are the names of the state's other fields."""
    for name in names:
        is_word = isinstance(name, str) and name.isidentifier() and not name.startswith(("_", "reference_"))
        if not is_word or name in RESERVED_NAMES:
            raise ValueError(
                f"{method} returns the name {name!r}. A name is one word that does not start with '_' or 'reference_', "
                f"and is none of {', '.join(sorted(RESERVED_NAMES))}."
            )
        if name in taken:
            raise ValueError(
                f"{method} returns {name!r}, which is already a field of the state. Give it another name. To hand on "
                f"a field of start, step returns '{NEXT}{name}'."
            )


def check_shapes(arrays: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]], method: str, meaning: str) -> None:
    """`meaning` says in words what the shapes must be."""
    if arrays.keys() != shapes.keys():
        raise ValueError(f"{method} must return the same names each time. It gave {[*shapes]}, and now {[*arrays]}.")
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(
                f"{name!r} from {method} has the shape {arrays[name].shape}, and must have {shape}: {meaning}."
            )
