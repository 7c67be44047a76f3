"""Score a policy on a user's own wrapped environment, and leave that environment as it was.

The "bare" environment is the `MecEnv` inside all the wrappers. The score is computed from the steps that reach the bare
environment, so whatever a wrapper does to rewards does not affect it.
"""

import copy
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from mec_gym.core import Problem
from mec_gym.core.episodes import Step
from mec_gym.envs.single import MecEnv
from mec_gym.interop.wrappers import (
    Spaces,
    WrapperInfo,
    describe_wrapper,
    frozen_wrappers,
    split_wrappers,
    statistics_fingerprint,
)
from mec_gym.support.checks import Array
from mec_gym.support.generators import preserve_global_generators
from mec_gym.support.notes import USE_SCORED_ENV

# Wrappers may take several decisions for one block. After this many, they are assumed never to step the environment.
_MAX_IDLE_STEPS = 10_000
# A wrapper may pass a cost on in single precision, which does not count as changing it.
_COST_TOLERANCE = 1e-5
_NO_BLOCK_PLAYED = "The wrappers played no block. They must step the environment that they are given."

# This is what Gymnasium's `step` returns: the observation, the reward, `terminated`, `truncated` and the info.
StepResult = tuple[Any, Any, bool, bool, Any]


class _StepListener(partial[None]):
    """A callback for the bare environment's steps, which does nothing once it has been copied or pickled.

    A policy may copy its environment to look ahead. Steps taken on a copy are not scored.
    """

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (id,)  # `id` serves as a function of one argument that has no effect.


