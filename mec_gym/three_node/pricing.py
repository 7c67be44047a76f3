"""A task's late price, in proportion to what a bit typically costs in it."""

from collections.abc import Callable
from typing import NamedTuple

from mec_gym.model import System
from mec_gym.scenarios import BlockSource
from mec_gym.scenarios.late_price import price_notes, resolve_late_price, typical_bit_price
from mec_gym.support.checks import Array


class Pricing(NamedTuple):
    """`sample` gives typical blocks `[n, 5]` and `system` runs them, where those are not the scenario's own."""

    source: BlockSource
    sample: Callable[[], Array | None] = lambda: None
    system: System | None = None

    def late_price(self, asked: float | str | None) -> float:
        is_auto = (self.source.scenario.late_price if asked is None else asked) == "auto"
        return resolve_late_price(self.source, asked, self.sample() if is_auto else None, self.system)

    def typical_bit_price(self) -> float:
        """What the optimum's last bit typically costs, in J/bit."""
        return typical_bit_price(self.source, self.sample(), self.system)

    def notes(self, late_price: float) -> list[str]:
        return price_notes(late_price, self.typical_bit_price())
