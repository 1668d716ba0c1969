"""From tables to a cube in memory."""

import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.errors import InputError, Message, Option
from gridemos.extras import require
from gridemos.io.reading.off_hour import marked, rows_on_the_hour
from gridemos.io.reading.request import Request, listing, remedy
from gridemos.io.reading.sources import Source, naming
from gridemos.io.reading.tables.header_block import Table
from gridemos.io.reading.tables.headers import read_header
from gridemos.io.reading.tables.records import Records, records_of
from gridemos.io.reading.tables.row_labels import VALID
from gridemos.io.reading.tables.text import parse_text
from gridemos.io.reading.variables import SPEED

_SITE_ATTRS = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "elevation": {"long_name": "station elevation"},
}
#: A cube may have more cells than this only if at least one in _SPARSEST gets a value.
_MOST_CELLS, _SPARSEST = 10**8, 20
#: Parquet is compressed, so the size of a file says little about that of its table.
_MOST_PARQUET_CELLS = 10**9


def read_tables(sources: Sequence[Source], request: Request) -> xr.DataArray:
    """The cube in some files of delimited text or Parquet."""
    try:
        return read_frames((_read_table(source, request) for source in sources), request)
    except MemoryError:
        raise InputError(
            f"The table in {listing((source.path for source in sources), 3)} does not fit in "
            "memory. Split it by time or station, and store the parts as NetCDF or Zarr."
        ) from None


def _read_table(source: Source, request: Request) -> Table:
    with naming(source.path):
        if source.format != "parquet":
            return parse_text(source.read_bytes(), source.path, request)
        parquet = require("pyarrow.parquet", extra="parquet", purpose="Reading Parquet")
        content = source.read_bytes()
        size = parquet.read_metadata(io.BytesIO(content))
        if size.num_rows * size.num_columns > _MOST_PARQUET_CELLS:
            raise InputError(
                f"{size.num_rows:,} rows of {size.num_columns} columns are over the limit of "
                f"{_MOST_PARQUET_CELLS:,} cells in one file. Split it, or keep fewer columns."
            )
        frame = pd.read_parquet(io.BytesIO(content))
        return Table(_with_partitions(frame, source.path, request), source.path)


def _with_partitions(frame: pd.DataFrame, path: str, request: Request) -> pd.DataFrame:
    """Put back the labels that a partitioned table keeps in folders such as ``station=01001``."""
    for folder in reversed(path.split("/")[:-1]):
        name, equals, value = map(unquote, folder.partition("="))
        if not equals:
            break
        is_label = read_header(name).kind is not None or name in request.names
        if is_label and name not in (*frame.columns, *frame.index.names):
            frame[name] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
    return frame


def read_frames(tables: Iterable[Table], request: Request) -> xr.DataArray:
    """The cube in some tables."""
    parts: list[Records] = []
    origins: list[tuple[str, pd.Index]] = []
    for table in tables:
        try:
            own = records_of(table, request)
        except InputError as error:
            raise type(error)(f"{table.origin}: ", *error.parts) from None
        first = parts[0] if parts else own
        if own.dims != first.dims or str(own.name).lower() != str(first.name).lower():
            raise InputError(
                f"{origins[0][0]} holds {first.name or 'values'} by {listing(first.dims)}, and "
                f"{table.origin} {own.name or 'values'} by {listing(own.dims)}. Give them the "
                "same columns."
            )
        start = parts[-1].rows.index[-1] + 1 if parts else 0
        origins.append((table.origin, own.rows.index))
        own.rows.index = pd.RangeIndex(start, start + len(own.rows))
        parts.append(own.in_units(first.units, table.origin))

    def locate(row: int) -> str:
        for origin, index in origins:
            if row < len(index):
                return f"{origin}, {index.name or 'row'} {index[row]}"
            row -= len(index)
        raise IndexError(row)

    records = _with_stations_by_position(_concatenated(parts), one_table=len(parts) == 1)
    attrs = {"units": records.units} if records.units else {}
    if records.name in (SPEED, "wind_speed_of_gust"):
        attrs["standard_name"] = records.name
    if request.time_tolerance is None:
        return _pivot(records, locate).rename(records.name).assign_attrs(attrs)
    records = records.stacked()
    values = xr.DataArray(records.rows[0].to_numpy(), name=records.name, attrs=attrs)
    rows = rows_on_the_hour(records.rows, values, request.time_tolerance)
    array = _pivot(replace(records, rows=rows), locate).rename(records.name).assign_attrs(attrs)
    return marked(array, request.time_tolerance)


def _concatenated(parts: list[Records]) -> Records:
    if len(parts) == 1:
        return parts[0]
    if any((own.across, own.labels) != (parts[0].across, parts[0].labels) for own in parts):
        parts = [own.stacked() for own in parts]
    return replace(parts[0], rows=pd.concat([own.rows for own in parts]))


