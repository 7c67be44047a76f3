"""The task of `MecOffload-v0`: its options, observations, actions, costs and optimum."""

from collections.abc import Iterator

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block, System
from mec_gym.model.block import BLOCK, BLOCK_WIDTH
from mec_gym.model.physics import LatePrices, setting_at
from mec_gym.model.system import Hardware
from mec_gym.scenarios import ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.scenarios.pool import SYSTEM_INDEX, SystemPool
from mec_gym.solvers.api import capacities_bits
from mec_gym.solvers.solution import SCHEME_NODES, Nodes
from mec_gym.solvers.trimming import trim_plans
from mec_gym.support.checks import Array, check_choice
from mec_gym.support.compiling import compiled_simd
from mec_gym.tasks.offload import relative
from mec_gym.three_node import Costs, State
from mec_gym.three_node import coding as absolute
from mec_gym.three_node.action_precision import precision_notes
from mec_gym.three_node.coding import (
    ACTION_SIZES,
    FIRST_POWER,
    decode_with_agent_powers,
    decode_with_minimal_powers,
    optimal_plans,
    without_idle_time,
)
from mec_gym.three_node.costs import COST_ROWS, run_blocks, store_costs
from mec_gym.three_node.options import Coding, EpisodeBlocks, LatePrice, Power, Reward
from mec_gym.three_node.single_user import SingleUser, local_cost_j
from mec_gym.three_node.task import broadcast_block


# Each way of setting the powers has its own loop, since a branch would stop the compiler from vectorising the loop.
@compiled_simd
def _play_agent_powers(blocks: Array, actions: Array, system: Array, late_price: float, costs: Array) -> None:
    assert blocks.shape[1] == BLOCK_WIDTH and actions.shape[1] == FIRST_POWER + 3
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        plan = decode_with_agent_powers(setting, actions, row)
        store_costs(setting, plan, late_price, costs, row)


@compiled_simd
def _play_minimal_powers(blocks: Array, actions: Array, system: Array, late_price: float, costs: Array) -> None:
    assert blocks.shape[1] == BLOCK_WIDTH and actions.shape[1] == FIRST_POWER
    for row in range(len(blocks)):
        setting = setting_at(blocks, row, system)
        plan = decode_with_minimal_powers(setting, actions, row)
        store_costs(setting, plan, late_price, costs, row)


