"""Provides `solve` and `capacity`, and versions of them for tables of blocks that are already checked."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mec_gym.model import Block, System
from mec_gym.model.allocation import DEFAULT_SYSTEM, check_inputs
from mec_gym.model.physics import LatePrices, read_only_rows
from mec_gym.model.system import Hardware
from mec_gym.solvers.dual_search import MAX_GAP, capacity_rows, search_rows
from mec_gym.solvers.solution import (
    BOUND,
    COLUMNS,
    COST,
    FEASIBLE,
    LATE,
    SCHEME_NODES,
    SCHEMES,
    SINGLE_NODES,
    Nodes,
    OracleError,
    Solution,
)
from mec_gym.support.checks import Array, Numbers, check_choice, check_integer, check_number
from mec_gym.support.cores import usable_cores
from mec_gym.support.usage import ResourceUse, record_use

METHODS = ("price", "cvxpy", "ellipsoid")
_ROWS_PER_JOB = 8192
_MAX_THREADS = 1024


def solve(
    block: Block,
    system: System = DEFAULT_SYSTEM,
    scheme: str = "joint",
    method: str = "price",
    late_price: float = math.inf,
    threads: int = 1,
) -> Solution:
    """Minimise `energy + late_price * late_bits` on each block.

    Args:
        block: one block or an array of them.
        system: the hardware.
        scheme: who may compute. `joint`: all three nodes; `local`: the user; `computation`: user and helper;
            `communication`: user and AP; `binary`: whichever single node is cheapest. Without a helper, `computation`
            is `local`, and `communication` is `joint`.
        method: `price` (fast, gap under 1e-7), or the independent checks `cvxpy` (1e-5) and `ellipsoid` (1e-3).
        late_price: joules per late bit. At `inf` the whole task must finish, as in the paper.
        threads: threads for `price`; -1 uses every core.

    Returns:
        The `Solution`: each block's least cost in joules, an allocation that reaches it, and the bound that proves it.

    Raises:
        OracleError: if an answer, once executed, is not within the method's gap of its lower bound.

    Example:
        >>> gains = dict(gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
        >>> block = mec_gym.Block(task_bits=1e5, duration_s=0.1, **gains)
        >>> print(f"{mec_gym.solve(block).energy_j:.4f} J, alone {mec_gym.solve(block, scheme='local').energy_j:.4f} J")
        0.0127 J, alone 0.1000 J
    """
    record_use(ResourceUse("oracle", "solve"))
    check_inputs(block, system)
    check_choice("scheme", scheme, SCHEMES)
    check_choice("method", method, METHODS)
    if late_price != math.inf:
        late_price = check_number("late_price", late_price, 0.0, 1e30, " Use math.inf to forbid late bits.")
    if threads == -1:
        threads = usable_cores()
    elif threads != 1:
        threads = check_integer("threads (-1 for all)", threads, 1, _MAX_THREADS)

    blocks = read_only_rows(block.table)
    if scheme == "binary":
        node_tables = [_solve_by(method, threads, blocks, system, nodes, late_price) for nodes in SINGLE_NODES]
        table = _pick_best_node(np.stack(node_tables))
    else:
        table = _solve_by(method, threads, blocks, system, SCHEME_NODES[scheme], late_price)
    return Solution.from_table(table.reshape(*block.shape, COLUMNS))


def capacity(block: Block, system: System = DEFAULT_SYSTEM, scheme: str = "joint") -> Numbers:
    """Return the largest task that each block can finish, at full power and top speed.

    Args:
        block: one block or an array of them. Its `task_bits` is ignored.
        system: the hardware.
        scheme: who may compute, as in `solve`.

    Returns:
        Bits, in the block's shape.

    Example:
        >>> gains = dict(gain_user_helper=15e-10, gain_user_ap=3e-10, gain_helper_ap=7e-10)
        >>> block = mec_gym.Block(task_bits=0, duration_s=0.1, **gains)
        >>> round(mec_gym.capacity(block)), round(mec_gym.capacity(block, scheme="local"))
        (784849, 200000)
    """
    check_inputs(block, system)
    check_choice("scheme", scheme, SCHEMES)
    node_choices = SINGLE_NODES if scheme == "binary" else (SCHEME_NODES[scheme],)
    bits_by_choice = [capacities_bits(block.table, system, nodes) for nodes in node_choices]
    bits = np.max(bits_by_choice, axis=0).reshape(block.shape)
    return bits[()]  # This turns the array of a single block into a number.


def capacities_bits(blocks: Array, system: Hardware, nodes: Nodes) -> Array:
    """Return the capacities `[n]` of checked blocks `[..., 5]`."""
    blocks = read_only_rows(blocks)
    bits = np.empty(len(blocks))
    capacity_rows(blocks, system.packed, nodes, bits)
    return bits


def solve_rows(blocks: Array, system: Hardware, nodes: Nodes, late_price: LatePrices) -> Array:
    """Solve checked blocks `[..., 5]` by the `price` method. Return a row for each, in the columns of `solution`."""
    blocks = read_only_rows(blocks)
    out = np.empty((len(blocks), COLUMNS))
    _solve_by_price(blocks, system, nodes, late_price, out)
    return out


def _solve_by(method: str, threads: int, blocks: Array, system: System, nodes: Nodes, late_price: float) -> Array:
    """Solve `blocks [n, 5]` by any method. Return a row for each, in the columns of `solution`."""
    out = np.empty((len(blocks), COLUMNS))
    if method != "price":
        from mec_gym.solvers.cross_check import cross_check

        cross_check(blocks, system, nodes, late_price, method, out)
    elif threads == 1:
        _solve_by_price(blocks, system, nodes, late_price, out)
    else:
        _solve_by_price_in_threads(threads, blocks, system, nodes, late_price, out)
    return out


def _solve_by_price(blocks: Array, system: Hardware, nodes: Nodes, late_price: LatePrices, out: Array) -> None:
    """Fill `out` by the `price` method, and raise an `OracleError` if an answer is not proved optimal."""
    failed_row = search_rows(blocks, system.packed, nodes, late_price, out)
    if failed_row >= 0:
        block_values = blocks[failed_row].tolist()
        system_text = str(system) if isinstance(system, System) else f"the system {system.packed[failed_row].tolist()}"
        raise OracleError(f"Could not certify the block {block_values} on {system_text} to {MAX_GAP:g}.")


def _solve_by_price_in_threads(
    threads: int, blocks: Array, system: System, nodes: Nodes, late_price: float, out: Array
) -> None:
    """Fill `out` in Python's threads, because numba's own thread pool is not safe in a process that forks."""

    def solve_job(first_row: int) -> None:
        rows = slice(first_row, first_row + _ROWS_PER_JOB)
        _solve_by_price(blocks[rows], system, nodes, late_price, out[rows])

    first_rows = range(0, len(blocks), _ROWS_PER_JOB)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(solve_job, first_rows))  # Reading the results raises any job's error.


def _pick_best_node(tables: Array) -> Array:
    """From each single node's solutions `[3, n, COLUMNS]`, return each block's cheapest row.

    If every node's cost is infinite, the row with the fewest late bits is taken.
    """
    costs_j = tables[..., COST]
    no_node_finishes = np.isinf(costs_j).all(axis=0)
    best_nodes = np.where(no_node_finishes, tables[..., LATE], costs_j).argmin(axis=0)
    table = tables[best_nodes, np.arange(len(best_nodes))]

    # The bound and the feasibility are those of the choice among all three nodes.
    table[:, BOUND] = tables[..., BOUND].min(axis=0)
    table[:, FEASIBLE] = tables[..., FEASIBLE].max(axis=0)
    return table
