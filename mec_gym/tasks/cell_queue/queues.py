"""A cell whose users have queues: its states, observations and steps."""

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
from mec_gym.three_node.parts import summed

# A load of this many bits a second and hertz is added to those observed, so that an empty queue's log is in scale.
_LOAD_FLOOR = 0.01


class Tallies(NamedTuple):
    """Views of a state's last columns. Each is `[..., users]`, but for `blocks_left`, which counts this block."""

    arrived_bits: Array
    all_arrived_bits: Array
    all_waited_bit_s: Array
    blocks_left: Array


class QueuesInCell(CellTask):
    """A state is the cell's, with each user's backlog as its task, and then the `Tallies`."""

    delay_price: float
    end_price: float

    def set_spaces(self) -> None:
        """In place of the cell's."""
        self.family = "cell-queue" + "-relative" * self.is_relative
        self.interface, self.graph_outputs = f"{self.family}-{self.users}", None
        self.row_width += 3 * self.users + 1
        limit, size = self.observation_space.high[0], self.observation_space.shape[0] + 2 * self.users
        self.observation_space = spaces.Box(-limit, limit, (size,))
        self.action_space = spaces.Box(-1.0, 1.0, (self.users,))
        self._backlog_keys = [f"backlog_bits_{user}" for user in range(self.users)]

    @property
    def top_price(self) -> float:
        """A block leaves the bits that would cost more than this. No waiting bit can cost more."""
        return max(self.late_price, self.end_price + self.delay_price * self.scenario.task.duration_s[1] * self.steps)

    def tallies(self, state: State) -> Tallies:
        table, users = state.table, self.users
        first, second, third = -1 - 3 * users, -1 - 2 * users, -1 - users
        return Tallies(table[..., first:second], table[..., second:third], table[..., third:-1], table[..., -1])

    def queues(self, state: State) -> Queues:
        cell = self.cell(state)
        return Queues(CellBlocks(cell.blocks, cell.systems.packed), state.table[..., -1])

    def backlog_bits(self, state: State) -> Array:
        return self.blocks(state)[..., TASK]

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        drawn, lengths = super().draw(rngs, first)
        inputs = self._with_tallies(drawn, lengths - np.arange(self.steps + 1)[:, None])
        tallies = self.tallies(inputs)
        tallies.arrived_bits[:] = self.blocks(inputs)[..., TASK]
        tallies.all_arrived_bits[:] = tallies.arrived_bits.cumsum(axis=0)
        return inputs, lengths

    def _with_tallies(self, state: State, blocks_left: Array) -> State:
        zeros = np.zeros((*blocks_left.shape, 3 * self.users))
        return State(np.concatenate([state.table, zeros, np.maximum(blocks_left, 0)[..., None]], axis=-1))

    def observe(self, state: State) -> Array:
        blocks = self.blocks(padded := state.copy())
        blocks[..., TASK] += _LOAD_FLOOR * self.system.bandwidth_hz * blocks[..., DURATION]
        cell = super().observe(padded).reshape(len(state), self.users, -1)
        own = np.empty((len(state), self.users, cell.shape[-1] + 2), np.float32)
        own[..., :-2], own[..., -1] = cell, 1 / (1 + state.table[:, -1:])
        own[..., -2] = np.log10(blocks[:, :1, DURATION].clip(1e-20, 1e20))
        return own.reshape(len(state), -1)

    def observed_cell(self, observations: Array) -> CellBatch:
        own = observations.reshape(len(observations), self.users, -1)
        cell = super().observed_cell(own[..., :-2].reshape(len(own), -1))
        floor_bps, durations_s = _LOAD_FLOOR * self.system.bandwidth_hz, 10 ** own[:, :1, -2].astype(float)
        loads_bps = cell.blocks[..., TASK] - floor_bps
        cell.blocks[..., TASK] = np.where(loads_bps > 2e-6 * floor_bps, loads_bps, 0) * durations_s
        cell.blocks[..., DURATION] = durations_s
        return cell

    def observed_queues(self, observations: Array) -> Queues:
        cell = self.observed_cell(observations)
        return Queues(CellBlocks(cell.blocks, cell.systems.packed), _blocks_left(observations))

    def observed_state(self, observations: Array) -> State:
        return self._with_tallies(super().observed_state(observations), _blocks_left(observations))

    def graph_nodes(self, observations: Array) -> Array:
        """With each load also as its square root, in which its price is nearly linear."""
        nodes = super().graph_nodes(observations)
        return np.concatenate([nodes, 10 ** (nodes[..., 3:4] / 2)], axis=-1)

    def context(self, state: State) -> dict[str, Array]:
        return {"blocks_left": state.table[..., -1].astype(int)}

    def allocate(self, state: State, actions: Array) -> Allocation:
        cells = self.queues(state).cells
        return Allocation.unchecked(cells.serve(bits_for(cells, actions), self.top_price).plans)

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        return actions_to_serve(allocation.bits.sum(axis=-1), self.backlog_bits(state))

    def _each_user(self, state: State, allocation: Allocation) -> Costs:
        costs, tallies = super().user_costs(state, allocation), self.tallies(state)
        blocks, left_bits, is_last = self.blocks(state), costs.late_bits.copy(), tallies.blocks_left[..., None] == 1
        waited_bit_s, waits_s, is_worst = left_bits * blocks[..., DURATION], 0.0, np.zeros(left_bits.shape)
        if is_last.any():
            waits_s = (tallies.all_waited_bit_s + waited_bit_s) / np.maximum(tallies.all_arrived_bits, 1e-300)
            is_worst = 1.0 * is_last * (np.arange(self.users) == waits_s.argmax(axis=-1, keepdims=True))
        waiting_j = self.delay_price * waited_bit_s + self.end_price * (unserved_bits := left_bits * is_last)
        costs.late_bits, costs.is_late, costs.cost_j = 0.0, 0.0, costs.energy_j + waiting_j
        costs.own |= {"backlog_bits": left_bits, "waiting_j": waiting_j}
        costs.own |= {
            "waited_bit_s": waited_bit_s,
            "arrived_bits": tallies.arrived_bits,
            "unserved_bits": unserved_bits,
        }
        costs.own |= {"worst_wait_s": waits_s * is_worst, "last_block": is_worst}
        return costs

    def user_costs(self, state: State, allocation: Allocation) -> Costs:
        """With each backlog also under its own name, so that it outlasts the sum over the users."""
        costs = self._each_user(state, allocation)
        alone = costs.own["backlog_bits"] * np.eye(self.users)[:, None]
        costs.own |= zip(self._backlog_keys, alone, strict=True)
        return costs

    def costs(self, state: State, allocation: Allocation) -> Costs:
        costs = summed(each := self._each_user(state, allocation))
        costs.own |= zip(self._backlog_keys, each.own["backlog_bits"].T, strict=True)
        return costs

    def kept_bits(self, costs: Costs) -> Array:
        return np.moveaxis(np.array([costs.own[key] for key in self._backlog_keys]), 0, -1)

    def transition(self, state: State, costs: Costs, following: State) -> None:
        left_bits = self.kept_bits(costs)
        waited_bit_s = self.tallies(state).all_waited_bit_s + left_bits * self.blocks(state)[..., DURATION]
        self.blocks(following)[..., TASK] += left_bits
        self.tallies(following).all_waited_bit_s[:] = waited_bit_s


def bits_for(cells: CellBlocks, actions: Array) -> Array:
    return cells.task_bits * (0.5 + 0.5 * actions.astype(float).clip(-1, 1))


def actions_to_serve(bits: Array, backlogs: Array) -> Array:
    shares = np.divide(bits, backlogs, out=np.ones(backlogs.shape), where=backlogs > 0)
    return (2 * shares.clip(0, 1) - 1).astype(np.float32)


def _blocks_left(observations: Array) -> Array:
    return np.round(1 / observations[:, -1].astype(float).clip(1e-7, 1) - 1)
