"""Check `solve_cell_queue` on random episodes, with every parameter spread over several decades.

Usage: python -m baselines.docs_tables.cell_queue_stress [--episodes N]
"""

import warnings
from collections.abc import Iterator

import numpy as np
import typer

from baselines.docs_tables.publishing import publish
from baselines.docs_tables.stress import execute_cell, random_cells
from mec_gym import Allocation, Block, ScoreWarning, System, solve_cell_queue
from mec_gym.model.block import DURATION, GAINS, TASK
from mec_gym.support.checks import Array
from mec_gym.support.progress import progress_bar
from mec_gym.tasks.cell_queue.clairvoyant import GAP

EPISODE_LENGTHS = (1, 2, 5, 10, 30, 100)
LENGTH_PROBABILITIES = (0.05, 0.15, 0.3, 0.3, 0.17, 0.03)
MAX_PRICE = 1e6
# Two computations of the same quantity may differ by this share through rounding alone.
ROUNDING_TOLERANCE = 1e-9


def random_episodes(seed: int, count: int, decades: float = 2.0) -> Iterator[tuple[Block, list[System], float, float]]:
    """Yield random episodes, each as its blocks, its users' systems, a delay price and an end price.

    An episode repeats one cell of `random_cells`, with bursty arrivals and usually with fading. A price is sometimes 0.
    """
    rng = np.random.default_rng([seed, 2])
    for cell, systems, _, _ in random_cells(seed, count, decades):
        table = _random_episode_table(cell, rng)

        # The two prices are drawn in J/bit, relative to the system's default late price.
        prices = systems[0].default_late_price * 10 ** rng.uniform([-4, -3], [1, 1])
        is_charged = rng.random(2) > 0.05
        price_per_block, end_price = np.where(is_charged, prices, 0.0).tolist()
        delay_price = price_per_block / float(cell.table[0, DURATION])
        yield Block.from_table(table), systems, min(delay_price, MAX_PRICE), min(end_price, MAX_PRICE)


def _random_episode_table(cell: Block, rng: np.random.Generator) -> Array:
    """Return a table of shape `[steps, users, 5]` whose blocks vary at random around those of `cell`."""
    steps = rng.choice(EPISODE_LENGTHS, p=LENGTH_PROBABILITIES)
    users = len(cell.table)
    table = np.tile(cell.table, (steps, 1, 1))

    # Rarer arrivals are larger, so that the mean load stays that of the cell.
    arrival_probability = rng.choice([0.3, 1])
    size_factors = rng.uniform(0, 2 / arrival_probability, (steps, users))
    has_arrival = rng.random((steps, users)) < arrival_probability
    table[..., TASK] *= np.where(has_arrival, size_factors, 0.0)

    duration_factors = rng.uniform(0.5, 1.5, (steps, 1))
    has_varying_durations = rng.integers(2) == 1
    if has_varying_durations:
        table[..., DURATION] *= duration_factors

    rayleigh_factors = rng.exponential(size=(steps, users, 3))
    has_fading = rng.random() < 0.8
    if has_fading:
        table[..., GAINS] *= rayleigh_factors
    return table


def episode_gap(blocks: Block, systems: list[System], delay_price: float, end_price: float) -> tuple[float, bool]:
    """Solve an episode, and execute the plan with code that is independent of the solver.

    Returns:
        The share of the executed cost that lies above the solver's lower bound, and whether the solver called its plan
        optimal. The share is minus infinity if the executed backlog differs from the solver's.
    """
    solution = solve_cell_queue(blocks, systems, delay_price, end_price)
    cost_j = end_price * solution.backlog_bits[-1].sum()
    backlog_bits = np.zeros(len(systems))

    for step, arrivals in enumerate(blocks.table):
        table = arrivals.copy()
        table[:, TASK] += backlog_bits
        allocation = Allocation.unchecked(solution.allocation.table[step])
        energy_j, waiting_bits = execute_cell(allocation, Block.from_table(table), systems)
        cost_j = cost_j + energy_j + delay_price * table[0, DURATION] * waiting_bits

        backlog_bits = solution.backlog_bits[step]
        if abs(waiting_bits - backlog_bits.sum()) > ROUNDING_TOLERANCE * table[:, TASK].sum():
            return -np.inf, solution.optimal

    gap = 1 - solution.lower_bound_j / cost_j if cost_j else 0.0
    return gap, solution.optimal


def is_failure(gap: float, is_called_optimal: bool) -> bool:
    is_bound_valid = gap > -ROUNDING_TOLERANCE  # This is also false if the gap is NaN.
    return not is_bound_valid or (is_called_optimal and gap > GAP)


def main(episodes: int = 1000, seed: int = 2718) -> None:
    """An episode fails if the bound is above the cost, a backlog is wrong, or a plan is wrongly called optimal."""
    gaps = []
    failures = 0
    unproven_count = 0
    with progress_bar("Certifying episodes", episodes) as update, warnings.catch_warnings():
        warnings.simplefilter("ignore", ScoreWarning)
        for episode in random_episodes(seed, episodes):
            gap, is_called_optimal = episode_gap(*episode)
            gaps.append(gap)
            if is_failure(gap, is_called_optimal):
                failures += 1
            if not is_called_optimal:
                unproven_count += 1
            update(len(gaps))

    text = (
        f"**{failures} failures** in {episodes:,} episodes (seed {seed}). {unproven_count} kept a gap above "
        f"{GAP:.0e} and said so; the worst gap was {np.max(gaps):.1e}."
    )
    publish("docs/trust.md", "episodes", text)
    raise typer.Exit(1 if failures else 0)


if __name__ == "__main__":
    typer.run(main)
