"""CF station series of unequal times: ragged, incomplete multidimensional or plain records."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import find_latitude, find_longitude, find_time_names
from gridemos.cube.time.instants import STANDARD_CALENDAR, as_instants
from gridemos.errors import InputError, Option, warn
from gridemos.io.reading.formats.stored import unpacked
from gridemos.io.reading.labelling.checks import with_units
from gridemos.io.reading.labelling.coordinates import station_label
from gridemos.io.reading.labelling.time_units import decode_times
from gridemos.io.reading.request import Request
from gridemos.io.reading.tables.header_block import Table
from gridemos.io.reading.tables.pivot import read_frames
from gridemos.io.reading.variables import speed_on_one_grid

_KEPT_ATTRS = ("standard_name", "long_name", "cell_methods")


def is_ragged(dataset: xr.Dataset) -> bool:
    """Whether each station has times of its own."""
    variables = dataset.variables.values()
    if any({"sample_dimension", "instance_dimension"} & v.attrs.keys() for v in variables):
        return True
    ids = [v for v in variables if v.attrs.get("cf_role") == "timeseries_id" and v.ndim == 1]
    time = find_time_names(dataset).valid if ids else None
    return time is not None and ids[0].dims[0] in dataset[time].dims


def read_ragged(
    datasets: Iterable[xr.Dataset], names: Sequence[str], request: Request
) -> xr.DataArray:
    """The series on one time axis, in memory."""
    if request.ensemble:
        raise InputError(
            "Each station has times of its own here, which is read for observations only. Give "
            "the ensemble one time axis, or save it as a table."
        )
    frames, reaches = [], []
    for dataset in datasets:
        array, *others = (
            with_units(
                dataset[name].copy(data=unpacked(dataset[name].variable).data), request.units
            )
            for name in names
        )
        if others:
            array = speed_on_one_grid(array, others[0], observed=True)
        frames.append(Table(_records(dataset, array, request), "the station series"))
        reaches.append(
            _reach_of_bounds(dataset, str(request.valid_time or find_time_names(dataset).valid))
        )
    plain = dataclasses.replace(
        request, variable=str(array.name), station=None, valid_time=None, units=None
    )
    result = read_frames(frames, plain)
    kept = {key: array.attrs[key] for key in _KEPT_ATTRS if key in array.attrs}
    return _with_bounds(result, reaches).assign_attrs(kept)


def _reach_of_bounds(dataset: xr.Dataset, time: str) -> np.ndarray:
    """How far the start and the end of each period lie from its time."""
    times = dataset.variables[time]
    name = times.attrs.get("bounds", times.encoding.get("bounds"))
    if name not in dataset.variables:
        return np.empty((0, 2), "m8[ns]")
    bounds = xr.Variable(dataset[name].dims, dataset[name].values, times.attrs)
    reach = (decode_times(bounds, name) - decode_times(times, time)[..., None]).reshape(-1, 2)
    return reach[~np.isnat(reach).any(axis=1)]


def _with_bounds(array: xr.DataArray, reaches: list[np.ndarray]) -> xr.DataArray:
    """One time axis has one period a time, so the bounds are kept only if all are alike."""
    distinct = np.unique(np.concatenate(reaches).view("i8"), axis=0).view("m8[ns]")
    if len(distinct) > 1:
        warn(
            "The reports stand for periods of different lengths, so their time bounds were left "
            "out. Select those of one length if they are sums, means or extremes."
        )
    if len(distinct) != 1:
        return array
    time = array["time"].assign_attrs(bounds="time_bnds").variable
    bounds = (("time", "bnds"), time.values[:, None] + distinct[0])
    return fold_bounds(array.to_dataset().assign_coords(time=time, time_bnds=bounds))[array.name]


def _records(dataset: xr.Dataset, array: xr.DataArray, request: Request) -> pd.DataFrame:
    time = request.valid_time or find_time_names(dataset).valid
    if time is None:
        raise InputError("Found no times. Name them with ", Option("valid_time", ...), ".")
    instants, calendar = as_instants(xr.DataArray(decode_times(dataset[time].variable, time)))
    if calendar != STANDARD_CALENDAR:
        raise InputError(f"Ragged series in the {calendar} calendar are not supported.")
    station_dim, owner = _station_of_records(dataset)
    label = request.station or station_label(dataset, [station_dim])

    def spread(variable: xr.Variable) -> np.ndarray:
        if station_dim in variable.dims and owner is not None:
            return variable.values[owner]
        return variable.set_dims(dict(array.sizes)).values.ravel()

    units = array.attrs.get("units")
    columns = {
        "time": spread(xr.Variable(dataset[time].dims, instants)),
        "station": spread(dataset[label or station_dim].variable),
        str(array.name): array.values.ravel(),
        **({"units": units} if units else {}),
    }
    for key, name in (("latitude", find_latitude(dataset)), ("longitude", find_longitude(dataset))):
        if name is not None:
            columns[key] = spread(dataset[name].variable)
    return pd.DataFrame(columns).dropna(subset="time")


def _station_of_records(dataset: xr.Dataset) -> tuple[str, np.ndarray | None]:
    """The dimension of stations and, in a ragged layout, the station of each record."""
    for variable in dataset.variables.values():
        if "sample_dimension" in variable.attrs:
            return str(variable.dims[0]), np.repeat(
                np.arange(variable.size), variable.values.astype(int)
            )
        if "instance_dimension" in variable.attrs:
            return variable.attrs["instance_dimension"], variable.values.astype(int)
    ids = next(v for v in dataset.variables.values() if v.attrs.get("cf_role") == "timeseries_id")
    return str(ids.dims[0]), None
