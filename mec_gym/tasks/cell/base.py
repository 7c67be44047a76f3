"""What every task in a cell shares: its users, their episodes, and where a state keeps them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mec_gym.model import Allocation, Block
from mec_gym.model.block import BLOCK_WIDTH
from mec_gym.model.system import Systems
from mec_gym.scenarios import CellSource, ScenarioLike, load_scenario
from mec_gym.scenarios.channels import Generators
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.api import one_duration
from mec_gym.tasks.cell.tdma import run_cells
from mec_gym.three_node import Costs, State, Team
from mec_gym.three_node.pricing import Pricing
from mec_gym.three_node.task import fitted


class Cell(NamedTuple):
    """What a batch of states `[...]` holds.

    Attributes:
        blocks: `[..., users, 5]`, a view of the state.
        systems: `packed` is `[..., users, 15]`.
        positions_m: `[..., users, 2]`, with the AP at the origin.
        late_prices: `[...]`, in J/bit.
    """

    blocks: Array
    systems: Systems
    positions_m: Array
    late_prices: Array


class _CellPricing(Pricing):
    cells: CellSource

    def late_price(self, asked: float | str | None) -> float:
        if isinstance(asked, float):
            return asked
        return CellSource(self.cells.scenario, self.cells.users, asked, self.source).late_price_of(0)

    def typical_bit_price(self) -> float:
        return self.cells.typical_bit_price()


class CellBase(Team):
    """A state's row is the users' blocks. Unlike users add their systems, their positions and the late price.

    A subclass may keep columns of its own after these. It reads all others through `cell`.

    Attributes:
        system, late_price: the scenario's own, and under `[draw]` the first cell's. Rules use those of `cell`.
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
        # Without the trace, which has been read already.
        plain = self.cells.source.scenario.model_copy(update={"trace": None})
        super().__init__(plain, reward, self.cells.late_price_of(0), episode_blocks, users=self.users, **own)
        self.scenario, self.source = scenario, self.cells.source
        self.options |= {"scenario": scenario.to_dict(), "late_price": self.cells.late_price}
        self.row_width = self.state_of(*self.typical_cell(1)).table.shape[-1]

    @cached_property
    def cells(self) -> CellSource:
        """Pickles of 0.2 lack it."""
        return CellSource(self.scenario, self.users, self.late_price, self.source)

    @cached_property
    def _typical(self) -> tuple[Array, Array]:
        return self.cells.typical_users()

    def typical_cell(self, *shape: int) -> Cell:
        """Empty blocks, and one draw of the users. Whatever the scenario does not draw is exact."""
        systems, positions_m = (_repeated(values, shape) for values in self._typical)
        blocks = np.zeros((*shape, self.users, BLOCK_WIDTH))
        return Cell(blocks, Systems(systems), positions_m, np.full(shape, self.late_price))

    def blocks(self, state: State) -> Array:
        """`cell(state).blocks`, faster."""
        return state.table[..., : BLOCK_WIDTH * self.users].reshape(*state.table.shape[:-1], self.users, BLOCK_WIDTH)

    def cell(self, state: State) -> Cell:
        table, shape, blocks = state.table, state.table.shape[:-1], self.blocks(state)
        (systems, positions_m), first = self._typical, BLOCK_WIDTH * self.users
        if self.cells.alike:
            prices = np.full(shape, self.late_price)
            return Cell(blocks, Systems(_repeated(systems, shape)), _repeated(positions_m, shape), prices)
        second, last = first + systems.size, first + systems.size + positions_m.size
        return Cell(
            blocks,
            Systems(table[..., first:second].reshape(*shape, *systems.shape)),
            table[..., second:last].reshape(*shape, *positions_m.shape),
            table[..., last] if self.scenario.draw else np.full(shape, self.late_price),  # Training may change it.
        )

    def state_of(self, blocks: Array, systems: Systems, positions_m: Array, late_prices: Array) -> State:
        """The inverse of `cell`. The other fields broadcast to the blocks' steps."""
        shape = blocks.shape[:-2]
        parts = [blocks] if self.cells.alike else [blocks, systems.packed, positions_m, late_prices[..., None, None]]
        rows = [part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts]
        return State(np.concatenate([np.broadcast_to(row, (*shape, row.shape[-1])) for row in rows], axis=-1))

    def draw(self, rngs: Generators, first: Block | None = None) -> tuple[Any, Array]:
        blocks, systems, positions_m, late_prices, lengths = self.cells.draw(rngs, self.steps)
        if first is not None:
            blocks[0] = one_duration(fitted(first, (len(rngs), self.users)))
        return self.state_of(blocks, Systems(systems), positions_m, late_prices), lengths

    def user_blocks(self, state: State, allocation: Allocation) -> State:
        return State(self.blocks(state))

    def user_costs(self, state: State, allocation: Allocation) -> Costs:
        cell = self.cell(state)
        return run_cells(self.user_blocks(state, allocation).table, allocation.table, cell.systems, cell.late_prices)

    def conditions(self, inputs: State) -> tuple[Array, Array]:
        """Means over the users."""
        loads_bps, gains = super().conditions(State(self.blocks(inputs)))
        return loads_bps.mean(axis=-1), gains.mean(axis=-1)

    def pricing(self) -> Pricing:
        """A user with an equal share of the time fares like one alone with that share of band, power and server."""
        pricing = _CellPricing(self.cells.source)
        pricing.cells = self.cells
        return pricing


def _repeated(values: Array, shape: tuple[int, ...]) -> Array:
    """As `np.broadcast_to`, whose overhead shows in a single step."""
    return values[None] if shape == (1,) else np.broadcast_to(values, (*shape, *values.shape))
