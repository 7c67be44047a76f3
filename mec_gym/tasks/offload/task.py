"""The rules of `MecOffload-v0`."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, Block, System
from mec_gym.model.block import BLOCK, BLOCK_WIDTH
from mec_gym.model.physics import Prices, setting_at
from mec_gym.model.system import Hardware
from mec_gym.scenarios import ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.scenarios.pool import SYSTEM_INDEX, SystemPool
from mec_gym.solvers.api import capacities_bits
from mec_gym.solvers.solution import SCHEME_NODES, Nodes
from mec_gym.solvers.trimming import trimmed
from mec_gym.support.checks import Array, choice
from mec_gym.support.compiling import compiled_lanes
from mec_gym.tasks.offload import relative
from mec_gym.three_node import Costs, State
from mec_gym.three_node import coding as absolute
from mec_gym.three_node.action_precision import precision_notes
from mec_gym.three_node.coding import (
    ACTION_SIZES,
    FIRST_POWER,
    decode_with_agent_powers,
    decode_with_minimal_powers,
    filled,
    optimal_plans,
)
from mec_gym.three_node.costs import ENTRIES, enter, run_blocks
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Power, Reward
from mec_gym.three_node.single_user import SingleUser, local_cost_j
from mec_gym.three_node.task import fitted


# A loop each, since a choice inside one would keep it out of vector registers.
@compiled_lanes
def _play_free(blocks: Array, actions: Array, system: Array, late_price: float, costs: Array) -> None:
    assert blocks.shape[1] == BLOCK_WIDTH and actions.shape[1] == FIRST_POWER + 3
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        enter(s, decode_with_agent_powers(s, actions, row), late_price, costs, row)


@compiled_lanes
def _play_minimal(blocks: Array, actions: Array, system: Array, late_price: float, costs: Array) -> None:
    assert blocks.shape[1] == BLOCK_WIDTH and actions.shape[1] == FIRST_POWER
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        enter(s, decode_with_minimal_powers(s, actions, row), late_price, costs, row)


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
            or `optimal`, which first trims each node's bits to those that cost less than the late price.
        reward: `energy`, or `log` for `log(local cost / cost)`.
        episode_blocks: blocks in an episode.
        late_price: joules per late bit, or `auto`; by default the scenario's.
        coding: `absolute`, or `relative` for eleven observations and actions that mean the same in every system.
    """

    env_id = "MecOffload-v0"
    # The defaults also serve version 0.1 pickles.
    is_relative = trims = False
    pool: SystemPool | None = None
    # With random arrivals, the cost of computing the mean task alone.
    _typical_j: float | None = None

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        power: Power = "agent",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        coding: Annotated[str, "absolute, or relative for observations and actions without units."] = "absolute",
    ) -> None:
        scenario = load_scenario(scenario)
        self.is_relative = choice("coding", coding, ("absolute", "relative")) == "relative"
        self.trims = choice("power", power, ACTION_SIZES) == "optimal"
        if self.is_relative and scenario.draw is not None:
            self.pool, self.row_width = SystemPool(scenario, late_price), SYSTEM_INDEX + 1
        first = scenario if self.pool is None else scenario.drawn(0)
        super().__init__(first, reward, late_price, episode_blocks, power=power)
        if self.pool is not None:
            self.scenario = scenario
            self.options |= {"scenario": scenario.to_dict(), "late_price": self.pool.late_price}
        if self.is_relative:
            self.options["coding"] = coding
            self.observation_space = spaces.Box(-relative.LOG_LIMIT, relative.LOG_LIMIT, (relative.OBSERVATION_SIZE,))
        self.interface = "offload" + "-relative" * self.is_relative + "-minimal" * (power != "agent")
        self.fit_to_helper(relative.HELPER_RATIOS if self.is_relative else absolute.HELPER_GAINS)
        self.unset = absolute.unset_actions(self.has_helper, power)
        self.action_space = spaces.Box(-1.0, 1.0, self.unset.kept.shape)
        work = first.task
        if self.log_reward and (work.probability, work.poisson_mean) != (None, None):
            self._typical_j = local_cost_j(sum(work.bits) / 2, sum(work.duration_s) / 2, self.system, self.late_price)

    def hardware(self, state: State) -> tuple[Hardware, Prices]:
        """The system and the late price of all the steps, or of each."""
        if self.pool is None:
            return self.system, self.late_price
        return self.pool.systems(state.table), self.pool.late_prices(state.table)

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        table, lengths = (self.pool or self.source).draw(rngs, self.steps)
        if first is not None:
            table[0, :, BLOCK] = fitted(first, (len(rngs),))
        return State(table), lengths

    def observe(self, state: State) -> Array:
        if self.is_relative:
            return self.unseen.drop(relative.observe_blocks(state.table, *self.hardware(state)))
        return self.unseen.drop(absolute.observe_blocks(state.table))

    def allocate(self, state: State, actions: Array) -> Allocation:
        if self.is_relative:
            plans = relative.decode_actions(state.table, self.unset.restore(actions), *self.hardware(state))
        else:
            plans = absolute.decode_actions(state.table, self.unset.restore(actions), self.system, self.late_price)
        return Allocation.unchecked(trimmed(state.table, plans, *self.hardware(state)) if self.trims else plans)

    def costs(self, state: State, allocation: Allocation) -> Costs:
        return run_blocks(state.table[:, BLOCK], allocation.table, *self.hardware(state))

    def play(self, state: State, actions: Array) -> Costs:
        # A subclass may change either half.
        if self.is_relative or self.trims or not self.has_helper or type(self) is not OffloadTask:
            return super().play(state, actions)
        # One compiled call in place of `allocate` and `costs`, whose overhead dominates a single step.
        table = np.empty((ENTRIES, len(actions)))
        play_rows = _play_minimal if actions.shape[1] == FIRST_POWER else _play_free
        play_rows(state.table, actions.astype(float, order="C"), self.system.packed, self.late_price, table)
        return Costs(table)

    def rewards(self, state: State, costs: Costs) -> Array:
        if not self.log_reward:  # Spares a single step the call below.
            return -costs.cost_j
        rewards = super().rewards(state, costs)
        if self._typical_j is None:
            return rewards
        # Against an empty block's local cost of 0, the least stray power would outweigh every real task.
        return np.where(state.task_bits > 0, rewards, -np.log1p(costs.cost_j / self._typical_j))

    def optimal_allocation(self, state: State) -> Allocation:
        hardware, late_prices = self.hardware(state)
        return Allocation.unchecked(optimal_plans(state.table, hardware, SCHEME_NODES["joint"], late_prices))

    def best_actions(self, observations: Array, nodes: Nodes) -> Array:
        """The optimal actions, if only `nodes` may compute."""
        observations, power = self.unseen.restore(observations), self.options["power"]
        if self.is_relative:
            return self.unset.drop(relative.optimal_actions(observations, nodes, power))
        blocks = absolute.observed_blocks(observations)
        return self.unset.drop(absolute.optimal_actions(blocks, self.system, nodes, self.late_price, power))

    def outage(self, inputs: State) -> Array:
        steps = inputs[:-1].flat()
        most_bits = capacities_bits(steps.table, self.hardware(steps)[0], SCHEME_NODES["joint"])
        return (steps.task_bits > most_bits).reshape(len(inputs) - 1, -1)

    def notes(self) -> list[str]:
        if self.is_relative:
            return super().notes()
        remedy = 'coding="relative" (--coding relative)'
        return super().notes() + precision_notes(self.source, self.late_price, self.options["power"], remedy)

    def systems(self, state: State) -> Iterator[tuple[System, float, Array]]:
        if self.pool is None:
            yield from super().systems(state)
            return
        order = np.argsort(drawn := state.table[:, SYSTEM_INDEX], kind="stable")
        indices, starts = np.unique(drawn[order], return_index=True)
        for index, own in zip(indices.tolist(), np.split(order, starts[1:]), strict=True):
            yield self.pool.source(int(index)).scenario.system, self.pool.late_prices(state.table[own[:1]]).item(), own

    def observed_state(self, observations: Array) -> State:
        if self.pool is not None:
            raise ValueError(f"{self.scenario.name!r} draws its systems, so an observation stands for no one block.")
        observations = self.unseen.restore(observations)
        if self.is_relative:
            return State(relative.observed_blocks(observations, self.system))
        return State(absolute.observed_blocks(observations))

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        hardware = self.hardware(state)[0]
        plans = filled(state.table, allocation.table, hardware)
        if self.is_relative:
            return self.unset.drop(relative.encode_plans(state.table, plans, hardware, self.options["power"]))
        return self.unset.drop(absolute.encode_plans(state.table, plans, self.system, self.options["power"]))
