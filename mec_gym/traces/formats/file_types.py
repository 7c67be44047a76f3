"""Detect a file's type from its first bytes.

The file's name is not used, because it can mislead: a ".csv" file may be an Excel workbook or a web page.
"""

import io
import re
import zipfile

_SUPPORTED_TYPES = "delimited text, .xlsx, Parquet, HDF5, MATLAB .mat, .npy and .npz, each also in gzip"
UNPACK_ADVICE = "Unpack it first."
EXPORT_ADVICE = "Export the readings as CSV."

# A signature is a pattern for the fixed bytes ("magic number") with which every file of a type starts.
_SUPPORTED_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "npy": rb"\x93NUMPY",
    # A MATLAB v7.3 file is also an HDF5 file, so it is tested first.
    "mat73": rb"MATLAB 7\.3 MAT-file",
    # A block of 512, 1024 or 2048 bytes of the writer's own may come before the HDF5 signature.
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",
    # After 124 bytes of description come the version and the byte order, "IM" or "MI".
    "mat": rb".{124}(\x00\x01IM|\x01\x00MI)",
    # A control byte must follow "PAR1", so that a text header such as "PAR1,PAR2" does not match.
    "parquet": rb"PAR1[\x00-\x08\x15-\x19]",
}
# For each signature of an unsupported type, this gives what the signature matches and what the user can do about it.
_UNSUPPORTED_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": ("an old Excel .xls workbook, or an encrypted Office file", "Save it as plain .xlsx or CSV."),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("a bzip2 archive (.bz2)", UNPACK_ADVICE),
    rb"\xfd7zXZ\x00": ("an xz archive", UNPACK_ADVICE),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard archive (.zst)", UNPACK_ADVICE),
    rb"\x04\x22\x4d\x18": ("an LZ4 archive", UNPACK_ADVICE),
    rb"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive (.7z)", UNPACK_ADVICE),
    rb"Rar!\x1a\x07": ("a RAR archive", UNPACK_ADVICE),
    rb".{257}ustar[\x00 ][0 ][0\x00]": ("a tar archive", UNPACK_ADVICE),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run any code", "Save the readings with numpy.save."),
    rb"SQLite format 3\x00": ("an SQLite database", EXPORT_ADVICE),
    rb"ARROW1\x00|FEA1\x00": ("a Feather (Arrow) file", "Save it as Parquet."),
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\x0a\x0d\x0d\x0a.{4}(\x4d\x3c\x2b\x1a|\x1a\x2b\x3c\x4d)": (
        "a packet capture (pcap)",
        "Export its fields as CSV, as with tshark -T fields.",
    ),
    rb"CDF[\x01\x02\x05]": ("a classic NetCDF file", "Save it as NetCDF-4, which is HDF5."),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "Convert it to HDF5."),
    rb"RD[AX][23]\n|X\n\x00\x00\x00[\x02\x03]": ("an R data file (.rds or .RData)", EXPORT_ADVICE),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": ("a Stata file (.dta)", EXPORT_ADVICE),
    rb"Obj\x01": ("an Avro file", EXPORT_ADVICE),
    rb"TDSm.\x00\x00\x00": ("a LabVIEW TDMS file", EXPORT_ADVICE),
    rb"#ROSBAG V|\x89MCAP": ("a ROS bag", EXPORT_ADVICE),
    rb"RIFF.{4}WAVE": ("a WAV recording", EXPORT_ADVICE),
    rb"%PDF-\d": ("a PDF document", EXPORT_ADVICE),
    rb"\{\\rtf": ("an RTF document", "Save it as plain text."),
    rb"\x89PNG\r\n": ("a PNG picture", EXPORT_ADVICE),
    rb"\xff\xd8\xff": ("a JPEG picture", EXPORT_ADVICE),
    rb"GIF8[79]a": ("a GIF picture", EXPORT_ADVICE),
    rb"version https://git-lfs": ("a Git LFS pointer, not the data", "Run `git lfs pull` to fetch them."),
}
# Several types are zip archives. Each is recognised by how the name of one of its members ends.
_UNSUPPORTED_ZIP_MEMBERS = {
    "xl/workbook.bin": ("a binary Excel workbook (.xlsb)", "Save it as .xlsx or CSV."),
    "content.xml": ("an OpenDocument file (.ods)", "Save it as .xlsx or CSV."),
    "Index/Document.iwa": ("an Apple Numbers file", "Export it as .xlsx or CSV."),
    "word/document.xml": ("a Word document (.docx)", EXPORT_ADVICE),
    "data.pkl": ("a PyTorch file, which is a pickle and could run any code", "Save the readings with numpy.save."),
}
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # The second starts an empty archive.

