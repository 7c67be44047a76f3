"""Refuses a recipe that cannot fit in memory, before anything is allocated."""

import os
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from gymnasium.spaces import flatdim

from mec_gym.core import Problem
from mec_gym.support.checks import whole
from mec_gym.training.recipe import Recipe

# The limit where the machine is not known, as on a cluster.
MAX_BYTES = 10**12
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_bytes() -> int:
    """The memory of this machine, or of its container."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=MAX_BYTES)


def check_memory(algorithm: str, recipe: Recipe, task: Problem, limit_bytes: int) -> None:
    needs = _needs_bytes(algorithm, recipe, task)
    if (total := sum(needs.values())) > limit_bytes:
        raise ValueError(
            f"The recipe needs {total // 10**6:,} MB of memory or more, and the limit is {limit_bytes // 10**6:,} MB. "
            f"The largest part is for {max(needs, key=needs.__getitem__)}."
        )


def _needs_bytes(algorithm: str, recipe: Recipe, task: Problem) -> dict[str, int]:
    """The large arrays, by the keys that size them. A number takes 4 bytes, and a checkpoint copies what it saves."""
    inputs, outputs, envs = flatdim(task.observation_space), flatdim(task.action_space), recipe.envs
    # The defaults are Stable-Baselines3's.
    defaults = {"n_steps": 2048 if algorithm == "ppo" else 1, "batch_size": 256, "buffer_size": 10**6}
    steps, batch, buffer = (whole(f"model.{key}", recipe.model.get(key, usual), 0) for key, usual in defaults.items())
    networks = [("hidden", recipe.hidden)]
    critic = ("critic_hidden", recipe.critic_hidden) if recipe.critic_hidden else networks[0]
    networks += [critic] * {"ppo": 1, "sac": 2, "td3": 2, "frugal": 1}.get(algorithm, 0)
    needs = {f"envs = {envs:,}, with episodes of {task.steps:,} blocks": 8 * envs * (task.steps + 1) * task.row_width}
    for key, widths in networks:
        # A graph network reads one user at a time. SOAP keeps two square matrices for each side of a layer.
        layers = pairwise(widths if algorithm == "graph" else (inputs, *widths, outputs))
        numbers = sum(7 * a * b + 4 * (a * a + b * b) * (recipe.optimiser == "soap") for a, b in layers)
        name = f"{key} = {list(widths)!s:.80}"
        needs[name] = needs.get(name, 0) + 4 * numbers
    units = sum(sum(widths) for _, widths in networks)
    row_bytes, through = 4 * (inputs + 2 * units), f"through {units:,} hidden units"
    if algorithm == "ppo":
        needs[f"model.n_steps = {steps:,} times envs = {envs:,}"] = 8 * steps * envs * (inputs + outputs + 6)
        needs[f"model.batch_size = {batch:,} {through}"] = min(batch, steps * envs) * row_bytes
    elif algorithm in ("sac", "td3", "dqn"):
        needs[f"model.buffer_size = {buffer:,}"] = 8 * buffer * (2 * inputs + outputs + 3)
        needs[f"model.batch_size = {batch:,} {through}"] = batch * row_bytes
        needs[f"model.n_steps = {steps:,} times model.batch_size = {batch:,}"] = 24 * steps * batch
    elif algorithm == "frugal":
        needs[f"steps = {recipe.steps:,}, all of which it keeps"] = 12 * recipe.steps * (2 * inputs + outputs + 2)
    if algorithm == "graph":
        sizes = [{key: task.options.get(key, 1) for key in ("users", "helpers")} | size for size in recipe.sizes or ()]
        pairs, size = max(
            ((size.get("users", 1) * size.get("helpers", 1), size) for size in (task.options, *sizes)),
            key=lambda each: each[0],
        )
        name = "its own size" if size is task.options else f"sizes = [{size}]"
        needs[f"envs = {envs:,} at {name}, {through}"] = envs * pairs * 8 * (units + (recipe.rounds or 0))
    else:
        needs[f"envs = {envs:,} {through}"] = envs * 4 * sum(recipe.hidden)
    if algorithm == "general":  # It draws the blocks of 128 updates at once, at each price.
        prices = 1 + len(recipe.late_prices or ())
        needs[f"envs = {envs:,} at {prices:,} late_prices"] = 128 * envs * prices * 16 * task.row_width
    return needs
