"""Looks up the versions of the software that a result depends on."""

import platform
from contextlib import suppress
from importlib import metadata

_PACKAGES = ("mec-gym", "gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")


def versions() -> dict[str, str]:
    """Return the version of Python, and of each relevant package that is installed."""
    installed = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed
