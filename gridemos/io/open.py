"""Open ensembles and observations as they come."""

import datetime
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.metadata import SOURCES
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.cube.moments import from_moments
from gridemos.cube.time.instants import (
    STANDARD_CALENDAR,
    Duration,
    as_instants,
    format_duration,
)
from gridemos.cube.time.late_observations import TIME_TOLERANCE
from gridemos.errors import InputError
from gridemos.fit.dask.memory import STORED_CHUNK_BYTES
from gridemos.io.reading.arrays import read_files, read_object
from gridemos.io.reading.labelling.checks import (
    is_deterministic,
    require_members,
    warn_if_one_run,
    warn_of_similar_ids,
)
from gridemos.io.reading.labelling.grid_file import with_grid
from gridemos.io.reading.labelling.time_units import implausible_date, to_calendar
from gridemos.io.reading.off_hour import checked_tolerance, on_the_hour
from gridemos.io.reading.request import Request, listing, remedy
from gridemos.io.reading.sources import list_sources
from gridemos.io.reading.tables.header_block import Table
from gridemos.io.reading.tables.pivot import read_frames, read_tables

Path = str | os.PathLike
Input: TypeAlias = Path | Iterable[Path] | xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series


def open_forecast(
    source: Input,
    *,
    variable: str | Sequence[str] | None = None,
    units: str | None = None,
    member: str | Sequence[str] | None = None,
    issue_time: str | datetime.datetime | np.datetime64 | None = None,
    valid_time: str | None = None,
    lead: Duration | None = None,
    station: str | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    grid: Path | Iterable[Path] | None = None,
    mean: str | None = None,
    sd: str | None = None,
) -> xr.DataArray:
    """Open an ensemble forecast. Options are needed only where the data do not say enough.

    Parameters
    ----------
    source
        A file, glob, folder or fsspec URL, or a list of them: NetCDF, Zarr, GRIB, Parquet or
        delimited text, split by run, lead or member in any way. Or an xarray or pandas object.
    variable
        The variable's name or standard name. Two names, as in ``"u10,v10"``, give wind speed.
    units
        The units of data that state none.
    member
        The dimension or column of members. For files that do not label their member, the text
        around the label in the path, as in ``"mem{}"``. For a table with one column a member,
        those columns, or ``"columns"`` for all that hold numbers.
    issue_time
        The coordinate or column of issue times, or the date of a single run. For files of one
        run each also ``"first"`` (the first valid time), ``"units"`` (the origin of the time
        units) or a pattern in the path, as in ``"%Y%m%d%H"``.
    valid_time
        The coordinate or column of valid times.
    lead
        The coordinate or column of leads, a single lead such as ``"24h"``, or what a lead of
        bare numbers counts: ``"days"``, ``"hours"``, ``"minutes"`` or ``"seconds"``.
    station
        The coordinate or column of station ids.
    timezone, date_format
        For tables, as in `open_observations`.
    grid
        The file that holds the latitude and longitude of each cell, for data that have none, as
        on ICON's native grid.
    mean, sd
        For an archive that keeps no members: the variables or columns of the ensemble mean and
        standard deviation, as for `from_moments`. ``mean`` alone reads a single forecast, as does
        no option where the data have leads and no members.

    Returns
    -------
    xarray.DataArray
        Sorted by time, NaN where a run, lead or member is missing. NetCDF, Zarr and GRIB are
        read lazily, with the members of a case in one chunk; tables are read into memory.

    Examples
    --------
    >>> table = pd.DataFrame(
    ...     {"issue_time": ["2024-03-01", "2024-03-02"], "m1": [4.1, 6.0], "m2": [5.2, 7.3]}
    ... )
    >>> dict(open_forecast(table, lead="24h", units="m/s").sizes)
    {'forecast_reference_time': 2, 'forecast_period': 1, 'realization': 2}
    """
    options = (
        variable,
        units,
        member,
        issue_time,
        valid_time,
        lead,
        station,
        timezone,
        date_format,
    )
    request = Request(True, *options, grid=grid)
    if mean is not None or sd is not None:
        return read_moments(source, request, mean, sd)
    forecast = read(source, request)
    if not is_deterministic(forecast):
        require_members(forecast)
    return forecast


def read_moments(source: Input, request: Request, mean: str | None, sd: str | None) -> xr.DataArray:
    """The forecast that the options ``mean`` and ``sd`` name."""
    if mean is None or request.variable is not None or request.member is not None:
        raise InputError(
            remedy("{sd} needs {mean}, and the two take the place of {variable} and {member}.")
        )
    if mean == sd:
        raise InputError(remedy("{mean} and {sd} name the same variable. Name one for each."))
    if sd is not None and isinstance(source, xr.DataArray | pd.Series):
        raise InputError("One array cannot hold both the mean and the sd. Use from_moments.")
    source = list(source) if isinstance(source, Iterator) else source
    arrays = []
    for option, name in (("mean", mean), ("sd", sd)):
        if name is not None:
            arrays.append(read(source, replace(request, variable=name, moment=option)))
    if sd is None:
        return arrays[0]
    forecast = from_moments(*arrays)
    forecast.encoding |= arrays[0].encoding
    return forecast


