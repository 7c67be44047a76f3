"""Resolve what a user has named: first choose the task, and then load each policy for it.

`evaluate`, the other scoring functions and the commands all come through here, so they agree on what a name means.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Literal

from mec_gym.core import Problem
from mec_gym.interop.wrapper_stack import find_wrapper_stack
from mec_gym.policies.catalogue import policy_names
from mec_gym.policies.loading import is_built_in, load_policy
from mec_gym.policies.mismatch import mismatch_notes, other_system_notes, training_mismatch
from mec_gym.policies.network import Network
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.policy import Policy
from mec_gym.policies.request import Request, step_limit
from mec_gym.policies.task_choice import is_gymnasium_id, task_from_environment, task_from_id, with_environment_made
from mec_gym.policies.types import EnvLike, PolicyLike
from mec_gym.support.checks import check_choice
from mec_gym.support.files import PathLike
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import kind_of, notes_of_kind, warn

# A single policy has no label.
_NO_LABEL = ""


def make_policy(
    name: PolicyLike,
    env: EnvLike | None = None,
    *,
    seed: int = 0,
    allow_pickle: bool = False,
    vecnormalize: PathLike | Literal[False] | None = None,
) -> Policy:
    """Make a built-in or stored policy ready to act in a loop of your own.

    Args:
        name: one of `policy_names(env)`, a run folder, a policy `.npz`, a Stable-Baselines3 model or its `.zip`, or
            what `physical` returns.
        env: an environment, or an id, which stands for the environment with its default options. By default it is the
            one that a trained policy was trained in, or else `MecOffload-v0`.
        seed: the seed of the policy `random`.
        allow_pickle: must be true for a `.zip`, since loading one can run any code.
        vecnormalize: as in `evaluate`.

    Returns:
        `policy(observation) -> action`, for one observation `[size]` or a batch `[n, size]`.

    Example:
        >>> env = gym.make("MecBinary-v0", scenario="paper")
        >>> observation, info = env.reset(seed=0)
        >>> int(mec_gym.make_policy("oracle", env)(observation))
        2
    """
    if not isinstance(name, str | os.PathLike | Physical) and not hasattr(name, "predict"):
        raise TypeError(f"A policy's name is a string or a path, got {name!r}.")
    is_id = isinstance(env, str | None)
    request = Request(env=env, seed=seed, allow_pickle=allow_pickle, vecnormalize=vecnormalize, board_only=is_id)
    _, policy = resolve_policy(name, request)
    policy.given = None  # The user's own loop steps the environment.
    warn(policy.notes)
    return policy


def resolve_policy(policy: PolicyLike, request: Request) -> tuple[Problem, Policy]:
    """Return the task that the request means, and one policy loaded for it."""
    resolved = resolve_one(policy, request)
    return resolved.task, resolved.load_only_policy()


def resolve_one(policy: PolicyLike, request: Request) -> "TaskAndPolicies":
    """Choose the task that the request means for one policy, which is not loaded yet."""
    return resolve({_NO_LABEL: [policy]}, request)


def resolve(methods: Mapping[str, Sequence[PolicyLike]], request: Request, built_in: bool = False) -> "TaskAndPolicies":
    """Choose the task that the request means for several labelled lists of policies.

    With `built_in`, the task's built-in policies are loaded too. They come first, labelled with their names.
    """
    all_policies = list(chain.from_iterable(methods.values()))
    if isinstance(request.wrappers, Mapping):
        for label in request.wrappers:
            check_choice("label in wrappers", label, methods)
    elif request.wrappers and not all_policies:
        raise ValueError(
            "wrappers are for your own policies, and none is given. The built-in ones are scored without wrappers."
        )

    has_gymnasium_id = is_gymnasium_id(request.env)
    if has_gymnasium_id:
        request = with_environment_made(request)
    if isinstance(request.env, str | None):
        task = task_from_id(request, all_policies)
    else:
        task = task_from_environment(request, allows_options=has_gymnasium_id or request.board_only)
    return TaskAndPolicies(task, methods, request, built_in, has_gymnasium_id)


@dataclass
class TaskAndPolicies:
    """A task and the policies to play in it. They are loaded on first use, since tuning a rule can take seconds.

    Attributes:
        methods: each label's policies, as the user named them.
        adds_built_in: whether the task's built-in policies are loaded too.
        has_gymnasium_id: whether the environment was made from a user's own Gymnasium id, which may add wrappers.
    """

    task: Problem
    methods: Mapping[str, Sequence[PolicyLike]]
    request: Request
    adds_built_in: bool
    has_gymnasium_id: bool

    @cached_property
    def policies(self) -> dict[str, list[Policy]]:
        """Each label's loaded policies."""
        methods: dict[str, Sequence[PolicyLike]] = {}
        if self.adds_built_in:
            methods = {name: [name] for name in policy_names(self.task)}
        methods.update(self.methods)

        loaded = {}
        with preserve_global_generators():
            for label, policies in methods.items():
                loaded[label] = [self._load(label, policy) for policy in policies]
        if self._wrappers_are_for_users_policies() and (self.request.wrappers or self.has_gymnasium_id):
            self._note_unequal_wrappers(loaded)
        return loaded

    def load_only_policy(self) -> Policy:
        """Return the policy that was given to `resolve_one`, loaded for the task."""
        (policy,) = self.policies[_NO_LABEL]
        return policy

    def _load(self, label: str, policy: PolicyLike) -> Policy:
        limit = step_limit(self.request.max_episode_steps)
        loaded = load_policy(policy, self.task, self._request_for(label, policy))
        loaded.limit = limit

        if loaded.is_shipped_agent:
            _compare_with_training(loaded, self.task)
        if loaded.trained is not None:
            texts = mismatch_notes(loaded.trained, self.task, self._chosen_options())
            loaded.note(*notes_of_kind("training", texts))
        env_stack = find_wrapper_stack(self.request.env, self.request.index)
        if env_stack is not None and env_stack.single is not None:
            loaded.note(*env_stack.single.notes())
        return loaded

    def _request_for(self, label: str, policy: PolicyLike) -> Request:
        """Return the request with the wrappers that this one policy is played through."""
        request = self.request
        if label not in self.methods or (self._wrappers_are_for_users_policies() and _needs_no_wrappers(policy)):
            return replace(request, wrappers=False, vecnormalize=None)
        if isinstance(request.wrappers, Mapping):
            request = replace(request, wrappers=request.wrappers.get(label))
        if self.has_gymnasium_id and request.wrappers is None and not _needs_no_wrappers(policy):
            return replace(request, wrappers=True)  # A user who names the id means its wrappers too.
        return request

    def _wrappers_are_for_users_policies(self) -> bool:
        """Whether wrappers were not given by label, and some policies are the user's own. Only those then get them."""
        if isinstance(self.request.wrappers, Mapping):
            return False
        all_policies = chain.from_iterable(self.methods.values())
        return not all(_needs_no_wrappers(policy) for policy in all_policies)

    def _chosen_options(self) -> Collection[str]:
        """Return the names of the options that the user has chosen. An environment object chooses all of them."""
        request = self.request
        if request.board_only or not isinstance(request.env, str | None):
            return self.task.options
        names = set(request.options)
        if request.scenario_edits:
            names.add("scenario")
        return names

    def _note_unequal_wrappers(self, loaded: Mapping[str, list[Policy]]) -> None:
        """Add a note to each policy that is played without the wrappers that the others are played through."""
        wrapper_names = []
        unwrapped_policies = []
        for label, named_policies in self.methods.items():
            for named, policy in zip(named_policies, loaded[label], strict=True):
                if policy.stack is not None:
                    wrapper_names += [layer.name for layer in policy.stack.active_layers(self.task)]
                elif _needs_no_wrappers(named):
                    unwrapped_policies.append(policy)
        if not wrapper_names:
            return
        names = ", ".join(dict.fromkeys(wrapper_names))
        for policy in unwrapped_policies:
            policy.note(
                f"It is played bare, and the others through wrappers ({names}). If those are part of the problem and "
                "not of an agent, pass make_policy(...) in place of its name, which is played through them."
            )


def _needs_no_wrappers(policy: object) -> bool:
    """Whether the policy is built in or in physical units, and so is made for the unwrapped environment."""
    return is_built_in(policy) or isinstance(policy, Physical)


def _compare_with_training(agent: Policy, task: Problem) -> None:
    """Record how `task` differs from the one that a shipped agent was trained on."""
    assert isinstance(agent.rule, Network)
    # An agent that `make_policy` made for another task still carries the note about that task.
    agent.notes = tuple(note for note in agent.notes if kind_of(note) != "training")
    agent.training_mismatch = training_mismatch(agent.rule.about, task)
    agent.note(*notes_of_kind("training", other_system_notes(agent.training_mismatch)))
