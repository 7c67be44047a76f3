"""The policies for `MecOffload-v0` that need no training. Each takes its task and a batch of observations."""

from dataclasses import replace

from mec_gym.core import Baseline
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.offload.task import OffloadTask
from mec_gym.three_node.coding import optimal_actions
from mec_gym.three_node.single_user import needing_helper


def scheme(task: OffloadTask, observations: Array, name: str) -> Array:
    """Return the optimal actions if only the nodes of the scheme `name` may compute."""
    return task.best_actions(observations, SCHEME_NODES[name])


def mean_channel(task: OffloadTask, observations: Array) -> Array:
    """Return the actions that would be optimal for the observed load if every link had its mean gain."""
    nodes = SCHEME_NODES["joint"]
    state = task.observed_state(observations)
    state.gains[:] = task.source.mean_gains
    if task.is_relative:
        return task.best_actions(task.observe(state), nodes)
    actions = optimal_actions(state.table, task.system, nodes, task.late_price, task.options["power"])
    return task.unset.drop(actions)


BASELINES = {
    "oracle": Baseline.of(scheme, uses_oracle=True, name="joint"),
    "local": Baseline.of(scheme, name="local"),
    "computation": needing_helper("computation", Baseline.of(scheme, name="computation")),
    "communication": needing_helper("communication", Baseline.of(scheme, name="communication")),
    "mean-channel": replace(Baseline.of(mean_channel), listed=lambda task: task.pool is None),
}
