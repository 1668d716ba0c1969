"""Find the column names of a text file, and read what the lines around them state.

Providers state units, the time zone and the position in four ways: a row of units above or below
the names, ``key: value`` comments, a legend with one line a column, or a small table of its own.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gridemos.errors import InputError
from gridemos.io.reading.request import Request, remedy
from gridemos.io.reading.tables.headers import (
    TIME_KINDS,
    Header,
    read_header,
    read_headers,
    units_in,
)
from gridemos.io.reading.tables.rows import Dialect, cells_of

POSITION_KINDS = ("latitude", "longitude", "elevation")

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_ROWS_BELOW_NAMES = 5
_METRES_A_FOOT = 0.3048
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DATA_CELL = re.compile(
    r"(?!1$)[+-]?[.,]?\d[\d.,]*$|[+-]?\d\d|\d+([./-])\d+\1\d|.*(\d:\d\d|\b\d{4}$(?<!8601))"
)
_KEY_VALUE = re.compile(r'"?([^\W\d][\w ()/\[\]-]{0,40}?)"?(?:\s*[=:,;\t]|\s\s)\s*(.*?)[\s,;]*')
_POSITION = re.compile(r"([+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d\d?)?) ?(?:°|deg\w*|m)? ?([NESW]?)")
_ZONE = re.compile(r"[A-Z][a-z]+/[\w/+-]+|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?![\d.])|^(?:UTC|GMT)")
_ZONE_IN_TEXT = re.compile(
    r"(?i:time ?zone\W+?|\b(?:times?|timestamps?|dates)\b.* in )"
    r"([A-Z][a-z]+/[A-Z][\w/+-]+|(?:UTC|GMT) ?[+-][\d:]+|LST\b|(?i:local (?:\w+ )?time))"
)
_OFFSET_KEY = re.compile(r"(?:utc|gmt)offset(seconds|minutes|hours|)")
_MISSING_KEY = re.compile(r"(missing|nodata|fill)(data)?(value|code)?")
_TRACE_CODE = re.compile(r"\((-\d) \w+ ?<")  # as in "(-1 for <0.05 mm)"


@dataclass(frozen=True, eq=False)
class Table:
    """A frame, its name for messages, and what its file states outside the rows."""

    frame: pd.DataFrame
    origin: str
    #: By the name of the column, where more is known than the name says.
    headers: dict[str, Header] = field(default_factory=dict)
    quantity: str | None = None
    zone: str | None = None
    #: By kind, and then by station id. The id is "" in a file of one site.
    positions: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class HeaderBlock:
    """The lines of a text file that come before its data, without their comment signs."""

    dialect: Dialect
    above: list[str]
    below: list[str]

    @property
    def lines(self) -> int:
        return len(self.above) + 1 + len(self.below)

    def table(self, frame: pd.DataFrame, origin: str) -> Table:
        statements = list(self._statements())
        general = {key: value for station, key, value in statements if not station}
        by_kind = {read_header(key).kind: value for key, value in general.items()}
        positions: dict[str, dict[str, float]] = {}
        for station, key, value in statements:
            header, number = read_header(key), _as_position(value)
            if header.kind in POSITION_KINDS and number is not None:
                scale = _METRES_A_FOOT if header.note in ("ft", "feet") else 1
                positions.setdefault(header.kind, {})[station] = scale * number
        headers = self._headers(general, units_in(by_kind.get("units", "")))
        return Table(frame, origin, headers, by_kind.get("quantity"), _zone(statements), positions)

    def _statements(self) -> Iterator[tuple[str, str, str]]:
        """The station (or ""), the key and the value of all that is stated around the names."""
        keys: list[str] = []
        delimiter = ""
        for line in self.above + self.below:
            if sentence := _ZONE_IN_TEXT.search(line):
                yield "", "timezone", sentence[1]
            values = cells_of(line, delimiter) if keys else []
            if len(values) == len(keys) > 0 and not re.search(r"\d", line) and values != keys:
                continue  # a row of units
            if len(values) >= len(keys) > 0 and sum(map(_is_number, values[: len(keys)])) > 1:
                station = values[0].rstrip(":") if read_header(keys[0]).kind == "station" else ""
                yield from ((station, *pair) for pair in zip(keys, values, strict=False))
                continue
            delimiter = next((mark for mark in _DELIMITERS[1:] if mark in line), "\t")
            keys = cells_of(line, delimiter)
            kinds = {read_header(key).kind for key in keys}
            if not {"latitude", "longitude"} <= kinds or re.search(r"[:=]|\d\.\d", line):
                keys = []
                if pair := _KEY_VALUE.fullmatch(line):
                    yield "", pair[1], pair[2].strip('"')

    def _headers(self, stated: dict[str, str], common_units: str | None) -> dict[str, Header]:
        names, delimiter = self.dialect.names, self.dialect.delimiter
        below = [cells_of(line, delimiter, len(names)) for line in self.below if line]
        above = [cells_of(line, delimiter, len(names)) for line in reversed(self.above[-10:])]
        rows = [row for row in below + above if len(row) == len(names)]
        units_row = max(rows, key=_count_units, default=[])
        certain = _count_units(units_row) > 0
        if not certain:
            units_row = next((row for row in below if len(row) == len(names)), [])
        cells = dict(zip(names, (cell.strip("()[]") for cell in units_row), strict=False))
        missing = [
            (float(value), np.nan)
            for key, value in stated.items()
            if _MISSING_KEY.fullmatch(_plain(key)) and re.fullmatch(r"-?\d+(\.\d*)?", value)
        ]
        headers = {}
        for header in read_headers(names):
            cell, legend = cells.get(header.text, ""), stated.get(header.text, "")
            if header.kind is None:
                units = cell if certain and cell else units_in(cell) or _units_in_legend(legend)
                traces = [(float(code), 0.0) for code in _TRACE_CODE.findall(legend)]
                header = replace(
                    header, given_units=units or common_units, codes=(*missing, *traces)
                )
            elif not header.note and (header.kind == "lead" or _ZONE.fullmatch(cell)):
                header = replace(header, note=cell or None)
            headers[header.text] = header
        return headers


def find_header_block(lines: list[str], request: Request) -> HeaderBlock:
    """The header block among the first lines of a file."""
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty.")
    found = _find_names(lines, request, guess_time=False) or _find_names(
        lines, request, guess_time=True
    )
    if found is None:
        first = next(line.strip() for line in lines if line.strip())
        raise InputError(
            f"Found no header with a time column; the file begins {first[:120]!r}. ",
            remedy("Name the time column with {valid_time}, or add a header row if there is none."),
        )
    start, delimiter, names = found
    bare = [line.lstrip("#%!* ").rstrip("\n ") for line in lines]
    end = start + 1
    for number in range(end, min(len(lines), end + _MOST_ROWS_BELOW_NAMES)):
        cells = cells_of(bare[number], delimiter, len(names))
        if re.match(r"[\s|\"]*\d", lines[number]):
            break
        if any(_DATA_CELL.match(cell) and not units_in(cell, usual_only=True) for cell in cells):
            break
        is_row = len(cells) == len(names) and any(cell.strip("-=+:") for cell in cells)
        if is_row or lines[number].startswith("#"):
            end = number + 1
    below = [line if line.strip("-=+:| ") else "" for line in bare[start + 1 : end]]
    again = {line.strip() for line in lines[:end] if not _DATA_CELL.match(line)}
    return HeaderBlock(Dialect(delimiter, names, again), bare[:start], below)


def _find_names(
    lines: list[str], request: Request, *, guess_time: bool
) -> tuple[int, str, list[str]] | None:
    """The first row that names a time column and has data of the same width below it."""
    options = [name for name in (request.valid_time, request.issue_time) if isinstance(name, str)]
    kinds = set(TIME_KINDS)
    if request.issue_time is not None:  # the rows of one run need only their lead
        options += [request.lead] if isinstance(request.lead, str) else []
        kinds.add("lead")

    def names_a_time(cells: list[str]) -> bool:
        return any(
            header.kind in kinds or any(map(header.answers_to, options))
            for header in read_headers(cells, guess_time=guess_time)
        )

    filled = [number for number, line in enumerate(lines) if line.strip()]
    data = [number for number in filled if not lines[number].startswith("#")]
    fallback = None
    for number in filled:
        below = [lines[n] for n in data if n > number][:3]
        for delimiter in _DELIMITERS:
            names = cells_of(lines[number].lstrip("#%!*"), delimiter)
            if len(names) < 2 or (delimiter == " " and re.search("[,;|]", lines[number])):
                continue
            rows = [cells_of(line, delimiter, len(names)) for line in below]
            rows = [row for row in rows if any(row)]
            # pandas writes an index of times under an empty name.
            indexed = not names[0] and any(names) and rows and _ISO_DATE.match(rows[0][0])
            if not (indexed or (sum(map(bool, names)) > 1 and names_a_time(names))):
                continue
            named = len(names) - (names[-1] == "")
            fits = any(len(row) >= named >= sum(map(bool, row)) - 1 for row in rows)
            is_title = (
                rows
                and rows[0] != names
                and names_a_time([cell for cell in rows[0] if cell != "UTC"])
                and not (len(rows[0]) == len(names) and _count_units(rows[0]) > _count_units(names))
            )
            if fits and not is_title:
                return number, delimiter, names
            if delimiter != " " and not is_title:
                fallback = fallback or (number, delimiter, names)
    return fallback


def _count_units(cells: list[str]) -> int:
    """How many cells hold a unit and nothing else."""
    bare = (cell.strip("()[]") for cell in cells)
    return sum(units_in(cell, usual_only=True) == cell for cell in bare)


def _units_in_legend(legend: str) -> str | None:
    """The units in a line such as "wind speed (in 0.1 m/s)" or "rain in mm"."""
    ending = re.findall(r"\bin ([^()]+?)\.?$", legend)
    phrases = (re.sub("(?i)gra(den|d) celsius", "degC", text) for text in (legend, *ending))
    return next(filter(None, (units_in(text, usual_only=True) for text in phrases)), None)


def _as_position(text: str) -> float | None:
    """Degrees or a height. Both "3.5 W" and "-3.5 W" lie to the west."""
    if not (found := _POSITION.fullmatch(unicodedata.normalize("NFKC", text))):
        return None
    number = float(found[1].replace(",", "."))
    return -abs(number) if found[2] in ("S", "W") else number


def _is_number(text: str) -> bool:
    return _as_position(text) is not None


def _plain(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower())


def _zone(statements: list[tuple[str, str, str]]) -> str | None:
    """The stated zone. An offset beats a name, for such files keep it through summer time."""
    offsets, names = set(), set()
    for _, key, value in statements:
        is_offset, is_zone = _OFFSET_KEY.fullmatch(_plain(key)), read_header(key).kind == "zone"
        if (is_offset or is_zone) and re.fullmatch(r"[+-]?\d{1,5}(\.\d+)?", value):
            unit = is_offset[1] if is_offset else ""
            minutes, rest = divmod(
                round(float(value) * {"seconds": 1, "minutes": 60}.get(unit, 3600)), 60
            )
            if abs(minutes) < 24 * 60 and not rest:
                offsets.add(
                    f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
                )
                continue
        if (is_offset or is_zone) and value:
            exact = _ZONE.search(value)
            names.add(exact[0].strip() if exact else value)
    return " and ".join(sorted(offsets or names)) or None
