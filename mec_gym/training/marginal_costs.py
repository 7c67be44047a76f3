"""A graph network for queues, which plays whole episodes and descends the model's marginal costs. No rule teaches it.

A bit that is served now costs this block's price, and saves its wait and the next block's price. Where the two agree
on average, the policy is optimal: that is the Euler equation of this convex problem.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from mec_gym.core import Episodes
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task
from mec_gym.three_node import Costs, State, Task
from mec_gym.training.graph import GraphLearner
from mec_gym.training.recipe import Recipe


@runtime_checkable
class HasGradients(Protocol):
    def play_with_gradients(self, state: State, actions: Array) -> tuple[Costs, Array, Array, Array]:
        """The costs; the derivatives, by each action, of the cost and of the work carried over; and work's price."""


class MarginalCostLearner(GraphLearner):
    """Each size has `recipe.envs` running episodes, and an update takes one step of one size's."""

    def __init__(self, recipe: Recipe, task: Task, options: Mapping[str, Any]) -> None:
        super().__init__(recipe, task, options)
        sizes = () if task.scenario.users else recipe.sizes or ()
        self._tasks = [task, *(make_task(task.env_id, **{**options, **size}) for size in sizes)]

    @property
    def _source(self) -> dict[str, Any]:
        return {"uses_oracle": False, "learned_from": "gradients"}

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        rng = np.random.default_rng(env_seed)
        lessons = [self._gradients(task, rng) for task in self._tasks]
        while self.steps < until_steps:
            self._descend(*next(lessons[self.steps // self._recipe.envs % len(lessons)]))
            on_progress(self.steps)

    def _gradients(self, task: Any, rng: np.random.Generator) -> Iterator[tuple[torch.Tensor, Array]]:
        """Each step's outputs and their gradient, once the next step's prices are known."""
        episodes, before = Episodes(task, count := self._recipe.envs), None
        episodes.start([rng] * count)
        # The first episodes are cut at random, so that a batch holds every stage of one.
        stops = rng.integers(1, task.steps + 1, count)
        while True:
            observations = episodes.observe()
            with torch.no_grad():
                wanted = self.outputs(task, observations).numpy()
            costs, direct, carried, prices = task.play_with_gradients(episodes.state, actions := wanted.clip(-1, 1))
            if before is not None:
                yield self.outputs(task, before[0]), (before[1] + before[2] * prices) / task.users
            episodes.advance(costs)
            # Past an action's limit, the cost goes on as a parabola.
            direct += (wanted - actions) * (np.abs(direct) + 0.1)
            is_over = episodes.ended | (episodes.clocks >= stops)
            is_cut = (is_over & ~episodes.ended)[:, None]
            before = observations, direct * ~is_cut, carried * ~is_cut
            if len(over := np.flatnonzero(is_over)):
                episodes.start([rng] * len(over), over)
                stops[over] = task.steps
