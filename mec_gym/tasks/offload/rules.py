"""The policies that need no training. Each takes its task, then a batch of observations."""

from dataclasses import replace

from mec_gym.core import Baseline
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.offload.task import OffloadTask
from mec_gym.three_node.coding import optimal_actions
from mec_gym.three_node.single_user import needing_helper


def scheme(task: OffloadTask, observations: Array, name: str) -> Array:
    return task.best_actions(observations, SCHEME_NODES[name])


def mean_channel(task: OffloadTask, observations: Array) -> Array:
    """Optimal for the observed load on the average channel."""
    state, nodes = task.observed_state(observations), SCHEME_NODES["joint"]
    state.gains[:] = task.source.mean_gains
    if task.is_relative:
        return task.best_actions(task.observe(state), nodes)
    return task.unset.drop(optimal_actions(state.table, task.system, nodes, task.late_price, task.options["power"]))


BASELINES = {
    "oracle": Baseline.of(scheme, uses_oracle=True, name="joint"),
    "local": Baseline.of(scheme, name="local"),
    **{name: needing_helper(name, Baseline.of(scheme, name=name)) for name in ("computation", "communication")},
    "mean-channel": replace(Baseline.of(mean_channel), listed=lambda task: task.pool is None),
}
