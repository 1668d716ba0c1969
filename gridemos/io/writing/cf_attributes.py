"""The CF metadata of an output."""

import json
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gridemos
from gridemos.cube.cf.bounds import unfold_bounds
from gridemos.cube.cf.metadata import check_format, format_number, grid_mapping_of, quantity_of
from gridemos.cube.cf.names import find_latitude, find_longitude, find_time_names
from gridemos.cube.cf.units import canonical
from gridemos.cube.time.instants import as_instants
from gridemos.errors import InputError

CONVENTIONS = "CF-1.10"

_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
# These describe how the input was stored or what it held, and would hide or misreport our values.
_STALE = {"valid_min", "valid_max", "valid_range", "actual_range", "coordinates"}
_DIRECTIONS = {"height": "up", "altitude": "up", "depth": "down"}
_REFERENCES = ("ancillary_variables", "cell_measures", "formula_terms", "grid_mapping")


def conform(obj: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A Dataset with the values of ``obj``, complete CF attributes and no encodings."""
    dataset = unfold_bounds(_unpacked(_as_dataset(obj)))
    check_format(dataset.attrs)
    mapping = grid_mapping_of(dataset)
    for variable in dataset.variables.values():
        linked = {k: v for k, v in variable.encoding.items() if k in ("bounds", *_REFERENCES)}
        variable.attrs = _portable({**linked, **variable.attrs})
        variable.encoding = {}
        for key in _STALE | _PACKING:
            variable.attrs.pop(key, None)
        for key in _REFERENCES:
            named = [name for name in variable.attrs.get(key, "").split() if name[-1] != ":"]
            if not set(named) <= set(dataset.variables):
                del variable.attrs[key]
    _name_axes(dataset)
    for coordinate in dataset.coords.variables.values():
        _orient(coordinate)
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        if name in bounds:
            variable.attrs = {}  # CF has bounds take every attribute from their coordinate
        elif name != mapping:
            _complete_attrs(name, variable)
    dataset = dataset.set_coords([name for name in (*bounds, mapping) if name is not None])
    if mapping is not None:
        _link_grid_mapping(dataset, mapping)
    dataset.attrs = _global_attrs(dataset, obj)
    return dataset


def _as_dataset(obj: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(obj, xr.DataArray):
        name = "values" if obj.name is None else obj.name
        obj = obj.to_dataset(name=f"{name}_values" if name in obj.coords else name)
    if not isinstance(obj, xr.Dataset):
        raise InputError(f"Only a Dataset or a DataArray can be written, not {type(obj).__name__}.")
    stacked = [dim for dim in obj.dims if dim in obj.indexes and obj.indexes[dim].nlevels > 1]
    obj = obj.reset_index(stacked) if stacked else obj
    for name, variable in dict(obj.variables).items():
        if isinstance(variable.dtype, pd.DatetimeTZDtype):  # CF times are in UTC
            assign = obj.assign_coords if name in obj.coords else obj.assign
            obj = assign({name: (variable.dims, as_instants(obj[name])[0], variable.attrs)})
    for name in (*obj.variables, *obj.dims):
        if not isinstance(name, str) or not name or "/" in name or name[0] == ".":
            raise InputError(f"{name!r} cannot be a name in a file. Change it with .rename(...).")
    return obj


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """Apply packing that was left undecoded, since its attributes are not written."""
    packed = {n: v for n, v in dataset.variables.items() if _PACKING & set(v.attrs)}
    for name, variable in packed.items():
        alone = xr.Dataset({"packed": (variable.dims, variable.data, variable.attrs)})
        decoded = xr.decode_cf(
            alone, decode_times=False, decode_timedelta=False, decode_coords=False
        )
        assign = dataset.assign_coords if name in dataset.coords else dataset.assign
        dataset = assign({name: decoded.variables["packed"]})
    return dataset


def _portable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as text, numbers and lists of numbers, which both formats hold."""
    return {
        str(key): _portable_value(value)
        for key, value in attrs.items()
        if value is not None and not str(key).startswith("_")
    }


def _portable_value(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, list | tuple | np.ndarray | dict):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(items, list | tuple | dict):
            return _portable_value(items)
        if items and not isinstance(items, dict) and all(map(_is_number, items)):
            return np.asarray(value)
        return json.dumps(items, default=str)
    return value if _is_number(value) else str(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(
        value, bool | np.timedelta64
    )


def _name_axes(dataset: xr.Dataset) -> None:
    """State what was only inferred from names, so that other tools find the same axes."""
    times = find_time_names(dataset)
    stated: dict[str | None, dict[str, str]] = {
        find_latitude(dataset): {"standard_name": "latitude", "units": "degrees_north"},
        find_longitude(dataset): {"standard_name": "longitude", "units": "degrees_east"},
    }
    if not times.guessed:
        for name, standard_name in (
            (times.issue, "forecast_reference_time"),
            (times.valid, "time"),
        ):
            if name and (dataset[name].dtype.kind in "MO" or "units" in dataset[name].attrs):
                stated[name] = {"standard_name": standard_name}
    lead = times.lead
    if lead and (dataset[lead].dtype.kind == "m" or "units" in dataset[lead].attrs):
        stated[lead] = {"standard_name": "forecast_period"}
    for name, attrs in stated.items():
        if name is not None:
            variable = dataset.variables[name]
            if variable.attrs.get("units") in ("degree", "degrees"):
                del variable.attrs["units"]
            variable.attrs = {**attrs, **variable.attrs}


def _orient(coordinate: xr.Variable) -> None:
    """Give a vertical axis the direction that CF demands, or else stop calling it an axis."""
    attrs = coordinate.attrs
    if direction := _DIRECTIONS.get(str(attrs.get("standard_name"))):
        attrs.setdefault("positive", direction)
    pressure = canonical(str(attrs.get("units"))) in ("Pa", "hPa")
    if attrs.get("axis") == "Z" and "positive" not in attrs and not pressure:
        del attrs["axis"]


def _complete_attrs(name: Hashable, variable: xr.Variable) -> None:
    attrs = variable.attrs
    for key in ("standard_name", "units"):
        if attrs.get(key) in ("", "unknown"):
            del attrs[key]
    if "long_name" not in attrs and "standard_name" not in attrs:
        attrs["long_name"] = str(name).replace("_", " ")
    if attrs.get("standard_name") == "realization" and variable.dtype.kind in "iuf":
        attrs.setdefault("units", "1")
    if "units" in attrs:
        attrs["units"] = canonical(str(attrs["units"]))
    if variable.dtype.kind in "iuf":
        for key in ("flag_values", "flag_masks"):
            if key in attrs and not isinstance(attrs[key], str):
                attrs[key] = np.atleast_1d(attrs[key]).astype(variable.dtype)


def _link_grid_mapping(dataset: xr.Dataset, mapping: str) -> None:
    """Name the grid mapping on each gridded field again, since arithmetic drops that attribute."""
    horizontal = {
        dim
        for dim in dataset.dims
        if dim in dataset.coords and dataset[dim].attrs.get("axis") in ("X", "Y")
    }
    for name in dataset.data_vars:
        if horizontal and horizontal <= set(dataset[name].dims):
            dataset.variables[name].attrs.setdefault("grid_mapping", mapping)


def _global_attrs(dataset: xr.Dataset, obj: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    attrs = _portable(dataset.attrs)
    attrs.pop("coordinates", None)
    kind = str(attrs.get("gridemos_kind", "output"))
    if isinstance(obj, xr.DataArray):
        title = quantity_of(obj).label
    elif "forecast_name" in attrs:
        title = f"EMOS {kind} for {quantity_of(obj).label}"
    else:
        title = f"gridemos {kind}"
    written = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by gridemos {gridemos.__version__}"
    return {
        "title": title,
        **attrs,
        "Conventions": CONVENTIONS,
        "history": "\n".join(filter(None, [str(attrs.get("history", "")), written])),
        "gridemos_format": format_number(attrs),
    }
