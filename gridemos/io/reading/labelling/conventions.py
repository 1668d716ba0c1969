"""Layouts that models write in place of CF's, put into CF's terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.bounds import VERTEX_ATTRIBUTE
from gridemos.cube.cf.names import find_latitude, find_longitude, find_time_names
from gridemos.cube.time.instants import as_instants
from gridemos.errors import InputError
from gridemos.io.reading.labelling.time_units import counts_time
from gridemos.io.reading.request import Request, listing

# In the reforecasts of EUPPBench, year 1 lies 20 years before the date and year 20 one year before.
_REFORECAST_YEARS = 20
_UNIX_TIMES = (10**8, 4 * 10**9)  # 1973 to 2096


def with_global_attributes(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """Hand down what only the file's attributes state: units (verif), the issue time (WRF)."""
    start = dataset.attrs.get("SIMULATION_START_DATE")
    given = request.issue_time is not None or request.lead is not None
    if start and request.ensemble and not given and not find_time_names(dataset).issue:
        dataset = dataset.assign_coords(forecast_reference_time=str(start).replace("_", "T"))
    if "units" in dataset.attrs:
        shared = {key: dataset.attrs[key] for key in ("units", "long_name") if key in dataset.attrs}
        dataset = dataset.copy()
        for variable in dataset.data_vars.variables.values():
            variable.attrs = (
                variable.attrs if "units" in variable.attrs else shared | variable.attrs
            )
    return dataset


def with_times_marked(dataset: xr.Dataset) -> xr.Dataset:
    """Mark times that are known by their content alone: text, units of time, or Unix seconds."""
    names, coords = find_time_names(dataset), dataset.coords.variables
    for name in filter(None, names[:2]):
        times = coords[name]
        if times.dtype.kind in "iuf" and "units" not in times.attrs and _is_unix(times.values):
            attrs = times.attrs | {"units": "seconds since 1970-01-01"}
            dataset = dataset.assign_coords({name: (times.dims, times.values, attrs)})
    if names.valid or names.lead:
        return dataset
    others = {key: coord for key, coord in coords.items() if key != names.issue and coord.ndim < 2}
    texts = [
        key
        for key, coord in others.items()
        if coord.dtype.kind in "SUO" and "time" in str(key).lower()
    ]
    counts = [key for key, coord in others.items() if counts_time(coord) or coord.dtype.kind == "M"]
    counts = [key for key in counts if VERTEX_ATTRIBUTE not in coords[key].attrs]
    if not texts and len(counts) != 1:
        return dataset
    key = (texts or counts)[0]
    values, attrs = coords[key].values, coords[key].attrs | {"standard_name": "time"}
    if texts:  # WRF writes 2024-03-01_06:00:00, and then the same in minutes
        values = np.char.replace(values.astype(str), "_", "T")
        dataset = dataset.drop_vars([key, *counts])
    marked = "time" if texts and "time" not in dataset.variables else key
    return dataset.assign_coords({marked: (coords[key].dims, values, attrs)})


def _is_unix(numbers: np.ndarray) -> bool:
    """Whether these are seconds since 1970, and could not be dates such as 2024030106."""
    if not ((_UNIX_TIMES[0] < numbers) & (numbers < _UNIX_TIMES[1])).all():
        return False
    dates = pd.to_datetime(
        numbers.astype("i8").astype(str).ravel(), format="%Y%m%d%H", errors="coerce"
    )
    return not (dates.notna().all() and dates.year.min() >= 1900)


def with_fixed_positions(array: xr.DataArray) -> xr.DataArray:
    """Drop the time dimension of a grid's latitudes and longitudes, which WRF repeats each step."""
    valid = find_time_names(array).valid
    for name in filter(None, (find_latitude(array), find_longitude(array))):
        coord = array.coords.variables[name]
        if valid and coord.ndim == 3 and coord.dims[:1] == array[valid].dims:
            ends = coord[:: max(1, len(coord) - 1), 0].compute(scheduler="synchronous").values
            if not np.allclose(ends[0], ends[-1], rtol=0, atol=1e-4):
                raise InputError(
                    f"The grid moves: {name!r} changes with time. Interpolate it to a fixed one."
                )
            array = array.assign_coords({name: coord[0]})
    return array


def reforecast_years(array: xr.DataArray) -> Iterator[tuple[xr.DataArray, dict[str, int]]]:
    """Each year of a reforecast at its own dates, with its index. Any other array as it is."""
    issue, valid, lead, _ = find_time_names(array)
    if "year" not in array.indexes or not (issue and lead) or "year" in array[issue].dims:
        yield array, {}
        return
    years, (instants, _) = array["year"].values, as_instants(array[issue])
    numbered = years.dtype.kind in "iuf" and years.min() >= 1 and years.max() <= _REFORECAST_YEARS
    if not numbered and not (years.dtype.kind in "iuf" and years.min() > 1800):
        raise InputError(
            f"The years of the reforecasts ({listing(years, 5)}) are neither calendar years nor 1 "
            f"to {_REFORECAST_YEARS}. Label them with calendar years."
        )
    undated = array.drop_vars([valid] if valid else [])
    for index, year in enumerate(map(int, years)):
        shift = {"years": year - _REFORECAST_YEARS - 1} if numbered else {"year": year}
        dates = [date + pd.DateOffset(**shift) for date in pd.DatetimeIndex(instants.ravel())]
        values = np.array(dates, "M8[ns]").reshape(instants.shape)
        attrs = array[issue].attrs | {"standard_name": "forecast_reference_time"}
        one = undated.isel(year=index, drop=True)
        yield one.assign_coords({issue: (array[issue].dims, values, attrs)}), {"year": index}
