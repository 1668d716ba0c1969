"""Times and durations as nanosecond arrays, however they were written."""

import re
from datetime import timedelta

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.names import read_labels
from gridemos.cube.remedies import by_set_axes
from gridemos.errors import Either, InputError, Option, warn

DAY = np.timedelta64(1, "D").astype("m8[ns]")
STANDARD_CALENDAR = "standard"

Duration = str | timedelta | np.timedelta64

# The whole years that nanoseconds can hold.
_FIRST_YEAR, _LAST_YEAR = 1678, 2261
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_UNIT_SECONDS = {
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    "milliseconds": 1e-3,
    "microseconds": 1e-6,
    "nanoseconds": 1e-9,
}


def as_instants(coord: xr.DataArray) -> tuple[np.ndarray, str]:
    """A time coordinate as datetime64[ns] in UTC, and its calendar.

    In a model calendar such as 360_day the values count that calendar's days from 1970:
    differences are right, the dates that they print are not.
    """
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        index = pd.DatetimeIndex(coord.variable.data).tz_convert(None)
        return index.to_numpy("M8[ns]").reshape(coord.shape), STANDARD_CALENDAR
    values = np.asarray(read_labels(coord.variable).values)
    if values.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units", "")):
        attrs = {key: coord.attrs[key] for key in ("units", "calendar") if key in coord.attrs}
        real = str(attrs.get("calendar", STANDARD_CALENDAR)).lower() in _REAL_CALENDARS
        coder = xr.coders.CFDatetimeCoder(use_cftime=None if real else True)
        values = coder.decode(xr.Variable(coord.dims, values, attrs)).values
    if values.dtype.kind == "M":
        return _in_nanoseconds(values, coord.name), STANDARD_CALENDAR
    if values.size and isinstance(values.flat[0], cftime.datetime):
        calendar = values.flat[0].calendar
        seconds = cftime.date2num(values.ravel(), "seconds since 1970-01-01", calendar=calendar)
        if calendar not in _REAL_CALENDARS:
            seconds = seconds + _seconds_into_range(values, coord.name)
        instants = np.round(seconds).astype("i8").astype("M8[s]").reshape(values.shape)
        if calendar in _REAL_CALENDARS:
            return _in_nanoseconds(instants, coord.name), STANDARD_CALENDAR
        return instants.astype("M8[ns]"), calendar
    if values.dtype.kind in "OU":
        try:
            index = pd.to_datetime(values.ravel(), utc=True, format="ISO8601").tz_convert(None)
        except (ValueError, TypeError):
            pass
        else:
            dates = index.to_numpy().reshape(values.shape)
            return _in_nanoseconds(dates, coord.name), STANDARD_CALENDAR
    raise InputError(
        f"The coordinate {coord.name!r} should hold times but holds {values.dtype} values such as "
        f"{values.ravel()[:2].tolist()}. Give it dates, or units like 'hours since 2020-01-01'."
    )


def _in_nanoseconds(dates: np.ndarray, name: object) -> np.ndarray:
    """NumPy would let a date that nanoseconds cannot hold wrap round to another century."""
    if dates.dtype != "M8[ns]":
        years = dates.astype("M8[Y]")
        first, last = (np.datetime64(str(year)) for year in (_FIRST_YEAR, _LAST_YEAR))
        if (outside := years[(years < first) | (years > last)]).size:
            raise InputError(_out_of_range(name, outside[0]), " Correct the year.")
    return dates.astype("M8[ns]")


def _out_of_range(name: object, year: object) -> str:
    return (
        f"The times in {name!r} reach the year {year}, and only {_FIRST_YEAR} to {_LAST_YEAR} can "
        "be held."
    )


