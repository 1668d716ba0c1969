"""Predictors, pool labels and weights that are given as NAME=FILE."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import find_time_names
from gridemos.errors import InputError
from gridemos.io.open import SOURCES, open_forecast, read_observations
from gridemos.io.reading.sources import Source, list_sources, naming
from gridemos.io.reading.variables import SITE_NAMES, candidates_in, with_coordinates


def split_named(text: str) -> tuple[str | None, str]:
    """NAME=PATH as its parts. A path that merely holds an equals sign has no name."""
    name, found, path = text.partition("=")
    if not found or not name or "/" in name or Path(text).exists():
        return None, text
    return name, path


def variables_in(paths: str | Sequence[str]) -> list[str]:
    """The fields of NetCDF or Zarr files, going by the first. Other formats give none."""
    source = list_sources(paths)[0]
    if source.format not in ("netcdf", "zarr") or not source.is_local:
        return []
    engine = "zarr" if source.format == "zarr" else None
    with (
        naming(source.path),
        xr.open_dataset(source.path, engine=engine, decode_times=False) as data,
    ):
        heights = [name for name in data.data_vars if SITE_NAMES.fullmatch(str(name))]
        data = fold_bounds(with_coordinates(data, []).reset_coords(heights))
        return [name for name in candidates_in(data) if data[name].ndim]


def static_field(name: str, paths: Sequence[str]) -> xr.DataArray | None:
    """A variable of the first file that has no time; None for any other."""
    field = _static(name, list_sources(paths)[0])
    return None if field is None or any(find_time_names(field)[:3]) else field


def open_field(name: str, path: str) -> xr.DataArray:
    """The variable or column ``name``, or else the only one, with or without times."""
    sources = list_sources(path)
    static = _static(name, sources[0]) if len(sources) == 1 else None
    if static is not None:
        static.encoding = {**static.encoding, SOURCES: [sources[0].path]}
        return static
    # The columns of a table are stations, and must not be taken for members.
    tabular = sources[0].format in ("text", "parquet")
    for variable in (name, None):
        for read in (read_observations,) if tabular else (open_forecast, read_observations):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    field = read(path, variable=variable)
            except InputError as error:
                failure = error
                continue
            for warning in caught:
                warnings.warn(warning.message, stacklevel=1)
            return field
    raise InputError(
        f"Cannot read the field {name!r} from {path}. It needs a variable of that name or only "
        f"one, or two columns (station, value). {str(failure).split('. ')[0].rstrip('.')}."
    ) from failure


def _static(name: str, source: Source) -> xr.DataArray | None:
    """A field that does not change in time, which the usual readers refuse; else None."""
    with naming(source.path):
        if source.format == "text":
            return _by_station(name, source)
        if source.format == "zarr":
            dataset = xr.open_zarr(source.path, consolidated=False, decode_timedelta=False)
        elif source.format == "netcdf" and source.is_local:
            dataset = xr.open_dataset(source.path, chunks={}, decode_timedelta=False)
        else:
            return None
        with dataset:
            mappings = [n for n, v in dataset.variables.items() if "grid_mapping_name" in v.attrs]
            labelled = fold_bounds(dataset.set_coords(mappings))
            names = [name] if name in labelled.variables else list(labelled.data_vars)
            labelled = with_coordinates(labelled, [])
            names = [each for each in names if each in labelled.data_vars] or names
            if len(names) != 1:
                return None
            field = labelled[names[0]]
            times = find_time_names(field)
            dated = [each for each in (times.issue, times.valid) if each]
            if any(field[each].ndim for each in dated) or (dated and times.lead):
                return None
            return field.load()


def _by_station(name: str, source: Source) -> xr.DataArray | None:
    """A comma-separated table whose first column names each station once."""
    try:
        table = pd.read_csv(source.path, dtype=str, skipinitialspace=True)
    except ValueError:
        return None
    stations, *columns = table.columns
    column = name if name in columns else columns[0] if len(columns) == 1 else None
    timed = any(word in each.lower() for each in table.columns for word in ("time", "date"))
    if column is None or timed or not table[stations].is_unique:
        return None
    numbers = pd.to_numeric(table[column], errors="coerce")
    numeric = numbers.count() == table[column].count()
    data = numbers.to_numpy(float) if numeric else table[column].fillna("").to_numpy(str)
    return xr.DataArray(data, {"station": table[stations].to_numpy(str)}, "station", name)