class OffloadTask(SingleUser):
    """Split each block's task between user, helper and AP.

    Actions: seven numbers in [-1, 1]. Two share out the bits, two the time, and three set the powers.
    Observations: `log10(gain / 1e-10)` of the three links, and `log10(load / 1 Mbit/s)`.
    Without a helper: the actions are the user's share and its power, and only the AP's link is observed.
    Reward: `-(energy_j + late_price * late_bits)`.
    Episode end: truncation after `episode_blocks`, or termination if that is 1.

    Args:
        scenario: a preset's name, a TOML file, a dict or a `Scenario`.
        power: `agent`; `minimal` to drop the last three actions and get the cheapest powers that deliver the bits;
            or `optimal`, which also cuts each node's bits down to those that cost less than the late price.
        reward: `energy`, or `log` for `log(local cost / cost)`.
        episode_blocks: blocks in an episode.
        late_price: joules per late bit, or `auto`; by default the scenario's.
        coding: `absolute`, or `relative` for eleven observations and actions that mean the same in every system.

    Attributes:
        is_relative: whether the coding is `relative`.
        trims: whether `power` is `optimal`.
        pool: the systems that episodes are drawn from, if the scenario draws its systems.
        _typical_j: the cost of computing the mean task locally. It is set only for log rewards with random arrivals.
    """

    env_id = "MecOffload-v0"
    # Pickles of version 0.1 lack these attributes, and rely on the defaults.
    is_relative = False
    trims = False
    pool: SystemPool | None = None
    _typical_j: float | None = None

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        power: Power = "agent",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        coding: Coding = "absolute",
    ) -> None:
        scenario = load_scenario(scenario)
        self.is_relative = check_choice("coding", coding, ("absolute", "relative")) == "relative"
        self.trims = check_choice("power", power, ACTION_SIZES) == "optimal"

        # The base class needs a single system, so a scenario that draws its systems gives it the first.
        fixed_scenario = scenario
        if self.is_relative and scenario.draw is not None:
            self.pool = SystemPool(scenario, late_price)
            self.row_width = SYSTEM_INDEX + 1
            fixed_scenario = scenario.drawn(0)
        super().__init__(fixed_scenario, reward, late_price, episode_blocks, power=power)
        if self.pool is not None:
            self.scenario = scenario
            self.options["scenario"] = scenario.to_dict()
            self.options["late_price"] = self.pool.late_price

        self.interface = "offload"
        if self.is_relative:
            self.options["coding"] = coding
            self.observation_space = spaces.Box(-relative.LOG_LIMIT, relative.LOG_LIMIT, (relative.OBSERVATION_SIZE,))
            self.interface += "-relative"
        if power != "agent":
            self.interface += "-minimal"
        self.fit_to_helper(relative.HELPER_RATIOS if self.is_relative else absolute.HELPER_GAINS)
        self.unset = absolute.omitted_actions(self.has_helper, power)
        self.action_space = spaces.Box(-1.0, 1.0, self.unset.kept.shape)

        workload = fixed_scenario.task
        has_random_arrivals = workload.probability is not None or workload.poisson_mean is not None
        if self.log_reward and has_random_arrivals:
            mean_bits = sum(workload.bits) / 2
            mean_duration_s = sum(workload.duration_s) / 2
            self._typical_j = local_cost_j(mean_bits, mean_duration_s, self.system, self.late_price)

    def hardware(self, state: State) -> tuple[Hardware, LatePrices]:
        """Return the system and the late price. If the scenario draws its systems, each step has its own."""
        if self.pool is None:
            return self.system, self.late_price
        return self.pool.systems(state.table), self.pool.late_prices(state.table)

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        source = self.source if self.pool is None else self.pool
        table, lengths = source.draw(rngs, self.steps)
        if first is not None:
            table[0, :, BLOCK] = broadcast_block(first, (len(rngs),))
        return State(table), lengths

    def observe(self, state: State) -> Array:
        if self.is_relative:
            hardware, late_prices = self.hardware(state)
            observations = relative.observe_blocks(state.table, hardware, late_prices)
        else:
            observations = absolute.observe_blocks(state.table)
        return self.unseen.drop(observations)

    def allocate(self, state: State, actions: Array) -> Allocation:
        actions = self.unset.restore(actions)
        if self.is_relative:
            hardware, late_prices = self.hardware(state)
            plans = relative.decode_actions(state.table, actions, hardware, late_prices)
        else:
            plans = absolute.decode_actions(state.table, actions, self.system, self.late_price)

        if self.trims:
            hardware, late_prices = self.hardware(state)
            plans = trim_plans(state.table, plans, hardware, late_prices)
        return Allocation.unchecked(plans)

    def costs(self, state: State, allocation: Allocation) -> Costs:
        hardware, late_prices = self.hardware(state)
        return run_blocks(state.table[:, BLOCK], allocation.table, hardware, late_prices)

    def play(self, state: State, actions: Array) -> Costs:
        """Where possible, one compiled call replaces `allocate` and `costs`, whose overhead dominates a single step."""
        # A subclass may override either of those two methods, so it cannot use the compiled call.
        if self.is_relative or self.trims or not self.has_helper or type(self) is not OffloadTask:
            return super().play(state, actions)

        play_rows = _play_minimal_powers if actions.shape[1] == FIRST_POWER else _play_agent_powers
        table = np.empty((COST_ROWS, len(actions)))
        play_rows(state.table, actions.astype(float, order="C"), self.system.packed, self.late_price, table)
        return Costs(table)

    def rewards(self, state: State, costs: Costs) -> Array:
        if not self.log_reward:  # The base class gives the same, but calling it would slow a single step.
            return -costs.cost_j
        rewards = super().rewards(state, costs)
        if self._typical_j is None:
            return rewards

        # An empty block has a local cost of 0. Measured against that, the least wasted power would outweigh the
        # rewards of all real tasks, so it is measured against a typical task.
        empty_block_rewards = -np.log1p(costs.cost_j / self._typical_j)
        return np.where(state.task_bits > 0, rewards, empty_block_rewards)

    def optimal_allocation(self, state: State) -> Allocation:
        hardware, late_prices = self.hardware(state)
        return Allocation.unchecked(optimal_plans(state.table, hardware, SCHEME_NODES["joint"], late_prices))

    def best_actions(self, observations: Array, nodes: Nodes) -> Array:
        """Return the optimal actions for these observations, if only `nodes` may compute."""
        observations = self.unseen.restore(observations)
        power = self.options["power"]
        if self.is_relative:
            actions = relative.optimal_actions(observations, nodes, power)
        else:
            blocks = absolute.observed_blocks(observations)
            actions = absolute.optimal_actions(blocks, self.system, nodes, self.late_price, power)
        return self.unset.drop(actions)

    def outage(self, inputs: State) -> Array:
        steps = inputs[:-1].flat()
        hardware, _ = self.hardware(steps)
        capacity_bits = capacities_bits(steps.table, hardware, SCHEME_NODES["joint"])
        return (steps.task_bits > capacity_bits).reshape(len(inputs) - 1, -1)

    def notes(self) -> list[str]:
        if self.is_relative:
            return super().notes()
        remedy = 'coding="relative" (--coding relative)'
        return super().notes() + precision_notes(self.source, self.late_price, self.options["power"], remedy)

    def systems(self, state: State) -> Iterator[tuple[System, float, Array]]:
        if self.pool is None:
            yield from super().systems(state)
            return

        # Sorting by the system's index groups the steps of each system.
        system_indices = state.table[:, SYSTEM_INDEX]
        order = np.argsort(system_indices, kind="stable")
        distinct_indices, group_starts = np.unique(system_indices[order], return_index=True)
        step_groups = np.split(order, group_starts[1:])
        for index, steps in zip(distinct_indices.tolist(), step_groups, strict=True):
            system = self.pool.source(int(index)).scenario.system
            late_price = self.pool.late_prices(state.table[steps[:1]]).item()
            yield system, late_price, steps

    def observed_state(self, observations: Array) -> State:
        if self.pool is not None:
            raise ValueError(f"{self.scenario.name!r} draws its systems, so an observation stands for no one block.")
        observations = self.unseen.restore(observations)
        if self.is_relative:
            return State(relative.observed_blocks(observations, self.system))
        return State(absolute.observed_blocks(observations))

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        hardware, _ = self.hardware(state)
        plans = without_idle_time(state.table, allocation.table, hardware)
        if self.is_relative:
            actions = relative.encode_plans(state.table, plans, hardware, self.options["power"])
        else:
            actions = absolute.encode_plans(state.table, plans, self.system, self.options["power"])
        return self.unset.drop(actions)
