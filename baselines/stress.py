"""Certify the oracle on a million random blocks, with every parameter spread over several decades.

Usage: python -m baselines.stress
"""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import typer

from baselines.publishing import publish
from mec_gym import Block, OracleError, System, capacity, execute, solve
from mec_gym.solvers.solution import SCHEMES
from mec_gym.support.progress import progress_bar

BLOCKS_PER_SYSTEM = 100
MAX_GAP = 1e-7


def random_cases(seed: int, systems: int, decades: float = 2.0) -> Iterator[tuple[Block, System, str, float]]:
    """Each parameter moves up to `decades` either way, gains half as far again. Awkward blocks are mixed in."""
    rng = np.random.default_rng(seed)
    count = BLOCKS_PER_SYSTEM

    def spread(size: Any = None, reach: float = decades) -> Any:
        return 10 ** rng.uniform(-reach, reach, size)

    for _ in range(systems):
        values = {name: value * spread() for name, value in asdict(System()).items()}
        values |= {"snr_gap": 10 ** rng.uniform(0, 1), "ap_cycles_per_bit": 30 * spread(reach=1.5 * decades)}
        if rng.random() < 0.3:
            values |= {"ap_noise_w": values["helper_noise_w"], "helper_max_power_w": values["user_max_power_w"]}
        system = System(**values)
        scheme = str(rng.choice(SCHEMES, p=[0.6, 0.04, 0.12, 0.12, 0.12]))

        gains = 2e-10 * spread((count, 3), 1.5 * decades)
        gains = np.where(rng.random((count, 3)) < 0.08, np.roll(gains, 1, axis=1), gains)
        gains[rng.random((count, 3)) < 0.03] = 0
        table = np.column_stack([np.zeros(count), 0.1 * spread(count), gains])
        shares = [rng.random(count), 10 ** rng.uniform(-9, 0, count), np.full(count, 0.999), rng.uniform(1, 3, count)]
        share = np.choose(rng.choice(4, count, p=[0.55, 0.25, 0.1, 0.1]), shares)
        table[:, 0] = share * capacity(Block.from_table(table), system, scheme)
        late_price = math.inf if rng.random() < 0.5 else system.default_late_price * spread()
        yield Block.from_table(table), system, scheme, late_price


def gaps(block: Block, system: System, scheme: str, late_price: float) -> Any:
    """Each block's executed cost above its lower bound, relative. A wrong verdict on feasibility gives `inf`."""
    solution = solve(block, system, scheme, late_price=late_price)
    outcome = execute(solution.allocation, block, system)
    fits = block.task_bits <= capacity(block, system, scheme)
    with np.errstate(invalid="ignore"):
        cost_j = outcome.energy_j + np.where(outcome.late_bits > 0, late_price * outcome.late_bits, 0)
        gap = np.where(cost_j == solution.lower_bound_j, 0, np.abs(cost_j / solution.lower_bound_j - 1))
    return np.where(solution.feasible == fits, gap, np.inf)


def main(blocks: int = 1_000_000, seed: int = 2718) -> None:
    systems = blocks // BLOCKS_PER_SYSTEM
    failures, worst_gap = 0, 0.0
    with progress_bar("Certifying", systems) as update:
        for done, case in enumerate(random_cases(seed, systems), 1):
            try:
                gap = gaps(*case)
            except OracleError:
                failures += BLOCKS_PER_SYSTEM
                continue
            failures += int((~(gap < MAX_GAP)).sum())
            worst_gap = max(worst_gap, float(gap[np.isfinite(gap)].max(initial=0)))
            update(done)
    result = (
        f"**{failures} failures** in {systems * BLOCKS_PER_SYSTEM:,} blocks (seed {seed}); worst gap {worst_gap:.1e}."
    )
    publish("docs/oracle.md", "stress", result)
    raise typer.Exit(failures > 0)


if __name__ == "__main__":
    typer.run(main)