# Matches "<!DOCTYPE html>", "<html>" or "<table>".
_HTML_TAG = re.compile("<(!doctype )?html|<table", re.IGNORECASE)
# Matches the start of '{"rssi": ...', "[[-70, ..." or "[-70, ...", but not of a title such as "[Run 3]".
_JSON_START = re.compile(r'\{\s*["}]|\[\s*[-\d\[{"\]]')
_EXAMINED_CHARACTERS = 2000


def file_type(raw: bytes, source: object) -> str:
    """Return the type of the file whose bytes are `raw`, or raise an error that names an unsupported type.

    The type is "text", "xlsx", "npz" or a key of `_SUPPORTED_SIGNATURES`. `source` names the file in errors.
    """
    for kind, signature in _SUPPORTED_SIGNATURES.items():
        if re.match(signature, raw, re.DOTALL):
            return kind
    for signature, (description, advice) in _UNSUPPORTED_SIGNATURES.items():
        if re.match(signature, raw, re.DOTALL):
            raise unsupported_file(source, description, advice)
    if raw.startswith(_ZIP_SIGNATURES):
        return _zip_type(raw, source)
    return "text"


def _zip_type(raw: bytes, source: object) -> str:
    """Return "xlsx" or "npz", judged by the members of the zip archive. Any other archive is refused."""
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    except Exception as error:  # zipfile raises many kinds of error for a damaged file.
        raise ValueError(f"{source} is a damaged zip, .xlsx or .npz file: {error}.") from error

    if "xl/workbook.xml" in members:
        return "xlsx"
    if any(member.endswith(".npy") for member in members):
        return "npz"
    for ending, (description, advice) in _UNSUPPORTED_ZIP_MEMBERS.items():
        if any(member.endswith(ending) for member in members):
            raise unsupported_file(source, description, advice)
    contents = ", ".join(members[:3]) or "nothing"
    raise unsupported_file(source, f"a zip archive (of {contents})", UNPACK_ADVICE)


def check_is_table(text: str, source: object) -> None:
    """Refuse HTML, XML, JSON and Octave text. They are not tables, although some of their lines look like rows."""
    start = text[:_EXAMINED_CHARACTERS].lstrip()
    end = text[-_EXAMINED_CHARACTERS:].rstrip()
    if start.startswith("<") and end.endswith(">"):
        description = "an HTML page" if _HTML_TAG.search(start) else "an XML document"
        raise unsupported_file(source, description, EXPORT_ADVICE)
    if _JSON_START.match(start) and end.endswith(("}", "]")):
        raise unsupported_file(source, "JSON", EXPORT_ADVICE)
    # Octave writes a line such as "# name: h" above each variable. A file with one variable is an ordinary table.
    if start.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise unsupported_file(source, "an Octave text file of several variables", "Save it again with save -v7.")


def unsupported_file(source: object, description: str, advice: str) -> ValueError:
    """Return the error that says what the file is, what to do about it, and which types are supported."""
    return ValueError(f"{source} is {description}. {advice} A trace may be {_SUPPORTED_TYPES}.")
