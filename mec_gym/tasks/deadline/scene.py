"""What a frame shows."""

from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.tasks.deadline.task import DeadlineTask, JobState
from mec_gym.three_node.scene import Scene, block_scene


def scene(task: DeadlineTask, state: JobState, actions: Array | None) -> Scene:
    work = f"{si(state.task_bits[0], 'bit')} left, {state.blocks_left[0]:.0f} x {si(state.duration_s[0], 's')} to go"
    oracle = "oracle" if task.reference == "oracle" else "oracle (as if blocks were independent)"
    left = "late" if state.blocks_left[0] == 1 else "later"
    return block_scene(task, state, actions, work=work, oracle=oracle, left=left)