def _seconds_into_range(dates: np.ndarray, name: object) -> int:
    """What moves dates of a model calendar into the years that nanoseconds can hold.

    A control run may count from the year 1. Whole leap cycles keep the season and the time of day.
    """
    years = {date.year for date in dates.flat}
    outside = sorted(year for year in years if not _FIRST_YEAR <= year <= _LAST_YEAR)
    if not outside:
        return 0
    length = _LAST_YEAR + 1 - _FIRST_YEAR
    shift, *others = {-length * ((year - _FIRST_YEAR) // length) for year in years}
    if others:
        raise InputError(_out_of_range(name, outside[0]), " Correct the year.")
    warn(
        f"Only the years {_FIRST_YEAR} to {_LAST_YEAR} can be held, so times in other years were "
        f"moved by {shift:+} years. Results and messages may show those dates."
    )
    origin = cftime.datetime(1970, 1, 1, calendar=dates.flat[0].calendar)
    return shift * round((origin.replace(year=1974) - origin).total_seconds()) // 4


def as_durations(coord: xr.DataArray) -> np.ndarray:
    """A lead coordinate as timedelta64[ns]."""
    values = np.asarray(read_labels(coord.variable).values)
    if values.dtype.kind == "m":
        return values.astype("m8[ns]")
    if values.size and isinstance(values.flat[0], timedelta):
        return pd.to_timedelta(values.ravel()).to_numpy("m8[ns]").reshape(values.shape)
    units = str(coord.attrs.get("units", "")).strip().lower()
    if values.dtype.kind not in "iuf" or units not in _UNIT_SECONDS:
        raise InputError(
            f"The lead {coord.name!r} holds {values.ravel()[:3].tolist()} with "
            f"{f'units {units!r}' if units else 'no units'}. Say what they count, for example ",
            Either(by_set_axes(lead=coord.name, lead_units="hours"), Option("lead", "hours")),
            ".",
        )
    # Rounded to seconds: a lead in single-precision hours would miss the time of its observation.
    seconds = np.round(values.astype("f8") * _UNIT_SECONDS[units])
    return np.asarray(seconds).astype("m8[s]").astype("m8[ns]")


def parse_duration(value: object, *, option: str, flag: str | None = None) -> np.timedelta64:
    """A user's duration, such as ``"6h"``. A bare number other than 0 is refused.

    ``flag`` is the commands' name for the option, where it differs.
    """
    parsed = None
    if isinstance(value, str):
        if re.search("[a-zA-Z:]", value) or value.strip() == "0":
            try:
                parsed = pd.Timedelta(re.sub(r"(?<=[\d\s])d\b", "D", value).replace("H", "h")
                                      if not value.startswith("P") else value)  # fmt: skip
            except ValueError:
                parsed = None
    elif isinstance(value, timedelta | np.timedelta64) or (isinstance(value, int) and value == 0):
        parsed = pd.Timedelta(value)
    if parsed is None or pd.isna(parsed) or parsed < pd.Timedelta(0):
        raise InputError(
            Either(Option(option, value), Option(flag or option, value)),
            " is not a duration of zero or more. Give one with its unit, "
            "such as '6h', '90min' or '2D'.",
        )
    return parsed.to_timedelta64().astype("m8[ns]")


def format_duration(duration: np.timedelta64) -> str:
    """A duration in the words that ``parse_duration`` reads."""
    seconds = round(float(duration / np.timedelta64(1, "s")))
    if seconds % 3600 == 0:
        return f"{seconds // 3600}h"
    return f"{seconds // 60}min" if seconds % 60 == 0 else f"{seconds}s"


def format_span(instants: np.ndarray) -> str:
    """The first and last of some times, for messages."""
    if not instants.size:
        return "no time"
    first, last = (str(np.datetime_as_string(t, "m")) for t in (instants.min(), instants.max()))
    return first if first == last else f"{first} to {last}"


def positions_in(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of ``wanted`` lies among the unique ``labels``; -1 where it is absent."""
    if labels.dtype == wanted.dtype and labels.dtype.kind in "mM":
        labels, wanted = labels.view("i8"), wanted.view("i8")  # pandas indexes integers faster
    return pd.Index(labels).get_indexer(pd.Index(wanted.ravel())).reshape(wanted.shape)
