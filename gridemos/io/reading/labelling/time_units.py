"""Dates from numbers in units such as ``hours since 2020-01-01``."""

import re

import cftime
import numpy as np
import xarray as xr

from gridemos.cube.time.instants import STANDARD_CALENDAR, as_instants
from gridemos.errors import InputError

_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.*?)\s*", re.I)
_ORIGIN = re.compile(
    r"(?:(\d{1,4})-(\d\d?)(?:-(\d\d?))?|(\d{4})(\d\d)(\d\d))"
    r"(?:(?:T|[\s_]+)(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC?|GMT)?"
    r"(?:(?:\s*(?P<sign>[+-])|\s+)(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\s*(?:Z|UTC?|GMT)?",
    re.I,
)
# Times are held in nanoseconds, which reach from 1678 to 2262 and span at most 292 years.
_YEARS = (1680, 2260)
_LONGEST_SPAN, _LONGEST_GAP = 280, 90
_ROUND_SECONDS = (3600, 1800, 900, 600, 300, 60)


def counts_time(variable: xr.Variable) -> bool:
    """Whether a variable holds times that are not decoded yet."""
    return variable.dtype.kind in "fiu" and bool(_SINCE.fullmatch(str(variable.attrs.get("units"))))


def implausible_date(dates: np.ndarray) -> tuple[int, str] | None:
    """The position of a date that looks mistyped, and the end of a sentence that says why."""
    years = dates.astype("M8[Y]").astype("i8") + 1970
    outside = (years < _YEARS[0]) | (years > _YEARS[1])
    if outside.any():
        return int(outside.argmax()), (
            f"is outside the years {_YEARS[0]} to {_YEARS[1]}. Correct or remove it."
        )
    distinct = np.flatnonzero(np.bincount(years.ravel()))
    gaps = np.diff(distinct, prepend=distinct[:1])
    if gaps.max(initial=0) <= _LONGEST_GAP and np.sum(gaps) <= _LONGEST_SPAN:
        return None
    later = years >= distinct[gaps.argmax()]
    rarer = later if later.mean() <= 0.5 else ~later
    return int(rarer.argmax()), (
        f"makes the dates run from {distinct[0]} to {distinct[-1]} with a gap of {gaps.max()} "
        f"years. The limits are {_LONGEST_SPAN} years in all and {_LONGEST_GAP} for a gap. Correct "
        "the year, or open the periods separately."
    )


def to_calendar(instants: np.ndarray, calendar: str) -> np.ndarray:
    """The inverse of ``as_instants``."""
    if calendar == STANDARD_CALENDAR:
        return instants
    seconds = np.asarray(instants).astype("M8[s]").astype("i8")
    return np.asarray(cftime.num2date(seconds, "seconds since 1970-01-01", calendar=calendar))


def decode_times(times: xr.Variable, name: object) -> np.ndarray:
    """Times as dates. Rounded, because fractions of a day miss the hour by nanoseconds."""
    values, attrs = times.values, dict(times.attrs)
    if not counts_time(times):
        return to_calendar(*as_instants(xr.DataArray(values, name=name)))
    attrs["units"] = _in_full(attrs["units"], name)

    def decoded(numbers: np.ndarray) -> tuple[np.ndarray, str]:
        try:
            return as_instants(xr.DataArray(numbers, attrs=attrs, name=name))
        except (ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The times in {name!r}, in {times.attrs['units']!r} and the "
                f"{attrs.get('calendar', STANDARD_CALENDAR)} calendar, cannot be decoded. Count "
                "days, hours, minutes or seconds since a date that the calendar has."
            ) from None

    single = values.dtype.kind == "f" and values.dtype.itemsize < 8
    instants, calendar = decoded(values.astype("f8") if single else values)
    if single:
        error = abs(decoded(values.astype("f8") + np.spacing(values) / 2)[0] - instants)
        for seconds in _ROUND_SECONDS:  # single precision can miss the hour by a minute
            if not (abs(_rounded(instants, seconds) - instants) > error).any():
                instants = _rounded(instants, seconds)
                break
    return to_calendar(_rounded(instants, 1), calendar)


def _rounded(instants: np.ndarray, seconds: int) -> np.ndarray:
    half = np.timedelta64(500 * seconds, "ms")
    return (instants + half).astype(f"M8[{seconds}s]").astype("M8[ns]")


def _in_full(units: str, name: object) -> str:
    """The units in the one spelling that pandas and cftime read alike.

    Left to themselves they pass over the name of a zone, guess at 01-02-2024, and disagree on an
    hour without minutes.
    """
    step, _, origin = " ".join(units.lower().split()).partition(" since ")
    parts = _ORIGIN.fullmatch(origin)
    if parts is None:
        raise InputError(
            f"The times in {name!r} are in {units!r}, whose date or zone is open to doubt. Write "
            "the units as in 'hours since 2020-01-31 00:00 +01:00'."
        )
    year, month, day = (int(parts[i] or parts[i + 3] or 1) for i in (1, 2, 3))
    hour, minute, hours, minutes = (
        int(parts[key] or 0) for key in ("hour", "minute", "hours", "minutes")
    )
    clock = f"{hour:02}:{minute:02}:{float(parts['second'] or 0):09.6f}"
    zone = f"{parts['sign'] or '+'}{hours:02}:{minutes:02}" if hours or minutes else ""
    return f"{step} since {year:04}-{month:02}-{day:02} {clock}{zone}"
