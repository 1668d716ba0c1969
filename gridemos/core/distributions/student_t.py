"""Student's t distribution with ν degrees of freedom, for errors with heavy tails.

location = a + Σ b m, scale² = c + d S², and ν is constant. It is fitted as 1 / ν, which tends to
zero for normal errors.

Below, z = (x − location) / scale, and f, S, B and G are as in `standard_t`.
"""

from functools import partial

import numpy as np
from scipy.special import betaincinv, stdtrit

from gridemos.core.distributions import quadrature
from gridemos.core.distributions.distribution import LOCATION, SCALE, Parameter
from gridemos.core.distributions.elementwise import Floats, elementwise, only, patch
from gridemos.core.distributions.square import LocationScale
from gridemos.core.distributions.standard_t import Tail, beta
from gridemos.core.family import Family
from gridemos.core.links import Linked, Links, Shape, positive_scale

# The closed forms of the scores divide by ν − 1, though the scores are finite from ν = 1/2.
_FEWEST_DF = 1.001
# SciPy's inverse fails at zero and close to it.
_FAR_TAIL = 1e-50


def to_parameters(centre: Floats, spread: Floats, inverse_df: Floats) -> Linked:
    """The location, the root of the spread link, and ν."""
    scale, moved = positive_scale(centre, spread, 2)
    return (centre, scale, 1 / inverse_df), moved


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """S(−z)."""
    return Tail((location - x) / scale, df).probability


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """S(z)."""
    return Tail((x - location) / scale, df).probability


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """log((1 + z² / ν)^(−(ν + 1) / 2) / (√ν B(ν/2, 1/2) scale))."""
    z = (x - location) / scale
    return -np.log(np.sqrt(df) * beta(df / 2) * scale) - (df + 1) / 2 * np.log1p(z * z / df)


def _distance(tail: Floats, df: Floats) -> Floats:
    """The z with S(z) = ``tail``. Far out it uses 2 S(z) = I(ν / (ν + z²); ν/2, 1/2)."""

    def far_out(p: Floats, nu: Floats) -> Floats:
        return np.sqrt(nu / betaincinv(nu / 2, 0.5, 2 * p) - nu)

    return patch(-stdtrit(df, tail), tail < _FAR_TAIL, far_out, tail, df)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """The inverse of the CDF. It is slow, so cases that share a level and ν share the work."""
    tail = np.minimum(probability, 1 - probability)
    tails, dfs = np.unique(tail), np.unique(df)
    if tails.size * dfs.size < tail.size:
        table = _distance(np.repeat(tails, dfs.size), np.tile(dfs, tails.size))
        distance = table[np.searchsorted(tails, tail) * dfs.size + np.searchsorted(dfs, df)]
    else:
        distance = _distance(tail, df)
    return location + scale * np.copysign(distance, probability - 0.5)


@elementwise
def mean(location: Floats, scale: Floats, df: Floats) -> Floats:
    """The location. There is no mean for ν ≤ 1."""
    return np.where(df > 1, location, np.nan)


@elementwise
def std(location: Floats, scale: Floats, df: Floats) -> Floats:
    """scale √(ν / (ν − 2)), and ∞ for ν ≤ 2."""
    return np.where(df > 2, scale * np.sqrt(df / (df - 2)), np.inf)


@elementwise
def excess(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """∫ S from x up, which is scale (G(z) − z S(z)), and ∞ for ν ≤ 1."""
    tail = Tail((x - location) / scale, df)
    area = scale * tail.first_moment - (x - location) * tail.probability
    return np.where(df > 1, np.fmax(area, 0), np.inf)


@elementwise
def squared_excess(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """scale² E max(Z − z, 0)², and ∞ for ν ≤ 2."""
    return np.where(df > 2, scale**2 * Tail((x - location) / scale, df).excesses(2)[1], np.inf)


def _closed_crps(error: Floats, scale: Floats, df: Floats) -> Floats:
    """scale (z (1 − 2 S(z)) + 2 G(z) − E |Z − Z′| / 2)."""
    tail = Tail(error / scale, df)
    spread = 2 * tail.first_moment - tail.half_mean_difference
    return error * (1 - 2 * tail.probability) + scale * spread


def _squared_area(offset: Floats, scale: Floats, df: Floats) -> Floats:
    """∫ S² from ``offset`` above the location up."""
    tail = Tail(offset / scale, df)
    return np.fmax(scale * tail.squared_area_terms() - offset * tail.probability**2, 0)


@elementwise
def twcrps(
    observed: Floats, threshold: Floats, location: Floats, scale: Floats, df: Floats
) -> Floats:
    """The CRPS less ∫ (1 − S)² below the threshold, or ∫ S² above one that is not exceeded."""
    exceeded = (observed > threshold) | (threshold == -np.inf)
    offset = np.where(exceeded, location - threshold, threshold - location)
    area = only(offset < np.inf, _squared_area, offset, scale, df)
    whole = only(exceeded, _closed_crps, observed - location, scale, df)
    score = np.maximum(np.where(exceeded, whole - area, area), 0)
    by_quadrature = partial(quadrature.twcrps, DISTRIBUTION)
    return patch(score, df < _FEWEST_DF, by_quadrature, observed, threshold, location, scale, df)


DISTRIBUTION: LocationScale = LocationScale(
    (LOCATION, SCALE, Parameter("df", "degrees of freedom", has_units=False, positive=True)),
    cdf=cdf,
    log_pdf=log_pdf,
    quantile=quantile,
    exceedance=exceedance,
    mean=mean,
    std=std,
    excess=excess,
    squared_excess=squared_excess,
    twcrps=twcrps,
    standard_tail=Tail,
)
LINKS = Links(
    to_parameters,
    shape=Shape("inverse_df", "inverse of the degrees of freedom", bounds=(0.01, 0.5), start=0.1),
)
FAMILY = Family("t", "Student's t", DISTRIBUTION, LINKS, for_nonnegative=False)
