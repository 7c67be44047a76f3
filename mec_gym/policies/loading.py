"""Load one policy, of any kind that a user can name, as a `Policy` for a given task."""

import copy
import os
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core import NonCausal, Problem
from mec_gym.envs import task_of
from mec_gym.interop import sb3_files
from mec_gym.interop.sb3 import prepare_model, training_setup_of
from mec_gym.interop.wrapper_stack import WrapperStack, find_wrapper_stack, requested_wrapper_stack
from mec_gym.policies.catalogue import built_in_names, make_built_in, policy_file, stored_policy
from mec_gym.policies.functions import function_policy
from mec_gym.policies.network import Network
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.policy import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.stored import POLICY_FILE, Trained
from mec_gym.policies.types import PolicyLike
from mec_gym.policies.unknown_name import unknown_policy_error
from mec_gym.policies.wrapper_choice import (
    left_out_wrapper_notes,
    unplayed_layers,
    use_given_environment,
    use_requested_wrappers,
)
from mec_gym.support.checks import import_callable
from mec_gym.tasks import default_scenario, make_task

# A rule that was made for another task is compared with this task's on this many observations, to this tolerance.
_COMPARED_OBSERVATIONS = 32
_ACTION_TOLERANCE = 1e-5


def load_policy(policy: PolicyLike, task: Problem, request: Request) -> Policy:
    """Load a policy for `task`. The request holds the user's environment and the wrappers of this one policy."""
    if isinstance(policy, str) and is_import_path(policy):
        imported = load_policy(import_callable(policy), task, request)
        imported.name = policy
        return imported

    requested_stack = None
    if request.wrappers is not None and request.wrappers is not False:
        requested_stack = requested_wrapper_stack(request.wrappers, request.env, task, request.index)

    loaded = make_built_in(policy, request.env, task, request.seed)
    path = None
    if loaded is None and isinstance(policy, str | os.PathLike):
        path = policy_file(policy)
    is_model_file = path is not None and path.suffix == ".zip"
    if is_model_file or hasattr(policy, "predict"):
        return _load_model(policy, path, task, request, requested_stack)
    if request.vecnormalize:
        raise ValueError(f"vecnormalize goes with a Stable-Baselines3 model, got {policy!r:.80}. Use wrappers=.")

    if path is not None:
        loaded = stored_policy(str(policy), path, task)
    if loaded is None:
        loaded = _load_object(policy, task, request.batched)

    if requested_stack is not None:
        use_requested_wrappers(loaded, requested_stack, task)
    elif loaded.physical is None and not is_built_in(policy):
        use_given_environment(loaded, task, request)
    return loaded


def is_import_path(name: str) -> bool:
    """Whether the name has the form `"module:function"`. A folder that someone has given such a name stays a folder."""
    if ":" not in name:
        return False
    parts = name.replace(":", ".").split(".")
    return all(part.isidentifier() for part in parts) and not Path(name).exists()


def is_built_in(policy: object) -> bool:
    return isinstance(policy, str) and policy in built_in_names()


def training_record_of(policy: Any, allow_pickle: bool) -> Trained | None:
    """Return where a policy was trained, if it records that. A folder of `seed-*` runs gives its first run's record."""
    if isinstance(policy, Policy):
        return policy.trained
    if hasattr(policy, "predict"):
        has_our_environment = training_setup_of(policy).stack is not None
        return Trained.on(task_of(policy.env)) if has_our_environment else None
    if not isinstance(policy, str | os.PathLike) or is_built_in(policy):
        return None
    if isinstance(policy, str) and is_import_path(policy):
        return None

    path = policy_file(policy)
    if path is None:
        path = min(Path(policy).glob(f"seed-*/{POLICY_FILE}"), default=None)
    if path is None:
        return None
    if path.suffix == ".zip":
        sb3_files.check_pickle_allowed(path, allow_pickle)
        return _training_of_model_file(path)
    return Trained.read(Network.load(path).about, path)


def _training_of_model_file(path: Path) -> Trained | None:
    """Return where a saved model was trained. Its `.zip` does not say, but the folder of RL Zoo or `train` does."""
    zoo_environment = sb3_files.zoo_environment(path)
    if zoo_environment:
        env_id, options = zoo_environment
        other_options = {name: value for name, value in options.items() if name != "scenario"}
        task = make_task(env_id, **other_options)
        return Trained(env_id, task.interface, {"scenario": default_scenario(type(task))} | options)

    policy_path = path.with_name(POLICY_FILE)
    if path.name == "model.zip" and policy_path.is_file():
        return Trained.read(Network.load(policy_path).about, policy_path)
    return None


