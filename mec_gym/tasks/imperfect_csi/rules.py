"""The policies for `MecImperfectCSI-v0` that need no training. Each takes its task and a batch of observations."""

from dataclasses import replace

from mec_gym.core import Baseline
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.imperfect_csi.task import ImperfectCsiTask
from mec_gym.tasks.offload.task import OffloadTask

# A gain from a float32 observation may be too high by about this share. The policies take it off, since a link without
# an error gets no other margin.
_FLOAT32_MARGIN = 4e-6


def oracle(task: ImperfectCsiTask, observations: Array) -> Array:
    """Play the allocation of least expected cost."""
    state = task.observed_state(observations)
    if not state.error_gains.any():
        return certainty_equivalent(task, observations)
    state.gains[:] *= 1 - _FLOAT32_MARGIN
    return task.actions_for(state, task.optimal_allocation(state))


def certainty_equivalent(
    task: ImperfectCsiTask, observations: Array, with_margin: bool = False, scheme: str = "joint"
) -> Array:
    """Play what would be optimal under `scheme` if each link had its mean gain given the estimate.

    `with_margin` lowers those gains by the task's tuned fade margin.
    """
    state = task.observed_state(observations)
    if scheme == "joint" and state.error_gains.any():
        state.gains[:] *= 1 - _FLOAT32_MARGIN
        margin_db = task.margin_db if with_margin else 0.0
        return task.actions_for(state, task.plan_with_margin(state, margin_db))

    # The errors play no part if there are none or if nothing is sent, so the policy of `MecOffload-v0` applies.
    offload_observations = OffloadTask.observe(task, state)
    return task.best_actions(offload_observations, SCHEME_NODES[scheme])


BASELINES = {
    "oracle": Baseline.of(oracle, uses_oracle=True),
    "local": Baseline.of(certainty_equivalent, scheme="local"),
    # Powers that the task derives always include the margin, so this policy is listed only if the agent sets them.
    "certainty-equivalent": replace(
        Baseline.of(certainty_equivalent), listed=lambda task: task.options["power"] == "agent"
    ),
    "margin": Baseline.of(certainty_equivalent, with_margin=True),
}


# Pickles of earlier releases use this name.
planned = certainty_equivalent
