"""Policies by name or path: rules, shipped agents and policy files."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from mec_gym.engine import NonCausal, State, Task
from mec_gym.engine.actions import random_actions
from mec_gym.engine.parts import interfaces
from mec_gym.envs import task_of
from mec_gym.interop.sb3_files import zoo_model
from mec_gym.model import Allocation
from mec_gym.policies.network import Network
from mec_gym.policies.policy import Policy
from mec_gym.policies.stored import POLICY_FILE, Trained
from mec_gym.policies.types import EnvLike
from mec_gym.support.checks import Array, unknown, whole
from mec_gym.support.files import PathLike
from mec_gym.support.usage import Use
from mec_gym.tasks import DEFAULT_ENV, TASKS, entry_of, make_task, options_of


def built_in_names() -> set[str]:
    """Of every task's policies."""
    return {"random"}.union(*({*entry.baselines, *(path.stem for path in entry.weights)} for entry in TASKS.values()))


def random(task: Task, rng: np.random.Generator, observations: Array) -> Array:
    return random_actions(task.action_space, rng, len(observations))


class Oracle:
    """The oracle of a task that has no rule of that name. It gives allocations, and no actions."""

    batched = True

    def allocate(self, task: Task, state: State) -> Allocation:
        return task.optimal_allocation(state)

    def __call__(self, observations: Array) -> Array:
        raise ValueError("This task's oracle has no actions to give. Register a policy named 'oracle' with the task.")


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


def rule_names(task: Task) -> list[str]:
    baselines = entry_of(task).baselines
    listed = [name for name, baseline in baselines.items() if baseline.listed(task)]
    return [*["oracle"] * ("oracle" not in baselines), *listed, "random"]


def built_in(name: object, env: object, task: Task, seed: int) -> Policy | None:
    """The task's built-in policy of that name, if it has one."""
    if not isinstance(name, str):
        return None
    if name == "random":
        return Policy(name, task, partial(random, task, np.random.default_rng(whole("seed", seed, 0))))
    if baseline := entry_of(task).baselines.get(name):
        if isinstance(rule := baseline.make(task), NonCausal):
            rule.episodes = getattr(getattr(env, "unwrapped", env), "episodes", None)
        policy = Policy(name if baseline.listed(task) else baseline.stand_in or name, task, rule, baseline.uses_oracle)
        policy.baseline = policy.name, task.options
        policy.origin = Use("oracle" if baseline.uses_oracle else "rule", policy.name)
        return policy
    if name == "oracle":
        policy = Policy(name, task, oracle := Oracle(), uses_oracle=True)
        policy.physical = oracle
        policy.origin = Use("oracle", name)
        return policy
    if path := entry_of(task).shipped(task).get(name):
        network = Network.load(path).fitted(task, name)
        policy = Policy(name, task, network, network.about["uses_oracle"])
        policy.origin = Use("agent", name)
        return policy
    return None


def stored_policy(name: str, path: Path, task: Task) -> Policy:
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


def missing(name: PathLike, task: Task) -> Exception:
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


def _fitting_options(weights: Path, task: Task) -> str:
    """The id and options that a shipped agent needs, in words, and a helper or none where `task` differs."""
    env_id, entry = next((env_id, entry) for env_id, entry in TASKS.items() if weights in entry.weights)
    trained = Trained.read(Network.load(weights).about, weights)
    defaults = {name: parameter.default for name, parameter in options_of(entry.task).items()}
    recorded = dict(trained.options) if trained and trained.env_id == env_id else {}
    for has_helper, options in product((True, False), (recorded, *entry.boards)):
        chosen = {name: value for name, value in options.items() if name in entry.board_options}
        if weights.parent.name in interfaces(
            make_task(env_id, scenario={"system": {"has_helper": has_helper}}, **chosen)
        ):
            chosen = {name: value for name, value in chosen.items() if value != defaults[name]}
            sizes = {name: defaults[name] for name in entry.board_options if isinstance(defaults[name], int)}
            chosen = (sizes if weights.parent.name == make_task(env_id).interface else {}) | chosen
            words = ", ".join(f"{name}={value!r}" for name, value in chosen.items()) or "its default options"
            helper = f" and {'a' if has_helper else 'no'} helper" * (has_helper != task.scenario.system.has_helper)
            return f"{env_id} with {words}{helper}"
    return env_id
