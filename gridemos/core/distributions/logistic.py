"""The logistic distribution, whose tails are a little heavier than the normal's.

location = a + Σ b m and scale² = c + d S², where the scale is √3 / π times the standard deviation.
Below, z = (x − location) / scale and Λ(z) = 1 / (1 + exp(−z)).
"""

import math

import numpy as np
from scipy.special import bdtrc, expit, log_expit, logit

from gridemos.core.distributions.distribution import LOCATION, SCALE
from gridemos.core.distributions.elementwise import Floats, elementwise, patch
from gridemos.core.distributions.square import LocationScale
from gridemos.core.family import Family
from gridemos.core.links import Links, location_and_variance

_SCALE_PER_DEVIATION = float(np.sqrt(3) / np.pi)
# Euler's summation: with these weights, 50 terms of an alternating series give 15 digits.
_ORDERS = np.arange(1, 51)
_SIGNED_WEIGHTS = (-1.0) ** (_ORDERS - 1) * bdtrc(_ORDERS - 1, _ORDERS.size, 0.5)


class _Tail:
    """What lies above z, from Λ(−z) = u − u² + u³ − … at u = exp(−|z|), and by symmetry."""

    def __init__(self, z: Floats) -> None:
        self._z, self._odds = z, np.exp(-np.abs(z))
        self._excesses = [np.maximum(-z, 0) + np.log1p(self._odds)]

    def _series(self, coefficients: Floats) -> Floats:
        """c₁ u − c₂ u² + c₃ u³ − …"""
        total = np.zeros_like(self._odds)
        for coefficient in (_SIGNED_WEIGHTS * coefficients)[::-1]:
            total += coefficient
            total *= self._odds
        return total

    def excesses(self, order: int) -> list[Floats]:
        """eₖ = E max(Z − z, 0)ᵏ up to k = 4. Term by term, cⱼ = k! / jᵏ for z ≥ 0.

        Below zero, eₖ(z) = E (Z − z)ᵏ − (−1)ᵏ eₖ(−z), with E Z² = π² / 3 and E Z⁴ = 7 π⁴ / 15.
        """
        z, square = self._z, self._z * self._z
        for k in range(len(self._excesses) + 1, order + 1):
            if k == 2:
                whole = square + np.pi**2 / 3
            elif k == 3:
                whole = -z * (square + np.pi**2)
            else:
                whole = square * (square + 2 * np.pi**2) + 7 * np.pi**4 / 15
            outer = self._series(math.factorial(k) / _ORDERS**k)
            self._excesses.append(np.where(z < 0, whole - (-1) ** k * outer, outer))
        return self._excesses[:order]

    def squared_areas(self) -> tuple[Floats, Floats]:
        """∫ Λ(−t)² and 2 ∫ (t − z) Λ(−t)² from z up: e₁ − Λ(−z) and e₂ − 2 e₁."""
        (first, second), u = self.excesses(2), self._odds
        # Far out the terms cancel, and the start of their series takes over.
        far = (self._z > 0) & (u < 1e-4)
        return (
            np.where(far, u * u * (1 / 2 - u * (2 / 3 - u * 3 / 4)), first - expit(-self._z)),
            np.where(far, u * u * (1 / 2 - u * (4 / 9 - u * 3 / 8)), second - 2 * first),
        )


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Λ(z)."""
    return expit((x - location) / scale)


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Λ(−z)."""
    return expit((location - x) / scale)


@elementwise
def log_cdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log Λ(z)."""
    return log_expit((x - location) / scale)


@elementwise
def log_exceedance(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log Λ(−z)."""
    return log_expit((location - x) / scale)


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log(Λ(z) Λ(−z) / scale)."""
    distance = np.abs(x - location) / scale
    return 2 * log_expit(distance) - distance - np.log(scale)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats) -> Floats:
    """location + scale log(probability / (1 − probability))."""
    return location + scale * logit(probability)


@elementwise
def mean(location: Floats, scale: Floats) -> Floats:
    """The location."""
    return location


@elementwise
def std(location: Floats, scale: Floats) -> Floats:
    """scale π / √3."""
    return scale / _SCALE_PER_DEVIATION


@elementwise
def excess(x: Floats, location: Floats, scale: Floats) -> Floats:
    """∫ Λ(−z) from x up, which is −scale log Λ(z)."""
    return np.maximum(location - x, 0) - scale * log_expit(np.abs(x - location) / scale)


@elementwise
def squared_excess(x: Floats, location: Floats, scale: Floats) -> Floats:
    """scale² E max(Z − z, 0)²."""
    return scale**2 * _Tail((x - location) / scale).excesses(2)[1]


@elementwise
def crps(observed: Floats, location: Floats, scale: Floats) -> Floats:
    """scale (|z| − 2 log Λ(|z|) − 1)."""
    error = np.abs(observed - location)
    return error - scale * (2 * log_expit(error / scale) + 1)


@elementwise
def twcrps(observed: Floats, threshold: Floats, location: Floats, scale: Floats) -> Floats:
    """The CRPS less ∫ Λ(z)² below the threshold, or ∫ Λ(−z)² above one that is not exceeded."""
    exceeded = observed > threshold
    area = _squared_area(np.where(exceeded, location - threshold, threshold - location), scale)
    return np.maximum(np.where(exceeded, crps(observed, location, scale) - area, area), 0)


def _squared_area(offset: Floats, scale: Floats) -> Floats:
    """∫ Λ(−z)² from ``offset`` above the location up: scale (−log Λ(z) − Λ(−z))."""
    tail = expit(-offset / scale)
    area = excess(offset, 0.0, scale) - scale * tail
    # Far out the two terms cancel, and their series takes over.
    return patch(
        area, tail < 1e-4, lambda p, s: s * p * p * (1 / 2 + p / 3 + p * p / 4), tail, scale
    )


DISTRIBUTION = LocationScale(
    (LOCATION, SCALE),
    cdf=cdf,
    log_pdf=log_pdf,
    quantile=quantile,
    exceedance=exceedance,
    log_cdf=log_cdf,
    log_exceedance=log_exceedance,
    mean=mean,
    std=std,
    excess=excess,
    squared_excess=squared_excess,
    crps=crps,
    twcrps=twcrps,
    standard_tail=_Tail,
)
LINKS = Links(location_and_variance, scale_per_deviation=_SCALE_PER_DEVIATION)
FAMILY = Family("logistic", "logistic", DISTRIBUTION, LINKS, for_nonnegative=False)
