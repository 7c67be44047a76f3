"""The record that training leaves in a run folder."""

import platform
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from mec_gym.policies import Network
from mec_gym.policies.catalogue import POLICY_FILE, built_in_names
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


def training_settings(policies: Iterable[str]) -> dict[str, Any] | None:
    """The settings of the first policy that is a path to a trained one. A bare built-in name is no path."""
    for policy in (name for name in policies if name not in built_in_names()):
        for path in (Path(policy), Path(policy) / POLICY_FILE, *sorted(Path(policy).glob(f"seed-*/{POLICY_FILE}"))):
            if path.suffix == ".npz" and path.is_file() and (settings := Network.load(path).about.get("settings")):
                return settings
    return None


def versions() -> dict[str, str]:
    """Of Python and the installed packages that a result depends on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
