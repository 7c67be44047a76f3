"""Convert between observations and blocks, and between actions and allocations."""

from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper
from numpy.typing import ArrayLike

from mec_gym.core import Problem, Rule
from mec_gym.core.actions import ActionCheck
from mec_gym.envs import task_of
from mec_gym.interop.wrappers import describe_wrapper, split_wrappers
from mec_gym.model import Allocation, Block
from mec_gym.model.allocation import BITS, SLOTS
from mec_gym.model.block import DURATION, TASK
from mec_gym.model.physics import PLAN_WIDTH
from mec_gym.policies.allocation_checks import allocation_table, checked_allocations, error_with_block
from mec_gym.policies.block_states import state_of_blocks, state_of_observations
from mec_gym.policies.physical_units import Physical
from mec_gym.policies.types import EnvLike
from mec_gym.support.checks import Array
from mec_gym.support.notes import warn
from mec_gym.tasks import DEFAULT_ENV
from mec_gym.three_node import PhysicalUnits, State
from mec_gym.three_node.parts import ImpossibleAllocationError, physical_units

_OBSERVATION_WRAPPERS = (gym.ObservationWrapper, VectorObservationWrapper)
_ACTION_WRAPPERS = (gym.ActionWrapper, VectorActionWrapper)
# A block that is read from a float32 observation can differ from the true block by this share.
_OBSERVATION_ERROR = 1e-5


def to_block(observation: ArrayLike, env: EnvLike = DEFAULT_ENV, *, duration_s: float | None = None) -> Block:
    """Return the block behind one observation or a batch, to float32 precision.

    Args:
        observation: an observation of the unwrapped environment, or a batch of them.
        env: an environment, or an id, which stands for the environment with its default options.
        duration_s: the block's length, where the scenario draws it and the observation gives only the load.

    Returns:
        A `Block` of shape `()` or `[n]`, with the users on a last axis in a cell.

    Example:
        >>> observation, info = gym.make("MecOffload-v0", scenario="paper").reset(seed=0)
        >>> round(mec_gym.to_block(observation).task_bits)
        100000
    """
    task = _unwrapped_task(env, converts_observations=True)
    state, is_single = state_of_observations(task, observation, duration_s, env)
    blocks = task.offered(state).table
    return Block.from_table(blocks[0] if is_single else blocks)


def to_observation(block: Block, env: EnvLike = DEFAULT_ENV) -> Array:
    """Return the observation of one block or a batch. A task that observes more than the block is refused.

    Args:
        block: a `Block` of shape `()` or `[n]`, with the users on a last axis in a cell.
        env: an environment, or an id, which stands for the environment with its default options.

    Returns:
        A float32 array `[size]` or `[n, size]`.

    Example:
        >>> gains = {"gain_user_helper": 1e-8, "gain_user_ap": 1e-11, "gain_helper_ap": 1e-9}
        >>> mec_gym.to_observation(mec_gym.Block(task_bits=1e6, duration_s=0.1, **gains))
        array([ 2., -1.,  1.,  1.], dtype=float32)
    """
    if not isinstance(block, Block):
        raise TypeError(f"Expected a Block, got {block!r:.80}.")
    task = _unwrapped_task(env, converts_observations=True)
    state, is_single = state_of_blocks(task, block, env)
    context = task.context(state)
    if context:
        raise ValueError(f"An observation of {task.env_id} also holds {', '.join(context)}, which a block lacks.")
    observations = task.observe(state)
    return observations[0] if is_single else observations


def to_allocation(action: ArrayLike, block: Block | ArrayLike, env: EnvLike = DEFAULT_ENV) -> Allocation:
    """Return the allocation that an action stands for, in seconds, bits and watts.

    Args:
        action: one action, or a batch.
        block: a `Block` or its observation, one for each action.
        env: an environment, or an id, which stands for the environment with its default options.

    Returns:
        An `Allocation` whose fields are `[3]` or `[n, 3]`, with the users before the last axis in a cell.

    Example:
        >>> mec_gym.to_allocation([[1, 1, 1, 1, -1, -1, -1]], mec_gym.sample_blocks(1, "paper")).bits
        array([[100000.,      0.,      0.]])
    """
    task = _unwrapped_task(env, converts_observations=not isinstance(block, Block), converts_actions=True)
    state, is_single = _state_of(task, block, env)
    batch_shape = () if is_single else (len(state),)
    actions = ActionCheck(task.action_space).checked(action, batch_shape)
    table = task.allocate(state, actions).table
    return Allocation.from_table(table[0] if is_single else table)


