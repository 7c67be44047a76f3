"""The task of `MecQueue-v0`: its options, observations, actions, costs and optimum."""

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
from mec_gym.support.checks import Array, check_number
from mec_gym.tasks.queue.clairvoyant import solve_offline
from mec_gym.tasks.queue.rows import QueueParameters, QueueState, ServingRule, admit, serve_up_to, simulate_queue
from mec_gym.tasks.queue.sampling import Resolution, discretise
from mec_gym.tasks.queue.serving import best_bits
from mec_gym.tasks.queue.value_iteration import ValueFunction, iterate_values
from mec_gym.three_node import Costs, Optimum, State
from mec_gym.three_node.amounts import AmountTask, with_task_bits
from mec_gym.three_node.charges import with_final_cost
from mec_gym.three_node.coding import GAIN_UNIT, LOG_LIMIT, linear_scale, log_scale
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.options import Control, DelayPrice, EpisodeBlocks, LatePrice, Power, Reward
from mec_gym.three_node.task import TINY_J

MAX_DELAY_PRICE = 1e3
MAX_BUFFER_BITS = 1e12
# A report gets a note if the reference may be wrong by more than this share.
_NOTED_ERROR = 1e-3

# These are positions in an observation, and then its size.
_OBSERVED_GAINS = slice(3)
_OBSERVED_BACKLOG, _OBSERVED_DURATION, _OBSERVED_DROPS, _OBSERVATION_SIZE = range(3, 7)
_BITS_UNIT = 1e6

