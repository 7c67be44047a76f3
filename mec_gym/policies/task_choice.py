"""Decide which task and which options a request means.

They can come from an id with options, from an environment object, or from the record of a trained policy.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.envs import tasks_of
from mec_gym.policies.loading import training_record_of
from mec_gym.policies.request import Request
from mec_gym.policies.stored import Trained
from mec_gym.policies.types import PolicyLike
from mec_gym.tasks import DEFAULT_ENV, TASKS, default_scenario, make_task, options_of, registered_id
from mec_gym.tasks.registry import build_task, task_inside


def task_from_id(request: Request, policies: Sequence[PolicyLike]) -> Problem:
    """Build the task with the id and options that were asked for. The first trained policy may supply the others."""
    env_id = registered_id(request.env or DEFAULT_ENV)
    options = dict(request.options)
    trained = _first_training_record(policies, request.allow_pickle)
    if trained is None or (request.env is not None and trained.env_id != env_id):
        return _make_edited_task(env_id, options, request)

    inherits_scenario = "scenario" not in options and not request.board_only
    imports_channel = inherits_scenario and request.allow_import and trained.channel is not None
    must_inherit = request.always_inherit or imports_channel or trained.env_id != env_id
    if not must_inherit:
        task = _make_edited_task(env_id, options, request)
        if trained.interface in task.policy_interfaces():
            return task

    env_id, inherited = trained.usable(request.allow_import, inherits_scenario)
    if request.board_only:
        inherited = {name: value for name, value in inherited.items() if name in TASKS[env_id].board_options}
    return _make_edited_task(env_id, inherited | options, request)


def task_from_environment(request: Request, allows_options: bool) -> Problem:
    """Return the task inside the request's environment, or a new one like it if the request changes something."""
    tasks = tasks_of(request.env)
    task = tasks[min(request.index, len(tasks) - 1)]  # A native vector environment has one task for all.
    if request.options and not allows_options:
        raise ValueError(f"Options ({', '.join(request.options)}) go with an id. An environment already has its own.")
    if not (request.options or request.scenario_edits or request.board_only):
        return task

    options = changed_options(task)
    options["scenario"] = task.scenario
    if request.board_only:
        options.pop("late_price", None)
        options.pop("reward", None)
    options.update(request.options)
    task_class = type(task)
    return build_task(task_class, _with_scenario_edits(task_class, options, request))


def is_gymnasium_id(env: object) -> bool:
    """Whether it is an id that is no task's, such as one that a user has registered with wrappers in Gymnasium."""
    return isinstance(env, str) and registered_id(env) not in TASKS


def with_environment_made(request: Request) -> Request:
    """Replace a user's own Gymnasium id by its environment. Options that the id does not take go to its task."""
    env_id = registered_id(request.env)
    options = {name: value for name, value in request.options.items() if name in ("scenario", "late_price")}
    try:
        env = gym.make(env_id, **request.options)
    except TypeError as error:
        # Python has no class of its own for this error. Any other TypeError is a fault in the user's code.
        if "unexpected keyword argument" not in str(error):
            raise
        env = gym.make(env_id)
        options = dict(request.options)
    task_inside(env, env_id)  # This refuses an environment that holds none of our tasks.
    limit = request.max_episode_steps or gym.spec(env_id).max_episode_steps
    return replace(request, env=env, options=options, max_episode_steps=limit)


def changed_options(task: Problem) -> dict[str, Any]:
    """Return the task's options that differ from their defaults. The scenario is left out."""
    defaults = {name: option.default for name, option in options_of(type(task)).items()}
    defaults["scenario"] = task.options["scenario"]
    defaults.update(task.resolved_defaults())
    return {name: value for name, value in task.options.items() if value != defaults.get(name, value)}


def _first_training_record(policies: Sequence[PolicyLike], allow_pickle: bool) -> Trained | None:
    for policy in policies:
        trained = training_record_of(policy, allow_pickle)
        if trained is not None:
            return trained
    return None


def _make_edited_task(env_id: str, options: dict[str, Any], request: Request) -> Problem:
    edited_options = _with_scenario_edits(TASKS[env_id].task, options, request)
    return make_task(env_id, **edited_options)


def _with_scenario_edits(task_class: type[Problem], options: dict[str, Any], request: Request) -> dict[str, Any]:
    if not request.scenario_edits:
        return options
    scenario_format = task_class.scenario_format()
    scenario = options.get("scenario", default_scenario(task_class))
    for edit in request.scenario_edits:
        scenario = edit(scenario_format, scenario)
    return options | {"scenario": scenario}
