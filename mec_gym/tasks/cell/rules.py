"""The policies for `MecCell-v0` that need no training. Each takes its task and a batch of observations."""

from functools import partial

import numpy as np

from mec_gym.core import Baseline, Rule
from mec_gym.model.allocation import BITS
from mec_gym.model.physics import AP, HELPER, USER, read_only_rows
from mec_gym.model.system import HAS_HELPER, Systems
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COST, PLAN, SCHEME_NODES, SINGLE_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.batches import solve_given_nodes
from mec_gym.tasks.cell.task import CellTask

# Float32 observations and actions have a relative error of about 2e-6. That error could make bits late, so shares
# are planned for a block whose task is that much larger and whose gains are that much lower.
_FLOAT32_MARGIN = 1 + 2e-6 * np.array([1, 0, -1, -1, -1])
# Coordinate descent makes a move only if it saves this share of the cost, which is the solver's accuracy.
_MIN_SAVING = 1e-7
# Coordinate descent solves a whole cell for every move. To limit memory, cells times users squared stays near this.
_DESCENT_BATCH_SIZE = 100_000


def oracle(task: CellTask, observations: Array) -> Array:
    """Play the optimum of the observed cells."""
    cells = task.observed_cell(observations)
    if task.binary:
        return _actions_for_nodes(task, task.solve_cells(cells).nodes)
    with_margin = cells._replace(blocks=cells.blocks * _FLOAT32_MARGIN)
    return task.actions_for_bits(task.solve_cells(with_margin).plans[..., BITS])


def one_node(task: CellTask, observations: Array, node: int) -> Array:
    """Run every task at `node`. If that is the helper, a user without one computes its task itself."""
    nodes = np.full((len(observations), task.users), node)
    if node == HELPER:
        has_helper = task.observed_cell(observations).systems.packed[..., HAS_HELPER]
        nodes[has_helper == 0] = USER
    return _actions_for_nodes(task, nodes)


def _helper(task: CellTask) -> Rule:
    """Build the policy that sends every task to its helper."""
    if HELPER not in task.nodes:
        raise ValueError(f"Nobody has a helper in the scenario {task.scenario.name!r}. Use 'local' or 'ap'.")
    return partial(one_node, task, node=HELPER)


def own_best(task: CellTask, observations: Array) -> Array:
    """Let each user choose what would be optimal if it had the block to itself."""
    blocks, systems, _, late_prices = task.observed_cell(observations)
    user_systems = Systems(read_only_rows(systems.packed))
    solve_alone = partial(solve_rows, system=user_systems, late_price=late_prices.repeat(task.users))
    if task.binary:
        costs_j = [solve_alone(blocks, nodes=SINGLE_NODES[node])[:, COST] for node in task.nodes]
        return np.argmin(costs_j, axis=0).reshape(blocks.shape[:2])
    plans = solve_alone(blocks * _FLOAT32_MARGIN, nodes=SCHEME_NODES["joint"])[:, PLAN]
    return task.actions_for_bits(plans[:, BITS].reshape(*blocks.shape[:2], 3))


def coordinate_descent(task: CellTask, observations: Array) -> Array:
    """Start with every task local. Then move the one task whose change of node saves most, until no move saves any."""
    blocks, systems, _, late_prices = task.observed_cell(observations)
    node_count = len(task.nodes)

    def costs_of(cells: Array, choices: Array) -> Array:
        """Return the cost of each of these cells under its choice, which holds indices into `task.nodes`."""
        nodes = np.take(task.nodes, choices)
        solution = solve_given_nodes(blocks[cells], nodes, Systems(systems.packed[cells]), late_prices[cells])
        return solution.totals["cost_j"]

    all_cells = np.arange(len(blocks))
    choices = np.zeros(blocks.shape[:2], np.int64)
    costs_j = costs_of(all_cells, choices)
    # A move is a row that shifts one user's choice, modulo the number of nodes.
    moves = np.vstack([shift * np.eye(task.users, dtype=np.int64) for shift in range(1, node_count)])

    batch_count = min(1 + len(blocks) * task.users**2 // _DESCENT_BATCH_SIZE, len(blocks))
    for batch in np.array_split(all_cells, batch_count):
        active_cells = batch
        while len(active_cells):
            neighbours = (choices[active_cells, None] + moves) % node_count
            neighbour_cells = active_cells.repeat(len(moves))
            neighbour_costs_j = costs_of(neighbour_cells, neighbours).reshape(len(active_cells), -1)
            improves = neighbour_costs_j.min(axis=1) < costs_j[active_cells] * (1 - _MIN_SAVING)
            best_moves = neighbour_costs_j[improves].argmin(axis=1)

            active_cells = active_cells[improves]
            choices[active_cells] = neighbours[improves, best_moves]
            costs_j[active_cells] = neighbour_costs_j[improves, best_moves]
    return _actions_for_nodes(task, np.take(task.nodes, choices))


def _actions_for_nodes(task: CellTask, nodes: Array) -> Array:
    """Return the actions that run each user's whole task at its entry in `nodes [n, users]`."""
    one_hot_bits = np.eye(3)[nodes]
    return task.actions_for_bits(one_hot_bits)


BASELINES = {
    "oracle": Baseline.of(oracle, uses_oracle=True),
    "coordinate-descent": Baseline.of(coordinate_descent),
    "own-best": Baseline.of(own_best),
    "local": Baseline.of(one_node, node=USER),
    "helper": Baseline(_helper, listed=lambda task: HELPER in task.nodes),
    "ap": Baseline.of(one_node, node=AP),
}