def _load_object(policy: PolicyLike, task: Problem, batched: bool | None) -> Policy:
    """Load a function, or a `Policy` that was made earlier, perhaps for another task."""
    if isinstance(policy, str | os.PathLike):
        raise unknown_policy_error(policy, task)
    if not isinstance(policy, Policy):
        return function_policy(policy, task, batched)
    if policy.interface not in task.policy_interfaces():
        raise ValueError(f"{policy} does not fit this {task.env_id}, which is {task.interface}. Check the options.")
    if isinstance(policy.physical, Physical):
        return function_policy(policy.physical, task, batched)

    loaded = copy.copy(policy)  # Scoring adds notes, and the caller's object must stay as it is.
    if isinstance(policy.rule, NonCausal):
        loaded.rule = copy.copy(policy.rule)
        loaded.rule.task = task  # type: ignore[attr-defined]
    elif policy.baseline is not None:
        name, options = policy.baseline
        if options != task.options and _differs_from_built_in(policy, name, task):
            loaded.note(
                f"It was made for other options or another scenario ({options['scenario']['name']!r}), and acts "
                f"differently from {name!r} here. For that one, pass the name itself."
            )
    return loaded


def _differs_from_built_in(policy: Policy, name: str, task: Problem) -> bool:
    """Whether the policy acts differently from this task's built-in one, on a sample of first observations."""
    inputs, _ = task.draw([np.random.default_rng(0)] * _COMPARED_OBSERVATIONS)
    observations = task.observations_of(inputs[0])
    built_in_policy = make_built_in(name, None, task, 0)
    if built_in_policy is None:
        return True
    built_in_actions = built_in_policy(observations)
    actions = copy.copy(policy.rule)(observations)  # The copy protects any memory that the rule has.
    return not np.allclose(built_in_actions, actions, rtol=0, atol=_ACTION_TOLERANCE)


def _load_model(
    policy: PolicyLike, path: Path | None, task: Problem, request: Request, requested_stack: WrapperStack | None
) -> Policy:
    """Load a Stable-Baselines3 model, with its wrappers and its normalisation. `path` is None for a live model."""
    is_models_own_env = path is None and request.env is getattr(policy, "env", False)
    if path is None:
        name = getattr(policy, "__name__", type(policy).__name__)
        model = policy
        setup = training_setup_of(policy, request.index if is_models_own_env else 0)
    else:
        sb3_files.check_pickle_allowed(path, request.allow_pickle)
        name = str(policy)
        model = sb3_files.load_model(path)
        setup = sb3_files.load_zoo_setup(path, task, wrappers_are_given=request.wrappers is not None)

    if request.vecnormalize is not None:
        setup.normaliser = sb3_files.load_requested_statistics(request.vecnormalize, request.allow_pickle)
    elif path is not None:
        setup.normaliser = sb3_files.find_saved_statistics(path, model, task, setup)

    env_stack = None
    if requested_stack is None and not is_models_own_env:
        env_stack = find_wrapper_stack(request.env, request.index)
    if request.wrappers is False:
        requested_stack = WrapperStack()
    elif env_stack is not None and setup.stack is not None:
        left_out = unplayed_layers(env_stack, setup.stack, task)
        setup.notes += left_out_wrapper_notes([layer.name for layer in left_out])
    elif env_stack is not None and env_stack.active_layers(task):
        requested_stack = env_stack  # The model has no environment of its own, so the given one's wrappers are meant.
    rule, stack = prepare_model(name, model, task, setup, requested_stack)

    trained = training_record_of(policy, request.allow_pickle)
    if trained is not None and trained.interface not in task.policy_interfaces():
        raise ValueError(
            f"The model does not fit: it was trained on {trained.interface}, and this {task.env_id} is "
            f"{task.interface}. Check the options."
        )
    loaded = Policy(name, task, rule)
    loaded.stack = stack
    loaded.trained = trained
    loaded.forget = rule.reset
    loaded.note(*setup.notes)
    return loaded
