"""The generalised extreme value distribution (Lerch and Thorarinsdottir 2013).

location = a + Σ b m, scale = c + d m, and the shape ξ is constant. A positive shape is a heavy
upper tail, the opposite of SciPy's sign. Below, t = (1 + ξ (x − location) / scale)^(−1/ξ).
"""

import math

import numpy as np
from scipy.special import gamma, gammainc

from gridemos.core.distributions import gev_integrals
from gridemos.core.distributions.distribution import LOCATION, SCALE, Distribution, Parameter
from gridemos.core.distributions.elementwise import Floats, elementwise, patch
from gridemos.core.family import Family
from gridemos.core.links import Linked, Links, Shape, positive_scale

# Nearer to zero than this, the closed forms of the moments cancel.
_SMALL_SHAPE = 0.01
# `excess` takes a smaller shape as this one, which costs it as much as the cancelling: 1e-8.
_LEAST_SHAPE = 1e-8


def to_parameters(centre: Floats, spread: Floats, shape: Floats) -> Linked:
    """The links are the parameters."""
    scale, moved = positive_scale(centre, spread, 1)
    return (centre, scale, shape), moved


def _uncut(shape: Floats) -> tuple[Floats, Floats, Floats]:
    """The shape, rate and log t₀ of the whole distribution."""
    return shape, np.ones_like(shape), np.full_like(shape, np.inf)


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """exp(−t)."""
    return np.exp(-np.exp(gev_integrals.log_count(x - location, scale, shape)))


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """1 − exp(−t)."""
    return -np.expm1(-np.exp(gev_integrals.log_count(x - location, scale, shape)))


@elementwise
def log_cdf(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """−t."""
    return -np.exp(gev_integrals.log_count(x - location, scale, shape))


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """log(t^(1 + ξ) exp(−t) / scale)."""
    return gev_integrals.log_density(x - location, scale, shape)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """location + scale ((−log probability)^(−ξ) − 1) / ξ."""
    return location + scale * gev_integrals.standard_value(np.log(-np.log(probability)), shape)


@elementwise
def mean(location: Floats, scale: Floats, shape: Floats) -> Floats:
    """location + scale (Γ(1 − ξ) − 1) / ξ, and ∞ for ξ ≥ 1."""
    standard = np.where(shape < 1, (gamma(1 - shape) - 1) / shape, np.inf)
    small = np.abs(shape) < _SMALL_SHAPE
    patch(standard, small, lambda xi: gev_integrals.standard_moment(1, *_uncut(xi)), shape)
    return location + scale * standard


@elementwise
def std(location: Floats, scale: Floats, shape: Floats) -> Floats:
    """scale √(Γ(1 − 2 ξ) − Γ(1 − ξ)²) / |ξ|, and ∞ for ξ ≥ 1/2."""
    variance = (gamma(1 - 2 * shape) - gamma(1 - shape) ** 2) / shape**2
    standard = np.where(shape < 0.5, np.sqrt(variance), np.inf)
    small = np.abs(shape) < _SMALL_SHAPE
    return scale * patch(
        standard, small, lambda xi: gev_integrals.standard_deviation(*_uncut(xi)), shape
    )


@elementwise
def excess(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """∫ (1 − F) from x up, and ∞ for ξ ≥ 1.

    It is scale (γ(1 − ξ, t) − S) / ξ − (x − location) S, with S = 1 − F(x) and the lower
    incomplete gamma function γ.
    """
    shape = np.where(np.abs(shape) < _LEAST_SHAPE, _LEAST_SHAPE, shape)
    t = np.exp(gev_integrals.log_count(x - location, scale, shape))
    tail = -np.expm1(-t)
    area = scale * (gamma(1 - shape) * gammainc(1 - shape, t) - tail) / shape
    return np.where(shape < 1, np.fmax(area - (x - location) * tail, 0), np.inf)


@elementwise
def squared_excess(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """a² S + 2 a b γ(1 − ξ, t) + b² γ(1 − 2 ξ, t), with b = scale / ξ and a = location − x − b.

    It is NaN for shapes so small that the terms cancel, and ∞ for ξ ≥ 1/2.
    """
    t, b = np.exp(gev_integrals.log_count(x - location, scale, shape)), scale / shape
    one, two = (gamma(order) * gammainc(order, t) for order in (1 - shape, 1 - 2 * shape))
    a = location - x - b
    square = np.where(shape < 0.5, -a * a * np.expm1(-t) + 2 * a * b * one + b * b * two, np.inf)
    return np.where(np.abs(shape) < _SMALL_SHAPE, np.nan, square)


@elementwise
def crps(observed: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """The CRPS of Friederichs and Thorarinsdottir (2012), summed as `gev_integrals` describes."""
    start = np.full_like(scale, -np.inf)
    return gev_integrals.upper_score(observed - location, start, scale, *_uncut(shape))


@elementwise
def twcrps(
    observed: Floats, threshold: Floats, location: Floats, scale: Floats, shape: Floats
) -> Floats:
    """The CRPS integral above the threshold, summed as `gev_integrals` describes."""
    return gev_integrals.upper_score(
        observed - location, threshold - location, scale, *_uncut(shape)
    )


LINKS = Links(
    to_parameters,
    spread_statistic="mean",
    spread_power=1,
    shape=Shape("shape", "shape", bounds=(-0.5, 0.5)),
    nonnegative_slopes=False,
    scale_per_deviation=math.sqrt(6) / math.pi,  # of the Gumbel distribution
)
DISTRIBUTION = Distribution(
    (LOCATION, SCALE, Parameter("shape", "shape", has_units=False)),
    cdf=cdf,
    log_pdf=log_pdf,
    quantile=quantile,
    exceedance=exceedance,
    log_cdf=log_cdf,
    mean=mean,
    std=std,
    excess=excess,
    squared_excess=squared_excess,
    crps=crps,
    twcrps=twcrps,
)
FAMILY = Family(
    "gev",
    "generalised extreme value",
    DISTRIBUTION,
    LINKS,
    for_nonnegative=True,
    default_score="log",
)
