"""The values that a quantity can take, and the codes such as -999 that stand for missing ones."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import (
    Quantity,
    can_be_negative,
    describing_words,
    is_difference,
    quantity_of,
)
from gridemos.cube.cf.names import Labelled
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.units import conversion, is_speed, stated
from gridemos.cube.remedies import by_xarray
from gridemos.errors import InputError, warn

_Range = tuple[float, float]

_FASTEST = 150.0  # m/s: beyond any gust or jet stream, yet below 999 km/h
_FASTEST_IN_ANY_UNIT = _FASTEST * 3.6
_TEMPERATURES = (175.0, 360.0)  # K: leaves out -99 and 99 degC
_PRESSURES = (25_000.0, 115_000.0)  # Pa: from the highest summit to the deepest basin
_LARGEST = 1e19
# Packing and interpolation leave amounts and fractions a little below zero; codes lie further down.
_BELOW_ZERO = {"mm": -0.5, "mm h-1": -0.5, "%": -0.5}
_BUOY_CODES = (99.0, 99.9, 99.99)  # m/s
_CODES = (
    *(sign * code for sign in (1, -1) for code in (999, 999.9, 999.99, 9999, 9999.9, 9999.99)),
    *(sign * code for sign in (1, -1) for code in (8888, 32767, 99999, 99999.9, 999999, 9999999)),
    *(-99, -99.9, -99.99, -32768, 65535, 2147483647, -2147483647, 1e10, -1e10),
)
#: A field of any quantity may well be 999 or -99, but hardly one of the codes from here down.
HIGHEST_NEGATIVE_CODE = -999
_WIND = re.compile(r"wind|gust|\b(ws|wspd|ff|si|fg|10si|10fg)\d*m?\b")
_NOT_A_SPEED = re.compile(r"direction|\bdir\b|power|energy|stress|\brun\b")
# Quantities in K or Pa that do not keep to the range of air temperature or surface pressure.
_UNUSUAL = re.compile(
    r"potential|brightness|spread|depression|range|vapou?r|partial|cloud|pause|stress"
)


def valid_range(obj: Labelled | Quantity) -> tuple[float, float]:
    """The lowest and highest value that can be real, in the units of ``obj``."""
    quantity = quantity_of(obj)
    return _physical_range(quantity) or (_lowest(quantity), _LARGEST)


def largest_magnitude(obj: Labelled | Quantity) -> float:
    """The furthest from zero that a real value can lie."""
    return max(map(abs, valid_range(obj)))


def has_physical_range(obj: Labelled | Quantity) -> bool:
    """Whether `valid_range` alone keeps out codes such as -999. If not, use `mask_implausible`."""
    return _physical_range(quantity_of(obj)) is not None


def implausible(array: xr.DataArray) -> xr.DataArray:
    """Where values are present but cannot be real. NaN is missing, not implausible."""
    flags = _apply(_is_implausible, array, np.dtype(bool), quantity_of(array))
    flags.attrs = {}
    return flags


def mask_implausible(array: xr.DataArray, quantity: Quantity | None = None) -> xr.DataArray:
    """``array`` with NaN for missing-value codes and for values outside the physical range, lazily.

    Where there are none, the result may share its memory with ``array``. ``quantity`` is that of
    ``array``, if it is known already.
    """
    dtype = array.dtype if array.dtype.kind == "f" else np.dtype("f8")
    return _apply(_masked, array, dtype, quantity or quantity_of(array))


def masking_for(obj: Labelled | Quantity) -> Callable[[np.ndarray], np.ndarray]:
    """``mask_implausible`` as a function of plain arrays that hold the quantity of ``obj``."""
    quantity = quantity_of(obj)
    return partial(_masked, limits=valid_range(quantity), codes=_codes(quantity))


def without_negative_codes(values: np.ndarray) -> np.ndarray:
    """NaN for codes such as -9999, in values of any quantity."""
    codes = tuple(code for code in _CODES if code <= HIGHEST_NEGATIVE_CODE)
    return _masked(values, (-np.inf, np.inf), codes)


def is_code(values: np.ndarray) -> np.ndarray:
    """Where values are infinite, fill values or codes for missing ones, if they cannot be real."""
    return _is_implausible(values, (-_LARGEST, _LARGEST), _CODES)


def warn_of_implausible(
    array: xr.DataArray,
    what: str,
    *,
    nonnegative: bool = False,
    by_range: bool = False,
    quantity: Quantity | None = None,
) -> None:
    """Say how many values count as missing. Lazy data is not read.

    With ``by_range``, missing-value codes that lie inside the valid range are not counted.
    """
    if array.chunks is not None or array.dtype.kind not in "iuf" or not array.size:
        return
    quantity, values = quantity or quantity_of(array), array.values
    (low, high), codes = valid_range(quantity), () if by_range else _codes(quantity)
    low = max(low, 0.0) if nonnegative else low
    if _surely_plausible(values, (low, high), codes):
        return
    masked = values[_is_implausible(values, (low, high), codes)]
    if masked.size:
        examples = ", ".join(f"{value:g}" for value in np.unique(masked)[:3])
        warn(
            f"Left out {masked.size:,} of {values.size:,} {what} that are impossible for this "
            f"quantity{' and model' * nonnegative}, such as {examples}."
        )


def _apply(
    function: Callable, array: xr.DataArray, dtype: np.dtype, quantity: Quantity
) -> xr.DataArray:
    if array.dtype.kind not in "iuf":
        raise InputError(
            f"{array.name or 'The data'} holds {array.dtype} values, not numbers. Convert it with ",
            by_xarray(".astype(float)"),
            ", or select another variable.",
        )
    block = partial(function, limits=valid_range(quantity), codes=_codes(quantity))
    data = array.data
    if array.chunks is None:
        result = array.copy(deep=False, data=block(data))
    else:
        meta = np.empty((0,) * array.ndim, dtype)
        result = array.copy(deep=False, data=data.map_blocks(block, meta=meta))
    result.encoding = {key: v for key, v in array.encoding.items() if key == "grid_mapping"}
    return result


def _surely_plausible(values: np.ndarray, limits: _Range, codes: tuple[float, ...]) -> bool:
    """Whether the lowest and highest value rule out any implausible one, which is quick to tell."""
    least, most = (float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax))
    near = any(least - 1 - 1e-6 * abs(code) < code < most + 1 + 1e-6 * abs(code) for code in codes)
    return limits[0] <= least and most <= limits[1] and not near


def _is_implausible(values: np.ndarray, limits: _Range, codes: tuple[float, ...]) -> np.ndarray:
    # In half precision the limits themselves would overflow.
    values = np.asarray(values, np.result_type(values, np.float32))
    flags = np.asarray((values < limits[0]) | (values > limits[1]))
    if codes:
        # Every code is far from zero, so only large values are compared with each code.
        suspect = np.abs(values) >= 0.99 * min(map(abs, codes))
        suspects = values[suspect]
        hit = flags[suspect]
        for code in codes:
            hit |= np.abs(suspects - code) <= 3e-7 * abs(code)
        flags[suspect] = hit
    return flags


def _masked(values: np.ndarray, limits: _Range, codes: tuple[float, ...]) -> np.ndarray:
    as_wanted = values.dtype.kind == "f" and values.dtype.isnative
    if as_wanted and values.size and _surely_plausible(values, limits, codes):
        return values
    return np.where(_is_implausible(values, limits, codes), np.nan, values)


def _codes(quantity: Quantity) -> tuple[float, ...]:
    """Missing-value codes that lie inside the valid range."""
    units = stated(quantity.units)
    if not has_physical_range(quantity):
        return _CODES
    if units and is_speed(units) and (change := conversion("m s-1", units)):
        return tuple(sign * code * change[0] for code in _BUOY_CODES for sign in (1, -1))
    return () if units else (-99.0, -99.9)


def _lowest(quantity: Quantity) -> float:
    if quantity.known and quantity.kind in (Kind.AMOUNT, Kind.FRACTION) and not quantity.drawn:
        for units, lowest in _BELOW_ZERO.items():
            # A unit of 1 on an amount marks a transformed one.
            fits = quantity.units and (units == "%") == (quantity.kind is Kind.FRACTION)
            if fits and (change := conversion(units, str(quantity.units), water=True)):
                return lowest * change[0]
    return -_LARGEST


def _physical_range(quantity: Quantity) -> _Range | None:
    units, words = stated(quantity.units), describing_words(quantity)
    lowest = -1.0 if can_be_negative(quantity) or quantity.drawn else 0.0
    if units is None:
        if _WIND.search(words) and not _NOT_A_SPEED.search(words):
            return lowest * _FASTEST_IN_ANY_UNIT, _FASTEST_IN_ANY_UNIT
        return None
    if units == "okta":
        return None if quantity.drawn else (0.0, 8.0)  # 9 is the code for an obscured sky
    ranges = {"m s-1": (lowest * _FASTEST, _FASTEST)} if is_speed(units) else {}
    if not (is_difference(quantity) or _UNUSUAL.search(words)):
        ranges |= {"K": _TEMPERATURES, "Pa": _PRESSURES}
    for reference, (low, high) in ranges.items():
        if change := conversion(reference, units):
            scale, offset = change
            return low * scale + offset, high * scale + offset
    return None
