"""Build the frame of the cell queue. It is the cell's frame, with the planner in place of an oracle."""

from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.tasks.cell.scene import scene as cell_scene
from mec_gym.tasks.cell_queue.task import CellQueueTask
from mec_gym.three_node import State
from mec_gym.three_node.scene import Scene


def scene(task: CellQueueTask, state: State, actions: Array | None) -> Scene:
    cell = cell_scene(task, state, actions, oracle="planner (no oracle)", unfinished_kind="waiting")
    backlog = format_si(task.backlog_bits(state).sum(), "bit")
    arrived = format_si(task.queue_counters(state).arrived_bits.sum(), "bit")
    duration = format_si(state.duration_s[0], "s")
    return cell._replace(work=f"{backlog} queued ({arrived} new), {duration}")
