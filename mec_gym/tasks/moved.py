"""Pickles name a class by its module. These are the modules that version 0.1 pickles name, and where to look now."""

import importlib
import sys
from types import ModuleType

_HOMES = {
    "envs.task": ["engine.task"],
    "envs.episodes": ["engine.episodes"],
    "envs.viewer": ["rendering.viewer"],
    **{f"envs.{name}": [f"tasks.{name}.task"] for name in ("offload", "deadline", "binary", "pairing")},
    "policies.rules": [
        "engine.entry",
        "policies.catalogue",
        *(f"tasks.{name}.rules" for name in ("offload", "deadline", "binary", "pairing")),
    ],
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> object:
        for home in () if name.startswith("__") else _HOMES[self.__name__.removeprefix("mec_gym.")]:
            if hasattr(module := importlib.import_module(f"mec_gym.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def answer_to_old_names() -> None:
    for old in _HOMES:
        sys.modules[f"mec_gym.{old}"] = _Moved(f"mec_gym.{old}")
