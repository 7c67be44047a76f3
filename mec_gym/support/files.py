"""Reads users' files and writes results.

A write is atomic: the file appears complete or not at all. Our formats carry a version, and `refuse_existing` lets a
caller replace a file only if the user asked for that.
"""

import csv
import json
import os
import re
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.support.checks import Array
from mec_gym.support.formatting import printable
from mec_gym.support.records import Record, Shape, check_shape, parse_json
from mec_gym.support.text import decode, parse_toml

PathLike: TypeAlias = str | os.PathLike[str]
MAX_SETTINGS_BYTES = 1_000_000
MAX_JSON_BYTES = 200_000_000
# `check_writable` writes a trial file of this size by default, and a larger one in chunks.
_PROBE_BYTES = 8192
_PROBE_CHUNK_BYTES = 2**20
# This matches the start of a cell that a spreadsheet would run as a formula. Some spreadsheets also start a cell after
# a semicolon, a tab or a line end.
_FORMULA_START = re.compile(r'(^|[;\t\n])(?=[\s"]*[-=+@])')


def check_readable(path: Path, max_bytes: int) -> None:
    """Refuse a missing or oversized file before reading any of it."""
    if not path.is_file():
        raise FileNotFoundError(f"No such file: {path}")
    size_bytes = path.stat().st_size
    if size_bytes > max_bytes:
        raise ValueError(f"{path} has {size_bytes:,} bytes; the limit is {max_bytes:,}.")


def read_text(path: Path, max_bytes: int) -> str:
    """Read a text file in any Unicode encoding, and convert its line ends to `\\n`."""
    check_readable(path, max_bytes)
    return decode(path.read_bytes(), path)


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, MAX_SETTINGS_BYTES), path)


def read_json(path: Path, version: int, shape: Mapping[str, Shape] | None = None) -> Record:
    """Read one of our own JSON files, written in format `version` or an earlier one.

    The keys in `shape` are checked at once. If another key is missing, looking it up gives an error naming the file.
    """
    content = parse_json(read_text(path, MAX_JSON_BYTES), path)
    check_version(path, content.get("version"), version)
    check_shape(content, shape or {})
    return content


def read_npz(path: Path, max_bytes: int) -> dict[str, Array]:
    """Read the arrays of an `.npz` file by name. Nothing is unpickled, so the file cannot run code."""
    check_readable(path, max_bytes)
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
            if unpacked_bytes > max_bytes:
                raise ValueError(f"it unpacks to {unpacked_bytes:,} bytes, and the limit is {max_bytes:,}")
            arrays = {}
            for member_name in archive.namelist():
                name = member_name.removesuffix(".npy")
                arrays[name] = np.lib.format.read_array(archive.open(member_name), allow_pickle=False)
            return arrays
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors for a damaged file.
        raise ValueError(f"{path} is damaged, or is no .npz file of plain arrays: {error}") from error


def check_version(source: object, version: object, newest: int) -> None:
    """Refuse the format version that `source` states, unless it is an integer from 1 to `newest`."""
    if type(version) is not int:
        raise ValueError(f"{source} needs a format version that is a bare whole number, such as 1. Got {version!r}.")
    if not 1 <= version <= newest:
        raise ValueError(
            f"{source} has format version {version!r}; this mec-gym reads up to version {newest}. "
            "If a newer mec-gym wrote it, upgrade."
        )


