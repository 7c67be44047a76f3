"""`make_policy`: from a name, a path or a model to a policy."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.envs import DEFAULT_ENV, Task, task_of
from mec_gym.envs.binary import NODE_NAMES
from mec_gym.envs.deadline import DeadlineTask
from mec_gym.policies import rules
from mec_gym.policies.network import Network
from mec_gym.policies.policy import Policy, Rule
from mec_gym.policies.sb3 import load_sb3_zip, sb3_rule
from mec_gym.support.checks import unknown, whole
from mec_gym.support.files import PathLike

WEIGHTS_FOLDER = Path(__file__).parent / "weights"
POLICY_FILE = "policy.npz"
# The deadline task's planners need more than the task, and are built in `_rule`.
_RULES: dict[str, dict[str, Callable[..., Any] | None]] = {
    "MecOffload-v0": {
        "oracle": partial(rules.scheme, name="joint"),
        **{name: partial(rules.scheme, name=name) for name in ("local", "computation", "communication")},
        "mean-channel": rules.mean_channel,
    },
    "MecDeadline-v0": {
        "oracle": None,
        "clairvoyant": None,
        "replan": None,
        "even": rules.even,
        "greedy": rules.all_now,
    },
    "MecBinary-v0": {
        "oracle": rules.best_node,
        **{name: partial(rules.fixed, action=node) for node, name in enumerate(NODE_NAMES)},
    },
    "MecPairing-v0": {
        "oracle": rules.best_pairs,
        "greedy": rules.greedy_pairs,
        "nearest": rules.nearest_helper,
        "no-helper": partial(rules.fixed, action=0),
    },
}
ALL_NAMES = {"random", *chain(*_RULES.values()), *(path.stem for path in WEIGHTS_FOLDER.glob("*/*.npz"))}


def policy_names(env: Any = DEFAULT_ENV) -> list[str]:
    """The built-in policies that fit an environment: its rules, `random`, then its shipped agents."""
    task = task_of(env)
    return [*rule_names(task), *_shipped(task)]


def rule_names(task: Task) -> list[str]:
    return [*_RULES[task.env_id], "random"]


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
        return Policy("random", task, partial(rules.random, task, np.random.default_rng(whole("seed", seed, 0))))
    if isinstance(name, str) and name in _RULES[task.env_id]:
        return Policy(name, task, _rule(name, task, env), uses_oracle=name in ("oracle", "clairvoyant"))

    path = _shipped(task).get(name) if isinstance(name, str) else None
    path = path or _existing(name, task)
    if path.suffix == ".zip":
        return Policy(str(name), task, sb3_rule(load_sb3_zip(path, allow_pickle), task))
    network = Network.load(path)
    network.check_fits(task, name)
    return Policy(str(name), task, network, network.about["uses_oracle"])


def _shipped(task: Task) -> dict[str, Path]:
    return {path.stem: path for path in sorted((WEIGHTS_FOLDER / task.interface).glob("*.npz"))}


def _existing(name: PathLike, task: Task) -> Path:
    path = Path(name)
    if path.is_dir() and not (path / POLICY_FILE).is_file():
        raise FileNotFoundError(f"{path} has no {POLICY_FILE}. Give a run folder that has reached a checkpoint.")
    if path.exists():
        return path / POLICY_FILE if path.is_dir() else path
    if path.suffix or len(path.parts) > 1:
        raise FileNotFoundError(f"No such policy file or run folder: {path}")
    if others := sorted(found.parent.name for found in WEIGHTS_FOLDER.glob("*/*.npz") if found.stem == name):
        raise ValueError(
            f"The shipped {name!r} does not fit: it has the observations and actions of {', '.join(others)}, and this "
            f"{task.env_id} has those of {task.interface}. Choose from: {', '.join(policy_names(task))}."
        )
    raise ValueError(f"{unknown(f'{task.env_id} policy', name, policy_names(task))} Or give a path.")


def _rule(name: str, task: Task, env: Any) -> Rule:
    if (rule := _RULES[task.env_id][name]) is not None:
        return partial(rule, task)
    assert isinstance(task, DeadlineTask)
    if name == "clairvoyant":
        return rules.Clairvoyant(task, getattr(getattr(env, "unwrapped", env), "episodes", None))
    if name == "oracle" and task.reference != "oracle":
        warnings.warn(
            f"Blocks of scenario {task.scenario.name!r} may be correlated, and then the causal optimum is not known. "
            "This 'oracle' plans as if they were independent.",
            stacklevel=3,
        )
    return partial(rules.look_ahead, task, task.outlook if name == "oracle" else rules.mean_outlook(task))
