"""The record that training leaves in a run folder."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from mec_gym.policies.stored import RUN_FILE, RUN_VERSION
from mec_gym.support.files import read_json

CURVE_COLUMNS = ("steps", "score", "late_rate", "seconds")
_PACKAGES = ("mec-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")


def read_run(folder: Path) -> dict[str, Any]:
    return read_json(folder / RUN_FILE, RUN_VERSION, {"settings": dict, "curve": [dict], "finished": bool})


def versions() -> dict[str, str]:
    """Of Python and the installed packages that a result depends on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
