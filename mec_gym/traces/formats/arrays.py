"""Build a table from the named arrays of a file.

The table is either one array (a matrix or a record array), or several vectors, each of which is a named column.
"""

import re
from collections.abc import Sequence

import numpy as np

from mec_gym.support.checks import Array
from mec_gym.traces.formats.table import Cells, Rows, Table, TableRequest, TraceFileError, check_size, check_width
from mec_gym.traces.formats.variables import ColumnArrays, Variable, Variables, matching_names, select_variable

_MAX_LISTED_NAMES = 30
# Matches the "[:, :, 0]" at the end of "csi[:, :, 0]". The group is the text between the brackets.
_INDEX_SUFFIX = re.compile(r"\[([-\d:,\s]+)\]$")
# Matches the name of a matrix that holds no readings, such as "rx_pos", "run.xyz" or "perm" (the order of a Wi-Fi
# card's antennas).
_METADATA_NAME = re.compile(
    r"(.*[._])?(perm|order|idx|index|ids?|pos|positions?|locs?|locations?|xyz?|coords?|gps)", re.IGNORECASE
)
# Matches the part of a name that only counts: the "1" of "link1", or the "a" of "rssi_a".
_NUMBERING = re.compile(r"\d+|(?<![a-z])[a-z]$")


class ArrayTable(Table):
    """A table whose columns are arrays in memory. It has as many rows as its longest column."""

    def __init__(self, source: str, form: str, names: list[str] | None, columns: list[Array]) -> None:
        row_count = max(map(len, columns), default=0)
        super().__init__(source, form, names, width=len(columns), lines=np.arange(row_count) + 1)
        self._columns = columns

    def cells(self, columns: Sequence[int], rows: Rows) -> list[Cells]:
        for column in columns:
            shape = self._columns[column].shape
            if shape != self.lines.shape:
                raise ValueError(
                    f"{self.source}: column {self.name(column)!r} has shape {shape}, not {self.lines.shape}."
                )
        return [_as_cells(self._columns[column][rows]) for column in columns]

    def peek(self, rows: Rows, columns: Sequence[int]) -> list[Cells]:
        cells: list[Cells] = []
        for column in columns:
            values = self._columns[column]
            if values.shape == self.lines.shape:
                cells.append(_as_cells(values[rows]))
            elif values.size > 1:
                cells.append([f"shape {values.shape}"])  # As text, the column is never taken for gains.
            else:
                cells.append([])  # A scalar beside the vectors, such as a sampling rate, counts as an empty column.
        return cells


def _as_cells(values: Array) -> Cells:
    """Return an array of objects, bytes or strings as a list of strings, and any other array as it is."""
    if values.dtype.kind not in "OSU":
        return values
    return [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values.tolist()]


def array_table(
    variables: Variables, source: str, form: str, request: TableRequest, sorts_variables: bool
) -> ArrayTable:
    """Return the table that `request` asks for among a file's variables.

    `form` describes the file's format, and `sorts_variables` says whether that format sorts variables by name.
    """
    requested, index_text = _split_index(request.variable or "")
    selected = select_variable(variables, requested, source) if requested else variables
    readable = _readable_variables(selected, source)
    vectors = {name: variable for name, variable in readable.items() if variable.axis_count <= 1}

    name = _choose_array(readable, vectors, source, request)
    if name is None:
        columns = _vectors_as_columns(vectors, source)
    else:
        variable = readable[name]
        if requested and name not in ("", requested):
            name = f"{requested}.{name}"  # The array is a field of the struct that the user named.
        check_size(source, variable.unpacked_bytes)
        content = variable.load()
        if isinstance(content, ColumnArrays):
            if request.transpose:
                raise TraceFileError(f"{source} has named columns, so `transpose` does not apply to it.")
            columns = content
        else:
            if index_text:
                content = _apply_index(content, index_text, source)
            columns = _array_as_columns(content, name, source, request, list(vectors))
    columns = _add_side_columns(columns, variables, source, request)

    if name:
        form += f", variable {name!r}"
    table = ArrayTable(source, form, columns.names, columns.arrays)
    table.variable = name or ""
    table.is_sorted_by_name = sorts_variables and name is None and _may_have_been_reordered(vectors)
    return table


