"""Draw one user's episodes from a scenario whose `[draw]` table gives each episode one of many systems."""

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import BLOCK, BLOCK_WIDTH
from mec_gym.model.system import HAS_HELPER, Systems
from mec_gym.scenarios.channels import Generators
from mec_gym.scenarios.late_price import late_price_setting, resolve_late_price
from mec_gym.scenarios.scenario import Scenario
from mec_gym.scenarios.source import BlockSource
from mec_gym.support.checks import Array

# A row of inputs is a block, followed by the index of its system in this column.
SYSTEM_INDEX = BLOCK_WIDTH
# This sample is smaller than for the automatic late price of a single system, since there may be thousands of systems.
_PRICE_SAMPLE_BLOCKS = 500


class SystemPool:
    """The systems of a scenario's `[draw]` table. Each is made when an episode first needs it.

    Attributes:
        late_price: one number in J/bit for all systems, or `auto` or `default`, which give each system its own price.
        _count: the number of systems.
        _sources: the source of each system that has been made, by its index.
        _packed: `[systems, 15]`, each system's `System.packed`.
        _prices: `[systems]`, each system's late price. It is 0 until the system has been made.
    """

    def __init__(self, scenario: Scenario, late_price: float | str | None) -> None:
        assert scenario.draw is not None
        self.scenario = scenario
        self.late_price = late_price_setting(scenario, late_price)
        self._count = scenario.draw.systems
        self._sources = {0: BlockSource(scenario.drawn(0))}
        self._packed = np.zeros((self._count, len(System().packed)))
        self._prices = np.zeros(self._count)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore a pickle. If its systems have no column for `has_helper`, they all have a helper."""
        vars(self).update(state)
        if self._packed.shape[1] == HAS_HELPER:
            self._packed = np.column_stack([self._packed, np.ones(self._count)])

    def source(self, index: int) -> BlockSource:
        """Return the source of the system `index`. The first call makes the system and finds its late price."""
        if not self._prices[index]:
            source = self._sources[0].with_scenario(self.scenario.drawn(index))
            sample = source.sample(_PRICE_SAMPLE_BLOCKS, seed=0) if self.late_price == "auto" else None
            self._sources[index] = source
            self._packed[index] = source.scenario.system.packed
            self._prices[index] = resolve_late_price(source, self.late_price, sample)
        return self._sources[index]

    def draw(self, rngs: Generators, blocks: int) -> tuple[Array, Array]:
        """Draw episodes as `BlockSource.draw` does. Each first picks its system, whose index is added to its rows."""
        inputs = np.empty((blocks + 1, len(rngs), SYSTEM_INDEX + 1))
        lengths = np.empty(len(rngs), int)
        for episode, rng in enumerate(rngs):
            index = int(rng.integers(self._count))
            episode_inputs, episode_lengths = self.source(index).draw([rng], blocks)
            inputs[:, episode, BLOCK] = episode_inputs[:, 0]
            inputs[:, episode, SYSTEM_INDEX] = index
            lengths[episode] = episode_lengths[0]
        return inputs, lengths

    def systems(self, rows: Array) -> Systems:
        """Return the system of each row of inputs."""
        return Systems(self._packed[rows[:, SYSTEM_INDEX].astype(int)])

    def late_prices(self, rows: Array) -> Array:
        """Return the late price of each row of inputs, in J/bit."""
        return self._prices[rows[:, SYSTEM_INDEX].astype(int)]
