"""Between observations and blocks, and between actions and allocations.

Where each episode draws its systems, a block is taken to be of the running environment's present episode.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper
from numpy.typing import ArrayLike

from mec_gym.core import Problem, Rule
from mec_gym.core.actions import ActionCheck
from mec_gym.envs import task_of
from mec_gym.interop.wrappers import describe, peel
from mec_gym.model import Allocation, Block
from mec_gym.model.allocation import BITS, SLOTS
from mec_gym.model.block import DURATION, TASK
from mec_gym.policies.physical_units import Physical, allocation_table, checked, impossible
from mec_gym.policies.types import EnvLike
from mec_gym.scenarios.tables import SYSTEM_KEYS
from mec_gym.support.checks import Array, real
from mec_gym.support.notes import warn
from mec_gym.tasks import DEFAULT_ENV
from mec_gym.three_node import PhysicalUnits, State
from mec_gym.three_node.parts import ImpossibleAllocationError, physical_units

_SEEING, _ACTING = (gym.ObservationWrapper, VectorObservationWrapper), (gym.ActionWrapper, VectorActionWrapper)


def to_block(observation: ArrayLike, env: EnvLike = DEFAULT_ENV, *, duration_s: float | None = None) -> Block:
    """The block behind one observation or a batch, to float32 precision.

    Args:
        observation: of the bare environment.
        env: an environment, or an id for its defaults.
        duration_s: the block's length, where the scenario draws it and the observation gives only the load.

    Returns:
        A `Block` of shape `()` or `[n]`, with the users on a last axis in a cell.

    Example:
        >>> observation, info = gym.make("MecOffload-v0", scenario="paper").reset(seed=0)
        >>> round(mec_gym.to_block(observation).task_bits)
        100000
    """
    task = _bare_task(env, sees=True)
    state, single = _state(task, observation, duration_s, env)
    blocks = task.offered(state).table
    return Block.from_table(blocks[0] if single else blocks)


def to_observation(block: Block, env: EnvLike = DEFAULT_ENV) -> Array:
    """The observation of one block or a batch. A task whose observations hold more than a block is refused.

    Args:
        block: of shape `()` or `[n]`, with the users on a last axis in a cell.
        env: an environment, or an id for its defaults.

    Returns:
        Float32, `[size]` or `[n, size]`.

    Example:
        >>> gains = {"gain_user_helper": 1e-8, "gain_user_ap": 1e-11, "gain_helper_ap": 1e-9}
        >>> mec_gym.to_observation(mec_gym.Block(task_bits=1e6, duration_s=0.1, **gains))
        array([ 2., -1.,  1.,  1.], dtype=float32)
    """
    if not isinstance(block, Block):
        raise TypeError(f"Expected a Block, got {block!r:.80}.")
    task = _bare_task(env, sees=True)
    state, single = _state(task, block, None, env)
    if hidden := [*task.context(state)]:
        raise ValueError(f"An observation of {task.env_id} also holds {', '.join(hidden)}, which a block lacks.")
    return task.observe(state)[0] if single else task.observe(state)


def to_allocation(action: ArrayLike, block: Block | ArrayLike, env: EnvLike = DEFAULT_ENV) -> Allocation:
    """What an action runs, in seconds, bits and watts.

    Args:
        action: one, or a batch.
        block: a `Block` or its observation, one for each action.
        env: an environment, or an id for its defaults.

    Returns:
        An `Allocation` whose fields are `[3]` or `[n, 3]`, with the users before the last axis in a cell.

    Example:
        >>> mec_gym.to_allocation([[1, 1, 1, 1, -1, -1, -1]], mec_gym.sample_blocks(1, "paper")).bits
        array([[100000.,      0.,      0.]])
    """
    task = _bare_task(env, sees=not isinstance(block, Block), acts=True)
    state, single = _state(task, block, None, env)
    actions = ActionCheck(task.action_space).checked(action, () if single else (len(state),))
    plans = task.allocate(state, actions).table
    return Allocation.from_table(plans[0] if single else plans)


def to_action(allocation: Allocation, block: Block | ArrayLike, env: EnvLike = DEFAULT_ENV) -> Array:
    """The action that comes nearest to an allocation. One that breaks a limit of its block is refused.

    Args:
        allocation: one, or a batch.
        block: a `Block` or its observation, one for each allocation.
        env: an environment, or an id for its defaults.

    Returns:
        One action of the environment, or `n` of them.

    Example:
        >>> blocks = mec_gym.sample_blocks(1, "paper")
        >>> mec_gym.to_action(mec_gym.solve(blocks, scheme="local").allocation, blocks, "MecBinary-v0")
        array([0])
    """
    task = _bare_task(env, sees=not isinstance(block, Block), acts=True)
    state, single = _state(task, block, None, env)
    shape = task.offered(state).table.shape[:-1]
    plans = allocation_table(allocation, shape[single:], "to_action's caller").reshape(*shape, 9)
    actions = _actions(task, state, plans, exact=isinstance(block, Block))
    return actions[0] if single else actions


def physical_rule(policy: Physical, task: Problem) -> Rule:
    """It refuses a task that does not offer physical units."""
    return partial(physical_actions, policy, physical_units(task))


def physical_actions(policy: Physical, task: PhysicalUnits, observations: Array) -> Array:
    """The rule of a policy in physical units, for a Gymnasium loop. Actions do not depend on a block's length."""
    state, _ = _state(task, observations, float(np.mean(task.scenario.task.duration_s)))
    return _actions(task, state, policy.plans(task, state))


