"""The normal distribution, for quantities of either sign (Gneiting et al. 2005).

location = a + Σ b m and scale² = c + d S². Below, z = (x − location) / scale.
"""

import numpy as np
from scipy.special import erf, log_ndtr, ndtr, ndtri

from gridemos.core.distributions.distribution import LOCATION, SCALE, Distribution
from gridemos.core.distributions.elementwise import Floats, elementwise
from gridemos.core.distributions.standard_normal import (
    LOG_ROOT_2PI,
    ROOT_2,
    ROOT_PI,
    density,
    upper_score,
)
from gridemos.core.family import Family
from gridemos.core.links import Links, location_and_variance


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Φ(z)."""
    return ndtr((x - location) / scale)


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Φ(−z)."""
    return ndtr((location - x) / scale)


@elementwise
def log_cdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log Φ(z)."""
    return log_ndtr((x - location) / scale)


@elementwise
def log_exceedance(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log Φ(−z)."""
    return log_ndtr((location - x) / scale)


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log(φ(z) / scale)."""
    return -0.5 * ((x - location) / scale) ** 2 - LOG_ROOT_2PI - np.log(scale)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats) -> Floats:
    """location + scale Φ⁻¹(probability)."""
    return location + scale * ndtri(probability)


@elementwise
def mean(location: Floats, scale: Floats) -> Floats:
    """The location."""
    return location


@elementwise
def std(location: Floats, scale: Floats) -> Floats:
    """The scale."""
    return scale


@elementwise
def excess(x: Floats, location: Floats, scale: Floats) -> Floats:
    """∫ Φ(−z) from x up, which is scale (φ(z) − z Φ(−z))."""
    z = (x - location) / scale
    return np.fmax(scale * density(z) - (x - location) * ndtr(-z), 0)


@elementwise
def squared_excess(x: Floats, location: Floats, scale: Floats) -> Floats:
    """scale² ((1 + z²) Φ(−z) − z φ(z))."""
    z = (x - location) / scale
    return scale**2 * ((1 + z * z) * ndtr(-z) - z * density(z))


@elementwise
def crps(observed: Floats, location: Floats, scale: Floats) -> Floats:
    """scale (z (2 Φ(z) − 1) + 2 φ(z) − 1 / √π), from Gneiting et al. (2005)."""
    error = observed - location
    z = error / scale
    return error * erf(z / ROOT_2) + scale * (2 * density(z) - 1 / ROOT_PI)


@elementwise
def twcrps(observed: Floats, threshold: Floats, location: Floats, scale: Floats) -> Floats:
    """The CRPS integral above the threshold, in the closed form of `upper_score`."""
    return upper_score(observed - location, threshold - location, scale, np.ones_like(scale))


DISTRIBUTION = Distribution(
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
)
FAMILY = Family(
    "normal", "normal", DISTRIBUTION, Links(location_and_variance), for_nonnegative=False
)
