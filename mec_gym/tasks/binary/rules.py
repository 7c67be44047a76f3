"""The policies for `MecBinary-v0` that need no training. Each takes its task and a batch of observations."""

from mec_gym.core import Baseline
from mec_gym.core.entry import fixed
from mec_gym.model.physics import AP, HELPER, USER
from mec_gym.support.checks import Array
from mec_gym.tasks.binary.task import BinaryTask
from mec_gym.three_node.single_user import needing_helper


def best_node(task: BinaryTask, observations: Array) -> Array:
    """Choose the node with the least cost."""
    state = task.observed_state(observations)
    return task.best_actions(state.table)


def always(task: BinaryTask, observations: Array, node: int) -> Array:
    """Choose the same node for every block."""
    return fixed(task, observations, task.nodes.index(node))


BASELINES = {
    "oracle": Baseline.of(best_node, uses_oracle=True),
    "local": Baseline.of(always, node=USER),
    "helper": needing_helper("helper", Baseline.of(always, node=HELPER)),
    "ap": Baseline.of(always, node=AP),
}
