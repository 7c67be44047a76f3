"""Build the frame of the queue task, which also shows the backlog and any bits that overflowed the buffer."""

from mec_gym.support.checks import Array
from mec_gym.support.formatting import format_si
from mec_gym.tasks.queue.rows import QueueState
from mec_gym.tasks.queue.task import QueueTask
from mec_gym.three_node.scene import Panel, Part, Scene, block_scene


def scene(task: QueueTask, state: QueueState, actions: Array | None) -> Scene:
    backlog = format_si(state.task_bits[0], "bit")
    arrived = format_si(state.arrived_bits[0], "bit")
    duration = format_si(state.duration_s[0], "s")
    work = f"{backlog} queued ({arrived} new), {duration}"

    oracle = "oracle" if task.reference == "oracle" else "oracle (as if blocks were independent)"
    block = block_scene(task, state, actions, work=work, oracle=oracle, unfinished_kind="waiting")
    if not state.overflows[0]:
        return block
    panels = [_with_dropped_bits(panel, state.dropped_bits[0]) for panel in block.panels]
    return block._replace(panels=panels)


def _with_dropped_bits(panel: Panel, dropped_bits: float) -> Panel:
    """Return the panel with the bits that overflowed the buffer added as late bits."""
    dropped = Part("late", dropped_bits, format_si(dropped_bits, "bit"))
    bars = dict(panel.bars)
    bars["bits"] = [*bars["bits"], dropped]
    return panel._replace(title=f"{panel.title}, {dropped.label} LATE", bars=bars)