def _split_index(variable: str) -> tuple[str, str]:
    """Split "csi[:, :, 0]" into "csi" and ":, :, 0". The second part is empty if there is no index."""
    match = _INDEX_SUFFIX.search(variable)
    if match is None:
        return variable, ""
    return variable[: match.start()], match[1]


def _readable_variables(variables: Variables, source: str) -> Variables:
    """Return the variables that can be loaded, or raise an error that says why there are none to use."""
    readable = {name: variable for name, variable in variables.items() if variable.shape is not None}
    if all(variable.axis_count == 0 for variable in readable.values()):
        # At most scalars can be read, so the readings are probably in an unreadable variable, such as a MATLAB table.
        for name, variable in variables.items():
            if name not in readable:
                variable.load()  # This raises the variable's own error.
    if not readable:
        raise TraceFileError(f"{source} holds no arrays of numbers.")
    return readable


def _choose_array(readable: Variables, vectors: Variables, source: str, request: TableRequest) -> str | None:
    """Return the name of the one array that is the table, or None if the vectors are the table's columns."""
    matrices = [name for name in readable if name not in vectors]
    if request.names and all(matching_names(name, vectors) for name in request.names):
        matrices = _matrices_for_named_vectors(readable, vectors, request)
        if not matrices:
            return None

    if len(matrices) > 1:
        listed = ", ".join(matrices[:_MAX_LISTED_NAMES])
        hint = _hint_to_name_vectors(list(vectors))
        raise TraceFileError(f"{source} holds several tables: {listed}. Choose one with `variable`.{hint}")
    if not matrices:
        return None if len(vectors) > 1 else next(iter(vectors))

    name = matrices[0]
    if _is_metadata(name, readable[name], vectors, source):
        return None
    return name


def _matrices_for_named_vectors(readable: Variables, vectors: Variables, request: TableRequest) -> list[str]:
    """Return the matrices that may hold the readings, when every column that the user named is a vector.

    If the user named only side columns, such as the times "t", the readings may be in a matrix with as many rows.
    No matrix is returned if the user named vectors of readings, or if enough other vectors are there to hold them.
    """
    if set(request.names) != set(request.side_names):
        return []
    side_vectors: set[str] = set()
    for name in request.side_names:
        side_vectors.update(matching_names(name, vectors))
    other_vectors = [name for name in vectors if name not in side_vectors and vectors[name].axis_count == 1]
    if len(other_vectors) >= request.gain_columns:
        return []

    side_lengths = {vectors[name].length for name in side_vectors}
    matrices = []
    for name, variable in readable.items():
        if name not in vectors and any(variable.has_axis_of_length(length) for length in side_lengths):
            matrices.append(name)
    return matrices


def _is_metadata(name: str, matrix: Variable, vectors: Variables, source: str) -> bool:
    """Return whether a file's only matrix describes the readings, which are in vectors of the same length.

    In some logs, the only matrix holds positions ("rx_pos"), or the order of a card's antennas (rows like 1, 3, 2).
    """
    matching_vectors = [
        vector for vector in vectors.values() if vector.axis_count == 1 and matrix.has_axis_of_length(vector.length)
    ]
    has_metadata_name = bool(matching_vectors and _METADATA_NAME.fullmatch(name))
    looks_like_metadata = has_metadata_name or (len(matching_vectors) >= 3 and _holds_only_digits(matrix, source))
    return looks_like_metadata and not matrix.has_fields


def _holds_only_digits(matrix: Variable, source: str) -> bool:
    """Return whether every value of the matrix is an integer from 0 to 9."""
    check_size(source, matrix.unpacked_bytes)
    values = matrix.load()
    if isinstance(values, ColumnArrays) or values.dtype.kind not in "iuf":
        return False
    return bool(np.isin(values, range(10)).all())


def _hint_to_name_vectors(vector_names: list[str]) -> str:
    if len(vector_names) <= 1:
        return ""
    listed = ", ".join(vector_names[:_MAX_LISTED_NAMES])
    return f" Or name `columns` among {listed}."


