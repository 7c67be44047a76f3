"""The environments that a learner gets from `make_env`.

All their steps count against the run's one budget, and all their randomness follows from the run's seed. They refuse
any change to the task.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from mec_gym.benchmark.suite import SUITE_SEED
from mec_gym.core import Episodes, Problem
from mec_gym.core.episodes import Step
from mec_gym.envs.single import MecEnv
from mec_gym.envs.vector import MecVectorEnv
from mec_gym.interop.wrappers import describe_wrapper, wrappers_in_call
from mec_gym.scoring.scored_episodes import episode_seed
from mec_gym.support.checks import Array
from mec_gym.support.usage import running_code_of
from mec_gym.tasks import registered_id
from mec_gym.track.run_log import Event, Feedback, RunLog


class _StepCounter:
    """Adds each step to the run's log. It listens inside the environment, so no wrapper can hide a step."""

    def __init__(self, log: RunLog, episodes: Episodes) -> None:
        self._log = log
        self._episodes = episodes
        self._task = episodes.task

    def __call__(self, step: Step) -> None:
        if self._episodes.task is not self._task or not self._task.has_recorded_options():
            raise _task_change_error("setting its task, its late price or its parameters")
        # Under next-step autoreset, the call after an episode's end only resets that environment.
        is_running = step.clocks < self._episodes.lengths
        # Wrappers may have been added since the reset, so they are logged again on an episode's first step.
        if step.clocks[0] == 0:
            _log_wrappers(self._log, self._task)
        self._log.add_steps(int(is_running.sum()), self._feedback())

    def _feedback(self) -> Feedback:
        # The only other listener is the wrapper `RegretInfo`, which shows the learner the oracle's cost.
        if len(self._episodes.listeners) > 1:
            return Feedback.REGRET
        return Feedback.LOG_REWARD if self._task.log_reward else Feedback.REWARD


