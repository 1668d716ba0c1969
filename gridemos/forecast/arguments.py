"""Check the thresholds, levels and other numbers that products and scores are asked for."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridemos.cube.cf.metadata import in_units_of, quantity_of
from gridemos.cube.cf.units import convert
from gridemos.cube.remedies import by_xarray
from gridemos.errors import InputError, Option
from gridemos.forecast.broadcasting import over_cases

#: A number, a list of them, or a DataArray, which broadcasts by name and may be lazy.
Values = ArrayLike | xr.DataArray


def as_numbers(values: Any, what: str) -> Any:
    """A DataArray or Dask array as it is, and anything else as a NumPy array of floats."""
    if hasattr(values, "magnitude"):
        raise InputError(
            f"{what} is a quantity with its own units. Pass plain numbers, or a DataArray with "
            f"the attribute 'units'."
        )
    try:
        array = values if isinstance(values, xr.DataArray | da.Array) else np.asanyarray(values)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise InputError(
            f"{what} must be a number, a list or array of numbers, or a DataArray of them, "
            f"not {repr(values)[:60]}."
        )
    array = array if array.dtype.kind == "f" else array.astype(float)
    return np.ma.filled(array, np.nan) if isinstance(array, np.ndarray) else array


def whole_number(value: Any, what: str, lowest: int) -> int:
    """``value``, if it is an integer from ``lowest`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise InputError(Option(what), f" must be a whole number from {lowest} up, not {value!r}.")
    return int(value)


def factor_and_offset(source: str, target: str | None) -> tuple[float, float]:
    """What takes a value from one unit to another. Units of different quantities are refused."""
    zero, one = convert(xr.DataArray([0.0, 1.0], attrs={"units": source}), target).values
    return float(one - zero), float(zero)


def require_aligned(arrays: Mapping[str, xr.DataArray]) -> None:
    """Refuse arrays whose shared dimensions differ in length or labels."""
    try:
        xr.align(*arrays.values(), join="exact", copy=False)
    except ValueError as error:
        found = " and ".join(f"{name} {dict(array.sizes)}" for name, array in arrays.items())
        raise InputError(
            f"The lengths or labels of {found} differ along a dimension that they share. "
            "Give them the same, for example with ",
            by_xarray(".sel(...)"),
            " or .reindex_like(...).",
        ) from error


def as_thresholds(values: Values, cases: xr.DataArray) -> xr.DataArray:
    """Values of the forecast quantity, in its units."""
    quantity = quantity_of(cases)
    attrs = quantity.variable_attrs() | {"long_name": f"threshold of {quantity.label}"}
    attrs.pop("cell_methods", None)
    return _with_coordinate(in_units_of(values, cases), cases, "threshold", attrs)


def as_levels(
    values: Values, cases: xr.DataArray, name: str = "quantile", *, ends: bool = True
) -> xr.DataArray:
    """Probabilities, with or without the ``ends`` 0 and 1."""
    long_name = "quantile level" if name == "quantile" else f"nominal {name}"
    levels = _with_coordinate(values, cases, name, {"long_name": long_name, "units": "1"})
    checked = over_cases(partial(_probabilities, long_name, ends), levels.variable)
    return levels.copy(deep=False, data=checked.data)


def _probabilities(what: str, ends: bool, levels: np.ndarray) -> np.ndarray:
    wrong = (levels < 0) | (levels > 1) if ends else (levels <= 0) | (levels >= 1)
    if wrong.any():
        raise InputError(
            f"A {what} must lie {'' if ends else 'strictly '}between 0 and 1, but is "
            f"{levels[wrong].flat[0]:g}. For 90%, pass 0.9."
        )
    return levels.astype(float, copy=False)


def _with_coordinate(
    values: Values, cases: xr.DataArray, name: str, attrs: dict[str, str]
) -> xr.DataArray:
    """As a DataArray that broadcasts with the cases, labelled by its own values if it is a list."""
    array = as_numbers(values, name)
    if name in cases.dims:
        raise InputError(f"The forecast has a dimension {name!r} of its own. Rename it first.")
    if not isinstance(array, xr.DataArray):
        if array.ndim > 1 or array.size == 0:
            raise InputError(
                f"{name} must be a number or a flat list of at least one, but has the shape "
                f"{array.shape}. For one value a case or a location, pass a DataArray."
            )
        array = xr.DataArray(array, dims=[name] * array.ndim)
        if array.chunks is None and (array.isnull().any() or np.unique(array).size < array.size):
            raise InputError(
                f"The values of {name} label the result, so they must be distinct and not NaN, "
                f"but are {array.values}. For one value a case, pass a DataArray."
            )
    require_aligned({"the forecast": cases, name: array})
    if array.chunks is None and array.ndim < 2 and not set(array.dims) & set(cases.dims):
        label = xr.Variable(array.dims, array.values.astype(float), attrs, {"_FillValue": None})
        return array.assign_coords({name: label})
    return array
