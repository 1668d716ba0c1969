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
from gridemos.io.reading.labelling.conventions import reforecast_years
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
    for key, coord in dataset.coords.variables.items():
        if _is_large_field(coord, key) and not counts_time(coord):
            coord.data = _lazily(contents.stored(str(key)), f"read-{key}-{token}")
        else:
            coord.load()
    variable.data = np.broadcast_to(np.float32("nan"), variable.shape)

    array = label(dataset, request, contents.source.path)
    stored_dims = tuple(map(str, variable.dims))
    stored, chunks = contents.stored(name), contents.stored_chunks(name)
    fragments = []
    for one_year, year in reforecast_years(array):
        own = as_requested(one_year, request, flatten=contents.source.format == "grib")
        squeezed = {dim: 0 for dim in stored_dims if dim not in own.dims} | year
        fragments += [
            Fragment(part, axes, stored, stored_dims, chunks, squeezed | fixed, token)
            for part, axes, fixed in _with_common_leads(own)
        ]
    return fragments


def _lazily(stored: StoredArray, name: str) -> da.Array:
    """One task a field, so that a coordinate which is repeated in time is not read whole."""
    outer, field = stored.shape[:-2], stored.shape[-2:]
    graph = {
        (name, *index, *(0,) * len(field)): (
            stored.__getitem__,
            (*(slice(i, i + 1) for i in index), *(slice(None),) * len(field)),
        )
        for index in np.ndindex(outer)
    }
    chunks = (*((1,) * size for size in outer), *((size,) for size in field))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * stored.ndim, stored.dtype))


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
