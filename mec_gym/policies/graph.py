"""The forward pass of a graph network that is permutation equivariant in the users and in the helpers.

The nodes form a grid `[n, users, columns, width]`. Where users compete for helpers there is a column for each helper,
and otherwise there is one column. All nodes share their weights, so one network fits any number of users and helpers.
The same code runs on NumPy arrays and, in training, on torch tensors: `xp` is the module `numpy` or `torch`.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

# This is a NumPy array or a torch tensor. Naming the union would import torch.
Values: TypeAlias = Any

_USER_AXIS = 1
_HELPER_AXIS = 2
# A pooling layer's weights are three squares side by side: for the node, and for the users' mean and maximum.
POOLED_PARTS = 3
# The utilities of pairs span a far wider range than the outputs of an untrained network do.
_UTILITY_SCALE = 10.0


def forward(
    xp: ModuleType,
    nodes: Values,
    layers: Sequence[tuple[Values, Values]],
    activation: Callable[[Values], Values],
    rounds: int,
) -> Values:
    """Return each user's outputs `[n, users, k]`.

    The middle layers are residual. If `rounds` is above 0, the network's outputs are the utilities of the user-helper
    pairs, and the result holds each user's preference for no helper and then for each helper.
    """
    first_weights, first_biases = layers[0]
    width = len(first_weights)
    values = activation(nodes @ first_weights.T + first_biases)

    for weights, biases in layers[1:-1]:
        is_pooling = weights.shape[1] > width
        if is_pooling:
            user_mean = values.mean(axis=_USER_AXIS, keepdims=True)
            user_maximum = xp.amax(values, axis=_USER_AXIS, keepdims=True)
            pooled = xp.concatenate([user_mean, user_maximum], axis=-1)
            biases = biases + pooled @ weights[:, width:].T
        values = values + activation(values @ weights[:, :width].T + biases)

    last_weights, last_biases = layers[-1]
    outputs = values @ last_weights.T + last_biases
    if rounds:
        return _matching_preferences(xp, _UTILITY_SCALE * outputs[..., 0], rounds)
    return outputs[:, :, 0]


def _matching_preferences(xp: ModuleType, utilities: Values, rounds: int) -> Values:
    """Run max-product belief propagation for the matching of users and helpers with the largest total utility.

    `utilities` is `[n, users, helpers]`, and staying without a helper has the utility 0. In each round a user bids for
    a helper what it gains over its next best choice. A helper then costs a user the highest bid of any other user.
    """
    net_utilities = utilities
    for _ in range(rounds):
        bids = utilities - _largest_other(xp, net_utilities, _HELPER_AXIS)
        net_utilities = utilities - _largest_other(xp, bids, _USER_AXIS)
    no_helper = xp.zeros_like(net_utilities[..., :1])
    return xp.concatenate([no_helper, net_utilities], axis=-1)


def _largest_other(xp: ModuleType, values: Values, axis: int) -> Values:
    """For each entry, return the largest of zero and the other entries along `axis`."""
    largest = xp.amax(values, axis=axis, keepdims=True).clip(min=0)
    is_largest = values == largest
    second_largest = xp.amax(values * ~is_largest, axis=axis, keepdims=True)
    return xp.where(is_largest, second_largest, largest)
