"""Observations that were reported off the hour: when they are known, and when they miss."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from gridemos.cube.time.instants import as_durations, format_duration, parse_duration, positions_in
from gridemos.cube.time.periods import period_of
from gridemos.errors import Either, Option, warn

#: The attribute of observations that were moved to whole hours: by how much at most.
TIME_TOLERANCE = "time_tolerance"
#: Their scalar coordinate, which arithmetic keeps: how long after its hour a report may be made.
REPORT_DELAY = "report_delay"
USE_TOLERANCE = (
    "If the reports are off the hour, give ",
    Either(
        "open_observations(..., time_tolerance='10min').", (Option(TIME_TOLERANCE, "10min"), ".")
    ),
)

_NEAR_MISSES = (
    " observations within 30 minutes of the forecast's times but few or none at them, and so few "
    "or no pairs. ",
    USE_TOLERANCE,
)
# Lazy observations are checked in one task, which station series fit into and grids need not.
_MOST_BYTES_CHECKED = 2**27
_HOUR = 3600 * 10**9
_Options = TypeVar("_Options", bound=Mapping[str, Any])


def known_after(observations: object) -> np.timedelta64:
    """How long after the time that it pairs with an observation may have been made."""
    if not isinstance(observations, xr.DataArray | xr.Dataset):
        return np.timedelta64(0, "ns")
    return np.timedelta64(period_of(observations).overhang, "ns") + report_delay(observations)


def report_delay(observations: xr.DataArray | xr.Dataset) -> np.timedelta64:
    """The tolerance that moved reports to whole hours. xarray may drop either record of it."""
    if REPORT_DELAY in observations.coords:
        return as_durations(observations[REPORT_DELAY]).max()
    return parse_duration(observations.attrs.get(TIME_TOLERANCE, 0), option=TIME_TOLERANCE)


def waiting(options: _Options, delay: np.timedelta64) -> _Options:
    """``options`` with an ``obs_delay`` of at least ``delay``."""
    if not delay or parse_duration(options.get("obs_delay", 0), option="obs_delay") >= delay:
        return options
    return cast(_Options, {**options, "obs_delay": format_duration(delay)})


def check_near_misses(
    times: np.ndarray, values: Any, wanted: np.ndarray, tolerance: str | None
) -> Any:
    """Warn where locations report near most of the ``wanted`` times, and not at them.

    ``values`` have ``times`` as their first axis, and are given back. Where the times alone do not
    tell, lazy ones warn once they are computed.
    """
    made, due = times.view("i8"), np.unique(wanted).view("i8")
    if tolerance and (off := np.count_nonzero(due % _HOUR)):
        warn(
            Option(TIME_TOLERANCE, tolerance),
            f" gives observations at whole hours, so {off} of the forecast's {due.size} valid "
            "times have none.",
        )
    after = np.searchsorted(due, made).clip(max=due.size - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(made - due[before] <= due[after] - made, before, after)
    distance = np.abs(made - due[nearest])
    near = np.flatnonzero((distance > 0) & (distance <= _HOUR // 2) & (due[nearest] % _HOUR == 0))
    if tolerance or not near.size:
        return values
    rows = {"exact": positions_in(made, due), "near": near, "nearest": nearest[near]}
    if isinstance(values, np.ndarray):
        return _warn_of_missing_locations(values, **rows)
    if _count_missing(np.ones((made.size, 1), bool), **rows):
        warn("There are", _NEAR_MISSES)
    elif values.nbytes <= _MOST_BYTES_CHECKED:
        check = partial(_warn_of_missing_locations, **rows)
        return values.rechunk(-1).map_blocks(check, meta=values._meta).rechunk(values.chunks)
    return values


def _warn_of_missing_locations(values: np.ndarray, **rows: np.ndarray) -> np.ndarray:
    present = ~np.isnan(values).reshape(len(values), -1)
    if lost := _count_missing(present, **rows):
        warn(f"{lost} of {present.shape[1]} locations have", _NEAR_MISSES)
    return values


def _count_missing(
    present: np.ndarray, exact: np.ndarray, near: np.ndarray, nearest: np.ndarray
) -> int:
    """How many locations miss more of the wanted times narrowly than they meet.

    ``exact`` is the row of each wanted time. The rows ``near`` lie near the times ``nearest``.
    """
    met = present[exact] & (exact >= 0)[:, None]
    missed = np.zeros_like(met)
    for row, time in zip(near, nearest, strict=True):
        missed[time] |= present[row]
    return int(np.count_nonzero((missed & ~met).sum(axis=0) > met.sum(axis=0)))
