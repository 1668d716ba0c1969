"""Results as CSV and Parquet tables, for spreadsheets and data frames."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.metadata import grid_mapping_of
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.time.instants import as_durations, format_duration
from gridemos.errors import InputError
from gridemos.io.writing import durable

# A table is built in memory.
_MOST_VALUES = 50_000_000
# A spreadsheet runs a cell that starts so as a formula. In many locales a semicolon starts a cell.
_FORMULA = re.compile(r"(^|;)(?=[\t\r]|\s*[=+\-@])")


def check_table(dataset: xr.Dataset) -> None:
    """Refuse a result that is too large for a table, before it is computed."""
    rows = _row_dims(dataset)
    count = math.prod(dataset.sizes[dim] for dim in rows)
    columns = sum(
        math.prod(size for dim, size in variable.sizes.items() if dim not in rows)
        for variable in dataset.variables.values()
    )
    if count * columns > _MOST_VALUES:
        raise InputError(
            f"A table of this result would have {count:,} rows and {count * columns:,} values, "
            f"and the limit is {_MOST_VALUES:,} values. Select fewer runs or locations, or end "
            "the name in .nc or .zarr."
        )


def write_table(path: Path, dataset: xr.Dataset, format: str) -> None:
    """Write a Dataset that is in memory as ``"csv"`` or ``"parquet"``."""
    table = _as_table(dataset)
    if format == "parquet":
        table.attrs = {key: str(value) for key, value in dataset.attrs.items()}
        table.to_parquet(path, index=False)
    else:
        text = [name for name in table if table[name].dtype.kind not in "biufM"]
        for name in text:
            table[name] = table[name].map(_as_text, na_action="ignore")
        words = [*table, *(word for name in text for word in table[name].dropna().unique())]
        table.to_csv(
            path,
            index=False,
            header=list(map(_as_text, table)),
            # Without a byte order mark, Excel reads other letters than ASCII wrongly.
            encoding="utf-8" if all(map(str.isascii, words)) else "utf-8-sig",
            date_format="%Y-%m-%d %H:%M:%S",
            lineterminator="\r\n",  # RFC 4180; text that holds either character is then quoted
        )
    durable.sync_file(path)


def _as_text(text: str) -> str:
    """Text that a spreadsheet shows as it is: an apostrophe keeps it from being a formula."""
    return _FORMULA.sub(r"\1'", text)


def _row_dims(dataset: xr.Dataset) -> list[Hashable]:
    """The dimensions of the CRPS in a table of scores, and else those that most variables have."""
    if "crps" in dataset:
        return list(dataset["crps"].dims)
    counts = Counter(dim for array in dataset.data_vars.values() for dim in array.dims)
    return [dim for dim, count in counts.items() if 2 * count > len(dataset.data_vars)]


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    dataset = _with_valid_time(fold_bounds(dataset))
    dataset = dataset.drop_vars(filter(None, [grid_mapping_of(dataset)]))
    rows = {dim: dataset.sizes[dim] for dim in _row_dims(dataset)}
    fields = sorted(dataset.data_vars, key=lambda name: len(set(dataset[name].dims) - set(rows)))
    labels = [name for name in dataset.coords if name not in dataset.dims]
    columns: list[tuple[str, Any]] = []
    for name in (*rows, *labels, *fields):
        for title, variable in _columns(dataset, name, rows):
            if variable.dtype.kind == "m":
                title, variable = f"{title}_hours", variable / np.timedelta64(1, "h")
            columns.append((title, _cells(variable.set_dims(rows).values.ravel(), variable.attrs)))
    # Scores such as the coverage are pure numbers, so one column can give the units of the rest.
    units = {name: dataset[name].attrs.get("units", "1") for name in fields}
    units = {name: unit for name, unit in units.items() if unit != "1"}
    titles = {f"{name}_units": unit for name, unit in units.items()}
    if len(set(units.values())) == 1:
        titles = {"units": next(iter(units.values()))}
    for title, unit in titles.items():
        columns.append((title, _cells(np.full(math.prod(rows.values()), unit, object), {})))
    if repeated := [
        title for title, count in Counter(title for title, _ in columns).items() if count > 1
    ]:
        raise InputError(f"The table would have two columns {repeated[0]!r}. Rename one first.")
    return pd.DataFrame(dict(columns))


def _with_valid_time(dataset: xr.Dataset) -> xr.Dataset:
    names = find_time_names(dataset)
    if names.valid or names.guessed or not (names.issue and names.lead):
        return dataset
    issued, lead = dataset[names.issue].variable, dataset[names.lead]
    if issued.dtype.kind != "M" or not (lead.dtype.kind == "m" or "units" in lead.attrs):
        return dataset
    return dataset.assign_coords(valid_time=issued + xr.Variable(lead.dims, as_durations(lead)))


def _columns(
    dataset: xr.Dataset, name: Hashable, rows: dict[Hashable, int]
) -> Iterator[tuple[str, xr.Variable]]:
    """One column of a variable for each label of its dimensions that do not make rows."""
    variable = dataset[name].variable.to_base_variable()
    others = [dim for dim in variable.dims if dim not in rows]
    for index in itertools.product(*(range(variable.sizes[dim]) for dim in others)):
        title = str(name)
        for dim, position in zip(others, index, strict=True):
            title += "" if title.endswith(str(dim)) else f"_{dim}"
            title += f"_{_label(dataset[dim].values[position])}"
        yield title, variable.isel(dict(zip(others, index, strict=True)))


def _label(value: Any) -> str:
    if isinstance(value, np.timedelta64):
        return format_duration(value)
    return f"{value:.7g}" if isinstance(value, np.floating) else str(value)


def _cells(values: np.ndarray, attrs: dict[str, Any]) -> Any:
    """Numbers and dates as they are; flags as their meanings, and all text as categories."""
    if "flag_values" in attrs and "flag_meanings" in attrs:
        meanings = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=False))
        return pd.Categorical(values).map(lambda flag: meanings.get(flag, str(flag)), "ignore")
    if values.dtype.kind in "biufM":
        return values
    text = pd.Categorical(values.astype(object))
    return text.map(
        lambda v: v.decode(errors="replace") if isinstance(v, bytes) else str(v), "ignore"
    )
