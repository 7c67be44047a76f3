"""A learner's environments, whose steps all count against one budget, and which repeat under the run's seed."""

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
from mec_gym.interop.wrappers import describe, wrappers_in_call
from mec_gym.scoring.evaluation import episode_seed
from mec_gym.support.usage import running_code_of
from mec_gym.tasks import plain_id
from mec_gym.track.run_log import Event, Feedback, RunLog


class _StepCounter:
    """Listens to every step, whatever wraps the environment."""

    def __init__(self, log: RunLog, episodes: Episodes) -> None:
        self._log = log
        self._episodes = episodes
        self._task = episodes.task

    def __call__(self, step: Step) -> None:
        if self._episodes.task is not self._task or not self._task.has_recorded_options():
            raise _changes_the_task("setting its task, its late price or its parameters")
        # Under next-step autoreset, the call after an episode's end only resets that environment.
        is_running = step.clocks < self._episodes.lengths
        if step.clocks[0] == 0:  # Wrappers may have been added since the reset.
            _log_wrappers(self._log, self._task)
        self._log.add_steps(int(is_running.sum()), self._feedback())

    def _feedback(self) -> Feedback:
        if len(self._episodes.listeners) > 1:  # The one wrapper that listens too is `RegretInfo`.
            return Feedback.REGRET
        return Feedback.LOG_REWARD if self._task.log_reward else Feedback.REWARD


class CountedEnv(MecEnv):
    log: RunLog

    @property
    def np_random(self) -> np.random.Generator:
        """Where Gymnasium would seed it from the system's entropy, it follows from the run's seed."""
        if self._np_random is None:
            (seed,) = _default_seeds(self.log, 1)
            self._np_random, self._np_random_seed = seeding.np_random(seed)
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator
        self._np_random_seed = -1  # This is Gymnasium's word for an unknown seed.

    def reset(self, *, seed: int | None = None, options: Mapping[str, object] | None = None) -> Any:
        _log_reset(self.log, self.task, [seed], options)
        with running_code_of("task"):
            return super().reset(seed=seed, options=options)

    def step(self, action: ArrayLike) -> Any:
        with running_code_of("task"):
            return super().step(action)

    def notes(self) -> list[str]:
        """Its `step` changes no cost."""
        return []


class CountedVectorEnv(MecVectorEnv):
    log: RunLog

    def reset(self, *, seed: Any = None, options: Mapping[str, object] | None = None) -> Any:
        _log_reset(self.log, self.task, self._seeds(seed), options)
        with running_code_of("task"):
            return super().reset(seed=seed, options=options)

    def step(self, actions: ArrayLike) -> Any:
        with running_code_of("task"):
            return super().step(actions)

    def _seed_each(self, which: Sequence[int], seeds: Sequence[int | None]) -> None:
        unseeded = [index for index in which if seeds[index] is None and self._rngs[index] is None]
        seeds = list(seeds)
        if unseeded:
            for index, seed in zip(unseeded, _default_seeds(self.log, len(unseeded)), strict=True):
                seeds[index] = seed
        super()._seed_each(which, seeds)

    def _change_task(self, task: object, options: dict[str, object] | None) -> None:
        raise _changes_the_task("set_attr of an option")


@dataclass(frozen=True)
class EnvMaker:
    """The `make_env` of a learner. It can be sent to worker processes."""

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
        **others: object,
    ) -> Any:
        """One environment or, with `num_envs`, the native vector environment."""
        if others:
            raise _changes_the_task(", ".join(f"{name}={value!r:.40}" for name, value in others.items()))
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
        """What is made from it counts against the budget too."""
        options = self.options
        if not env.task.scenario.has_function:  # A channel function may have no name to import it by.
            options = {name: env.task.options.get(name, value) for name, value in options.items()}
        arguments = {"maker": {"env_id": self.env_id, "options": options, "log": asdict(self.log)}, "reward": reward}
        if env.render_mode is not None:
            arguments["render_mode"] = env.render_mode
        entry_point = f"{__name__}:{make_from_spec.__name__}"
        spec = EnvSpec(plain_id(self.env_id), entry_point, kwargs=arguments)
        if isinstance(env, CountedVectorEnv):
            spec.vector_entry_point = entry_point
            spec.kwargs |= {"num_envs": env.num_envs, "autoreset_mode": env.autoreset_mode.value}
        return spec

    def _seed_spaces(self, env: CountedEnv | CountedVectorEnv) -> None:
        """Random actions repeat too. The spaces are copied first, since a task's class may share them."""
        names = ["action_space", "observation_space"]
        if isinstance(env, CountedVectorEnv):
            names += ["single_action_space", "single_observation_space"]
        for name, seed in zip(names, self.log.next_seeds(len(names)) or (), strict=False):
            space = copy.deepcopy(getattr(env, name))
            space.seed(seed)
            setattr(env, name, space)


def make_from_spec(maker: Mapping[str, Any], **arguments: Any) -> Any:
    """The entry point of the environments' specs."""
    make_env = EnvMaker(maker["env_id"], maker["options"], RunLog(**maker["log"]))
    return make_env(**arguments)


def _default_seeds(log: RunLog, count: int) -> Sequence[int | None]:
    """For environments that are first reset without a seed."""
    seeds = log.next_seeds(count)
    if seeds is None:
        log.add_event(Event.UNSEEDED_WORKER, "reset")
        return [None] * count
    return seeds


def _log_reset(log: RunLog, task: Problem, seeds: Sequence[int | None], options: Mapping[str, object] | None) -> None:
    if options and options.get("block") is not None:
        raise _changes_the_task("choosing a block at reset")
    first_scored = episode_seed(SUITE_SEED, 0)
    for seed in seeds:
        if isinstance(seed, int) and first_scored <= seed < first_scored + log.scored_episodes:
            log.add_event(Event.SCORED_SEED, str(seed))
    _log_wrappers(log, task)


def _log_wrappers(log: RunLog, task: Problem) -> None:
    if log.is_in_worker_process:
        log.add_event(Event.IN_WORKER, "stepped")
    for layer in map(describe, wrappers_in_call()):
        if layer.limit < task.steps:
            log.add_event(Event.WRAPPED, layer.name)


def _changes_the_task(what: str) -> ValueError:
    return ValueError(
        f"A learner may choose num_envs, reward and autoreset_mode, and nothing that changes the task. Got {what}."
    )
