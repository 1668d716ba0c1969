"""Dates and times as tables spell them, to instants in UTC."""

import contextlib
import datetime
import re
import unicodedata
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridemos.errors import InputError, Option
from gridemos.io.reading.labelling.time_units import implausible_date
from gridemos.io.reading.request import remedy
from gridemos.io.reading.tables.numbers import distinct_cells, is_missing, locate_cell

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# These patterns see the layout of a cell: its text in lower case, with 0 for every digit.
_WEEKDAY_OR_ORDINAL = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=0)(st|nd|rd|th)\b"
)
_COMPACT = re.compile(r" *(0000)(00)(00)")
_DATE = re.compile(r" *(0{1,4}|[a-z]{3,9})[-/., ]+(0{1,2}|[a-z]{3,9})[-/., ]+(0{1,4})\.?")
_CLOCK = re.compile(
    r"(?:(?:[t_, ]+|(?<=0{8}))(00(?!0(?!0))|0)"  # the hour, which in 630 is one digit
    r"(?:[:.h]?(00))?(?:[:.]?(00)(?:[.,](0{1,6})0*)?)? *(?:([ap])\.?m\.?)?)? *(.*?) *$"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d{1,2})(?::?(\d\d))?(?: utc)?")
# Positions of the year, the month and the day.
_ORDERS = {"year-first": (0, 1, 2), "day-first": (2, 1, 0), "month-first": (2, 0, 1)}
_ADVICE = remedy(
    "Give {date_format}, 'month-first' or a pattern such as '%d/%m/%y %H:%M'.",
    date_format="day-first",
)

ZONE_EXAMPLES = (Option("timezone", "Europe/Berlin"), " or ", Option("timezone", "+01:00"), ".")

_LONGEST_TEXT = 64
_TEXTS_AT_ONCE = 2**16
_NO_DATE, _NO_OFFSET = np.datetime64("NaT", "us"), np.timedelta64("NaT", "us")


def parse_zone(name: str) -> datetime.tzinfo:
    """A zone from its IANA name or its offset from UTC."""
    text = name.strip().lower()
    if text in ("z", "utc", "gmt"):
        return datetime.UTC
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) < 24:
        size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(size if offset[1] == "+" else -size)
    try:
        return zoneinfo.ZoneInfo(name.strip())
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. Give one such as ", ZONE_EXAMPLES) from None


def parse_times(
    column: pd.Series,
    *,
    date_format: str | None = None,
    timezone: str | None = None,
    stations: np.ndarray | pd.Categorical | None = None,
) -> np.ndarray:
    """A column as ``datetime64[ns]`` in UTC. Times with no offset are in ``timezone``, or UTC."""
    if column.dtype.kind == "M" and not column.hasnans:
        codes, cells = pd.factorize(column)
        clock = cells.tz_convert(None) if cells.tz else cells
        clock, offset = clock.to_numpy(), np.full(len(cells), 0 if cells.tz else "NaT", "m8[us]")
    else:
        codes, cells = distinct_cells(column)
        clock, offset = _parse_cells(column, cells, date_format)
    if (odd := implausible_date(clock)) is not None:
        raise InputError(f"{locate_cell(column, cells[odd[0]])}, {odd[1]}")

    naive = np.isnat(offset)
    shifted = np.flatnonzero(~naive & (offset != np.timedelta64(0, "us")))
    if naive.any() and shifted.size and timezone is None:
        raise InputError(
            f"{locate_cell(column, cells[shifted[0]])}, has an offset from UTC but other times "
            "have none. ",
            remedy("Say what zone those are in with {timezone}."),
        )
    clock = clock.astype("M8[ns]")
    clock[shifted] -= offset[shifted]
    if timezone is None or not naive.any():
        return clock[codes]
    return _from_local(clock, naive, codes, timezone, stations)


