"""NetCDF 4 files, written by one process so that no worker ever waits for a file lock."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from gridemos.io.writing import durable
from gridemos.io.writing.zarr_chunks import ChunkFiles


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
