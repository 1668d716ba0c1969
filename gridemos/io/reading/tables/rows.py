"""Split the lines of a delimited text file into trimmed cells.

Regular stretches go through the tokeniser of pandas. Any other line is split here, by rules that
can say what is wrong with it.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridemos.errors import InputError
from gridemos.io.reading.tables.headers import read_header

_BLOCK_BYTES = 2**23
_CLOCK = r"\d{1,2}:\d\d[\d:.]*(?:Z|[+-][\d:]+)?(?: [AP]M\b| UTC\b)?"
_WORD = re.compile(rf'"[^"]*"|[\d./-]{{6,10}} {_CLOCK}|\S+(?: [(\[][^)\]]*[)\]])?')
_SPREADSHEET_TEXT = re.compile(r"""^="(.*)"$|^"(.*)"$|^'(.*)'$|^'(\d+)$""")
# A stray quote in a comment must not swallow the rows below it.
_COMMENT = re.compile(rb"^#[ #].*", re.M)
_LONG_DECIMAL = re.compile(r"-?\d+\.\d{4,}")


@dataclass(frozen=True)
class Dialect:
    """How a file's rows are written. The delimiter " " stands for any run of blanks."""

    delimiter: str
    names: list[str]
    #: The lines above the data, which come again where files were joined.
    header_lines: Collection[str]


def cells_of(line: str, delimiter: str, width: int = 0) -> list[str]:
    """The trimmed cells of one line. ``width`` is the number expected, if that is known."""
    return [_trim(cell) for _, row in _split([line], delimiter, width, 0) for cell in row]


def read_rows(text: bytes, start: int, first_line: int, dialect: Dialect) -> pd.DataFrame:
    """The rows of UTF-8 ``text`` from byte ``start`` on, indexed by line number.

    Columns are categorical text, so that later steps look at each distinct cell only once.
    """
    blocks: list[pd.DataFrame] = []
    floats: list[int] = []
    while start < len(text):
        end = _end_of_block(text, start)
        block = (
            _COMMENT.sub(b"", text[start:end])
            if text.find(b"#", start, end) >= 0
            else text[start:end]
        )
        count = np.count_nonzero(np.frombuffer(block, "u1") == ord("\n"))
        lines = pd.RangeIndex(first_line, first_line + count + (not block.endswith(b"\n")))
        if not blocks and end < len(text):
            floats = _long_decimals(block, dialect)
        rows = _regular_rows(block, lines, dialect, floats)
        if rows is None:
            rows = _irregular_rows(block, first_line, dialect)
        blocks.append(rows)
        start, first_line = end, lines.stop
    blocks = [rows for rows in blocks if len(rows)]
    if not blocks:
        raise InputError("The table has a header but no rows.")
    index = blocks[0].index.append([rows.index for rows in blocks[1:]]).rename("line")
    columns = {n: _joined([rows[n] for rows in blocks]) for n in range(len(dialect.names))}
    frame = pd.DataFrame(columns, index=index, copy=False)
    frame.columns = pd.Index(dialect.names)
    return frame


def _end_of_block(text: bytes, start: int) -> int:
    """The end of a line, and not of one inside a quoted cell if that can be helped."""
    end = text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(text)
    quotes = text.count(b'"', start, end) if text.find(b'"', start, end) >= 0 else 0
    if quotes % 2 and (closing := text.find(b'"', end, end + 2**16)) >= 0:
        return text.find(b"\n", closing) + 1 or len(text)
    return end


def _long_decimals(block: bytes, dialect: Dialect) -> list[int]:
    """The columns of unrounded numbers. Those hardly repeat, so they are not read as categories."""
    lines = block[: 2**17].decode(errors="ignore").split("\n")[:200]
    rows = [cells_of(line, dialect.delimiter, len(dialect.names)) for line in lines]
    return [
        n
        for n, name in enumerate(dialect.names)
        if read_header(name).kind is None
        and len({r[n] for r in rows if r[n:] and _LONG_DECIMAL.fullmatch(r[n])}) > len(rows) / 5
    ]


