"""From tables to a cube in memory."""

import functools
import io
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.units import canonical, conversion, stated
from gridemos.errors import InputError, Message, Option
from gridemos.extras import require
from gridemos.io.reading.request import Request, check_units_option, listing, remedy
from gridemos.io.reading.sources import Source, naming
from gridemos.io.reading.tables.cleaning import cleaned
from gridemos.io.reading.tables.columns import Columns, find_columns, is_header
from gridemos.io.reading.tables.headers import read_header
from gridemos.io.reading.tables.numbers import decimal_mark, parse_numbers
from gridemos.io.reading.tables.row_labels import ISSUE, LEAD, VALID, row_labels
from gridemos.io.reading.tables.text import parse_text
from gridemos.io.reading.variables import SPEED, several_variables, speed_from

_DIMS = (ISSUE, LEAD, VALID, "realization", "station")
_SITE_ATTRS = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "elevation": {"long_name": "station elevation"},
}
_MOST_CELLS = 2**29


@dataclass(frozen=True)
class _Records:
    """One row a value, with its coordinates and its place in the table."""

    rows: pd.DataFrame
    origin: str
    row_word: str
    name: str | None
    units: str | None


def read_tables(sources: Sequence[Source], request: Request) -> xr.DataArray:
    frames = []
    for source in sources:
        with naming(source.path):
            if source.format == "parquet":
                require("pyarrow", extra="parquet", purpose="Reading Parquet")
                frame = pd.read_parquet(io.BytesIO(source.read_bytes()))
                frame = _with_partitions(frame, source.path, request)
            else:
                recognise = functools.partial(is_header, request=request)
                frame = parse_text(source.read_bytes(), source.path, recognise)
        frames.append((source.path, frame))
    return read_frames(frames, request)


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


def read_frames(frames: Sequence[tuple[str, pd.DataFrame]], request: Request) -> xr.DataArray:
    """The cube in some tables, each given with its name for messages."""
    tables = []
    for origin, frame in frames:
        try:
            tables.append(_records(cleaned(frame), origin, request))
        except InputError as error:
            raise type(error)(f"{origin}: ", *error.parts) from None
    first = tables[0]
    for table in tables[1:]:
        dims = [[dim for dim in _DIMS if dim in own.rows] for own in (first, table)]
        if dims[0] != dims[1] or str(table.name).lower() != str(first.name).lower():
            raise InputError(
                f"{first.origin} holds {first.name or 'values'} by {listing(dims[0])}, and "
                f"{table.origin} {table.name or 'values'} by {listing(dims[1])}. Give them the "
                "same columns."
            )
        table.rows["value"] = _converted(
            table.rows["value"].to_numpy(), table.units, first.units, table.origin
        )
    rows = pd.concat([t.rows.assign(table=n) for n, t in enumerate(tables)], ignore_index=True)
    array = _pivot(rows, tables).rename(first.name)
    if first.units:
        array.attrs["units"] = first.units
    if first.name in (SPEED, "wind_speed_of_gust"):
        array.attrs["standard_name"] = first.name
    return array


def _records(frame: pd.DataFrame, origin: str, request: Request) -> _Records:
    columns = find_columns(frame, request)
    kinds, name = columns.kinds, columns.name
    if "quantity" in kinds and columns.across != "station":
        frame, name = _one_quantity(frame, columns, request)
    if not request.ensemble and "member" in kinds and frame[kinds["member"].text].nunique() > 1:
        raise InputError(
            f"The column {kinds['member'].text!r} lists members, so this is an ensemble and not "
            "observations. Are the two swapped?"
        )
    site = {kind: kinds[kind] for kind in _SITE_ATTRS if kind in kinds}
    mark = decimal_mark(frame[[header.text for header in (*columns.values, *site.values())]])
    keys = row_labels(frame, kinds, request) | {"row": frame.index.to_numpy()}
    keys |= {kind: parse_numbers(frame[header.text], mark) for kind, header in site.items()}
    if (
        "station" not in keys
        and columns.across != "station"
        and {"latitude", "longitude"} <= site.keys()
    ):
        positions = (
            pd.Series(keys["latitude"]).astype(str) + " " + pd.Series(keys["longitude"]).astype(str)
        )
        if positions[~np.isnan(keys["latitude"])].nunique() > 1:
            keys["station"] = positions.to_numpy(object)

    values, units = _values(frame, columns, request, mark)
    if columns.across:
        keys = {key: np.tile(column, len(values)) for key, column in keys.items()}
        dim = "station" if columns.across == "station" else "realization"
        keys[dim] = np.repeat(columns.labels, len(frame))
        keys["value"] = np.concatenate(values)
    elif len(values) == 2:
        parts = (xr.DataArray(own, attrs={"units": units}) for own in values)
        keys["value"], name = speed_from(*parts, observed=not request.ensemble).values, SPEED
    else:
        keys["value"] = values[0]
    return _Records(pd.DataFrame(keys), origin, str(frame.index.name or "row"), name, units)


