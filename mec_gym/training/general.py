"""The `general` learner: one network for many systems, trained with domain randomisation.

Each episode of the training scenario may draw its own system. For an observation s, the network's action is a = pi(s).

1. An optional first phase is behavioural cloning. Its loss is the absolute error |a - a*|, where a* is the oracle's
   action clipped to a narrower range.
2. The second phase is zeroth-order optimisation of the smoothed cost E[C(s, a + sigma z)], where C is the block's cost,
   z is standard normal noise, and sigma is the recipe's `noise`. See `smoothed_cost_gradient`.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mec_gym.tasks.registry import build_task
from mec_gym.three_node import State, Task
from mec_gym.training.gradient_estimates import smoothed_cost_gradient
from mec_gym.training.imitation import ImitationLearner
from mec_gym.training.recipe import Recipe

# A batch is made of groups of this many blocks from one episode. A group's mean cost is the scale of its system.
_GROUP_BLOCKS = 16
_EPISODE_BLOCKS = 128
_BATCHES_PER_DRAW = 128
_PERTURBATION_PAIRS = 4
# In behavioural cloning, the oracle's actions are clipped to plus or minus this.
_MAX_CLONED_ACTION = 0.6


class GeneralLearner(ImitationLearner):
    """The updates use the run's own late price and each of `recipe.late_prices` in turn."""

    def __init__(self, recipe: Recipe, task: Task, options: Mapping[str, Any]) -> None:
        if recipe.envs % _GROUP_BLOCKS != 0:
            raise ValueError(f"For general, envs must be a multiple of {_GROUP_BLOCKS}, got {recipe.envs}.")
        super().__init__(recipe, task)

        training_options = {**options, "episode_blocks": _EPISODE_BLOCKS}
        self._tasks = [build_task(type(task), training_options)]
        for late_price in recipe.late_prices or ():
            self._tasks.append(build_task(type(task), {**training_options, "late_price": late_price}))

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe = self._recipe
        rng = np.random.default_rng(env_seed)
        batches_by_task = [self._state_batches(task, rng) for task in self._tasks]
        while self.steps < until_steps:
            task_index = (self.steps // recipe.envs) % len(self._tasks)
            task = self._tasks[task_index]
            state = next(batches_by_task[task_index])
            observations = task.observe(state)
            outputs = self.outputs(observations)
            actions = outputs.detach().numpy()

            if self._is_cloning:
                targets = self._oracle(observations).clip(-_MAX_CLONED_ACTION, _MAX_CLONED_ACTION)
                gradient = np.sign(actions - targets)
            else:
                noise_std = recipe.noise_at(self.steps)
                gradient = smoothed_cost_gradient(
                    task, state, actions, noise_std, rng, pairs=_PERTURBATION_PAIRS, group_size=_GROUP_BLOCKS
                )
            self._update(outputs, gradient)
            on_progress(self.steps)

    def _state_batches(self, task: Task, rng: np.random.Generator) -> Iterator[State]:
        """Yield batches of states without end. The groups are shuffled, so that each batch holds different systems."""
        episodes = _BATCHES_PER_DRAW * self._recipe.envs // _EPISODE_BLOCKS
        while True:
            inputs, _ = task.draw([rng] * episodes)
            # The last row follows an episode's last step, and is never played.
            rows_by_episode = inputs.table[:-1].swapaxes(0, 1)
            row_width = rows_by_episode.shape[-1]
            groups = rng.permutation(rows_by_episode.reshape(-1, _GROUP_BLOCKS, row_width))
            for batch in groups.reshape(_BATCHES_PER_DRAW, -1, row_width):
                yield task.state_type(batch)
