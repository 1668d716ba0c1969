"""Between the user's dimension order and the one that the array code expects."""

from typing import Any

import xarray as xr

from gridemos.cube.axes import Axes

#: A NumPy or a Dask array.
Array = Any


def to_canonical(array: xr.DataArray | xr.Variable, axes: Axes) -> Array:
    """The data in canonical order: (other dims, run, lead, extra dims, location dims).

    A dimension that ``array`` lacks gets length one.
    """
    variable = array.variable if isinstance(array, xr.DataArray) else array
    present = [dim for dim in axes.case_dims if dim in variable.dims]
    data = variable.to_base_variable().transpose(..., *present).data
    if len(present) == len(axes.case_dims):
        return data
    return data[(..., *(slice(None) if dim in present else None for dim in axes.case_dims))]


def from_canonical(data: Array, axes: Axes, leading: tuple[str, ...] = ()) -> xr.Variable:
    """Name canonical data, without the run or lead axis where the cube has none."""
    if None in axes.case_dims:
        data = data[(..., *(slice(None) if dim else 0 for dim in axes.case_dims))]
    return xr.Variable((*leading, *(dim for dim in axes.case_dims if dim)), data)
