"""Say which coordinates are members, times and leads, by giving them their CF standard names."""

import numpy as np
import xarray as xr

from gridemos.cube.cf.names import TimeNames, find_time_names, with_standard_name
from gridemos.cube.time.instants import as_durations, as_instants, parse_duration
from gridemos.errors import Either, InputError, Option


def set_axes(
    obj: xr.DataArray,
    *,
    member: str | None = None,
    issue_time: object = None,
    valid_time: object = None,
    lead: object = None,
    lead_units: str | None = None,
) -> xr.DataArray:
    """The cube with standard names on the named coordinates. A date or a lead is added as one."""
    obj = obj.copy(deep=False)
    if member is not None:
        obj = _with_standard_name(obj, member, "realization", "member")
    if lead is not None and not _is_name(obj, lead):
        if isinstance(lead, str) and lead[:1].isalpha() and not lead.startswith("P"):
            raise _unknown_name(obj, lead, "lead")
        lead, duration = _lead_name(obj), parse_duration(lead, option="lead")
        plain = find_time_names(obj.drop_vars(lead, errors="ignore")).valid
        if issue_time is None and valid_time is None and lead not in obj.coords:
            valid_time = plain
        obj = obj.assign_coords({lead: duration})
    if lead is not None:
        obj = _with_standard_name(obj, str(lead), "forecast_period", "lead")
    if lead_units is not None:
        name = find_time_names(obj).lead
        if name is None or obj[name].dtype.kind == "m":
            raise InputError(
                Either("lead_units", "A unit"),
                " is for a lead that holds plain numbers; name it with ",
                Option("lead", ...),
                ".",
            )
        obj = obj.assign_coords({name: obj[name].variable.copy(deep=False)})
        obj[name].attrs["units"] = lead_units
        as_durations(obj[name])
    for value, standard_name, option in (
        (issue_time, "forecast_reference_time", "issue_time"),
        (valid_time, "time", "valid_time"),
    ):
        if value is not None and not _is_name(obj, value):
            obj, value = _assign_date(obj, value, standard_name, option), standard_name
        if value is not None:
            obj = _with_standard_name(obj, str(value), standard_name, option)
    return obj


def with_time_standard_names(obj: xr.DataArray, names: TimeNames | None = None) -> xr.DataArray:
    """Give times and leads their standard names, so that they are still known after a selection."""
    names = names or find_time_names(obj)
    wanted = zip(names, ("forecast_reference_time", "time", "forecast_period"), strict=False)
    if all(with_standard_name(obj, standard) == [name] for name, standard in wanted if name):
        return obj
    return set_axes(obj, issue_time=names.issue, valid_time=names.valid, lead=names.lead)


def _is_name(obj: xr.DataArray, value: object) -> bool:
    return isinstance(value, str) and (value in obj.coords or value in obj.dims)


def _unknown_name(obj: xr.DataArray, value: object, option: str) -> InputError:
    present = list(dict.fromkeys([*obj.dims, *obj.coords]))
    return InputError(
        Option(option, value), f" is none of the cube's coordinates: choose from {present}."
    )


def _lead_name(obj: xr.DataArray) -> str:
    name = find_time_names(obj).lead or "forecast_period"
    if name in obj.coords and obj[name].ndim:
        raise InputError(
            f"The cube already has several leads in {name!r}; give ", Option("lead", name), "."
        )
    return name


def _assign_date(obj: xr.DataArray, value: object, name: str, option: str) -> xr.DataArray:
    try:
        instant, _ = as_instants(xr.DataArray(str(value)))
    except InputError:
        raise _unknown_name(obj, value, option) from None
    if name in obj.dims:
        raise InputError(
            f"The cube already has a dimension {name!r}; give ", Option(option, name), "."
        )
    return obj.assign_coords({name: instant})


def _with_standard_name(
    obj: xr.DataArray, name: str, standard_name: str, option: str
) -> xr.DataArray:
    if not _is_name(obj, name):
        raise _unknown_name(obj, name, option)
    if name not in obj.coords:
        obj = obj.assign_coords({name: np.arange(obj.sizes[name])})
    for other, coord in obj.coords.variables.items():
        if other == name:
            coord.attrs = {**coord.attrs, "standard_name": standard_name}
        elif coord.attrs.get("standard_name") == standard_name:
            coord.attrs = {k: v for k, v in coord.attrs.items() if k != "standard_name"}
    return obj