def _regular_rows(
    block: bytes, lines: pd.Index, dialect: Dialect, floats: Sequence[int]
) -> pd.DataFrame | None:
    """The rows of a block if each is one line and none is too long, else None."""
    width, spaced = len(dialect.names), dialect.delimiter == " "
    first = block[: block.find(b"\n") + 1 or None].decode()
    found = max(width, len(first.split() if spaced else cells_of(first, dialect.delimiter)))
    # A first line of text fixes the width, and keeps pandas from making 1001 of the id 01001.
    opening = dialect.delimiter.join("0" if n in floats else "_" for n in range(found))
    try:
        rows = pd.read_csv(
            io.BytesIO(f"{opening}\n".encode() + block),
            sep=r"\s+" if spaced else dialect.delimiter,
            names=range(found),
            dtype={n: "f8" if n in floats else "category" for n in range(found)},
            na_filter=bool(floats),
            na_values={n: ["", "NaN", "nan", "NAN", "NA"] for n in floats},
            keep_default_na=False,
            skipinitialspace=b'"' in block and b' "' in block,  # slow, and needed only for quotes
            skip_blank_lines=False,
            low_memory=False,
        ).iloc[1:]
    except ValueError:
        return _regular_rows(block, lines, dialect, ()) if floats else None
    beyond = (cell.strip("_ \t") for n in range(width, found) for cell in rows[n].cat.categories)
    if len(rows) != len(lines) or any(beyond):
        return None
    rows.index = lines

    doubtful = np.flatnonzero(_may_be_no_data(rows, dialect, cut_off=not block.endswith(b"\n")))
    if not doubtful.size:
        return rows
    texts = block.splitlines(keepends=True)
    dropped = [
        lines[n]
        for n in doubtful
        if n >= len(texts) or not list(_checked([texts[n].decode()], lines[n], dialect))
    ]
    return rows.drop(dropped) if dropped else rows


def _may_be_no_data(rows: pd.DataFrame, dialect: Dialect, *, cut_off: bool) -> np.ndarray:
    """The rows that could be blank, a comment, a ruled line, a header or too short."""
    first = next(n for n, name in enumerate(dialect.names) if name)
    again = {cell for line in dialect.header_lines for cell in cells_of(line, dialect.delimiter)}
    again |= set(dialect.names)

    def where(column: pd.Series, *, empty_only: bool) -> np.ndarray:
        if column.dtype.kind == "f":
            return column.isna().to_numpy(copy=True)
        cells = list(map(str.strip, column.cat.categories.tolist()))
        if empty_only:
            flags = [not cell for cell in cells]
        else:
            flags = [not cell[:1].isalnum() or cell in again for cell in cells]
        return np.array([*flags, True])[column.cat.codes.to_numpy()]

    doubtful = where(rows[first], empty_only=False)
    if dialect.delimiter == " ":
        doubtful |= where(rows[len(dialect.names) - 1], empty_only=True)
    doubtful[-1] |= cut_off
    return doubtful


def _irregular_rows(block: bytes, first_line: int, dialect: Dialect) -> pd.DataFrame:
    lines = io.StringIO(block.decode(), newline="\n").readlines()
    rows = dict(_checked(lines, first_line, dialect))
    cells = np.array(list(rows.values()), object).reshape(len(rows), len(dialect.names))
    return pd.DataFrame(cells, index=pd.Index(list(rows), dtype="i8"), dtype=object)


def _checked(lines: list[str], first: int, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """The rows of data among some lines, each with its line number and the width of the header."""
    names, delimiter = dialect.names, dialect.delimiter
    for number, row in _split(lines, delimiter, len(names), first):
        line = lines[number - first]
        if line.strip() in dialect.header_lines:
            continue
        if len(row) != len(names) or not row[0].lstrip()[:1].isdigit():
            if _is_filler(row, names):
                continue
            row = _fit(row, names, number, may_pad=delimiter != " " and line.endswith("\n"))
        yield number, row


def _split(
    lines: Iterable[str], delimiter: str, width: int, first: int
) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            plain = line.split()
            yield number, plain if len(plain) == width and '"' not in line else _WORD.findall(line)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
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
    return not first[:1].isalnum() and not "".join(row).strip(" \t\xa0-=+`:")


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
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).strip()
    if cell[:1] in "=\"'" and (quoted := _SPREADSHEET_TEXT.match(cell)):
        return quoted[quoted.lastindex or 0].strip()
    return cell


def _joined(parts: list[pd.Series]) -> np.ndarray | pd.Categorical:
    """One column from its blocks, with its cells trimmed."""
    if all(part.dtype.kind == "f" for part in parts):
        return np.concatenate(parts)
    number_of: dict[str, int] = {}
    codes = []
    for part in parts:
        coded = part.astype("category").cat
        cells = [_trim(str(cell)) for cell in coded.categories.tolist()] + [""] * part.hasnans
        numbers = np.array([number_of.setdefault(cell, len(number_of)) for cell in cells], "i4")
        codes.append(numbers[coded.codes.to_numpy()])
    categories = pd.Index(list(number_of), dtype=object)
    return pd.Categorical.from_codes(np.concatenate(codes), categories, validate=False)
