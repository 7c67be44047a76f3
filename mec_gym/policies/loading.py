"""From anything that a user calls a policy to a `Policy` for a given task."""

import copy
import os
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core import NonCausal, Problem
from mec_gym.envs import task_of
from mec_gym.interop import sb3_files
from mec_gym.interop.loan import Wrapped
from mec_gym.interop.pettingzoo import TeamView, is_team
from mec_gym.interop.sb3 import model_rule, setup_of
from mec_gym.interop.stack import Stack, asked_stack, stack_of
from mec_gym.policies.catalogue import built_in, built_in_names, missing, policy_file, stored_policy
from mec_gym.policies.functions import function_policy
from mec_gym.policies.network import Network
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.policy import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.stored import POLICY_FILE, Trained
from mec_gym.support.checks import import_callable
from mec_gym.support.notes import USE_SCORED_ENV
from mec_gym.tasks import make_task


def is_reference(policy: object) -> bool:
    """Whether it is `"module:function"`. A folder that someone gave such a name stays a folder."""
    if not isinstance(policy, str) or ":" not in policy:
        return False
    return all(map(str.isidentifier, policy.replace(":", ".").split("."))) and not Path(policy).exists()


def is_built_in(policy: object) -> bool:
    return isinstance(policy, str) and policy in built_in_names()


def trained_of(policy: Any, allow_pickle: bool) -> Trained | None:
    """Where a policy was trained, if it says. For a folder of `seed-*` runs, the first one's."""
    if isinstance(policy, Policy):
        return policy.trained
    if hasattr(policy, "predict"):
        return None if setup_of(policy).stack is None else Trained.on(task_of(policy.env))
    if not isinstance(policy, str | os.PathLike) or is_built_in(policy) or is_reference(policy):
        return None
    if (path := policy_file(policy) or min(Path(policy).glob(f"seed-*/{POLICY_FILE}"), default=None)) is None:
        return None
    if path.suffix == ".zip":
        sb3_files.check_pickle_allowed(path, allow_pickle)
        if zoo := sb3_files.zoo_environment(path):
            spaces = make_task(zoo[0], **{name: value for name, value in zoo[1].items() if name != "scenario"})
            return Trained(zoo[0], spaces.interface, {"scenario": spaces.scenario_format().default, **zoo[1]})
        if path.name != "model.zip" or not (path := path.with_name(POLICY_FILE)).is_file():
            return None
    return Trained.read(Network.load(path).about, path)


def load_policy(policy: Any, task: Problem, request: Request) -> Policy:
    """The request's environment is what the user gave for `task`, and its wrappers are this policy's."""
    if is_reference(policy):
        imported = load_policy(import_callable(policy), task, request)
        imported.name = policy
        return imported
    wrappers, env = request.wrappers, request.env
    asked = None if wrappers is None or wrappers is False else asked_stack(wrappers, env, task, request.index)
    player = built_in(policy, env, task, request.seed)
    path = policy_file(policy) if player is None and isinstance(policy, str | os.PathLike) else None
    if (path and path.suffix == ".zip") or hasattr(policy, "predict"):
        return _model(policy, path, task, request, asked)
    if request.vecnormalize:
        raise ValueError(f"vecnormalize goes with a Stable-Baselines3 model, got {policy!r:.80}. Use wrappers=.")
    player = player or (stored_policy(str(policy), path, task) if path else _object(policy, task, request.batched))
    # A function of one observation may read its environment, so it must meet the user's own objects.
    may_read = player.physical is None and not player.batched
    if asked is not None and (asked.active(task) or may_read):
        if player.physical is not None or isinstance(player.rule, NonCausal):
            raise ValueError(f"{player.name} works on blocks, not on observations, so it takes no wrappers.")
        player.stack = asked
        player.note(*asked.notes())
    elif asked is None and player.physical is None and not is_built_in(policy):
        _meet_environment(player, task, request, may_read)
    return player


def wrappers_left_out(names: list[str]) -> list[str]:
    return [
        f"The environment's wrappers ({', '.join(dict.fromkeys(names))}) change what a policy sees or does, and it is "
        "scored without them. Pass wrappers=True to play through them, or wrappers=False if that is meant. "
        + USE_SCORED_ENV
    ] * bool(names)