class CountedEnv(MecEnv):
    """A single environment that reports to a run's log.

    Its `reset` and `step` are marked as the task's code, so a solver that they call is not held against the learner.
    """

    log: RunLog

    @property
    def np_random(self) -> np.random.Generator:
        """The random generator. If it has no seed yet, it gets one from the run, not from the system's entropy."""
        if self._np_random is None:
            (seed,) = _default_seeds(self.log, 1)
            self._np_random, self._np_random_seed = seeding.np_random(seed)
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator
        self._np_random_seed = -1  # Gymnasium uses -1 for an unknown seed.

    def reset(
        self, *, seed: int | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        _log_reset(self.log, self.task, [seed], options)
        with running_code_of("task"):
            return super().reset(seed=seed, options=options)

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        with running_code_of("task"):
            return super().step(action)

    def notes(self) -> list[str]:
        """Return no notes. This class overrides `step`, but changes no cost."""
        return []


class CountedVectorEnv(MecVectorEnv):
    """The vector form of `CountedEnv`."""

    log: RunLog

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Mapping[str, object] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        _log_reset(self.log, self.task, self._seeds(seed), options)
        with running_code_of("task"):
            return super().reset(seed=seed, options=options)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        with running_code_of("task"):
            return super().step(actions)

    def _seed_generators(self, which: Sequence[int], seeds: Sequence[int | None]) -> None:
        """Seed the selected environments. One that has never had a seed gets one from the run."""
        unseeded = [index for index in which if seeds[index] is None and self._rngs[index] is None]
        seeds = list(seeds)
        if unseeded:
            for index, seed in zip(unseeded, _default_seeds(self.log, len(unseeded)), strict=True):
                seeds[index] = seed
        super()._seed_generators(which, seeds)

    def _change_task(self, task: object, options: dict[str, object] | None) -> None:
        raise _task_change_error("set_attr of an option")


@dataclass(frozen=True)
class EnvMaker:
    """The `make_env` function that a learner receives. It can be pickled, and so sent to worker processes."""

    env_id: str
    options: Mapping[str, Any]
    log: RunLog

    def __call__(
        self,
        num_envs: int | None = None,
        reward: str = "energy",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **other_options: object,
    ) -> CountedEnv | CountedVectorEnv:
        """Return a single environment or, if `num_envs` is given, a native vector environment."""
        if other_options:
            assignments = [f"{name}={value!r:.40}" for name, value in other_options.items()]
            raise _task_change_error(", ".join(assignments))

        options: dict[str, Any] = {**self.options, "reward": reward, "render_mode": render_mode}
        env: CountedEnv | CountedVectorEnv
        with running_code_of("task"):
            if num_envs is None:
                env = CountedEnv(self.env_id, **options)
            else:
                env = CountedVectorEnv(self.env_id, num_envs, autoreset_mode, **options)

        env.log = self.log
        env.episodes.listeners = (_StepCounter(self.log, env.episodes),)
        env.spec = self._spec(env, reward)
        self._seed_spaces(env)
        return env

    def _spec(self, env: CountedEnv | CountedVectorEnv, reward: str) -> EnvSpec:
        """Return a spec for the environment, such that environments made from it count against the budget too."""
        options = self.options
        # The task's recorded options are plain data, so they are preferred. They cannot replace a channel function,
        # which may have no name to import it by.
        if not env.task.scenario.has_function:
            options = {name: env.task.options.get(name, value) for name, value in options.items()}
        maker = {"env_id": self.env_id, "options": options, "log": asdict(self.log)}
        arguments = {"maker": maker, "reward": reward}
        if env.render_mode is not None:
            arguments["render_mode"] = env.render_mode

        entry_point = f"{__name__}:{make_from_spec.__name__}"
        spec = EnvSpec(registered_id(self.env_id), entry_point, kwargs=arguments)
        if isinstance(env, CountedVectorEnv):
            spec.vector_entry_point = entry_point
            spec.kwargs["num_envs"] = env.num_envs
            spec.kwargs["autoreset_mode"] = env.autoreset_mode.value
        return spec

    def _seed_spaces(self, env: CountedEnv | CountedVectorEnv) -> None:
        """Seed the spaces, so that sampled actions are reproducible too."""
        names = ["action_space", "observation_space"]
        if isinstance(env, CountedVectorEnv):
            names += ["single_action_space", "single_observation_space"]
        seeds = self.log.next_seeds(len(names))
        if seeds is None:
            return
        for name, seed in zip(names, seeds, strict=True):
            # All instances of a task's class may share one space, so each environment seeds a copy.
            space = copy.deepcopy(getattr(env, name))
            space.seed(seed)
            setattr(env, name, space)


def make_from_spec(maker: Mapping[str, Any], **arguments: Any) -> CountedEnv | CountedVectorEnv:
    """Make an environment from the arguments in a spec. This is the entry point that `EnvMaker` puts in its specs."""
    make_env = EnvMaker(maker["env_id"], maker["options"], RunLog(**maker["log"]))
    return make_env(**arguments)


def _default_seeds(log: RunLog, count: int) -> Sequence[int | None]:
    """Return seeds for environments that are first reset without one. Outside the learner's thread they are None."""
    seeds = log.next_seeds(count)
    if seeds is None:
        log.add_event(Event.UNSEEDED_WORKER, "reset")
        return [None] * count
    return seeds


def _log_reset(log: RunLog, task: Problem, seeds: Sequence[int | None], options: Mapping[str, object] | None) -> None:
    """Refuse a reset that chooses its block, and log any seed that belongs to a scored episode."""
    if options and options.get("block") is not None:
        raise _task_change_error("choosing a block at reset")
    first_scored_seed = episode_seed(SUITE_SEED, 0)
    for seed in seeds:
        if isinstance(seed, int) and first_scored_seed <= seed < first_scored_seed + log.scored_episodes:
            log.add_event(Event.SCORED_SEED, str(seed))
    _log_wrappers(log, task)


def _log_wrappers(log: RunLog, task: Problem) -> None:
    """Log each wrapper on the call stack that may change what the policy sees or does."""
    if log.is_in_worker_process:
        log.add_event(Event.IN_WORKER, "stepped")
    for wrapper in wrappers_in_call():
        layer = describe_wrapper(wrapper)
        # `passive_steps` is the length of the longest episode in which the wrapper certainly changes nothing.
        if layer.passive_steps < task.steps:
            log.add_event(Event.WRAPPED, layer.name)


def _task_change_error(change: str) -> ValueError:
    return ValueError(
        f"A learner may choose num_envs, reward and autoreset_mode, and nothing that changes the task. Got {change}."
    )
