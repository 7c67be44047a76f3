"""Check the oracles on random blocks and cells, with every parameter spread over several decades.

An answer passes if its allocation, when executed, costs no more than the solver's own lower bound, within `MAX_GAP`.

Usage: python -m baselines.docs_tables.stress [--blocks N] [--cells N]
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import typer

from baselines.docs_tables.publishing import publish
from mec_gym import Allocation, Block, OracleError, System, capacity, execute, solve, solve_cell
from mec_gym.model.block import DURATION, TASK
from mec_gym.model.physics import TASK_ROUNDING_SHARE
from mec_gym.model.system import Systems
from mec_gym.solvers.solution import SCHEMES
from mec_gym.support.checks import Array, Numbers
from mec_gym.support.progress import progress_bar
from mec_gym.tasks.cell.api import SHARED_FIELDS
from mec_gym.tasks.cell.batches import solve_given_nodes

BLOCKS_PER_SYSTEM = 100
CELL_SIZES = (1, 2, 3, 5, 10, 20)
MAX_ENUMERATED_USERS = 5
MAX_GAP = 1e-7
# A late price this many times the default makes a solver finish every task that can be finished.
_PROHIBITIVE_PRICE_FACTOR = 1e25
# The server may overrun its time by this share of the block through rounding alone.
_TIME_TOLERANCE = 1e-15


def random_cases(seed: int, systems: int, decades: float = 2.0) -> Iterator[tuple[Block, System, str, float]]:
    """Yield random problems for `solve`, each as a batch of blocks, a system, a scheme and a late price.

    A parameter lies up to `decades` powers of ten from its default, and a gain up to one and a half times as many.
    """
    rng = np.random.default_rng(seed)
    for _ in range(systems):
        system = _random_system(rng, decades)
        scheme = str(rng.choice(SCHEMES, p=[0.6, 0.04, 0.12, 0.12, 0.12]))
        blocks = _random_blocks(rng, decades, system, scheme)

        must_finish = rng.random() < 0.5
        late_price = math.inf if must_finish else system.default_late_price * _random_factor(rng, decades)
        yield blocks, system, scheme, late_price


def _random_factor(rng: np.random.Generator, decades: float) -> float:
    """Return a log-uniform factor between `10**-decades` and `10**decades`."""
    return 10 ** rng.uniform(-decades, decades)


def _random_factors(rng: np.random.Generator, decades: float, shape: tuple[int, ...]) -> Array:
    return 10 ** rng.uniform(-decades, decades, shape)


def _random_system(rng: np.random.Generator, decades: float) -> System:
    values = {}
    for name, default in System().to_dict().items():
        values[name] = default * _random_factor(rng, decades)
    values["snr_gap"] = 10 ** rng.uniform(0, 1)
    values["ap_cycles_per_bit"] = 30 * _random_factor(rng, 1.5 * decades)

    has_identical_radios = rng.random() < 0.3  # Equal parameters cause ties, which a solver must also handle.
    if has_identical_radios:
        values["ap_noise_w"] = values["helper_noise_w"]
        values["helper_max_power_w"] = values["user_max_power_w"]
    return System(**values, has_helper=rng.random() < 0.8)


def _random_blocks(rng: np.random.Generator, decades: float, system: System, scheme: str) -> Block:
    """Return random blocks. Some have equal gains or dead links, and some tasks are tiny, barely fit, or do not fit."""
    count = BLOCKS_PER_SYSTEM
    gains = 2e-10 * _random_factors(rng, 1.5 * decades, (count, 3))
    copies_another_link = rng.random((count, 3)) < 0.08
    gains = np.where(copies_another_link, np.roll(gains, 1, axis=1), gains)
    is_dead = rng.random((count, 3)) < 0.03
    gains[is_dead] = 0

    durations_s = 0.1 * _random_factors(rng, decades, (count,))
    table = np.column_stack([np.zeros(count), durations_s, gains])

    # A load is the task's size as a share of the block's capacity.
    ordinary_loads = rng.random(count)
    tiny_loads = 10 ** rng.uniform(-9, 0, count)
    nearly_full_loads = np.full(count, 0.999)
    overloads = rng.uniform(1, 3, count)
    kinds = rng.choice(4, count, p=[0.55, 0.25, 0.1, 0.1])
    loads = np.choose(kinds, [ordinary_loads, tiny_loads, nearly_full_loads, overloads])
    table[:, TASK] = loads * capacity(Block.from_table(table), system, scheme)
    return Block.from_table(table)


def block_gaps(block: Block, system: System, scheme: str, late_price: float) -> Array:
    """Return each block's relative gap between the executed cost and the solver's lower bound.

    The gap is infinite where the solver is wrong about whether the task can be finished.
    """
    solution = solve(block, system, scheme, late_price=late_price)
    outcome = execute(solution.allocation, block, system)
    with np.errstate(invalid="ignore"):  # The branches that are not chosen compute inf * 0 and 0 / 0.
        late_cost_j = np.where(outcome.late_bits > 0, late_price * outcome.late_bits, 0)
        cost_j = outcome.energy_j + late_cost_j
        gap = np.where(cost_j == solution.lower_bound_j, 0, np.abs(cost_j / solution.lower_bound_j - 1))

    is_feasible = block.task_bits <= capacity(block, system, scheme)
    return np.where(solution.feasible == is_feasible, gap, np.inf)


def random_cells(seed: int, count: int, decades: float = 2.0) -> Iterator[tuple[Block, list[System], str, float]]:
    """Yield random problems for `solve_cell`, each as the users' blocks, their systems, a split and a late price.

    The users' blocks come from `random_cases`. Some users have the same block or the same task, and some have no task.
    In half of the cells, the users' systems are heterogeneous.
    """
    rng = np.random.default_rng([seed, 1])
    for blocks, system, _, late_price in random_cases(seed, count, decades):
        users = rng.choice(CELL_SIZES)
        distinct_blocks = rng.choice([1, 3, BLOCKS_PER_SYSTEM], p=[0.1, 0.1, 0.8])
        table = blocks.table[rng.integers(distinct_blocks, size=users)]
        loads = table[:, TASK] / capacity(Block.from_table(table), system)

        is_heterogeneous = rng.random() < 0.5
        systems = _heterogeneous_systems(system, users, decades, rng) if is_heterogeneous else [system] * users

        # All users share the block's duration. Each keeps its load, which is then reduced because they share the air.
        table[:, DURATION] = table[0, DURATION]
        capacities_bits = [capacity(Block.from_table(row), own) for row, own in zip(table, systems, strict=True)]
        loads = loads / users ** rng.uniform(0, 1.5)
        has_task = rng.random(users) > 0.03
        table[:, TASK] = np.array(capacities_bits) * (loads * has_task)

        has_equal_tasks = rng.random() < 0.15
        if has_equal_tasks:
            table[:, TASK] = np.median(table[:, TASK])

        split = str(rng.choice(["partial", "binary"]))
        yield Block.from_table(table), systems, split, late_price


def _heterogeneous_systems(system: System, users: int, decades: float, rng: np.random.Generator) -> list[System]:
    """Return a system for each user. They differ in a few, or in all, of the fields that users need not share."""
    spread_decades = rng.choice([0.1, 0.5, 1]) * decades
    field_probability = rng.choice([0.1, 0.5, 1])
    varied_fields = []
    for name in System().to_dict():
        if name not in SHARED_FIELDS and rng.random() < field_probability:
            varied_fields.append(name)

    variant_count = rng.choice([2, users])
    variants = [random_variant(system, varied_fields, spread_decades, rng) for _ in range(variant_count)]
    return [variants[index] for index in rng.integers(variant_count, size=users)]


def random_variant(system: System, names: list[str], decades: float, rng: np.random.Generator) -> System:
    """Return a variant of `system` in which the named fields are scaled at random. It may gain or lose its helper."""
    values: dict[str, Any] = {}
    for name in names:
        values[name] = getattr(system, name) * _random_factor(rng, decades)
    values["snr_gap"] = max(values.get("snr_gap", system.snr_gap), 1)

    if rng.random() < 0.3:
        values["has_helper"] = not system.has_helper
    return replace(system, **values)


def execute_cell(allocation: Allocation, cell: Block, systems: list[System]) -> tuple[float, float]:
    """Return one cell's energy and late bits. Both are infinite if a power cap or the server's time is exceeded.

    This is written directly from the model's formulas, so that it shares no code with the solver that it checks.
    """
    # Each attribute of `system` is an array with an entry for each user.
    system = SimpleNamespace()
    for field in fields(System):
        setattr(system, field.name, np.array([getattr(own, field.name) for own in systems]))

    duration_s = np.max(cell.duration_s)
    helper_time_s = duration_s - math.fsum(allocation.slots_s[:, 0])
    server_time_s = duration_s - math.fsum(allocation.slots_s.flat)
    user_bits, helper_bits, ap_bits = _finished_bits(allocation, cell, system, duration_s, helper_time_s)

    power1_w, power2_w, power3_w = allocation.powers_w.T
    is_over_cap = (np.maximum(power1_w, power2_w) > system.user_max_power_w) | (power3_w > system.helper_max_power_w)
    needed_server_time_s = math.fsum(ap_bits * system.ap_cycles_per_bit / system.ap_max_cpu_hz)
    if is_over_cap.any() or needed_server_time_s > server_time_s + _TIME_TOLERANCE * duration_s:
        return math.inf, math.inf

    energy_j = (allocation.slots_s * allocation.powers_w).sum()
    energy_j += system.user_capacitance @ (system.user_cycles_per_bit * user_bits) ** 3 / duration_s**2
    if helper_bits.any():
        energy_j += system.helper_capacitance @ (system.helper_cycles_per_bit * helper_bits) ** 3 / helper_time_s**2

    unfinished_bits = cell.task_bits - (user_bits + helper_bits + ap_bits)
    is_late = unfinished_bits > TASK_ROUNDING_SHARE * cell.task_bits
    return energy_j, unfinished_bits[is_late].sum()


def _finished_bits(
    allocation: Allocation, cell: Block, system: SimpleNamespace, duration_s: float, helper_time_s: float
) -> tuple[Array, Array, Array]:
    """Return each user's bits at the user, the helper and the AP, cut to what the links and the two CPUs can do."""
    slot1_s, slot2_s, slot3_s = allocation.slots_s.T
    power1_w, power2_w, power3_w = allocation.powers_w.T
    user_bits, helper_bits, ap_bits = allocation.bits.T

    def shannon_bits(slot_s: Array, power_w: Array, gain: Numbers, noise_w: Array) -> Array:
        snr = power_w * gain / (system.snr_gap * noise_w)
        return slot_s * system.bandwidth_hz * np.log1p(snr) / math.log(2)

    user_cpu_bits = duration_s * system.user_max_cpu_hz / system.user_cycles_per_bit
    user_bits = np.minimum(user_bits, user_cpu_bits)

    helper_link_bits = shannon_bits(slot1_s, power1_w, cell.gain_user_helper, system.helper_noise_w)
    helper_cpu_bits = helper_time_s * system.helper_max_cpu_hz / system.helper_cycles_per_bit
    helper_bits = np.minimum(np.minimum(helper_bits, helper_link_bits), helper_cpu_bits)
    helper_bits = np.where(system.has_helper, helper_bits, 0.0)

    # In decode-and-forward relaying, the helper must decode all the AP's bits, and the AP combines both signals.
    decoded_bits = shannon_bits(slot2_s, power2_w, cell.gain_user_helper, system.helper_noise_w)
    direct_bits = shannon_bits(slot2_s, power2_w, cell.gain_user_ap, system.ap_noise_w)
    forwarded_bits = shannon_bits(slot3_s, power3_w, cell.gain_helper_ap, system.ap_noise_w)
    relay_bits = np.minimum(decoded_bits, direct_bits + forwarded_bits)
    ap_bits = np.minimum(ap_bits, np.where(system.has_helper, relay_bits, direct_bits))
    return user_bits, helper_bits, ap_bits


