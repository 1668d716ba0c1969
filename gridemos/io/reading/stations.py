"""The coordinate that names stations."""

from collections.abc import Sequence

import xarray as xr

from gridemos.cube.cf.names import Labelled
from gridemos.cube.space.station_matching import sites_of
from gridemos.errors import InputError
from gridemos.io.reading.request import listing


def station_label(obj: Labelled, location: Sequence[str]) -> str | None:
    """The station ids along the one location dimension, or the id of a single site."""
    if len(location) > 1:
        return None
    # Positions are no labels, and those of an unstructured grid are costly to read.
    floats = [name for name, coord in obj.coords.variables.items() if coord.dtype.kind == "f"]
    return next(iter(sites_of(obj.drop_vars(floats), tuple(location)).ids), None)


def mark_stations(array: xr.DataArray, name: str) -> xr.DataArray:
    """Make ``name`` the coordinate by which stations are matched."""
    if name not in array.coords or array[name].ndim > 1:
        raise InputError(
            f"station={name!r} is not a list of labels. Choose from: {listing(array.coords)}."
        )
    array = array.copy(deep=False)
    for key, coord in array.coords.variables.items():
        others = {k: v for k, v in coord.attrs.items() if k != "cf_role"}
        coord.attrs = others | ({"cf_role": "timeseries_id"} if key == name else {})
    return array