def to_action(allocation: Allocation, block: Block | ArrayLike, env: EnvLike = DEFAULT_ENV) -> Array:
    """Return the action that comes nearest to an allocation. An allocation that breaks a limit of its block is refused.

    Args:
        allocation: one allocation, or a batch.
        block: a `Block` or its observation, one for each allocation.
        env: an environment, or an id, which stands for the environment with its default options.

    Returns:
        One action of the environment, or `n` of them.

    Example:
        >>> blocks = mec_gym.sample_blocks(1, "paper")
        >>> mec_gym.to_action(mec_gym.solve(blocks, scheme="local").allocation, blocks, "MecBinary-v0")
        array([0])
    """
    is_observation = not isinstance(block, Block)
    task = _unwrapped_task(env, converts_observations=is_observation, converts_actions=True)
    state, is_single = _state_of(task, block, env)

    batch_shape = task.offered(state).table.shape[:-1]
    given_shape = batch_shape[1:] if is_single else batch_shape
    table = allocation_table(allocation, given_shape, "to_action's caller")
    table = table.reshape(*batch_shape, PLAN_WIDTH)
    if is_observation:
        table = _trimmed_to_observed_blocks(task, state, table)
    actions = _nearest_actions(task, state, table)
    return actions[0] if is_single else actions


def physical_rule(policy: Physical, task: Problem) -> Rule:
    """Make the rule with which a policy in physical units acts in a Gymnasium loop. The task must offer such units."""
    return partial(physical_actions, policy, physical_units(task))


def physical_actions(policy: Physical, task: PhysicalUnits, observations: Array) -> Array:
    """Return the policy's allocations for these observations as actions."""
    # Actions are shares, which do not depend on a block's length, so any length will do.
    duration_s = float(np.mean(task.scenario.task.duration_s))
    state, _ = state_of_observations(task, observations, duration_s, env=None)
    return _nearest_actions(task, state, policy.unchecked_table(task, state))


def _unwrapped_task(env: EnvLike, converts_observations: bool, converts_actions: bool = False) -> PhysicalUnits:
    """Return the environment's task, and warn if wrappers change the values that are being converted."""
    task = physical_units(task_of(env))
    wrappers, _ = split_wrappers(env)
    names = []
    for wrapper in wrappers:
        layer = describe_wrapper(wrapper)
        if layer.passive_steps >= task.steps:
            continue
        if isinstance(wrapper, _ACTION_WRAPPERS):
            changes_values = converts_actions
        else:
            changes_observations = isinstance(wrapper, _OBSERVATION_WRAPPERS) or bool(layer.obs_rms)
            changes_values = converts_observations and changes_observations
        if changes_values:
            names.append(type(wrapper).__name__)
    if names:
        note = (
            f"Conversions take and give the values of the bare environment, not of {', '.join(names)}. "
            "To say so, pass env.unwrapped."
        )
        warn([note], stacklevel=4)
    return task


def _state_of(task: PhysicalUnits, block_or_observation: Block | ArrayLike, env: EnvLike) -> tuple[State, bool]:
    if isinstance(block_or_observation, Block):
        return state_of_blocks(task, block_or_observation, env)
    return state_of_observations(task, block_or_observation, None, env)


def _trimmed_to_observed_blocks(task: PhysicalUnits, state: State, table: Array) -> Array:
    """Scale down slots and bits that fit the true block, but pass the observed block's limits by rounding."""
    table = table.copy()
    blocks = task.offered(state).table
    for columns, limit_column in ((SLOTS, DURATION), (BITS, TASK)):
        limits = blocks[..., limit_column, None]
        totals = table[..., columns].sum(axis=-1, keepdims=True)
        is_just_over = (totals > limits) & (totals < limits * (1 + _OBSERVATION_ERROR))
        table[..., columns] *= np.divide(limits, totals, out=np.ones_like(totals), where=is_just_over)
    return table


def _nearest_actions(task: PhysicalUnits, state: State, table: Array) -> Array:
    try:
        return task.actions_for(state, checked_allocations(task, state, table))
    except ImpossibleAllocationError as error:
        raise error_with_block(error, task, state, f"block {error.row}") from None
