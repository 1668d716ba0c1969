"""What one file adds to a cube, and where in the cube that goes.

A *fragment* is one variable of one file: its labels, and a way to read its values.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.cube.axes import Axes, find_axes
from gridemos.cube.cf.names import find_time_names
from gridemos.errors import InputError
from gridemos.io.reading.formats.stored import Contents, StoredArray
from gridemos.io.reading.labelling.checks import as_requested
from gridemos.io.reading.labelling.coordinates import extract, label
from gridemos.io.reading.labelling.time_units import counts_time
from gridemos.io.reading.request import Request

#: Coordinates above this size are read from one file only, not from each.
_SHARED_COORDINATE_SIZE = 20_000


@dataclass(frozen=True, eq=False)
class Fragment:
    """A stored variable, or one run of it where the leads differ from run to run."""

    array: xr.DataArray  # for its labels; the values are never touched
    axes: Axes
    stored: StoredArray
    stored_dims: tuple[str, ...]
    stored_chunks: dict[str, int]
    fixed: dict[str, int]  # the index along each stored dimension that ``array`` lacks
    token: str

    @property
    def path(self) -> str:
        return self.stored.path


def fragments_of(contents: Contents, name: str, request: Request) -> list[Fragment]:
    """The fragments of a variable. Its file must be open."""
    token = tokenize(contents.source.path, name, _version(contents.source.path), repr(request))
    dataset = extract(contents.dataset, name)
    variable = dataset.variables[name]
    coords = {}
    for key, coord in dataset.coords.variables.items():
        if _is_large_field(coord, key) and not counts_time(coord):
            stored = contents.stored(str(key))
            lazy = _lazily(stored, f"read-{key}-{token}")
            coords[key] = xr.Variable(coord.dims, lazy, coord.attrs)
        else:
            coords[key] = xr.Variable(coord.dims, coord.values, coord.attrs, coord.encoding)
    blank = np.broadcast_to(np.float32("nan"), variable.shape)
    dataset = xr.Dataset({name: xr.Variable(variable.dims, blank, variable.attrs)}, coords)

    array = label(dataset, request, contents.source.path)
    array = as_requested(array, request, flatten=contents.source.format == "grib")
    stored_dims = tuple(map(str, variable.dims))
    squeezed = {dim: 0 for dim in stored_dims if dim not in array.dims}
    stored, chunks = contents.stored(name), contents.stored_chunks(name)
    return [
        Fragment(part, axes, stored, stored_dims, chunks, squeezed | fixed, token)
        for part, axes, fixed in _with_common_leads(array)
    ]


def _lazily(stored: StoredArray, name: str) -> da.Array:
    task = (stored.__getitem__, (slice(None),) * stored.ndim)
    meta = np.empty((0,) * stored.ndim, stored.dtype)
    chunks = tuple((size,) for size in stored.shape)
    return da.Array({(name, *(0,) * stored.ndim): task}, name, chunks, meta=meta)


def _version(path: str) -> object:
    """What changes when a local file is replaced, so that Dask does not reuse old results."""
    if not os.path.exists(path):
        return None
    status = os.stat(path)
    return status.st_mtime_ns, status.st_size


def _is_large_field(coord: xr.Variable, name: object) -> bool:
    limit = _SHARED_COORDINATE_SIZE * (1 if coord.ndim > 1 else 10)
    return coord.size > limit and coord.dtype.kind == "f" and name not in coord.dims


def _with_common_leads(array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Axes, dict[str, int]]]:
    """The array whole, or step by step where its leads differ from run to run."""
    names = find_time_names(array)
    if names.valid and array[names.valid].ndim == 2 and not (names.issue or names.lead):
        dim = min(array[names.valid].dims, key=array.sizes.__getitem__)
    else:
        try:
            yield array, find_axes(array), {}
            return
        except InputError:
            if not names.issue or array[names.issue].ndim != 1 or not _leads_vary(array):
                raise
        dim = array[str(names.issue)].dims[0]
    for index in range(array.sizes[dim]):
        part = array.isel({dim: index})
        yield part, find_axes(part), {str(dim): index}


def _leads_vary(array: xr.DataArray) -> bool:
    issue, valid, lead, _ = find_time_names(array)
    along = set(array[str(issue)].dims)
    return bool(along & set(array[lead or valid or str(issue)].dims))


@dataclass(frozen=True, eq=False)
class Placement:
    """The positions on an `Axis` of the steps of one fragment.

    ``dim`` is the fragment's own dimension, and None if it has one step and no dimension.
    """

    dim: str | None
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class Axis:
    """The runs, leads, members or stations of the joined cube, with one placement a fragment.

    ``dim`` is None if the cube has one step and no dimension.
    """

    dim: str | None
    size: int
    placements: list[Placement]

    @classmethod
    def absent(cls, fragments: int) -> "Axis":
        return cls(None, 1, [Placement(None, np.zeros(1, int))] * fragments)
