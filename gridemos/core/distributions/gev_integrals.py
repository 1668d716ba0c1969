"""Integrals of the generalised extreme value (GEV) distribution, whole or cut off from below.

With shape ξ, the GEV has the CDF exp(−t), where t = (1 + ξ z)^(−1/ξ) is the expected number of
exceedances of z. The usual closed forms are differences of incomplete gamma functions divided
by ξ, and lose all their digits as ξ nears zero. So integrals are split at the location, where
t = 1. Above it they are power series in t, integrated term by term, and below it fixed
Gauss-Legendre rules in log t. Neither treats ξ = 0 as a special case.

Everything here is measured from the location, and covers the distributions whose upper tail is

    1 − F = (1 − exp(−rate t)) / (1 − exp(−rate t₀))      for t ≤ t₀.

The whole GEV has rate 1 and t₀ = ∞. A cut below the location has rate 1 and t₀ > 1. A cut above
it is described from the cut, with t₀ = 1 and a rate below 1, which may underflow without harm.
"""

from collections.abc import Callable
from math import factorial

import numpy as np
from scipy.special import exprel

from gridemos.core.distributions.elementwise import Floats, gauss_legendre, only

# A smaller shape changes no result in double precision, and may be divided by.
_TINY_SHAPE = 1e-100
_TERMS = 20
_SCORE_RULE = gauss_legendre(24)
_MOMENT_RULE = gauss_legendre(40)


def _nonzero(shape: Floats) -> Floats:
    return np.where(np.abs(shape) < _TINY_SHAPE, _TINY_SHAPE, shape)


def log_count(offset: Floats, scale: Floats, shape: Floats) -> Floats:
    """log t at ``offset`` above the location: ∞ below the support and −∞ above it."""
    shape = _nonzero(shape)
    z = offset / scale
    return np.where(np.abs(shape) == _TINY_SHAPE, -z, -np.log1p(np.maximum(shape * z, -1)) / shape)


def standard_value(log_t: Floats, shape: Floats) -> Floats:
    """z = (t^(−ξ) − 1) / ξ, the inverse of `log_count`."""
    shape = _nonzero(shape)
    return np.where(np.abs(shape) == _TINY_SHAPE, -log_t, np.expm1(-shape * log_t) / shape)


def log_density(offset: Floats, scale: Floats, shape: Floats, rate: Floats | float = 1.0) -> Floats:
    """log(t^(1 + ξ) exp(−rate t) / scale) inside the support, and −∞ outside it."""
    log_t = log_count(offset, scale, shape)
    inside = (1 + shape) * log_t - rate * np.exp(log_t) - np.log(scale)
    return np.where(np.isfinite(log_t), inside, -np.inf)


def weight(rate: Floats, log_t0: Floats) -> Floats:
    """rate / (1 − exp(−rate t₀)), which makes the density integrate to one."""
    return np.where(rate < 1, 1 / exprel(-rate), -1 / np.expm1(-np.exp(log_t0)))


def upper_score(
    observed: Floats, start: Floats, scale: Floats, shape: Floats, rate: Floats, log_t0: Floats
) -> Floats:
    """∫ (F(x) − 1{x ≥ observed})² dx from ``start`` up, which must not lie below the cut.

    It is finite for shapes below 2, even where the mean is not.
    """
    pivot, factor = np.maximum(start, 0), weight(rate, log_t0)
    log_t = log_count(pivot, scale, shape)
    series = _series(rate * np.exp(log_t), shape, lambda k: 2**k - 2)
    result = (
        scale * factor**2 * np.exp((2 - shape) * log_t) * series
        + only(observed > pivot, _climb, observed, pivot, log_t, scale, shape, rate, factor)
        + only(start < 0, _score_below_location, observed, start, scale, shape, log_t0)
    )
    result[shape >= 2] = np.inf
    result[start == np.inf] = 0
    return result


def _series(t: Floats, shape: Floats, coefficient: Callable[[int], float]) -> Floats:
    """Σ coefficient(k) (−t)^(k − 2) / (k! (k − ξ)) over k ≥ 2, for t ≤ 1."""
    total = np.zeros_like(t)
    for k in range(_TERMS, 1, -1):
        total *= t
        total += (-1) ** k * coefficient(k) / factorial(k) / (k - shape)
    return total


