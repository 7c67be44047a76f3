"""Convert between bits and the actions of a cell whose tasks may be split.

Each user has the first two actions of `MecOffload-v0`: its own share of the task, and its helper's share of the
remainder. An action of -1 is a share of none, and an action of 1 is a share of all.
"""

import numpy as np

from mec_gym.model.block import TASK
from mec_gym.model.physics import AP, HELPER, USER
from mec_gym.support.checks import Array


def actions_to_bits(blocks: Array, actions: Array, has_helper: Array) -> Array:
    """Return the bits `[n, users, 3]` given to each node. A user without a helper needs only its first share."""
    user_actions = actions.reshape(*blocks.shape[:2], -1).astype(float)
    shares = np.clip(0.5 * (user_actions + 1), 0, 1)
    user_bits = shares[..., 0] * blocks[..., TASK]
    sent_bits = blocks[..., TASK] - user_bits
    helper_bits = shares[..., -1] * has_helper * sent_bits
    return np.stack([user_bits, helper_bits, sent_bits - helper_bits], axis=-1)


def bits_to_actions(bits: Array, has_helpers: bool = True) -> Array:
    """Return the actions that give each node at least its `bits [n, users, 3]`.

    Each user has two actions, or one if the cell has no helpers. Bits of the task that no node has are spread over the
    nodes in proportion.
    """
    sent_bits = bits[..., HELPER] + bits[..., AP]
    own_bits = bits[..., :AP]
    available_bits = np.stack([bits[..., USER] + sent_bits, sent_bits], axis=-1)
    shares = np.divide(own_bits, available_bits, out=np.ones_like(own_bits), where=available_bits > 0)

    shares_per_user = 2 if has_helpers else 1
    actions = 2 * shares[..., :shares_per_user] - 1
    return actions.reshape(len(bits), -1).astype(np.float32)
