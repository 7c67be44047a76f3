"""Checks what a problem's own methods return. Each error names the method, the key and what was expected."""

from collections.abc import Collection, Mapping

import numpy as np

from mec_gym.core.objective import InvalidObjectiveError
from mec_gym.core.states import STEPS_LEFT, NamedState
from mec_gym.support.checks import Array

# With this prefix, `step` returns the next value of a field that carries over.
NEXT = "next_"

# A task may not use these names, because a state, an info, or a table of `record` or `curve` already has them.
_STATE_MEMBERS = {name for name in dir(NamedState) if not name.startswith("_")}
RESERVED_NAMES = frozenset(
    {STEPS_LEFT, "self", "episode", "block", "action", "regret", "policy", "format_version", "final_obs", "final_info"}
    | _STATE_MEMBERS
)
RESERVED_OBJECTIVE_NAMES = RESERVED_NAMES | {
    "over",
    "value",
    "given",
    "score",
    "objective",
    "unit",
    "reference",
    "seeds",
    "episodes",
    "notes",
    "env_id",
    "decision_time_s",
}


def named_arrays(returned: object, method: str) -> dict[str, Array]:
    """Check the dict that `method` returned, and return its values as new arrays of finite floats."""
    if not isinstance(returned, Mapping):
        raise TypeError(f"{method} must return a dict of arrays by name, got {returned!r:.80}.")
    return {name: finite_array(values, f"{name!r} from {method}") for name, values in returned.items()}


def finite_array(values: object, description: str) -> Array:
    """Return `values` as a new array of finite floats. An error starts with `description`."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{description} must be real numbers, got {values!r:.80}.")
    array = array.astype(float)
    if not np.isfinite(array).all():
        wrong_value = array[~np.isfinite(array)][0]
        raise InvalidObjectiveError(f"{description} is not finite: it holds {wrong_value}.")
    return array


def check_names(names: Collection[str], taken: Collection[str], method: str) -> None:
    """Refuse a name that is not an identifier, is reserved, or is `taken` by another field of the state."""
    for name in names:
        is_word = isinstance(name, str) and name.isidentifier() and not name.startswith(("_", "reference_"))
        if not is_word or name in RESERVED_NAMES:
            reserved_text = ", ".join(sorted(RESERVED_NAMES))
            raise ValueError(
                f"{method} returns the name {name!r}. A name is one word that does not start with '_' or 'reference_', "
                f"and is none of {reserved_text}."
            )
        if name in taken:
            raise ValueError(
                f"{method} returns {name!r}, which is already a field of the state. Give it another name. To set the "
                f"next value of a field of start, step returns '{NEXT}{name}'."
            )


def check_shapes(arrays: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]], method: str, meaning: str) -> None:
    """Refuse arrays whose names or shapes differ from `shapes`. `meaning` describes those shapes, for the error."""
    if arrays.keys() != shapes.keys():
        raise ValueError(
            f"{method} must return the same names each time. It gave {list(shapes)}, and now {list(arrays)}."
        )
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(
                f"{name!r} from {method} has the shape {arrays[name].shape}, and must have {shape}: {meaning}."
            )
