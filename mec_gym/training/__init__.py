"""Training with Stable-Baselines3 and torch. Both are imported only when a name that needs them is first used."""

import importlib
from typing import TYPE_CHECKING

from mec_gym.support.checks import import_optional
from mec_gym.training.sweeps import sweep

__all__ = ["ScoreCallback", "VecEnvAdapter", "export_policy", "make_sb3_env", "sweep", "train"]

# These public names need torch. Each maps to the module that defines it.
_LAZY_MODULES = {
    "ScoreCallback": "callback",
    "VecEnvAdapter": "adapter",
    "export_policy": "export",
    "make_sb3_env": "adapter",
    "train": "runs",
}

if TYPE_CHECKING:
    from mec_gym.training.adapter import VecEnvAdapter, make_sb3_env
    from mec_gym.training.callback import ScoreCallback
    from mec_gym.training.export import export_policy
    from mec_gym.training.runs import train
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import_optional("stable_baselines3", "train", "Training")
        module = importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}")
        return getattr(module, name)

    def __dir__() -> list[str]:
        return list(globals()) + list(_LAZY_MODULES)