def _one_quantity(
    frame: pd.DataFrame, columns: Columns, request: Request
) -> tuple[pd.DataFrame, str]:
    """The rows of one quantity, in a table that has a column to tell them apart."""
    quantities = frame[columns.kinds["quantity"].text].astype(str)
    present = list(quantities.unique())
    if request.variable in present:
        return frame[quantities == request.variable], str(request.variable)
    if len(present) > 1:
        raise several_variables(listing(present, 60))
    return frame, present[0]


def _values(
    frame: pd.DataFrame, columns: Columns, request: Request, mark: str | None
) -> tuple[list[np.ndarray], str | None]:
    """The columns of values, all in the first units that the table states."""
    values: list[np.ndarray] = []
    target = None
    for header in columns.values:
        own = parse_numbers(frame[header.text], mark)
        note = header.note if header.note and _is_unit(header.note) else None
        if "units" in columns.kinds:
            per_row = frame[columns.kinds["units"].text].fillna("").to_numpy(object)
            spellings = [(u, per_row == u) for u in pd.unique(per_row[~np.isnan(own)])]
        else:
            spellings = [(note, np.ones(own.size, bool))]
        own = own.copy()
        for spelling, rows in spellings:
            units = stated(spelling) or stated(note)
            check_units_option(units, request.units, repr(header.text))
            units = canonical(request.units) if request.units else units
            target = target if values or target else units
            own[rows] = _converted(own[rows], units, target, f"the column {header.text!r}")
        values.append(own)
    return values, target or request.units


def _is_unit(note: str) -> bool:
    """Whether the text in brackets is a unit, and no remark such as "10 m" or "mean"."""
    usual = ("m s-1", "K", "Pa", "1", "m", "kg m-2", "W m-2")
    return not note[0].isdigit() and any(conversion(note, units) for units in usual)


def _converted(values: np.ndarray, units: str | None, target: str | None, where: str) -> np.ndarray:
    if units == target:
        return values
    change = conversion(units, target) if units and target else None
    if change is None:
        raise InputError(
            f"The values are in {target or 'no stated units'}, but in "
            f"{units or 'no stated units'} in {where}. ",
            remedy("State the units throughout, in the headers or with {units}."),
        )
    return values * change[0] + change[1]


def _pivot(rows: pd.DataFrame, tables: Sequence[_Records]) -> xr.DataArray:
    dims = [dim for dim in _DIMS if dim in rows]
    codes, coords = [], {}
    for dim in dims:
        mixed = rows[dim].dtype == object and rows[dim].map(type).nunique() > 1
        named_members = dim == "realization" and rows[dim].dtype.kind not in "iu"
        own, labels = pd.factorize(
            rows[dim].astype(str) if mixed else rows[dim], sort=not named_members
        )
        attrs = {"cf_role": "timeseries_id"} if dim == "station" else {"standard_name": dim}
        values = np.asarray(labels)
        coords[dim] = xr.Variable(
            dim, values.astype(str) if values.dtype == object else values, attrs
        )
        codes.append(own)
    shape = tuple(coords[dim].size for dim in dims)
    if np.prod(shape, dtype=float) > max(_MOST_CELLS, 20 * len(rows)):
        raise InputError(
            f"The {len(rows)} rows would fill little of a cube of "
            f"{dict(zip(dims, shape, strict=True))}. "
            "Round the times to the steps of the forecast, or name the right column with ",
            Option("station", ...),
            ".",
        )

    values = rows["value"].to_numpy()
    cells = np.ravel_multi_index(codes, shape)
    present = ~np.isnan(values)
    data = np.full(shape, np.nan, values.dtype)
    data.flat[cells[present]] = values[present]
    conflicts = present & ~np.isclose(data.flat[cells], values, rtol=1e-6, atol=0)
    if conflicts.any():
        matches = rows[present & (cells == cells[np.argmax(conflicts)])].drop_duplicates("value")
        raise _conflict(matches, dims, tables)

    for kind, attrs in _SITE_ATTRS.items():
        if kind in rows:
            stations = codes[-1] if "station" in dims else np.zeros(len(rows), int)
            latest = rows[kind].where(np.isfinite).groupby(stations).last().to_numpy()
            coords[kind] = (
                xr.Variable("station", latest, attrs)
                if "station" in dims
                else xr.Variable((), latest[0], attrs)
            )
    return xr.DataArray(data, dims=dims, coords=coords)


def _conflict(matches: pd.DataFrame, dims: list[str], tables: Sequence[_Records]) -> InputError:
    first, second = matches.head(2).to_dict("records")
    places = [
        f"{row['value']:g} ({tables[row['table']].origin}, {tables[row['table']].row_word} "
        f"{row['row']})"
        for row in (first, second)
    ]
    advice: tuple[Message, ...] = ("Remove one of them.",)
    if "station" not in dims:
        advice += remedy(" If they are from different stations, name that column with {station}.")
    if VALID in dims and "realization" in dims:
        advice += remedy(" If they are from different runs, name that column with {issue_time}.")
    case = ", ".join(f"{dim} {first[dim]}" for dim in dims)
    return InputError(
        f"Found duplicate rows that disagree for {case}: {' and '.join(places)}. ", advice
    )
