"""The policies that need no training. Each takes its task, then a batch of observations."""

from mec_gym.engine import Baseline
from mec_gym.engine.coding import observed_blocks
from mec_gym.engine.entry import fixed
from mec_gym.support.checks import Array
from mec_gym.tasks.binary.task import NODE_NAMES, BinaryTask


def best_node(task: BinaryTask, observations: Array) -> Array:
    return task.best_nodes(observed_blocks(observations))


BASELINES = {
    "oracle": Baseline.of(best_node, uses_oracle=True),
    **{name: Baseline.of(fixed, action=node) for node, name in enumerate(NODE_NAMES)},
}
