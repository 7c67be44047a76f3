"""A frame shows each link's estimate beside its truth, and how both allocations fared on the truth."""

from mec_gym.model import Block
from mec_gym.support.checks import Array
from mec_gym.tasks.imperfect_csi.task import EstimatedState, ImperfectCsiTask
from mec_gym.three_node.scene import Scene, block_scene


class _AsRun(EstimatedState):
    """Decisions read the estimates from it, and the bars read the block that they run on."""

    @property
    def block(self) -> Block:
        return self.truth.block


def scene(task: ImperfectCsiTask, state: EstimatedState, actions: Array | None) -> Scene:
    if actions is None:  # A frame is an observation too, so before the step it shows nothing of the truth.
        state = state.copy()
        state.true_gains[:] = state.gains
        return block_scene(task, state, None, oracle="oracle, if the estimate holds")
    return block_scene(task, _AsRun(state.table), actions)._replace(gains=state.true_gains[0], estimates=state.gains[0])