def without_wrappers(stack: Stack) -> Stack | None:
    """The bare environment alone, where a policy could be reading it."""
    return Stack(Wrapped(stack.single.bare, stack.single.bare)) if isinstance(stack.single, Wrapped) else None


def _meet_environment(player: Policy, task: Problem, request: Request, may_read: bool) -> None:
    """No wrappers were asked for. Those of an environment given are played only if they may change nothing."""
    if isinstance(env := request.env, str | Problem | None):
        return
    if (stack := stack_of(env, request.index)) is None:
        note = f"The wrappers of this {type(env).__name__} cannot be reached, and it is scored without them."
        return player.note(*[f"{note} {USE_SCORED_ENV}"] * (request.wrappers is None))
    played = {layer.key for layer in player.stack.layers()} if player.stack else set()
    others = [layer for layer in stack.active(task) if layer.key not in played]
    if request.wrappers is None and not (player.stack or is_team(env) or any(one.transforms for one in others)):
        player.given = stack if may_read or (others and not isinstance(player.rule, NonCausal)) else None
        return player.note(*stack.notes() * bool(player.given))
    if request.wrappers is None:
        player.note(*wrappers_left_out(TeamView(env).wrapper_names if is_team(env) else [one.name for one in others]))
    player.given = without_wrappers(stack) if may_read and not player.stack else None


def _object(policy: Any, task: Problem, batched: bool | None) -> Policy:
    if isinstance(policy, str | os.PathLike):
        raise missing(policy, task)
    if not isinstance(policy, Policy):
        return function_policy(policy, task, batched)
    if policy.interface not in task.policy_interfaces():
        raise ValueError(f"{policy} does not fit this {task.env_id}, which is {task.interface}. Check the options.")
    if isinstance(policy.physical, Physical):
        return function_policy(policy.physical, task, batched)
    player = copy.copy(policy)  # So that the caller's stays as it is.
    if isinstance(policy.rule, NonCausal):
        player.rule = copy.copy(policy.rule)
        player.rule.task = task  # type: ignore[attr-defined]
    elif policy.baseline and policy.baseline[1] != task.options and _acts_otherwise(policy, policy.baseline[0], task):
        player.note(
            f"It was made for other options or another scenario ({policy.baseline[1]['scenario']['name']!r}), and acts "
            f"otherwise than {policy.baseline[0]!r} does here. For that one, pass the name itself."
        )
    return player


def _acts_otherwise(policy: Policy, name: str, task: Problem) -> bool:
    observations = task.observations_of(task.draw([np.random.default_rng(0)] * 32)[0][0])
    here = built_in(name, None, task, 0)
    return here is None or not np.allclose(here(observations), copy.copy(policy.rule)(observations), rtol=0, atol=1e-5)


def _model(policy: Any, path: Path | None, task: Problem, request: Request, asked: Stack | None) -> Policy:
    is_own = path is None and request.env is getattr(policy, "env", False)
    if path is None:
        name, model = getattr(policy, "__name__", type(policy).__name__), policy
        setup = setup_of(policy, request.index if is_own else 0)
    else:
        sb3_files.check_pickle_allowed(path, request.allow_pickle)
        name, model = str(policy), sb3_files.load_model(path)
        setup = sb3_files.setup_beside(path, task, wrapped=request.wrappers is not None)
    if request.vecnormalize is not None:
        setup.normaliser = sb3_files.named_statistics(request.vecnormalize, request.allow_pickle)
    elif path is not None:
        setup.normaliser = sb3_files.statistics_beside(path, model, task, setup)
    found = None if asked is not None or is_own else stack_of(request.env, request.index)
    if request.wrappers is False:
        asked = Stack()
    elif found is not None and setup.stack is not None:
        played = {layer.key for layer in setup.stack.layers()}
        setup.notes += wrappers_left_out([layer.name for layer in found.active(task) if layer.key not in played])
    elif found is not None and found.active(task):
        asked = found  # It has no environment of its own, so this is the one meant.
    rule, stack = model_rule(name, model, task, setup, asked)
    trained = trained_of(policy, request.allow_pickle)
    if trained is not None and trained.interface not in task.policy_interfaces():
        raise ValueError(
            f"The model does not fit: it was trained on {trained.interface}, and this {task.env_id} is "
            f"{task.interface}. Check the options."
        )
    player = Policy(name, task, rule)
    player.stack, player.trained, player.forget = stack, trained, rule.reset
    player.note(*setup.notes)
    return player
