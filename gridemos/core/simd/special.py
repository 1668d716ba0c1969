"""Special functions on lanes, without branches: a range reduction, then a polynomial.

Each polynomial interpolates its function at Chebyshev points, and is worked out while compiling.
Relative errors are near 1e-6 in single precision and below 1e-12 in double.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from gridemos.core.simd.lanes import (
    Lanes,
    Number,
    by_precision,
    clip,
    nearest_power_of_two,
    split_exponent,
    where,
)

ROOT_2 = math.sqrt(2)
ROOT_PI = math.sqrt(math.pi)
ROOT_2PI = ROOT_2 * ROOT_PI
LOG_2PI = math.log(2 * math.pi)
_LOG_2 = math.log(2)
_MILLS_PIVOT = 4.0


def horner(x: Lanes, coefficients: Sequence[float]) -> Number:
    """Σ coefficients[k] xᵏ."""
    total: Number = 0.0
    for coefficient in reversed(coefficients):
        total = total * x + float(coefficient)
    return total


def _interpolate(
    function: Callable[[Any], Any], x: Lanes, domain: tuple[float, float], degrees: tuple[int, int]
) -> Lanes:
    fitted = Chebyshev.interpolate(function, by_precision(*degrees), domain)
    coefficients: list[Any] = fitted.convert(kind=Polynomial).coef.tolist()
    if len(coefficients) <= 8:
        return horner(x, coefficients)
    # Two half-length chains keep the processor busier than one.
    square = x * x
    return horner(square, coefficients[::2]) + horner(square, coefficients[1::2]) * x


def exp(x: Lanes, rate: float = 1.0, factor: float = 1.0) -> Lanes:
    """factor × exp(rate x), at no cost for the constants.

    It levels off far from zero, early enough that products of two stay normal numbers.
    """
    limits = sorted(limit / rate for limit in by_precision((-36.0, 80.0), (-300.0, 700.0)))
    x = clip(x, *limits)
    k, power = nearest_power_of_two(x * (rate / _LOG_2))
    reach = 0.35 / abs(rate)
    rest = x - k * (_LOG_2 / rate)
    return _interpolate(lambda r: factor * np.exp(rate * r), rest, (-reach, reach), (5, 9)) * power


def _log(x: Lanes, above_one: Lanes | None) -> Lanes:
    mantissa, exponent = split_exponent(x)
    rest = mantissa - 1.0
    if above_one is not None:
        rest = where(abs(exponent) > 0.0, rest, above_one)
    s = rest / (rest + 2.0)
    series = _interpolate(lambda t: 2 * np.arctanh(t**0.5) / t**0.5, s * s, (0, 0.03), (2, 6))
    return exponent * _LOG_2 + s * series


def log(x: Lanes) -> Lanes:
    """log x, for positive x only."""
    return _log(x, None)


def log1p(x: Lanes) -> Lanes:
    """log(1 + x), for x above −1 only."""
    return _log(x + 1.0, x)


def mills(x: Lanes, rate: float = 1.0, factor: float = 1.0) -> Lanes:
    """Mills' ratio (1 − Φ) / φ at rate × x, from zero up, times a factor. Constants are free."""
    pivot = _MILLS_PIVOT / rate

    def stretched(t: Any) -> Any:
        at = _MILLS_PIVOT * (1 + t) / (1 - t)
        return erfcx(at / ROOT_2) * ROOT_PI / ROOT_2 * (at + _MILLS_PIVOT) * factor / rate

    inverse = 1.0 / (x + pivot)
    return _interpolate(stretched, 1.0 - 2 * pivot * inverse, (-1, 1), (7, 17)) * inverse


def density(x: Lanes) -> Lanes:
    """φ(x)."""
    return exp(x * x, -0.5, 1 / ROOT_2PI)


def upper_tail(x: Lanes, density_at_x: Lanes) -> Lanes:
    """1 − Φ(x)."""
    beyond = density_at_x * mills(abs(x))
    return where(x < 0.0, 1.0 - beyond, beyond)


class Mass(NamedTuple):
    """Φ(x) and φ(x), both times exp(``lift`` / 2), so that they do not vanish for negative x."""

    lift: Lanes
    mass: Lanes
    density: Lanes


def lifted_mass(x: Lanes) -> Mass:
    negative = x < 0.0
    lifted = where(negative, 1 / ROOT_2PI, density(x))
    beyond = lifted * mills(abs(x))
    return Mass(where(negative, x * x, 0.0), where(negative, beyond, 1.0 - beyond), lifted)
