"""The states, observations, actions and transitions of a cell whose users have queues."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block
from mec_gym.model.block import DURATION, TASK
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.base import CellBatch
from mec_gym.tasks.cell.task import CellTask
from mec_gym.tasks.cell_queue.serving import CellBlocks, Queues
from mec_gym.three_node import Costs, State
from mec_gym.three_node.parts import team_costs

# A load of this many bits a second and hertz is added to the observed ones, so that an empty queue has a moderate log.
_LOAD_FLOOR = 0.01
# A load that is under this share of the floor is the rounding error of a float32 observation.
_FLOAT32_ERROR = 2e-6
# A state has this many counters for each user, and then its last column, which holds the blocks left.
_COUNTERS_PER_USER = 3
_BLOCKS_LEFT_COLUMN = -1
# Each user's observation is the cell's, followed by two numbers at these indices.
_EXTRA_OBSERVATIONS = 2
_LOG_DURATION = -2
_INVERSE_BLOCKS_LEFT = -1
# Under both codings, the log of the load is at this place in a user's observation.
_LOG_LOAD = slice(3, 4)


class QueueCounters(NamedTuple):
    """Views of the last columns of a batch of states `[...]`.

    Attributes:
        arrived_bits: `[..., users]`, the bits that arrived in this block.
        total_arrived_bits: `[..., users]`, the bits that have arrived in the episode, including this block.
        total_waited_bit_s: `[..., users]`, the backlog times the duration, summed over the earlier blocks.
        blocks_left: `[...]`, the blocks until the episode ends, including this one.
    """

    arrived_bits: Array
    total_arrived_bits: Array
    total_waited_bit_s: Array
    blocks_left: Array


class QueuesInCell(CellTask):
    """The dynamics of the queues. A state is the cell's, with each backlog as its user's task, then `QueueCounters`."""

    delay_price: float
    end_price: float

    def set_spaces(self) -> None:
        """Replace the interface, the spaces and the width of a state that the cell's constructor has set."""
        self.family = "cell-queue-relative" if self.is_relative else "cell-queue"
        self.interface = f"{self.family}-{self.users}"
        self.graph_outputs = None
        self.row_width += _COUNTERS_PER_USER * self.users + 1

        limit = self.observation_space.high[0]
        size = self.observation_space.shape[0] + _EXTRA_OBSERVATIONS * self.users
        self.observation_space = spaces.Box(-limit, limit, (size,))
        self.action_space = spaces.Box(-1.0, 1.0, (self.users,))
        self._backlog_keys = [f"backlog_bits_{user}" for user in range(self.users)]

    @property
    def top_price(self) -> float:
        """A block leaves the bits whose marginal cost is above this price. No bit's wait can cost more than this."""
        longest_block_s = self.scenario.task.duration_s[1]
        return max(self.late_price, self.end_price + self.delay_price * longest_block_s * self.steps)

    def queue_counters(self, state: State) -> QueueCounters:
        """Return views of the state's counters."""
        table = state.table
        waited_start = _BLOCKS_LEFT_COLUMN - self.users
        total_start = waited_start - self.users
        arrived_start = total_start - self.users
        return QueueCounters(
            table[..., arrived_start:total_start],
            table[..., total_start:waited_start],
            table[..., waited_start:_BLOCKS_LEFT_COLUMN],
            table[..., _BLOCKS_LEFT_COLUMN],
        )

    def queues(self, state: State) -> Queues:
        """Return what a causal policy knows in these states."""
        cells = self.cell(state)
        return Queues(CellBlocks(cells.blocks, cells.systems.packed), state.table[..., _BLOCKS_LEFT_COLUMN])

    def backlog_bits(self, state: State) -> Array:
        """Return each user's backlog before it is served, which includes this block's arrivals."""
        return self.blocks(state)[..., TASK]

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        """Draw the cell's episodes. Their tasks are the arrivals, to which `transition` adds the backlogs."""
        cell_inputs, lengths = super().draw(rngs, first)
        blocks_left = lengths - np.arange(self.steps + 1)[:, None]
        inputs = self._with_counters(cell_inputs, blocks_left)
        counters = self.queue_counters(inputs)
        counters.arrived_bits[:] = self.blocks(inputs)[..., TASK]
        counters.total_arrived_bits[:] = counters.arrived_bits.cumsum(axis=0)
        return inputs, lengths

    def _with_counters(self, cell_state: State, blocks_left: Array) -> State:
        """Extend the cell's states with the users' counters, all 0, and with `blocks_left`."""
        user_counters = np.zeros((*blocks_left.shape, _COUNTERS_PER_USER * self.users))
        last_column = np.maximum(blocks_left, 0)[..., None]
        return State(np.concatenate([cell_state.table, user_counters, last_column], axis=-1))

    def observe(self, state: State) -> Array:
        with_floor = state.copy()
        blocks = self.blocks(with_floor)
        blocks[..., TASK] += _LOAD_FLOOR * self.system.bandwidth_hz * blocks[..., DURATION]
        cell_part = super().observe(with_floor).reshape(len(state), self.users, -1)

        observations = np.empty((len(state), self.users, cell_part.shape[-1] + _EXTRA_OBSERVATIONS), np.float32)
        observations[..., :-_EXTRA_OBSERVATIONS] = cell_part
        observations[..., _LOG_DURATION] = np.log10(blocks[:, :1, DURATION].clip(1e-20, 1e20))
        observations[..., _INVERSE_BLOCKS_LEFT] = 1 / (1 + state.table[:, _BLOCKS_LEFT_COLUMN:])
        return observations.reshape(len(state), -1)

    def observed_cell(self, observations: Array) -> CellBatch:
        """Return cells that give these observations. Their blocks have the true length, and the backlogs as tasks."""
        per_user = observations.reshape(len(observations), self.users, -1)
        cell_part = per_user[..., :-_EXTRA_OBSERVATIONS].reshape(len(observations), -1)
        cells = super().observed_cell(cell_part)

        # The cell's blocks last one second, so their tasks are the loads.
        floor_bps = _LOAD_FLOOR * self.system.bandwidth_hz
        loads_bps = cells.blocks[..., TASK] - floor_bps
        durations_s = 10 ** per_user[:, :1, _LOG_DURATION].astype(float)
        cells.blocks[..., TASK] = np.where(loads_bps > _FLOAT32_ERROR * floor_bps, loads_bps, 0) * durations_s
        cells.blocks[..., DURATION] = durations_s
        return cells

    def observed_queues(self, observations: Array) -> Queues:
        """Return what a causal policy knows from these observations."""
        cells = self.observed_cell(observations)
        return Queues(CellBlocks(cells.blocks, cells.systems.packed), _observed_blocks_left(observations))

    def observed_state(self, observations: Array) -> State:
        return self._with_counters(super().observed_state(observations), _observed_blocks_left(observations))

    def graph_nodes(self, observations: Array) -> Array:
        """Return the cell's features and the square root of each load, in which the best price is nearly linear."""
        features = super().graph_nodes(observations)
        root_load = 10 ** (features[..., _LOG_LOAD] / 2)
        return np.concatenate([features, root_load], axis=-1)

    def context(self, state: State) -> dict[str, Array]:
        return {"blocks_left": state.table[..., _BLOCKS_LEFT_COLUMN].astype(int)}

    def allocate(self, state: State, actions: Array) -> Allocation:
        cells = self.queues(state).cells
        solution = cells.serve(bits_to_serve(cells, actions), self.top_price)
        return Allocation.unchecked(solution.plans)

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        return actions_to_serve(allocation.bits.sum(axis=-1), self.backlog_bits(state))

    def _queue_costs(self, state: State, allocation: Allocation) -> Costs:
        """Return each user's costs `[n, users]`. Unfinished bits are not late: they wait, at the delay price."""
        costs = super().user_costs(state, allocation)
        counters = self.queue_counters(state)
        is_last_block = counters.blocks_left[..., None] == 1
        backlog_bits = costs.late_bits.copy()
        waited_bit_s = backlog_bits * self.blocks(state)[..., DURATION]
        unserved_bits = backlog_bits * is_last_block
        waiting_j = self.delay_price * waited_bit_s + self.end_price * unserved_bits

        # In an episode's last block, the user with the longest mean wait is marked by a 1. Summed over users and steps,
        # the marks count the finished episodes, and the marked waits add up each episode's worst one.
        mean_waits_s = 0.0
        worst_user_marks = np.zeros(backlog_bits.shape)
        if is_last_block.any():
            total_waited_bit_s = counters.total_waited_bit_s + waited_bit_s
            mean_waits_s = total_waited_bit_s / np.maximum(counters.total_arrived_bits, 1e-300)
            is_worst = np.arange(self.users) == mean_waits_s.argmax(axis=-1, keepdims=True)
            worst_user_marks[is_last_block & is_worst] = 1.0

        costs.late_bits = 0.0
        costs.is_late = 0.0
        costs.cost_j = costs.energy_j + waiting_j
        costs.own.update(
            backlog_bits=backlog_bits,
            waiting_j=waiting_j,
            waited_bit_s=waited_bit_s,
            arrived_bits=counters.arrived_bits,
            unserved_bits=unserved_bits,
            worst_wait_s=mean_waits_s * worst_user_marks,
            last_block=worst_user_marks,
        )
        return costs

    def user_costs(self, state: State, allocation: Allocation) -> Costs:
        """Return each user's costs. Each backlog also has a key of its own, so that a sum over the users keeps it."""
        costs = self._queue_costs(state, allocation)
        # Entry k of this array `[users, n, users]` has the backlog of user k, and 0 for the others.
        separate_backlogs = costs.own["backlog_bits"] * np.eye(self.users)[:, None]
        costs.own.update(zip(self._backlog_keys, separate_backlogs, strict=True))
        return costs

    def costs(self, state: State, allocation: Allocation) -> Costs:
        user_costs = self._queue_costs(state, allocation)
        costs = team_costs(user_costs)
        costs.own.update(zip(self._backlog_keys, user_costs.own["backlog_bits"].T, strict=True))
        return costs

    def backlogs_after(self, costs: Costs) -> Array:
        """Return the bits `[..., users]` that are left waiting after the steps that had these costs."""
        by_user = np.array([costs.own[key] for key in self._backlog_keys])
        return np.moveaxis(by_user, 0, -1)

    def transition(self, state: State, costs: Costs, following: State) -> None:
        backlog_bits = self.backlogs_after(costs)
        waited_bit_s = backlog_bits * self.blocks(state)[..., DURATION]
        total_waited_bit_s = self.queue_counters(state).total_waited_bit_s + waited_bit_s
        self.blocks(following)[..., TASK] += backlog_bits
        self.queue_counters(following).total_waited_bit_s[:] = total_waited_bit_s


def bits_to_serve(cells: CellBlocks, actions: Array) -> Array:
    """Return the bits that the actions ask for, from none of a backlog at -1 to all of it at 1."""
    shares = 0.5 + 0.5 * actions.astype(float).clip(-1, 1)
    return cells.task_bits * shares


def actions_to_serve(bits: Array, backlog_bits: Array) -> Array:
    """Return the actions that serve `bits` of each backlog."""
    shares = np.divide(bits, backlog_bits, out=np.ones(backlog_bits.shape), where=backlog_bits > 0)
    return (2 * shares.clip(0, 1) - 1).astype(np.float32)


def _observed_blocks_left(observations: Array) -> Array:
    inverse = observations[:, _INVERSE_BLOCKS_LEFT].astype(float).clip(1e-7, 1)
    return np.round(1 / inverse - 1)
