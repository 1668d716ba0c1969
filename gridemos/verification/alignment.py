"""Put several forecasts on the runs, leads and locations of the first."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.cube.axes import Axes, find_axes
from gridemos.cube.cf.metadata import cases_of
from gridemos.cube.description import Description
from gridemos.cube.remedies import by_set_axes
from gridemos.cube.space.locations import match_locations
from gridemos.cube.space.positions import spans_grid
from gridemos.cube.space.station_matching import few, new_stations, stations_of
from gridemos.cube.time.instants import format_duration, format_span, positions_in
from gridemos.errors import InputError, warn
from gridemos.forecast.evaluation import Forecast


def align_forecasts(forecasts: Mapping[str, Forecast]) -> dict[str, Forecast]:
    """Cut forecasts to the runs and leads that all have, under the first one's labels."""
    (first_name, first), *others = forecasts.items()
    if all(_same_cases(first, other) for _, other in others):
        return dict(forecasts)
    for name, other in others:
        first, _ = _common_times(first, other, (first_name, name))
    aligned = {first_name: first}
    for name, other in others:
        _, other = _common_times(first, other, (first_name, name))
        relabelled: Any = _with_time_labels(other, first)
        aligned[name] = match_locations(relabelled, first, what=f"forecast {name!r}")
    return aligned


def warn_of_unmatched(name: str, forecast: Forecast, common: Description) -> None:
    """Name the leads, levels and locations of ``forecast`` that are not among the ``common``."""
    own, axes, parts = find_axes(forecast), common.axes, []
    if spare := own.leads.size - axes.leads.size:
        leads = np.setdiff1d(own.leads[~np.isnat(own.leads)], axes.leads)
        parts.append(f"leads ({few(list(map(format_duration, leads))) or spare})")
    levels = math.prod(common.cases.sizes[dim] for dim in axes.extra)
    if (spare := math.prod(forecast.sizes[dim] for dim in own.extra) - levels) > 0:
        parts.append(f"levels ({spare})")
    spare = math.prod(forecast.sizes[dim] for dim in own.location) - common.location_count
    if spare > 0 and spans_grid(forecast, own.location):
        parts.append(f"grid points ({spare:,})")
    elif spare > 0:
        sites = stations_of(forecast, own.location)
        rows = new_stations(stations_of(common.cases, axes.location), sites, f"forecast {name!r}")
        parts.append(f"stations ({few(np.array(sites.labels)[rows].tolist())})")
    if parts:
        warn(
            f"{name!r} has {' and '.join(parts)} that another forecast lacks. They are left out "
            "of the scores. If that is meant, select the same ones in all forecasts."
        )


def _same_cases(first: Forecast, second: Forecast) -> bool:
    one, other = cases_of(first), cases_of(second)
    return (
        dict(one.sizes) == dict(other.sizes)
        and set(one.coords) == set(other.coords)
        and all(_same_labels(one[name], other[name]) for name in one.coords)
    )


def _same_labels(one: xr.DataArray, other: xr.DataArray) -> bool:
    if one.chunks is not None or other.chunks is not None:
        return tokenize(one.data) == tokenize(other.data)
    return one.variable.equals(other.variable) and one.attrs.get("units") == other.attrs.get(
        "units"
    )


def _common_times(
    first: Forecast, second: Forecast, names: tuple[str, str]
) -> tuple[Forecast, Forecast]:
    both = f"The forecasts {names[0]!r} and {names[1]!r}"
    one, other = find_axes(first), find_axes(second)
    if not (one.timed and other.timed):
        return _common_labels(first, second, both)
    if one.calendar != other.calendar:
        raise InputError(f"{both} use different calendars: {one.calendar} and {other.calendar}.")

    if not (one.lead_assumed or other.lead_assumed):
        leads = _shared(one.leads, other.leads)
        if not leads[0].size:
            found = [", ".join(map(format_duration, axes.leads[:6])) for axes in (one, other)]
            raise InputError(f"{both} have no lead in common: {found[0]} against {found[1]}.")
        first, second = take(first, one.lead, leads[0]), take(second, other.lead, leads[1])
        one, other = find_axes(first), find_axes(second)

    runs = _shared(one.valid_time[:, 0], other.valid_time[:, 0])
    if not runs[0].size:
        raise InputError(
            f"{both} have no run in common: one is valid {format_span(one.valid_time)}, the "
            f"other {format_span(other.valid_time)}."
        )
    if not np.array_equal(one.valid_time[runs[0]], other.valid_time[runs[1]]):
        raise InputError(
            f"{both} lay out their times differently. Index both by issue time or both by valid "
            "time, and state the lead of each with ",
            by_set_axes(lead=...),
            ".",
        )
    return take(first, one.run, runs[0]), take(second, other.run, runs[1])


def _common_labels(first: Forecast, second: Forecast, both: str) -> tuple[Forecast, Forecast]:
    """Without dates, runs and leads must have the same dimensions."""
    one, other = find_axes(first), find_axes(second)
    for dim in filter(None, (one.run, one.lead, other.run, other.lead)):
        if dim in first.indexes and dim in second.indexes:
            rows = _shared(first.indexes[dim].to_numpy(), second.indexes[dim].to_numpy())
            if not rows[0].size:
                raise InputError(f"{both} have no label of {dim!r} in common.")
            first, second = take(first, dim, rows[0]), take(second, dim, rows[1])
        elif first.sizes.get(dim) != second.sizes.get(dim):
            raise InputError(f"{both} differ along {dim!r}. Give both a coordinate of dates.")
    return first, second


def _shared(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in each of the labels that both have, in the order of the first."""
    found = positions_in(second, first)
    return np.flatnonzero(found >= 0), found[found >= 0]


def take(forecast: Any, dim: Hashable | None, index: np.ndarray) -> Any:
    """``isel``, by a slice where one will do, since that copies nothing."""
    if dim is None:
        return forecast
    if (np.diff(index) == 1).all():
        return forecast.isel({dim: slice(index[0], index[-1] + 1)})
    return forecast.isel({dim: index})


def _with_time_labels(forecast: Forecast, like: Forecast) -> Forecast:
    """Give ``forecast`` the time dimensions and coordinates of ``like``, whose times it shares."""
    own, wanted = find_axes(forecast), find_axes(like)
    forecast = forecast.drop_vars(_time_coordinates(forecast, own))
    dims = [(own.run, wanted.run), (own.lead, wanted.lead)]
    forecast = forecast.squeeze([have for have, want in dims if have and not want])
    forecast = forecast.rename(
        {have: want for have, want in dims if have and want and have != want}
    )
    forecast = forecast.expand_dims([want for have, want in dims if want and not have])
    return forecast.assign_coords(
        {name: like[name].variable for name in _time_coordinates(like, wanted)}
    )


def _time_coordinates(forecast: Forecast, axes: Axes) -> list[Hashable]:
    return [
        name
        for name, coord in forecast.coords.items()
        if name in axes.names[:3] or (coord.ndim and set(coord.dims) <= {axes.run, axes.lead})
    ]
