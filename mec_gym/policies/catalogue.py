"""`make_policy`: from a name, a path or a model to a policy."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_gym.engine import Foresight, Task
from mec_gym.envs import task_of
from mec_gym.policies.network import Network
from mec_gym.policies.policy import Policy
from mec_gym.policies.sb3 import load_sb3_zip, sb3_rule
from mec_gym.support.checks import Array, unknown, whole
from mec_gym.support.files import PathLike
from mec_gym.tasks import DEFAULT_ENV, TASKS, entry_of

POLICY_FILE = "policy.npz"


def built_in_names() -> set[str]:
    """Of every task's policies."""
    return {"random"}.union(*({*entry.baselines, *(path.stem for path in entry.weights)} for entry in TASKS.values()))


def random(task: Task, rng: np.random.Generator, observations: Array) -> Array:
    shape = (len(observations), *(task.action_space.shape or ()))
    if isinstance(task.action_space, spaces.Box):
        return rng.uniform(-1, 1, shape).astype(np.float32)
    return rng.integers(task.choices, size=shape)


def policy_names(env: Any = DEFAULT_ENV) -> list[str]:
    """The built-in policies that fit an environment: its rules, `random`, then its shipped agents."""
    task = task_of(env)
    return [*rule_names(task), *entry_of(task).shipped(task)]


def rule_names(task: Task) -> list[str]:
    return [*(name for name, baseline in entry_of(task).baselines.items() if baseline.listed(task)), "random"]


def make_policy(name: PathLike, env: Any = DEFAULT_ENV, *, seed: int = 0, allow_pickle: bool = False) -> Policy:
    """Make `policy(observation) -> action`, for one observation or a batch.

    Args:
        name: one of `policy_names(env)`, a run folder, a policy `.npz`, or a Stable-Baselines3 `.zip`.
        env: an environment, or an id for its defaults.
        seed: for `random`.
        allow_pickle: needed for a `.zip`, since loading one can run any code.
    """
    task = task_of(env)
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"A policy's name is a string or a path, got {name!r}.")
    if name == "random":
        return Policy("random", task, partial(random, task, np.random.default_rng(whole("seed", seed, 0))))
    if isinstance(name, str) and (baseline := entry_of(task).baselines.get(name)):
        if isinstance(rule := baseline.make(task), Foresight):
            rule.episodes = getattr(getattr(env, "unwrapped", env), "episodes", None)
        return Policy(name, task, rule, baseline.uses_oracle)

    path = entry_of(task).shipped(task).get(name) if isinstance(name, str) else None
    path = path or _existing(name, task)
    if path.suffix == ".zip":
        return Policy(str(name), task, sb3_rule(load_sb3_zip(path, allow_pickle), task))
    network = Network.load(path).fitted(task, name)
    return Policy(str(name), task, network, network.about["uses_oracle"])


def _existing(name: PathLike, task: Task) -> Path:
    path = Path(name)
    if path.is_dir() and not (path / POLICY_FILE).is_file():
        raise FileNotFoundError(f"{path} has no {POLICY_FILE}. Give a run folder that has reached a checkpoint.")
    if path.exists():
        return path / POLICY_FILE if path.is_dir() else path
    if path.suffix or len(path.parts) > 1:
        raise FileNotFoundError(f"No such policy file or run folder: {path}")
    if others := sorted(file.parent.name for entry in TASKS.values() for file in entry.weights if file.stem == name):
        raise ValueError(
            f"The shipped {name!r} does not fit: it has the observations and actions of {', '.join(others)}, and this "
            f"{task.env_id} has those of {task.interface}. Choose from: {', '.join(policy_names(task))}."
        )
    raise ValueError(f"{unknown(f'{task.env_id} policy', name, policy_names(task))} Or give a path.")
