"""Build a three-node task's state from the blocks or the observations that a user gives.

Some scenarios draw a new system for each episode. A block holds no system, so it is taken to belong to the running
episode.
"""

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.model import Block
from mec_gym.model.block import BLOCK_WIDTH, DURATION
from mec_gym.scenarios.tables import SYSTEM_KEYS
from mec_gym.support.checks import check_number
from mec_gym.three_node import PhysicalUnits, State


def state_of_observations(
    task: PhysicalUnits, observation: ArrayLike, duration_s: float | None, env: object
) -> tuple[State, bool]:
    """Return the state behind one observation or a batch, and whether it was a single one.

    `duration_s` is the blocks' length, which is needed if it varies and the observation gives only the load.
    """
    observations = np.asarray(observation, np.float32)
    size = task.observation_space.shape[0]
    if observations.ndim not in (1, 2) or observations.shape[-1] != size or not np.isfinite(observations).all():
        raise ValueError(
            f"Observations of {task.env_id} are finite, of shape ({size},) or (n, {size}). Got {observation!r:.80}."
        )
    is_single = observations.ndim == 1
    batch = observations.reshape(-1, size)

    if _draws_systems(task):
        running_state = _running_state(env)
        if running_state is not None and np.array_equal(task.observe(running_state), batch):
            return running_state, is_single

    state = task.observed_state(batch)
    blocks = task.offered(state)
    if (blocks.duration_s == 1).all():  # An observation that gives only the load is read as a block of one second.
        blocks.duration_s = _block_length_s(task, duration_s)
        blocks.task_bits *= blocks.duration_s
    return state, is_single


def state_of_blocks(task: PhysicalUnits, block: Block, env: object) -> tuple[State, bool]:
    """Return a state that holds one block or a batch, and whether it was a single one."""
    template = _template_state(task, env)
    user_shape = task.offered(template).task_bits.shape[1:]  # This is () in a task of one user.
    is_single = block.shape == user_shape
    if not is_single and block.shape[1:] != user_shape:
        raise ValueError(
            f"Blocks of {task.env_id} have shape {user_shape}, or one more axis in front. Got {block.shape}."
        )

    blocks = block.table.reshape(-1, *user_shape, BLOCK_WIDTH)
    durations_s = blocks[..., DURATION].reshape(len(blocks), -1)
    if np.ptp(durations_s, axis=1).any():
        raise ValueError(f"The users of {task.env_id} share one block, so duration_s must be the same for all.")
    if len(template) not in (1, len(blocks)):
        raise ValueError(
            f"Each of the {len(template)} episodes has its own system. Give a block for each, not {len(blocks)}."
        )

    state = template[np.arange(len(blocks)) % len(template)]
    task.offered(state).table[:] = blocks
    return state, is_single


def _block_length_s(task: PhysicalUnits, duration_s: float | None) -> float:
    if duration_s is not None:
        return check_number("duration_s", duration_s, 1e-9, 1e6)
    shortest_s, longest_s = task.scenario.task.duration_s
    if shortest_s != longest_s:
        raise ValueError(
            f"Blocks last from {shortest_s:g} to {longest_s:g} s here, and an observation gives only the load. "
            "Make the block with to_block(observation, env, duration_s=...)."
        )
    return shortest_s


def _template_state(task: PhysicalUnits, env: object) -> State:
    """Return a state from which everything but the block is taken."""
    if not _draws_systems(task):
        inputs, _ = task.draw([np.random.default_rng(0)])
        return inputs[0]
    running_state = _running_state(env)
    if running_state is None:
        raise ValueError(
            f"Scenario {task.scenario.name!r} draws a system for each episode, and a block holds none. "
            "Pass the running environment, to use those of its present episode."
        )
    return running_state


def _draws_systems(task: PhysicalUnits) -> bool:
    if task.scenario.draw is not None:
        return True
    each_user_keys = task.scenario.each_user or ()
    return any(key in SYSTEM_KEYS for key in each_user_keys)


def _running_state(env: object) -> State | None:
    """Return the state that a single, native vector or PettingZoo environment plays next, once it has been reset."""
    unwrapped = getattr(env, "unwrapped", env)
    gymnasium_env = getattr(unwrapped, "joint_env", unwrapped)
    episodes = getattr(gymnasium_env, "episodes", None)
    if episodes is None or len(episodes.inputs) == 0:
        return None
    return episodes.state.copy()
