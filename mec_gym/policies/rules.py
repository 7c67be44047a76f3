"""The policies that need no training. Each takes its task, then a batch of observations."""

import numpy as np
from gymnasium import spaces

from mec_gym.envs import Episodes, Task
from mec_gym.envs.binary import BinaryTask
from mec_gym.envs.coding import ACTION_SIZES, observed_blocks, optimal_actions
from mec_gym.envs.deadline import BLOCKS_LEFT, DeadlineTask, with_task
from mec_gym.envs.pairing import PairingTask
from mec_gym.model.block import DURATION, GAINS, TASK
from mec_gym.solvers.horizon import Outlook
from mec_gym.solvers.solution import SCHEME_NODES
from mec_gym.support.checks import Array


def random(task: Task, rng: np.random.Generator, observations: Array) -> Array:
    shape = (len(observations), *(task.action_space.shape or ()))
    if isinstance(task.action_space, spaces.Box):
        return rng.uniform(-1, 1, shape).astype(np.float32)
    return rng.integers(task.choices, size=shape)


def fixed(task: Task, observations: Array, action: int) -> Array:
    return np.full((len(observations), *(task.action_space.shape or ())), action)


def scheme(task: Task, observations: Array, name: str) -> Array:
    return _run_optimally(task, observed_blocks(observations), name)


def mean_channel(task: Task, observations: Array) -> Array:
    """Optimal for the observed load on the average channel."""
    blocks = observed_blocks(observations)
    blocks[:, GAINS] = task.source.mean_gains
    return _run_optimally(task, blocks, "joint")


def best_node(task: BinaryTask, observations: Array) -> Array:
    return task.best_nodes(observed_blocks(observations))


def even(task: DeadlineTask, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return _attempt(task, rows, rows[:, TASK] / np.maximum(rows[:, BLOCKS_LEFT], 1))


def all_now(task: DeadlineTask, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return _attempt(task, rows, rows[:, TASK])


def look_ahead(task: DeadlineTask, outlook: Outlook, observations: Array) -> Array:
    rows = task.observed_rows(observations)
    return _attempt(task, rows, task.causal_bits(rows, outlook))


def mean_outlook(task: DeadlineTask) -> Outlook:
    """The value function if every block to come were the average one."""
    return task.outlook_from(np.array([[0, np.mean(task.scenario.task.duration_s), *task.source.mean_gains]]))


class Clairvoyant:
    """Reads the blocks to come from `episodes`, so it serves only the environment that it was made for."""

    def __init__(self, task: DeadlineTask, episodes: Episodes | None) -> None:
        self.task, self.episodes = task, episodes

    def __call__(self, observations: Array) -> Array:
        if self.episodes is None or not np.array_equal(observations, self.episodes.observe()):
            raise ValueError(
                "The clairvoyant policy reads the future of one environment. Make it from a single or native vector "
                "environment, and give it that environment's latest observations."
            )
        rows, clocks = self.episodes.rows, self.episodes.clocks
        # Blocks already played become too short to matter, so one search serves episodes at any step.
        script = self.episodes.script.copy()
        script[np.arange(len(script))[:, None] < clocks, DURATION] = 1e-30
        script[0, :, TASK] = rows[:, TASK]
        bits = self.task.clairvoyant_bits(script)[np.minimum(clocks, self.task.steps - 1), np.arange(len(rows))]
        return _attempt(self.task, rows, np.where(rows[:, BLOCKS_LEFT] > 1, bits, rows[:, TASK]))


def best_pairs(task: PairingTask, observations: Array) -> Array:
    return task.best_actions(task.observed(observations)[0])


def nearest_helper(task: PairingTask, observations: Array) -> Array:
    return task.observed(observations)[1].argmin(axis=-1) + 1


def greedy_pairs(task: PairingTask, observations: Array) -> Array:
    """Take the pair that saves most, then the best of those still free, and so on."""
    savings_j = task.savings_j(task.observed(observations)[0])
    actions, cells = np.zeros(savings_j.shape[:2], np.int64), np.arange(len(savings_j))
    for _ in range(min(task.users, task.helpers)):
        users, helpers = np.divmod(savings_j.reshape(len(cells), -1).argmax(axis=1), task.helpers)
        worthwhile = savings_j[cells, users, helpers] > 0
        actions[cells[worthwhile], users[worthwhile]] = helpers[worthwhile] + 1
        savings_j[cells, users, :] = savings_j[cells, :, helpers] = 0
    return actions


def _run_optimally(task: Task, blocks: Array, name: str) -> Array:
    return optimal_actions(blocks, task.system, SCHEME_NODES[name], task.late_price)[
        :, : ACTION_SIZES[task.options["power"]]
    ]


def _attempt(task: DeadlineTask, rows: Array, bits: Array) -> Array:
    shares = np.divide(bits, rows[:, TASK], out=np.ones(len(rows)), where=rows[:, TASK] > 0)
    amounts = (2 * np.minimum(shares, 1) - 1).astype(np.float32)[:, None]
    if not task.allocates:
        return amounts
    blocks = with_task(rows, rows[:, TASK] * (0.5 + 0.5 * amounts[:, 0].astype(float)))
    return np.hstack([amounts, _run_optimally(task, blocks, "joint")])