def enumerate_binary_choices(cell: Block, systems: list[System], late_price: float) -> Array:
    """Solve the cell for every way to give each user's task to one of the three nodes, and return the totals."""
    users = len(cell.table)
    choices = np.array(list(itertools.product(range(3), repeat=users)))
    tables = np.tile(cell.table, (len(choices), 1, 1))
    packed_systems = np.array([system.packed for system in systems])
    return solve_given_nodes(tables, choices, Systems(packed_systems), late_price).totals


def cell_gap(cell: Block, systems: list[System], split: str, late_price: float) -> float:
    """Return the largest relative difference between a cell's executed cost and any value that it should equal.

    Those values are the solver's lower bound, the answer of `solve` for a single user, and the answer of enumeration
    for a small binary cell. The result is infinite if any of them disagrees on whether all tasks can be finished.
    """
    users = len(cell.table)
    solution = solve_cell(cell, systems, split, late_price)
    energy_j, late_bits = execute_cell(solution.allocation, cell, systems)
    cost_j = energy_j
    if late_bits:
        cost_j += late_price * late_bits

    expected_costs_j = [float(solution.lower_bound_j)]
    if late_price == math.inf or late_bits == 0:
        feasibility_verdicts = [late_bits == 0]
    else:  # Leaving bits late may just have been cheaper, so the cell is solved again without that option.
        feasibility_verdicts = [bool(solve_cell(cell, systems, split).feasible)]

    if users == 1:
        scheme = "joint" if split == "partial" else "binary"
        single_solution = solve(cell, systems[0], scheme, late_price=late_price)
        expected_costs_j.append(float(np.sum(single_solution.cost_j)))
        feasibility_verdicts.append(bool(np.all(single_solution.feasible)))

    if split == "binary" and users <= MAX_ENUMERATED_USERS:
        least_cost_j, is_feasible = _enumerated_optimum(cell, systems, late_price)
        expected_costs_j.append(least_cost_j)
        feasibility_verdicts.append(is_feasible)

    if any(verdict != solution.feasible for verdict in feasibility_verdicts):
        return math.inf
    differences = [0.0 if cost_j == expected_j else abs(cost_j / expected_j - 1) for expected_j in expected_costs_j]
    return float(np.max(differences))