def _with_stations_by_position(records: Records, *, one_table: bool) -> Records:
    """Rows without a station id are told apart by their position."""
    rows, position = records.rows, ["latitude", "longitude"]
    if "station" in records.dims or not set(position) <= set(rows.columns):
        return records
    # Files that follow each other in time are one site, even if its position was revised.
    if not one_table and not rows.duplicated([dim for dim in records.dims if dim in rows]).any():
        return records
    groups = rows.groupby(position, dropna=False, sort=False)
    sites = groups.head(1)
    if sites["latitude"].count() < 2:
        return records
    ids = pd.Categorical([f"{lat} {lon}" for lat, lon in sites[position].to_numpy()])
    return replace(records, rows=rows.assign(station=ids.take(groups.ngroup().to_numpy())))


def _factorized(labels: pd.Series, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """The position of each label along a dimension, and the coordinate of that."""
    codes, distinct = pd.factorize(labels)
    values = np.asarray(distinct)
    values = values.astype(str) if values.dtype == object else values
    merged, values = pd.factorize(values, sort=dim != "realization" or values.dtype.kind in "iu")
    return merged[codes], values.astype(str) if values.dtype == object else values


def _pivot(records: Records, locate: Callable[[int], str]) -> xr.DataArray:
    rows, dims = records.rows, records.dims
    codes, coords = {}, {}
    for dim in dims:
        labels = pd.Series(records.labels) if dim == records.across else rows[dim]
        codes[dim], values = _factorized(labels, dim)
        attrs = {"cf_role": "timeseries_id"} if dim == "station" else {"standard_name": dim}
        coords[dim] = xr.Variable(dim, values, attrs)
    sizes = {dim: coords[dim].size for dim in dims}
    _check_size(sizes, len(rows) * len(records.labels))

    for kind, attrs in _SITE_ATTRS.items():
        if kind in rows:
            known = rows[kind].where(np.isfinite)
            if "station" in rows:
                latest = known.groupby(codes["station"]).last().to_numpy()
                coords[kind] = xr.Variable("station", latest, attrs)
            else:
                latest = np.full(
                    [sizes["station"]] if "station" in dims else [], known.ffill().iloc[-1]
                )
                coords[kind] = xr.Variable(("station",) * latest.ndim, latest, attrs)

    # The position in the flattened cube is the sum of a part for the row and one for the column.
    of_row, of_column, size = np.zeros(len(rows), "i8"), np.zeros(len(records.labels), "i8"), 1
    for dim in reversed(dims):
        cells = of_column if dim == records.across else of_row
        cells += codes.pop(dim) * size
        size *= sizes[dim]
    columns = [rows[column].to_numpy() for column in range(len(records.labels))]
    data, filled = np.full(size, np.nan, np.result_type(*{own.dtype for own in columns})), 0
    for offset, values in zip(of_column, columns, strict=True):
        present = ~np.isnan(values)
        filled += int(np.count_nonzero(present))
        kept = slice(None) if present.all() else present
        data[offset:][of_row[kept]] = values[kept]
    if filled > size - np.count_nonzero(np.isnan(data)):
        _check_duplicates_agree(
            records.stacked(), (of_column[:, None] + of_row).ravel(), data, locate
        )
    return xr.DataArray(data.reshape(tuple(sizes.values())), dims=dims, coords=coords)


def _check_size(sizes: dict[str, int], values: int) -> None:
    cells = np.prod(list(sizes.values()), dtype=float)
    if cells > max(_MOST_CELLS, _SPARSEST * values):
        raise InputError(
            f"The {values:,} values would fill little of a cube of {sizes}, which is over the "
            f"limit of {_MOST_CELLS:,} cells. If stations report at different minutes, give ",
            Option("time_tolerance", "10min"),
            ". Otherwise name the right column with ",
            Option("station", ...),
            ", or open a part of the table at a time.",
        )


def _check_duplicates_agree(
    records: Records, cells: np.ndarray, data: np.ndarray, locate: Callable[[int], str]
) -> None:
    rows, dims, values = records.rows, records.dims, records.rows[0].to_numpy()
    present = ~np.isnan(values)
    conflicts = present & ~np.isclose(data[cells], values, rtol=1e-6, atol=0)
    if not conflicts.any():
        return
    both = rows[present & (cells == cells[np.argmax(conflicts)])].drop_duplicates([0]).head(2)
    first, places = both.iloc[0], [f"{v:g} ({locate(row)})" for row, v in both[0].items()]
    advice: tuple[Message, ...] = ("Remove one of them.",)
    if "station" not in dims:
        advice += remedy(" If they are from different stations, name that column with {station}.")
    if VALID in dims and "realization" in dims:
        advice += remedy(" If they are from different runs, name that column with {issue_time}.")
    case = ", ".join(f"{dim} {first[dim]}" for dim in dims)
    raise InputError(
        f"Found duplicate rows that disagree for {case}: {' and '.join(places)}. ", advice
    )
