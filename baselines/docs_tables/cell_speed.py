"""Time `solve_cell` beside CVXPY, and as the number of users grows. This needs a quiet machine.

Usage: python -m baselines.docs_tables.cell_speed
"""

import os
import time

import numpy as np

from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.timing import Workload, processor_name, seconds_per_unit
from mec_gym import Block, System, load_scenario, sample_blocks, solve_cell
from mec_gym.model.physics import HELPER
from mec_gym.model.system import HAS_HELPER, Systems
from mec_gym.support.formatting import format_si
from mec_gym.tasks.cell.batches import SPLITS
from mec_gym.tasks.cell.conic import shared_model
from mec_gym.tasks.cell.cross_check import estimate_cell_cost_j, settings_of

PAGE = "docs/cell-solver.md"
CELLS = 100
USERS = 10
LATE_PRICE = System().default_late_price

# A population is the kind of users in a cell.
IDENTICAL = "identical"
HETEROGENEOUS = "heterogeneous"
HETEROGENEOUS_WITHOUT_HELPERS = "heterogeneous, no helpers"
HELPER_PROBABILITIES = {HETEROGENEOUS: 0.5, HETEROGENEOUS_WITHOUT_HELPERS: 0.0}

# Each case of the binary search names a preset or a heterogeneous population, and a number of users.
BINARY_SEARCH_CASES = [
    ("paper", 30),
    ("rayleigh", 30),
    ("mobile", 30),
    ("heavy", 30),
    (HETEROGENEOUS, 30),
    (HETEROGENEOUS_WITHOUT_HELPERS, 30),
    ("rayleigh", 100),
    (HETEROGENEOUS, 100),
    (HETEROGENEOUS_WITHOUT_HELPERS, 100),
]


def sample_cells(count: int, users: int, scenario: str = "rayleigh") -> list[Block]:
    """Return `count` cells, each with one block for each user."""
    tables = sample_blocks(count * users, scenario).table.reshape(count, users, -1)
    return [Block.from_table(table) for table in tables]


def draw_systems(population: str, users: int, seed: int = 0) -> System | list[System]:
    """Return the one system of identical users, or a system for each heterogeneous user.

    Heterogeneous users have their own CPUs, power caps and cycles per bit, and share a server of 2 GHz per user.
    """
    if population == IDENTICAL:
        return System()

    rng = np.random.default_rng(seed)
    systems = []
    for cycles_per_bit in rng.uniform(500, 1500, users):
        system = System(
            user_cycles_per_bit=cycles_per_bit,
            helper_cycles_per_bit=cycles_per_bit,
            ap_cycles_per_bit=cycles_per_bit,
            user_max_cpu_hz=rng.uniform(0.5e9, 2.5e9),
            user_capacitance=10 ** rng.uniform(-27.5, -26.5),
            user_max_power_w=10 ** rng.uniform(-1, 1),
            ap_max_cpu_hz=2e9 * users,
            has_helper=rng.random() < HELPER_PROBABILITIES[population],
        )
        systems.append(system)
    return systems


def single_cell_solves(split: str, count: int, users: int = USERS, population: str = IDENTICAL) -> Workload:
    """Return the work of solving `count` cells with one call each."""
    cells = sample_cells(count, users)
    cases = [(cell, draw_systems(population, users, seed)) for seed, cell in enumerate(cells)]
    return Workload(lambda: [solve_cell(cell, systems, split, LATE_PRICE) for cell, systems in cases], count)


def batch_solve(split: str, population: str) -> Workload:
    """Return the work of solving many cells in one call."""
    tables = [cell.table for cell in sample_cells(CELLS, USERS)]
    batch = Block.from_table(np.array(tables))
    systems = draw_systems(population, USERS)
    return Workload(lambda: solve_cell(batch, systems, split, LATE_PRICE), CELLS)


