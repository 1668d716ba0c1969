"""Reports that were made off the hour, such as METARs: the option ``time_tolerance``.

Each whole hour gets, at each station, the nearest usable report within the tolerance. Of two that
are equally near, it gets the earlier.
"""

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import observation_times
from gridemos.cube.cf.metadata import quantity_of
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.cf.valid_range import implausible
from gridemos.cube.remedies import by_over_period
from gridemos.cube.time.instants import as_instants, format_duration, parse_duration
from gridemos.cube.time.late_observations import REPORT_DELAY, TIME_TOLERANCE, report_delay
from gridemos.cube.time.running_totals import adds_up
from gridemos.errors import InputError, Option, warn
from gridemos.io.reading.labelling.coordinates import bound_names
from gridemos.io.reading.labelling.time_units import to_calendar
from gridemos.io.reading.request import listing

_HOUR = 3600 * 10**9
_LEAST_SHARE_OF_TOTALS = 0.55
_LONGEST = np.timedelta64(3, "h")


def checked_tolerance(value: object) -> np.timedelta64:
    tolerance = parse_duration(value, option="time_tolerance")
    if tolerance > _LONGEST:
        raise InputError(
            Option("time_tolerance", value),
            f" is over {format_duration(_LONGEST)}. It is for reports a little off the hour, "
            "as in ",
            Option("time_tolerance", "10min"),
            ".",
        )
    return tolerance


def marked(array: xr.DataArray, tolerance: object) -> xr.DataArray:
    """Record the tolerance, and that training must wait for as long.

    Until then a nearer report may still come. To wait only if one did would let later reports
    change earlier forecasts.
    """
    # The reports may have been moved before, with a wider tolerance.
    duration = max(checked_tolerance(tolerance), report_delay(array))
    array = array.assign_attrs({TIME_TOLERANCE: format_duration(duration)})
    attrs = {"long_name": "longest time from an hour to the report that stands for it"}
    return array.assign_coords({REPORT_DELAY: ((), duration, attrs)})


def _candidates(times: np.ndarray, tolerance: object) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a report and an hour within the tolerance of it.

    Gives the position of the report, the hour, and a rank that is lower for the better report.
    """
    reach, made = checked_tolerance(tolerance).astype("i8"), times.astype("M8[ns]").view("i8")
    first = -(-(made - reach) // _HOUR)
    counts = np.maximum((made + reach) // _HOUR - first + 1, 0)
    report = np.repeat(np.arange(made.size), counts)
    if not report.size:
        raise InputError(
            "No report lies within ",
            Option("time_tolerance", tolerance),
            " of a whole hour. Widen it.",
        )
    hour = (first[report] + np.arange(report.size) - (np.cumsum(counts) - counts)[report]) * _HOUR
    after = made[report] - hour
    return report, hour.view("M8[ns]"), 2 * np.abs(after) + (after > 0)


def _warn_of_lost_stations(count: int, names: str, tolerance: object) -> None:
    if count:
        warn(
            f"{count} of the stations{names} have no report within ",
            Option("time_tolerance", tolerance),
            " of a whole hour. Widen it to use them.",
        )


def _warn_of_dropped_totals(values: xr.DataArray, kept: int, made: int, tolerance: object) -> None:
    """An hour's one report of 10-minute rain is a sixth of the hour's. Specials are fewer."""
    if kept < _LEAST_SHARE_OF_TOTALS * made and adds_up(quantity_of(values)):
        warn(
            Option("time_tolerance", tolerance),
            f" keeps {kept:,} of {made:,} reports of an amount. If each is the total since the one "
            "before, the others' are lost: leave it out, and sum them with ",
            (by_over_period(_HOUR, "sum"), "."),
        )


def rows_on_the_hour(rows: pd.DataFrame, values: xr.DataArray, tolerance: object) -> pd.DataFrame:
    """The rows that stand for an hour, with that as their time."""
    report, hour, rank = _candidates(rows["time"].to_numpy(), tolerance)
    # An implausible value is kept only where there is no other, so that it can still be counted.
    flaws = (implausible(values).values + 2 * np.isnan(values.values))[report]
    rank += flaws * 2**50
    near = rows.take(report).assign(time=hour)
    cases = [near[key].array for key in ("time", "station") if key in near]
    best = (
        rank
        == pd.Series(rank).groupby(cases, observed=True, sort=False).transform("min").to_numpy()
    )
    if "station" in rows:
        lost = sorted(map(str, set(rows["station"].unique()) - set(near["station"].unique())))
        _warn_of_lost_stations(len(lost), f" ({listing(lost, 5)})", tolerance)
    _warn_of_dropped_totals(
        values, int((best & (flaws == 0)).sum()), int(values.count()), tolerance
    )
    return near[best]


def _most_at_one_station(array: xr.DataArray, dim: str) -> int:
    """The number of reports. Of lazy ones, only evenly spaced times are surely one station's."""
    if array.chunks is None:
        return int(array.count(dim).max())
    steps = np.diff(observation_times(array)[1])
    return array.sizes[dim] if steps.size and np.mean(steps == steps[0]) > 0.9 else 0


def on_the_hour(array: xr.DataArray, tolerance: object) -> xr.DataArray:
    """Observations at whole hours. Lazy ones stay lazy."""
    dim, times, calendar = observation_times(array)
    name = find_time_names(array).valid
    if dim is None:
        array = array.expand_dims(dim := str(name))
    report, hour, rank = _candidates(times, tolerance)
    order = np.lexsort((rank, hour))
    hours, starts, counts = np.unique(hour[order], return_index=True, return_counts=True)
    _warn_of_dropped_totals(array, hours.size, _most_at_one_station(array, dim), tolerance)
    nearest = array.isel({dim: report[order[starts]]})
    values, flawed = (
        array.variable.to_base_variable(),
        (implausible(array) | array.isnull()).variable,
    )
    chosen = nearest.variable
    wanting = flawed.isel({dim: report[order[starts]]})
    for choice in range(1, counts.max()):
        pairs = order[starts + np.minimum(choice, counts - 1)]
        better = wanting & ~flawed.isel({dim: report[pairs]})
        chosen = chosen.where(~better, values.isel({dim: report[pairs]}))
        wanting = wanting & ~better
    if array.chunks is None:
        _warn_of_lost_stations(int((wanting.all(dim) & ~flawed.all(dim)).sum()), "", tolerance)

    moved = {name: (dim, to_calendar(hours, calendar), array[name].attrs)}
    shift = hours - times[report[order[starts]]]
    for key in bound_names(array[name]):
        if key in array.coords:
            edge = as_instants(nearest[key])[0] + shift
            moved[key] = (dim, to_calendar(edge, calendar), array[key].attrs)
    result = nearest.copy(deep=False, data=chosen.transpose(*nearest.dims).data)
    return marked(result.assign_coords(moved), tolerance)
