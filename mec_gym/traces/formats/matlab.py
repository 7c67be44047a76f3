"""Read the variables of a MATLAB file up to v7. Version 7.3 is HDF5, which `binary` reads.

A file of version 5 to 7 has a header and then a sequence of elements. Each element has an 8-byte tag, which gives its
type and size, and then a body. The body of a matrix or of a compressed element is again a sequence of elements.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mec_gym.traces.formats.table import BYTES_PER_VALUE, MAX_TRACE_BYTES, check_size
from mec_gym.traces.formats.variables import Variable, Variables

_HEADER_BYTES = 128
_TAG_BYTES = 8

# These are the types of an element. The data types are integers, floats and text of various widths.
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15
_KNOWN_TYPES = _DATA_TYPES | {_MATRIX_TYPE, _COMPRESSED_TYPE}

# These are the classes of a matrix. Classes 1 to 3 are cell arrays, structs and objects.
_TEXT_AND_NUMBER_CLASSES = range(4, 16)
_SPARSE_CLASS = 5
_FUNCTION_CLASS = 16  # This class and the later ones are MATLAB's internal objects.
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800


def read_mat(raw: bytes, source: str) -> Variables:
    """Return the file's variables. The field `h` of the struct `run` is named "run.h"."""
    from scipy.io import loadmat

    # A version 4 file starts with a small integer and not with a text header. It is never compressed.
    is_version_4 = b"\0" in raw[:4]
    if not is_version_4:
        byte_order = "<" if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
        _StructureCheck(source, byte_order).check_elements(memoryview(raw)[_HEADER_BYTES:])

    variables: Variables = {}
    for name, value in loadmat(io.BytesIO(raw)).items():
        if not name.startswith("__"):  # SciPy adds entries such as "__header__".
            variables.update(_flatten(name, value, source))
    return variables


class _Element(NamedTuple):
    type_code: int
    body: memoryview


class _StructureCheck:
    """Walks through a file before SciPy loads it, and refuses one that is too large or would crash SciPy's reader."""

    def __init__(self, source: str, byte_order: str) -> None:
        self._source = source
        self._byte_order = byte_order
        self._decompressed_bytes = 0
        self._array_bytes = 0

    def check_elements(self, data: memoryview) -> list[_Element]:
        """Check each element of `data` and all that is nested in it. Return the outermost elements."""
        elements = []
        offset = 0
        while offset + _TAG_BYTES <= len(data):
            element, offset = self._read_element(data, offset)
            elements.append(element)
            if element.type_code == _COMPRESSED_TYPE:
                self.check_elements(self._decompress(element.body))
            elif element.type_code == _MATRIX_TYPE and len(element.body):
                parts = self.check_elements(element.body)
                self._check_matrix(parts)
        return elements

    def _read_element(self, data: memoryview, offset: int) -> tuple[_Element, int]:
        """Return the element that starts at `offset`, and the offset of the next one."""
        first_word, second_word = struct.unpack_from(f"{self._byte_order}II", data, offset)
        if first_word >> 16:
            # A small element packs its size and its type into the tag's first half, and its body into the second.
            type_code = first_word & 0xFFFF
            size = first_word >> 16
            start = offset + _TAG_BYTES // 2
            next_offset = offset + _TAG_BYTES
        else:
            type_code = first_word
            size = second_word
            start = offset + _TAG_BYTES
            # A body is padded to a multiple of 8 bytes, unless it is compressed.
            padding = 0 if type_code == _COMPRESSED_TYPE else -size % 8
            next_offset = start + size + padding

        if type_code not in _KNOWN_TYPES or start + size > len(data):
            raise ValueError("one of its parts has an unknown type or a wrong length.")
        return _Element(type_code, data[start : start + size]), next_offset

    def _decompress(self, body: memoryview) -> memoryview:
        """Decompress an element's body, but stop as soon as the file's total passes the size limit."""
        allowed_bytes = MAX_TRACE_BYTES + 1 - self._decompressed_bytes
        decompressed = zlib.decompressobj().decompress(body, allowed_bytes)
        self._decompressed_bytes += len(decompressed)
        check_size(self._source, self._decompressed_bytes)
        return memoryview(decompressed)

    def _check_matrix(self, parts: list[_Element]) -> None:
        """Check the elements of one matrix, which are its flags, its shape, its name and then its values."""
        (flags,) = struct.unpack_from(f"{self._byte_order}I", parts[0].body)
        matrix_class = flags & _CLASS_MASK

        if matrix_class in _TEXT_AND_NUMBER_CLASSES:
            expected_parts = 4
            if matrix_class == _SPARSE_CLASS:
                expected_parts += 2  # It also has row indices and column indices.
            if flags & _COMPLEX_FLAG:
                expected_parts += 1  # It also has imaginary parts.
            if len(parts) != expected_parts or any(part.type_code not in _DATA_TYPES for part in parts):
                raise ValueError("one of its matrices is incomplete.")

        if matrix_class < _FUNCTION_CLASS and matrix_class != _SPARSE_CLASS:
            shape = np.frombuffer(parts[1].body, f"{self._byte_order}i4").tolist()
            if len(shape) < 2 or min(shape) < 0:
                raise ValueError("one of its matrices has no shape.")
            self._array_bytes += BYTES_PER_VALUE * math.prod(shape)
            check_size(self._source, self._array_bytes)


def _flatten(name: str, value: object, source: str) -> Iterator[tuple[str, Variable]]:
    """Yield the name and the variable of each plain array inside a value that SciPy loaded."""
    if type(value) is not np.ndarray:  # SciPy loads MATLAB objects as subclasses of `ndarray`.
        yield name, Variable.matlab_object(name, source)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field], source)
    elif value.dtype.kind != "O":
        yield name, Variable.from_array(value)
    elif value.size == 1:
        yield from _flatten(name, value.item(), source)
    elif value.size > 1:
        # A cell array, or one field of a struct array, has an entry for each row. An empty entry is a missing value.
        entries = [entry if np.size(entry) else np.array(np.nan) for entry in value.ravel(order="F")]
        layouts = {(np.squeeze(entry).shape, entry.dtype.names) for entry in entries}
        if len(layouts) == 1:
            rows = np.stack([np.squeeze(entry) for entry in entries])
            yield from _flatten(name, rows, source)
        else:
            yield name, Variable.matlab_object(name, source)
