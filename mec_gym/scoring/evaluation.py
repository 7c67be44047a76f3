"""Run a policy and the oracle on the same blocks."""

import os
import time
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from mec_gym.envs import DEFAULT_ENV, Episodes, Task, make_task, task_of
from mec_gym.envs.ledger import COST_J, ENTRIES
from mec_gym.policies import Policy, make_policy
from mec_gym.policies.rules import Clairvoyant
from mec_gym.policies.sb3 import sb3_rule
from mec_gym.scoring.report import Report
from mec_gym.scoring.statistics import Tally, score, score_interval
from mec_gym.support.checks import Array, import_callable, whole
from mec_gym.support.progress import progress_bar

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
        if isinstance(policy.rule, Clairvoyant):  # A fresh one, so that the caller's stays tied to its environment.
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
    tallies, seconds, blocks = [Tally() for _ in policies], np.zeros(len(policies)), 0
    policy_j, reference_j, bound_j = np.empty((len(policies), episodes)), np.empty(episodes), 0.0
    with progress_bar(f"Scoring on {task.scenario.name}", episodes * len(policies), progress) as update:
        for first in range(0, episodes, chunk):
            span = slice(first, min(first + chunk, episodes))
            drawn = Episodes(task, span.stop - first)
            drawn.start([np.random.default_rng(episode_seed(seed, index)) for index in range(first, span.stop)])
            live = np.arange(task.steps)[:, None] < drawn.lengths
            optimum, (loads_bps, gains) = task.optimum(drawn.script), task.conditions(drawn.script[:-1])
            per_unit = _unit_totals(task, live)
            blocks_in_unit = per_unit(live)
            conditions = {"load_bps": per_unit(loads_bps) / blocks_in_unit, "gain": per_unit(gains) / blocks_in_unit}
            reference_j[span], blocks = (optimum.ledger[COST_J] * live).sum(axis=0), blocks + int(live.sum())
            bound_j += 0.0 if optimum.bound_j is None else optimum.bound_j.sum()
            for index, (policy, tally) in enumerate(zip(policies, tallies, strict=True)):
                ledger, spent_s = _play(policy, drawn)
                seconds[index] += spent_s
                policy_j[index, span] = (ledger[COST_J] * live).sum(axis=0)
                tally.add(per_unit(ledger), per_unit(optimum.ledger[:ENTRIES]), per_unit(optimum.outage), conditions)
                update(first * len(policies) + (index + 1) * drawn.count)
    intervals = [score_interval(reference_j, costs_j) for costs_j in policy_j]
    return [
        Report(
            policy=policy.name,
            score=float(score(reference_j.sum(), costs_j.sum())),
            score_low=low,
            score_high=high,
            clairvoyant_score=float(score(bound_j, costs_j.sum())) if task.unit == "episode" else None,
            decision_time_s=float(spent_s / blocks),
            batched=policy.batched,
            uses_oracle=policy.uses_oracle,
            episodes=episodes,
            blocks=blocks,
            seed=seed,
            env_id=task.env_id,
            reference=task.reference,
            unit=task.unit,
            options=task.options,
            **tally.summary(),
        )
        for policy, tally, costs_j, spent_s, (low, high) in zip(
            policies, tallies, policy_j, seconds, intervals, strict=True
        )
    ]


def _unit_totals(task: Task, live: Array) -> Callable[[Array], Array]:
    """A function from `[..., steps, episodes]` to totals `[..., units]`."""
    return (lambda values: values.sum(axis=-2)) if task.unit == "episode" else (lambda values: values[..., live])


def _play(policy: Policy, drawn: Episodes) -> tuple[Array, float]:
    """The policy's ledger `[ENTRIES, steps, episodes]` on the drawn episodes, and the time it took to decide."""
    task, times_s = drawn.task, []
    ledger = np.zeros((ENTRIES, task.steps, drawn.count))
    for group in [slice(None)] if policy.batched else [slice(i, i + 1) for i in range(drawn.count)]:
        running = drawn.replay(group)
        if isinstance(policy.rule, Clairvoyant):
            policy.rule.episodes = running
        batch = (running.count,) if policy.batched else ()
        for step in range(running.lengths.max()):
            observations = running.observe()
            started_s = time.perf_counter()
            actions = policy.rule(observations if batch else observations[0])
            times_s.append(time.perf_counter() - started_s)
            if isinstance(actions, tuple) and len(actions) == 2 and actions[1] is None:  # From `model.predict`.
                actions = actions[0]
            ledger[:, step, group] = running.step(task.check_actions(actions, batch))[1][:ENTRIES]
    # The first call may compile or load something, so the others stand in for it.
    return ledger, fmean(times_s[1:] or times_s) * len(times_s)
