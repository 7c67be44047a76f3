"""One network for many systems. It can copy the oracle first, and then learns from several tries at each block."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mec_gym.tasks.registry import build
from mec_gym.three_node import State, Task
from mec_gym.training.gradient_estimates import cost_gradient
from mec_gym.training.imitation import ImitationLearner
from mec_gym.training.recipe import Recipe

# An update takes this many blocks from each episode in it. Their mean cost is the scale of that episode's system.
_GROUP, _EPISODE_BLOCKS, _UPDATES_A_DRAW = 16, 128, 128
_PROBE_PAIRS = 4
_TARGET_LIMIT = 0.6


class GeneralLearner(ImitationLearner):
    def __init__(self, recipe: Recipe, task: Task, options: Mapping[str, Any]) -> None:
        if recipe.envs % _GROUP:
            raise ValueError(f"For general, envs must be a multiple of {_GROUP}, got {recipe.envs}.")
        super().__init__(recipe, task)
        prices = [{}, *({"late_price": price} for price in recipe.late_prices or ())]
        self._tasks = [build(type(task), {**options, "episode_blocks": _EPISODE_BLOCKS, **price}) for price in prices]

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        recipe, rng = self._recipe, np.random.default_rng(env_seed)
        batches = [self._batches(task, rng) for task in self._tasks]
        while self.steps < until_steps:
            turn = self.steps // recipe.envs % len(self._tasks)
            task, state = self._tasks[turn], next(batches[turn])
            observations = task.observe(state)
            actions = self.outputs(observations)
            chosen = actions.detach().numpy()
            if self._is_copying:
                target = self._oracle(observations)
                gradient = np.sign(chosen - target.clip(-_TARGET_LIMIT, _TARGET_LIMIT))
            else:
                gradient = cost_gradient(task, state, chosen, recipe.noise_at(self.steps), rng, _PROBE_PAIRS, _GROUP)
            self._descend(actions, gradient)
            on_progress(self.steps)

    def _batches(self, task: Task, rng: np.random.Generator) -> Iterator[State]:
        """Steps in groups from one episode each, shuffled so that every update meets other systems."""
        episodes = _UPDATES_A_DRAW * self._recipe.envs // _EPISODE_BLOCKS
        while True:
            table = task.draw([rng] * episodes)[0].table[:-1].swapaxes(0, 1)
            groups = rng.permutation(table.reshape(-1, _GROUP, table.shape[-1]))
            yield from map(task.state_type, groups.reshape(_UPDATES_A_DRAW, -1, table.shape[-1]))
