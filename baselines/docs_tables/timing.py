"""Tools that the scripts which measure speed share."""

import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mec_gym.support.progress import progress_bar

ROUNDS = 9


class Workload(NamedTuple):
    """A function to time, and the number of units of work, such as blocks or steps, that one call of it does."""

    run: Callable[[], object]
    units: int


def seconds_per_unit(*workloads: Workload, rounds: int = ROUNDS) -> list[float]:
    """Return each workload's median time for one unit of work.

    The workloads take turns, so that a slow spell of the machine affects all of them alike. An extra first round is not
    counted, because it includes compiling.
    """
    times_s = np.zeros((rounds + 1, len(workloads)))
    with progress_bar("Timing", rounds + 1) as update:
        for round_index in range(rounds + 1):
            for index, workload in enumerate(workloads):
                started_s = time.perf_counter()
                workload.run()
                times_s[round_index, index] = (time.perf_counter() - started_s) / workload.units
                update(round_index)
    return np.median(times_s[1:], axis=0).tolist()


def random_steps(env: gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any], count: int) -> Workload:
    """Return the work of `count` steps with random actions, including the resets that they need.

    For a vector environment, a unit is one step of one of its environments.
    """
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(count)]
    is_vector = hasattr(env, "num_envs")

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if not is_vector and (terminated or truncated):  # A vector environment resets itself.
                env.reset()

    return Workload(play, count * getattr(env, "num_envs", 1))


def processor_name() -> str:
    """Return the model of this machine's processor."""
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists():
        for line in cpu_info.read_text().splitlines():
            if line.startswith("model name"):
                _, _, name = line.partition(": ")
                return name
    return platform.processor()


def megabytes(kibibytes: float) -> float:
    """Convert from the unit in which Linux reports memory."""
    return kibibytes * 1024e-6
