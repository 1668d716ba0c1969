"""One variable of a Dataset, with its coordinates decoded and marked as times, leads and so on."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import Labelled, find_member, find_time_names, split_space
from gridemos.cube.set_axes import set_axes
from gridemos.cube.space.station_matching import stations_of
from gridemos.cube.time.instants import as_durations, as_instants
from gridemos.errors import InputError, Option
from gridemos.io.reading.formats.stored import PACKING_ATTRS
from gridemos.io.reading.labelling.conventions import with_fixed_positions, with_times_marked
from gridemos.io.reading.labelling.time_units import counts_time, decode_times, to_calendar
from gridemos.io.reading.request import Request, listing, remedy

# Attributes that are untrue once a variable is decoded and taken out of its file.
_STALE_ATTRS = (*PACKING_ATTRS, "coordinates", "ancillary_variables", "actual_range", "auxiliary")
_DATE_FIELDS = {"%Y": r"\d{4}", "%j": r"\d{3}", **{f"%{code}": r"\d\d" for code in "ymdHMS"}}


def extract(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """A variable with its own coordinates, their bounds, and its grid mapping as a scalar."""
    variable = dataset.variables[name].copy(deep=False)
    listed = {
        str(key): str(other.encoding.get("coordinates", "")).split()
        for key, other in dataset.variables.items()
    }
    foreign = {word for words in listed.values() for word in words} - set(listed[name])
    coords = {
        key: coord.copy(deep=False)
        for key, coord in dataset.coords.variables.items()
        if set(coord.dims) <= set(variable.dims)
        and not (listed[name] and key in foreign and coord.ndim == 0)
    }
    for coord in list(coords.values()):
        bounds = coord.attrs.pop("bounds", coord.encoding.get("bounds"))
        if bounds in dataset.variables:
            coords[bounds] = dataset.variables[bounds].copy(deep=False)
            inherited = {k: v for k, v in coord.attrs.items() if k in ("units", "calendar")}
            coords[bounds].attrs = inherited
        if bounds in dataset.variables or f"{bounds}_0" in coords:
            coord.attrs["bounds"] = bounds

    stated = variable.attrs.pop("grid_mapping", variable.encoding.get("grid_mapping", ""))
    mapping = str(stated).partition(":")[0].strip()
    if mapping in dataset.variables:
        attrs = dataset.variables[mapping].attrs
        kept = {key: value for key, value in attrs.items() if key not in _STALE_ATTRS}
        coords[mapping] = xr.Variable((), np.int32(0), kept)
        variable.attrs["grid_mapping"] = mapping
    # Building indexes here, and again for the labelled array, would slow the opening of each file.
    plain = {key: coord.to_base_variable() for key, coord in coords.items()}
    return xr.Dataset({name: variable}, xr.Coordinates(plain, indexes={}))


def label(dataset: xr.Dataset, request: Request, path: str = "") -> xr.DataArray:
    """The variable of an ``extract``, labelled as the file and the options say."""
    (name,) = dataset.data_vars
    dataset = dataset if request.valid_time else with_times_marked(dataset)
    issue_time = request.issue_time
    if isinstance(issue_time, str) and issue_time not in dataset.variables:
        issue_time = _issue_time_by_rule(dataset, issue_time, path)
    coords = {key: _decode(key, coord) for key, coord in dataset.coords.variables.items()}
    if request.lead is None and (lead := find_time_names(dataset).lead):
        coords |= _decoded_leads(coords, lead)
    variable = dataset.variables[name].copy(deep=False)
    variable.attrs = {
        key: value
        for key, value in variable.attrs.items()
        if key not in _STALE_ATTRS and not key.startswith("GRIB_") and str(value) != "unknown"
    }
    variable.encoding = {}
    array = fold_bounds(xr.Dataset({name: variable}, coords))[name]

    member = request.member
    if member is not None and not isinstance(member, str):
        raise InputError(
            "A list in ", Option("member"), " is for tables. Here, name the dimension of members."
        )
    if member is not None and "{}" in member:
        array, member = array.assign_coords(realization=_member_in(path, member)), "realization"
    if isinstance(issue_time, cftime.datetime):
        array = array.assign_coords(forecast_reference_time=issue_time)
        issue_time = "forecast_reference_time"
    options = {
        "member": member,
        "issue_time": issue_time,
        "valid_time": request.valid_time,
        "lead": None if request.lead_units else request.lead,
        "lead_units": request.lead_units,
    }
    if any(value is not None for value in options.values()):
        array = set_axes(array, **options)
    if request.station is not None:
        array = mark_stations(array, request.station)
    return with_fixed_positions(_decode_times_and_leads(array))


def bound_names(coord: xr.DataArray | xr.Variable) -> list[str]:
    """The names of the coordinates that hold the start and end of a time or lead, if any."""
    return [f"{coord.attrs.get('bounds')}_{index}" for index in (0, 1)]


def space_dims(array: xr.DataArray) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The extra and the location dimensions: those that are neither members nor time."""
    names = [find_member(array), *find_time_names(array)[:3]]
    taken = {dim for name in names if isinstance(name, str) for dim in array[name].dims}
    return split_space(array, [dim for dim in array.dims if dim not in taken])


