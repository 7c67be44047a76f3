"""What a frame shows: the cell's map, beside the planner's."""

from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.tasks.cell.scene import scene as cell_scene
from mec_gym.tasks.cell_queue.task import CellQueueTask
from mec_gym.three_node import State
from mec_gym.three_node.scene import Scene


def scene(task: CellQueueTask, state: State, actions: Array | None) -> Scene:
    shown = cell_scene(task, state, actions, oracle="planner (no oracle)", left="waiting")
    backlog, arrived = (si(bits.sum(), "bit") for bits in (task.backlog_bits(state), task.tallies(state).arrived_bits))
    return shown._replace(work=f"{backlog} queued ({arrived} new), {si(state.duration_s[0], 's')}")