def _from_local(
    clock: np.ndarray,
    local: np.ndarray,
    codes: np.ndarray,
    timezone: str,
    stations: np.ndarray | pd.Categorical | None,
) -> np.ndarray:
    """Each row's time in UTC. The order of a station's rows settles the hour repeated in autumn."""
    index, zone = pd.DatetimeIndex(clock), parse_zone(timezone)
    summer, winter = (
        np.where(
            local,
            index.tz_localize(zone, ambiguous=np.full(len(index), first), nonexistent="NaT")
            .tz_convert(None)
            .to_numpy("M8[ns]"),
            clock,
        )
        for first in (True, False)
    )
    instants, rows = summer[codes], np.flatnonzero((summer != winter)[codes])
    if not rows.size:
        return instants
    changing = {"station": 0 if stations is None else stations[rows], "clock": clock[codes[rows]]}
    groups = pd.DataFrame(changing).groupby(["station", "clock"], observed=True)
    unclear = np.isnat(instants[rows]) | (groups["clock"].transform("size").to_numpy() != 2)
    if unclear.any():
        raise InputError(
            f"The time {index[codes[rows[np.argmax(unclear)]]]} is skipped or repeated when the "
            f"clocks change in {timezone}. If the table keeps standard time all year, give its "
            "offset, as in ",
            Option("timezone", "+01:00"),
            ". Otherwise remove that row.",
        )
    ascending = clock[codes[0]] <= clock[codes[-1]]
    second = rows[(groups.cumcount().to_numpy() == 0) != ascending]
    instants[second] = winter[codes[second]]
    return instants