def cvxpy_solves(population: str) -> Workload:
    """Return the work of CVXPY's scaled and parametrised solve alone, without the checks that `method="cvxpy"` adds."""
    model = shared_model(USERS)
    cases = []
    for seed, cell in enumerate(sample_cells(CELLS, USERS)):
        systems = draw_systems(population, USERS, seed)
        if isinstance(systems, System):
            systems = [systems] * USERS
        packed_systems = np.array([system.packed for system in systems])
        settings = settings_of(cell.table, Systems(packed_systems))

        allowed_nodes = np.ones((USERS, 3), bool)
        allowed_nodes[:, HELPER] = packed_systems[:, HAS_HELPER]
        cost_scale_j = estimate_cell_cost_j(settings, allowed_nodes, LATE_PRICE)
        cases.append((settings, allowed_nodes, LATE_PRICE, cost_scale_j))
    return Workload(lambda: [model.solve(*arguments) for arguments in cases], CELLS)


def comparison_table() -> str:
    """Return the time to solve one cell in each way, and how many times as fast as CVXPY that is."""
    rows = [[f"{USERS} users"], ["CVXPY + Clarabel"]]
    rows.extend([f"`{split}`, one call a cell"] for split in SPLITS)
    rows.extend([f"`{split}`, in a batch of {CELLS}"] for split in SPLITS)

    for population in (IDENTICAL, HETEROGENEOUS, HETEROGENEOUS_WITHOUT_HELPERS):
        workloads = [single_cell_solves(split, CELLS, population=population) for split in SPLITS]
        workloads.extend(batch_solve(split, population) for split in SPLITS)
        cvxpy_s, *our_times_s = seconds_per_unit(cvxpy_solves(population), *workloads)

        column = [population.capitalize(), format_si(cvxpy_s, "s")]
        for time_s in our_times_s:
            speed_ratio = cvxpy_s / time_s
            column.append(f"{format_si(time_s, 's')}, {speed_ratio:.0f}x")
        for row, text in zip(rows, column, strict=True):
            row.append(text)
    return docs_table(rows)


def growth_table() -> str:
    """Return the time per user as the cell grows."""
    user_counts = (10, 100, 1000, 10_000)
    workloads = []
    for users in user_counts:
        cell_count = max(10_000 // users, 5)
        workloads.append(single_cell_solves("partial", cell_count, users))

    header = ["Users"]
    row = ["`partial`, time a user"]
    for users, time_s in zip(user_counts, seconds_per_unit(*workloads), strict=True):
        header.append(f"{users:,}")
        row.append(format_si(time_s / users, "s"))
    return docs_table([header, row])


def binary_search_row(name: str, users: int) -> list[str]:
    """Time the branch and bound search of binary offloading on many cells, and count those that it proves optimal."""
    is_heterogeneous = name in HELPER_PROBABILITIES
    scenario = "rayleigh" if is_heterogeneous else name

    times_s = []
    solutions = []
    for seed, cell in enumerate(sample_cells(CELLS, users, scenario)):
        systems = draw_systems(name, users, seed) if is_heterogeneous else load_scenario(scenario).system
        started_s = time.perf_counter()
        solutions.append(solve_cell(cell, systems, "binary", LATE_PRICE))
        times_s.append(time.perf_counter() - started_s)

    median_time = format_si(float(np.median(times_s)), "s")
    slowest_time = format_si(max(times_s), "s")
    proven_count = sum(solution.optimal for solution in solutions)
    largest_gap = max(solution.cost_j / solution.lower_bound_j - 1 for solution in solutions)
    return [name, str(users), median_time, slowest_time, f"{proven_count} of {CELLS}", f"{largest_gap:.1e}"]


def binary_search_table() -> str:
    rows = [["`binary`", "Users", "Median", "Slowest", "Proven optimal", "Largest gap"]]
    for name, users in BINARY_SEARCH_CASES:
        rows.append(binary_search_row(name, users))
    return docs_table(rows)


def main() -> None:
    machine = f"Measured on one thread of {processor_name()} ({os.cpu_count()} cores).\n"
    publish(PAGE, "speed", "\n".join([comparison_table(), growth_table(), binary_search_table(), machine]))


if __name__ == "__main__":
    main()
