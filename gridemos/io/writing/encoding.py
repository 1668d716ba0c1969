"""Variables as the plain numbers and text that files hold, and back. Nothing is rounded."""

from collections.abc import Hashable
from datetime import datetime, timedelta
from typing import Any

import cftime
import dask
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.time.instants import as_instants
from gridemos.errors import InputError
from gridemos.io.writing.netcdf import restore

_NANOSECONDS = {
    "hours": 3600 * 10**9,
    "minutes": 60 * 10**9,
    "seconds": 10**9,
    "nanoseconds": 1,
}


def encode(
    dataset: xr.Dataset, *, coarsest: str = "hours"
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The variables and global attributes to store. Lazy numbers stay lazy.

    Times count the ``coarsest`` unit, or a finer one where they are not whole.
    """
    plain = _with_labels_loaded({str(n): v for n, v in dataset.variables.items()})
    parents = {v.attrs["bounds"]: name for name, v in plain.items() if "bounds" in v.attrs}
    variables = {}
    for name, variable in plain.items():
        # A coordinate and its bounds must be stored in the same unit.
        with_bounds = [plain[n] for pair in parents.items() if name in pair for n in pair]
        encoded = _encode_values(name, variable, with_bounds or [variable], coarsest)
        if name in parents:
            encoded.attrs = {key: value for key, value in encoded.attrs.items() if key == "dtype"}
        elif encoded.dtype.kind == "f" and name not in dataset.dims:
            encoded.attrs["_FillValue"] = encoded.dtype.type("nan")
        variables[name] = _narrowed(encoded) if name in dataset.coords else encoded
    return variables, {**dataset.attrs, **_list_coordinates(dataset, variables, set(parents))}


def _with_labels_loaded(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Times and text in memory: how they are encoded depends on their values."""
    labels = {n: v for n, v in variables.items() if v.chunks and v.dtype.kind not in "biufc"}
    return {**variables, **dask.compute(labels)[0]} if labels else variables


def _encode_values(
    name: str, variable: xr.Variable, with_bounds: list[xr.Variable], coarsest: str
) -> xr.Variable:
    attrs = dict(variable.attrs)
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biuf":
        data = variable.data if variable.size else np.empty(variable.shape, variable.dtype)
        if variable.dtype.kind == "b":
            data, attrs["dtype"] = data.astype("i1"), "bool"
        elif variable.dtype == np.float16 or not variable.dtype.isnative:
            data = data.astype("f4" if variable.dtype == np.float16 else variable.dtype.name)
    elif (times := _as_nanoseconds(variable)) is not None:
        related = [found[0] for found in map(_as_nanoseconds, with_bounds) if found is not None]
        data, unit = _counted(times[0], related, coarsest)
        if times[1] is None:
            attrs |= {"units": unit, "dtype": "timedelta64[ns]"}
        else:
            attrs |= {"units": f"{unit} since 1970-01-01 00:00:00", "calendar": times[1]}
    else:
        data = _as_text(name, np.asarray(variable.values))
    return xr.Variable(variable.dims, data, attrs)


def _as_nanoseconds(variable: xr.Variable) -> tuple[np.ndarray, str | None] | None:
    """Times since 1970 with their calendar, or durations with None; None for anything else."""
    first = variable.values.flat[0] if variable.size and variable.dtype == object else None
    if variable.dtype.kind == "m" or isinstance(first, timedelta):
        return variable.values.astype("m8[ns]"), None
    if isinstance(first, datetime):  # as objects, perhaps of several zones
        utc = pd.to_datetime(variable.values.ravel(), utc=True).tz_convert(None)
        variable = xr.Variable(variable.dims, utc.to_numpy().reshape(variable.shape))
    if variable.dtype.kind != "M" and not isinstance(first, cftime.datetime):
        return None
    times = xr.DataArray(variable.to_base_variable())
    if times.size and np.any(np.abs(times.dt.year.values - 1970.0) > 290):
        raise InputError("Times must lie between the years 1680 and 2260. Shift them first.")
    instants, calendar = as_instants(times)
    return np.asarray(instants).view("m8[ns]"), calendar


def _counted(
    durations: np.ndarray, related: list[np.ndarray], coarsest: str
) -> tuple[np.ndarray, str]:
    known = np.concatenate([values[~np.isnat(values)].view("i8") for values in related])
    unit = next(
        unit
        for unit, length in _NANOSECONDS.items()
        if length <= _NANOSECONDS[coarsest] and not (known % length).any()
    )
    if unit == "nanoseconds":  # too many digits for a float; xarray reads the least int64 as NaT
        return durations.view("i8"), unit
    return np.where(np.isnat(durations), np.nan, durations.view("i8") // _NANOSECONDS[unit]), unit


def _as_text(name: Hashable, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "SU":
        return values
    if values.dtype.kind in "OT":
        items = ["" if pd.isna(item) else item for item in values.ravel().tolist()]
        for kinds in (str, bytes, int | float | np.number):
            if all(isinstance(item, kinds) for item in items):
                return np.array(items, "U" if kinds is str else None).reshape(values.shape)
    raise InputError(
        f"{name!r} holds {values.ravel()[:2].tolist()}, which a file cannot store. Convert it to "
        "real numbers, times or text, or drop it."
    )


def _narrowed(coordinate: xr.Variable) -> xr.Variable:
    """Labels in 32 bits where they fit, since older tools know no longer integers."""
    if coordinate.dtype != np.int64 or coordinate.chunks or "flag_values" in coordinate.attrs:
        return coordinate
    narrow = coordinate.values.astype("i4")
    return coordinate.copy(data=narrow) if (narrow == coordinate.values).all() else coordinate


def _list_coordinates(
    dataset: xr.Dataset, variables: dict[str, xr.Variable], bounds: set[str]
) -> dict[str, str]:
    """Give each field its auxiliary coordinates; return an attribute for those of no field."""
    mappings = {variable.attrs.get("grid_mapping") for variable in variables.values()}
    auxiliary = [str(n) for n in dataset.coords if n not in {*dataset.dims, *bounds, *mappings}]
    unused = set(auxiliary)
    for name in map(str, dataset.data_vars):
        own = [n for n in auxiliary if set(variables[n].dims) <= set(variables[name].dims)]
        unused -= set(own)
        if own:
            variables[name].attrs["coordinates"] = " ".join(own)
    return {"coordinates": " ".join(sorted(unused))} if unused else {}


def decode(stored: xr.Dataset) -> xr.Dataset:
    """Finish a Dataset that xarray opened with ``decode_timedelta=False``."""
    dataset = stored.copy(deep=False)
    dataset.attrs = _with_arrays(dataset.attrs)
    linked = set()
    for variable in dataset.variables.values():
        variable.attrs = _with_arrays(variable.attrs)
        if "flag_values" in variable.attrs and variable.dtype.kind in "iu":
            flags = np.atleast_1d(variable.attrs["flag_values"])
            variable.attrs["flag_values"] = flags.astype(variable.dtype)
        linked |= {variable.attrs.get("bounds"), variable.attrs.get("grid_mapping")}
    dataset = dataset.set_coords([name for name in dataset.data_vars if name in linked])
    return restore(_with_durations(dataset))


def _with_arrays(attrs: dict) -> dict:
    """Attributes with arrays again, where Zarr's JSON held lists."""
    return {
        key: np.array(value) if isinstance(value, list) else value for key, value in attrs.items()
    }


def _with_durations(dataset: xr.Dataset) -> xr.Dataset:
    variables = dict(dataset.variables)
    parents = {v.attrs["bounds"]: v for v in variables.values() if "bounds" in v.attrs}
    for name, variable in variables.items():
        if str(variable.attrs.get("dtype", "")).startswith("timedelta64"):
            unit = parents.get(name, variable).attrs["units"]
            values = pd.to_timedelta(variable.values.ravel(), unit).to_numpy("m8[ns]")
            attrs = {k: v for k, v in variable.attrs.items() if k not in ("dtype", "units")}
            assign = dataset.assign_coords if name in dataset.coords else dataset.assign
            dataset = assign({name: (variable.dims, values.reshape(variable.shape), attrs)})
    return dataset
