"""Observations that were reported off the hour: when they are known, and when they miss."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from gridemos.cube.time.instants import as_durations, format_duration, parse_duration, positions_in
from gridemos.cube.time.periods import period_of
from gridemos.errors import Either, Option, warn

#: The attribute of observations that were moved to whole hours: by how much at most.
TIME_TOLERANCE = "time_tolerance"
#: Their scalar coordinate, if some were reported after their hour: by how much at most.
REPORT_DELAY = "report_delay"
USE_TOLERANCE = (
    "If the reports are off the hour, give ",
    Either(
        "open_observations(..., time_tolerance='10min').", (Option(TIME_TOLERANCE, "10min"), ".")
    ),
)

_HOUR = 3600 * 10**9
_Options = TypeVar("_Options", bound=Mapping[str, Any])


def known_after(observations: object) -> np.timedelta64:
    """How long after the time that it pairs with an observation may have been made."""
    if not isinstance(observations, xr.DataArray | xr.Dataset):
        return np.timedelta64(0, "ns")
    delay = np.timedelta64(period_of(observations).overhang, "ns")
    if REPORT_DELAY in observations.coords:
        delay += as_durations(observations[REPORT_DELAY]).max()
    return delay


def waiting(options: _Options, delay: np.timedelta64) -> _Options:
    """``options`` with an ``obs_delay`` of at least ``delay``."""
    if not delay or parse_duration(options.get("obs_delay", 0), option="obs_delay") >= delay:
        return options
    return cast(_Options, {**options, "obs_delay": format_duration(delay)})


def warn_of_near_misses(
    times: np.ndarray, values: Any, wanted: np.ndarray, tolerance: str | None
) -> None:
    """Say so where locations report near most of the ``wanted`` times, and not at them.

    ``values`` have ``times`` as their first axis. Of lazy ones only those times are looked at.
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
        return
    in_memory = isinstance(values, np.ndarray)
    present = (
        ~np.isnan(values).reshape(made.size, -1) if in_memory else np.ones((made.size, 1), bool)
    )
    exact = positions_in(made, due)
    met = present[exact] & (exact >= 0)[:, None]
    missed = np.zeros_like(met)
    for row in near:
        missed[nearest[row]] |= present[row]
    lost = np.count_nonzero((missed & ~met).sum(axis=0) > met.sum(axis=0))
    if lost:
        subject = f"{lost} of {met.shape[1]} locations have" if in_memory else "There are"
        warn(
            f"{subject} observations within 30 minutes of the forecast's times but few or none at "
            "them, and so few or no pairs. ",
            USE_TOLERANCE,
        )
