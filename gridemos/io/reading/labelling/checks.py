"""Check that a labelled array is an ensemble, or observations, and drop needless labels."""

import collections
import unicodedata

import numpy as np
import xarray as xr

from gridemos.cube.cf.bounds import VERTEX_ATTRIBUTE
from gridemos.cube.cf.names import find_member, find_time_names, is_vertical
from gridemos.cube.cf.units import stated
from gridemos.cube.set_axes import set_axes
from gridemos.cube.space.positions import is_grid
from gridemos.cube.time.instants import DAY, as_instants, format_span
from gridemos.errors import InputError, Option, warn
from gridemos.io.reading.labelling.coordinates import bound_names, space_dims, station_label
from gridemos.io.reading.labelling.time_units import to_calendar
from gridemos.io.reading.request import (
    READ_AS_OBSERVATIONS,
    NoMembersError,
    Request,
    check_units_option,
    listing,
    remedy,
)

# Gridded times closer than _RUN_SPACING that span at most _LONGEST_FORECAST are taken for the leads
# of one run, not for runs. At stations, such times may well be a short archive.
_RUN_SPACING = np.timedelta64(6, "h")
_LONGEST_FORECAST = 16 * DAY
# Any other times less than a day apart may be either, if they span no more than the extended range.
_LONGEST_EXTENDED_FORECAST = 46 * DAY


def as_requested(array: xr.DataArray, request: Request, *, flatten: bool = False) -> xr.DataArray:
    """The array as the ensemble or the observations that ``request`` asks for.

    ``flatten`` indexes observations by valid time even if they have runs and leads.
    """
    names = find_time_names(array)
    if not (names.issue or names.valid):
        issue = (Option("issue_time", ...), " or ") if request.ensemble else ()
        raise InputError(
            f"Found no times among the coordinates ({listing(array.coords)}). Name them with ",
            issue,
            Option("valid_time", ...),
            ".",
        )
    array = _as_forecast(array) if request.ensemble else _as_observations(array, flatten)
    single = {dim: 0 for dim in space_dims(array)[0] if array.sizes[dim] == 1}
    return with_units(array.isel(single) if single else array, request.units)


def is_deterministic(array: xr.DataArray) -> bool:
    """Whether this is a forecast with no member label, and no dimension that could be members."""
    names, (extra, location) = find_time_names(array), space_dims(array)
    return (
        find_member(array) is None
        and bool(names.lead or (names.issue and names.valid))
        and all(is_vertical(array, dim) for dim in extra)
        and (len(location) < 2 or is_grid(array))
    )


def require_members(array: xr.DataArray) -> None:
    if find_member(array) not in array.dims:
        raise NoMembersError(
            f"Found no ensemble members: {array.name!r} has the dimensions {dict(array.sizes)}. "
            "Name their dimension with ",
            Option("member", ...),
            ", or give the files of all members. Observations and analyses ",
            READ_AS_OBSERVATIONS,
        )


def warn_if_one_run(array: xr.DataArray) -> None:
    """Say so where the steps of one run may have been taken for runs."""
    names = find_time_names(array)
    if names.issue or names.lead or not names.valid:
        return
    times = np.unique(as_instants(array[names.valid])[0])
    if (
        times.size > 1
        and np.ptp(times) <= _LONGEST_EXTENDED_FORECAST
        and np.diff(times).min() < DAY
    ):
        warn(
            f"The {times.size} times ({format_span(times)}) were taken for {times.size} runs, but "
            "may be the steps of one run. ",
            remedy(
                "If so, give its date or {issue_time}. If they are runs, give {lead}.",
                issue_time="first",
            ),
        )


def warn_of_similar_ids(array: xr.DataArray) -> None:
    """Say so where one station may have been split in two by a slip in its id."""
    label = station_label(array, space_dims(array)[1])
    if label is None or array[label].dtype.kind not in "OU":
        return
    spellings = collections.defaultdict(list)
    for text in dict.fromkeys(map(str, np.ravel(array[label].values))):
        plain = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        spellings["".join(plain.split())].append(repr(text))
    if similar := [" and ".join(own) for own in spellings.values() if own[1:]]:
        warn(
            f"Some station ids differ only in case or spacing: {listing(similar, 5)}. They were "
            "read as different stations. If they are the same, spell them alike."
        )


