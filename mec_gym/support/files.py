"""Reading users' text and writing results: atomic, versioned, and never over something unasked."""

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

from mec_gym.support.checks import Array
from mec_gym.support.formatting import printable
from mec_gym.support.records import Record, Shape, check_shape, parse_json
from mec_gym.support.text import decode, parse_toml

PathLike: TypeAlias = str | os.PathLike[str]
MAX_SETTINGS_BYTES = 1_000_000
MAX_JSON_BYTES = 200_000_000
_PROBE_BYTES = 8192


def check_readable(path: Path, max_bytes: int) -> None:
    """Refuse a missing or oversized file before reading any of it."""
    if not path.is_file():
        raise FileNotFoundError(f"No such file: {path}")
    if (size := path.stat().st_size) > max_bytes:
        raise ValueError(f"{path} has {size:,} bytes; the limit is {max_bytes:,}.")


def read_text(path: Path, max_bytes: int) -> str:
    """Decode a text file as editors and spreadsheets save it, with `\\n` line ends."""
    check_readable(path, max_bytes)
    return decode(path.read_bytes(), path)


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, MAX_SETTINGS_BYTES), path)


def read_json(path: Path, version: int, shape: Mapping[str, Shape] | None = None) -> Record:
    """Read one of our own JSON files, written in format `version` or an earlier one.

    What `shape` asks for is checked at once. Any other missing key is named, with the file, when it is looked up.
    """
    content = parse_json(read_text(path, MAX_JSON_BYTES), path)
    check_version(path, content.get("version"), version)
    check_shape(content, shape or {})
    return content


def read_npz(path: Path, max_bytes: int) -> dict[str, Array]:
    """Read plain arrays. Nothing is unpickled."""
    check_readable(path, max_bytes)
    try:
        with zipfile.ZipFile(path) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > max_bytes:
                raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {max_bytes:,}")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors for a damaged file.
        raise ValueError(f"{path} is damaged, or is no .npz file of plain arrays: {error}") from error


def check_version(source: object, found: object, newest: int) -> None:
    if type(found) is not int:
        raise ValueError(f"{source} needs a format version that is a bare whole number, such as 1. Got {found!r}.")
    if not 1 <= found <= newest:
        raise ValueError(
            f"{source} has format version {found!r}; this mec-gym reads up to version {newest}. "
            "If a newer mec-gym wrote it, upgrade."
        )


def check_writable(path: Path, size_bytes: int = _PROBE_BYTES) -> None:
    """Before the work that makes the file `path`, refuse a place that cannot take `size_bytes`. This leaves nothing."""
    with _naming_errors(path):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Give the path of a file.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file, so it cannot hold {path.name}. Choose another path.")
    # Only a real write finds a full disk, a quota or a read-only mount.
    with _scratch(folder, path) as probe, probe.open("wb", buffering=0) as file:
        if size_bytes > _PROBE_BYTES and size_bytes > (free := shutil.disk_usage(folder).free):
            raise OSError(f"Cannot write {path}: it needs up to {size_bytes:,} bytes, and {free:,} are free.")
        zeros = bytes(min(size_bytes, 2**20))
        while file.tell() < size_bytes:
            file.write(zeros)


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Call this before the work: it also refuses paths that cannot be written."""
    for path in paths:
        check_writable(path)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists. Choose another path, or pass --overwrite.")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` only if the block succeeds."""
    target = Path(path)
    with _naming_errors(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch(target.parent, target) as scratch:
        yield scratch
        scratch.replace(target)


@contextmanager
def _scratch(folder: Path, target: Path) -> Iterator[Path]:
    scratch = folder / f".{uuid.uuid4().hex[:8]}.{target.name}"
    try:
        with _naming_errors(target, scratch):
            yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _naming_errors(target: Path, only: Path | None = None) -> Iterator[None]:
    """The system's error names a scratch file, or none. With `only`, an error about some other file passes as it is."""
    try:
        yield
    except OSError as error:
        if error.errno is None or (only and error.filename and str(error.filename) != str(only)):
            raise
        named = type(error)(f"Cannot write {target}: {os.strerror(error.errno)}.")
        named.errno = error.errno
        raise named from error


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def write_npz(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def write_npz_parts(path: PathLike, parts: Iterable[Mapping[str, Array]], whole: Mapping[str, Any]) -> None:
    """As `write_npz`, holding one of `parts` at a time. Each array is that of every part, end to end."""
    with atomic(path) as scratch, ExitStack() as stack:
        spools: dict[str, IO[bytes]] = {}
        headers: dict[str, dict[str, Any]] = {}
        for part in parts:
            for name, array in part.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=scratch.parent))
                    headers[name] = {"descr": array.dtype.str, "fortran_order": False, "shape": (0,)}
                spools[name].write(array.tobytes())
                headers[name]["shape"] = (headers[name]["shape"][0] + len(array), *array.shape[1:])
        with zipfile.ZipFile(scratch, "w") as archive:
            for name, spool in spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, headers[name])
                    spool.seek(0)
                    shutil.copyfileobj(spool, member)
            for name, value in whole.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], version: int) -> None:
    """Write a table whose last column is its format version, so that any CSV reader opens it as it is."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*map(_inert, header), "format_version"])
        writer.writerows([*map(_inert, row), version] for row in rows)


def write_csv_by_name(path: PathLike, header: Sequence[str], rows: Iterable[Mapping[str, Any]], version: int) -> None:
    """As `write_csv`, for rows that are dicts. Their keys may be in any order, and further keys are left out."""
    lines = ([row[name] for name in header] for row in rows)
    write_csv(path, header, lines, version)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula. Some also start a cell at a semicolon, tab or line end."""
    return re.sub(r'(^|[;\t\n])(?=[\s"]*[-=+@])', r"\1'", printable(cell)) if isinstance(cell, str) else cell
