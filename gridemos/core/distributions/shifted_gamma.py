"""The gamma distribution, shifted to the left (Scheuerer and Hamill 2015; Baran and Nemoda 2016).

Censored at zero, it is the model ``csg0``: the value is max(gamma − shift, 0). Before its shift the
gamma has mean = a + Σ b m and variance = c + d m, and the shift is constant.

Below, k is the shape, z = (x + shift) / scale, and Q(k, z) is the regularised upper incomplete
gamma function.
"""

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, gammaln, poch, xlogy

from gridemos.core.distributions.censored import censored
from gridemos.core.distributions.distribution import SCALE, Distribution, Parameter
from gridemos.core.distributions.elementwise import Floats, elementwise, only, patch
from gridemos.core.family import Family
from gridemos.core.links import Linked, Links, Shape, positive_moments

# From this shape on, the terms of the log density cancel, and Stirling's series is exact.
_LARGE_SHAPE = 1e4
# Beyond these bounds the gamma is as good as a point mass, at zero or at its mean.
_ROOT_OF_SHAPE = (1e-30, 1e7)


def to_parameters(centre: Floats, spread: Floats, shift: Floats) -> Linked:
    """k = mean² / variance and scale = variance / mean."""
    mean, deviation, moved = positive_moments(centre, spread)
    shape = np.clip(mean / deviation, *_ROOT_OF_SHAPE) ** 2
    return (shape, mean / shape, shift), moved


def _standardise(x: Floats, scale: Floats, shift: Floats) -> Floats:
    return np.clip((x + shift) / scale, 0, np.finfo(float).max)


def _upper(shape: Floats, z: Floats) -> Floats:
    """Q(k, z). SciPy's own is four times as slow as its complement, so it serves the tail alone."""
    tail = 1 - gammainc(shape, z)
    return patch(tail, tail < 1e-3, gammaincc, shape, z)


@elementwise
def cdf(x: Floats, shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """1 − Q(k, z)."""
    return np.minimum(gammainc(shape, _standardise(x, scale, shift)), 1)


@elementwise
def exceedance(x: Floats, shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """Q(k, z)."""
    return _upper(shape, _standardise(x, scale, shift))


@elementwise
def log_pdf(x: Floats, shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """log(z^(k − 1) exp(−z) / (scale Γ(k)))."""

    def by_stirling(k: Floats, z: Floats) -> Floats:
        step = (z - k) / k
        return (k - 1) * np.log1p(step) - (z - k) - np.log(2 * np.pi * k) / 2 - 1 / (12 * k)

    z = _standardise(x, scale, shift)
    standard = xlogy(shape - 1, z) - z - gammaln(shape)
    patch(standard, shape > _LARGE_SHAPE, by_stirling, shape, z)
    return np.where((x >= -shift) & (x < np.inf), standard - np.log(scale), -np.inf)


@elementwise
def quantile(probability: Floats, shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """The inverse of the CDF."""
    z = only(probability <= 0.999, gammaincinv, shape, probability)
    return scale * patch(z, probability > 0.999, gammainccinv, shape, 1 - probability) - shift


@elementwise
def mean(shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """k scale − shift."""
    return shape * scale - shift


@elementwise
def std(shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """√k scale."""
    return np.sqrt(shape) * scale


def _area(shape: Floats, z: Floats) -> Floats:
    """∫ Q from z up, which is k Q(k + 1, z) − z Q(k, z)."""
    return np.maximum(shape * _upper(shape + 1, z) - z * _upper(shape, z), 0)


@elementwise
def excess(x: Floats, shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """∫ (1 − F) from x up."""
    return scale * _area(shape, _standardise(x, scale, shift)) + np.maximum(-shift - x, 0)


@elementwise
def squared_excess(x: Floats, shape: Floats, scale: Floats, shift: Floats) -> Floats:
    """scale² (k (k + 1) Q(k + 2, z) − 2 z k Q(k + 1, z) + z² Q(k, z))."""
    z = (x + shift) / scale
    none, one, two = (_upper(shape + more, np.maximum(z, 0)) for more in range(3))
    return scale**2 * (shape * ((shape + 1) * two - 2 * z * one) + z * z * none)


@elementwise
def twcrps(
    observed: Floats, threshold: Floats, shape: Floats, scale: Floats, shift: Floats
) -> Floats:
    """∫ Q² above the threshold, plus ∫ (1 − 2 Q) from there to the observation.

    From z up, ∫ Q² = k Q(k + 1, z)² − z Q(k, z)² − Q(2 k + 1, 2 z) Γ(k + 1/2) / (√π Γ(k)).
    """
    start = np.maximum(threshold, -shift)
    z = _standardise(start, scale, shift)
    tail, next_tail = _upper(shape, z), _upper(shape + 1, z)
    pairs = _upper(2 * shape + 1, 2 * z) * poch(shape, 0.5) / np.sqrt(np.pi)
    squared_area = shape * next_tail**2 - z * tail**2 - pairs

    def climb(y: Floats, first: Floats, area: Floats, k: Floats, s: Floats, d: Floats) -> Floats:
        return y - first - 2 * s * (area - _area(k, _standardise(y, s, d)))

    area = shape * next_tail - z * tail
    inside = only(observed > start, climb, observed, start, area, shape, scale, shift)
    below = np.maximum(-shift - np.maximum(observed, threshold), 0)
    return np.maximum(scale * squared_area + inside, 0) + below


DISTRIBUTION = Distribution(
    (
        Parameter("shape", "shape", has_units=False, positive=True),
        SCALE,
        Parameter("shift", "shift to the left", has_units=True),
    ),
    cdf=cdf,
    log_pdf=log_pdf,
    quantile=quantile,
    exceedance=exceedance,
    mean=mean,
    std=std,
    excess=excess,
    squared_excess=squared_excess,
    twcrps=twcrps,
)
LINKS = Links(
    to_parameters,
    spread_statistic="mean",
    # At a shift of zero the score has no derivative, and far up the gamma is a normal anyway.
    shape=Shape("shift", "shift", bounds=(1e-3, 5.0), start=0.1, has_units=True),
    positive_centre=True,
)
FAMILY = Family(
    "csg0", "censored shifted gamma", censored(DISTRIBUTION, 0.0), LINKS, for_nonnegative=True
)
