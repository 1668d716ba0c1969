"""NetCDF 4 files, and the changes of layout that other tools need in them.

One process writes a file, so that no worker ever waits for a file lock.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from gridemos.cube.cf.names import split_space
from gridemos.io.writing import durable
from gridemos.io.writing.zarr_files import ChunkFiles

#: On a coordinate that has left its dimension: the name of that dimension in the file.
_LABELS = "gridemos_labels_dimension"
#: On a transposed field: its dimensions as they were given.
_ORDER = "gridemos_dimension_order"
_MOST_DIMENSIONS_IN_CDO = 4


def write_netcdf(
    path: Path,
    variables: Mapping[str, xr.Variable],
    attrs: Mapping[str, Any],
    staged: Mapping[str, ChunkFiles],
) -> None:
    """Write encoded variables. Those in ``staged`` are copied from there, a chunk at a time."""
    in_memory = {
        name: _as_characters(variable.compute())
        for name, variable in variables.items()
        if name not in staged
    }
    try:
        # HDF5 is not thread-safe, and other threads may be reading through xarray.
        with HDF5_LOCK, netCDF4.Dataset(path, "w", format="NETCDF4") as file:
            file.setncatts(attrs)
            for name, variable in {**variables, **in_memory}.items():
                _add(file, name, variable, staged.get(name))
    except RuntimeError as error:
        raise OSError(f"{error}; the disk may be full") from error
    durable.sync_file(path)


def _add(file: Any, name: str, variable: xr.Variable, staged: ChunkFiles | None) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    attrs = dict(variable.attrs)
    # Only integers are compressed: flags and counts shrink a hundredfold, and floats hardly.
    compress = variable.dtype.kind in "iu" and variable.size > 4096
    created = file.createVariable(
        name,
        np.dtype(variable.dtype.str),
        variable.dims,
        fill_value=attrs.pop("_FillValue", False),
        chunksizes=staged.chunks if staged and staged.chunks else None,
        compression="zlib" if compress else None,
        complevel=1,
    )
    created.setncatts(attrs)
    created.set_auto_maskandscale(False)
    created.set_auto_chartostring(False)
    if staged is not None:
        if staged.chunks:
            created.set_var_chunk_cache(size=2**20)
        for index in staged.indices():
            region = staged.region(index)
            created[region or ...] = staged.read(region)
    elif variable.size:
        created[...] = variable.values


def _as_characters(variable: xr.Variable) -> xr.Variable:
    """Text as characters: HDF5 can crash on NetCDF strings in a file that is open twice."""
    if variable.dtype.kind not in "SU":
        return variable
    values, attrs = variable.values, dict(variable.attrs)
    if values.dtype.kind == "U":
        values = np.asarray(np.char.encode(values, "utf-8"))
        attrs["_Encoding"] = "utf-8"
    width = max(values.dtype.itemsize, 1)
    characters = values.astype(f"S{width}").reshape(-1).view("S1").reshape(*values.shape, width)
    return xr.Variable((*variable.dims, f"string{width}"), characters, attrs)


def arrange(dataset: xr.Dataset) -> xr.Dataset:
    """The same values, laid out for CF and cdo."""
    return _with_monotonic_axes(_with_time_first(dataset))


def free_level_axes(
    dataset: xr.Dataset, variables: dict[str, xr.Variable], attrs: dict[str, Any]
) -> None:
    """Take a scalar height off gridded fields that need cdo's one level axis for something else.

    cdo reads leads or quantiles as levels, and skips the field if a height has claimed that axis.
    """
    heights = [
        str(name)
        for name, coord in dataset.coords.items()
        if not coord.ndim and ("positive" in coord.attrs or coord.attrs.get("axis") == "Z")
    ]
    for name, field in dataset.data_vars.items() if heights else ():
        _, other, grid = _split_dims(dataset, field)
        if len(grid) == 2 and other:
            listed = variables[str(name)].attrs.pop("coordinates").split()
            if rest := [each for each in listed if each not in heights]:
                variables[str(name)].attrs["coordinates"] = " ".join(rest)
            # Some variable must still list the height, or xarray and iris would read it as data.
            holder = next((variables[dim].attrs for dim in grid if dim in variables), attrs)
            named = {*holder.get("coordinates", "").split(), *heights}
            holder["coordinates"] = " ".join(sorted(named))


def restore(dataset: xr.Dataset) -> xr.Dataset:
    """The layout before `arrange`."""
    for name, variable in dict(dataset.variables).items():
        if dim := variable.attrs.pop(_LABELS, None):
            dataset = dataset.swap_dims({dim: name})
    for name in list(dataset.data_vars):
        order = dataset.variables[name].attrs.pop(_ORDER, "").split()
        if order and set(order) == set(dataset[name].dims):
            dataset = dataset.assign({name: dataset.variables[name].transpose(*order)})
    return dataset


def _split_dims(dataset: xr.Dataset, field: xr.DataArray) -> tuple[tuple, tuple, tuple]:
    """A field's time dimension if it has one, its other dimensions, and those of its locations."""
    indexes = {dim: dataset.indexes[dim] for dim in field.dims if dim in dataset.indexes}
    time = tuple(
        dim
        for dim, index in indexes.items()
        if index.dtype.kind == "M" or isinstance(index, xr.CFTimeIndex)
    )[:1]
    return time, *split_space(dataset, [dim for dim in field.dims if dim not in time])


def _with_time_first(dataset: xr.Dataset) -> xr.Dataset:
    """Transpose gridded fields to the one order that cdo reads: time, other dimension, grid."""
    for name, field in dict(dataset.data_vars).items():
        time, other, grid = _split_dims(dataset, field)
        order = (*time, *other, *grid)
        if len(grid) == 2 and field.ndim <= _MOST_DIMENSIONS_IN_CDO and order != field.dims:
            moved = field.variable.transpose(*order)
            moved.attrs = {**moved.attrs, _ORDER: " ".join(map(str, field.dims))}
            dataset = dataset.assign({name: moved})
    return dataset


def _with_monotonic_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Make unsorted numbers, such as station ids, labels beside a dimension, as CF demands."""
    for dim, index in dict(dataset.indexes).items():
        ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
        text = index.dtype.kind in "OSU" and not isinstance(index, xr.CFTimeIndex)
        if dim in dataset.dims and not text and not (ordered and index.is_unique):
            renamed = f"{dim}_index"
            dataset = dataset.drop_indexes([dim]).rename_dims({dim: renamed}).copy(deep=False)
            dataset.variables[dim].attrs[_LABELS] = renamed
            dataset.variables[dim].attrs.pop("axis", None)
    return dataset
