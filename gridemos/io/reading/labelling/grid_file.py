"""Positions from a file of their own, as ICON's native grid needs: the option ``grid``."""

from typing import Any

import numpy as np
import xarray as xr

from gridemos.errors import InputError
from gridemos.io.reading.formats.grib import open_grib
from gridemos.io.reading.formats.netcdf_zarr import open_netcdf, open_zarr
from gridemos.io.reading.labelling.coordinates import space_dims
from gridemos.io.reading.request import listing
from gridemos.io.reading.sources import list_sources, naming

# The last names are those of the DWD's CLAT and CLON in GRIB, without and with its own tables.
_NAMES = {
    "latitude": ("clat", "latitude", "lat", "xlat", "tlat", "parameter_191_1"),
    "longitude": ("clon", "longitude", "lon", "xlong", "tlon", "parameter_191_2"),
}
_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}


def with_grid(array: xr.DataArray, grid: Any) -> xr.DataArray:
    """``array`` with the latitude and longitude of each cell from the files ``grid``."""
    dims = space_dims(array)[1]
    shape = tuple(array.sizes[dim] for dim in dims)
    found: dict[str, np.ndarray] = {}
    for source in list_sources(grid):
        opener = {"netcdf": open_netcdf, "zarr": open_zarr, "grib": open_grib}.get(source.format)
        if opener is None:
            raise InputError(f"The grid file {source.path} is not NetCDF, Zarr or GRIB.")
        with naming(source.path), opener(source) as opened:
            for contents in opened:
                present = {str(name).lower(): str(name) for name in contents.dataset.variables}
                for kind, usual in _NAMES.items():
                    if name := next((present[key] for key in usual if key in present), None):
                        stored = contents.stored(name)
                        values = stored[(slice(None),) * stored.ndim].squeeze()
                        units = str(contents.dataset[name].attrs.get("units"))
                        found[kind] = np.degrees(values) if units.startswith("rad") else values
    if len(found) < 2:
        raise InputError(
            f"Found no {listing(sorted(_NAMES.keys() - found.keys()))} in the grid file {grid}. "
            "Give one that holds clat and clon, or both GRIB files CLAT and CLON."
        )
    if any(values.shape != shape for values in found.values()):
        raise InputError(
            f"The grid file {grid} has {found['latitude'].shape} cells and the data have {shape}. "
            "Give the grid on which the model ran."
        )
    return array.assign_coords(
        {k: (dims, v, {"standard_name": k, "units": _UNITS[k]}) for k, v in found.items()}
    )
