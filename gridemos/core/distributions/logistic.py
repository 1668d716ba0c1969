"""The logistic distribution, whose tails are a little heavier than the normal's.

location = a + Σ b m and scale² = c + d S², where the scale is √3 / π times the standard deviation.
Below, z = (x − location) / scale and Λ(z) = 1 / (1 + exp(−z)).
"""

import numpy as np
from scipy.special import expit, log_expit, logit, spence

from gridemos.core.distributions.distribution import LOCATION, SCALE, Distribution
from gridemos.core.distributions.elementwise import Floats, elementwise, patch
from gridemos.core.family import Family
from gridemos.core.links import Links, location_and_variance

_SCALE_PER_DEVIATION = float(np.sqrt(3) / np.pi)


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
    """−2 scale² Li₂(−exp(−z)), with the dilogarithm Li₂. For a small u, −Li₂(−u) = u − u² / 4."""
    odds = np.exp((location - x) / scale)
    return 2 * scale**2 * np.where(odds < 1e-5, odds * (1 - odds / 4), -spence(1 + odds))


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
LINKS = Links(location_and_variance, scale_per_deviation=_SCALE_PER_DEVIATION)
FAMILY = Family("logistic", "logistic", DISTRIBUTION, LINKS, for_nonnegative=False)
