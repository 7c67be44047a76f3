"""`MecBinary-v0`."""

import numpy as np
from gymnasium import spaces

from mec_gym.envs.coding import optimal_plans
from mec_gym.envs.task import Task, episode_length
from mec_gym.model import Block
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
    Observations, reward, episode end and arguments: as in `MecOffload-v0`, which alone has `power`.
    """

    env_id = "MecBinary-v0"
    interface = "binary"

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        reward: str = "energy",
        episode_blocks: int = 100,
        late_price: float | None = None,
    ) -> None:
        steps = episode_length(episode_blocks)
        super().__init__(scenario, reward, late_price, steps, episode_blocks=steps)
        self.action_space = spaces.Discrete(3)

    def best_nodes(self, blocks: Array) -> Array:
        return np.argmin([solve_rows(blocks, self.system, n, self.late_price)[:, COST] for n in SINGLE_NODES], axis=0)

    def plan(self, rows: Array, actions: Array) -> tuple[Array, Array]:
        plans = np.empty((len(rows), 9))
        for node in set(actions.tolist()):
            chosen = actions == node
            plans[chosen] = optimal_plans(rows[chosen], self.system, SINGLE_NODES[node], self.late_price)
        return rows, plans

    def best_plan(self, rows: Array) -> tuple[Array, Array]:
        return self.plan(rows, self.best_nodes(rows))

    def outage(self, rows: Array) -> Array:
        return rows[:, TASK] > capacity(Block.from_table(rows), self.system, "binary")
