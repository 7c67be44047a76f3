"""Find a policy by its name or its path: a built-in rule, a shipped agent or a policy file."""

from functools import partial
from pathlib import Path

import numpy as np

from mec_gym.core import NonCausal, Problem, Rule
from mec_gym.core.actions import random_actions
from mec_gym.core.entry import Baseline
from mec_gym.envs import task_of
from mec_gym.interop.sb3_files import find_zoo_model
from mec_gym.policies.network import Network
from mec_gym.policies.physical_units import Allocator
from mec_gym.policies.policy import Policy
from mec_gym.policies.stored import POLICY_FILE, Trained
from mec_gym.policies.types import EnvLike
from mec_gym.support.checks import Array, check_integer
from mec_gym.support.files import PathLike
from mec_gym.support.usage import ResourceUse
from mec_gym.tasks import DEFAULT_ENV, TASKS, entry_of, moved_name


def __getattr__(name: str) -> object:
    """Pickles of version 0.3 look for a class that has left this module."""
    return moved_name(__name__, name)


def policy_names(env: EnvLike = DEFAULT_ENV) -> list[str]:
    """List the built-in policies that fit an environment.

    Args:
        env: an environment, or an id, which stands for the environment with its default options.

    Returns:
        The names of its rules, then `random`, and then the names of its shipped agents.

    Example:
        >>> mec_gym.policy_names("MecBinary-v0")
        ['oracle', 'local', 'helper', 'ap', 'random', 'dqn']
    """
    task = task_of(env)
    agent_names = list(entry_of(task).shipped(task))
    return rule_names(task) + agent_names


def rule_names(task: Problem) -> list[str]:
    """List the task's policies that need no training."""
    baselines = entry_of(task).baselines
    names = [name for name, baseline in baselines.items() if baseline.listed(task)]
    if "oracle" not in baselines and task.accounting().oracle() is not None:
        names.insert(0, "oracle")
    names.append("random")
    return names


def built_in_names() -> set[str]:
    """Return the names of the built-in policies of all tasks."""
    names = {"random"}
    for entry in TASKS.values():
        names.update(entry.baselines)
        names.update(path.stem for path in entry.weights)
    return names


def make_built_in(name: object, env: object, task: Problem, seed: int) -> Policy | None:
    """Make the task's built-in policy of that name, or return None if it has none."""
    if not isinstance(name, str):
        return None
    if name == "random":
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        return Policy(name, task, partial(random, task, rng))

    entry = entry_of(task)
    if name in entry.baselines:
        return _baseline_policy(name, entry.baselines[name], env, task)
    if name == "oracle":
        return _reference_policy(env, task)
    shipped_agents = entry.shipped(task)
    if name in shipped_agents:
        return _shipped_agent(name, shipped_agents[name], task)
    return None


def random(task: Problem, rng: np.random.Generator, observations: Array) -> Array:
    """The rule of the policy `random`."""
    return random_actions(task.action_space, rng, len(observations))


def _baseline_policy(name: str, baseline: Baseline, env: object, task: Problem) -> Policy:
    rule = baseline.make(task)
    _attach_episodes(rule, env)
    if not baseline.listed(task) and baseline.stand_in:
        name = baseline.stand_in
    policy = Policy(name, task, rule, baseline.uses_oracle)
    policy.baseline = (name, task.options)
    policy.origin = ResourceUse("oracle" if baseline.uses_oracle else "rule", name)
    return policy


def _reference_policy(env: object, task: Problem) -> Policy:
    """Make the policy `oracle` from the task's reference, for a task that registers no rule of that name."""
    accounting = task.accounting()
    rule = accounting.oracle()
    if rule is None:
        raise ValueError(
            f"{task.env_id} has no policy 'oracle', since its reference gives values and no actions. "
            f"Choose from: {', '.join(policy_names(task))}."
        )
    _attach_episodes(rule, env)
    policy = Policy("oracle", task, rule, uses_oracle=True)
    if accounting.oracle_gives_decisions:
        assert isinstance(rule, Allocator)
        policy.physical = rule
    policy.origin = ResourceUse("oracle", "oracle")
    return policy


def _attach_episodes(rule: Rule, env: object) -> None:
    """Give the environment's running episodes to a rule that reads more than the observations."""
    if isinstance(rule, NonCausal):
        unwrapped = getattr(env, "unwrapped", env)
        rule.episodes = getattr(unwrapped, "episodes", None)


def _shipped_agent(name: str, path: Path, task: Problem) -> Policy:
    network = Network.load(path).fitted(task, name)
    policy = Policy(name, task, network, network.about["uses_oracle"])
    policy.origin = ResourceUse("agent", name)
    return policy


def stored_policy(name: str, path: Path, task: Problem) -> Policy:
    """Load a user's policy file."""
    network = Network.load(path).fitted(task, name)
    policy = Policy(name, task, network, network.about["uses_oracle"])
    policy.trained = Trained.read(network.about, path)
    if "curve" in network.about:  # Then `train` made it. A file from `export_policy` has no learning curve.
        policy.origin = ResourceUse("agent", name)
    return policy


def policy_file(name: PathLike) -> Path | None:
    """Return the file that holds a policy: the path itself, or a file in a run folder of ours or of RL Zoo."""
    path = Path(name)
    if not path.is_dir():
        return path if path.exists() else None
    if (path / POLICY_FILE).is_file():
        return path / POLICY_FILE
    return find_zoo_model(path)
