"""A cube from an xarray object that the user has opened or built."""

import numpy as np
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.cf.standard_names import stamp_times
from gridemos.errors import InputError
from gridemos.io.reading import ragged
from gridemos.io.reading.coordinates import extract, label
from gridemos.io.reading.packing import unpacked
from gridemos.io.reading.request import Request
from gridemos.io.reading.roles import settle_roles, warn_if_guessed
from gridemos.io.reading.variables import candidates_in, choose, speed_on_one_grid, with_coordinates

_UNNAMED = "values"


def read_object(obj: xr.DataArray | xr.Dataset, request: Request) -> xr.DataArray:
    """Its data stay as they are held, in NumPy or in Dask."""
    names: tuple[str, ...]
    if isinstance(obj, xr.DataArray):
        name = _UNNAMED if obj.name is None else str(obj.name)
        dataset, names = obj.to_dataset(name=name), (name,)
        if obj.dtype.kind not in "fiu":
            raise InputError(f"The array holds {obj.dtype} values, not numbers.")
    else:
        dataset = with_coordinates(obj, request.names)
        names = choose(candidates_in(dataset), request.variable)
    if ragged.is_ragged(dataset):
        return ragged.read_ragged([dataset], names, request)

    array, *others = (
        settle_roles(label(_unpacked(dataset, name), request), request) for name in names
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
