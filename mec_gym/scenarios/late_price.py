"""Choose the late price, which is the cost in joules of a bit that misses its deadline.

The automatic late price is a multiple of the *typical bit price*. That is the median marginal cost of a bit: the energy
that the optimal allocation of a block would spend on one more bit of its task.
"""

from functools import lru_cache
from typing import Literal

import numpy as np

from mec_gym.model import System
from mec_gym.model.block import BLOCK_WIDTH, TASK
from mec_gym.model.system import Hardware
from mec_gym.scenarios.scenario import MIN_LATE_PRICE, Scenario, read_late_price
from mec_gym.scenarios.source import BlockSource
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import BIT_PRICE, SCHEME_NODES
from mec_gym.support.checks import Array

SAMPLE_BLOCKS = 10_000
# The automatic late price is this many times the typical bit price.
AUTO_PRICE_RATIO = 100
# A ratio of the late price to the typical bit price outside these limits brings a warning. The presets stay under 60.
_MIN_RATIO = 0.5
_MAX_RATIO = 2000


def late_price_setting(scenario: Scenario, requested: float | str | None) -> float | Literal["auto", "default"]:
    """Return the late price that was `requested`, or the scenario's if that is None. A word is not yet resolved."""
    setting = scenario.late_price if requested is None else read_late_price(requested)
    return "default" if setting is None else setting


def resolve_late_price(
    source: BlockSource, requested: float | str | None, blocks: Array | None = None, system: System | None = None
) -> float:
    """Return the late price in J/bit that `requested` names or, if it is None, that the scenario names.

    `"default"` is the system's default late price. `"auto"` is the result of `auto_price`, for the typical bit price of
    `blocks` on `system`. Those two are the scenario's own by default.
    """
    setting = late_price_setting(source.scenario, requested)
    if isinstance(setting, float):
        return setting
    default = (system or source.scenario.system).default_late_price
    if setting == "default":
        return default
    return auto_price(typical_bit_price(source, blocks, system), default)


def auto_price(typical_price: float, default: float) -> float:
    """Return 100 times the typical bit price, but at most the `default` late price.

    The product is rounded to three significant digits, so that it is the same on every machine.
    """
    price = AUTO_PRICE_RATIO * typical_price
    rounded = float(f"{price:.3g}")
    return min(default, max(rounded, MIN_LATE_PRICE))


def price_notes(late_price: float, typical_price: float) -> list[str]:
    """Return a warning if the late price is so high that rare blocks decide a score, or so low that work is dropped."""
    ratio = late_price / typical_price
    ratio_text = f"{ratio:,.0f}" if ratio > 1 else f"{ratio:.2g}"
    finding = f"The late price, {late_price:.3g} J/bit, is {ratio_text} times the typical cost of a bit"
    remedy = 'Set late_price="auto" (--late-price auto)'
    if ratio > _MAX_RATIO:
        return [
            f"{finding}, so a few deep fades can decide the score and mislead training. "
            f'{remedy} and, where the agent allocates, power="optimal" (--power optimal).'
        ]
    if ratio < _MIN_RATIO:
        return [f"{finding}, so the optimum leaves much of each task late, and so will agents. {remedy}."]
    return []


def typical_bit_price(source: BlockSource, blocks: Array | None = None, system: System | None = None) -> float:
    """Return the typical bit price in J/bit, over `blocks [n, 5]` or else over a fixed sample from `source`.

    It is above 0, and at most the default late price, which is the marginal cost of a bit in an outage. Blocks without
    a task are left out. If no block has a task, the result is the default late price.
    """
    if blocks is None:
        blocks = source.sample(SAMPLE_BLOCKS, seed=0)
    else:
        blocks = np.asarray(blocks, float).reshape(-1, BLOCK_WIDTH)
    blocks_with_tasks = blocks[blocks[:, TASK] > 0]
    return _cached_median_bit_price(blocks_with_tasks.tobytes(), system or source.scenario.system)


# The key is the blocks' content and not the scenario, whose trace file or channel function may change between calls.
@lru_cache(maxsize=64)
def _cached_median_bit_price(block_bytes: bytes, system: System) -> float:
    blocks = np.frombuffer(block_bytes).reshape(-1, BLOCK_WIDTH)
    return median_bit_price(blocks, system, system.default_late_price)


def median_bit_price(blocks: Array, system: Hardware, default: float) -> float:
    """Return the typical bit price over `blocks` that all have a task. `default` is the default late price."""
    if not len(blocks):
        return default
    solutions = solve_rows(blocks, system, SCHEME_NODES["joint"], default)
    median = float(np.median(solutions[:, BIT_PRICE]))
    if median == 0:
        return default
    return min(median, default)
