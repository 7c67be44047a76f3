"""The base of the tasks with one user. Without a helper, its entries are left out of observations and actions."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from gymnasium import spaces

from mec_gym.core import Rule
from mec_gym.core.entry import Baseline
from mec_gym.core.type_aliases import AnyState
from mec_gym.model import Allocation, System
from mec_gym.model.physics import HELPER, PLAN_WIDTH
from mec_gym.support.checks import Array
from mec_gym.three_node.coding import HELPER_GAINS, NOTHING_OMITTED, Omitted
from mec_gym.three_node.costs import run_blocks
from mec_gym.three_node.parts import ImpossibleAllocationError, PhysicalUnits
from mec_gym.three_node.task import TINY_J

# A numerical solver may return this share of the task's bits, or of the block's time, in place of an exact 0.
_SOLVER_TOLERANCE = 1e-6


class SingleUser(PhysicalUnits):
    """A task with one user, who may or may not have a helper.

    A subclass computes with full observations and actions. It converts them to and from the agent's shorter ones with
    `unseen` and `unset`.

    Attributes:
        has_helper: whether any of the scenario's systems has a helper.
        unseen: the entries that the agent's observations leave out.
        unset: the entries that the agent's actions for one block leave out.
    """

    has_helper = True
    unseen = NOTHING_OMITTED
    unset = NOTHING_OMITTED

    def fit_to_helper(self, observed: Iterable[int] = HELPER_GAINS) -> None:
        """Remove the helper's entries from the observations, if no system of the scenario has a helper.

        The interface and the full observation space must be set before this is called. `observed` lists the positions
        of the helper's entries.
        """
        drawn_fields = {} if self.scenario.draw is None else self.scenario.draw.system
        helper_choices = drawn_fields.get("has_helper", [self.system.has_helper])
        if any(helper_choices):
            return

        low = self.observation_space.low
        high = self.observation_space.high
        self.has_helper = False
        self.unseen = Omitted(len(low), {entry: low[entry] for entry in observed})
        self.observation_space = spaces.Box(self.unseen.drop(low), self.unseen.drop(high))
        self.interface += "-direct"

    def admitted(self, state: AnyState, allocation: Allocation) -> Allocation:
        """Refuse an allocation that gives bits or time to a helper that the system does not have."""
        if self.has_helper:
            return allocation

        helper_s = allocation.slots_s[:, 0] + allocation.slots_s[:, 2]
        has_helper_bits = allocation.bits[:, HELPER] > _SOLVER_TOLERANCE * state.task_bits
        has_helper_time = helper_s > _SOLVER_TOLERANCE * state.duration_s
        uses_helper = has_helper_bits | has_helper_time
        if uses_helper.any():
            limit = "with has_helper = false there is no helper to take bits, and no slot 1 or 3. Send in slot 2"
            raise ImpossibleAllocationError(limit, int(np.argmax(uses_helper)))
        return allocation

    def conditions(self, inputs: AnyState) -> tuple[Array, Array]:
        """Without a helper, reports group losses by the gain to the AP."""
        loads_bps, gains = super().conditions(inputs)
        if not self.has_helper:
            gains = inputs.gain_user_ap
        return loads_bps, gains


def local_cost_j(bits: float, duration_s: float, system: System, late_price: float) -> float:
    """Return the cost if the user computes `bits` by itself. It is above 0, so that a log reward can divide by it."""
    block = np.array([[bits, duration_s, 0, 0, 0]])
    empty_plan = np.zeros((1, PLAN_WIDTH))
    costs = run_blocks(block, empty_plan, system, late_price)
    return float(costs.local_j[0]) + TINY_J


def needing_helper(name: str, baseline: Baseline) -> Baseline:
    """Return the baseline, restricted to tasks that have a helper. Any other task refuses it and does not list it."""

    def make(task: SingleUser) -> Rule:
        if not task.has_helper:
            raise ValueError(
                f"The policy {name!r} needs a helper, and scenario {task.scenario.name!r} has has_helper = false."
            )
        return baseline.make(task)

    return replace(baseline, make=make, listed=lambda task: task.has_helper)
