"""Check `solve_imperfect` on random blocks, and time it beside a CVXPY model over sampled gains.

Under imperfect channel state information, a link's complex channel is a known part plus a circular Gaussian error. A
block holds the power gains of the known parts, and `error_gains` holds the variances of the three links' errors.

Usage: python -m baselines.docs_tables.imperfect_oracle [--blocks N] [--peer-blocks N]
"""

import math
import time
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import typer
from scipy.stats import norm, qmc

from baselines.docs_tables.publishing import docs_table, publish
from baselines.docs_tables.stress import BLOCKS_PER_SYSTEM, random_cases
from mec_gym import Allocation, Block, OracleError, System, execute, load_scenario, solve_imperfect
from mec_gym.model.block import GAINS, TASK
from mec_gym.scenarios import BlockSource
from mec_gym.solvers.conic import try_solve
from mec_gym.support.checks import Array

TIMED_BLOCKS = 2000
CSI_CORRELATIONS = (0.8, 0.95, 0.99)
# CVXPY optimises over a small sample of true gains, and its allocation is then executed on a large, independent one.
CVXPY_SAMPLES = 1024
EXECUTION_SAMPLES = 2**20
# Clarabel is tried with these values of `max_step_fraction` in turn, until it gives an answer.
_STEP_FRACTIONS = (0.9, 0.7)
# A slot is given at least this share of the block, so that its power, which is energy over time, is finite.
_MIN_SLOT_SHARE = 1e-12


def uncertain_cases(seed: int, systems: int, decades: float = 2.0) -> Iterator[tuple[Block, Array, System, float]]:
    """Yield the cases of `random_cases` with uncertain channels, as blocks, error gains, a system and a late price."""
    rng = np.random.default_rng([seed, 2])
    for block, system, _, late_price in random_cases(seed, systems, decades):
        error_shares = _random_error_shares(rng)
        error_gains = block.table[:, GAINS] * error_shares
        table = block.table.copy()
        table[:, GAINS] *= 1 - error_shares

        has_no_task = rng.random(BLOCKS_PER_SYSTEM) <= 0.02
        table[has_no_task, TASK] = 0

        if late_price == math.inf:  # Under uncertainty some lateness cannot be avoided, so it needs a finite price.
            late_price = system.default_late_price
        yield Block.from_table(table), error_gains, system, late_price


def _random_error_shares(rng: np.random.Generator) -> Array:
    """Return the share of each link's gain that is unknown, for a system's blocks. Many are at or near 0 or 1."""
    shape = (BLOCKS_PER_SYSTEM, 3)
    tiny_shares = 10 ** rng.uniform(-12, 0, shape)
    kinds = rng.choice(5, shape, p=[0.5, 0.25, 0.05, 0.1, 0.1])
    ordinary_shares = rng.random(shape) ** 2
    shares = np.choose(kinds, [ordinary_shares, tiny_shares, 1 - tiny_shares, 0, 1])

    is_same_on_all_links = rng.random((BLOCKS_PER_SYSTEM, 1)) < 0.5
    return np.where(is_same_on_all_links, shares[:, :1], shares)


def sampled_gains(block: Block, error_gains: Array, samples: int, seed: int = 0) -> Array:
    """Return possible true gains of one block, of shape `[samples, 3]`, drawn with a scrambled Sobol sequence."""
    uniforms = qmc.Sobol(6, seed=seed, bits=52).random(samples)
    normals = norm.ppf(uniforms) / math.sqrt(2)
    unit_errors = normals[:, :3] + 1j * normals[:, 3:]
    channels = np.sqrt(block.table[GAINS]) + np.sqrt(error_gains) * unit_errors
    return np.abs(channels) ** 2


def sampled_costs_j(allocation: Allocation, block: Block, gains: Array, system: System, late_price: float) -> Array:
    """Return the cost of executing one allocation under each row of `gains`."""
    table = np.tile(block.table, (len(gains), 1))
    table[:, GAINS] = gains
    outcome = execute(allocation, Block.from_table(table), system)
    return np.asarray(outcome.energy_j + late_price * outcome.late_bits)


