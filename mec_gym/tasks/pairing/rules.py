"""The policies for `MecPairing-v0` that need no training. Each takes its task and a batch of observations."""

import numpy as np

from mec_gym.core import Baseline
from mec_gym.core.entry import fixed
from mec_gym.support.checks import Array
from mec_gym.tasks.pairing.task import PairingTask


def best_pairs(task: PairingTask, observations: Array) -> Array:
    """Return the assignment with the least total cost."""
    return task.best_actions(task.observed_users(observations))


def nearest_helper(task: PairingTask, observations: Array) -> Array:
    """Let each user ask for its nearest helper, even if other users ask for the same one."""
    log_distances = task.observation_parts(observations).distance
    return log_distances.argmin(axis=-1) + 1


def greedy_pairs(task: PairingTask, observations: Array) -> Array:
    """Take the pair that saves most, then the best pair of the remaining users and helpers, and so on."""
    savings_j = task.savings_j(task.observed_users(observations))
    steps = np.arange(len(savings_j))
    actions = np.zeros(savings_j.shape[:2], np.int64)
    for _ in range(min(task.users, task.helpers)):
        best_pair = savings_j.reshape(len(steps), -1).argmax(axis=1)
        users, helpers = np.divmod(best_pair, task.helpers)
        is_worthwhile = savings_j[steps, users, helpers] > 0
        actions[steps[is_worthwhile], users[is_worthwhile]] = helpers[is_worthwhile] + 1

        # Neither this user nor this helper can be chosen again.
        savings_j[steps, users, :] = 0
        savings_j[steps, :, helpers] = 0
    return actions


BASELINES = {
    "oracle": Baseline.of(best_pairs, uses_oracle=True),
    "greedy": Baseline.of(greedy_pairs),
    "nearest": Baseline.of(nearest_helper),
    "no-helper": Baseline.of(fixed, action=0),
}
