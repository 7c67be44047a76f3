"""The policies that need no training. Each takes its task, then a batch of observations."""

from functools import partial

import numpy as np

from mec_gym.core import Baseline, Rule
from mec_gym.model.allocation import BITS
from mec_gym.model.physics import AP, HELPER, USER, frozen_rows
from mec_gym.model.system import HAS_HELPER, Systems
from mec_gym.solvers.api import solve_rows
from mec_gym.solvers.solution import COST, PLAN, SCHEME_NODES, SINGLE_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.cell.batches import solve_given_nodes
from mec_gym.tasks.cell.task import CellTask

# Float32 observations and actions hide about this much of a block, so shares are planned for one this much harder.
_HARDER = 1 + 2e-6 * np.array([1, 0, -1, -1, -1])


def oracle(task: CellTask, observations: Array) -> Array:
    cell = task.observed_cell(observations)
    if task.binary:
        return _whole_tasks(task, task.solved(cell).nodes)
    return task.actions_of(task.solved(cell._replace(blocks=cell.blocks * _HARDER)).plans[..., BITS])


def one_node(task: CellTask, observations: Array, node: int) -> Array:
    """A user without a helper keeps what it would have sent to one."""
    nodes = np.full((len(observations), task.users), node)
    if node == HELPER:
        nodes[task.observed_cell(observations).systems.packed[..., HAS_HELPER] == 0] = USER
    return _whole_tasks(task, nodes)


def _helper(task: CellTask) -> Rule:
    if HELPER not in task.nodes:
        raise ValueError(f"Nobody has a helper in the scenario {task.scenario.name!r}. Use 'local' or 'ap'.")
    return partial(one_node, task, node=HELPER)


def own_best(task: CellTask, observations: Array) -> Array:
    """What each user would choose if it had the block to itself."""
    blocks, systems, _, late_prices = task.observed_cell(observations)
    alone = partial(solve_rows, system=Systems(frozen_rows(systems.packed)), late_price=late_prices.repeat(task.users))
    if task.binary:
        costs_j = [alone(blocks, nodes=SINGLE_NODES[node])[:, COST] for node in task.nodes]
        return np.argmin(costs_j, axis=0).reshape(blocks.shape[:2])
    plans = alone(blocks * _HARDER, nodes=SCHEME_NODES["joint"])[:, PLAN]
    return task.actions_of(plans[:, BITS].reshape(*blocks.shape[:2], 3))


def coordinate_descent(task: CellTask, observations: Array) -> Array:
    """From all local, make the one user's move to another node that saves most, until none saves anything."""
    (blocks, systems, _, late_prices), users = task.observed_cell(observations), task.users

    def costs_of(cells: Array, choices: Array) -> Array:
        nodes, own = np.take(task.nodes, choices), Systems(systems.packed[cells])
        return solve_given_nodes(blocks[cells], nodes, own, late_prices[cells]).totals["cost_j"]

    chosen, everyone = np.zeros(blocks.shape[:2], np.int64), np.arange(len(blocks))
    moves = np.vstack([step * np.eye(users, dtype=np.int64) for step in range(1, len(task.nodes))])
    costs_j = costs_of(everyone, chosen)
    # A few cells at a time, since every move is a whole cell.
    for moving in np.array_split(everyone, min(1 + len(blocks) * users**2 // 100_000, len(blocks))):
        while len(moving):
            tried = (chosen[moving, None] + moves) % len(task.nodes)
            tried_j = costs_of(moving.repeat(len(moves)), tried).reshape(len(moving), -1)
            better = tried_j.min(axis=1) < costs_j[moving] * (1 - 1e-7)
            moving, taken = moving[better], (better, tried_j[better].argmin(axis=1))
            chosen[moving], costs_j[moving] = tried[taken], tried_j[taken]
    return _whole_tasks(task, np.take(task.nodes, chosen))


def _whole_tasks(task: CellTask, nodes: Array) -> Array:
    return task.actions_of(np.eye(3)[nodes])


BASELINES = {
    "oracle": Baseline.of(oracle, uses_oracle=True),
    "coordinate-descent": Baseline.of(coordinate_descent),
    "own-best": Baseline.of(own_best),
    "local": Baseline.of(one_node, node=USER),
    "helper": Baseline(_helper, listed=lambda task: HELPER in task.nodes),
    "ap": Baseline.of(one_node, node=AP),
}
