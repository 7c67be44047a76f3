"""Decide which wrappers a policy is played through, and note those that are left out."""

from mec_gym.core import NonCausal, Problem
from mec_gym.interop.pettingzoo import TeamView, is_pettingzoo_env
from mec_gym.interop.wrapped_env import WrappedEnv
from mec_gym.interop.wrapper_stack import WrapperStack, find_wrapper_stack
from mec_gym.interop.wrappers import WrapperInfo
from mec_gym.policies.policy import Policy
from mec_gym.policies.request import Request
from mec_gym.support.notes import USE_SCORED_ENV


def use_requested_wrappers(policy: Policy, stack: WrapperStack, task: Problem) -> None:
    """Play the policy through the wrappers that the user asked for, unless they can make no difference."""
    if not (stack.active_layers(task) or _may_read_environment(policy)):
        return
    if policy.physical is not None or isinstance(policy.rule, NonCausal):
        raise ValueError(f"{policy.name} works on blocks, not on observations, so it takes no wrappers.")
    policy.stack = stack
    policy.note(*stack.notes())


def use_given_environment(policy: Policy, task: Problem, request: Request) -> None:
    """Decide how to use an environment object when the user has asked for no wrappers.

    Wrappers that are known to change observations or actions are left out, with a note. If there are only others,
    they are played on trial, and scoring checks that they change nothing.
    """
    env = request.env
    if isinstance(env, str | Problem | None):
        return
    is_unspecified = request.wrappers is None  # With False, the user has said that no wrappers are meant.
    env_stack = find_wrapper_stack(env, request.index)
    if env_stack is None:
        if is_unspecified:
            policy.note(
                f"The wrappers of this {type(env).__name__} cannot be reached, and it is scored without them. "
                f"{USE_SCORED_ENV}"
            )
        return

    layers = unplayed_layers(env_stack, policy.stack, task)
    may_change_nothing = (
        policy.stack is None and not is_pettingzoo_env(env) and not any(layer.transforms for layer in layers)
    )
    if is_unspecified and may_change_nothing:
        needs_trial = bool(layers) and not isinstance(policy.rule, NonCausal)
        if needs_trial or _may_read_environment(policy):
            policy.given = env_stack
            policy.note(*env_stack.notes())
        else:
            policy.given = None
        return

    if is_unspecified:
        names = TeamView(env).wrapper_names if is_pettingzoo_env(env) else [layer.name for layer in layers]
        policy.note(*left_out_wrapper_notes(names))
    if policy.stack is None and _may_read_environment(policy):
        policy.given = without_wrappers(env_stack)
    else:
        policy.given = None


def unplayed_layers(env_stack: WrapperStack, played_stack: WrapperStack | None, task: Problem) -> list[WrapperInfo]:
    """Return the environment's wrappers that may change something, except those that the policy has of its own."""
    played_keys = set()
    if played_stack is not None:
        played_keys = {layer.key for layer in played_stack.layers()}
    return [layer for layer in env_stack.active_layers(task) if layer.key not in played_keys]


def left_out_wrapper_notes(names: list[str]) -> list[str]:
    if not names:
        return []
    listed = ", ".join(dict.fromkeys(names))
    return [
        f"The environment's wrappers ({listed}) change what a policy sees or does, and it is scored without them. "
        f"Pass wrappers=True to play through them, or wrappers=False if that is meant. {USE_SCORED_ENV}"
    ]


def without_wrappers(stack: WrapperStack) -> WrapperStack | None:
    """Return the user's unwrapped environment alone. One in a worker process is of no use, as no policy can read it."""
    if not isinstance(stack.single, WrappedEnv):
        return None
    unwrapped_env = stack.single.bare
    return WrapperStack(WrappedEnv(unwrapped_env, unwrapped_env))


def _may_read_environment(policy: Policy) -> bool:
    """Whether it is a function of one observation, which may read the user's environment and so is played in it."""
    return policy.physical is None and not policy.batched
