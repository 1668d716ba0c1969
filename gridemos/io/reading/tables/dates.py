"""Dates and times as tables spell them, to instants in UTC."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from gridemos.errors import InputError, Option
from gridemos.io.reading.request import remedy
from gridemos.io.reading.tables.numbers import distinct_cells, is_missing, locate_cell

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(\d\d)(\d\d)(.*)")
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/., ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})\.?(.*)")
_CLOCK = re.compile(
    r"(?:[t_, ]+(\d\d(?!\d(?!\d))|\d)"  # the hour, which in 630 is one digit
    r"(?:[:.h]?(\d\d))?(?:[:.]?(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?)?(.*)"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d{1,2})(?::?(\d\d))?(?: utc)?")
# Positions of the year, the month and the day.
_ORDERS = {"year-first": (0, 1, 2), "day-first": (2, 1, 0), "month-first": (2, 0, 1)}
_ADVICE = remedy(
    "Give {date_format}, 'month-first' or a pattern such as '%d/%m/%y %H:%M'.",
    date_format="day-first",
)

ZONE_EXAMPLES = (Option("timezone", "Europe/Berlin"), " or ", Option("timezone", "+01:00"), ".")

_Fields = tuple[str, ...]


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
    stations: np.ndarray | None = None,
) -> np.ndarray:
    """A column as ``datetime64[ns]`` in UTC. Times with no offset are in ``timezone``, or UTC."""
    codes, cells = distinct_cells(column)
    for cell in cells:
        if is_missing(cell):
            raise InputError(f"A time is missing: {locate_cell(column, cell)}. Remove that row.")
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        moments = [pd.Timestamp(cell) for cell in cells]
    else:
        moments = _parse_texts(column, cells, date_format)

    naive = np.array([moment.tzinfo is None for moment in moments])
    if naive.any() and timezone is None:
        for cell, moment in zip(cells, moments, strict=True):
            if moment.utcoffset():
                raise InputError(
                    f"{locate_cell(column, cell)}, has an offset from UTC but other times have "
                    "none. ",
                    remedy("Say what zone those are in with {timezone}."),
                )
    instants = pd.to_datetime(moments, utc=True).tz_localize(None).to_numpy("M8[ns]")[codes]
    if timezone is not None:
        rows = naive[codes]
        owners = np.zeros(rows.sum()) if stations is None else stations[rows]
        instants[rows] = _from_local(instants[rows], timezone, owners)
    return instants


def _from_local(clock: np.ndarray, timezone: str, stations: np.ndarray) -> np.ndarray:
    """Local times in UTC. The order of a station's rows settles the hour repeated in autumn."""
    index, zone = pd.DatetimeIndex(clock), parse_zone(timezone)
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(len(index), first), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("M8[ns]")
        for first in (True, False)
    )
    rows = pd.DataFrame({"station": stations, "clock": clock}).groupby(["station", "clock"])
    unclear = np.isnat(summer) | ((summer != winter) & (rows["clock"].transform("size") != 2))
    if unclear.any():
        raise InputError(
            f"The time {index[np.argmax(unclear)]} is skipped or repeated when the clocks change "
            f"in {timezone}. If the table keeps standard time all year, give its offset, as in ",
            Option("timezone", "+01:00"),
            ". Otherwise remove that row.",
        )
    return np.where((rows.cumcount().to_numpy() == 0) == (clock[:1] <= clock[-1:]), summer, winter)


def _parse_texts(column: pd.Series, cells: list, date_format: str | None) -> list:
    texts = [re.sub(r"^(\d+)\.0+$", r"\1", " ".join(str(cell).split())) for cell in cells]
    if date_format is not None and date_format not in _ORDERS:
        return _parse_as(column, cells, texts, date_format)
    fields = [_fields(text.lower()) for text in texts]
    if all(re.fullmatch(r"1[0-7]\d{8}(\d{3})?", text) for text in texts):
        return [pd.Timestamp(int(text), unit="s" if len(text) == 10 else "ms") for text in texts]

    readings, failures = {}, []
    for order in [date_format] if date_format else _ORDERS:
        moments = []
        try:
            for field in fields:
                moments.append(_moment(field, order, stated=date_format is not None))
            readings[order] = moments
        except ValueError:
            failures.append(len(moments))
        if not any(field and _needs_order(field) for field in fields):
            break
    if not readings:
        cell = cells[max(failures)]
        hint = (" For spreadsheet day numbers give ", Option("date_format", "excel"), ".")
        raise InputError(
            f"{locate_cell(column, cell)}, is not a date, or not written like the others. ",
            _ADVICE,
            hint if re.fullmatch(r"\d{5}([.,]\d*)?", str(cell)) else "",
        )
    first, *others = readings.values()
    for other in others:
        for cell, one, two in zip(cells, first, other, strict=True):
            if one != two:
                raise InputError(
                    f"{locate_cell(column, cell)}, could be {one:%d %B %Y} or {two:%d %B %Y}. ",
                    _ADVICE,
                )
    return first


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
                moments.append(datetime.datetime.strptime(text, date_format))
        except (ValueError, OverflowError):
            raise InputError(
                f"{locate_cell(column, cell)}, does not fit ",
                Option("date_format", date_format),
                ".",
            ) from None
    return moments


def _fields(text: str) -> _Fields:
    """Three parts of a date, hour, minute, second, half of the day and zone; or nothing."""
    if compact := _COMPACT.fullmatch(text):
        rest = compact[4]
        return _with_clock(compact.groups()[:3], f" {rest}" if rest[:1].isdigit() else rest)
    date = _DATE.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text)))
    return _with_clock(date.groups()[:3], date[4]) if date else ()


def _with_clock(date: _Fields, rest: str) -> _Fields:
    clock = _CLOCK.fullmatch(rest)
    return (*date, *(part.strip() for part in clock.groups(""))) if clock else ()


def _needs_order(fields: _Fields) -> bool:
    return (
        fields[0].isdigit() and len(fields[0]) < 4 and (fields[1].isdigit() or len(fields[2]) < 4)
    )


def _moment(fields: _Fields, order: str, *, stated: bool) -> datetime.datetime:
    if not fields:
        raise ValueError("not a date")
    if fields[0].isalpha():
        order = "month-first"
    elif len(fields[0]) == 4:
        order = "year-first"
    elif fields[1].isalpha() and not (stated and order == "year-first"):
        order = "day-first"  # 17-Feb-19, as spreadsheets write it
    year, month, day = (fields[position] for position in _ORDERS[order])
    hour, minute, second, half, zone = fields[3:]
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError("no year")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    hours = int(hour or 0)
    clock = datetime.timedelta(
        hours=hours % 12 + 12 * (half == "p") if half else hours,
        minutes=int(minute or 0),
        seconds=float(second.replace(",", ".") or 0),
    )
    if clock > datetime.timedelta(days=1) or int(minute or 0) > 59 or (half and hours > 12):
        raise ValueError("no such time of day")
    if zone and zone not in ("z", "utc", "gmt") and not _OFFSET.fullmatch(zone):
        raise ValueError("abbreviations of zones are ambiguous")
    tzinfo = parse_zone(zone) if zone else None
    return datetime.datetime(century + int(year), month_number, int(day), tzinfo=tzinfo) + clock
