"""Turn a user's own function or callable object into a `Policy`."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mec_gym.core import Problem
from mec_gym.envs import task_of
from mec_gym.interop.sb3 import is_sb3_network, training_setup_of
from mec_gym.policies.conversions import physical_rule
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.policy import Policy
from mec_gym.support.checks import accepts_arguments


def function_policy(function: object, task: Problem, batched: bool | None) -> Policy:
    """Make a `Policy` of a function. If `batched` is None, the function's own attribute of that name is used."""
    if not callable(function):
        raise TypeError(f"A policy is a name, a path, a function or a Stable-Baselines3 model, got {function!r}.")
    name = getattr(function, "__name__", type(function).__name__)
    if batched is None:
        batched = getattr(function, "batched", False)

    if isinstance(function, Physical):
        allocator = Physical(function.function, batched)
        policy = Policy(name, task, physical_rule(allocator, task))
        policy.physical = allocator
    else:
        _check_takes_one_observation(function, name)
        policy = Policy(name, task, function)
        policy.batched = batched
        policy.note(*_bound_method_notes(function))

    policy.uses_oracle = any(getattr(inner, "uses_oracle", False) for inner in _wrapped_callables(function))
    reset = _find_reset(function)
    if reset is not None:
        if accepts_arguments(reset):
            policy.forget = reset
        else:
            policy.note("Its reset() needs arguments, so it is not called before each episode.")
    return policy


def _check_takes_one_observation(function: Callable[..., object], name: str) -> None:
    takes_one_argument = accepts_arguments(function, None)
    if not takes_one_argument and accepts_arguments(function, None, None):
        raise TypeError(
            f"{name} takes two arguments, and a policy takes one observation. For a rule (task, observations), "
            f"give its registered name. For (block, system) -> Allocation, score physical({name})."
        )


def _find_reset(function: object) -> Callable[..., object] | None:
    for inner in _wrapped_callables(function):
        reset = getattr(inner, "reset", None)
        if callable(reset):
            return reset
    return None


def _wrapped_callables(function: object, is_wrapped: bool = False) -> Iterator[object]:
    """Yield the function, and then whatever it passes its calls on to.

    For a method inside `physical` or `team_policy`, the last one is the method's object, unless that is an environment.
    """
    yield function
    if isinstance(function, partial):
        yield from _wrapped_callables(function.func, is_wrapped)
        return
    inner = function.function if isinstance(function, Physical) else getattr(function, "__wrapped__", None)
    if inner:
        yield from _wrapped_callables(inner, is_wrapped=True)
    elif is_wrapped and inspect.ismethod(function) and not hasattr(function.__self__, "action_space"):
        yield function.__self__


def _bound_method_notes(function: Callable[..., object]) -> list[str]:
    """Return notes for a method that was passed in place of its object, whose wrappers and `reset` are then lost."""
    method = function
    fixed_keywords = {}
    if isinstance(function, partial):
        method = function.func
        fixed_keywords = function.keywords
    owner = getattr(method, "__self__", None)

    is_predict = getattr(method, "__name__", "") == "predict"
    if is_predict and "deterministic" in inspect.signature(method).parameters:
        default = inspect.signature(method).parameters["deterministic"].default
        is_deterministic = fixed_keywords.get("deterministic", default is True)
        return _predict_notes(owner, is_deterministic)

    owner_has_reset = inspect.ismethod(method) and callable(getattr(owner, "reset", None))
    if owner_has_reset and not hasattr(function, "reset"):
        return [
            f"It is a method of a {type(owner).__name__}, whose reset() is not called before each episode. "
            "If it has memory, pass a callable object that has reset()."
        ]
    return []


def _predict_notes(model: Any, is_deterministic: bool) -> list[str]:
    """Say what is lost when the `predict` of a Stable-Baselines3 model is passed in place of the model."""
    if not is_deterministic:
        return ["model.predict, passed bare, samples its actions. Pass the model itself for deterministic ones."]
    is_recurrent = hasattr(getattr(model, "policy", model), "lstm_actor")
    if is_recurrent or is_sb3_network(model) or _has_active_wrappers(model):
        return ["model.predict, passed bare, has neither the model's wrappers nor its memory. Pass the model."]
    return []


def _has_active_wrappers(model: Any) -> bool:
    stack = training_setup_of(model).stack
    return stack is not None and bool(stack.active_layers(task_of(model.env)))
