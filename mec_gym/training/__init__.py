"""Training with Stable-Baselines3 and torch, which load only when a name that needs them is used."""

import importlib
from typing import Any

from mec_gym.support.checks import require
from mec_gym.training.sweeps import sweep

_HOMES = {
    "ScoreCallback": "callback",
    "VecEnvAdapter": "adapter",
    "export_policy": "export",
    "make_sb3_env": "adapter",
    "train": "runs",
}
__all__ = ["ScoreCallback", "VecEnvAdapter", "export_policy", "make_sb3_env", "sweep", "train"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("stable_baselines3", "train", "Training")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
