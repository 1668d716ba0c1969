"""The tables of a store: Zarr groups that grow by one row for each run or observation time."""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.errors import InputError
from gridemos.io.store.contents import Contents
from gridemos.io.writing.encoding import decode
from gridemos.io.writing.zarr_chunks import ChunkFiles, Index

_MOST_CASES = 2**16
# Small rows share a chunk, so that years of station forecasts are not a million files.
_MOST_SHARED_VALUES = 2**14
_MOST_SHARED_ROWS = 1024


def open_rows(contents: Contents, table: str, rows: np.ndarray | None = None) -> xr.Dataset:
    """Some rows of a table, or all of them: labels in memory, and fields lazily."""
    dim = contents.row_dimension(table)
    rows = np.arange(contents.length(table)) if rows is None else rows
    variables = {}
    for name, files in contents.arrays(table).items():
        attrs = dict(contents.attrs(f"{table}/{name}"))
        dims = attrs.pop("_ARRAY_DIMENSIONS")
        data: np.ndarray | da.Array
        if dim not in dims:
            data = files.read(tuple(slice(0, size) for size in files.shape))
        elif contents.is_label(table, name):
            data = read_rows(files, dims.index(dim), rows)
        else:
            data = _lazy_rows(files, dims.index(dim), rows, contents.version)
        variables[name] = xr.Variable(dims, data, attrs)
    stored = xr.Dataset(variables, attrs=dict(contents.attrs(table)))
    return decode(xr.decode_cf(stored, decode_timedelta=False, concat_characters=False))


def open_table(contents: Contents, table: str) -> xr.Dataset:
    """The predictions or the coefficients of every run, oldest first."""
    if table not in contents:
        raise InputError(
            f"The store {contents.root} holds no {table} yet: its first update is still running "
            "or did not finish."
        )
    return open_rows(contents, table, np.argsort(row_times(contents, table)))


def row_times(contents: Contents, table: str) -> np.ndarray:
    """The time that identifies each row that the table has ever been given."""
    if table not in contents:
        return np.empty(0, "M8[ns]")
    files = contents.arrays(table)[contents.layout[table]["key"]]
    seconds = files.read((slice(0, files.shape[0]),))
    return seconds.astype("i8").astype("M8[s]").astype("M8[ns]")


def read_rows(
    files: ChunkFiles, axis: int, rows: np.ndarray, box: tuple[slice, ...] | None = None
) -> np.ndarray:
    """Rows of an array, within ``box`` on its other axes. Each chunk is read once."""
    region = list(box or (slice(0, size) for size in files.shape))
    parts = []
    for group in _by_chunk(rows, files.chunks[axis]):
        first, end = (int(group.min()), int(group.max()) + 1) if group.size else (0, 0)
        region[axis] = slice(first, end)
        parts.append(files.read(tuple(region)).take(group - first, axis))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _by_chunk(rows: np.ndarray, rows_per_chunk: int) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(np.diff(rows // rows_per_chunk)) + 1)


def _lazy_rows(files: ChunkFiles, axis: int, rows: np.ndarray, version: object) -> da.Array:
    groups = _by_chunk(rows, files.chunks[axis])
    chunks = list(da.core.normalize_chunks(files.chunks, files.shape))
    chunks[axis] = tuple(group.size for group in groups)
    return da.map_blocks(
        partial(_read_block, files=files, axis=axis, groups=groups),
        name=f"stored-{tokenize(files, rows, version)}",
        chunks=tuple(chunks),
        meta=np.empty((0,) * len(chunks), files.dtype),
        dtype=files.dtype,
    )


def _read_block(
    files: ChunkFiles, axis: int, groups: list[np.ndarray], block_id: Index = ()
) -> np.ndarray:
    return read_rows(files, axis, groups[block_id[axis]], files.region(block_id))


def table_chunks(variable: xr.Variable, row: Hashable, space: Sequence[str]) -> tuple[int, ...]:
    """Chunks for an array that grows along ``row``. Only the dimensions ``space`` are cut.

    The chunks follow from the shape alone, so they do not depend on those of the first forecast.
    """
    sizes = {dim: size for dim, size in variable.sizes.items() if dim != row}
    rows = min(max(_MOST_SHARED_VALUES // math.prod(sizes.values()), 1), _MOST_SHARED_ROWS)
    cut = [dim for dim in space if dim in sizes]
    for dim in cut:
        while sizes[dim] > 1 and math.prod(sizes[each] for each in cut) > _MOST_CASES:
            sizes[dim] = (sizes[dim] + 1) // 2
    return tuple(sizes.get(dim, rows) for dim in variable.dims)
