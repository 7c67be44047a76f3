"""Policies by name or path: rules, shipped agents and policy files."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core import NonCausal, Problem, Rule
from mec_gym.core.actions import random_actions
from mec_gym.envs import task_of
from mec_gym.interop.sb3_files import zoo_model
from mec_gym.policies.network import Network
from mec_gym.policies.policy import Policy
from mec_gym.policies.stored import POLICY_FILE, Trained
from mec_gym.policies.types import EnvLike
from mec_gym.support.checks import Array, unknown, whole
from mec_gym.support.files import PathLike
from mec_gym.support.usage import Use
from mec_gym.tasks import DEFAULT_ENV, TASKS, entry_of, make_task, moved_name, options_of


def __getattr__(name: str) -> object:
    """Pickles of 0.3 name a class that has left this module."""
    return moved_name(__name__, name)


def built_in_names() -> set[str]:
    """Of every task's policies."""
    return {"random"}.union(*({*entry.baselines, *(path.stem for path in entry.weights)} for entry in TASKS.values()))


def random(task: Problem, rng: np.random.Generator, observations: Array) -> Array:
    return random_actions(task.action_space, rng, len(observations))


def policy_names(env: EnvLike = DEFAULT_ENV) -> list[str]:
    """The built-in policies that fit an environment.

    Args:
        env: an environment, or an id for its defaults.

    Returns:
        The names of its rules, `random`, then those of its shipped agents.

    Example:
        >>> mec_gym.policy_names("MecBinary-v0")
        ['oracle', 'local', 'helper', 'ap', 'random', 'dqn']
    """
    task = task_of(env)
    return [*rule_names(task), *entry_of(task).shipped(task)]


def rule_names(task: Problem) -> list[str]:
    baselines = entry_of(task).baselines
    listed = [name for name, baseline in baselines.items() if baseline.listed(task)]
    if "oracle" not in baselines and task.accounting().oracle() is not None:
        listed.insert(0, "oracle")
    return [*listed, "random"]


def built_in(name: object, env: object, task: Problem, seed: int) -> Policy | None:
    """The task's built-in policy of that name, if it has one."""
    if not isinstance(name, str):
        return None
    if name == "random":
        return Policy(name, task, partial(random, task, np.random.default_rng(whole("seed", seed, 0))))
    if baseline := entry_of(task).baselines.get(name):
        rule = _reading(env, baseline.make(task))
        policy = Policy(name if baseline.listed(task) else baseline.stand_in or name, task, rule, baseline.uses_oracle)
        policy.baseline = policy.name, task.options
        policy.origin = Use("oracle" if baseline.uses_oracle else "rule", policy.name)
        return policy
    if name == "oracle":
        return _own_oracle(env, task)
    if path := entry_of(task).shipped(task).get(name):
        network = Network.load(path).fitted(task, name)
        policy = Policy(name, task, network, network.about["uses_oracle"])
        policy.origin = Use("agent", name)
        return policy
    return None


def _own_oracle(env: object, task: Problem) -> Policy:
    """For a task that has no rule of that name."""
    accounting = task.accounting()
    rule: Any = accounting.oracle()
    if rule is None:
        raise ValueError(
            f"{task.env_id} has no policy 'oracle', since its reference gives values and no actions. "
            f"Choose from: {', '.join(policy_names(task))}."
        )
    policy = Policy("oracle", task, _reading(env, rule), uses_oracle=True)
    if accounting.oracle_gives_decisions:
        policy.physical = rule
    policy.origin = Use("oracle", "oracle")
    return policy


def _reading(env: object, rule: Rule) -> Rule:
    """A rule that reads more than observations is given the environment's episodes."""
    if isinstance(rule, NonCausal):
        rule.episodes = getattr(getattr(env, "unwrapped", env), "episodes", None)
    return rule


def stored_policy(name: str, path: Path, task: Problem) -> Policy:
    network = Network.load(path).fitted(task, name)
    policy = Policy(name, task, network, network.about["uses_oracle"])
    policy.trained = Trained.read(network.about, path)
    if "curve" in network.about:  # `train` made it. A file from `export_policy` has no learning curve.
        policy.origin = Use("agent", name)
    return policy


def policy_file(name: PathLike) -> Path | None:
    """The file that holds the policy at a path, if there is one."""
    path = Path(name)
    if not path.is_dir():
        return path if path.exists() else None
    return path / POLICY_FILE if (path / POLICY_FILE).is_file() else zoo_model(path)


def missing(name: PathLike, task: Problem) -> Exception:
    """Why `name` is no policy for the task."""
    path = Path(name)
    if shipped := [file for entry in TASKS.values() for file in entry.weights if file.stem == name]:
        fitting = "; or ".join(dict.fromkeys(_fitting_options(file, task) for file in shipped))
        return ValueError(
            f"The shipped {name!r} does not fit: it has the observations and actions of "
            f"{', '.join(sorted(file.parent.name for file in shipped))}, and this {task.env_id} has those of "
            f"{task.interface}. It fits {fitting}. "
            f"Here, choose from: {', '.join(policy_names(task))}."
        )
    if path.is_dir():
        return FileNotFoundError(f"{path} has no {POLICY_FILE}. Give a run folder that has reached a checkpoint.")
    if path.suffix or len(path.parts) > 1:
        return FileNotFoundError(f"No such policy file or run folder: {path}")
    if homes := [env_id for env_id, entry in TASKS.items() if name in entry.baselines]:
        return ValueError(
            f"{name!r} is a policy of {', '.join(homes)}. {task.env_id} has: {', '.join(policy_names(task))}."
        )
    return ValueError(f"{unknown(f'{task.env_id} policy', name, policy_names(task))} Or give a path.")


def _fitting_options(weights: Path, task: Problem) -> str:
    """The id and options that a shipped agent needs, in words, and its kind of scenario if `task` has another."""
    env_id, entry = next((env_id, entry) for env_id, entry in TASKS.items() if weights in entry.weights)
    trained = Trained.read(Network.load(weights).about, weights)
    defaults = {name: parameter.default for name, parameter in options_of(entry.task).items()}
    recorded = dict(trained.options) if trained and trained.env_id == env_id else {}
    variants = entry.task.scenario_format().variants
    own_variant = task.scenario_format().variant_of(task.scenario)
    for variant, options in product(variants, (recorded, *entry.boards)):
        chosen = {name: value for name, value in options.items() if name in entry.board_options}
        if weights.parent.name in make_task(env_id, scenario=variants[variant], **chosen).policy_interfaces():
            chosen = {name: value for name, value in chosen.items() if value != defaults[name]}
            sizes = {name: defaults[name] for name in entry.board_options if isinstance(defaults[name], int)}
            chosen = (sizes if weights.parent.name == make_task(env_id).interface else {}) | chosen
            words = ", ".join(f"{name}={value!r}" for name, value in chosen.items()) or "its default options"
            if own_variant in variants and own_variant != variant:
                words += f" and {variant}"
            return f"{env_id} with {words}"
    return env_id