def _climb(
    observed: Floats,
    start: Floats,
    log_t: Floats,
    scale: Floats,
    shape: Floats,
    rate: Floats,
    factor: Floats,
) -> Floats:
    """∫ (2 F − 1) from a start at or above the location to the observation."""

    def later_terms(at: Floats) -> Floats:
        return rate * np.exp((2 - shape) * at) * _series(rate * np.exp(at), shape, lambda k: 1)

    log_t_observed = log_count(observed, scale, shape)
    # The first term is integrated between the two ends, because it has no limit where ξ ≥ 1.
    first_term = np.exp((1 - shape) * log_t) * standard_value(log_t_observed - log_t, shape - 1)
    area = np.where(np.isfinite(first_term), first_term, 0)
    area += later_terms(log_t_observed) - later_terms(log_t)
    return observed - start - 2 * scale * factor * area


def _last_log_count(shape: Floats) -> Floats:
    """Beyond this log t, exp(−t) outweighs the powers of t that multiply it here."""
    return np.log(36 + 8 * np.maximum(-shape, 0))


def _score_below_location(
    observed: Floats, start: Floats, scale: Floats, shape: Floats, log_t0: Floats
) -> Floats:
    """∫ F² from the start to the observation, and ∫ (1 − F)² from there to the location."""
    step = np.clip(observed, start, 0)
    last = np.minimum(_last_log_count(shape), log_t0)
    at_start, at_step = (np.minimum(log_count(x, scale, shape), last) for x in (start, step))
    cut_mass = np.exp(-np.exp(log_t0))

    def integral(
        of: Callable[[Floats], Floats], low: Floats, high: Floats, xi: Floats, lost: Floats
    ) -> Floats:
        total, width, kept = np.zeros_like(low), high - low, 1 / (1 - lost)
        for node, node_weight in zip(*_SCORE_RULE, strict=True):
            log_t = low + node * width
            total += node_weight * of((np.exp(-np.exp(log_t)) - lost) * kept) / np.exp(xi * log_t)
        return width * total

    def after_step(high: Floats, xi: Floats, lost: Floats) -> Floats:
        return integral(lambda f: f * (2 - f), np.zeros_like(high), high, xi, lost)

    before = integral(np.square, at_step, at_start, shape, cut_mass)
    return scale * (before - only(step < 0, after_step, at_step, shape, cut_mass)) - step


def standard_moment(order: int, shape: Floats, rate: Floats, log_t0: Floats) -> Floats:
    """E[z] or E[z²], which is infinite where ``order`` ξ ≥ 1."""

    def below_location(xi: Floats, log_t: Floats) -> Floats:
        total, width = np.zeros_like(xi), np.minimum(log_t, _last_log_count(xi))
        xi = _nonzero(xi)
        for node, node_weight in zip(*_MOMENT_RULE, strict=True):
            at = node * width
            total += node_weight * (np.expm1(-xi * at) / xi) ** order * np.exp(at - np.exp(at))
        return width * total

    # Over (0, 1), t^(k − 1) z integrates to 1 / (k (k − ξ)), and t^(k − 1) z² to 2 / (k − 2 ξ)
    # times that.
    above = np.zeros_like(shape)
    for k in range(_TERMS, 0, -1):
        term = 1 / factorial(k) / (k - shape)
        above = (term if order == 1 else 2 * term / (k - 2 * shape)) - rate * above
    result = weight(rate, log_t0) * (above + only(log_t0 > 0, below_location, shape, log_t0))
    return np.where(order * shape < 1, result, np.inf)


def standard_deviation(shape: Floats, rate: Floats, log_t0: Floats) -> Floats:
    """The standard deviation of z, which is infinite where ξ ≥ 1/2."""
    first, second = (standard_moment(order, shape, rate, log_t0) for order in (1, 2))
    return np.where(shape < 0.5, np.sqrt(second - first**2), np.inf)
