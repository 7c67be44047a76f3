"""The policies that need no training. Each takes its task, then a batch of observations."""

import numpy as np

from mec_gym.core import Baseline
from mec_gym.core.entry import fixed
from mec_gym.support.checks import Array
from mec_gym.tasks.pairing.task import PairingTask


def best_pairs(task: PairingTask, observations: Array) -> Array:
    return task.best_actions(task.observed(observations))


def nearest_helper(task: PairingTask, observations: Array) -> Array:
    return task.seen(observations).distance.argmin(axis=-1) + 1


def greedy_pairs(task: PairingTask, observations: Array) -> Array:
    """Take the pair that saves most, then the best of those still free, and so on."""
    savings_j = task.savings_j(task.observed(observations))
    actions, cells = np.zeros(savings_j.shape[:2], np.int64), np.arange(len(savings_j))
    for _ in range(min(task.users, task.helpers)):
        users, helpers = np.divmod(savings_j.reshape(len(cells), -1).argmax(axis=1), task.helpers)
        worthwhile = savings_j[cells, users, helpers] > 0
        actions[cells[worthwhile], users[worthwhile]] = helpers[worthwhile] + 1
        savings_j[cells, users, :] = savings_j[cells, :, helpers] = 0
    return actions


BASELINES = {
    "oracle": Baseline.of(best_pairs, uses_oracle=True),
    "greedy": Baseline.of(greedy_pairs),
    "nearest": Baseline.of(nearest_helper),
    "no-helper": Baseline.of(fixed, action=0),
}
