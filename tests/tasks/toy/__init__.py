"""A whole task in one small folder: a user alone chooses how much of its task to compute, and the rest is late."""

from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym import Block, capacity
from mec_gym.engine import Baseline, Entry, Task
from mec_gym.engine.coding import observed_blocks, optimal_plans
from mec_gym.engine.entry import fixed
from mec_gym.engine.options import EpisodeBlocks, LatePrice, Reward, episode_length
from mec_gym.engine.task import Planned
from mec_gym.model.allocation import BITS
from mec_gym.model.block import TASK
from mec_gym.solvers.solution import SCHEME_NODES


class ToyTask(Task):
    env_id = "MecToy-v0"
    interface = "toy"

    def __init__(
        self,
        scenario="rayleigh",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        top_share: Annotated[float, "The most of its task that the user may compute."] = 1.0,
    ):
        steps = episode_length(episode_blocks)
        super().__init__(scenario, reward, late_price, steps, episode_blocks=steps, top_share=top_share)
        self.action_space = spaces.Box(-1.0, 1.0, (1,))

    def plan(self, rows, actions):
        attempted = rows.copy()
        attempted[:, TASK] *= self.options["top_share"] * (1 + np.clip(actions[:, 0], -1, 1)) / 2
        return Planned(rows, optimal_plans(attempted, self.system, SCHEME_NODES["local"], self.late_price))

    def best_plan(self, rows):
        return self.plan(rows, np.ones((len(rows), 1)))

    def outage(self, rows):
        return rows[:, TASK] > capacity(Block.from_table(rows), self.system, "local")


def best_share(task, observations):
    blocks, plans = task.best_plan(observed_blocks(observations))
    shares = plans[:, BITS].sum(axis=1) / (task.options["top_share"] * blocks[:, TASK])
    return 2 * np.minimum(1.001 * shares, 1)[:, None] - 1


BASELINES = {"oracle": Baseline.of(best_share, uses_oracle=True), "half": Baseline.of(fixed, action=0)}
ENTRY = Entry(ToyTask, BASELINES, suite_episodes=2)
