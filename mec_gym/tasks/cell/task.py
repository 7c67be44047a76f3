"""The task of `MecCell-v0`: its options, observations, actions and optimum."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from gymnasium import spaces

from mec_gym.model import Allocation, System
from mec_gym.model.allocation import SLOTS
from mec_gym.model.block import BLOCK_WIDTH
from mec_gym.model.physics import AP, HELPER, PLAN_WIDTH, USER
from mec_gym.model.system import HAS_HELPER
from mec_gym.scenarios import ScenarioLike
from mec_gym.support.checks import Array, check_choice, check_integer
from mec_gym.tasks.cell import relative
from mec_gym.tasks.cell.base import CellBase, CellBatch
from mec_gym.tasks.cell.batches import (
    MAX_SEARCH_LIMIT,
    SEARCH_LIMIT,
    SPLITS,
    CellBatchSolution,
    feasible_cells,
    solve_given_bits,
    solve_given_nodes,
    solve_with_late_price,
)
from mec_gym.tasks.cell.graph_inputs import graph_inputs
from mec_gym.tasks.cell.shares import actions_to_bits, bits_to_actions
from mec_gym.tasks.cell.time_allocation import MAX_GAP
from mec_gym.three_node import Optimum, PhysicalUnits, State
from mec_gym.three_node import coding as absolute
from mec_gym.three_node.options import CellCoding, CellUsers, EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.parts import ImpossibleAllocationError

# A numerical solver may overshoot the block by this share. Such an overshoot is trimmed, and a larger one is refused.
_MAX_OVERSHOOT = 1e-6


class CellTask(CellBase, PhysicalUnits):
    """Users share one band in time and one server. Place each user's bits; times and powers are then optimal.

    Actions: with `split="binary"`, each user's node: 0 for itself, 1 for its helper, 2 for the AP. With
        `split="partial"`, two numbers in [-1, 1] for each user in turn: its own share of its task, then its helper's
        share of the remainder. Where nobody has a helper, 1 is the AP, and a user has only its own share.
    Observations: for each user in turn, the four numbers of `MecOffload-v0`, or eleven ratios without units.
    Reward: `-(energy_j + late_price * late_bits)`, summed over the users.
    Episode end: as in `MecOffload-v0`.

    Args:
        users: how many users, at most 1000. By default as many as the scenario lists, or else 10.
        split: `binary` or `partial`.
        search_limit: the most steps of the oracle's search on one block, as in `solve_cell`.
        coding: `absolute`, or `relative` for the ratios, which is the default if users are heterogeneous or drawn.
        scenario, reward, episode_blocks, late_price: as in `MecOffload-v0`.

    Attributes:
        nodes: the nodes that a user may choose from. A binary action is an index into this tuple.
    """

    env_id = "MecCell-v0"
    # Pickles of version 0.2 lack these two attributes, and get these defaults.
    is_relative = False
    nodes: tuple[int, ...] = (USER, HELPER, AP)

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        users: CellUsers = None,
        split: Annotated[
            str, "How a task may be divided: binary (it runs whole at one node), or partial (the nodes share it)."
        ] = "binary",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        search_limit: Annotated[int, "The most steps that the oracle's search may take on one block."] = SEARCH_LIMIT,
        coding: CellCoding = None,
    ) -> None:
        self.split = check_choice("split", split, SPLITS)
        self.binary = split == "binary"
        self.search_limit = check_integer("search_limit", search_limit, 1, MAX_SEARCH_LIMIT)
        super().__init__(
            scenario, users, reward, late_price, episode_blocks, split=split, search_limit=self.search_limit
        )
        if coding is None:
            coding = "absolute" if self.cells.alike else "relative"
        self._set_coding(coding)
        self._set_interface()
        self._set_actions()

    def _set_coding(self, coding: str) -> None:
        """Check and record the coding of the observations, and set their space."""
        self.is_relative = check_choice("coding", coding, ("absolute", "relative")) == "relative"
        varying = sorted(self.cells.varied_keys)
        if not varying and self.scenario.draw is not None:
            varying = ["the late price"]
        if varying and not self.is_relative:
            raise ValueError(
                f"In the scenario {self.scenario.name!r}, {varying[0]} varies, and coding='absolute' would hide that "
                "from the agent. Use coding='relative' (--coding relative)."
            )
        if self.is_relative or not self.cells.alike:
            self.options["coding"] = coding

        coding_module = relative if self.is_relative else absolute
        size = coding_module.OBSERVATION_SIZE * self.users
        self.observation_space = spaces.Box(-coding_module.LOG_LIMIT, coding_module.LOG_LIMIT, (size,))

    def _set_interface(self) -> None:
        """Set the names by which trained policies are matched to this task."""
        self.family = f"cell-{self.split}"
        if self.is_relative:
            self.family += "-relative"
        if self.cells.has_helpers:
            self.interface = f"{self.family}-{self.users}"
        else:
            self.interface = f"{self.family}-direct-{self.users}"

    def _set_actions(self) -> None:
        """Set the action space. If no user has a helper, the actions leave the helper out."""
        if not self.cells.has_helpers:
            self.nodes = (USER, AP)
            self.graph_outputs = (True, False, True) if self.binary else (True, False)
        if self.binary:
            self.action_space = spaces.MultiDiscrete(np.full(self.users, len(self.nodes)))
        else:
            shares_per_user = len(self.nodes) - 1
            self.action_space = spaces.Box(-1.0, 1.0, (shares_per_user * self.users,))

    def observe(self, state: State) -> Array:
        if self.is_relative:
            return relative.observe_cells(self.cell(state))
        blocks = self.offered(state).table.reshape(-1, BLOCK_WIDTH)
        return absolute.observe_blocks(blocks).reshape(len(state), -1)

    def observed_cell(self, observations: Array) -> CellBatch:
        """Return cells with blocks of one second that give these observations. They keep the same best actions."""
        typical = self.typical_cell(len(observations))
        if self.is_relative:
            return relative.observed_cells(observations, typical)
        blocks = absolute.observed_blocks(observations.reshape(-1, absolute.OBSERVATION_SIZE))
        return typical._replace(blocks=blocks.reshape(typical.blocks.shape))

    def graph_nodes(self, observations: Array) -> Array:
        if self.is_relative:
            return graph_inputs(self.observed_cell(observations), self.binary)
        return super().graph_nodes(observations)

    def allocate(self, state: State, actions: Array) -> Allocation:
        blocks, systems, _, late_prices = self.cell(state)
        if self.binary:
            nodes = np.array(self.nodes)[actions]
            return Allocation.unchecked(solve_given_nodes(blocks, nodes, systems, late_prices).plans)
        bits = actions_to_bits(blocks, actions, systems.packed[..., HAS_HELPER])
        return Allocation.unchecked(solve_given_bits(blocks, bits, systems, late_prices))

    def actions_for_bits(self, bits: Array) -> Array:
        """Return the actions that give each user's nodes `bits [n, users, 3]`."""
        if self.binary:
            return bits[..., self.nodes].argmax(axis=-1)
        return bits_to_actions(bits, HELPER in self.nodes)

    def solve_cells(self, cells: CellBatch) -> CellBatchSolution:
        """Return the optimum of each cell under this task's split and search limit."""
        return solve_with_late_price(cells.blocks, cells.systems, self.split, cells.late_prices, self.search_limit)

    def optimal_allocation(self, state: State) -> Allocation:
        return Allocation.unchecked(self.solve_cells(self.cell(state)).plans)

    def outage(self, inputs: State, late_bits: Array | None = None) -> Array:
        """Return `[steps, episodes]`, true where no allocation finishes every task.

        `late_bits` are those of the optimum, if they are known. A step that has none needs no search.
        """
        blocks, systems, _, _ = self.cell(inputs[:-1].flat())
        if late_bits is None:
            late_bits = np.ones(len(blocks))
        is_feasible = feasible_cells(blocks, late_bits, systems, self.split, self.search_limit)
        return ~is_feasible.reshape(len(inputs) - 1, -1)

    def optimum(self, inputs: State) -> Optimum:
        """Solve every step once. That gives the allocations, decides most outages, and shows any gap that is left."""
        steps = inputs[:-1].flat()
        shape = inputs[:-1].table.shape[:2]
        plans, totals, _, search_finished = self.solve_cells(self.cell(steps))
        costs = self.costs(steps, Allocation.unchecked(plans)).reshaped(shape)
        allocation = Allocation.unchecked(plans.reshape(*shape, self.users, PLAN_WIDTH))
        notes = () if search_finished.all() else (self._search_limit_note(totals[~search_finished]),)
        return Optimum(costs, allocation, self.outage(inputs, totals["late_bits"]), notes=notes)

    def _search_limit_note(self, unproven_totals: Array) -> str:
        gaps = 1 - unproven_totals["bound_j"] / unproven_totals["cost_j"]
        largest_gap = max(float(gaps.max()), MAX_GAP)
        # The gap is rounded up to a power of ten, so that the many chunks of an evaluation give the same note.
        percent = 100 * 10.0 ** math.ceil(math.log10(largest_gap))
        return (
            f"On some blocks the oracle's search reached its limit of {self.search_limit:,} steps. Its best choice "
            f"there is proven within {percent:g}% of the optimum, so the score may be "
            "that much too high. Raise search_limit, or use fewer users."
        )

    def offered(self, state: State) -> State:
        return State(self.blocks(state))

    def systems(self, state: State) -> Iterator[tuple[System | list[System], float, Array]]:
        """Group the steps by hardware and late price. Heterogeneous users come as a list with one system for each."""
        if self.cells.alike:
            yield from super().systems(state)
            return

        cells = self.cell(state)
        steps_by_group: dict[tuple[bytes, float], list[int]] = {}
        for step, packed in enumerate(cells.systems.packed):
            group = (packed.tobytes(), cells.late_prices[step].item())
            steps_by_group.setdefault(group, []).append(step)
        for (_, late_price), steps in steps_by_group.items():
            user_systems = [System.from_packed(row) for row in cells.systems.packed[steps[0]]]
            yield user_systems, late_price, np.array(steps)

    def observed_state(self, observations: Array) -> State:
        """Return a state that gives these observations, unless the scenario draws a unit that they leave open."""
        per_user_keys = self.scenario.each_user or {}
        drawn_units = [key for key in ("helper_noise_w", "snr_gap") if key in per_user_keys]
        if self.scenario.draw is not None or drawn_units:
            what = drawn_units[0] if drawn_units else "its cells"
            raise ValueError(f"{self.scenario.name!r} draws {what}, so an observation stands for no one block.")
        return self.state_of(*self.observed_cell(observations))

    def admitted(self, state: State, allocation: Allocation) -> Allocation:
        """Refuse an allocation that splits a binary task or overruns the block, and trim a tiny overrun."""
        if self.binary:
            is_split = np.count_nonzero(allocation.bits, axis=-1) > 1
            if is_split.any():
                row, user = np.argwhere(is_split)[0].tolist()
                limit = f"split='binary' runs a task at one node, and user {user} has bits at several"
                raise ImpossibleAllocationError(limit, row)

        slots_s = allocation.slots_s.sum(axis=(1, 2))
        durations_s = self.offered(state).duration_s[:, 0]
        overruns = slots_s > durations_s * (1 + _MAX_OVERSHOOT)
        if overruns.any():
            row = int(overruns.argmax())
            raise ImpossibleAllocationError(
                f"the users share one block, and their slots_s sum to {slots_s[row]:.8g} s, "
                f"over duration_s = {durations_s[row]:.8g}",
                row,
            )

        scales = durations_s / np.maximum(slots_s, durations_s)
        plans = allocation.table.copy()
        plans[..., SLOTS] *= scales[:, None, None]
        return Allocation.unchecked(plans)

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        return self.actions_for_bits(allocation.bits)