def warn_if_guessed(array: xr.DataArray) -> None:
    names = find_time_names(array)
    if names.guessed:
        time, kind = (names.issue, "issue") if names.issue else (names.valid, "valid")
        warn(
            f"{time!r} stands beside a single lead and does not say what it is, so it was taken "
            f"as the {kind} time. ",
            remedy("State it with {issue_time} or {valid_time}.", issue_time=time, valid_time=time),
        )


def _as_forecast(array: xr.DataArray) -> xr.DataArray:
    names = find_time_names(array)
    if names.issue and not (names.valid or names.lead):
        raise InputError(
            f"{names.issue!r} holds issue times, but there is no lead. Give it, as in ",
            Option("lead", "24h"),
            ", or name its coordinate with ",
            Option("lead", ...),
            ".",
        )
    if names.valid and not (names.issue or names.lead) and array[names.valid].size > 1:
        times = np.unique(as_instants(array[names.valid])[0])
        if (
            times.size > 1
            and np.ptp(times) <= _LONGEST_FORECAST
            and np.diff(times).min() < _RUN_SPACING
            and is_grid(array)
        ):
            raise InputError(
                f"The times ({format_span(times)}) look like the steps of one run, but nothing "
                "says when it was issued. ",
                remedy(
                    'Give {issue_time} as a date, as "first" (the first step), as "units" (the '
                    "origin of the time units) or as a pattern in the file's name such as "
                    '"%Y%m%d%H". If each step is a run of its own, give {lead} instead.'
                ),
            )
    return array


def _as_observations(array: xr.DataArray, flatten: bool) -> xr.DataArray:
    member = find_member(array)
    if member is not None:
        if array[member].size > 1:
            raise InputError(
                f"{array.name!r} has {array[member].size} members along {member!r}, so it is an "
                "ensemble and not observations. Are the two swapped?"
            )
        array = (
            array.isel({member: 0}, drop=True) if member in array.dims else array.drop_vars(member)
        )

    issue, valid, lead, _ = find_time_names(array)
    time_dims = {dim for name in (issue, valid, lead) if name for dim in array[name].dims}
    if sum(array.sizes[dim] > 1 for dim in time_dims) > 1 and not flatten:
        return array  # shaped like the forecast
    if lead is not None and array[lead].values.any():
        warn_if_guessed(array)
    if valid is None:
        instants, calendar = as_instants(array[str(issue)])
        times = xr.Variable(array[str(issue)].dims, instants)
        if lead is not None:
            times = times + array[lead].variable.to_base_variable()
        valid = "time" if "time" not in array.dims or times.dims == ("time",) else "valid_time"
        array = array.assign_coords({valid: (times.dims, to_calendar(times.values, calendar))})
    if lead is not None and bound_names(array[valid])[0] not in array.coords:
        array = _with_bounds_of_lead(array, valid, lead)
    dropped = [name for name in (issue, lead) if name and name != valid]
    dropped += [bound for name in dropped for bound in bound_names(array[name])]
    array = set_axes(array.drop_vars(dropped, errors="ignore"), valid_time=valid)
    if len(time_dims) > 1:
        array = array.isel({dim: 0 for dim in time_dims if array.sizes[dim] == 1})
    dims = array[str(valid)].dims
    return array.isel({dim: 0 for dim in time_dims if dim in array.dims and dim not in dims})


def _with_bounds_of_lead(array: xr.DataArray, valid: str, lead: str) -> xr.DataArray:
    """Give the valid time the bounds that the lead has, such as the step ranges of GRIB."""
    edges = [array[key] for key in bound_names(array[lead]) if key in array.coords]
    if not edges:
        return array
    time = array[valid].variable.to_base_variable()
    instants, calendar = as_instants(array[valid])
    coords = {valid: xr.Variable(time.dims, time.values, time.attrs | {"bounds": "time_bnds"})}
    for index, edge in enumerate(edges):
        offset = (edge.variable - array[lead].variable.to_base_variable()).set_dims(time.sizes)
        attrs = {VERTEX_ATTRIBUTE: f"time_bnds bnds {index} 2"}
        dates = to_calendar(instants + offset.values, calendar)
        coords[f"time_bnds_{index}"] = xr.Variable(time.dims, dates, attrs)
    return array.assign_coords(coords)


def with_units(array: xr.DataArray, units: str | None) -> xr.DataArray:
    check_units_option(stated(array.attrs.get("units")), units, "the data")
    return array if units is None else array.assign_attrs(units=units)
