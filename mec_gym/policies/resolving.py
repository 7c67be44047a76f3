"""The one function that decides which task and options are meant, and makes the policies ready for them."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import gymnasium as gym

from mec_gym.core import Problem
from mec_gym.envs import tasks_of
from mec_gym.interop.stack import stack_of
from mec_gym.policies.catalogue import policy_names
from mec_gym.policies.loading import is_built_in, load_policy, trained_of
from mec_gym.policies.mismatch import mismatch_notes, other_system_notes, training_mismatch
from mec_gym.policies.network import Network
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.policy import Policy
from mec_gym.policies.request import Request
from mec_gym.policies.types import EnvLike, PolicyLike
from mec_gym.support.checks import choice, whole
from mec_gym.support.files import PathLike
from mec_gym.support.generators import global_generators_kept
from mec_gym.support.notes import warn
from mec_gym.tasks import DEFAULT_ENV, TASKS, make_task, options_of, plain_id
from mec_gym.tasks.registry import build, task_inside


class Resolved:
    """What `resolve` returns. The policies are made on first use, since tuning a rule can take seconds."""

    def __init__(self, task: Problem, load: Callable[[], dict[str, list[Policy]]]) -> None:
        self.task, self._load = task, load

    @cached_property
    def policies(self) -> dict[str, list[Policy]]:
        return self._load()


def resolve(methods: Mapping[str, Sequence[PolicyLike]], request: Request, built_in: bool = False) -> Resolved:
    """The task that a request means, and each label's policies made ready for it.

    With `built_in`, those that fit the task come first, under their names.
    """
    everyone = [policy for policies in methods.values() for policy in policies]
    if isinstance(request.wrappers, Mapping):
        for label in request.wrappers:
            choice("label in wrappers", label, methods)
    elif request.wrappers and not everyone:
        raise ValueError("wrappers are for your own policies, and none is given. The built-in ones are scored bare.")
    if is_registered := isinstance(request.env, str) and plain_id(request.env) not in TASKS:
        request = _made(request)
    if isinstance(request.env, str | None):
        task, chosen = _from_id(request, everyone), {*request.options, *["scenario"] * bool(request.scenario_edits)}
    else:
        task, chosen = _from_environment(request, may_change=is_registered or request.board_only), None
    asked = task.options if chosen is None or request.board_only else chosen
    return Resolved(task, partial(_loaded, methods, request, task, asked, built_in, is_registered))


def _loaded(
    methods: Mapping[str, Sequence[PolicyLike]],
    request: Request,
    task: Problem,
    asked: Collection[str],
    built_in: bool,
    is_registered: bool,
) -> dict[str, list[Policy]]:
    found, shared = stack_of(request.env, request.index), not isinstance(request.wrappers, Mapping)
    is_mixed = not all(_is_ours(policy) for policies in methods.values() for policy in policies)
    limit = (
        None if request.max_episode_steps in (None, -1) else whole("max_episode_steps", request.max_episode_steps, 1)
    )

    def load(label: str, policy: PolicyLike) -> Policy:
        own = request if shared else replace(request, wrappers=request.wrappers.get(label))  # type: ignore[union-attr]
        if label not in methods or (shared and is_mixed and _is_ours(policy)):
            own = replace(request, wrappers=False, vecnormalize=None)
        elif is_registered and own.wrappers is None and not _is_ours(policy):
            own = replace(request, wrappers=True)  # The id names its wrappers too.
        player = load_policy(policy, task, own)
        player.limit = limit
        if player.is_shipped_agent:
            _compare_with_training(player, task)
        player.note(*mismatch_notes(player.trained, task, asked) if player.trained else ())
        player.note(*found.single.notes() if found and found.single else ())
        return player

    named = {**{name: [name] for name in policy_names(task) if built_in}, **methods}
    with global_generators_kept():
        ready = {label: [load(label, policy) for policy in policies] for label, policies in named.items()}
    if shared and is_mixed and (request.wrappers or is_registered):
        _note_unequal([pair for label in methods for pair in zip(methods[label], ready[label], strict=True)], task)
    return ready


def _compare_with_training(agent: Policy, task: Problem) -> None:
    """An agent that `make_policy` made for another task carries that task's note, which this one's replaces."""
    assert isinstance(agent.rule, Network)
    outdated = other_system_notes(agent.training_mismatch)
    agent.notes = tuple(note for note in agent.notes if note not in outdated)
    agent.training_mismatch = training_mismatch(agent.rule.about, task)
    agent.note(*other_system_notes(agent.training_mismatch))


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
        env: an environment, or an id for its defaults. By default the one that a trained policy was trained in, or
            else `MecOffload-v0`.
        seed: for `random`.
        allow_pickle: needed for a `.zip`, since loading one can run any code.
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
    request = Request(env=env, seed=seed, allow_pickle=allow_pickle, vecnormalize=vecnormalize)
    policy = resolve({"": [name]}, replace(request, board_only=isinstance(env, str | None))).policies[""][0]
    policy.given = None
    warn(policy.notes)
    return policy


def changed_options(task: Problem) -> dict[str, Any]:
    """Those of its options that differ from their defaults, but for the scenario."""
    defaults = {name: option.default for name, option in options_of(type(task)).items()}
    defaults |= {"scenario": task.options["scenario"], **task.resolved_defaults()}
    return {name: value for name, value in task.options.items() if value != defaults.get(name, value)}


def _is_ours(policy: object) -> bool:
    """These work on the bare environment, so beside a user's own policy they stay out of its wrappers."""
    return is_built_in(policy) or isinstance(policy, Physical)