def check_writable(path: Path, size_bytes: int = _PROBE_BYTES) -> None:
    """Refuse a path where a file of `size_bytes` cannot be written. The check leaves no file or folder behind.

    Call it before the work that makes the file, so that the work is not lost.
    """
    with _write_errors_naming(path):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Give the path of a file.")
        existing_parents = (parent for parent in path.absolute().parents if os.path.lexists(parent))
        folder = next(existing_parents)
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file, so it cannot hold {path.name}. Choose another path.")

    # Only a real write finds a full disk, a quota or a read-only mount.
    with _scratch_path(folder, path) as probe, probe.open("wb", buffering=0) as file:
        if size_bytes > _PROBE_BYTES:
            free_bytes = shutil.disk_usage(folder).free
            if size_bytes > free_bytes:
                raise OSError(f"Cannot write {path}: it needs up to {size_bytes:,} bytes, and {free_bytes:,} are free.")
        zeros = bytes(min(size_bytes, _PROBE_CHUNK_BYTES))
        while file.tell() < size_bytes:
            file.write(zeros)


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse a path that cannot be written, or that exists unless `overwrite` is set. Call it before the work."""
    for path in paths:
        check_writable(path)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists. Choose another path, or pass --overwrite.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. Its file is renamed to `path` if the context ends with no error."""
    target = Path(path)
    with _write_errors_naming(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch_path(target.parent, target) as scratch:
        yield scratch
        scratch.replace(target)


@contextmanager
def _scratch_path(folder: Path, target: Path) -> Iterator[Path]:
    """Yield a hidden, unique path in `folder` that stands in for `target`, and delete its file afterwards."""
    unique_text = uuid.uuid4().hex[:8]
    scratch = folder / f".{unique_text}.{target.name}"
    try:
        with _write_errors_naming(target, only_about=scratch):
            yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _write_errors_naming(target: Path, only_about: Path | None = None) -> Iterator[None]:
    """Reword the operating system's errors to name `target`, since they name a temporary file or no file at all.

    If `only_about` is given, an error that names any other file is left as it is.
    """
    try:
        yield
    except OSError as error:
        is_about_another_file = only_about and error.filename and str(error.filename) != str(only_about)
        if error.errno is None or is_about_another_file:
            raise
        reworded = type(error)(f"Cannot write {target}: {os.strerror(error.errno)}.")
        reworded.errno = error.errno
        raise reworded from error


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def write_npz(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def write_npz_parts(path: PathLike, parts: Iterable[Mapping[str, Array]], extras: Mapping[str, ArrayLike]) -> None:
    """Write an `.npz` file whose arrays are those of `parts`, joined along their first axis, and those of `extras`.

    Only one part is in memory at a time. Each array is collected in a temporary file, because its header comes first
    and must state the final shape.
    """
    with atomic_path(path) as scratch, ExitStack() as stack:
        temporary_files: dict[str, IO[bytes]] = {}
        headers: dict[str, dict[str, Any]] = {}
        for part in parts:
            for name, array in part.items():
                if name not in temporary_files:
                    temporary_files[name] = stack.enter_context(tempfile.TemporaryFile(dir=scratch.parent))
                    headers[name] = {"descr": array.dtype.str, "fortran_order": False, "shape": (0,)}
                temporary_files[name].write(array.tobytes())
                row_count = headers[name]["shape"][0] + len(array)
                headers[name]["shape"] = (row_count, *array.shape[1:])

        with zipfile.ZipFile(scratch, "w") as archive:
            for name, temporary_file in temporary_files.items():
                with temporary_file, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, headers[name])
                    temporary_file.seek(0)
                    shutil.copyfileobj(temporary_file, member)
            for name, value in extras.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]], version: int) -> None:
    """Write a table as CSV. The format version goes in a last column, so that any CSV reader can open the file."""
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        column_names = [escape_formula(name) for name in header]
        writer.writerow([*column_names, "format_version"])
        for row in rows:
            cells = [escape_formula(cell) for cell in row]
            writer.writerow([*cells, version])


def write_csv_by_name(
    path: PathLike, header: Sequence[str], rows: Iterable[Mapping[str, object]], version: int
) -> None:
    """Write rows that are dicts with `write_csv`. Their keys may be in any order, and further keys are left out."""
    lines = ([row[name] for name in header] for row in rows)
    write_csv(path, header, lines, version)


def escape_formula(cell: Any) -> Any:
    """Escape a text cell with an apostrophe if a spreadsheet would run it as a formula. Other cells are unchanged."""
    if not isinstance(cell, str):
        return cell
    return _FORMULA_START.sub(r"\1'", printable(cell))