class WrappedEnv:
    """A user's wrapped environment, together with the bare environment inside it.

    Between `start_scoring` and `stop_scoring`, the bare environment plays the task that is being scored, and its steps
    are recorded. The arguments and results of all public methods can be pickled, so that a `WorkerEnvProxy` can call
    them in another process.

    Attributes:
        outer: the outermost wrapper, or the bare environment if there is none.
        bare: the bare environment.
    """

    # Every reset draws a new table of inputs, so the identity of that table tells one episode from another.
    _scored_inputs: object = None

    def __init__(self, outer: Any, bare: MecEnv) -> None:
        self.outer = outer
        self.bare = bare

    def layers(self) -> list[WrapperInfo]:
        """Return a description of each wrapper, from the outside in."""
        return [describe_wrapper(wrapper) for wrapper in self._wrappers()]

    def notes(self) -> list[str]:
        return self.bare.notes()

    def spaces(self) -> Spaces:
        """Return the observation space and the action space outside all wrappers."""
        return self.outer.observation_space, self.outer.action_space

    def has_action_masks(self) -> bool:
        return isinstance(self.outer, gym.Env) and self.outer.has_wrapper_attr("action_masks")

    def action_masks(self) -> Array:
        get_masks = self.outer.get_wrapper_attr("action_masks")
        return np.asarray(get_masks())

    def get_wrapper_attr(self, name: str) -> object:
        return self.outer.get_wrapper_attr(name)

    def start_scoring(
        self,
        task: Problem,
        statistics: Mapping[str, object],
        limit: int | None,
        perturb: Callable[[Array], Array] | None,
    ) -> None:
        """Switch the bare environment to `task`, freeze the wrappers, and start to record steps.

        Args:
            task: the task to score on. It must have the same spaces as the environment's own.
            statistics: running statistics by `WrapperInfo.key`, for the wrappers whose own are empty.
            limit: the largest number of steps of an episode that are scored, or None for all.
            perturb: a function that is applied to every action, as in `Episodes`.
        """
        self._check_spaces(task)
        task = self._with_own_reward(task)

        self._max_steps = limit or task.steps
        self._recorded_steps: list[Step] = []
        self._scoring_notes: list[str] = []
        self._initial_fingerprints: list[bytes] = []
        self._idle_steps = 0
        self._is_disturbed = False
        self._calling_thread: int | None = None  # This is set while a thread is inside our `reset` or `step`.

        with ExitStack() as undo:
            undo.enter_context(preserve_global_generators())
            undo.enter_context(self.bare.temporary_task(task, _StepListener(self._record_step), perturb))
            undo.enter_context(frozen_wrappers([self.bare], None, {}))  # A subclass may have state of its own.
            self._env = undo.enter_context(frozen_wrappers(self._wrappers(), self.bare, statistics))
            self._undo = undo.pop_all()

    def stop_scoring(self) -> list[str]:
        """Restore the environment and its wrappers. Return notes on why the score may be misleading."""
        self._undo.close()
        if self._is_disturbed:
            note = f"Another thread, or the policy, stepped or reset the environment. {USE_SCORED_ENV}"
            self._scoring_notes.append(note)
        return self._scoring_notes

    def is_disturbed(self) -> bool:
        """Return whether anything other than the scoring loop has stepped or reset the bare environment."""
        return self._is_disturbed

    def prepare_episode(self, seed: int) -> None:
        """Make the next reset start a scored episode with the blocks of `seed`."""
        # The generator is set directly, because a wrapper may fail to pass on the seed of `reset`.
        self.bare.np_random = np.random.default_rng(seed)
        self._scored_inputs = None
        self._recorded_steps.clear()

    def reset(self, seed: int | None) -> tuple[Any, Any]:
        """Reset the wrappers, and return their observation and info."""
        result = self._call_wrappers(self._env.reset, seed=seed)
        if self._scored_inputs is None:
            self._scored_inputs = self.bare.episodes.inputs
            if not self._initial_fingerprints:
                self._initial_fingerprints = self._statistics_fingerprints()
        return result

    def step(self, action: object) -> tuple[StepResult, bool]:
        """Step the wrappers. Return their result, and whether the scored episode is over in the bare environment."""
        episodes = self.bare.episodes
        if episodes.inputs is not self._inputs_after_last_call:
            self._is_disturbed = True

        earlier_step_count = len(self._recorded_steps)
        result = self._call_wrappers(self._env.step, action)
        new_steps = self._recorded_steps[earlier_step_count:]

        if new_steps:
            self._idle_steps = 0
        else:
            self._idle_steps += 1
        if self._idle_steps > _MAX_IDLE_STEPS:
            raise ValueError(_NO_BLOCK_PLAYED)

        was_reset = episodes.inputs is not self._scored_inputs
        is_over = was_reset or episodes.has_ended(0) or len(self._recorded_steps) >= self._max_steps
        if new_steps and not is_over:
            self._note_changed_costs(result, new_steps)
        return result, is_over

    def scored_steps(self) -> list[Step]:
        """Return the recorded steps of the scored episode."""
        inputs = self._scored_inputs
        if self._recorded_steps and self._is_disturbed:
            inputs = self._recorded_steps[0].inputs

        steps = [step for step in self._recorded_steps if step.inputs is inputs]
        if not steps:
            raise ValueError(_NO_BLOCK_PLAYED)
        return steps[: self._max_steps]

    def note_changed_statistics(self, seed: int) -> None:
        """Add a note for each wrapper whose statistics changed during scoring. Call this after the last episode."""
        if self._statistics_fingerprints() != self._initial_fingerprints:
            # Statistics that a wrapper starts anew in each episode have not drifted, so compare them after a reset.
            self._call_wrappers(self._env.reset, seed=seed)

        for wrapper, initial in zip(self._wrappers(), self._initial_fingerprints, strict=True):
            if statistics_fingerprint(wrapper) != initial:
                self._scoring_notes.append(
                    f"The statistics of {type(wrapper).__name__} could not be frozen, and moved while it was scored. "
                    "Give it an attribute training = True, and let it update them only while that is true. "
                    f"{USE_SCORED_ENV}"
                )

    def _check_spaces(self, task: Problem) -> None:
        own_task = self.bare.task
        if own_task.observation_space != task.observation_space or own_task.action_space != task.action_space:
            raise ValueError(
                f"The wrappers do not fit: they wrap {own_task.interface}, and this {task.env_id} is {task.interface}. "
                "Check the environment's id and options."
            )

    def _with_own_reward(self, task: Problem) -> Problem:
        """Return `task` with the environment's own kind of reward, which a wrapper may show to the policy."""
        own_task = self.bare.task
        if own_task.options["reward"] == task.options["reward"]:
            return task

        changed_task = copy.copy(task)
        changed_task.options = task.options | {"reward": own_task.options["reward"]}
        changed_task.log_reward = own_task.log_reward
        return changed_task

    def _call_wrappers(self, method: Callable[..., Any], *args: object, **kwargs: object) -> Any:
        """Call the wrappers' `reset` or `step`, and keep what is needed to detect calls from elsewhere."""
        self._calling_thread = threading.get_ident()
        try:
            return method(*args, **kwargs)
        finally:
            self._calling_thread = None
            self._inputs_after_last_call = self.bare.episodes.inputs

    def _wrappers(self) -> list[Any]:
        wrappers, innermost = split_wrappers(self.outer)
        if innermost is not self.bare:
            # The innermost object holds the bare environment without being a wrapper, as a user's own class may.
            wrappers.append(innermost)
        return wrappers

    def _statistics_fingerprints(self) -> list[bytes]:
        return [statistics_fingerprint(wrapper) for wrapper in self._wrappers()]

    def _record_step(self, step: Step) -> None:
        if threading.get_ident() != self._calling_thread:
            self._is_disturbed = True
        actions = np.array(step.actions)  # This is a copy, because a wrapper may reuse its array.
        self._recorded_steps.append(step._replace(actions=actions))

    def _note_changed_costs(self, result: StepResult, steps: list[Step]) -> None:
        """Add a note if the wrappers' info reports other costs than the bare environment did in `steps`."""
        terminated, truncated = result[2:4]
        if terminated or truncated:  # The end of an episode may add a charge.
            return
        info = result[-1]
        if not isinstance(info, Mapping) or self._scoring_notes:
            return

        task = self.bare.task
        for key in task.accounting().reported_keys:
            row = task.common_info_keys.index(key)
            values = [step.quantities.table[row].item() for step in steps]
            reported = info.get(key, values[-1])
            if reported == values[-1]:
                continue

            # A wrapper that plays several blocks in one step may report the cost of any of them, or their sum.
            acceptable = [*values, sum(values)]
            if not np.isclose(reported, acceptable, rtol=_COST_TOLERANCE, atol=0).any():
                self._scoring_notes.append(
                    f"A wrapper changes {key}, and the score counts only the costs of the task, as its oracle does. "
                    "To score other costs, write a Task. A ScoredEnv also counts only the task's."
                )
                return
