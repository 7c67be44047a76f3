"""The `graph` learner on tasks with queues: a model-based policy gradient that solves the Euler equation.

The graph network plays whole episodes and learns from the model's own derivatives. It imitates no oracle and no rule.

The loss is an episode's total cost. For one user, let a_t be the action in block t, C_t the block's cost, and q_{t+1}
the backlog that is carried into the next block. The gradient of the loss with respect to the action is estimated as

    g_t = dC_t/da_t + (dq_{t+1}/da_t) p_{t+1},

where p_{t+1} is the marginal cost of the last bit that is served in the next block. Under an optimal policy, that is
also the marginal cost of the backlog, by the envelope theorem. In words, serving a bit now costs this block's marginal
cost, and saves the bit's waiting cost and the next block's marginal cost. The policy is optimal where the two agree on
average. That condition, E[g_t] = 0, is the Euler equation of this convex problem.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch

from mec_gym.core import Episodes, Problem
from mec_gym.support.checks import Array
from mec_gym.tasks import make_task
from mec_gym.three_node import Costs, State, Task
from mec_gym.training.graph import GraphLearner, further_sizes
from mec_gym.training.recipe import Recipe

# Beyond an action's limit, the cost is extended as a parabola with at least this curvature.
_MIN_CURVATURE = 0.1


@runtime_checkable
class DifferentiableTask(Protocol):
    """A task that gives the derivatives which this learner needs."""

    def play_with_gradients(self, state: State, actions: Array) -> tuple[Costs, Array, Array, Array]:
        """Return the block's costs, followed by dC_t/da_t, dq_{t+1}/da_t and p_t, each as `[n, users]`."""


class _PendingStep(NamedTuple):
    """A step whose gradient still needs the marginal costs of the next block."""

    observations: Array
    cost_slopes: Array  # This is dC_t/da_t.
    backlog_slopes: Array  # This is dq_{t+1}/da_t.


class MarginalCostLearner(GraphLearner):
    """Each size has `recipe.envs` running episodes. An update uses one step of all the episodes of one size."""

    def __init__(self, recipe: Recipe, task: Task, options: Mapping[str, Any]) -> None:
        super().__init__(recipe, task, options)
        self._tasks: list[Problem] = [task]
        for size in further_sizes(recipe, task):
            self._tasks.append(make_task(task.env_id, **{**options, **size}))

    @property
    def _provenance(self) -> dict[str, object]:
        return {"uses_oracle": False, "learned_from": "gradients"}

    def learn(self, until_steps: int, env_seed: int, on_progress: Callable[[int], None]) -> None:
        rng = np.random.default_rng(env_seed)
        batches_by_task = [self._outputs_and_gradients(task, rng) for task in self._tasks]
        while self.steps < until_steps:
            task_index = (self.steps // self._recipe.envs) % len(self._tasks)
            outputs, gradient = next(batches_by_task[task_index])
            self._update(outputs, gradient)
            on_progress(self.steps)

    def _outputs_and_gradients(self, task: Any, rng: np.random.Generator) -> Iterator[tuple[torch.Tensor, Array]]:
        """Play episodes without end, and yield each step's outputs with g_t as soon as p_{t+1} is known.

        The task is both a `Team` and a `DifferentiableTask`, which no annotation can express.
        """
        episode_count = self._recipe.envs
        episodes = Episodes(task, episode_count)
        episodes.start([rng] * episode_count)
        # The first episodes are cut short at random steps, so that later batches hold every stage of an episode.
        stop_steps = rng.integers(1, task.steps + 1, episode_count)

        previous: _PendingStep | None = None
        while True:
            observations = episodes.observe()
            with torch.no_grad():
                unclipped_actions = self.outputs(task, observations).numpy()
            actions = unclipped_actions.clip(-1, 1)
            costs, cost_slopes, backlog_slopes, marginal_costs = task.play_with_gradients(episodes.state, actions)

            if previous is not None:
                gradient = previous.cost_slopes + previous.backlog_slopes * marginal_costs
                yield self.outputs(task, previous.observations), gradient / task.users
            episodes.advance(costs)

            # This term pulls an action that is beyond its limit back towards the limit.
            cost_slopes += (unclipped_actions - actions) * (np.abs(cost_slopes) + _MIN_CURVATURE)

            # An episode that is cut short never shows its next marginal cost, so its last step gets no gradient.
            is_over = episodes.ended | (episodes.clocks >= stop_steps)
            is_cut_short = is_over & ~episodes.ended
            has_gradient = ~is_cut_short[:, None]
            previous = _PendingStep(observations, cost_slopes * has_gradient, backlog_slopes * has_gradient)

            restarted = np.flatnonzero(is_over)
            if len(restarted) > 0:
                episodes.start([rng] * len(restarted), restarted)
                stop_steps[restarted] = task.steps