def _vectors_as_columns(vectors: Variables, source: str) -> ColumnArrays:
    check_size(source, sum(vector.unpacked_bytes for vector in vectors.values()))
    arrays = [vector.load_vector() for vector in vectors.values()]
    return ColumnArrays(list(vectors), arrays)


def _apply_index(array: Array, index_text: str, source: str) -> Array:
    """Index the array with text such as ":, :, 0", which is parsed and not evaluated as code."""
    try:
        index = tuple(_parse_axis_index(text) for text in index_text.split(","))
        return np.asarray(array[index])
    except (IndexError, TypeError, ValueError) as error:
        raise TraceFileError(f"{source}: cannot take [{index_text}] of shape {array.shape}: {error}.") from None


def _parse_axis_index(text: str) -> slice | int | None:
    """Parse the index of one axis, such as "0", ":" or "10:20:2"."""
    bounds = [int(bound) if bound.strip() else None for bound in text.split(":")]
    return slice(*bounds) if len(bounds) > 1 else bounds[0]


def _array_as_columns(
    array: Array, name: str, source: str, request: TableRequest, vector_names: list[str]
) -> ColumnArrays:
    """Return the fields of a record array, or the columns of a matrix. `name` and `vector_names` are for messages."""
    fields = array.dtype.names
    if fields:
        arrays = [array[field].reshape(-1, *array.dtype[field].shape) for field in fields]
        return ColumnArrays(list(fields), arrays)
    if not array.size:
        raise TraceFileError(f"{source} holds no rows.")

    # Shape (1, 3) is one block of three links, unless only one column is wanted. Then it is three blocks of one link.
    shape = array.shape
    if array.ndim != 2 or (request.one_column and 1 in shape):
        array = np.squeeze(array)
    if array.ndim < 2:
        return ColumnArrays(None, [array.ravel()])
    if array.ndim > 2:
        zeros = ", ".join("0" for _ in shape[2:])
        example = f"{name}[:, :, {zeros}]"
        raise TraceFileError(
            f"{source} holds shape {shape}; expected (blocks, columns). Keep two axes, as in variable={example!r}."
            + _hint_to_name_vectors(vector_names)
        )

    if request.transpose:
        array = array.T
    check_width(source, array.shape[1], request)
    return ColumnArrays(None, list(array.T))


def _add_side_columns(columns: ColumnArrays, variables: Variables, source: str, request: TableRequest) -> ColumnArrays:
    """Append the times, task sizes and link names that the file stores in variables apart from the readings."""
    names, arrays = columns
    vectors = {name: variable for name, variable in variables.items() if variable.shape and variable.axis_count <= 1}
    for requested in request.side_names:
        if matching_names(requested, names or ()):
            continue  # The table has this column already.
        matches = matching_names(requested, vectors)
        if not matches:
            continue  # The unknown name is reported when the columns are selected.
        if len(matches) > 1:
            listed = ", ".join(matches[:_MAX_LISTED_NAMES])
            raise TraceFileError(f"{source}: {requested!r} may be any of {listed}. Give its full name.")

        vector = vectors[matches[0]]
        check_size(source, vector.unpacked_bytes)
        values = vector.load_vector()
        row_count = max(map(len, arrays))
        if len(values) != row_count:
            message = f"{source}: {requested!r} has {len(values)} values, but the gains have {row_count} rows."
            if len(values) == len(arrays):
                message += f" {request.transpose_advice}"
            raise TraceFileError(message)

        if not names:
            names = [str(position) for position in range(len(arrays))]
        names = [*names, requested]
        arrays = [*arrays, values]
    return ColumnArrays(names, arrays)


def _may_have_been_reordered(vectors: Variables) -> bool:
    """Return whether the vectors are in alphabetical order, and that may differ from the order that the user meant.

    Sorting may have swapped "direct" and "relay". It does no harm to "link1" and "link2", or to "a" and "b".
    """
    names = [name for name, vector in vectors.items() if vector.axis_count == 1]
    stems = {_NUMBERING.sub("", name.lower()) for name in names}
    return names == sorted(names) and len(stems) > 1
