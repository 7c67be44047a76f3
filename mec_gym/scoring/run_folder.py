"""The record that training leaves in a run folder."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from mec_gym.support.files import read_json

RUN_FILE, RUN_VERSION = "run.json", 1
CURVE_COLUMNS = ("steps", "score", "late_rate", "seconds")
_PACKAGES = ("mec-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")


def read_run(folder: Path) -> dict[str, Any]:
    run = read_json(folder / RUN_FILE, RUN_VERSION)
    for key, kind in (("settings", dict), ("curve", list), ("finished", bool)):
        if not isinstance(run.get(key), kind):
            raise ValueError(f"{folder / RUN_FILE} is damaged: it lacks {key!r}.")
    return run


def versions() -> dict[str, str]:
    """Of Python and the installed packages that a result depends on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        found |= {package: installed.version for installed in metadata.distributions(name=package)}
    return found
