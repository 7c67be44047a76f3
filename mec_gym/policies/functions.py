"""A user's own function or callable object as a policy."""

import inspect
from collections.abc import Iterator
from functools import partial
from typing import Any

from mec_gym.core import Problem
from mec_gym.envs import task_of
from mec_gym.interop.sb3 import is_a_network, setup_of
from mec_gym.policies.conversions import physical_rule
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.policy import Policy
from mec_gym.support.checks import takes


def function_policy(policy: Any, task: Problem, batched: bool | None) -> Policy:
    if not callable(policy):
        raise TypeError(f"A policy is a name, a path, a function or a Stable-Baselines3 model, got {policy!r}.")
    name = getattr(policy, "__name__", type(policy).__name__)
    batched = getattr(policy, "batched", False) if batched is None else batched
    if isinstance(policy, Physical):
        exact = Physical(policy.function, batched)
        player = Policy(name, task, physical_rule(exact, task))
        player.physical = exact
    else:
        if not takes(policy, None) and takes(policy, None, None):
            raise TypeError(
                f"{name} takes two arguments, and a policy takes one observation. For a rule (task, observations), "
                f"give its registered name. For (block, system) -> Allocation, score physical({name})."
            )
        player = Policy(name, task, policy)
        player.batched = batched
        player.note(*_method_notes(policy))
    player.uses_oracle = any(getattr(part, "uses_oracle", False) for part in _behind(policy))
    if reset := next((part.reset for part in _behind(policy) if callable(getattr(part, "reset", None))), None):
        if takes(reset):
            player.forget = reset
        else:
            player.note("Its reset() needs arguments, so it is not called before each episode.")
    return player


def _behind(policy: Any, is_inner: bool = False) -> Iterator[Any]:
    """The policy, then whatever it passes its calls on to. Inside `physical` or `team_policy`, a method's object."""
    yield policy
    if isinstance(policy, partial):
        yield from _behind(policy.func, is_inner)
    elif inner := policy.function if isinstance(policy, Physical) else getattr(policy, "__wrapped__", None):
        yield from _behind(inner, is_inner=True)
    elif is_inner and inspect.ismethod(policy) and not hasattr(policy.__self__, "action_space"):
        yield policy.__self__


def _method_notes(function: Any) -> list[str]:
    """A method passed alone loses what its object knows."""
    method, fixed = (function.func, function.keywords) if isinstance(function, partial) else (function, {})
    owner = getattr(method, "__self__", None)
    if getattr(method, "__name__", "") == "predict" and "deterministic" in inspect.signature(method).parameters:
        default = inspect.signature(method).parameters["deterministic"].default
        if not fixed.get("deterministic", default is True):
            return ["model.predict, passed bare, samples its actions. Pass the model itself for deterministic ones."]
        stack, is_recurrent = setup_of(owner).stack, hasattr(getattr(owner, "policy", owner), "lstm_actor")
        if is_recurrent or is_a_network(owner) or (stack and stack.active(task_of(owner.env))):  # type: ignore[union-attr]
            return ["model.predict, passed bare, has neither the model's wrappers nor its memory. Pass the model."]
    elif inspect.ismethod(method) and callable(getattr(owner, "reset", None)) and not hasattr(function, "reset"):
        return [
            f"It is a method of a {type(owner).__name__}, whose reset() is not called before each episode. "
            "If it has memory, pass a callable object that has reset()."
        ]
    return []
