"""Build the frame of the binary task, whose agent's panel names the node that it chose."""

from mec_gym.support.checks import Array
from mec_gym.tasks.binary.task import NODE_NAMES, BinaryTask
from mec_gym.three_node import State
from mec_gym.three_node.scene import Scene, block_scene


def scene(task: BinaryTask, state: State, actions: Array | None) -> Scene:
    if actions is None:
        return block_scene(task, state, None)
    node = task.nodes[actions[0]]
    return block_scene(task, state, actions, agent=f"agent ({NODE_NAMES[node]})")
