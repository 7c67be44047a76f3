"""The policies that need no training. Each takes its task, then a batch of observations."""

from dataclasses import replace

from mec_gym.core import Baseline
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.imperfect_csi.task import ImperfectCsiTask
from mec_gym.tasks.offload.task import OffloadTask

# Float32 observations hide about this much of a gain, which matters on a link with no error.
_HIDDEN = 4e-6


def oracle(task: ImperfectCsiTask, observations: Array) -> Array:
    state = task.observed_state(observations)
    if not state.error_gains.any():
        return planned(task, observations)
    state.gains[:] *= 1 - _HIDDEN
    return task.actions_for(state, task.optimal_allocation(state))


def planned(task: ImperfectCsiTask, observations: Array, with_margin: bool = False, scheme: str = "joint") -> Array:
    """Optimal if each link had its mean gain given the estimate, or that less the tuned margin."""
    state = task.observed_state(observations)
    if scheme == "joint" and state.error_gains.any():
        state.gains[:] *= 1 - _HIDDEN
        return task.actions_for(state, task.plan_with_margin(state, task.margin_db if with_margin else 0.0))
    return task.best_actions(OffloadTask.observe(task, state), SCHEME_NODES[scheme])


BASELINES = {
    "oracle": Baseline.of(oracle, uses_oracle=True),
    "local": Baseline.of(planned, scheme="local"),
    # Derived powers always have the margin.
    "certainty-equivalent": replace(Baseline.of(planned), listed=lambda task: task.options["power"] == "agent"),
    "margin": Baseline.of(planned, with_margin=True),
}
