"""The rules of `MecCell-v0`."""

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
from mec_gym.support.checks import Array, choice, whole
from mec_gym.tasks.cell import relative
from mec_gym.tasks.cell.base import Cell, CellBase
from mec_gym.tasks.cell.batches import (
    MAX_SEARCH_LIMIT,
    SEARCH_LIMIT,
    SPLITS,
    Solved,
    best,
    feasible,
    solve_given_bits,
    solve_given_nodes,
)
from mec_gym.tasks.cell.graph_inputs import graph_inputs
from mec_gym.tasks.cell.shares import bits_of, shares_for
from mec_gym.three_node import Optimum, PhysicalUnits, State
from mec_gym.three_node import coding as absolute
from mec_gym.three_node.options import EpisodeBlocks, LatePrice, Reward
from mec_gym.three_node.parts import ImpossibleAllocationError

# A numerical solver overshoots the block by up to this share. That much is trimmed; more is refused.
_SLACK = 1e-6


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
        coding: `absolute`, or `relative` for the ratios, which is the default where users are unlike or drawn.
        scenario, reward, episode_blocks, late_price: as in `MecOffload-v0`.

    Attributes:
        nodes: those on offer. A binary action is a place in this list.
    """

    env_id = "MecCell-v0"
    # The defaults also serve version 0.2 pickles.
    is_relative = False
    nodes: tuple[int, ...] = (USER, HELPER, AP)

    def __init__(
        self,
        scenario: ScenarioLike = "rayleigh",
        users: Annotated[int | None, "How many users."] = None,
        split: Annotated[str, "binary to run each task at one node, or partial to share it between three."] = "binary",
        reward: Reward = "energy",
        episode_blocks: EpisodeBlocks = 100,
        late_price: LatePrice = None,
        search_limit: Annotated[int, "The most steps of the oracle's search on one block."] = SEARCH_LIMIT,
        coding: Annotated[str | None, "absolute, or relative for observations without units."] = None,
    ) -> None:
        self.split, self.binary = choice("split", split, SPLITS), split == "binary"
        self.search_limit = whole("search_limit", search_limit, 1, MAX_SEARCH_LIMIT)
        super().__init__(
            scenario, users, reward, late_price, episode_blocks, split=split, search_limit=self.search_limit
        )
        self._set_coding(("absolute" if self.cells.alike else "relative") if coding is None else coding)
        self.family = f"cell-{split}" + "-relative" * self.is_relative
        self.interface = self.family + "-direct" * (not self.cells.has_helpers) + f"-{self.users}"
        if not self.cells.has_helpers:
            self.nodes, self.graph_outputs = (USER, AP), (True, False, True) if self.binary else (True, False)
        if self.binary:
            self.action_space = spaces.MultiDiscrete(np.full(self.users, len(self.nodes)))
        else:
            self.action_space = spaces.Box(-1.0, 1.0, ((len(self.nodes) - 1) * self.users,))

    def _set_coding(self, coding: str) -> None:
        self.is_relative = choice("coding", coding, ("absolute", "relative")) == "relative"
        hidden = sorted(self.cells.varied_keys) or ["the late price"] * (self.scenario.draw is not None)
        if hidden and not self.is_relative:
            raise ValueError(
                f"In the scenario {self.scenario.name!r}, {hidden[0]} varies, and coding='absolute' would hide that "
                "from the agent. Use coding='relative' (--coding relative)."
            )
        if self.is_relative or not self.cells.alike:
            self.options["coding"] = coding
        form = relative if self.is_relative else absolute
        self.observation_space = spaces.Box(-form.LOG_LIMIT, form.LOG_LIMIT, (form.OBSERVATION_SIZE * self.users,))

    def observe(self, state: State) -> Array:
        if self.is_relative:
            return relative.observe_cells(self.cell(state))
        return absolute.observe_blocks(self.offered(state).table.reshape(-1, BLOCK_WIDTH)).reshape(len(state), -1)

    def observed_cell(self, observations: Array) -> Cell:
        """One-second cells that give these observations, and have the optimum of those that did."""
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
        bits = bits_of(blocks, actions, systems.packed[..., HAS_HELPER])
        return Allocation.unchecked(solve_given_bits(blocks, bits, systems, late_prices))  # type: ignore[arg-type]

    def actions_of(self, bits: Array) -> Array:
        """The actions that place `bits [n, users, 3]`."""
        return bits[..., self.nodes].argmax(axis=-1) if self.binary else shares_for(bits, HELPER in self.nodes)

    def solved(self, cell: Cell) -> Solved:
        return best(cell.blocks, cell.systems, self.split, cell.late_prices, self.search_limit)

    def optimal_allocation(self, state: State) -> Allocation:
        return Allocation.unchecked(self.solved(self.cell(state)).plans)

    def outage(self, inputs: State, late_bits: Array | None = None) -> Array:
        """`late_bits` are the optimum's, if known. Where there are none, no search is needed."""
        blocks, systems, _, _ = self.cell(inputs[:-1].flat())
        late_bits = np.ones(len(blocks)) if late_bits is None else late_bits
        return ~feasible(blocks, late_bits, systems, self.split, self.search_limit).reshape(len(inputs) - 1, -1)

    def optimum(self, inputs: State) -> Optimum:
        """One search gives the allocations, most of the verdicts on outage, and any gap that its limit left."""
        steps, shape = inputs[:-1].flat(), inputs[:-1].table.shape[:2]
        plans, totals, _, ended = self.solved(self.cell(steps))
        costs = self.costs(steps, Allocation.unchecked(plans)).reshaped(shape)
        allocation = Allocation.unchecked(plans.reshape(*shape, self.users, PLAN_WIDTH))
        notes = () if ended.all() else (self._limit_note(totals[~ended]),)
        return Optimum(costs, allocation, self.outage(inputs, totals["late_bits"]), notes=notes)

    def _limit_note(self, unproven: Array) -> str:
        # Rounded up to a power of ten, so that the notes of an evaluation's many parts merge.
        gap = max(float((1 - unproven["bound_j"] / unproven["cost_j"]).max()), 1e-7)
        return (
            f"On some blocks the oracle's search reached its limit of {self.search_limit:,} steps. Its best choice "
            f"there is proven within {100 * 10.0 ** math.ceil(math.log10(gap)):g}% of the optimum, so the score may be "
            "that much too high. Raise search_limit, or use fewer users."
        )

    def offered(self, state: State) -> State:
        return State(self.blocks(state))

    def systems(self, state: State) -> Iterator[tuple[System | list[System], float, Array]]:
        """Unlike users have a list, with a system for each."""
        if self.cells.alike:
            yield from super().systems(state)
            return
        cell = self.cell(state)
        steps: dict[tuple[bytes, float], list[int]] = {}
        for step, packed in enumerate(cell.systems.packed):
            steps.setdefault((packed.tobytes(), cell.late_prices[step].item()), []).append(step)
        for (_, late_price), own in steps.items():
            yield list(map(System.from_packed, cell.systems.packed[own[0]])), late_price, np.array(own)

    def observed_state(self, observations: Array) -> State:
        drawn = [key for key in ("helper_noise_w", "snr_gap") if key in (self.scenario.each_user or {})]
        if self.scenario.draw is not None or drawn:
            what = drawn[0] if drawn else "its cells"
            raise ValueError(f"{self.scenario.name!r} draws {what}, so an observation stands for no one block.")
        return self.state_of(*self.observed_cell(observations))

    def admitted(self, state: State, allocation: Allocation) -> Allocation:
        if self.binary and (split := np.count_nonzero(allocation.bits, axis=-1) > 1).any():
            row, user = np.argwhere(split)[0].tolist()
            limit = f"split='binary' runs a task at one node, and user {user} has bits at several"
            raise ImpossibleAllocationError(limit, row)
        slots_s, durations_s = allocation.slots_s.sum(axis=(1, 2)), self.offered(state).duration_s[:, 0]
        if (over := slots_s > durations_s * (1 + _SLACK)).any():
            row = int(over.argmax())
            raise ImpossibleAllocationError(
                f"the users share one block, and their slots_s sum to {slots_s[row]:.8g} s, "
                f"over duration_s = {durations_s[row]:.8g}",
                row,
            )
        plans = allocation.table.copy()
        plans[..., SLOTS] *= (durations_s / np.maximum(slots_s, durations_s))[:, None, None]
        return Allocation.unchecked(plans)

    def actions_for(self, state: State, allocation: Allocation) -> Array:
        return self.actions_of(allocation.bits)
