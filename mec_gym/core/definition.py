"""Checks that a subclass of `Problem` has what it needs. Each error says what to write."""

from mec_gym.core.actions import check_spaces
from mec_gym.core.horizons import HORIZONS
from mec_gym.core.objective import Objective
from mec_gym.core.reference import REFERENCE_KINDS
from mec_gym.core.returned_values import RESERVED_OBJECTIVE_NAMES
from mec_gym.core.type_aliases import AnyTask
from mec_gym.support.checks import check_choice


def check_methods(task_class: type[AnyTask], base: type) -> None:
    """Refuse a subclass that lacks a method that its horizon needs. `base` is `Problem`, which imports this module."""
    check_choice("horizon", task_class.horizon, HORIZONS)
    class_name = task_class.__name__
    state_carries_over = task_class.horizon != "block"
    overridden = {name for name in vars(base) if getattr(task_class, name, None) is not getattr(base, name)}

    if not state_carries_over and "start" in overridden:
        raise TypeError(
            f"{class_name} has state that carries over, so set its horizon: 'finite' if an episode terminates, "
            "or 'infinite' if episodes are cut from an endless run."
        )

    needed = ["sample", "observe", "step"]
    if state_carries_over:
        needed.append("start")
    elif "solve" not in overridden:
        needed.append("optimal_actions")
    missing = [name for name in needed if name not in overridden]
    if missing:
        raise TypeError(f"{class_name} must write {' and '.join(missing)}.")

    if state_carries_over and "solve" not in overridden:
        raise TypeError(
            f"{class_name} must write solve. Where state carries over there is no default reference, since the "
            "best action for each step alone is no optimum."
        )


def check_attributes(task: AnyTask) -> None:
    """Refuse a new task whose objective, reference, spaces or user split is missing or wrong."""
    objective = getattr(task, "objective", None)
    if not isinstance(objective, Objective):
        raise TypeError(f"{task.env_id} needs objective = mec_gym.Objective(name, unit), got {objective!r}.")
    if objective.name in RESERVED_OBJECTIVE_NAMES:
        raise ValueError(f"The objective's name {objective.name!r} is a column of our tables. Choose another.")

    # Only the three-node tasks call their reference "oracle".
    kinds = [kind for kind in REFERENCE_KINDS if kind != "oracle"]
    check_choice(f"reference of {task.env_id}:", getattr(task, "reference", None), kinds)
    check_spaces(getattr(task, "observation_space", None), getattr(task, "action_space", None), task.env_id)
    split = task.user_split()
    if split is not None:
        split.check_fits(task.observation_space, task.action_space, task.env_id)