# The log reward is linear up to about this many times a typical block's cost, because a plain log would favour serving
# in bursts.
_LOG_KNEE = 100
# `power="optimal"` assumes that a bit which it leaves may wait this many blocks and then be dropped.
_TRIM_BLOCKS = 10
# The mean arrival and a typical block's cost are estimated from this many blocks.
_SAMPLE_BLOCKS = 1000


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
        buffer_bits: the most bits that can wait.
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
        delay_price: DelayPrice = 1e-6,
        buffer_bits: Annotated[float, "The size of the queue, in bits. Bits that do not fit are dropped."] = 2e6,
        episode_blocks: EpisodeBlocks = 100,
        control: Control = "amount",
        power: Power = "agent",
        reward: Reward = "energy",
        late_price: LatePrice = None,
    ) -> None:
        self.delay_price = check_number(
            "delay_price", delay_price, 0, MAX_DELAY_PRICE, " It is in joules per bit and second."
        )
        self.buffer_bits = check_number("buffer_bits", buffer_bits, 1, MAX_BUFFER_BITS)
        own_options = {"delay_price": self.delay_price, "buffer_bits": self.buffer_bits}
        super().__init__(scenario, reward, late_price, episode_blocks, **own_options, control=control, power=power)
        self.observation_space = spaces.Box(-LOG_LIMIT, LOG_LIMIT, (_OBSERVATION_SIZE,))
        self.set_control("queue", control, power)

    @property
    def top_price(self) -> float:
        """A price far above what leaving a bit can cost. It only keeps a link of almost no gain from wasting power."""
        max_duration_s = self.scenario.task.duration_s[1]
        blocks_to_fill_buffer = 1 + self.buffer_bits / self.arrival_bits
        max_waiting_price = self.delay_price * max_duration_s * blocks_to_fill_buffer
        return 1e3 * max(self.system.default_late_price, self.late_price, max_waiting_price)

    @property
    def trim_price(self) -> float:
        """The cost of a bit that waits for `_TRIM_BLOCKS` of the longest blocks and is then dropped."""
        max_duration_s = self.scenario.task.duration_s[1]
        return self.late_price + _TRIM_BLOCKS * self.delay_price * max_duration_s

    @property
    def parameters(self) -> QueueParameters:
        return QueueParameters(self.system, self.delay_price, self.buffer_bits, self.late_price, self.top_price)

    @cached_property
    def arrival_bits(self) -> float:
        """An estimate of the mean arrival per block, clipped to lie between 1 bit and the buffer's size."""
        sample = self.source.sample(_SAMPLE_BLOCKS, seed=0)
        return float(np.clip(sample[:, TASK].mean(), 1, self.buffer_bits))

    def values_at(self, resolution: Resolution) -> ValueFunction:
        """Return the value function from value iteration at this resolution."""
        distributions = discretise(self.source, self.parameters, resolution)
        return iterate_values(distributions, self.parameters, resolution.backlogs)

    @cached_property
    def values(self) -> ValueFunction:
        """The value function, which gives the long-run cost of waiting bits if blocks are independent."""
        resolution = Resolution()
        return self.cached("values", lambda: self.values_at(resolution))

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[QueueState, Array]:
        inputs, lengths = super().draw(rngs, first)
        inputs.arrived_bits = inputs.task_bits
        inputs.blocks_left = lengths - np.arange(self.steps + 1)[:, None]
        # Every row starts as if the queue were empty. `transition` later adds the bits that really wait.
        admit(inputs.table, 0.0, self.buffer_bits)
        return inputs, lengths

    def observe(self, state: QueueState) -> Array:
        values = np.empty((len(state), _OBSERVATION_SIZE))
        values[:, _OBSERVED_GAINS] = state.gains / GAIN_UNIT
        values[:, _OBSERVED_BACKLOG] = state.task_bits / _BITS_UNIT
        values[:, _OBSERVED_DURATION] = state.duration_s
        values[:, _OBSERVED_DROPS] = 1 + state.dropped_bits / self.buffer_bits
        return self.unseen.drop(log_scale(values, 1))

    def observed_state(self, observations: Array) -> QueueState:
        observations = self.unseen.restore(observations)
        state = QueueState(np.zeros((len(observations), QueueState.width)))
        state.gains[:] = linear_scale(observations[:, _OBSERVED_GAINS], GAIN_UNIT)
        state.task_bits = np.minimum(linear_scale(observations[:, _OBSERVED_BACKLOG], _BITS_UNIT), self.buffer_bits)
        state.duration_s = linear_scale(observations[:, _OBSERVED_DURATION], 1)
        state.dropped_bits = linear_scale(observations[:, _OBSERVED_DROPS], self.buffer_bits) - self.buffer_bits
        return state

    def backlog_bits(self, state: QueueState) -> Array:
        """Return the backlog that frames plot."""
        return state.task_bits

    def context(self, state: QueueState) -> dict[str, Array]:
        return {"dropped_bits": state.dropped_bits}

    def serve_best(self, step: int, rows: Array) -> Array:
        """Return the bits that the oracle serves. It ignores `step`, which it takes in order to be a `ServingRule`."""
        return best_bits(rows, self.parameters, self.values)

    def optimal_allocation(self, state: QueueState) -> Allocation:
        return self.run_optimally(state, self.serve_best(0, state.table))

    def costs(self, state: QueueState, allocation: Allocation) -> Costs:
        """The bits that a block leaves unfinished wait, at the delay price. Only dropped bits count as late."""
        costs = super().costs(state, allocation)
        waiting_bits = costs.late_bits.copy()
        waited_bit_s = waiting_bits * state.duration_s
        waiting_j = self.delay_price * waited_bit_s
        costs.own["backlog_bits"] = waiting_bits
        costs.own["waited_bit_s"] = waited_bit_s
        costs.own["waiting_j"] = waiting_j
        costs.own["arrived_bits"] = state.arrived_bits.copy()
        costs.own["dropped_bits"] = state.dropped_bits.copy()

        costs.late_bits = state.dropped_bits
        costs.is_late = state.overflows
        costs.cost_j = costs.energy_j + waiting_j + self.late_price * costs.late_bits
        return costs

    def transition(self, state: QueueState, costs: Costs, following: QueueState) -> None:
        admit(following.table, costs.own["backlog_bits"], self.buffer_bits)

    def rewards(self, state: QueueState, costs: Costs) -> Array:
        if self.log_reward:
            relative_costs = costs.cost_j / self._typical_j
            return _LOG_KNEE * np.log((_LOG_KNEE + 1) / (_LOG_KNEE + relative_costs))
        return super().rewards(state, costs)

    @cached_property
    def _typical_j(self) -> float:
        """The median cost of finishing the mean arrival within its own block."""
        sample = self.source.sample(_SAMPLE_BLOCKS, seed=0)
        blocks = State(with_task_bits(sample, self.arrival_bits))
        allocation = self.run_optimally(blocks, blocks.task_bits)
        costs = run_blocks(blocks.table, allocation.table, self.system, self.late_price)
        return float(np.median(costs.cost_j)) + TINY_J

    def final_cost_j(self, costs: Costs) -> Array:
        """The last backlog is charged at its long-run cost, so that leaving work behind gains nothing."""
        return self.values.value_j(costs.own["backlog_bits"])

    def regret_j(self, state: QueueState, costs: Costs) -> Array | None:
        """The regret is a step's cost plus the long-run cost of its backlog, minus the same for the oracle's step."""
        if self.reference != "oracle":
            return None
        oracle_costs = self.costs(state, self.optimal_allocation(state))
        policy_j = costs.cost_j + self.final_cost_j(costs)
        oracle_j = oracle_costs.cost_j + self.final_cost_j(oracle_costs)
        return np.maximum(policy_j - oracle_j, 0)

    def outage(self, inputs: QueueState) -> Array:
        """A block is in outage if it drops bits even when every earlier block serves at full capacity."""
        capacity_bits = np.asarray(capacity(inputs.block, self.system))
        rows, _ = simulate_queue(inputs.table, self.buffer_bits, serve_up_to(capacity_bits))
        return QueueState(rows).overflows

    def optimum(self, inputs: QueueState) -> Optimum:
        """The reference is the causal oracle on independent blocks, and otherwise the clairvoyant bound."""
        values = self.values
        offline = solve_offline(inputs.table, self.parameters, values)
        costs, allocation = self._execute_schedule(offline.rows, offline.served_bits)
        # Scoring adds `final_cost_j` to the last step. The bound has its own final cost, so it adds the difference.
        is_last = inputs[:-1].blocks_left == 1
        correction_j = offline.final_cost_j - self.final_cost_j(costs)
        costs.cost_j[is_last] += correction_j[is_last]
        bound_j = self._episode_costs_j(costs, inputs)

        notes = []
        if self.reference == "oracle":
            rows, served_bits = simulate_queue(inputs.table, self.buffer_bits, self.serve_best)
            costs, allocation = self._execute_schedule(rows, served_bits)
        else:
            playable_j = self.cost_j(inputs.table, serve_up_to(offline.served_bits))
            if playable_j.sum() > (1 + _NOTED_ERROR) * bound_j.sum():
                notes.append(
                    "The buffer can overflow here, and the clairvoyant bound may drop bits before it is full, which no "
                    "policy can. So scores may be too low: compare them with that of the policy 'clairvoyant'."
                )

        # The second term keeps rounding from causing a note where the cost is 0.
        allowed_gap_j = _NOTED_ERROR * values.max_cost_j + 1e-9 * self.late_price
        if values.max_cost_j - values.min_cost_j > allowed_gap_j:
            notes.append(
                f"Value iteration has not converged: a block's optimal cost lies between {values.min_cost_j:.4g} "
                f"and {values.max_cost_j:.4g} J, and a score can pass 1. "
                "A smaller buffer_bits or a higher delay_price helps."
            )
        return Optimum(costs, allocation, self.outage(inputs), bound_j, tuple(notes))

    def cost_j(self, inputs: Array, rule: ServingRule) -> Array:
        """Return each episode's cost under a serving rule, including the charge for its last backlog."""
        rows, served_bits = simulate_queue(inputs, self.buffer_bits, rule)
        costs, _ = self._execute_schedule(rows, served_bits)
        return self._episode_costs_j(costs, QueueState(inputs))

    def figures(self, means: Mapping[str, float]) -> dict[str, float]:
        """`wait_s` is the mean wait of a bit that was not dropped, by Little's law."""
        arrived_bits = means["arrived_bits"]
        admitted_bits = arrived_bits - means["dropped_bits"]
        return {
            "wait_s": means["waited_bit_s"] / admitted_bits if admitted_bits > 0 else 0.0,
            "backlog_bits": means["backlog_bits"],
            "dropped_share": means["dropped_bits"] / arrived_bits if arrived_bits else 0.0,
        }

    def conditions(self, inputs: QueueState) -> tuple[Array, Array]:
        """A block's load is that of its arrival, which does not depend on the policy."""
        _, gains = super().conditions(inputs)
        return inputs.arrived_bits / inputs.duration_s, gains

    def _execute_schedule(self, rows: Array, served_bits: Array) -> tuple[Costs, Allocation]:
        """Return the costs and allocations of serving `served_bits [steps, episodes]` optimally from `rows`."""
        steps = QueueState(rows).flat()
        allocation = self.run_optimally(steps, served_bits.ravel())
        costs = self.costs(steps, allocation).reshaped(served_bits.shape)
        plans = allocation.table.reshape(*served_bits.shape, -1)
        return costs, Allocation.unchecked(plans)

    def _episode_costs_j(self, costs: Costs, inputs: QueueState) -> Array:
        """Return the sum of each episode's costs up to its end, including the charge for its last backlog."""
        blocks_left = inputs[:-1].blocks_left
        scored = with_final_cost(self, costs, blocks_left == 1)
        return scored.cost_j.sum(axis=0, where=blocks_left > 0)
