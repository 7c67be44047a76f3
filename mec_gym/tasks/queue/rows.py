"""The queue's state, and the dynamics of its backlog. A row is one state's numbers, which the solvers work on."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import TASK
from mec_gym.support.checks import Array
from mec_gym.three_node import Field, State
from mec_gym.three_node.costs import LATE_TOLERANCE

# These are the columns of `QueueState`'s own fields, which follow the five of the block.
ARRIVED, DROPPED, BLOCKS_LEFT = range(5, 8)
# A serving rule maps a step's number and its rows to the bits to serve. The blocks must be able to finish those bits.
ServingRule: TypeAlias = Callable[[int, Array], Array]


class QueueState(State):
    """A step of the queue, after its task has arrived and before anything is served.

    Attributes:
        task_bits: the backlog, which includes the part of the arrival that fitted into the buffer.
        arrived_bits: the size of the arrival.
        dropped_bits: the part of the arrival that did not fit.
        blocks_left: the blocks until the episode ends, this one included. The agent does not observe it.
    """

    arrived_bits = Field()
    dropped_bits = Field()
    blocks_left = Field()

    @property
    def overflows(self) -> Array:
        """Whether enough bits were dropped for the step to count as late."""
        return self.dropped_bits > LATE_TOLERANCE * self.arrived_bits


class QueueParameters(NamedTuple):
    """What the queue's solvers need besides the blocks.

    Attributes:
        delay_price: joules for each bit and second of waiting.
        late_price: joules for each dropped bit.
        top_price: the highest marginal cost, in J/bit, at which a bit is ever served.
    """

    system: System
    delay_price: float
    buffer_bits: float
    late_price: float
    top_price: float


def admit(rows: Array, waiting_bits: Array | float, buffer_bits: float) -> None:
    """Add each row's arrival to the bits that are waiting, and drop what the buffer cannot hold."""
    total_bits = waiting_bits + rows[..., ARRIVED]
    rows[..., TASK] = np.minimum(total_bits, buffer_bits)
    rows[..., DROPPED] = total_bits - rows[..., TASK]


def simulate_queue(inputs: Array, buffer_bits: float, rule: ServingRule) -> tuple[Array, Array]:
    """Return the rows `[steps, episodes, QueueState.width]` that a rule leads to, and the bits served in each."""
    rows = inputs.copy()
    served_bits = np.empty(inputs[:-1].shape[:2])
    for step in range(len(served_bits)):
        backlog_bits = rows[step, :, TASK]
        served_bits[step] = np.minimum(rule(step, rows[step]), backlog_bits)
        admit(rows[step + 1], backlog_bits - served_bits[step], buffer_bits)
    return rows[:-1], served_bits


def serve_up_to(bits: Array) -> ServingRule:
    """Return the rule that serves `bits [steps, episodes]`, or the whole backlog where that is less."""
    return lambda step, rows: bits[step]
