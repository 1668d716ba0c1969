"""Student's t distribution with ν degrees of freedom, for errors with heavy tails.

location = a + Σ b m, scale² = c + d S², and ν is constant. It is fitted as 1 / ν, which tends to
zero for normal errors.

Below, z = (x − location) / scale, f and S are the standard density and exceedance, B is the beta
function, and G(z) = ∫ t f(t) dt from z up = (ν + z²) f(z) / (ν − 1).
"""

from functools import partial

import numpy as np
from scipy.special import betaincinv, poch, stdtr, stdtrit

from gridemos.core.distributions import quadrature
from gridemos.core.distributions.distribution import LOCATION, SCALE, Distribution, Parameter
from gridemos.core.distributions.elementwise import Floats, elementwise, only, patch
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


def _height(df: Floats) -> Floats:
    """f(0) = 1 / (√ν B(1/2, ν/2))."""
    return poch(df / 2, 0.5) / np.sqrt(np.pi * df)


def _upper_moment(z: Floats, df: Floats) -> Floats:
    """G(z)."""
    return df / (df - 1) * _height(df) * np.exp((1 - df) / 2 * np.log1p(z * z / df))


def _half_mean_difference(df: Floats) -> Floats:
    """E |Z − Z′| / 2 = 2 √ν B(1/2, ν − 1/2) / ((ν − 1) B(1/2, ν/2)²)."""
    return 2 * np.sqrt(np.pi * df) * df / (df - 1) * _height(df) ** 2 / poch(df - 0.5, 0.5)


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """S(−z)."""
    return stdtr(df, (x - location) / scale)


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """S(z)."""
    return stdtr(df, (location - x) / scale)


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """log(f(0) (1 + z² / ν)^(−(ν + 1) / 2) / scale)."""
    z = (x - location) / scale
    return np.log(_height(df) / scale) - (df + 1) / 2 * np.log1p(z * z / df)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """The inverse of the CDF. Far out it uses 2 S(z) = I(ν / (ν + z²); ν/2, 1/2)."""

    def far_out(p: Floats, nu: Floats) -> Floats:
        return np.sqrt(nu / betaincinv(nu / 2, 0.5, 2 * p) - nu)

    tail = np.minimum(probability, 1 - probability)
    distance = patch(-stdtrit(df, tail), tail < _FAR_TAIL, far_out, tail, df)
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
    z = (x - location) / scale
    area = scale * _upper_moment(z, df) - (x - location) * stdtr(df, -z)
    return np.where(df > 1, np.fmax(area, 0), np.inf)


@elementwise
def squared_excess(x: Floats, location: Floats, scale: Floats, df: Floats) -> Floats:
    """scale² ((ν S − (ν − 3) z G) / (ν − 2) + z² S), and ∞ for ν ≤ 2."""
    z = (x - location) / scale
    tail = stdtr(df, -z)
    standard = (df * tail - (df - 3) * z * _upper_moment(z, df)) / (df - 2) + z * z * tail
    return np.where(df > 2, scale**2 * standard, np.inf)


def _closed_crps(error: Floats, scale: Floats, df: Floats) -> Floats:
    """scale (z (1 − 2 S(z)) + 2 G(z) − E |Z − Z′| / 2)."""
    z = error / scale
    spread = 2 * _upper_moment(z, df) - _half_mean_difference(df)
    return error * (1 - 2 * stdtr(df, -z)) + scale * spread


def _squared_area(offset: Floats, scale: Floats, df: Floats) -> Floats:
    """∫ S² from ``offset`` above the location up.

    By parts it is scale (2 G S − z S² − S′ E |Z − Z′| / 2), where S′ is the exceedance of
    z √(2 − 1/ν) with 2 ν − 1 degrees of freedom.
    """
    z = offset / scale
    tail, narrower = stdtr(df, -z), stdtr(2 * df - 1, -z * np.sqrt(2 - 1 / df))
    spread = 2 * _upper_moment(z, df) * tail - _half_mean_difference(df) * narrower
    return np.fmax(scale * spread - offset * tail * tail, 0)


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


DISTRIBUTION = Distribution(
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
)
LINKS = Links(
    to_parameters,
    shape=Shape("inverse_df", "inverse of the degrees of freedom", bounds=(0.01, 0.5), start=0.1),
)
FAMILY = Family("t", "Student's t", DISTRIBUTION, LINKS, for_nonnegative=False)
