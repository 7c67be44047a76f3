"""What the tasks of one user share. Without a helper, its entries are left out of observations and actions."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_gym.core import Rule
from mec_gym.core.entry import Baseline
from mec_gym.model import Allocation, System
from mec_gym.model.physics import HELPER, PLAN_WIDTH
from mec_gym.support.checks import Array
from mec_gym.three_node.coding import EVERY_ENTRY, HELPER_GAINS, Omitted
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.parts import ImpossibleAllocationError, PhysicalUnits
from mec_gym.three_node.task import TINY_J

# A numerical solver may leave this share of the task or the block where there should be nothing.
_DUST = 1e-6


class SingleUser(PhysicalUnits):
    """A subclass works on full observations and actions, and passes them through `unseen` and `unset`.

    Attributes:
        has_helper: whether any of the scenario's systems has one.
        unseen, unset: what the agent's observations, and its actions for one block, leave out.
    """

    has_helper = True
    unseen = unset = EVERY_ENTRY

    def fit_to_helper(self, observed: Iterable[int] = HELPER_GAINS) -> None:
        """Call it once the interface and the full observation space are set. `observed` are the helper's entries."""
        drawn = {} if self.scenario.draw is None else self.scenario.draw.system
        if any(drawn.get("has_helper", [self.system.has_helper])):
            return
        low, high = self.observation_space.low, self.observation_space.high
        self.has_helper, self.unseen = False, Omitted(len(low), {entry: low[entry] for entry in observed})
        self.observation_space = spaces.Box(self.unseen.drop(low), self.unseen.drop(high))
        self.interface += "-direct"

    def admitted(self, state: Any, allocation: Allocation) -> Allocation:
        if self.has_helper:
            return allocation
        helper_s = allocation.slots_s[:, 0] + allocation.slots_s[:, 2]
        wrong = (allocation.bits[:, HELPER] > _DUST * state.task_bits) | (helper_s > _DUST * state.duration_s)
        if wrong.any():
            limit = "with has_helper = false there is no helper to take bits, and no slot 1 or 3. Send in slot 2"
            raise ImpossibleAllocationError(limit, int(np.argmax(wrong)))
        return allocation

    def conditions(self, inputs: Any) -> tuple[Array, Array]:
        loads_bps, gains = super().conditions(inputs)
        return loads_bps, gains if self.has_helper else inputs.gain_user_ap


def alone_j(bits: float, duration_s: float, system: System, late_price: float) -> float:
    """What the user pays to compute `bits` itself. It is above 0, to serve as the scale of a log reward."""
    block = np.array([[bits, duration_s, 0, 0, 0]])
    return float(run_blocks(block, np.zeros((1, PLAN_WIDTH)), system, late_price).local_j[0]) + TINY_J


def needing_helper(name: str, baseline: Baseline) -> Baseline:
    """The baseline, for tasks that have a helper alone."""

    def make(task: SingleUser) -> Rule:
        if not task.has_helper:
            raise ValueError(
                f"The policy {name!r} needs a helper, and scenario {task.scenario.name!r} has has_helper = false."
            )
        return baseline.make(task)

    return replace(baseline, make=make, listed=lambda task: task.has_helper)
