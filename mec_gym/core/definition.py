"""Checks that a subclass of `Problem` has what it needs. Each error says what to write."""

from typing import Any

from mec_gym.core.actions import check_spaces
from mec_gym.core.horizons import HORIZONS
from mec_gym.core.objective import Objective
from mec_gym.core.reference import REFERENCE_KINDS
from mec_gym.core.returned_values import RESERVED_OBJECTIVE_NAMES
from mec_gym.support.checks import choice


def check_methods(kind: Any, base: type) -> None:
    """`kind` is the subclass, and `base` is `Problem`."""
    choice("horizon", kind.horizon, HORIZONS)
    written = {name for name in vars(base) if getattr(kind, name, None) is not getattr(base, name)}
    needed = ["sample", "observe", "step"]
    if kind.horizon == "block" and "start" in written:
        raise TypeError(
            f"{kind.__name__} has state that carries over, so set its horizon: 'finite' if an episode terminates, "
            "or 'infinite' if episodes are cut from an endless run."
        )
    if kind.horizon != "block":
        needed.append("start")
    elif "solve" not in written:
        needed.append("optimal_actions")
    if missing := [name for name in needed if name not in written]:
        raise TypeError(f"{kind.__name__} must write {' and '.join(missing)}.")
    if kind.horizon != "block" and "solve" not in written:
        raise TypeError(
            f"{kind.__name__} must write solve. Where state carries over there is no default reference, since the "
            "best action for each step alone is no optimum."
        )


def check_attributes(task: Any) -> None:
    objective = getattr(task, "objective", None)
    if not isinstance(objective, Objective):
        raise TypeError(f"{task.env_id} needs objective = mec_gym.Objective(name, unit), got {objective!r}.")
    if objective.name in RESERVED_OBJECTIVE_NAMES:
        raise ValueError(f"The objective's name {objective.name!r} is a column of our tables. Choose another.")
    kinds = [kind for kind in REFERENCE_KINDS if kind != "oracle"]
    choice(f"reference of {task.env_id}:", getattr(task, "reference", None), kinds)
    check_spaces(getattr(task, "observation_space", None), getattr(task, "action_space", None), task.env_id)
    if (split := task.user_split()) is not None:
        split.check_fits(task.observation_space, task.action_space, task.env_id)
