"""The rules of `MecBinary-v0`."""

import numpy as np
from gymnasium import spaces

from mec_gym.engine.coding import optimal_plans
from mec_gym.engine.options import EpisodeBlocks, LatePrice, Reward, episode_length
from mec_gym.engine.task import ImpossiblePlanError, Planned, Task
from mec_gym.model import Block
from mec_gym.model.allocation import BITS
from mec_gym.model.block import TASK
from mec_gym.scenarios import ScenarioLike
from mec_gym.solvers import capacity
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COST, SINGLE_NODES
from mec_gym.support.checks import Array

NODE_NAMES = ("local", "helper", "ap")


class BinaryTask(Task):
    """Run each block's task whole at one node, with optimal time and powers.

    Actions: 0 for the user, 1 for the helper, 2 for the AP.
    Observations, reward, episode end and arguments: as in `MecOffload-v0`, without `power` and `coding`.
    """

    env_id = "MecBinary-v0"
    interface = "binary"

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
    ) -> None:
        steps = episode_length(episode_blocks)
        super().__init__(scenario, reward, late_price, steps, episode_blocks=steps)
        self.action_space = spaces.Discrete(3)

    def best_nodes(self, blocks: Array) -> Array:
        return np.argmin([solve_rows(blocks, self.system, n, self.late_price)[:, COST] for n in SINGLE_NODES], axis=0)

    def plan(self, rows: Array, actions: Array) -> Planned:
        plans = np.empty((len(rows), 9))
        for node in set(actions.tolist()):
            chosen = actions == node
            plans[chosen] = optimal_plans(rows[chosen], self.system, SINGLE_NODES[node], self.late_price)
        return Planned(rows, plans)

    def best_plan(self, rows: Array) -> Planned:
        return self.plan(rows, self.best_nodes(rows))

    def allocated(self, rows: Array, plans: Array) -> Planned:
        if (split := np.count_nonzero(plans[:, BITS], axis=1) > 1).any():
            raise ImpossiblePlanError(
                f"{self.env_id} runs a task at one node, and it has bits at several", split.argmax()
            )
        return Planned(rows, plans)

    def actions_for(self, rows: Array, plans: Array) -> Array:
        return plans[:, BITS].argmax(axis=1)

    def outage(self, rows: Array) -> Array:
        return rows[:, TASK] > capacity(Block.from_table(rows), self.system, "binary")
