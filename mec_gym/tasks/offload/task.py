"""The rules of `MecOffload-v0`."""

import numpy as np
from gymnasium import spaces

from mec_gym.engine.coding import ACTION_SIZES, decode, decode_actions, optimal_plans
from mec_gym.engine.ledger import ENTRIES, Ledger, enter
from mec_gym.engine.options import EpisodeBlocks, LatePrice, Power, Reward, episode_length
from mec_gym.engine.task import Planned, Task
from mec_gym.model import Block
from mec_gym.model.block import TASK
from mec_gym.model.physics import setting_at
from mec_gym.scenarios import ScenarioLike
from mec_gym.solvers import capacity
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array, choice
from mec_gym.support.compiling import compiled


@compiled
def _play_rows(blocks: Array, actions: Array, system: Array, late_price: float, ledger: Array) -> None:
    for row in range(len(blocks)):
        s = setting_at(blocks, row, system)
        enter(s, decode(s, actions, row, actions.shape[1] == 4), late_price, ledger, row)


class OffloadTask(Task):
    """Split each block's task between user, helper and AP.

    Actions: seven numbers in [-1, 1]. Two share out the bits, two the time, and three set the powers.
    Observations: `log10(gain / 1e-10)` of the three links, and `log10(load / 1 Mbit/s)`.
    Reward: `-(energy_j + late_price * late_bits)`.
    Episode end: truncation after `episode_blocks`, or termination if that is 1.

    Args:
        scenario: a preset's name, a TOML file, a dict or a `Scenario`.
        power: `agent`, or `minimal` to drop the last three actions and get the cheapest powers that deliver the bits.
        reward: `energy`, or `log` for `log(local cost / cost)`.
        episode_blocks: blocks in an episode.
        late_price: joules per late bit; by default `System.default_late_price`.
    """

    env_id = "MecOffload-v0"

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        power: Power = "agent",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
    ) -> None:
        steps = episode_length(episode_blocks)
        super().__init__(scenario, reward, late_price, steps, power=power, episode_blocks=steps)
        self.action_space = spaces.Box(-1.0, 1.0, (ACTION_SIZES[choice("power", power, ACTION_SIZES)],))
        self.interface = "offload" if power == "agent" else "offload-minimal"

    def plan(self, rows: Array, actions: Array) -> Planned:
        return Planned(rows, decode_actions(rows, actions, self.system))

    def play(self, rows: Array, actions: Array) -> Ledger:
        """One compiled call in place of `plan` and `account`, whose overhead dominates a single step."""
        ledger = np.empty((ENTRIES, len(rows)))
        _play_rows(rows, actions.astype(float, order="C"), self.system.packed, self.late_price, ledger)
        return Ledger(ledger)

    def best_plan(self, rows: Array) -> Planned:
        return Planned(rows, optimal_plans(rows, self.system, SCHEME_NODES["joint"], self.late_price))

    def outage(self, rows: Array) -> Array:
        return rows[:, TASK] > capacity(Block.from_table(rows), self.system)
