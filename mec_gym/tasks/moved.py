"""Let pickles of earlier releases load although their modules have moved.

A pickle names each class or function by its module. Every module that has gone gets a placeholder in `sys.modules`,
which looks a name up in the modules that replaced it.
"""

import importlib
import sys
from types import ModuleType

_VERSION_0_1_TASKS = ("offload", "deadline", "binary", "pairing")
_THREE_NODE_MODULES = (
    "action_precision",
    "amounts",
    "coding",
    "costs",
    "options",
    "parts",
    "pricing",
    "scene",
    "single_user",
    "state",
    "task",
    "uncertain",
)
# This maps each old module to the modules that hold its contents. All the names are relative to `mec_gym`.
_NEW_MODULES = {
    # Version 0.1
    "envs.task": ["three_node.task"],
    "envs.episodes": ["core.episodes"],
    "envs.viewer": ["rendering.viewer"],
    **{f"envs.{name}": [f"tasks.{name}.task"] for name in _VERSION_0_1_TASKS},
    "policies.rules": [
        "core.entry",
        "core.rules",
        "policies.catalogue",
        *(f"tasks.{name}.rules" for name in _VERSION_0_1_TASKS),
    ],
    # Version 0.2
    "engine.ledger": ["three_node.costs"],
    "envs.team": ["interop.pettingzoo"],
    "policies.forms": ["policies.resolving"],
    "policies.sb3": ["interop.sb3"],
    "policies.sb3_rule": ["interop.sb3_rule"],
    "policies.stack": ["interop.wrapper_stack"],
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
    "interop.loan": ["interop.wrapped_env"],
    "interop.stack": ["interop.wrapper_stack"],
    "policies.catalogue": ["three_node.accounting"],
}
# These modules still exist, so they get no placeholder. Their own `__getattr__` calls `moved_name`.
_EXISTING_MODULES = {"policies.catalogue"}
_RENAMED = {"Ledger": "Costs", "Stack": "WrapperStack", "Wrapped": "WrappedEnv"}


def moved_name(old_module: str, name: str) -> object:
    """Return the class or function that an earlier release had under this name in `old_module`."""
    # Names such as `__file__` describe a module itself, so they are not taken from another one.
    if not name.startswith("__"):
        new_name = _RENAMED.get(name, name)
        for new_module in _NEW_MODULES[old_module.removeprefix("mec_gym.")]:
            module = importlib.import_module(f"mec_gym.{new_module}")
            if hasattr(module, new_name):
                return getattr(module, new_name)
    raise AttributeError(f"module {old_module!r} has no attribute {name!r}")


class _OldModule(ModuleType):
    """The placeholder of a module that has moved."""

    def __getattr__(self, name: str) -> object:
        return moved_name(self.__name__, name)


def install_old_modules() -> None:
    """Make every old module importable."""
    for old_module in _NEW_MODULES.keys() - _EXISTING_MODULES:
        full_name = f"mec_gym.{old_module}"
        sys.modules[full_name] = _OldModule(full_name)
