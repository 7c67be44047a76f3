"""Build the frame of the imperfect CSI task: each link's estimate and true gain, and the results on the true gains."""

from mec_gym.model import Block
from mec_gym.support.checks import Array
from mec_gym.tasks.imperfect_csi.task import EstimatedState, ImperfectCsiTask
from mec_gym.three_node.scene import Scene, block_scene


class _StateWithTrueBlock(EstimatedState):
    """Decisions read the estimated gains of this state as usual, but its `block`, which the bars use, is the truth."""

    @property
    def block(self) -> Block:
        return self.truth.block


def scene(task: ImperfectCsiTask, state: EstimatedState, actions: Array | None) -> Scene:
    if actions is None:
        # An agent could observe the frame, so before the step it must not reveal the true gains.
        state = state.copy()
        state.true_gains[:] = state.gains
        return block_scene(task, state, None, oracle="oracle, if the estimate holds")

    played = block_scene(task, _StateWithTrueBlock(state.table), actions)
    return played._replace(gains=state.true_gains[0], estimates=state.gains[0])
