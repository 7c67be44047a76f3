"""Build and solve the block of each user with each helper, and find the best assignment of helpers to users."""

from typing import NamedTuple

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import BLOCK_WIDTH, DURATION, HELPER_AP, TASK, USER_AP, USER_HELPER
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COLUMNS, SCHEME_NODES
from mec_gym.support.checks import Array


class UserRows(NamedTuple):
    """Each user's task and links.

    The first three fields are `[..., users, 1]` and the others are `[..., users, helpers]`, so they broadcast together.
    `gain_helper_ap` differs between users, because each user has its own sub-band.
    """

    task_bits: Array
    duration_s: Array
    gain_user_ap: Array
    gain_user_helper: Array
    gain_helper_ap: Array

    @classmethod
    def of(cls, table: Array) -> "UserRows":
        """Return views of a table `[..., users, 3 + 2 * helpers]` that has the fields side by side."""
        helpers = (table.shape[-1] - 3) // 2
        return cls(
            task_bits=table[..., 0:1],
            duration_s=table[..., 1:2],
            gain_user_ap=table[..., 2:3],
            gain_user_helper=table[..., 3 : 3 + helpers],
            gain_helper_ap=table[..., 3 + helpers :],
        )


class ObservationParts(NamedTuple):
    """The parts of an observation, which are all logs.

    The first two are `[..., users, 1]`, and the others are `[..., users, helpers]`.
    """

    load: Array
    gain_user_ap: Array
    gain_user_helper: Array
    gain_helper_ap: Array
    distance: Array

    @classmethod
    def of(cls, logs: Array) -> "ObservationParts":
        """Split observations `[..., users, 2 + 3 * helpers]` into their parts."""
        per_helper = logs[..., 2:].reshape(*logs.shape[:-1], 3, -1)
        return cls(
            load=logs[..., 0:1],
            gain_user_ap=logs[..., 1:2],
            gain_user_helper=per_helper[..., 0, :],
            gain_helper_ap=per_helper[..., 1, :],
            distance=per_helper[..., 2, :],
        )


def pair_blocks(users: UserRows, choices: Array, system: System) -> Array:
    """Return the block `[n, users, k, 5]` of each user with each of its `choices [n, users, k]`.

    A choice is coded as an action: 0 for no helper, or `h + 1` for helper `h`.
    """
    is_alone = choices == 0
    helper = np.maximum(choices - 1, 0)
    gain_user_helper = np.take_along_axis(users.gain_user_helper, helper, axis=-1)
    gain_helper_ap = np.take_along_axis(users.gain_helper_ap, helper, axis=-1)
    # The model makes the helper decode whatever is sent to the AP. A user without a helper gets a virtual one with the
    # AP's SNR, so that this constraint does not limit it.
    virtual_gain = users.gain_user_ap * (system.helper_noise_w / system.ap_noise_w)

    blocks = np.empty((*choices.shape, BLOCK_WIDTH))
    blocks[..., TASK] = users.task_bits
    blocks[..., DURATION] = users.duration_s
    blocks[..., USER_AP] = users.gain_user_ap
    blocks[..., USER_HELPER] = np.where(is_alone, virtual_gain, gain_user_helper)
    blocks[..., HELPER_AP] = np.where(is_alone, 0, gain_helper_ap)
    return blocks


def solve_pairs(blocks: Array, is_alone: Array, system: System, late_price: float) -> Array:
    """Return the rows of `solve_rows` for `blocks [..., 5]`. Where `is_alone`, only the user and the AP compute."""
    solutions = np.empty((*is_alone.shape, COLUMNS))
    solutions[is_alone] = solve_rows(blocks[is_alone], system, SCHEME_NODES["communication"], late_price)
    is_paired = ~is_alone
    solutions[is_paired] = solve_rows(blocks[is_paired], system, SCHEME_NODES["joint"], late_price)
    return solutions


def best_assignment(savings: Array) -> Array:
    """Return the actions `[n, users]` with the greatest total of `savings [n, users, helpers]`.

    Each user gets at most one helper, and each helper serves at most one user. This is a linear assignment problem,
    which SciPy solves exactly. A user whose assigned helper saves nothing gets no helper.
    """
    from scipy.optimize import linear_sum_assignment

    actions = np.zeros(savings.shape[:2], np.int64)
    for step, step_savings in enumerate(np.maximum(savings, 0)):
        users, helpers = linear_sum_assignment(step_savings, maximize=True)
        is_worthwhile = step_savings[users, helpers] > 0
        actions[step, users] = np.where(is_worthwhile, helpers + 1, 0)
    return actions
