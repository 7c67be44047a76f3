"""Computes a hash of everything that a kernel can read, so that an edit to any of it invalidates the cached code.

numba builds globals and called kernels into the machine code, but checks only the kernel's own file for changes.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Matching import statements is far quicker than parsing. A false match, as in a docstring, only hashes more files.
_IMPORT_STATEMENT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|(?:\\\n|.)*)", re.MULTILINE)
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


class _SourceFile(NamedTuple):
    """A module's file, and the package from which its relative imports start."""

    package: str
    path: Path


def kernel_digest(function: Callable[..., object]) -> str:
    """Return a short hash of every file that the function's module imports, directly or not, and of its globals."""
    global_names = function.__code__.co_names
    own_namespace = function.__globals__

    # The function may also read a name as an attribute of a module.
    namespaces = [own_namespace]
    for name in global_names:
        if inspect.ismodule(own_namespace.get(name)):
            namespaces.append(vars(own_namespace[name]))

    # Values are hashed as well as sources, because they may come from a data file or an environment variable.
    values = []
    for namespace in namespaces:
        for name in global_names:
            values.append(_fingerprint(namespace.get(name)))

    own_file = _SourceFile(own_namespace.get("__package__") or "", Path(inspect.getfile(function)))
    sources = _digest_of_sources(own_file)
    return _sha256(repr((sources, values)))[:10]


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _fingerprint(value: object) -> object:
    """Return something whose `repr` is the same in every process, and changes when `value` does."""
    if isinstance(value, tuple):
        return [_fingerprint(part) for part in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, int | float | str | np.generic):
        return value
    # The name of another kernel ends in its own digest, which covers the values that it reads.
    return getattr(value, "__qualname__", None)


@cache
def _digest_of_sources(first_file: _SourceFile) -> str:
    """Return a hash of a file and of all the files that it imports, directly or not."""
    own_packages = {"mec_gym", first_file.package.partition(".")[0]}
    stamps: dict[Path, str] = {}
    unvisited = [first_file]
    while unvisited:
        file = unvisited.pop()
        if file.path in stamps or not file.path.is_file():
            continue
        is_own = file.package.partition(".")[0] in own_packages
        is_installed = not _INSTALL_FOLDERS.isdisjoint(file.path.parts)
        if is_installed and not is_own:
            # Another library changes as a whole, when it is installed, so one file's time stands for all of it.
            stamps[file.path] = str(file.path.stat().st_mtime)
        else:
            stamps[file.path], imported_files = _digest_and_imports(file)
            unvisited.extend(imported_files)

    # Paths are left out, so that the hash does not depend on where the package is installed.
    sorted_stamps = sorted(stamps.values())
    return _sha256(repr(sorted_stamps))


@cache
def _digest_and_imports(file: _SourceFile) -> tuple[str, list[_SourceFile]]:
    """Return the hash of a file's text, and the files of the modules that it imports."""
    source = file.path.read_text("latin-1")
    without_comments = re.sub("#.*", "", source)
    imported_files = []
    for from_module, import_list in _IMPORT_STATEMENT.findall(without_comments):
        for name in re.findall(r"[\w.]+|\*", import_list):
            with suppress(ImportError, ValueError):
                dotted_name = name
                if from_module:
                    dotted_name = resolve_name(from_module, file.package) + "." + name
                imported_files.extend(_find_module_files(dotted_name))
    return _sha256(source), imported_files


@cache
def _find_module_files(dotted_name: str) -> list[_SourceFile]:
    """Find the file of the module that a dotted name is, or is defined in, without importing anything."""
    top_name, *inner_names = dotted_name.split(".")
    if top_name in sys.stdlib_module_names:
        return []
    spec = find_spec(top_name)
    if spec is None:
        return []
    if not spec.submodule_search_locations:
        return [_SourceFile("", Path(spec.origin))] if spec.origin else []

    files = []
    for folder in spec.submodule_search_locations:
        files.extend(_deepest_module_files(folder, top_name, inner_names))
    return files


def _deepest_module_files(folder: str, top_name: str, inner_names: list[str]) -> list[_SourceFile]:
    """Follow `inner_names` down from a top-level package's folder, and return the files of the last module reached."""
    for depth in range(len(inner_names), -1, -1):
        location = Path(folder, *inner_names[:depth])
        own_name = ".".join([top_name, *inner_names[:depth]])
        parent_name = ".".join([top_name, *inner_names[: depth - 1]])
        as_package = _SourceFile(own_name, location / "__init__.py")
        as_module = _SourceFile(parent_name, location.with_suffix(".py"))
        existing = [file for file in (as_package, as_module) if file.path.is_file()]
        if existing:
            return existing
    return []