def _bare_task(env: EnvLike, sees: bool, acts: bool = False) -> PhysicalUnits:
    """Warn if wrappers change the observations, or the actions, that are being converted."""
    task = physical_units(task_of(env))
    names = [
        type(layer).__name__
        for layer in peel(env)[0]
        if describe(layer).limit < task.steps
        and (acts if isinstance(layer, _ACTING) else sees and (isinstance(layer, _SEEING) or describe(layer).obs_rms))
    ]
    note = "Conversions take and give the values of the bare environment, not of {}. To say so, pass env.unwrapped."
    warn([note.format(", ".join(names))] if names else [], stacklevel=4)
    return task


def _actions(task: PhysicalUnits, state: State, plans: Array, exact: bool = True) -> Array:
    if not exact:  # The allocation may be for the true block, which float32 observations miss by a little.
        plans, blocks = plans.copy(), task.offered(state).table
        for part, limits in ((SLOTS, blocks[..., DURATION, None]), (BITS, blocks[..., TASK, None])):
            totals = plans[..., part].sum(axis=-1, keepdims=True)
            near = (totals > limits) & (totals < limits * (1 + 1e-5))
            plans[..., part] *= np.divide(limits, totals, out=np.ones_like(totals), where=near)
    try:
        return task.actions_for(state, checked(task, state, plans))
    except ImpossibleAllocationError as error:
        raise impossible(error, task, state, f"block {error.row}") from None


def _state(
    task: PhysicalUnits, given: Block | ArrayLike, duration_s: float | None, env: object = None
) -> tuple[State, bool]:
    """The task's state for blocks or observations, and whether there was just one."""
    if isinstance(given, Block):
        return _holding(task, given, env)
    observations, size = np.asarray(given, np.float32), task.observation_space.shape[0]
    if observations.ndim not in (1, 2) or observations.shape[-1] != size or not np.isfinite(observations).all():
        raise ValueError(
            f"Observations of {task.env_id} are finite, of shape ({size},) or (n, {size}). Got {given!r:.80}."
        )
    present = _present(env) if _draws_systems(task) else None
    if present is not None and np.array_equal(task.observe(present), observations.reshape(-1, size)):
        return present, observations.ndim == 1
    state = task.observed_state(observations.reshape(-1, size))
    blocks, (shortest_s, longest_s) = task.offered(state), task.scenario.task.duration_s
    if (blocks.duration_s == 1).all():  # The observation leaves the length open.
        if duration_s is None and shortest_s != longest_s:
            raise ValueError(
                f"Blocks last from {shortest_s:g} to {longest_s:g} s here, and an observation gives only the load. "
                "Make the block with to_block(observation, env, duration_s=...)."
            )
        blocks.duration_s = shortest_s if duration_s is None else real("duration_s", duration_s, 1e-9, 1e6)
        blocks.task_bits *= blocks.duration_s
    return state, observations.ndim == 1


def _draws_systems(task: PhysicalUnits) -> bool:
    return task.scenario.draw is not None or any(key in SYSTEM_KEYS for key in task.scenario.each_user or ())


def _present(env: Any) -> State | None:
    """What a single, native vector or PettingZoo environment is to play next, once it has been reset."""
    bare = getattr(env, "unwrapped", env)
    episodes = getattr(getattr(bare, "joint_env", bare), "episodes", None)
    return episodes.state.copy() if episodes is not None and len(episodes.inputs) else None


def _holding(task: PhysicalUnits, block: Block, env: object) -> tuple[State, bool]:
    sample = _present(env) if _draws_systems(task) else task.draw([np.random.default_rng(0)])[0][0]
    if sample is None:
        raise ValueError(
            f"Scenario {task.scenario.name!r} draws a system for each episode, and a block holds none. "
            "Pass the running environment, to use those of its present episode."
        )
    shape = task.offered(sample).task_bits.shape[1:]
    if not (single := block.shape == shape) and block.shape[1:] != shape:
        raise ValueError(f"Blocks of {task.env_id} have shape {shape}, or one more axis in front. Got {block.shape}.")
    blocks = block.table.reshape(-1, *shape, 5)
    if np.ptp(blocks[..., DURATION].reshape(len(blocks), -1), axis=1).any():
        raise ValueError(f"The users of {task.env_id} share one block, so duration_s must be the same for all.")
    if len(sample) not in (1, len(blocks)):
        raise ValueError(
            f"Each of the {len(sample)} episodes has its own system. Give a block for each, not {len(blocks)}."
        )
    state = sample[np.arange(len(blocks)) % len(sample)]
    task.offered(state).table[:] = blocks
    return state, single
