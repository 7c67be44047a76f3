"""Estimates the memory that a recipe needs, and refuses one that cannot fit before anything is allocated.

The estimate is a lower bound that counts only the large arrays. Each part of it is labelled with the recipe's keys that
decide its size, so that the error can say what to reduce.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from gymnasium.spaces import flatdim

from mec_gym.core import Problem
from mec_gym.support.checks import check_integer
from mec_gym.training.recipe import Recipe

# This is the limit where the machine is not known, as on a cluster.
MAX_BYTES = 10**12
_CONTAINER_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_FLOAT32_BYTES = 4
_FLOAT64_BYTES = 8
_CRITIC_COUNTS = {"ppo": 1, "sac": 2, "td3": 2, "frugal": 1}
# Beside a weight itself, there are its gradient, the optimiser's two moments, and a checkpoint's copies.
_NUMBERS_PER_WEIGHT = 7
# `general` draws the blocks of this many updates at once.
_GENERAL_BATCHES_PER_DRAW = 128


def machine_bytes() -> int:
    """Return the memory of this machine, or the limit of its container if that is lower."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMIT_FILES:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=MAX_BYTES)


def check_memory(algorithm: str, recipe: Recipe, task: Problem, limit_bytes: int) -> None:
    """Raise a `ValueError` if training would need more than `limit_bytes`."""
    bytes_by_label = _estimate_bytes(algorithm, recipe, task)
    total_bytes = sum(bytes_by_label.values())
    if total_bytes > limit_bytes:
        total_mb = total_bytes // 10**6
        limit_mb = limit_bytes // 10**6
        largest_part = max(bytes_by_label, key=lambda label: bytes_by_label[label])
        raise ValueError(
            f"The recipe needs {total_mb:,} MB of memory or more, and the limit is {limit_mb:,} MB. "
            f"The largest part is for {largest_part}."
        )


def _estimate_bytes(algorithm: str, recipe: Recipe, task: Problem) -> dict[str, int]:
    """Return the size of each large part, under a label that names the recipe's keys which decide it."""
    envs = recipe.envs
    networks = _hidden_widths(algorithm, recipe)
    hidden_units = sum(sum(widths) for _, widths in networks)

    episodes_label = f"envs = {envs:,}, with episodes of {task.steps:,} blocks"
    parts = {episodes_label: _FLOAT64_BYTES * envs * (task.steps + 1) * task.row_width}

    for key, widths in networks:
        label = f"{key} = {list(widths)!s:.80}"
        parts[label] = parts.get(label, 0) + _network_bytes(algorithm, recipe, task, widths)

    parts.update(_experience_bytes(algorithm, recipe, task, hidden_units))

    if algorithm == "graph":
        size_label, node_count = _largest_graph(recipe, task)
        label = f"envs = {envs:,} at {size_label}, through {hidden_units:,} hidden units"
        # Backpropagation keeps two values for each hidden unit and each round of messages.
        parts[label] = envs * node_count * 2 * _FLOAT32_BYTES * (hidden_units + (recipe.rounds or 0))
    else:
        parts[f"envs = {envs:,} through {hidden_units:,} hidden units"] = envs * _FLOAT32_BYTES * sum(recipe.hidden)

    if algorithm == "general":
        price_count = 1 + len(recipe.late_prices or ())
        blocks = _GENERAL_BATCHES_PER_DRAW * envs * price_count
        # The drawn blocks are held twice: in their order, and shuffled.
        parts[f"envs = {envs:,} at {price_count:,} late_prices"] = blocks * 2 * _FLOAT64_BYTES * task.row_width
    return parts


def _hidden_widths(algorithm: str, recipe: Recipe) -> list[tuple[str, tuple[int, ...]]]:
    """Return the recipe's key and the hidden layers' widths for the actor and for each critic."""
    actor = ("hidden", recipe.hidden)
    critic = ("critic_hidden", recipe.critic_hidden) if recipe.critic_hidden else actor
    critics = [critic] * _CRITIC_COUNTS.get(algorithm, 0)
    return [actor, *critics]


