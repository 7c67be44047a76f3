"""The task of `MecBinary-v0`: its options, observations, actions, costs and optimum."""

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation
from mec_gym.model.physics import AP, HELPER, PLAN_WIDTH, USER
from mec_gym.scenarios import ScenarioLike
from mec_gym.solvers import capacity
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COST, SINGLE_NODES
from mec_gym.support.checks import Array
from mec_gym.three_node import State
from mec_gym.three_node.coding import observe_blocks, optimal_plans
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.parts import ImpossibleAllocationError
from mec_gym.three_node.single_user import SingleUser

NODE_NAMES = ("local", "helper", "ap")


class BinaryTask(SingleUser):
    """Run each block's task whole at one node, with optimal time and powers.

    Actions: 0 for the user, 1 for the helper, 2 for the AP. Without a helper, 1 is the AP.
    Observations, reward, episode end and arguments: as in `MecOffload-v0`, without `power` and `coding`.

    Attributes:
        nodes: the node that each action chooses.
    """

    env_id = "MecBinary-v0"
    interface = "binary"
    nodes: tuple[int, ...] = (USER, HELPER, AP)

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
    ) -> None:
        super().__init__(scenario, reward, late_price, episode_blocks)
        self.fit_to_helper()
        if not self.has_helper:
            self.nodes = (USER, AP)
        self.action_space = spaces.Discrete(len(self.nodes))

    def observe(self, state: State) -> Array:
        return self.unseen.drop(observe_blocks(state.table))

    def observed_state(self, observations: Array) -> State:
        return super().observed_state(self.unseen.restore(observations))

    def best_actions(self, blocks: Array) -> Array:
        """Solve each of `blocks [n, 5]` for every node, and return the action of the cheapest node."""
        costs_j = []
        for node in self.nodes:
            solutions = solve_rows(blocks, self.system, SINGLE_NODES[node], self.late_price)
            costs_j.append(solutions[:, COST])
        return np.argmin(costs_j, axis=0)

    def allocate(self, state: State, actions: Array) -> Allocation:
        plans = np.empty((len(state), PLAN_WIDTH))
        for action in set(actions.tolist()):
            has_action = actions == action
            allowed_nodes = SINGLE_NODES[self.nodes[action]]
            plans[has_action] = optimal_plans(state.table[has_action], self.system, allowed_nodes, self.late_price)
        return Allocation.unchecked(plans)

    def optimal_allocation(self, state: State) -> Allocation:
        return self.allocate(state, self.best_actions(state.table))

    def admitted(self, state: State, allocation: Allocation) -> Allocation:
        """Refuse an allocation that splits a task between nodes."""
        is_split = np.count_nonzero(allocation.bits, axis=1) > 1
        if is_split.any():
            limit = f"{self.env_id} runs a task at one node, and it has bits at several"
            raise ImpossibleAllocationError(limit, is_split.argmax())
        return super().admitted(state, allocation)

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        return allocation.bits[:, self.nodes].argmax(axis=1)

    def outage(self, inputs: State) -> Array:
        steps = inputs[:-1]
        return steps.task_bits > capacity(steps.block, self.system, "binary")
