"""Read NumPy, Parquet, HDF5 and Excel files with their own libraries. Nothing is unpickled.

Each reader takes the file's bytes, `raw`, and its name for messages, `source`. A library is imported only when a file
needs it, because these libraries are slow to import.
"""

import io
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from mec_gym.support.checks import Array, unknown_name_message
from mec_gym.traces.formats.cells import is_text
from mec_gym.traces.formats.table import BYTES_PER_VALUE, TraceFileError, check_size
from mec_gym.traces.formats.variables import Variable, Variables

if TYPE_CHECKING:
    import h5py
    import pyarrow as pa
    from openpyxl.worksheet.worksheet import Worksheet
    from pyarrow import parquet

# NetCDF-4 files are HDF5 files. They mark missing values and scale their numbers with these attributes.
_NETCDF_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# HDF5 stores a complex number as a record of two fields, which different programs name differently.
_COMPLEX_FIELD_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
_EXAMINED_SHEET_ROWS = 200


def read_npy(raw: bytes, source: str) -> Variables:
    """Return the only array of a `.npy` file, under the name ""."""
    return {"": _npy_variable(raw)}


def read_npz(raw: bytes, source: str) -> Variables:
    """Return the arrays of a `.npz` file, which is a zip archive of `.npy` files."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    variables = {}
    for member in archive.namelist():
        variables[member.removesuffix(".npy")] = _npy_variable(archive.read(member))
    return variables


def _npy_variable(raw: bytes) -> Variable:
    array = np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
    return Variable.from_array(array)


def read_parquet(raw: bytes, source: str) -> Variables:
    """Return the table of a Parquet file as one variable with named columns, under the name ""."""
    import pyarrow as pa
    from pyarrow import parquet

    metadata = parquet.read_metadata(pa.BufferReader(raw))
    check_size(source, _unpacked_parquet_bytes(metadata))

    # Text columns are read with dictionary encoding, so that a long word that repeats in every row is held once.
    paths = [metadata.schema.column(index).path for index in range(metadata.num_columns)]
    file = parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=paths)
    table = file.read(use_threads=False).flatten()
    table.validate(full=True)

    # pandas stores an unnamed row index in a column such as "__index_level_0__".
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    arrays = [_parquet_column(column) for column in table.columns]
    return {"": Variable.from_columns(names, arrays)}


def _unpacked_parquet_bytes(metadata: "parquet.FileMetaData") -> int:
    """Estimate the memory that the table will take, without reading it."""
    value_count = 0
    stored_bytes = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        stored_bytes += group.total_byte_size
        for column in range(group.num_columns):
            value_count += group.column(column).num_values
    return max(BYTES_PER_VALUE * value_count, stored_bytes)


def _parquet_column(column: "pa.ChunkedArray") -> Array:
    """Convert a column to NumPy. Times lose their time zone, and missing text becomes ""."""
    import pyarrow as pa

    if pa.types.is_timestamp(column.type):
        values = column.cast(pa.timestamp(column.type.unit)).to_numpy()
    elif pa.types.is_dictionary(column.type):
        values = column.to_pandas().astype(object).fillna("")
    else:
        values = column.to_numpy()
    return np.asarray(values)


def read_hdf5(raw: bytes, source: str) -> Variables:
    """Return the data sets of an HDF5, NetCDF-4 or MATLAB v7.3 file. The data set "run/h" is named "run.h".

    Links to other files are not followed.
    """
    import h5py

    variables: Variables = {}
    is_matlab = raw.startswith(b"MATLAB")
    # MATLAB keeps its internal data in groups such as "#refs#". The members of a group that is one variable are
    # skipped too.
    skipped_prefixes = ["#"]

    def visit(path: str, item: "h5py.Group | h5py.Dataset") -> None:
        name = path.replace("/", ".")
        matlab_class = item.attrs.get("MATLAB_class", b"double")
        if path.startswith(tuple(skipped_prefixes)) or item.attrs.get("MATLAB_empty") or matlab_class == b"char":
            return
        if "pandas_type" in item.attrs:
            skipped_prefixes.append(f"{path}/")
            variables[name] = _pandas_frame(item, source)
        elif "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs or matlab_class == b"cell":
            skipped_prefixes.append(f"{path}/")
            variables[name] = Variable.matlab_object(name, source)
        elif isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual):
            variables[name] = _dataset_variable(item, is_matlab)

    h5py.File(io.BytesIO(raw), "r").visititems(visit)
    return variables


def _dataset_variable(dataset: "h5py.Dataset", is_matlab: bool) -> Variable:
    """Describe a data set without loading it."""
    fields = dataset.dtype.names
    has_fields = bool(fields) and fields not in _COMPLEX_FIELD_NAMES
    unpacked_bytes = dataset.size * max(BYTES_PER_VALUE, dataset.dtype.itemsize)
    # MATLAB stores its arrays column by column, so they appear with their axes reversed.
    shape = dataset.shape[::-1] if is_matlab else dataset.shape
    return Variable(shape, partial(_load_dataset, dataset, is_matlab), unpacked_bytes, has_fields)


def _load_dataset(dataset: "h5py.Dataset", is_matlab: bool) -> Array:
    array = np.asarray(dataset[()])
    fields = array.dtype.names
    if fields and fields in _COMPLEX_FIELD_NAMES:
        real_field, imaginary_field = fields
        array = array[real_field] + 1j * array[imaginary_field]
    elif array.dtype.kind in "iuf" and _NETCDF_ATTRIBUTES & dataset.attrs.keys():
        array = _apply_netcdf_attributes(array, dataset.attrs)
    return array.T if is_matlab else array


def _apply_netcdf_attributes(array: Array, attributes: "h5py.AttributeManager") -> Array:
    """Return `array * scale_factor + add_offset`, with NaN where the array holds a mark for a missing value."""
    missing_marks: list[float] = []
    for key in ("_FillValue", "missing_value"):
        missing_marks.extend(np.ravel(attributes.get(key, ())))
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    return np.where(np.isin(array, missing_marks), np.nan, array.astype(float) * scale + offset)


def _pandas_frame(group: "h5py.Group", source: str) -> Variable:
    """Rebuild a data frame that pandas saved with `to_hdf`.

    pandas stores one matrix ("block") for each data type, so those matrices do not have the frame's order of columns.
    That order is in "axis0", and the row index is in "axis1".
    """
    if group.attrs["pandas_type"] != b"frame":
        return Variable.unreadable(f"{source} holds a pandas table whose names are pickled. Save it with to_parquet.")
    check_size(source, sum(BYTES_PER_VALUE * item.size for item in group.values()))

    column_by_label: dict[object, Array] = {}
    for block in range(group.attrs["nblocks"]):
        values = group[f"block{block}_values"]
        block_labels = group[f"block{block}_items"][()].tolist()
        if values.ndim == 2:  # A block of text is not a matrix but a single pickle, which is not loaded.
            column_by_label.update(zip(block_labels, values[()].T, strict=True))

    labels = group["axis0"][()].tolist()
    placeholder = np.full(len(group["axis1"]), "pickled text")
    names = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    arrays = [column_by_label.get(label, placeholder) for label in labels]
    return Variable.from_columns(names, arrays)


def read_sheet(raw: bytes, source: str, sheet_name: str | None) -> tuple[str, Iterator[tuple[object, ...]]]:
    """Return the name and the rows of the chosen sheet, or of the only sheet that has numbers.

    A cell with a formula gives the value that was saved with it.
    """
    from openpyxl import load_workbook

    workbook = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs record a wrong size for the sheet, which would hide cells.

    if sheet_name is None:
        candidates = [name for name, sheet in sheets.items() if _has_numbers(sheet)]
        if len(candidates) > 1:
            listed = ", ".join(candidates)
            raise TraceFileError(f"{source} holds several sheets: {listed}. Choose one with `variable`.")
        if not candidates:
            candidates = list(sheets)
        sheet_name = candidates[0]
    elif sheet_name not in sheets:
        raise TraceFileError(f"{source}: " + unknown_name_message("sheet", sheet_name, sheets))
    return sheet_name, sheets[sheet_name].iter_rows(values_only=True)


def _has_numbers(sheet: "Worksheet") -> bool:
    rows = sheet.iter_rows(max_row=_EXAMINED_SHEET_ROWS, values_only=True)
    cells = chain.from_iterable(rows)
    return any(cell is not None and not is_text(str(cell)) for cell in cells)
