"""Run a policy and the oracle on the same blocks."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from mec_gym.engine import Episodes, Foresight, Task
from mec_gym.envs import task_of
from mec_gym.policies import Policy, make_policy
from mec_gym.policies.sb3 import sb3_rule
from mec_gym.scoring.playing import play
from mec_gym.scoring.report import Report
from mec_gym.scoring.tally import Tally, Yardstick
from mec_gym.support.checks import import_callable, whole
from mec_gym.support.progress import progress_bar
from mec_gym.tasks import DEFAULT_ENV, make_task

MAX_BLOCKS = 100_000_000
MAX_SEED = 2**32 - 1
_CHUNK_NUMBERS, _CHUNK_EPISODES = 1_000_000, 4096


def episode_seed(seed: int, episode: int) -> int:
    """The `reset` seed of an evaluation's episode. It is far from the small seeds that training scripts use."""
    return (seed + 1) * 2**32 + episode


def evaluate(
    policy: Any,
    env_id: Any = DEFAULT_ENV,
    episodes: int = 100,
    seed: int = 0,
    *,
    batched: bool | None = None,
    allow_pickle: bool = False,
    progress: bool = False,
    **options: Any,
) -> Report:
    """Score a policy against the oracle.

    Args:
        policy: a name or path as in `make_policy`, `"module:function"`, any `policy(observation) -> action`, or a
            Stable-Baselines3 model.
        env_id: an environment's id. An environment itself gives its id and options; its wrappers play no part.
        episodes: how many to run, up to 100 million blocks in all.
        seed: picks the episodes. Policies scored with one seed meet the same blocks.
        batched: whether a plain function takes a batch of observations, which is much faster. By default its
            `batched` attribute, or else False: it then sees one observation at a time, episode after episode.
        allow_pickle: as in `make_policy`.
        progress: show a progress bar.
        options: the environment's options, as in `gymnasium.make`.
    """
    if options and not isinstance(env_id, str):
        raise ValueError(f"Options ({', '.join(options)}) go with an id. An environment already has its own.")
    task = make_task(env_id, **options) if isinstance(env_id, str) else task_of(env_id)
    player = as_policy(policy, task, whole("seed", seed, 0, MAX_SEED), batched, allow_pickle)
    return evaluate_all([player], task, episodes, seed, progress)[0]


def as_policy(policy: Any, env: Any, seed: int, batched: bool | None = None, allow_pickle: bool = False) -> Policy:
    """Bring anything that `evaluate` accepts to one shape."""
    task, name = task_of(env), getattr(policy, "__name__", type(policy).__name__)
    if (
        isinstance(policy, str)
        and ":" in policy
        and all(part.isidentifier() for part in policy.replace(":", ".").split("."))
    ):
        name, policy = policy, import_callable(policy)
    if isinstance(policy, str | os.PathLike):
        return make_policy(policy, env, seed=seed, allow_pickle=allow_pickle)
    if isinstance(policy, Policy):
        if policy.interface != task.interface:
            raise ValueError(f"{policy} does not fit this {task.env_id}, which is {task.interface}. Check the options.")
        if isinstance(policy.rule, Foresight):  # A fresh one, so that the caller's stays tied to its environment.
            return make_policy("clairvoyant", env)
        return policy
    if hasattr(policy, "predict"):
        return Policy(name, task, sb3_rule(policy, task))
    if not callable(policy):
        raise TypeError(f"A policy is a name, a path, a function or a Stable-Baselines3 model, got {policy!r}.")
    player = Policy(name, task, policy, getattr(policy, "uses_oracle", False))
    player.batched = getattr(policy, "batched", False) if batched is None else batched
    return player


def evaluate_all(
    policies: Sequence[Policy], task: Task, episodes: int, seed: int, progress: bool = False
) -> list[Report]:
    """Score several policies, solving each block only once."""
    episodes = whole(f"episodes (of {task.steps:,} blocks)", episodes, 1, MAX_BLOCKS // task.steps)
    seed = whole("seed", seed, 0, MAX_SEED)
    chunk = min(max(_CHUNK_NUMBERS // (task.steps * task.row_width), 1), _CHUNK_EPISODES)
    tallies = [Tally(task) for _ in policies]
    with progress_bar(f"Scoring on {task.scenario.name}", episodes * len(policies), progress) as update:
        for first in range(0, episodes, chunk):
            seeds = [episode_seed(seed, index) for index in range(first, min(first + chunk, episodes))]
            drawn = Episodes(task, len(seeds))
            drawn.start([np.random.default_rng(one) for one in seeds])
            yardstick = Yardstick(drawn, seeds)
            for index, (policy, tally) in enumerate(zip(policies, tallies, strict=True)):
                tally.add(yardstick, *play(policy, drawn))
                update(first * len(policies) + (index + 1) * drawn.count)
    return [tally.report(policy, seed) for policy, tally in zip(policies, tallies, strict=True)]
