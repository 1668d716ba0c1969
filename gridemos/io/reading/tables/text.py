"""From the bytes of a delimited text file to a frame of trimmed strings."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from gridemos.errors import InputError, warn
from gridemos.io.reading.request import listing, remedy

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MAX_PREAMBLE = 500
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\ufeff\u200b\u200e\u200f\u2060]")
_CLOCK = r"\d{1,2}:\d\d[\d:.]*(?:Z|[+-][\d:]+)?(?: [AP]M\b| UTC\b)?"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WORD = re.compile(rf'"[^"]*"|[\d./-]{{6,10}} {_CLOCK}|\S+(?: [(\[][^)\]]*[)\]])?')
_SPREADSHEET_TEXT = re.compile(r"""^="(.*)"$|^"(.*)"$|^'(.*)'$|^'(\d+)$""")


def parse_text(raw: bytes, path: str, is_header: Callable[[list[str]], bool]) -> pd.DataFrame:
    """The table in a text file, indexed by line number.

    ``is_header`` tells the row of column names from titles and notes above it.
    """
    text = _INVISIBLE.sub("", _decode(_decompress(raw), path))
    lines = io.StringIO(unicodedata.normalize("NFC", text), newline=None).readlines()
    start, delimiter, header = _find_header(lines, is_header)
    numbers, flat = [], []
    for number, row in _split(lines[start + 1 :], delimiter, first=start + 2):
        if len(row) != len(header) or not row[0].lstrip()[:1].isdigit():
            if _is_filler(row, header):
                continue
            cut_off = number == len(lines) and not lines[-1].endswith("\n")
            row = _fit(row, header, number, may_pad=delimiter != " " and not cut_off)
        numbers.append(number)
        flat.extend(row)
    if not numbers:
        raise InputError("The table has a header but no rows.")
    cells = np.array(flat, dtype=object).reshape(len(numbers), len(header))
    columns = {position: _trim_all(cells[:, position]) for position in range(len(header))}
    frame = pd.DataFrame(columns, index=pd.Index(numbers, name="line"), dtype=object)
    return frame.set_axis(header, axis="columns")


def _decompress(raw: bytes) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        return gzip.decompress(raw)
    if re.match(rb"BZh\d1AY", raw):
        return bz2.decompress(raw)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.decompress(raw)
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise InputError("This is a spreadsheet. Save it as CSV.")
        # The DWD ships its table with a dozen files of station history.
        names = [name for name in names if name.startswith("produkt_")] or names
        if len(names) != 1:
            raise InputError(f"The archive holds {listing(names)}. Unpack it and name the table.")
        return archive.read(names[0])


def _decode(raw: bytes, path: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:2000]
    if b"\0" in head:
        for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high_bytes.count(0) > 0.8 * len(high_bytes) and head.count(0) < 0.55 * len(head):
                return raw.decode(encoding)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        raise InputError(
            "This is not a NetCDF, Zarr, GRIB, Parquet or text file. Unpack it if it is "
            "compressed, or convert it to one of those."
        )
    try:
        return raw.decode("utf-8")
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
    )


def _find_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]]:
    """The first row that names a time column and has data of the same width below it."""
    filled = [number for number, line in enumerate(lines[:_MAX_PREAMBLE]) if line.strip()]
    if not filled:
        raise InputError("The file is empty.")
    fallback = None
    for place, number in enumerate(filled):
        below = [lines[n] for n in filled[place + 1 :] if not lines[n].startswith("#")][:3]
        for delimiter in _DELIMITERS:
            header = _cells(lines[number].lstrip("#"), delimiter)
            if len(header) < 2 or (delimiter == " " and re.search("[,;|]", lines[number])):
                continue
            rows = [row for row in (_cells(line, delimiter) for line in below) if any(row)]
            # pandas writes an index of times under an empty name.
            indexed = not header[0] and any(header) and rows and _ISO_DATE.match(rows[0][0])
            if not (indexed or (sum(map(bool, header)) > 1 and is_header(header))):
                continue
            named = len(header) - (header[-1] == "")
            fits = any(len(row) >= named >= sum(map(bool, row)) - 1 for row in rows)
            is_title = rows and rows[0] != header and is_header([c for c in rows[0] if c != "UTC"])
            if fits and not is_title:
                return number, delimiter, header
            if delimiter != " " and not is_title:
                fallback = fallback or (number, delimiter, header)
    if fallback:
        return fallback
    raise InputError(
        f"Found no header with a time column; the file begins {lines[filled[0]].strip()[:120]!r}. ",
        remedy("Name the time column with {valid_time}, or add a header row if there is none."),
    )


def _cells(line: str, delimiter: str) -> list[str]:
    return [_trim(cell) for _, row in _split([line], delimiter, 0) for cell in row]


def _split(lines: Iterable[str], delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        yield from enumerate(map(_WORD.findall, lines), first)
        return
    # A stray quote in a comment must not swallow the rows below it.
    uncommented = ("\n" if line.startswith(("# ", "##")) else line for line in lines)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    previous = 0
    for row in reader:
        if reader.line_num > previous + 1 and any(
            cell.count(delimiter) >= 2 and re.search(r"\n.*\d", cell) for cell in row
        ):
            raise InputError(f"The quote opened on line {first + previous} is not closed there.")
        yield first + previous, row
        previous = reader.line_num


def _is_filler(row: list[str], header: list[str]) -> bool:
    """A blank row, a comment, a ruled line, or the header again where files were joined."""
    first = _trim(row[0]) if row else ""
    if first == header[0] and [_trim(cell) for cell in row] == header:
        return True
    if first.startswith("#") and len(row) != len(header):
        return True
    return not first[:1].isalnum() and not "".join(row).strip(" \t\xa0-=+`")


def _fit(row: list[str], header: list[str], number: int, *, may_pad: bool) -> list[str]:
    width = len(header)
    if len(row) >= width and not "".join(row[width:]).strip():
        return row[:width]
    if len(row) < width and (may_pad or not any(header[len(row) :]) or _is_note(row)):
        return row + [""] * (width - len(row))
    cause = "is the file truncated?" if len(row) < width else "is there an unquoted delimiter?"
    raise InputError(f"Line {number} has {len(row)} fields and the header has {width}: {cause}")


def _is_note(row: list[str]) -> bool:
    return len(row) == 1 and " " in row[0].strip() and not row[0].strip()[0].isdigit()


def _trim(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in "=\"'" and (quoted := _SPREADSHEET_TEXT.match(cell)):
        return quoted[quoted.lastindex or 0].strip()
    return cell


def _trim_all(cells: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([_trim(cell) for cell in distinct], dtype=object)[codes]
