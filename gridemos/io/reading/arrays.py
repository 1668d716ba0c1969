"""A cube from NetCDF, Zarr or GRIB files, or from an xarray object."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.cf.standard_names import stamp_times
from gridemos.errors import Either, InputError, warn
from gridemos.io.reading.formats.grib import open_grib
from gridemos.io.reading.formats.netcdf import open_netcdf
from gridemos.io.reading.formats.packing import unpacked
from gridemos.io.reading.formats.stored import Contents
from gridemos.io.reading.formats.zarr import open_zarr
from gridemos.io.reading.joining.fragments import Fragment, fragments_of
from gridemos.io.reading.joining.join import join
from gridemos.io.reading.labelling.checks import as_requested, warn_if_guessed
from gridemos.io.reading.labelling.coordinates import extract, label
from gridemos.io.reading.request import Request, listing
from gridemos.io.reading.sources import Source, naming
from gridemos.io.reading.tables import ragged
from gridemos.io.reading.variables import (
    candidates_in,
    choose,
    speed_from,
    speed_on_one_grid,
    with_coordinates,
)

_OPENERS: dict[str, Callable] = {"netcdf": open_netcdf, "zarr": open_zarr, "grib": open_grib}
_UNNAMED = "__xarray_dataarray_variable__"  # what xarray stores an array with no name as


def read_files(sources: Sequence[Source], request: Request) -> xr.DataArray:
    """The lazy cube in some files. Each is opened once, unless the first ones lack the variable."""
    found: dict[str, dict] = {}
    fragments: dict[tuple[Source, str], list[Fragment]] = {}
    files_with: dict[str, list[Source]] = {}
    is_ragged = False
    chosen_so_far: tuple[str, ...] = ()
    for source in sources:
        for contents in _open(source, request):
            own = candidates_in(contents.dataset)
            for name in own:
                files_with.setdefault(name, []).append(source)
            if own.keys() - found.keys():
                found = own | found
                chosen_so_far = _choice_so_far(found, request)
            if ragged.is_ragged(contents.dataset):
                is_ragged = True
                continue
            for name in set(chosen_so_far) & set(own):
                with naming(source.path):
                    fragments[source, name] = fragments_of(contents, name, request)

    with naming(sources[0].path + (f" and {len(sources) - 1} more" if sources[1:] else "")):
        names = choose(found, request.variable)
    unused = set(sources).difference(*(files_with[name] for name in names))
    if unused:
        paths = sorted(source.path for source in unused)
        warn(
            f"{len(paths)} of {len(sources)} files lack {listing(names)} and were left out: "
            f"{listing(paths, 3)}."
        )
    if is_ragged:
        datasets = (c.dataset for s in sources if s not in unused for c in _open(s, request))
        return ragged.read_ragged(datasets, names, request)

    for name in names:
        for source in files_with[name]:
            if (source, name) not in fragments:
                for contents in _open(source, request):
                    if name in contents.dataset.data_vars:
                        with naming(source.path):
                            fragments[source, name] = fragments_of(contents, name, request)
    variables = [
        [p for source in files_with[name] for p in fragments[source, name]] for name in names
    ]
    warn_if_guessed(variables[0][0].array)
    array, *others = join(variables, ensemble=request.ensemble)
    if others:
        return speed_from(array, others[0], observed=not request.ensemble)
    return array.rename(None) if array.name == _UNNAMED else array


def _open(source: Source, request: Request) -> Iterator[Contents]:
    with naming(source.path), _OPENERS[source.format](source) as opened:
        for contents in opened:
            if "gridemos_kind" in contents.dataset.attrs and request.variable is None:
                raise InputError(
                    "This is a result of gridemos, not input. ",
                    Either("Read it with open_result.", "gridemos inspect says what it holds."),
                )
            yield dataclasses.replace(
                contents, dataset=with_coordinates(contents.dataset, request.names)
            )


def _choice_so_far(found: dict[str, dict], request: Request) -> tuple[str, ...]:
    try:
        return choose(found, request.variable)
    except InputError:
        return ()  # a later file may settle it


def read_object(obj: xr.DataArray | xr.Dataset, request: Request) -> xr.DataArray:
    """The cube in an xarray object. Its data stay as they are held, in NumPy or in Dask."""
    names: tuple[str, ...]
    if isinstance(obj, xr.DataArray):
        name = "values" if obj.name is None else str(obj.name)
        dataset, names = obj.to_dataset(name=name), (name,)
        if obj.dtype.kind not in "fiu":
            raise InputError(f"The array holds {obj.dtype} values, not numbers.")
    else:
        dataset = with_coordinates(obj, request.names)
        names = choose(candidates_in(dataset), request.variable)
    if ragged.is_ragged(dataset):
        return ragged.read_ragged([dataset], names, request)

    array, *others = (
        as_requested(label(_unpacked(dataset, name), request), request) for name in names
    )
    if others:
        array = speed_on_one_grid(array, others[0], observed=not request.ensemble)
    warn_if_guessed(array)
    array = stamp_times(array)
    valid = find_time_names(array).valid
    if not request.ensemble and valid and array[valid].ndim == 1:
        (dim,) = array[valid].dims
        array = array if dim in array.coords else array.swap_dims({dim: valid})
    axes = find_axes(array)
    for dim, labels in ((axes.run, axes.valid_time[:, 0]), (axes.lead, axes.leads)):
        if dim and (labels[1:] < labels[:-1]).any():
            array = array.isel({dim: np.argsort(labels)})
    return array.rename(None) if isinstance(obj, xr.DataArray) and obj.name is None else array


def _unpacked(dataset: xr.Dataset, name: str) -> xr.Dataset:
    dataset = extract(dataset, name)
    return dataset.assign({name: unpacked(dataset.variables[name])})
