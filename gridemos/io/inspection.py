"""A plain account of what the readers understood, for ``gridemos inspect``."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from gridemos.cube.axes import Axes, find_axes
from gridemos.cube.cf.metadata import SOURCES, grid_mapping_of, quantity_of
from gridemos.cube.cf.names import find_latitude, find_longitude
from gridemos.cube.cf.valid_range import implausible
from gridemos.cube.pairing import pair
from gridemos.cube.space.interpolation import at_stations
from gridemos.cube.space.positions import is_grid
from gridemos.cube.time.instants import STANDARD_CALENDAR, format_duration
from gridemos.errors import GridemosWarning, InputError, Message, as_python
from gridemos.io.open import Input, read, read_moments
from gridemos.io.reading.labelling.checks import is_deterministic
from gridemos.io.reading.labelling.coordinates import station_label
from gridemos.io.reading.labelling.time_units import to_calendar
from gridemos.io.reading.request import NoMembersError, Request, listing, remedy

_Row = tuple[str, Message]
_OBSERVATIONS = "Observations"


def describe(
    source: Input,
    observations: Input | None = None,
    *,
    observation_options: dict[str, Any] | None = None,
    read_values: bool = True,
    **options: Any,
) -> str:
    """Say what is in an ensemble or in observations, and how many cases of the two pair up.

    Parameters
    ----------
    source
        Anything that `open_forecast` or `open_observations` reads. Data with no members are
        described as observations.
    observations
        Observations to pair with the ensemble in ``source``.
    observation_options
        Options of `open_observations`, for ``observations``.
    read_values
        Whether to read all values, once, to count the missing, implausible and paired ones.
    **options
        Options of `open_forecast`, for ``source``.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations(stations=3, days=10, members=5)
    >>> print(gridemos.describe(fc, obs).splitlines()[0])
    Ensemble forecast
    """
    return as_python(account(source, observations, observation_options, read_values, **options))


def account(
    source: Input,
    observations: Input | None = None,
    observation_options: dict[str, Any] | None = None,
    read_values: bool = True,
    **options: Any,
) -> Message:
    """The text of `describe` with its remedies as data, for the command to spell as flags."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GridemosWarning)
        first, title = _read_first(source, options, paired=observations is not None)
        cubes = [first]
        pairing: list[_Row] = []
        counts = [_counts(cubes[0])]
        if observations is not None:
            cubes.append(read(observations, Request(ensemble=False, **observation_options or {})))
            counts.append(_counts(cubes[1]))
            try:
                if title == _OBSERVATIONS:
                    raise InputError("The first data have no members, so they are not an ensemble.")
                counts.append(_pair_counts(cubes[0], cubes[1], pairing))
            except InputError as error:
                pairing.append(("no pairs", error.parts))
        counts = list(dask.compute(*counts)) if read_values else []

    sections = []
    for number, cube in enumerate(cubes):
        axes = find_axes(cube)
        is_forecast = number == 0 and title != _OBSERVATIONS
        rows = [*_quantity_rows(cube), *_time_rows(axes, is_forecast), *_location_rows(cube, axes)]
        rows += _value_rows(cube, axes, counts[number]) if counts else []
        sections.append((title if is_forecast else _OBSERVATIONS, rows))
    if observations is not None:
        pairing += _pair_rows(counts[2]) if counts[2:] else []
        sections.append(("Pairing", pairing or [("labels", "times and locations overlap")]))
    notes = {str(w.message): w.message for w in caught if isinstance(w.message, GridemosWarning)}
    sections += [("Warnings", [("", note.parts) for note in notes.values()])] if notes else []
    text: list[Message] = []
    for heading, rows in sections:
        text += ["\n\n" if text else "", heading]
        text += [(f"\n  {name:<13}" if name else "\n  ", row) for name, row in rows]
    return tuple(text)


