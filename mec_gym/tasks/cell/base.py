"""The base class of the cell's tasks, which draws the users' episodes and lays them out in the rows of a state."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK_WIDTH
from mec_gym.model.system import Systems
from mec_gym.scenarios import CellSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.api import check_equal_durations
from mec_gym.tasks.cell.tdma import run_cells
from mec_gym.three_node import Costs, State, Team
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.task import broadcast_block


class CellBatch(NamedTuple):
    """The cells that a batch of states `[...]` holds.

    Attributes:
        blocks: `[..., users, 5]`, a view of the state.
        systems: the users' hardware, whose `packed` is `[..., users, 15]`.
        positions_m: `[..., users, 2]`, with the AP at the origin.
        late_prices: `[...]`, in J/bit.
    """

    blocks: Array
    systems: Systems
    positions_m: Array
    late_prices: Array


class _CellPricing(Pricing):
    """A pricing that takes the late price and the typical bit price from the whole cell, and not from one user."""

    cells: CellSource

    def late_price(self, asked: float | str | None) -> float:
        if isinstance(asked, float):
            return asked
        return CellSource(self.cells.scenario, self.cells.users, asked, self.source).late_price_of(0)

    def typical_bit_price(self) -> float:
        return self.cells.typical_bit_price()


class CellBase(Team):
    """A task whose users share a cell.

    A state's row holds the users' blocks. If the users are heterogeneous, their systems, their positions and the late
    price follow. A subclass may keep columns of its own after these, and reads all others through `cell`.

    Attributes:
        cells: the source that draws the users and their episodes.
        system, late_price: the scenario's own, and under `[draw]` those of the first cell. Policies should use the ones
            that `cell` returns for the state.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        users: int | None,
        reward: str,
        late_price: float | str | None,
        episode_blocks: int,
        **own: object,
    ) -> None:
        scenario = load_scenario(scenario)
        self.cells = CellSource(scenario, users, late_price)
        self.users = self.cells.users

        # The cell's source has read the trace already, so the base class gets a scenario without it.
        without_trace = self.cells.source.scenario.model_copy(update={"trace": None})
        super().__init__(without_trace, reward, self.cells.late_price_of(0), episode_blocks, users=self.users, **own)
        self.scenario = scenario
        self.source = self.cells.source
        self.options["scenario"] = scenario.to_dict()
        self.options["late_price"] = self.cells.late_price

        typical_state = self.state_of(*self.typical_cell(1))
        self.row_width = typical_state.table.shape[-1]

    @cached_property
    def cells(self) -> CellSource:
        """Build the source that a pickle of version 0.2 lacks. In any other task the constructor has set it."""
        return CellSource(self.scenario, self.users, self.late_price, self.source)

    @cached_property
    def _typical(self) -> tuple[Array, Array]:
        """The packed systems `[users, 15]` and the positions `[users, 2]` of a typical draw of the users."""
        return self.cells.typical_users()

    def typical_cell(self, *shape: int) -> CellBatch:
        """Return cells with empty blocks and typical users. Every value that the scenario does not draw is exact."""
        systems, positions_m = self._typical
        return CellBatch(
            blocks=np.zeros((*shape, self.users, BLOCK_WIDTH)),
            systems=Systems(_broadcast_over(shape, systems)),
            positions_m=_broadcast_over(shape, positions_m),
            late_prices=np.full(shape, self.late_price),
        )

    def blocks(self, state: State) -> Array:
        """Return `cell(state).blocks` without the time that the other fields take."""
        table = state.table
        return table[..., : BLOCK_WIDTH * self.users].reshape(*table.shape[:-1], self.users, BLOCK_WIDTH)

    def cell(self, state: State) -> CellBatch:
        """Return the cells that the states hold."""
        table = state.table
        shape = table.shape[:-1]
        blocks = self.blocks(state)
        typical_systems, typical_positions_m = self._typical
        if self.cells.alike:
            systems = _broadcast_over(shape, typical_systems)
            positions_m = _broadcast_over(shape, typical_positions_m)
            return CellBatch(blocks, Systems(systems), positions_m, np.full(shape, self.late_price))

        systems_start = BLOCK_WIDTH * self.users
        positions_start = systems_start + typical_systems.size
        price_column = positions_start + typical_positions_m.size
        systems = table[..., systems_start:positions_start].reshape(*shape, *typical_systems.shape)
        positions_m = table[..., positions_start:price_column].reshape(*shape, *typical_positions_m.shape)
        # Unless each cell draws its own late price, the task's attribute is used, since training may change it.
        late_prices = table[..., price_column] if self.scenario.draw else np.full(shape, self.late_price)
        return CellBatch(blocks, Systems(systems), positions_m, late_prices)

    def state_of(self, blocks: Array, systems: Systems, positions_m: Array, late_prices: Array) -> State:
        """Return the states that hold these cells. The other fields broadcast to the blocks' leading axes."""
        shape = blocks.shape[:-2]
        fields = [blocks]
        if not self.cells.alike:
            fields.extend([systems.packed, positions_m, late_prices[..., None, None]])

        columns = []
        for field in fields:
            width = field.shape[-2] * field.shape[-1]
            rows = field.reshape(*field.shape[:-2], width)
            columns.append(np.broadcast_to(rows, (*shape, width)))
        return State(np.concatenate(columns, axis=-1))

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[State, Array]:
        blocks, systems, positions_m, late_prices, lengths = self.cells.draw(rngs, self.steps)
        if first is not None:
            first_blocks = broadcast_block(first, (len(rngs), self.users))
            check_equal_durations(first_blocks)
            blocks[0] = first_blocks
        return self.state_of(blocks, Systems(systems), positions_m, late_prices), lengths

    def user_blocks(self, state: State, allocation: Allocation) -> State:
        return State(self.blocks(state))

    def user_costs(self, state: State, allocation: Allocation) -> Costs:
        cells = self.cell(state)
        return run_cells(self.user_blocks(state, allocation).table, allocation.table, cells.systems, cells.late_prices)

    def conditions(self, inputs: State) -> tuple[Array, Array]:
        """Return each step's load and gain, as means over the users."""
        loads_bps, gains = super().conditions(State(self.blocks(inputs)))
        return loads_bps.mean(axis=-1), gains.mean(axis=-1)

    def pricing(self) -> Pricing:
        """Return the cell's pricing.

        It prices a user with an equal share of the time as a single user with that share of band, power and server.
        """
        pricing = _CellPricing(self.cells.source)
        pricing.cells = self.cells
        return pricing


def _broadcast_over(shape: tuple[int, ...], values: Array) -> Array:
    """Repeat `values` along new leading axes. A single step avoids `np.broadcast_to`, whose overhead would show."""
    if shape == (1,):
        return values[None]
    return np.broadcast_to(values, (*shape, *values.shape))