def open_observations(
    source: Input,
    *,
    variable: str | Sequence[str] | None = None,
    units: str | None = None,
    valid_time: str | None = None,
    station: str | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    time_tolerance: Duration | None = None,
    grid: Path | Iterable[Path] | None = None,
) -> xr.DataArray:
    """Open station observations or gridded analyses, indexed by valid time.

    Implausible values, such as negative speeds and -999, become NaN.

    Parameters
    ----------
    source
        A file, glob, folder or fsspec URL, or a list of them: NetCDF, Zarr, GRIB, Parquet or
        delimited text. Or an xarray or pandas object. A table has one row an observation, or
        one column a station.
    variable
        The variable or column. Two names, as in ``"u10,v10"``, give wind speed.
    units
        The units of data that state none. A header such as ``wind (kt)`` states them.
    valid_time
        The coordinate or column of times.
    station
        The coordinate or column of station ids, or ``"columns"`` for one column a station.
    timezone
        For tables: the zone of times that carry no offset, such as ``"Europe/Berlin"`` or
        ``"+01:00"``. By default they are UTC.
    date_format
        For tables: ``"day-first"``, ``"month-first"``, ``"year-first"``, ``"excel"`` (day
        numbers) or a ``strptime`` pattern.
    time_tolerance
        For reports off the hour, such as METARs: each whole hour gets the nearest report within
        this much, as in ``"10min"``, and of two equally near the earlier. A report that was made
        after a run was issued never trains it.
    grid
        As in `open_forecast`.

    Examples
    --------
    >>> table = pd.DataFrame(
    ...     {"station": "01001", "time": ["2024-03-01", "2024-03-02"], "wind (kt)": [12, -999]}
    ... )
    >>> observations = open_observations(table)
    >>> observations.sel(station="01001").values, observations.units
    (array([12., nan]), 'knot')
    """
    options = (variable, units, None, None, valid_time, None, station, timezone, date_format)
    request = Request(False, *options, time_tolerance, grid)
    raw = read(source, request)
    masked = mask_implausible(raw)
    if not masked.chunks and isinstance(source, xr.DataArray | xr.Dataset):
        masked.data = masked.data.copy()  # no view of the input
    masked.encoding = raw.encoding
    return masked


def read_observations(source: Input, **options: Any) -> xr.DataArray:
    """`open_observations` with implausible values left in, so that they can be counted."""
    return read(source, Request(ensemble=False, **options))


def read(source: Input, request: Request) -> xr.DataArray:
    """The cube in ``source``, whether or not it has members."""
    paths: list[str] = []
    tolerance = (
        None if request.time_tolerance is None else checked_tolerance(request.time_tolerance)
    )
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
        array = read_frames([Table(frame, "the frame")], request)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        array = read_object(source, request)
        paths = source.encoding.get(SOURCES) or list(filter(None, [source.encoding.get("source")]))
    else:
        sources = list_sources(source)
        paths = [item.path for item in sources]
        tables = [item for item in sources if item.format in ("text", "parquet")]
        if not tables:
            array = read_files(sources, request)
        elif len(tables) == len(sources):
            array = read_tables(sources, request)
        else:
            raise InputError(
                f"{tables[0].path} is not NetCDF, Zarr or GRIB like the other files. Leave it out."
            )
    kept = {key: value for key, value in array.encoding.items() if key == STORED_CHUNK_BYTES}
    _check_dates(array, paths)
    if tolerance is not None and array.attrs.get(TIME_TOLERANCE) != format_duration(tolerance):
        array = on_the_hour(array, tolerance)  # tables have had this done to their rows
    if request.grid is not None:
        array = with_grid(array, request.grid)
        paths = [*paths, *(item.path for item in list_sources(request.grid))]
    if request.ensemble:
        warn_if_one_run(array)
    warn_of_similar_ids(array)
    array.encoding = {SOURCES: paths} | kept
    return array


def _check_dates(array: xr.DataArray, paths: list[str]) -> None:
    names = find_time_names(array)
    name = str(names.issue or names.valid)
    dates, calendar = as_instants(array[name])
    if calendar != STANDARD_CALENDAR:
        dates = np.array([f"{date.year:04}" for date in to_calendar(dates.ravel(), calendar)], "M8")
    if odd := implausible_date(dates.ravel()):
        where = f" of {listing(paths, 1)}" if paths else ""
        date = np.datetime_as_string(dates.flat[odd[0]])[:16]
        raise InputError(f"{date} in {name!r}{where} {odd[1]}")