def _read_first(
    source: Input, options: dict[str, Any], *, paired: bool
) -> tuple[xr.DataArray, str]:
    """The cube and its title. With no members it is a forecast only if ``paired`` with others."""
    mean, sd = options.pop("mean", None), options.pop("sd", None)
    request = Request(ensemble=True, **options)
    if mean is not None or sd is not None:
        cube = read_moments(source, request, mean, sd)
        if sd is None:
            return cube, "Single forecast"
        return read_moments(
            source, request, mean, None
        ), "Ensemble mean, with its standard deviation"
    as_observations = dataclasses.replace(request, ensemble=False)
    try:
        with warnings.catch_warnings(record=True) as caught:
            forecast = read(source, request)
    except InputError as error:
        if request.member is not None:
            raise
        try:
            return read(source, as_observations), _OBSERVATIONS
        except InputError as other:
            raise (other if isinstance(error, NoMembersError) else error) from None
    single = find_axes(forecast).member is None
    if single and not (paired and is_deterministic(forecast)):
        return read(source, as_observations), _OBSERVATIONS
    for warning in caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return forecast, "Single forecast" if single else "Ensemble forecast"


def _quantity_rows(cube: xr.DataArray) -> Iterator[_Row]:
    quantity, paths = quantity_of(cube), cube.encoding[SOURCES]
    if paths:
        yield "files", paths[0] if len(paths) == 1 else f"{len(paths)}: {paths[0]} ... {paths[-1]}"
    meaning = quantity.long_name or quantity.standard_name
    name = quantity.name or "unnamed"
    yield "variable", name + (f" ({meaning})" if meaning not in (None, name) else "")
    yield "units", quantity.units or "not stated"
    member = find_axes(cube).member
    if member:
        yield "members", f"{cube.sizes[member]} along {member}: {_ends(cube[member].values)}"


def _ends(labels: Any) -> str:
    return listing(labels if len(labels) <= 8 else [*labels[:3], "...", labels[-1]])


def _dates(instants: np.ndarray, axes: Axes) -> list[str]:
    return [str(date).replace("T", " ")[:16] for date in to_calendar(instants, axes.calendar)]


def _steps(axes: Axes) -> np.ndarray:
    """The issue time of each run, or the valid time where no lead is stated."""
    return (axes.valid_time if axes.lead_assumed else axes.issue_time)[:, 0]


