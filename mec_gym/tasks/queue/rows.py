"""The queue's rows, and how its backlog moves."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import TASK
from mec_gym.support.checks import Array
from mec_gym.three_node import Field, State
from mec_gym.three_node.costs import LATE_TOLERANCE

# The columns of `QueueState`'s own fields, for the solvers.
ARRIVED, DROPPED, BLOCKS_LEFT = range(5, 8)
# From a step's number and rows to the bits to serve, which its blocks must be able to finish.
Server: TypeAlias = Callable[[int, Array], Array]


class QueueState(State):
    """Its `task_bits` are the backlog once the arrival is in. The agent never sees `blocks_left`."""

    arrived_bits, dropped_bits, blocks_left = Field(), Field(), Field()

    @property
    def overflows(self) -> Array:
        return self.dropped_bits > LATE_TOLERANCE * self.arrived_bits


class Parameters(NamedTuple):
    """The queue without its blocks. No bit is served for more than `top_price`."""

    system: System
    delay_price: float
    buffer_bits: float
    late_price: float
    top_price: float


def admit(rows: Array, waiting_bits: Array | float, buffer_bits: float) -> None:
    """Add each row's arrival to the bits that are waiting, and drop what the buffer cannot hold."""
    offered = waiting_bits + rows[..., ARRIVED]
    rows[..., TASK] = np.minimum(offered, buffer_bits)
    rows[..., DROPPED] = offered - rows[..., TASK]


def follow(inputs: Array, buffer_bits: float, server: Server) -> tuple[Array, Array]:
    """The rows `[steps, episodes, QueueState.width]` that a server leads to, and the bits it serves in each."""
    rows = inputs.copy()
    served = np.empty(inputs[:-1].shape[:2])
    for step in range(len(served)):
        served[step] = np.minimum(server(step, rows[step]), rows[step, :, TASK])
        admit(rows[step + 1], rows[step, :, TASK] - served[step], buffer_bits)
    return rows[:-1], served


def up_to(bits: Array) -> Server:
    """The server of at most `bits [steps, episodes]`."""
    return lambda step, rows: bits[step]
