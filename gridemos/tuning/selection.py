"""The selection period, whose runs choose the settings, and the runs that may verify them."""

import datetime
import re

import cftime
import numpy as np
import pandas as pd

from gridemos.cube.axes import Axes
from gridemos.cube.time.instants import STANDARD_CALENDAR
from gridemos.errors import Either, InputError, Option

Date = str | datetime.date | np.datetime64 | cftime.datetime
#: Issue times from one date to another, both included; ``None`` leaves an end open.
Period = tuple[Date | None, Date | None] | list[Date | None] | slice

_ISO_PREFIX = re.compile(r"\d{4}(-(0[1-9]|1[0-2])(-(0[1-9]|[12]\d|3[01])(T\d\d(:\d\d){0,2})?)?)?")


def issue_labels(axes: Axes) -> np.ndarray:
    """Each run's issue time in ISO 8601, which sorts as the times do in any calendar."""
    seconds = axes.issue_time.min(axis=1).astype("M8[s]")
    if axes.calendar == STANDARD_CALENDAR:
        return np.datetime_as_string(seconds)
    dates = cftime.num2date(seconds.astype("i8"), "seconds since 1970-01-01", axes.calendar)
    return np.array([date.isoformat() for date in dates])


def runs_in(axes: Axes, period: Period | None, option: str) -> np.ndarray:
    """Whether each run was issued in ``period``. An end such as '2019-06' takes in all of June."""
    labels = issue_labels(axes)
    inside = np.ones(labels.size, bool)
    if period is None:
        return inside
    ends = (period.start, period.stop) if isinstance(period, slice) else period
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(
            Option(option),
            " must be a first and a last issue date, such as (None, '2019-06-30'), "
            f"not {period!r}.",
        )
    if ends[0] is not None:
        inside &= labels >= _as_prefix(ends[0], option)
    if ends[1] is not None:
        last = _as_prefix(ends[1], option)
        inside &= labels.astype(f"U{len(last)}") <= last
    if not inside.any():
        typed = "..".join("" if end is None else str(end) for end in ends)
        given = Either(Option(option, period), Option(option, typed))
        raise InputError("No run lies in ", given, f". They span {span(axes, ~inside)}.")
    return inside


def _as_prefix(date: Date, option: str) -> str:
    if isinstance(date, datetime.datetime) and date.tzinfo:
        date = pd.Timestamp(date).tz_convert(None)
    text = str(date).strip().replace(" ", "T").removesuffix("Z").partition(".")[0]
    if not _ISO_PREFIX.fullmatch(text):
        raise InputError(
            Option(option), f" holds {date!r}. Write dates in UTC, as in '2019-06-30'."
        )
    return text


def runs_after(axes: Axes, selected: np.ndarray, obs_delay: np.timedelta64) -> np.ndarray:
    """The runs issued once every observation of the ``selected`` runs was known."""
    last = axes.valid_time[selected].max()
    return (axes.issue_time.min(axis=1) >= last + obs_delay) & (axes.valid_time.min(axis=1) > last)


def are_apart(axes: Axes, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of runs are valid in periods that do not meet."""
    one, other = axes.valid_time[first], axes.valid_time[second]
    return bool(one.max() < other.min() or other.max() < one.min())


def span(axes: Axes, runs: np.ndarray) -> str:
    """The first and last issue time of some runs, in words."""
    labels = np.sort(issue_labels(axes)[runs])
    return " to ".join(label[:16].replace("T", " ") for label in labels[[0, -1]])
