"""Sets a task's late price in proportion to what a bit typically costs in that task."""

from collections.abc import Callable
from typing import NamedTuple

from mec_gym.model import System
from mec_gym.scenarios import BlockSource
from mec_gym.scenarios.late_price import price_notes, resolve_late_price, typical_bit_price
from mec_gym.support.checks import Array


class Pricing(NamedTuple):
    """The blocks and the system that a task's late price is fitted to.

    Attributes:
        source: the scenario's blocks.
        sample: a function that returns the task's typical blocks `[n, 5]`, or None if they are the scenario's own.
        system: the system that runs those blocks, or None if it is the scenario's own.
    """

    source: BlockSource
    sample: Callable[[], Array | None] = lambda: None
    system: System | None = None

    def late_price(self, option: float | str | None) -> float:
        """Return the price in J/bit for a value of the option `late_price`. None stands for the scenario's value."""
        setting = self.source.scenario.late_price if option is None else option
        # Sampling may be slow, and only the automatic price needs it.
        blocks = self.sample() if setting == "auto" else None
        return resolve_late_price(self.source, option, blocks, self.system)

    def typical_bit_price(self) -> float:
        """Return the median marginal cost of the optimum's last bit, in J/bit."""
        return typical_bit_price(self.source, self.sample(), self.system)

    def notes(self, late_price: float) -> list[str]:
        """Return a note if the late price is far above or below the typical cost of a bit."""
        return price_notes(late_price, self.typical_bit_price())
