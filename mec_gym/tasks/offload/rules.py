"""The policies that need no training. Each takes its task, then a batch of observations."""

from mec_gym.engine import Baseline
from mec_gym.engine.coding import observed_blocks, optimal_actions
from mec_gym.model.block import GAINS
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array
from mec_gym.tasks.offload.task import OffloadTask


def scheme(task: OffloadTask, observations: Array, name: str) -> Array:
    return _run_optimally(task, observed_blocks(observations), name)


def mean_channel(task: OffloadTask, observations: Array) -> Array:
    """Optimal for the observed load on the average channel."""
    blocks = observed_blocks(observations)
    blocks[:, GAINS] = task.source.mean_gains
    return _run_optimally(task, blocks, "joint")


def _run_optimally(task: OffloadTask, blocks: Array, name: str) -> Array:
    return optimal_actions(blocks, task.system, SCHEME_NODES[name], task.late_price, task.options["power"])


BASELINES = {
    "oracle": Baseline.of(scheme, uses_oracle=True, name="joint"),
    **{name: Baseline.of(scheme, name=name) for name in ("local", "computation", "communication")},
    "mean-channel": Baseline.of(mean_channel),
}
