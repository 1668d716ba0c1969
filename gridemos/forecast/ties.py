"""When two values count as equal, although a conversion or unpacking has rounded them apart."""

import numpy as np

from gridemos.cube.cf.units import stated

#: A few roundings in single precision, as a share of the value. No instrument is this exact.
_RELATIVE_MARGIN = 3e-7
#: A temperature near 0 degC may have been stored in kelvin, and has the rounding error of 273.
_ABSOLUTE_ZERO = {"degC": -273.15, "degF": -459.67}


def tie_margin(units: str | None, values: np.ndarray) -> np.ndarray:
    """How far another value may lie from each of ``values`` and still be equal to it."""
    size = np.abs(values, dtype=float) - _ABSOLUTE_ZERO.get(stated(units) or "", 0.0)
    return np.where(np.isfinite(size), _RELATIVE_MARGIN * size, 0.0)


def highest_tie(units: str | None, values: np.ndarray) -> np.ndarray:
    """The highest value that is equal to each of ``values``. Only a higher one exceeds it."""
    return values + tie_margin(units, values)


def exceeds(units: str | None, values: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Whether ``values`` are strictly above ``threshold``."""
    return values > highest_tie(units, threshold)