def _network_bytes(algorithm: str, recipe: Recipe, task: Problem, hidden_widths: tuple[int, ...]) -> int:
    """Return the size of one network with its optimiser."""
    if algorithm == "graph":
        # A graph network reads one user at a time, so its first and last layers are small.
        widths = hidden_widths
    else:
        widths = (flatdim(task.observation_space), *hidden_widths, flatdim(task.action_space))

    numbers = 0
    for inputs, outputs in pairwise(widths):
        numbers += _NUMBERS_PER_WEIGHT * inputs * outputs
        if recipe.optimiser == "soap":
            # SOAP keeps two square matrices for each side of a layer, and a checkpoint copies both.
            numbers += 4 * (inputs**2 + outputs**2)
    return _FLOAT32_BYTES * numbers


def _experience_bytes(algorithm: str, recipe: Recipe, task: Problem, hidden_units: int) -> dict[str, int]:
    """Return the labelled sizes of the rollout or replay buffer, and of the activations of one batch from it."""
    # The defaults are those of Stable-Baselines3.
    n_steps = _model_argument(recipe, "n_steps", 2048 if algorithm == "ppo" else 1)
    batch_size = _model_argument(recipe, "batch_size", 256)
    buffer_size = _model_argument(recipe, "buffer_size", 10**6)

    observation_size = flatdim(task.observation_space)
    action_size = flatdim(task.action_space)
    batch_label = f"model.batch_size = {batch_size:,} through {hidden_units:,} hidden units"
    batch_row_bytes = _FLOAT32_BYTES * (observation_size + 2 * hidden_units)

    # A buffer counts two or three times, because it is copied for training or for a checkpoint.
    if algorithm == "ppo":
        rollout_steps = n_steps * recipe.envs
        step_bytes = _FLOAT32_BYTES * (observation_size + action_size + 6)
        return {
            f"model.n_steps = {n_steps:,} times envs = {recipe.envs:,}": 2 * rollout_steps * step_bytes,
            batch_label: min(batch_size, rollout_steps) * batch_row_bytes,
        }
    if algorithm in ("sac", "td3", "dqn"):
        step_bytes = _FLOAT32_BYTES * (2 * observation_size + action_size + 3)
        n_step_return_bytes = 3 * _FLOAT64_BYTES * n_steps * batch_size
        return {
            f"model.buffer_size = {buffer_size:,}": 2 * buffer_size * step_bytes,
            batch_label: batch_size * batch_row_bytes,
            f"model.n_steps = {n_steps:,} times model.batch_size = {batch_size:,}": n_step_return_bytes,
        }
    if algorithm == "frugal":
        step_bytes = _FLOAT32_BYTES * (2 * observation_size + action_size + 2)
        return {f"steps = {recipe.steps:,}, all of which it keeps": 3 * recipe.steps * step_bytes}
    return {}


def _model_argument(recipe: Recipe, key: str, default: int) -> int:
    return check_integer(f"model.{key}", recipe.model.get(key, default), 0)


def _largest_graph(recipe: Recipe, task: Problem) -> tuple[str, int]:
    """Return a label for the largest size that `graph` trains on, and its number of nodes."""
    label = "its own size"
    max_nodes = _node_count(task.options)
    for changes in recipe.sizes or ():
        size = {"users": task.options.get("users", 1), "helpers": task.options.get("helpers", 1), **changes}
        if _node_count(size) > max_nodes:
            label = f"sizes = [{size}]"
            max_nodes = _node_count(size)
    return label, max_nodes


def _node_count(options: Mapping[str, Any]) -> int:
    """Return the size of the graph, which has a node for each pair of a user and a helper."""
    return options.get("users", 1) * options.get("helpers", 1)