def _time_rows(axes: Axes, is_forecast: bool) -> Iterator[_Row]:
    times = _steps(axes)
    zone = "UTC" if axes.calendar == STANDARD_CALENDAR else f"in the {axes.calendar} calendar"
    span = " to ".join(dict.fromkeys(_dates(times[[0, -1]], axes)))
    text = f"{times.size}, {'valid' if axes.lead_assumed else 'issued'} {span} {zone}"
    intervals, frequencies = np.unique(np.diff(times), return_counts=True)
    usual = intervals[frequencies.argmax()] if intervals.size else None
    if usual is not None:
        text += f", {'mostly ' if intervals.size > 1 else ''}every {format_duration(usual)}"
    yield "runs" if is_forecast else "times", text
    if not axes.lead_assumed:
        yield "leads", f"{axes.leads.size}: {_ends([format_duration(d) for d in axes.leads])}"
    elif is_forecast:
        yield (
            "leads",
            (remedy("not stated; at most 24h is assumed (give {lead} or {issue_time})")),
        )
    if usual is not None:
        lacking = np.maximum(np.diff(times) // usual - 1, 0)
        ends = " and ".join(_dates(times[lacking.argmax() :][:2], axes))
        gaps = f"{np.count_nonzero(lacking)} ({lacking.sum()} steps), the longest between {ends}"
        yield "gaps", gaps if lacking.any() else "none"


def _location_rows(cube: xr.DataArray, axes: Axes) -> Iterator[_Row]:
    shape = " x ".join(str(cube.sizes[dim]) for dim in axes.location)
    label = station_label(cube, axes.location)
    ids = f": {_ends(np.ravel(cube[label].values))}" if label else ""
    if is_grid(cube):
        mapping = grid_mapping_of(cube)
        projection = f", {cube[mapping].attrs.get('grid_mapping_name', mapping)}" if mapping else ""
        yield "locations", f"grid of {shape} along {listing(axes.location)}{projection}"
    elif axes.location:
        noun = "station" if shape == "1" else "stations"
        yield "locations", f"{shape} {noun} by {label or axes.location[0]}{ids}"
    else:
        yield "locations", f"one site{ids}"
    for word, name in (("latitude", find_latitude(cube)), ("longitude", find_longitude(cube))):
        if name and cube[name].chunks is None and cube[name].notnull().any():
            yield word, f"{float(cube[name].min()):g} to {float(cube[name].max()):g}"
    for dim in axes.extra:
        yield "levels", f"{cube.sizes[dim]} along {dim}: {_ends(cube[dim].values)}"


def _counts(cube: xr.DataArray) -> dict[str, Any]:
    """Lazy reductions, so that all of them share one read."""
    axes, bare = find_axes(cube), cube.variable
    wrong = implausible(cube).variable
    usable = bare.notnull() & ~wrong
    counts = {
        "missing": bare.isnull().sum(),
        "implausible": wrong.sum(),
        "lowest": bare.where(usable, np.inf).min(skipna=False),
        "highest": bare.where(usable, -np.inf).max(skipna=False),
        "filled_steps": usable.any([dim for dim in cube.dims if dim != axes.run]),
        "filled_locations": usable.any(
            [dim for dim in cube.dims if dim not in axes.location]
        ).sum(),
    }
    if axes.member:
        others = [dim for dim in cube.dims if dim not in (axes.member, axes.run)]
        counts["members"] = usable.any(others).sum(axes.member)
    return {key: count.data for key, count in counts.items()}


def _share(count: int, total: int) -> str:
    return f"{count:,} of {total:,} ({count / total:.1%})"


def _value_rows(cube: xr.DataArray, axes: Axes, counts: dict[str, Any]) -> Iterator[_Row]:
    if np.isfinite(counts["lowest"]):
        yield "values", f"{float(counts['lowest']):.4g} to {float(counts['highest']):.4g}"
    yield "missing", _share(int(counts["missing"]), cube.size)
    wrong = int(counts["implausible"])
    yield "implausible", f"{wrong:,}, which count as missing" if wrong else "none"
    empty = _steps(axes)[~np.atleast_1d(counts["filled_steps"])]
    if empty.size:
        yield "empty times", f"{empty.size}, the first {_dates(empty[:1], axes)[0]}"
    locations = int(np.prod([cube.sizes[dim] for dim in axes.location]))
    if counts["filled_locations"] < locations:
        yield "empty places", _share(locations - int(counts["filled_locations"]), locations)
    sizes = np.setdiff1d(counts.get("members", []), [0])
    if sizes.size > 1:
        yield "size", f"{sizes.min()} to {sizes.max()} members in a run"


def _pair_counts(
    forecast: xr.DataArray, observed: xr.DataArray, rows: list[_Row]
) -> dict[str, Any]:
    if is_grid(forecast) and not is_grid(observed):
        forecast = at_stations(forecast, observed)
        rows.append(("method", "the grid is interpolated to the stations"))
    axes = find_axes(forecast)
    issued = forecast.variable.notnull() & ~implausible(forecast).variable
    issued = issued.any(axes.member) if axes.member else issued
    paired = issued & pair(observed, forecast).variable.notnull()
    by_location = paired.any([dim for dim in paired.dims if dim not in axes.location])
    return {
        "cases": issued.sum().data,
        "pairs": paired.sum().data,
        "locations": by_location.size,
        "paired_locations": by_location.sum().data,
    }


def _pair_rows(counts: dict[str, Any]) -> Iterator[_Row]:
    cases = int(counts["cases"])
    pairs = _share(int(counts["pairs"]), cases) if cases else "none"
    yield "cases", f"{pairs} have an observation"
    yield "locations", f"{_share(int(counts['paired_locations']), counts['locations'])} have a pair"