def sampled_optimum(block: Block, gains: Array, system: System, late_price: float) -> tuple[float, Allocation]:
    """Return the least mean cost over the rows of `gains`, and the allocation that reaches it.

    This is a sample average approximation, solved by CVXPY as one cone program. The cost is energy plus `late_price`
    for each late bit. Times are shares of the block, amounts of work are shares of the task, and energies are in
    joules. The variables that are chosen before the true gains are known are:

    - `slots`, the lengths of the three transmission slots;
    - `transmit_j`, the energy that is transmitted in each slot;
    - `shares`, the work that is assigned to the user, the helper and the AP.

    For each sample of gains, `helper_done` and `ap_done` are the work that reaches those nodes and is finished, and
    `helper_effort` bounds `helper_done**3 / (1 - slots[0])**2`, to which the helper's computing energy is proportional.
    """
    task_bits = float(block.task_bits)
    duration_s = float(block.duration_s)
    sample_count = len(gains)
    ones = np.ones(sample_count)
    noises_w = np.array([system.helper_noise_w, system.ap_noise_w, system.ap_noise_w])
    snrs_per_joule = gains / (system.snr_gap * duration_s * noises_w)
    max_powers_w = np.array([system.user_max_power_w, system.user_max_power_w, system.helper_max_power_w])

    slots = cp.Variable(3, nonneg=True)
    transmit_j = cp.Variable(3, nonneg=True)
    shares = cp.Variable(3, nonneg=True)
    helper_done = cp.Variable(sample_count, nonneg=True)
    ap_done = cp.Variable(sample_count, nonneg=True)
    helper_effort = cp.Variable(sample_count, nonneg=True)

    def carried(slot: int, link: int) -> cp.Expression:
        """Return the share of the task that a link carries in a slot. Links are user-helper, user-AP and helper-AP."""
        # -rel_entr(t, t + x) is t * log(1 + x / t), the perspective of Shannon's formula, which is concave.
        nats = -cp.rel_entr(slots[slot] * ones, slots[slot] + snrs_per_joule[:, link] * transmit_j[slot])
        return nats * (duration_s * system.bandwidth_hz / (math.log(2) * task_bits))

    ap_time_for_task = task_bits * system.ap_cycles_per_bit / (system.ap_max_cpu_hz * duration_s)
    user_max_share = duration_s * system.user_max_cpu_hz / (system.user_cycles_per_bit * task_bits)
    helper_max_share = duration_s * system.helper_max_cpu_hz / (system.helper_cycles_per_bit * task_bits)
    helper_time = 1 - slots[0]
    constraints = [
        cp.sum(shares) <= 1,
        cp.sum(slots) + shares[2] * ap_time_for_task <= 1,
        transmit_j <= cp.multiply(slots, duration_s * max_powers_w),
        shares[0] <= user_max_share,
        shares[1] <= helper_time * helper_max_share,
        helper_done <= shares[1],
        ap_done <= shares[2],
        cp.PowCone3D(helper_effort, helper_time * ones, helper_done, 1 / 3),
    ]
    if system.has_helper:
        constraints.append(helper_done <= carried(slot=0, link=0))
        # The helper must decode the AP's bits, and the AP combines the direct and the relayed signal.
        constraints.append(ap_done <= carried(slot=1, link=0))
        constraints.append(ap_done <= carried(slot=1, link=1) + carried(slot=2, link=2))
    else:
        constraints.append(helper_done == 0)
        constraints.append(ap_done <= carried(slot=1, link=1))

    # These are the energies with which the user and the helper would compute the whole task in the whole block.
    user_task_j = system.user_capacitance * (system.user_cycles_per_bit * task_bits) ** 3 / duration_s**2
    helper_task_j = system.helper_capacitance * (system.helper_cycles_per_bit * task_bits) ** 3 / duration_s**2
    mean_late_share = 1 - shares[0] - cp.sum(helper_done + ap_done) / sample_count
    cost_j = (
        cp.sum(transmit_j)
        + user_task_j * cp.power(shares[0], 3)
        + helper_task_j * cp.sum(helper_effort) / sample_count
        + late_price * task_bits * mean_late_share
    )
    problem = cp.Problem(cp.Minimize(cost_j), constraints)
    _solve_with_retries(problem, slots)

    slots_s = np.maximum(slots.value, _MIN_SLOT_SHARE) * duration_s
    powers_w = np.clip(transmit_j.value / slots_s, 0, max_powers_w)
    bits = np.maximum(shares.value, 0) * task_bits
    return problem.value, Allocation(slots_s=slots_s, bits=bits, powers_w=powers_w)


