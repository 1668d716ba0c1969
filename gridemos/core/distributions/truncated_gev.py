"""The generalised extreme value distribution truncated at zero (Baran, Szokol and Szabó 2021).

The links and parameters are those of the GEV. With G its CDF, F = (G(x) − G(0)) / (1 − G(0))
from zero up. Parameters that leave G no mass above zero give NaN.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from gridemos.core.distributions import gev, gev_integrals
from gridemos.core.distributions.distribution import Distribution
from gridemos.core.distributions.elementwise import Floats, elementwise, patch
from gridemos.core.family import Family
from gridemos.core.links import Linked, positive_scale

#: A GEV that ends at or below zero is moved up, until this share of the way from its location to
#: its upper end lies above zero.
REACH_FLOOR = 0.01

# G(0) = exp(−t₀) is zero in double precision from here on.
_NOTHING_CUT = np.log(700.0)


class _Cut(NamedTuple):
    """The distribution in the terms of `gev_integrals`, measured from ``origin``."""

    origin: Floats
    scale: Floats
    shape: Floats
    rate: Floats
    log_t0: Floats


def _cut(location: Floats, scale: Floats, shape: Floats) -> _Cut:
    log_t0 = gev_integrals.log_count(-location, scale, shape)
    scale_at_origin = scale - shape * np.minimum(location, 0)
    return _Cut(
        origin=np.maximum(location, 0),
        scale=np.where(scale_at_origin > 0, scale_at_origin, np.nan),
        shape=shape,
        rate=np.where(scale_at_origin > 0, np.exp(np.minimum(log_t0, 0)), np.nan),
        log_t0=np.maximum(log_t0, 0),
    )


def to_parameters(centre: Floats, spread: Floats, shape: Floats) -> Linked:
    """The links are the parameters, unless they leave no mass above zero."""
    scale, moved = positive_scale(centre, spread, 1)
    empty = (shape < 0) & (scale - shape * centre <= 0)
    location = np.where(empty, (1 - REACH_FLOOR) * scale / np.where(empty, shape, 1), centre)
    return (location, scale, shape), moved | empty


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """G(x) (1 − exp(t − t₀)) / (1 − exp(−t₀)), with t − t₀ measured from zero."""
    x, cut = np.maximum(x, 0), _cut(location, scale, shape)
    whole = np.exp(-cut.rate * np.exp(gev_integrals.log_count(x - cut.origin, cut.scale, shape)))
    t0 = cut.rate * np.exp(cut.log_t0)
    fall = -np.expm1(gev_integrals.log_count(x, scale - shape * location, shape))
    kept = np.where(cut.log_t0 < _NOTHING_CUT, fall * exprel(-t0 * fall) / exprel(-t0), x > 0)
    return np.minimum(whole * kept, 1) + 0.0


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """(1 − G(x)) / (1 − G(0))."""
    cut = _cut(location, scale, shape)
    # Capped so that an infinite t, below the support, does not make 0 × ∞.
    log_t = np.minimum(gev_integrals.log_count(x - cut.origin, cut.scale, shape), _NOTHING_CUT)
    t = np.exp(log_t)
    tail = gev_integrals.weight(cut.rate, cut.log_t0) * t * exprel(-cut.rate * t)
    return np.minimum(np.maximum(tail, x <= 0), 1)


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """log(G′(x) / (1 − G(0))) from zero up."""
    cut = _cut(location, scale, shape)
    whole = gev_integrals.log_density(x - cut.origin, cut.scale, shape, cut.rate)
    result = np.where(x < 0, -np.inf, whole + np.log(gev_integrals.weight(cut.rate, cut.log_t0)))
    return np.where(np.isnan(cut.scale), np.nan, result)


def _log1p_ratio(x: Floats) -> Floats:
    return np.where(x == 0, 1, np.log1p(x) / x)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """G⁻¹(G(0) + probability (1 − G(0)))."""
    cut = _cut(location, scale, shape)
    t0 = cut.rate * np.exp(cut.log_t0)
    mass = -np.expm1(-t0)
    above = (1 - probability) * mass
    t = np.where(
        above < 0.7,
        (1 - probability) / gev_integrals.weight(cut.rate, cut.log_t0) * _log1p_ratio(-above),
        -np.log(np.exp(-t0) + probability * mass),
    )
    result = cut.origin + cut.scale * gev_integrals.standard_value(np.log(t), shape)

    # Close to zero that sum cancels, so t is measured as a fall from t₀ instead.
    def from_zero(fall: Floats, scale_at_zero: Floats, xi: Floats) -> Floats:
        return scale_at_zero * gev_integrals.standard_value(np.log1p(-fall), xi)

    fall = probability * exprel(t0) * _log1p_ratio(probability * np.expm1(t0))
    patch(result, fall < 0.01, from_zero, fall, scale - shape * location, shape)
    return np.maximum(result, 0)


@elementwise
def mean(location: Floats, scale: Floats, shape: Floats) -> Floats:
    """∫ x dF, summed as `gev_integrals` describes, and ∞ for shapes from 1 up."""
    cut = _cut(location, scale, shape)
    return cut.origin + cut.scale * gev_integrals.standard_moment(1, shape, cut.rate, cut.log_t0)


@elementwise
def std(location: Floats, scale: Floats, shape: Floats) -> Floats:
    """From the first two moments, and ∞ for shapes from 1/2 up."""
    cut = _cut(location, scale, shape)
    return cut.scale * gev_integrals.standard_deviation(shape, cut.rate, cut.log_t0)


@elementwise
def twcrps(
    observed: Floats, threshold: Floats, location: Floats, scale: Floats, shape: Floats
) -> Floats:
    """The CRPS integral above the threshold, summed as `gev_integrals` describes."""
    origin, *rest = _cut(location, scale, shape)
    above_zero = gev_integrals.upper_score(
        observed - origin, np.maximum(threshold, 0) - origin, *rest
    )
    return above_zero + np.maximum(-np.maximum(observed, threshold), 0)


def crps(observed: Floats, location: Floats, scale: Floats, shape: Floats) -> Floats:
    """The same integral over the whole line."""
    return twcrps(observed, -np.inf, location, scale, shape)


DISTRIBUTION = Distribution(
    gev.DISTRIBUTION.parameters,
    cdf=cdf,
    log_pdf=log_pdf,
    quantile=quantile,
    exceedance=exceedance,
    mean=mean,
    std=std,
    crps=crps,
    twcrps=twcrps,
    lowest=0.0,
)
FAMILY = Family(
    "tgev",
    "truncated generalised extreme value",
    DISTRIBUTION,
    replace(gev.LINKS, to_parameters=to_parameters),
    for_nonnegative=True,
    default_score="log",
)
