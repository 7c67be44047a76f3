"""Pickles name a class or function by its module. These are the modules of earlier releases, and where to look now."""

import importlib
import sys
from types import ModuleType

_FIRST_TASKS = ("offload", "deadline", "binary", "pairing")
_THREE_NODE_MODULES = (
    *("action_precision", "amounts", "coding", "costs", "options", "parts", "pricing", "scene", "single_user"),
    *("state", "task", "uncertain"),
)
_HOMES = {
    # Version 0.1
    "envs.task": ["three_node.task"],
    "envs.episodes": ["core.episodes"],
    "envs.viewer": ["rendering.viewer"],
    **{f"envs.{name}": [f"tasks.{name}.task"] for name in _FIRST_TASKS},
    "policies.rules": [
        "core.entry",
        "core.rules",
        "policies.catalogue",
        *(f"tasks.{name}.rules" for name in _FIRST_TASKS),
    ],
    # Version 0.2
    "engine.ledger": ["three_node.costs"],
    "envs.team": ["interop.pettingzoo"],
    "policies.forms": ["policies.resolving"],
    "policies.sb3": ["interop.sb3"],
    "policies.sb3_rule": ["interop.sb3_rule"],
    "policies.stack": ["interop.stack"],
    "policies.quantities": ["policies.physical_units"],
    "scenarios.traces.reading": ["traces.reading"],
    "scenarios.traces.settings": ["traces.settings"],
    "scoring.benchmarking": ["benchmark.running"],
    "scoring.curve_plot": ["plots.curves"],
    "scoring.dataset": ["datasets.minari"],
    "scoring.leaderboard": ["benchmark.leaderboard"],
    "tasks.queue.values": ["tasks.queue.value_iteration"],
    # Version 0.3
    "engine": ["core", "three_node"],
    **{f"engine.{name}": [f"three_node.{name}"] for name in _THREE_NODE_MODULES},
    "engine.actions": ["core.actions"],
    "engine.entry": ["core.entry", "core.rules"],
    "engine.episodes": ["core.episodes"],
    "policies.catalogue": ["three_node.accounting"],
}
# These modules remain, and pass on the names that have left them to `moved_name`.
_STILL_THERE = {"policies.catalogue"}
_RENAMED = {"Ledger": "Costs"}


def moved_name(old_module: str, name: str) -> object:
    """What an earlier release had under this name in that module."""
    today = _RENAMED.get(name, name)
    homes = () if name.startswith("__") else _HOMES[old_module.removeprefix("mec_gym.")]
    for home in homes:
        module = importlib.import_module(f"mec_gym.{home}")
        if hasattr(module, today):
            return getattr(module, today)
    raise AttributeError(f"module {old_module!r} has no attribute {name!r}")


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> object:
        return moved_name(self.__name__, name)


def answer_to_old_names() -> None:
    for old in _HOMES.keys() - _STILL_THERE:
        sys.modules[f"mec_gym.{old}"] = _Moved(f"mec_gym.{old}")
