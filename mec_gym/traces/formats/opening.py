"""Open a file of any supported type as a table."""

import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mec_gym.support.files import check_readable
from mec_gym.support.text import decode, guess_encoding
from mec_gym.traces.formats.arrays import array_table
from mec_gym.traces.formats.binary import read_hdf5, read_npy, read_npz, read_parquet, read_sheet
from mec_gym.traces.formats.file_types import (
    EXPORT_ADVICE,
    UNPACK_ADVICE,
    check_is_table,
    file_type,
    unsupported_file,
)
from mec_gym.traces.formats.matlab import read_mat
from mec_gym.traces.formats.table import MAX_TRACE_BYTES, Table, TableRequest, TraceFileError, check_size
from mec_gym.traces.formats.text import TextTable, to_tsv_lines
from mec_gym.traces.formats.variables import Variables


class _ArrayFormat(NamedTuple):
    """A file format that stores arrays. `read(raw, source)` returns a file's variables."""

    description: str
    read: Callable[[bytes, str], Variables]
    is_numpy: bool = False


_ARRAY_FORMATS = {
    "npy": _ArrayFormat("a NumPy .npy file", read_npy, is_numpy=True),
    "npz": _ArrayFormat("a NumPy .npz file", read_npz, is_numpy=True),
    "mat": _ArrayFormat("a MATLAB file", read_mat),
    "mat73": _ArrayFormat("a MATLAB v7.3 file", read_hdf5),
    "hdf5": _ArrayFormat("an HDF5 file", read_hdf5),
    "parquet": _ArrayFormat("a Parquet file", read_parquet),
}
# A MATLAB v4 file has no signature, but it starts with a small 32-bit integer in either byte order. This matches the
# bytes 00 00 00 00 (little-endian doubles) or 00 00 03 E8 (big-endian doubles).
_MATLAB_4_START = re.compile(rb"..\0\0|\0\0[\0-\x13].", re.DOTALL)
# Matches a control character such as NUL, or the replacement for a byte that could not be decoded.
_UNPRINTABLE = re.compile("[\x00-\x08\x0e-\x19\ufffd]")
_EXAMINED_BYTES = 4096
_MAX_QUOTED_CHARACTERS = 300


def open_table(path: Path, request: TableRequest) -> Table:
    """Read the file, unpack it if it is in gzip, and return the table that `request` asks for."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give a file in it, or a list with a file for each link.")
    check_readable(path, MAX_TRACE_BYTES)
    raw = path.read_bytes()
    source = str(path)

    kind = file_type(raw, source)
    is_gzipped = kind == "gzip"
    if is_gzipped:
        raw = _unpack_gzip(raw, source)
        kind = file_type(raw, source)
        if kind == "gzip":
            raise unsupported_file(source, "packed with gzip twice", UNPACK_ADVICE)
    if kind == "text" and ".mat" in path.name.lower() and _MATLAB_4_START.match(raw):
        kind = "mat"
    if request.variable is not None and kind in ("text", "parquet"):
        raise ValueError(f"variable={request.variable!r} picks a matrix or a sheet, but {source} is one {kind} table.")

    if kind == "text":
        table = _open_text(raw, source, request)
    elif kind == "xlsx":
        table = _open_workbook(raw, source, request)
    else:
        table = _open_arrays(raw, kind, source, request)
    if not len(table.lines):
        raise ValueError(f"{source} holds no rows.")

    if is_gzipped:
        table.form += ", in gzip"
    if request.transpose:
        table.form += ", transposed"
    return table


def _unpack_gzip(raw: bytes, source: str) -> bytes:
    """Return the unpacked bytes. Unpacking stops one byte past the size limit, so it cannot exhaust the memory."""
    with _explaining_library_errors(source, "a gzip file"):
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_TRACE_BYTES + 1)
    check_size(source, len(unpacked))
    return unpacked


def _open_text(raw: bytes, source: str, request: TableRequest) -> Table:
    encoding = guess_encoding(raw, request.names)
    start = raw[:_EXAMINED_BYTES].decode(encoding, errors="replace")
    # The file is binary if over a tenth of its characters are unprintable. A very short text may have five of them.
    unprintable_count = len(_UNPRINTABLE.findall(start))
    if unprintable_count > 5 and 10 * unprintable_count > len(start):
        raise unsupported_file(source, "binary data of no kind that is known here", EXPORT_ADVICE)

    text = decode(raw, source, encoding)
    check_is_table(text, source)
    table = TextTable.read(text.split("\n"), source, request)
    if encoding != "utf-8-sig":
        table.form += f", {encoding}"
    return table


def _open_workbook(raw: bytes, source: str, request: TableRequest) -> Table:
    """Convert one sheet to tab-separated text, so that its titles and header are found as in a text file."""
    description = "an Excel workbook"
    with _explaining_library_errors(source, description):
        _check_zip_size(raw, source)
        sheet_name, rows = read_sheet(raw, source, request.variable)
        lines = to_tsv_lines(rows, source)
    return TextTable.read(lines, source, request, form=f"{description}, sheet {sheet_name!r}")


def _open_arrays(raw: bytes, kind: str, source: str, request: TableRequest) -> Table:
    array_format = _ARRAY_FORMATS[kind]
    expected = array_format.description
    if array_format.is_numpy:
        expected += " of plain numbers"  # An array of objects is a pickle, and is refused.

    with _explaining_library_errors(source, expected):
        if kind == "npz":
            _check_zip_size(raw, source)
        variables = array_format.read(raw, source)
        # NumPy keeps arrays in the order in which they were saved. HDF5 and MATLAB sort them by name.
        sorts_variables = not array_format.is_numpy
        return array_table(variables, source, array_format.description, request, sorts_variables)


def _check_zip_size(raw: bytes, source: str) -> None:
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    check_size(source, sum(member.file_size for member in members))


@contextmanager
def _explaining_library_errors(source: str, expected: str) -> Iterator[None]:
    """Turn any error of a file library into a `ValueError` that names the file and the `expected` format."""
    try:
        with warnings.catch_warnings():
            # The libraries warn about cell styles and format extensions, which do not affect the values.
            warnings.simplefilter("ignore")
            yield
    except (TraceFileError, ImportError):
        raise
    except Exception as error:  # Each library raises many kinds of error for a damaged file.
        message = " ".join(str(error).split())
        cause = message[:_MAX_QUOTED_CHARACTERS] or type(error).__name__
        raise ValueError(f"Cannot read {source} as {expected}. It may be damaged or cut short: {cause}") from error