def _parse_cells(
    column: pd.Series, cells: list, date_format: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The time on the clock in each cell, and its offset from UTC; NaT if it states none."""
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        return _from_objects([pd.Timestamp(cell) for cell in cells])
    texts = list(map(str, cells))
    if not "".join(texts).isascii():
        texts = [unicodedata.normalize("NFKC", text) for text in texts]
    if re.fullmatch(r"\d+\.0+", texts[0]):
        texts = [re.sub(r"^(\d+)\.0+$", r"\1", text) for text in texts]
    if date_format is not None and date_format not in _ORDERS:
        return _from_objects(_parse_as(column, cells, texts, date_format))
    if all(re.fullmatch(r"1[0-7]\d{8}(\d{3})?", text) for text in texts):  # Unix time
        counts = np.array(texts, "i8")
        since_1970 = np.where(counts < 10**10, counts * 1000, counts).astype("M8[ms]")
        return since_1970, np.zeros(len(texts), "m8[us]")

    orders = [date_format] if date_format else list(_ORDERS)
    readings = np.full((len(orders), len(texts)), _NO_DATE)
    offset = np.full(len(texts), _NO_OFFSET)
    for positions, layout, characters in _by_layout(texts):
        with contextlib.suppress(ValueError):  # these stay NaT
            readings[:, positions], offset[positions] = _parse_layout(layout, characters, orders)
    failed = np.isnat(readings)
    if failed.any(axis=1).all():
        cell = cells[failed.argmax(axis=1).max()]
        _refuse_missing(column, cell)
        hint = (" For spreadsheet day numbers give ", Option("date_format", "excel"), ".")
        raise InputError(
            f"{locate_cell(column, cell)}, is not a date, or not written like the others. ",
            _ADVICE,
            hint if re.fullmatch(r"\d{5}([.,]\d*)?", str(cell)) else "",
        )
    first, *others = readings[~failed.any(axis=1)]
    for other in others:
        if (first != other).any():
            n = np.argmax(first != other)
            raise InputError(
                f"{locate_cell(column, cells[n])}, could be {first[n].item():%d %B %Y} or "
                f"{other[n].item():%d %B %Y}. ",
                _ADVICE,
            )
    return first, offset


def _refuse_missing(column: pd.Series, cell: object) -> None:
    if is_missing(cell):
        raise InputError(f"A time is missing: {locate_cell(column, cell)}. Remove that row.")


def _from_objects(moments: list) -> tuple[np.ndarray, np.ndarray]:
    clock = np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]")
    return clock, np.array([moment.utcoffset() for moment in moments], "m8[us]")


def _parse_as(column: pd.Series, cells: list, texts: list[str], date_format: str) -> list:
    if date_format != "excel" and "%" not in date_format:
        raise InputError(Option("date_format", date_format), " is not understood. ", _ADVICE)
    moments = []
    for cell, text in zip(cells, texts, strict=True):
        try:
            if date_format == "excel":  # to the minute, as day numbers are rounded on export
                minutes = round(float(text.replace(",", ".")) * 1440)
                moments.append(
                    datetime.datetime(1899, 12, 30) + datetime.timedelta(minutes=minutes)
                )
            else:
                moments.append(datetime.datetime.strptime(" ".join(text.split()), date_format))
        except (ValueError, OverflowError):
            _refuse_missing(column, cell)
            raise InputError(
                f"{locate_cell(column, cell)}, does not fit ",
                Option("date_format", date_format),
                ".",
            ) from None
    return moments


def _by_layout(texts: list[str]) -> Iterator[tuple[np.ndarray, str, np.ndarray]]:
    """Groups of texts that differ only in their digits, so that each is parsed as one array.

    Gives the positions of a group among ``texts``, its layout and its character codes.
    """
    width = min(max(1, *map(len, texts)), _LONGEST_TEXT)
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        characters = np.array(texts[start : start + _TEXTS_AT_ONCE], f"U{width}")[:, None].view(
            "u4"
        )
        is_digit = (characters >= ord("0")) & (characters <= ord("9"))
        zeroed = np.where(is_digit, np.uint32(ord("0")), characters)
        layouts, groups = zeroed.view(f"U{width}").ravel(), np.zeros(len(zeroed), int)
        if (zeroed != zeroed[0]).any():
            layouts, groups = np.unique(layouts, return_inverse=True)
        order = np.argsort(groups, kind="stable")
        by_group = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
        for layout, members in zip(layouts, by_group, strict=False):
            yield start + members, re.sub(r"\s", " ", layout).lower(), characters[members]


def _parse_layout(
    layout: str, characters: np.ndarray, orders: list[str]
) -> tuple[np.ndarray, np.ndarray | np.timedelta64]:
    """The times of texts with one layout, read in each of ``orders``, and their UTC offsets."""
    layout = _WEEKDAY_OR_ORDINAL.sub(lambda found: " " * len(found[0]), layout)
    date = _COMPACT.match(layout) or _DATE.match(layout)
    clock = date and _CLOCK.match(layout, date.end())
    if not date or not clock or len(layout) >= _LONGEST_TEXT:
        raise ValueError("not a date")

    def number(match: re.Match, group: int) -> np.ndarray:
        digits = characters[:, slice(*match.span(group))].astype("i8") - ord("0")
        return digits @ 10 ** np.arange(digits.shape[1])[::-1]

    hour, minute, second, fraction = (number(clock, group) for group in (1, 2, 3, 4))
    impossible = (minute > 59) | (second > 60) | (hour > (12 if clock[5] else 24))
    hour = hour % 12 + 12 * (clock[5] == "p") if clock[5] else hour
    microseconds = ((hour * 60 + minute) * 60 + second) * 10**6
    microseconds += fraction * 10 ** (6 - len(clock[4] or ""))
    impossible |= microseconds > 86_400 * 10**6

    parts, readings = date.groups(), []
    for order in orders:
        if parts[0].isalpha():
            order = "month-first"
        elif len(parts[0]) == 4:
            order = "year-first"
        elif parts[1].isalpha() and orders != ["year-first"]:
            order = "day-first"  # 17-Feb-19, as spreadsheets write it
        y, m, d = (position + 1 for position in _ORDERS[order])
        if len(date[y]) not in (2, 4) or len(date[d]) > 2:
            readings.append(np.full(len(characters), _NO_DATE))
            continue
        year, day = number(date, y), number(date, d)
        year = year if len(date[y]) == 4 else year + np.where(year >= 69, 1900, 2000)
        month = _MONTHS.index(date[m][:3]) + 1 if date[m].isalpha() else number(date, m)
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
        wrong = impossible | (month < 1) | (month > 12) | (days.astype("M8[M]") != months)
        readings.append(np.where(wrong, _NO_DATE, days + microseconds.astype("m8[us]")))

    if not clock[6]:
        return np.array(readings), _NO_OFFSET
    texts = np.ascontiguousarray(characters[:, slice(*clock.span(6))]).view(f"U{len(clock[6])}")
    zones, which = np.unique(texts.ravel(), return_inverse=True)
    if clock[6] not in ("z", "utc", "gmt") and not _OFFSET.fullmatch(clock[6]):
        raise ValueError("abbreviations of zones are ambiguous")
    offsets = np.array([parse_zone(zone).utcoffset(None) for zone in zones], "m8[us]")
    return np.array(readings), offsets[which]
