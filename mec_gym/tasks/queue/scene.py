"""What a frame shows."""

from mec_gym.support.checks import Array
from mec_gym.support.formatting import si
from mec_gym.tasks.queue.rows import QueueState
from mec_gym.tasks.queue.task import QueueTask
from mec_gym.three_node.scene import Part, Scene, block_scene


def scene(task: QueueTask, state: QueueState, actions: Array | None) -> Scene:
    backlog, arrived = si(state.task_bits[0], "bit"), si(state.arrived_bits[0], "bit")
    work = f"{backlog} queued ({arrived} new), {si(state.duration_s[0], 's')}"
    oracle = "oracle" if task.reference == "oracle" else "oracle (as if blocks were independent)"
    shown = block_scene(task, state, actions, work=work, oracle=oracle, left="waiting")
    if not state.overflows[0]:
        return shown
    dropped = si(state.dropped_bits[0], "bit")
    lost = Part("late", state.dropped_bits[0], dropped)
    panels = [
        panel._replace(title=f"{panel.title}, {dropped} LATE", bars=panel.bars | {"bits": [*panel.bars["bits"], lost]})
        for panel in shown.panels
    ]
    return shown._replace(panels=panels)