def _decode(name: object, coord: xr.Variable) -> xr.Variable:
    attrs = {key: value for key, value in coord.attrs.items() if key not in _STALE_ATTRS}
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        return xr.Variable(coord.dims, as_instants(xr.DataArray(coord))[0], attrs)
    stored = np.dtype(coord.encoding.get("dtype", "f8"))
    packed = "scale_factor" in coord.encoding or "add_offset" in coord.encoding
    data = coord.data
    if coord.chunks is not None:
        pass
    elif counts_time(coord):
        data = decode_times(coord, name)
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
    elif coord.dtype.kind == "S":
        data = np.char.strip(np.char.decode(coord.values, "utf-8", "replace"))
    elif coord.dtype.kind == "f" and stored.kind in "iu" and not packed:
        # A fill value attribute turns whole-number labels into floats.
        data = coord.values if np.isnan(coord.values).any() else coord.values.astype(stored)
    return xr.Variable(coord.dims, data, attrs)


def _decode_times_and_leads(array: xr.DataArray) -> xr.DataArray:
    """Make dates of issue and valid times, and durations of leads, however they were given."""
    names = find_time_names(array)
    decoded = {}
    for name in (names.issue, names.valid):
        if name is not None and array.coords.variables[name].dtype != "M8[ns]":
            coord = array[name]
            decoded[name] = xr.Variable(coord.dims, to_calendar(*as_instants(coord)), coord.attrs)
    if names.lead is not None:
        decoded |= _decoded_leads(array.coords.variables, names.lead)
    return array.assign_coords(decoded) if decoded else array


def _decoded_leads(coords: Mapping[Any, xr.Variable], name: str) -> dict[Any, xr.Variable]:
    """The lead and its bounds as durations, where they are not that yet."""
    lead, decoded = coords[name], {}
    if lead.dtype == "m8[ns]":
        return {}
    attrs = {key: value for key, value in lead.attrs.items() if key not in ("units", "dtype")}
    units = {"units": lead.attrs.get("units", "" if lead.values.any() else "hours")}
    for key in [name, lead.attrs.get("bounds"), *bound_names(lead)]:
        if key not in coords:
            continue
        coord = coords[key]
        try:
            durations = as_durations(xr.DataArray(coord.values, attrs=units))
        except InputError:
            raise InputError(
                f"The lead {key!r} holds {listing(coord.values.ravel(), 3)} but no units of time. ",
                remedy("Say what it counts, as in {lead}.", lead="hours"),
            ) from None
        decoded[key] = xr.Variable(coord.dims, durations, attrs if key == name else coord.attrs)
    return decoded


def _issue_time_by_rule(dataset: xr.Dataset, rule: str, path: str) -> object:
    """The issue time by the first valid time, the origin of the time units or the file's name."""
    if "%" in rule:
        return date_in_path(path, rule)
    if rule not in ("first", "units"):
        return rule
    valid = find_time_names(dataset).valid
    if valid is None:
        raise InputError(
            remedy("{issue_time} needs valid times. Name them with {valid_time}.", issue_time=rule)
        )
    times = dataset.variables[valid]
    if rule == "units":
        units = {**times.encoding, **times.attrs}
        times = xr.Variable((), 0, {k: units[k] for k in ("units", "calendar") if k in units})
        if not counts_time(times):
            raise InputError(f"{valid!r} has no units such as 'hours since ...' to go by.")
    return decode_times(times, valid).min()


def date_in_path(path: str, pattern: str) -> datetime.datetime:
    """The last date in ``path`` that fits a ``strptime`` pattern."""
    found = re.findall(
        re.sub("%.", lambda code: _DATE_FIELDS.get(code[0], ".+?"), re.escape(pattern)), path
    )
    try:
        return datetime.datetime.strptime(found[-1], pattern)
    except (IndexError, ValueError):
        raise InputError(
            "The path holds no date like ", Option("issue_time", pattern), "."
        ) from None


def _member_in(path: str, pattern: str) -> int | str:
    before, _, after = pattern.partition("{}")
    found = re.findall(rf"{re.escape(before)}(\d+|[^\W_]+){re.escape(after)}", path)
    if not found:
        raise InputError("The path holds nothing like ", Option("member", pattern), ".")
    return int(found[-1]) if found[-1].isdigit() else found[-1]


def station_label(obj: Labelled, location: Sequence[str]) -> str | None:
    """The station ids along the one location dimension, or the id of a single site."""
    if len(location) > 1:
        return None
    # Latitudes and longitudes are never ids, and those of an unstructured grid are costly to read.
    floats = [name for name, coord in obj.coords.variables.items() if coord.dtype.kind == "f"]
    return next(iter(stations_of(obj.drop_vars(floats), tuple(location)).ids), None)


def mark_stations(array: xr.DataArray, name: str) -> xr.DataArray:
    """Make ``name`` the coordinate by which stations are matched."""
    if name not in array.coords or array[name].ndim > 1:
        raise InputError(
            Option("station", name),
            f" is not a list of labels. Choose from: {listing(array.coords)}.",
        )
    array = array.copy(deep=False)
    for key, coord in array.coords.variables.items():
        others = {k: v for k, v in coord.attrs.items() if k != "cf_role"}
        coord.attrs = others | ({"cf_role": "timeseries_id"} if key == name else {})
    return array