def _solve_with_retries(problem: cp.Problem, variable: cp.Variable) -> None:
    """Solve `problem` so that `variable`, and with it all the others, has a value."""
    for step_fraction in _STEP_FRACTIONS:
        has_run = try_solve(problem, {"max_step_fraction": step_fraction})
        if has_run and variable.value is not None:
            return
    raise OracleError("CVXPY gave no answer.")


def stress_summary(block_count: int) -> str:
    """Solve random blocks, and say how many were refused and how far the others' costs are above their lower bounds."""
    gaps = []
    refused_count = 0
    system_count = math.ceil(block_count / BLOCKS_PER_SYSTEM)
    for blocks, error_gains, system, late_price in uncertain_cases(0, system_count):
        for row, row_error_gains in zip(blocks.table, error_gains, strict=True):
            try:
                solution = solve_imperfect(Block.from_table(row), row_error_gains, system, late_price)
            except OracleError:
                refused_count += 1
                continue
            gap = float(solution.cost_j / solution.lower_bound_j - 1) if solution.cost_j else 0.0
            gaps.append(gap)

    total_count = len(gaps) + refused_count
    return (
        f"Of {total_count:,} random blocks, {refused_count} were refused. The gap's median was "
        f"{np.median(gaps):.0e} and its largest {max(gaps):.0e}."
    )


def run_cvxpy(table: Array, error_gains: Array, system: System, late_price: float) -> tuple[float, float]:
    """Return CVXPY's mean processor time for a block of `table`, and the total expected cost of its allocations."""
    total_time_s = 0.0
    total_cost_j = 0.0
    for row in table:
        block = Block.from_table(row)
        gains = sampled_gains(block, error_gains, CVXPY_SAMPLES)
        started_s = time.process_time()
        _, allocation = sampled_optimum(block, gains, system, late_price)
        total_time_s += time.process_time() - started_s

        other_gains = sampled_gains(block, error_gains, EXECUTION_SAMPLES, seed=1)
        total_cost_j += sampled_costs_j(allocation, block, other_gains, system, late_price).mean()
    return total_time_s / len(table), total_cost_j


def speed_row(source: BlockSource, correlation: float, cvxpy_blocks: int) -> list[str]:
    """Time both solvers when the channel's estimate has this correlation with the true channel."""
    system = source.scenario.system
    late_price = system.default_late_price
    table = source.sample(TIMED_BLOCKS, seed=0).copy()
    table[:, GAINS] *= correlation**2
    error_gains = (1 - correlation**2) * source.mean_gains

    solve_imperfect(Block.from_table(table[:10]), error_gains, system, late_price)  # This compiles the code.
    started_s = time.process_time()
    solution = solve_imperfect(Block.from_table(table), error_gains, system, late_price)
    our_time_s = (time.process_time() - started_s) / len(table)

    cvxpy_time_s, cvxpy_cost_j = run_cvxpy(table[:cvxpy_blocks], error_gains, system, late_price)
    our_cost_j = np.sum(np.asarray(solution.cost_j)[:cvxpy_blocks])
    speed_ratio = cvxpy_time_s / our_time_s
    extra_cost = cvxpy_cost_j / our_cost_j - 1
    our_time_ms = our_time_s * 1e3
    return [
        str(correlation),
        f"{our_time_ms:.2f} ms",
        f"{cvxpy_time_s:.2f} s",
        f"{speed_ratio:,.0f}",
        f"{extra_cost:.2%}",
    ]


def speed_table(cvxpy_blocks: int) -> str:
    source = BlockSource(load_scenario("rayleigh"))
    rows = [["`csi_correlation`", "`solve_imperfect`", "CVXPY", "Times faster", "CVXPY's extra cost"]]
    for correlation in CSI_CORRELATIONS:
        rows.append(speed_row(source, correlation, cvxpy_blocks))
    return docs_table(rows)


def main(blocks: int = 50_000, peer_blocks: int = 10) -> None:
    """Check the oracle on BLOCKS random blocks, and compare it with CVXPY on PEER_BLOCKS blocks of `rayleigh`."""
    publish("docs/imperfect-csi.md", "speed", speed_table(peer_blocks))
    publish("docs/trust.md", "estimates", stress_summary(blocks))


if __name__ == "__main__":
    typer.run(main)
