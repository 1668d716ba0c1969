"""An ensemble of which only the mean and the standard deviation are known."""

import math
import re

import numpy as np
import xarray as xr

from gridemos.cube.axes import MOMENT_PAIR
from gridemos.cube.cf.metadata import Quantity, quantity_of, with_sources
from gridemos.cube.cf.names import find_member, find_time_names
from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.cf.valid_range import largest_magnitude, mask_implausible, warn_of_implausible
from gridemos.cube.comparability import same_quantity
from gridemos.cube.remedies import by_xarray
from gridemos.errors import InputError, warn


def from_moments(mean: xr.DataArray, sd: xr.DataArray) -> xr.DataArray:
    """Make a forecast from the mean and the standard deviation of an ensemble.

    It can be fitted, calibrated, predicted, tuned and kept in a daily store. What needs the
    members themselves is refused: groups, ``power``, ``gev0``, switching models, and the products
    and scores of the raw ensemble.

    Parameters
    ----------
    mean
        The ensemble mean. The result takes its name, attributes and coordinates.
    sd
        The standard deviation, not the variance, on the same dimensions and labels. If it states
        other units it is converted. A negative value counts as missing.

    Returns
    -------
    xarray.DataArray
        The two values mean ∓ sd / √2 along ``moment_pair``. They have exactly that mean and
        standard deviation, and keep them through a change of units. Dask arrays stay lazy.

    Examples
    --------
    >>> import gridemos
    >>> fc, obs = gridemos.datasets.synthetic_stations()
    >>> mean, sd = fc.mean("realization", keep_attrs=True), fc.std("realization", ddof=1)
    >>> kept = gridemos.from_moments(mean, sd)
    >>> sorted(kept.emos.calibrate(obs))
    ['status', 'tn_location', 'tn_scale']
    """
    for name, array in (("mean", mean), ("sd", sd)):
        if not isinstance(array, xr.DataArray):
            raise InputError(f"The {name} is a {type(array).__name__}. Give it as a DataArray.")
        if (member := find_member(array)) in array.dims and array.sizes[member] > 1:
            raise InputError(f"The {name} has members along {member!r}. Calibrate those directly.")
    mean, sd = (_without_member(array) for array in (mean, sd))
    _require_same_cases(mean, sd)
    quantity = quantity_of(mean)
    _warn_of_names(quantity, quantity_of(sd))
    warn_of_implausible(mean, "ensemble means", quantity=quantity)
    centre = mask_implausible(mean, quantity).variable.astype("f8")
    deviation = _in_units(sd, quantity.units).transpose(*centre.dims)
    usable = (deviation >= 0) & (deviation <= largest_magnitude(quantity))
    if deviation.chunks is None and (refused := int((deviation.notnull() & ~usable).sum())):
        warn(f"Left out {refused:,} standard deviations that are negative or impossibly large.")
    half_gap = deviation.where(usable) / math.sqrt(2)
    pair = xr.Variable.concat([centre - half_gap, centre + half_gap], MOMENT_PAIR)
    pair = pair if pair.chunks is None else pair.chunk({MOMENT_PAIR: -1})
    attrs = {"standard_name": "realization", "long_name": "mean minus and plus sd / sqrt(2)"}
    result = xr.DataArray(pair.data, mean.coords, pair.dims, attrs=mean.attrs)
    result = result.assign_coords({MOMENT_PAIR: (MOMENT_PAIR, np.array([-1, 1], "i4"), attrs)})
    result.name = mean.name
    result.encoding = {key: v for key, v in mean.encoding.items() if key == "grid_mapping"}
    return with_sources(result, mean, sd)


def _without_member(array: xr.DataArray) -> xr.DataArray:
    """Some files label a mean as one member."""
    member = find_member(array)
    if member in array.dims:
        return array.isel({member: 0}, drop=True)
    return array.drop_vars(member) if member else array


def _require_same_cases(mean: xr.DataArray, sd: xr.DataArray) -> None:
    same = dict(mean.sizes) == dict(sd.sizes) and all(
        index.equals(sd.indexes[name]) for name, index in mean.indexes.items() if name in sd.indexes
    )
    if not same:
        raise InputError(
            f"The mean {dict(mean.sizes)} and the sd {dict(sd.sizes)} differ in their dimensions "
            "or labels. Give them the same, for example with ",
            (by_xarray(".reindex_like(...)"), "."),
        )
    times = find_time_names(mean)[:3]
    for name, own in mean.coords.variables.items():
        other = sd.coords.variables.get(name)
        # A scalar label may be what tells the two apart, as after .sel(statistic="mean").
        places_cases = own.ndim or name in times or own.dtype.kind == "f"
        if other is None or not places_cases or own.chunks or other.chunks:
            continue
        if not own.to_base_variable().broadcast_equals(other.to_base_variable()):
            raise InputError(f"The mean and the sd differ in {name!r}. Give them the same cases.")


def _warn_of_names(mean: Quantity, sd: Quantity) -> None:
    """Say so where the names show that the wrong variables were given."""
    words = [f"{each.name} {each.long_name}".lower().replace("_", " ") for each in (mean, sd)]
    spread = [bool(re.search(r"\b(sd|std|stdev|spread|standard deviation)\b", w)) for w in words]
    if spread[0] and not spread[1]:
        warn(f"The mean is {mean.label!r} and the sd {sd.label!r}. Are the two swapped?")
    elif re.search(r"\b(var|variance)\b", words[1]) and not (spread[1] or stated(sd.units)):
        warn(f"{sd.label!r} was taken for the sd. If it is a variance, take its square root.")
    elif all(each.known and each.known.label for each in (mean, sd)) and not same_quantity(
        mean, sd
    ):
        warn(f"The mean is of {mean.label!r} and the sd of another quantity, {sd.label!r}.")


def _in_units(sd: xr.DataArray, units: str | None) -> xr.Variable:
    """A deviation is a difference, so it takes the factor between two units but not the offset."""
    if sd.dtype.kind not in "iuf":
        raise InputError(f"The sd holds {sd.dtype} values. Give it numbers.")
    own, units = stated(sd.attrs.get("units")), stated(units)
    change = conversion(own, units, water=True) if own and units else (1.0, 0.0)
    if change is None:
        raise InputError(
            f"The sd is in {own} and the mean in {units}. If it is a variance, take its square "
            "root; otherwise correct its units."
        )
    return sd.variable.astype("f8") * change[0]
