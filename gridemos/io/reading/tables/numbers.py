"""Numbers as tables spell them."""

import contextlib
import re
import unicodedata

import numpy as np
import pandas as pd

from gridemos.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "\\n"}
_MISSING |= {"missing", "m", "mm", "?", ".", "-", "--", "---", "–", "—", "/", "//", "///"}
_TRACE = ("t", "tr", "trace")
# Values and their quality codes in one cell, as in "200,1,N,0051,1" or "+0050,1".
_PACKED = re.compile(r"[+-]0\d{3},\w|[+-]?\d+(,\w*)*,(\w{1,2}|\w{4,}),\w*(,\w*)*")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(\D|$))")


def locate_cell(column: pd.Series, cell: object) -> str:
    """Where a cell first occurs, for a message."""
    row = column.index[np.argmax((column == cell).to_numpy(dtype=bool, na_value=False))]
    return f"{cell!r} in column {column.name!r}, {column.index.name or 'row'} {row}"


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list]:
    """The distinct cells, nulls as empty text, and for each row which of them it holds."""
    codes, distinct = pd.factorize(column)
    cells = [cell.decode() if isinstance(cell, bytes) else cell for cell in distinct.tolist()]
    if (codes < 0).any():
        codes, cells = np.where(codes < 0, len(cells), codes), [*cells, ""]
    return codes, cells


def _sample(column: pd.Series) -> list:
    """The first distinct cells."""
    return distinct_cells(pd.Series(column.unique()[:1000]))[1]


def is_missing(cell: object) -> bool:
    return str(cell).strip().lower() in _MISSING


def _spelling(cell: object) -> str:
    text = _GROUPING_SPACE.sub("", unicodedata.normalize("NFKC", str(cell)))
    text = text.strip().lower().replace("−", "-")
    return "0" if text == "calm" else text


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is one of numbers, even if it is empty or has a few typing errors."""
    if column.dtype.kind in "fiubmM":
        return column.dtype.kind in "fiu"
    cells = [_spelling(cell) for cell in _sample(column) if not is_missing(cell)]
    return 2 * sum(bool(_NUMBER.match(cell)) or cell in _TRACE for cell in cells) >= len(
        cells
    ) and set(cells) != {"t"}


def decimal_mark(frame: pd.DataFrame) -> str | None:
    """The decimal mark that the numbers in a table prove, if they prove just one."""
    marks = set()
    for name in frame:
        if frame[name].dtype.kind == "O":
            for text in map(_spelling, _sample(frame[name])):
                if _NUMBER.fullmatch(text):
                    marks.add(_own_mark(text))
    marks -= {None, ""}
    return marks.pop() if len(marks) == 1 else None


def _own_mark(text: str) -> str | None:
    """The decimal mark of one number: "" if it has none, None if it could be read either way."""
    marks = [character for character in text if character in ",."]
    if not marks or (len(marks) > 1 and len(set(marks)) == 1):
        return ""
    return None if _GROUPED[marks[-1]].fullmatch(text) else marks[-1]


def parse_numbers(
    column: pd.Series, mark: str | None = None, *, traces: bool = False
) -> np.ndarray:
    """A column as floats. ``mark`` settles numbers such as 1,013.

    With ``traces``, a code for precipitation too slight to measure is zero.
    """
    if column.dtype.kind in "fiu":
        return column.to_numpy(
            "float32" if column.dtype == "float32" else "float64", na_value=np.nan
        )
    codes, cells = distinct_cells(column)
    mark = decimal_mark(column.to_frame()) or mark
    if mark != ",":
        with contextlib.suppress(ValueError, TypeError):  # plain numbers need no closer look
            if "_" not in "".join(cells):
                return np.array([cell or "nan" for cell in cells], "f8")[codes]
    values = np.full(len(cells), np.nan)
    for position, cell in enumerate(cells):
        if traces and _spelling(cell) in _TRACE:
            values[position] = 0.0
        elif not is_missing(cell):
            try:
                values[position] = _parse(_spelling(cell), mark)
            except ValueError as error:
                raise InputError(f"{locate_cell(column, cell)}, {error}") from None
    return values[codes]


def _parse(text: str, table_mark: str | None) -> float:
    if _PACKED.fullmatch(text):
        raise ValueError("packs several fields into one cell. Split it into one column a field.")
    invalid = ValueError("is not a number. Correct it, or leave the cell empty.")
    if not _NUMBER.fullmatch(text):
        raise invalid
    mark = _own_mark(text)
    if mark is None:
        mark = table_mark or "."
        if mark not in text and (table_mark is None or mark == ","):
            raise ValueError(
                "could hold a decimal mark or a thousands separator. Save the table with decimal "
                "points and no thousands separators."
            )
    whole, _, fraction = text.rpartition(mark) if mark and mark in text else (text, "", "")
    if re.search("[.,]", whole) and not any(form.fullmatch(whole) for form in _GROUPED.values()):
        raise invalid
    return float(re.sub("[.,]", "", whole) + (f".{fraction}" if fraction else ""))
