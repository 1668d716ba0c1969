"""From the bytes of a delimited text file, in any encoding, to a table."""

import codecs
import io
import itertools
import re

from gridemos.errors import InputError, warn
from gridemos.io.reading.compression import MOST_TABLE_BYTES, copy_unpacked, unpacking
from gridemos.io.reading.request import Request
from gridemos.io.reading.tables.header_block import Table, find_header_block
from gridemos.io.reading.tables.rows import read_rows

_MOST_HEADER_LINES = 500
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Terminal colours, padding, byte-order marks, zero-width spaces and marks of direction.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|\0|\x1a|\ufeff|\u200b|\u200e|\u200f|\u2060".encode())
_INVISIBLE_STARTS = b"\x1b\0\x1a\xef\xe2"
_TO_NETCDF, _TO_CSV = "Convert it to NetCDF.", "Export the data as CSV or Parquet."
# How each file begins, what it is, and what to do about it.
_UNSUPPORTED = (
    (rb"SQLite format 3", "an SQLite database", _TO_CSV),
    (rb"(?s).{0,80}BUFR...[\x02-\x04]", "BUFR", _TO_CSV),
    (rb"\xd0\xcf\x11\xe0", "an Excel spreadsheet", "Save it as CSV."),
    (rb"ARROW1|FEA1", "an Arrow (Feather) file", _TO_CSV),
    (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", "an R data file", _TO_CSV),
    (rb"\x80[\x02-\x05]", "a Python pickle", _TO_NETCDF),
    (rb"\x93NUMPY", "a NumPy file", _TO_NETCDF),
    (rb"MATLAB \d", "a MATLAB file", _TO_NETCDF),
    (rb"\x0e\x03\x13\x01", "HDF4", _TO_NETCDF),
    (rb"II[*+]\0|MM\0[*+]", "a TIFF image", _TO_NETCDF),
    (rb"\0\0\x01\0\0\0\x07[\xb2-\xff]\0\0\0", "a Met Office PP file", _TO_NETCDF),
    (rb"%PDF", "a PDF document", _TO_CSV),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it."),
    (rb"\x1f\x9d", "compressed with Unix compress", "Unpack it."),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", "Unpack it."),
    (rb"(?s).{257}ustar", "a tar archive", "Unpack it."),
    (rb"(?s)GRIB...[\x01\x02]|CDF[\x01\x02\x05]|\x89HDF|PAR1", "zipped binary data", "Unpack it."),
    (rb'\s*(\[\s*)?\{\s*"', "JSON", _TO_CSV),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "HTML or XML", "It may be a failed download."),
)  # fmt: skip


def parse_text(raw: bytes, path: str, request: Request) -> Table:
    """The table in a text file, with what the lines around its column names say."""
    file = io.BytesIO(raw)
    if (unpacked := unpacking(file)) is not file:
        copy_unpacked(unpacked, file := io.BytesIO(), MOST_TABLE_BYTES)
        raw = file.getvalue()
    for magic, name, remedy in _UNSUPPORTED:
        if re.match(magic, raw[:512]):
            raise InputError(f"This is {name}, which is not read. {remedy}")
    text = _as_utf8(raw, path).removeprefix(codecs.BOM_UTF8)
    if any(byte in text for byte in _INVISIBLE_STARTS):
        text = _INVISIBLE.sub(b"", text)
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    head = list(itertools.islice(io.BytesIO(text), _MOST_HEADER_LINES))
    block = find_header_block([line.decode() for line in head], request)
    start = sum(map(len, head[: block.lines]))
    return block.table(read_rows(text, start, block.lines + 1, block.dialect), path)


def _as_utf8(raw: bytes, path: str) -> bytes:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding).encode()
    head = raw[:2000]
    if b"\0" in head:
        for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high_bytes.count(0) > 0.8 * len(high_bytes) and head.count(0) < 0.55 * len(head):
                return raw.decode(encoding).encode()
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        raise InputError(
            "This is not a NetCDF, Zarr, GRIB, Parquet or text file. Unpack it if it is "
            "compressed, or convert it to one of those."
        )
    try:
        if not raw.isascii():
            raw.decode("utf-8")
        return raw
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        warn(
            f"{path} is not UTF-8 (see line {line}), so it was read as Windows-1252. "
            "If names look wrong, save it as UTF-8."
        )
    # Byte by byte, since a file that was appended to may be UTF-8 in part.
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace"),
        raw.decode("utf-8", errors="surrogateescape"),
    ).encode()