def _enumerated_optimum(cell: Block, systems: list[System], late_price: float) -> tuple[float, bool]:
    """Return the least cost of any binary choice, and whether some choice finishes every task."""
    prohibitive_price = _PROHIBITIVE_PRICE_FACTOR * max(system.default_late_price for system in systems)
    strict_totals = enumerate_binary_choices(cell, systems, prohibitive_price)
    finishing_energies_j = strict_totals["energy_j"][strict_totals["late_bits"] == 0]
    is_feasible = len(finishing_energies_j) > 0

    if late_price == math.inf:
        return finishing_energies_j.min(initial=math.inf), is_feasible
    return enumerate_binary_choices(cell, systems, late_price)["cost_j"].min(), is_feasible


def certify(
    name: str,
    cases: Iterator[tuple[object, ...]],
    case_count: int,
    problems_per_case: int,
    gap_of: Callable[..., float | Array],
    seed: int,
) -> int:
    """Check every case with `gap_of`, publish the result under `name`, and return the number of failed problems."""
    failures = 0
    worst_gap = 0.0
    with progress_bar(f"Certifying {name}", case_count) as update:
        for checked_count, case in enumerate(cases, 1):
            try:
                case_gaps = np.atleast_1d(gap_of(*case))
            except OracleError:
                case_gaps = np.full(problems_per_case, np.inf)

            has_passed = case_gaps < MAX_GAP  # A gap of NaN does not pass.
            failures += int(np.count_nonzero(~has_passed))
            finite_gaps = case_gaps[np.isfinite(case_gaps)]
            worst_gap = max(worst_gap, float(finite_gaps.max(initial=0)))
            update(checked_count)

    problem_count = case_count * problems_per_case
    result = f"**{failures} failures** in {problem_count:,} {name} (seed {seed}); worst gap {worst_gap:.1e}."
    publish("docs/trust.md", name, result)
    return failures


def main(blocks: int = 1_000_000, cells: int = 20_000, seed: int = 2718) -> None:
    """Check `solve` on random blocks and `solve_cell` on random cells. A count of 0 skips that part."""
    failures = 0
    systems = blocks // BLOCKS_PER_SYSTEM
    if systems:
        failures += certify("blocks", random_cases(seed, systems), systems, BLOCKS_PER_SYSTEM, block_gaps, seed)
    if cells:
        failures += certify("cells", random_cells(seed, cells), cells, 1, cell_gap, seed)
    raise typer.Exit(1 if failures else 0)


if __name__ == "__main__":
    typer.run(main)
