"""The rules of `MecQueue-v0`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block
from mec_gym.model.block import TASK
from mec_gym.scenarios import ScenarioLike
from mec_gym.scenarios.channels import Generators
from mec_gym.solvers import capacity
from mec_gym.support.checks import Array, real
from mec_gym.tasks.queue.clairvoyant import solve_offline
from mec_gym.tasks.queue.rows import Parameters, QueueState, Server, admit, follow, up_to
from mec_gym.tasks.queue.sampling import Resolution, discretised
from mec_gym.tasks.queue.serving import best_bits
from mec_gym.tasks.queue.value_iteration import Values, iterate_values
from mec_gym.three_node import Costs, Optimum, State
from mec_gym.three_node.amounts import AmountTask, with_task
from mec_gym.three_node.charges import with_final_cost
from mec_gym.three_node.coding import GAIN_UNIT, LOG_LIMIT, linear_scale, log_scale
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.options import Control, EpisodeBlocks, LatePrice, Power, Reward
from mec_gym.three_node.task import TINY_J

MAX_DELAY_PRICE, MAX_BUFFER_BITS = 1e3, 1e12
# Errors of the reference above this share get a note.
NOTED_ERROR = 1e-3
_BITS_UNIT = 1e6
# The log reward is linear up to about this many typical blocks. The plain log of each step would favour bursts.
_LOG_KNEE = 100
_TRIM_BLOCKS = 10


class QueueTask(AmountTask):
    """Tasks arrive into a buffer. Trade the energy of serving them now against the cost of their waiting.

    In each block the task arrives, bits above `buffer_bits` are dropped, the agent serves some of the backlog, and the
    rest waits.

    Actions: the share of the backlog to serve, from -1 (none) to 1 (all). With `control="allocation"`, the actions of
        `MecOffload-v0` for those bits follow.
    Observations: `log10(gain / 1e-10)` of the three links, `log10(backlog / 1 Mbit)`, `log10(duration / 1 s)`, and
        `log10(1 + bits just dropped / buffer_bits)`. Without a helper, its two links are left out.
    Reward: `-(energy_j + delay_price * waiting bits * duration + late_price * dropped bits)`.
    Episode end: truncation after `episode_blocks`.

    Args:
        scenario: as in `MecOffload-v0`. Its tasks are the arrivals.
        delay_price: joules for each bit and second of waiting.
        buffer_bits: the most that can wait.
        episode_blocks: blocks in an episode, which starts with an empty queue.
        control: `amount` (the block is run optimally) or `allocation`.
        power: with `control="allocation"`, as in `MecOffload-v0`.
        reward: `energy`, or `log` for `100 log(101 / (100 + cost / a typical block's cost))`.
        late_price: joules per dropped bit, as in `MecOffload-v0`.
    """

    env_id = "MecQueue-v0"
    horizon = "infinite"
    state_type = QueueState
    info_keys = ("waiting_j", "backlog_bits")

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        delay_price: Annotated[float, "Joules for each bit and second of waiting."] = 1e-6,
        buffer_bits: Annotated[float, "The most bits that can wait."] = 2e6,
        episode_blocks: EpisodeBlocks = 100,
        control: Control = "amount",
        power: Power = "agent",
        reward: Reward = "energy",
        late_price: LatePrice = None,
    ) -> None:
        self.delay_price = real("delay_price", delay_price, 0, MAX_DELAY_PRICE, " It is in joules per bit and second.")
        self.buffer_bits = real("buffer_bits", buffer_bits, 1, MAX_BUFFER_BITS)
        own = {"delay_price": self.delay_price, "buffer_bits": self.buffer_bits}
        super().__init__(scenario, reward, late_price, episode_blocks, **own, control=control, power=power)
        self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (6,))
        self.set_control("queue", control, power)

    @property
    def top_price(self) -> float:
        """Far above what a waiting bit is worth. It only keeps a link that is all but dead from burning power."""
        waiting = self.delay_price * self.scenario.task.duration_s[1] * (1 + self.buffer_bits / self.arrival_bits)
        return 1e3 * max(self.system.default_late_price, self.late_price, waiting)

    @property
    def trim_price(self) -> float:
        """What a bit costs that waits a while and is then dropped."""
        return self.late_price + _TRIM_BLOCKS * self.delay_price * self.scenario.task.duration_s[1]

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.system, self.delay_price, self.buffer_bits, self.late_price, self.top_price)

    @cached_property
    def arrival_bits(self) -> float:
        """About the mean arrival, and from 1 to the buffer's size."""
        return float(np.clip(self.source.sample(1000, seed=0)[:, TASK].mean(), 1, self.buffer_bits))

    def values_at(self, resolution: Resolution) -> Values:
        distributions = discretised(self.source, self.parameters, resolution)
        return iterate_values(distributions, self.parameters, resolution.backlogs)

    @cached_property
    def values(self) -> Values:
        """What waiting bits cost in the long run, if blocks are independent."""
        return self.cached("values", lambda: self.values_at(Resolution()))

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[QueueState, Array]:
        inputs, lengths = super().draw(rngs, first)
        inputs.arrived_bits, inputs.blocks_left = inputs.task_bits, lengths - np.arange(self.steps + 1)[:, None]
        admit(inputs.table, 0.0, self.buffer_bits)
        return inputs, lengths

    def observe(self, state: QueueState) -> Array:
        values = np.empty((len(state), 6))
        values[:, :3], values[:, 3] = state.gains / GAIN_UNIT, state.task_bits / _BITS_UNIT
        values[:, 4], values[:, 5] = state.duration_s, 1 + state.dropped_bits / self.buffer_bits
        return self.unseen.drop(log_scale(values, 1))

    def observed_state(self, observations: Array) -> QueueState:
        observations = self.unseen.restore(observations)
        state = QueueState(np.zeros((len(observations), QueueState.width)))
        state.gains[:] = linear_scale(observations[:, :3], GAIN_UNIT)
        state.task_bits = np.minimum(linear_scale(observations[:, 3], _BITS_UNIT), self.buffer_bits)
        state.duration_s = linear_scale(observations[:, 4], 1)
        state.dropped_bits = linear_scale(observations[:, 5], self.buffer_bits) - self.buffer_bits
        return state

    def backlog_bits(self, state: QueueState) -> Array:
        return state.task_bits

    def context(self, state: QueueState) -> dict[str, Array]:
        return {"dropped_bits": state.dropped_bits}

    def serve_best(self, step: int, rows: Array) -> Array:
        """The oracle, as a `Server`."""
        return best_bits(rows, self.parameters, self.values)

    def optimal_allocation(self, state: QueueState) -> Allocation:
        return self.run_optimally(state, self.serve_best(0, state.table))

    def costs(self, state: QueueState, allocation: Allocation) -> Costs:
        costs = super().costs(state, allocation)
        waited_bit_s = costs.late_bits * state.duration_s
        costs.own |= {"backlog_bits": costs.late_bits.copy(), "waited_bit_s": waited_bit_s}
        costs.own |= {"waiting_j": self.delay_price * waited_bit_s}
        costs.own |= {"arrived_bits": state.arrived_bits.copy(), "dropped_bits": state.dropped_bits.copy()}
        costs.late_bits, costs.is_late = state.dropped_bits, state.overflows
        costs.cost_j = costs.energy_j + costs.own["waiting_j"] + self.late_price * costs.late_bits
        return costs

    def transition(self, state: QueueState, costs: Costs, following: QueueState) -> None:
        admit(following.table, costs.own["backlog_bits"], self.buffer_bits)

    def rewards(self, state: QueueState, costs: Costs) -> Array:
        if self.log_reward:
            return _LOG_KNEE * np.log((_LOG_KNEE + 1) / (_LOG_KNEE + costs.cost_j / self._typical_j))
        return super().rewards(state, costs)

    @cached_property
    def _typical_j(self) -> float:
        """The median cost of finishing the mean arrival at once."""
        blocks = State(with_task(self.source.sample(1000, seed=0), self.arrival_bits))
        plans = self.run_optimally(blocks, blocks.task_bits).table
        return float(np.median(run_blocks(blocks.table, plans, self.system, self.late_price).cost_j)) + TINY_J

    def final_cost_j(self, costs: Costs) -> Array:
        return self.values.worth_j(costs.own["backlog_bits"])

    def regret_j(self, state: QueueState, costs: Costs) -> Array | None:
        if self.reference != "oracle":
            return None
        best = self.costs(state, self.optimal_allocation(state))
        return np.maximum((costs.cost_j + self.final_cost_j(costs)) - (best.cost_j + self.final_cost_j(best)), 0)

    def outage(self, inputs: QueueState) -> Array:
        """A block is in outage if it drops bits even after all before it were run flat out."""
        most_bits = np.asarray(capacity(inputs.block, self.system))
        return QueueState(follow(inputs.table, self.buffer_bits, up_to(most_bits))[0]).overflows

    def optimum(self, inputs: QueueState) -> Optimum:
        values, last = self.values, inputs[:-1].blocks_left == 1
        offline = solve_offline(inputs.table, self.parameters, values)
        costs, allocation = self._executed(offline.rows, offline.served)
        costs.cost_j[last] += (offline.settled_j - self.final_cost_j(costs))[last]
        bound_j, notes = self._total_j(costs, inputs), []
        if self.reference == "oracle":
            costs, allocation = self._executed(*follow(inputs.table, self.buffer_bits, self.serve_best))
        elif self.cost_j(inputs.table, up_to(offline.served)).sum() > (1 + NOTED_ERROR) * bound_j.sum():
            notes.append(
                "The buffer can overflow here, and the clairvoyant bound may drop bits before it is full, which no "
                "policy can. So scores may be too low: compare them with that of the policy 'clairvoyant'."
            )
        if values.most_j - values.least_j > NOTED_ERROR * values.most_j + 1e-9 * self.late_price:
            notes.append(
                f"The oracle's table has not settled: a block's optimal cost lies between {values.least_j:.4g} and "
                f"{values.most_j:.4g} J, and a score can pass 1. A smaller buffer_bits or a higher delay_price helps."
            )
        return Optimum(costs, allocation, self.outage(inputs), bound_j, tuple(notes))

    def cost_j(self, inputs: Array, server: Server) -> Array:
        """Each episode's settled cost under a server."""
        return self._total_j(self._executed(*follow(inputs, self.buffer_bits, server))[0], QueueState(inputs))

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """The wait is that of an admitted bit, by Little's law."""
        admitted_bits = means["arrived_bits"] - means["dropped_bits"]
        return {
            "wait_s": means["waited_bit_s"] / admitted_bits if admitted_bits > 0 else 0.0,
            "backlog_bits": means["backlog_bits"],
            "dropped_share": means["dropped_bits"] / (means["arrived_bits"] or 1.0),
        }

    def conditions(self, inputs: QueueState) -> tuple[Array, Array]:
        return inputs.arrived_bits / inputs.duration_s, super().conditions(inputs)[1]

    def _executed(self, rows: Array, served: Array) -> tuple[Costs, Allocation]:
        """The costs and allocations of serving `served [steps, episodes]` from `rows`."""
        steps = QueueState(rows).flat()
        allocation = self.run_optimally(steps, served.ravel())
        plans = allocation.table.reshape(*served.shape, -1)
        return self.costs(steps, allocation).reshaped(served.shape), Allocation.unchecked(plans)

    def _total_j(self, costs: Costs, inputs: QueueState) -> Array:
        blocks_left = inputs[:-1].blocks_left
        return with_final_cost(self, costs, blocks_left == 1).cost_j.sum(axis=0, where=blocks_left > 0)
