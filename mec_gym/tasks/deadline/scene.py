"""Build the frame of the deadline task, whose title states the bits and the blocks that remain."""

from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.tasks.deadline.task import DeadlineTask, JobState
from mec_gym.three_node.scene import Scene, block_scene


def scene(task: DeadlineTask, state: JobState, actions: Array | None) -> Scene:
    blocks_left = state.blocks_left[0]
    remaining = format_si(state.task_bits[0], "bit")
    duration = format_si(state.duration_s[0], "s")
    work = f"{remaining} left, {blocks_left:.0f} x {duration} to go"

    oracle = "oracle" if task.reference == "oracle" else "oracle (as if blocks were independent)"
    # Unfinished bits are late only in the job's last block.
    unfinished_kind = "late" if blocks_left == 1 else "later"
    return block_scene(task, state, actions, work=work, oracle=oracle, unfinished_kind=unfinished_kind)