def _note_unequal(pairs: list[tuple[PolicyLike, Policy]], task: Problem) -> None:
    names = {layer.name: None for _, player in pairs if player.stack for layer in player.stack.active(task)}
    for policy, player in pairs if names else ():
        if _is_ours(policy) and not player.stack:
            player.note(
                f"It is played bare, and the others through wrappers ({', '.join(names)}). If those are part of the "
                "problem and not of an agent, pass make_policy(...) in place of its name, which is played through them."
            )


def _made(request: Request) -> Request:
    """A user's own id stands for the environment that it makes. Options that it does not take go to its task."""
    env_id, options = (
        plain_id(request.env),
        {k: v for k, v in request.options.items() if k in ("scenario", "late_price")},
    )
    try:
        env = gym.make(env_id, **request.options)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):  # Any other is a fault in the user's own code.
            raise
        env, options = gym.make(env_id), {**request.options}
    task_inside(env, env_id)
    limit = request.max_episode_steps or gym.spec(env_id).max_episode_steps
    return replace(request, env=env, options=options, max_episode_steps=limit)


def _from_environment(request: Request, may_change: bool) -> Problem:
    task = (tasks := tasks_of(request.env))[min(request.index, len(tasks) - 1)]
    if request.options and not may_change:
        raise ValueError(f"Options ({', '.join(request.options)}) go with an id. An environment already has its own.")
    if not (request.options or request.scenario_edits or request.board_only):
        return task
    options = changed_options(task) | {"scenario": task.scenario}
    if request.board_only:
        options = {name: value for name, value in options.items() if name not in ("late_price", "reward")}
    return build(type(task), _edited(type(task), options | {**request.options}, request))


def _from_id(request: Request, policies: Sequence[PolicyLike]) -> Problem:
    """The id and options asked for. Where they are silent, the first trained policy may bring its own."""
    env_id, options = plain_id(request.env or DEFAULT_ENV), {**request.options}
    trained = next(filter(None, (trained_of(policy, request.allow_pickle) for policy in policies)), None)
    if trained is not None and (request.env is None or trained.env_id == env_id):
        brings_scenario = "scenario" not in options and not request.board_only
        brings_channel = brings_scenario and request.allow_import and trained.channel is not None
        if not (request.always_inherit or brings_channel or trained.env_id != env_id):
            task = make_task(env_id, **_edited(TASKS[env_id].task, options, request))
            if trained.interface in task.policy_interfaces():
                return task
        env_id, brought = trained.usable(request.allow_import, brings_scenario)
        kept = TASKS[env_id].board_options if request.board_only else brought
        options = {name: value for name, value in brought.items() if name in kept} | options
    return make_task(env_id, **_edited(TASKS[env_id].task, options, request))


def _edited(kind: type[Problem], options: dict[str, Any], request: Request) -> dict[str, Any]:
    if not request.scenario_edits:
        return options
    scenario_format = kind.scenario_format()
    scenario = options.get("scenario", scenario_format.default)
    for edit in request.scenario_edits:
        scenario = edit(scenario_format, scenario)
    return options | {"scenario": scenario}
