"""The normal distribution truncated at zero (Thorarinsdottir and Gneiting 2010).

location = a + Σ b m and scale² = c + d S². Below, z = (x − location) / scale, the cut
α = −location / scale is z at zero, and Q and λ are the standard normal tail and hazard.

Where the cut lies far out, Q(α) underflows and z − α cancels. Those cases are worked in the step
u = x / scale and the cumulative hazard H(u) = −log(Q(α + u) / Q(α)), which do neither.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from gridemos.core.distributions.distribution import LOCATION, SCALE, Distribution
from gridemos.core.distributions.elementwise import Floats, elementwise, patch
from gridemos.core.distributions.standard_normal import (
    LOG_ROOT_2PI,
    ROOT_2,
    density,
    hazard,
    mean_excess,
    std_above,
    tail_integrals,
    upper_score,
)
from gridemos.core.family import Family
from gridemos.core.links import Links, location_and_variance

_FAR_CUT = 5.0
# Below this, u (1 + |α|) is so small that a difference of two tails loses digits.
_SHORT_STEP = 1e-4
_NEWTON_STEPS = 5
# Keeps a ratio that overflowed from making 0 × ∞.
_HUGE = 1e300


def _in_scales(value: Floats, scale: Floats) -> Floats:
    return np.clip(value / scale, -_HUGE, _HUGE)


def _is_short(step: Floats, cut: Floats) -> np.ndarray:
    return step * (1 + np.abs(cut)) < _SHORT_STEP


def _cumulative_hazard(step: Floats, cut: Floats) -> Floats:
    """H(u), for a far cut or a short step."""
    rate, excess = hazard(cut), mean_excess(cut)
    growth = (step + mean_excess(cut + step) - excess) / rate
    curvature = (excess * step) ** 2 + (rate * excess - 1) * step**2
    return np.where(
        _is_short(step, cut),
        rate * step * (1 + excess * step / 2 + curvature / 6),
        step * (cut + step / 2) + np.log1p(growth),
    )


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """(Φ(z) − Φ(α)) / Q(α) above zero."""
    x = np.maximum(x, 0)
    step, cut = _in_scales(x, scale), _in_scales(-location, scale)
    # The difference is taken in the tail that holds the cut, where it keeps its digits.
    side = np.copysign(1.0, -cut)
    beyond = ndtr(side * cut)
    between = np.abs(ndtr(side * (x - location) / scale) - beyond)
    result = np.minimum(between / np.where(side > 0, 1 - beyond, beyond), 1)
    hard = (cut > _FAR_CUT) | (_is_short(step, cut) & (x > 0))
    return patch(result, hard, lambda u, a: -np.expm1(-_cumulative_hazard(u, a)), step, cut)


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Q(z) / Q(α) above zero."""
    x = np.maximum(x, 0)
    step, cut = _in_scales(x, scale), _in_scales(-location, scale)
    result = np.minimum(ndtr((location - x) / scale) / ndtr(-cut), 1)
    return patch(result, cut > _FAR_CUT, lambda u, a: np.exp(-_cumulative_hazard(u, a)), step, cut)


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log(φ(z) / (scale Q(α))) from zero up."""
    step, cut = x / scale, _in_scales(-location, scale)
    result = -0.5 * ((x - location) / scale) ** 2 - LOG_ROOT_2PI - np.log(ndtr(-cut))
    patch(result, cut > _FAR_CUT, lambda u, a: np.log(hazard(a)) - u * (a + u / 2), step, cut)
    return np.where(x < 0, -np.inf, result - np.log(scale))


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats) -> Floats:
    """location + scale Φ⁻¹(Φ(α) + probability Q(α))."""
    cut = _in_scales(-location, scale)
    smaller = ndtr(-np.abs(cut))
    mass = np.where(cut > 0, smaller, 1 - smaller)
    # Both sums are exact where they are the smaller one, and only that one is used.
    below, above = smaller + (cut > 0) + probability * mass, (1 - probability) * mass
    result = location + scale * np.copysign(ndtri(np.minimum(below, above)), below - above)
    hard = (cut > _FAR_CUT) | _is_short(result / scale, cut)
    patch(result, hard, _quantile_by_newton, probability, cut, scale)
    result[probability == 0] = 0
    result[probability == 1] = np.inf
    return result


def _quantile_by_newton(probability: Floats, cut: Floats, scale: Floats) -> Floats:
    """Solve H(u) = −log(1 − probability). H is convex, so the steps close in from above."""
    target = -np.log1p(-probability)
    step = target / hazard(cut)
    for _ in range(_NEWTON_STEPS):
        step -= (_cumulative_hazard(step, cut) - target) / hazard(cut + step)
    return scale * step


@elementwise
def mean(location: Floats, scale: Floats) -> Floats:
    """location + scale λ(α)."""
    cut = _in_scales(-location, scale)
    result = location + scale * hazard(cut)
    return patch(result, cut > _FAR_CUT, lambda a, s: s * mean_excess(a), cut, scale)


@elementwise
def std(location: Floats, scale: Floats) -> Floats:
    """scale √(1 − λ(α) (λ(α) − α))."""
    return scale * std_above(_in_scales(-location, scale))


@elementwise
def crps(observed: Floats, location: Floats, scale: Floats) -> Floats:
    """The CRPS of Thorarinsdottir and Gneiting (2010), in the form of `upper_score`."""
    return _score_above(observed, np.zeros_like(scale), location, scale) + np.maximum(-observed, 0)


@elementwise
def twcrps(observed: Floats, threshold: Floats, location: Floats, scale: Floats) -> Floats:
    """The CRPS integral above the threshold, in the closed form of `upper_score`."""
    below_zero = np.maximum(-np.maximum(observed, threshold), 0)
    return _score_above(observed, np.maximum(threshold, 0), location, scale) + below_zero


def _score_above(observed: Floats, start: Floats, location: Floats, scale: Floats) -> Floats:
    cut = _in_scales(-location, scale)
    result = upper_score(observed - location, start - location, scale, ndtr(-cut))
    return patch(result, cut > _FAR_CUT, _far_score_above, observed, start, cut, scale)


def _far_score_above(observed: Floats, start: Floats, cut: Floats, scale: Floats) -> Floats:
    """`upper_score` with A / Q = h and B / Q² = (z k + 2 h k − h²) / (z + k).

    h is the mean excess at z, and k is 1 / √2 times that at √2 z.
    """
    first, last = _in_scales(start, scale), _in_scales(np.maximum(observed, start), scale)
    tail, last_tail = (np.exp(-_cumulative_hazard(step, cut)) for step in (first, last))
    z = cut + first
    h, k = mean_excess(z), mean_excess(ROOT_2 * z) / ROOT_2
    area_between = tail * h - last_tail * mean_excess(cut + last)
    squared_area = tail**2 * (z * k + 2 * h * k - h * h) / (z + k)
    return np.fmax(observed - start, 0) + scale * (squared_area - 2 * area_between)


class _SharedTerms:
    """The formulas from one set of normal tails. Errors are small in absolute terms only."""

    def __init__(self, observed: Floats, location: Floats, scale: Floats) -> None:
        self._observed, self._location, self._scale = observed, location, scale
        self._tails: dict[float, tuple[Floats, ...]] = {}
        cut, self._mass, self._area_at_cut, _ = self._above(0.0)
        self.unsuited = (cut > _FAR_CUT) | (cut < -1 / _SHORT_STEP) | (scale < _HUGE**-0.5)
        self._z = (np.maximum(observed, 0) - location) / scale
        self._tail = ndtr(-self._z)
        self._area = density(self._z) - self._z * self._tail

    def _above(self, x: float) -> tuple[Floats, ...]:
        if x not in self._tails:
            z = (np.maximum(x, 0) - self._location) / self._scale
            self._tails[x] = (z, *tail_integrals(z))
        return self._tails[x]

    def mean(self, _: float) -> Floats:
        return self._scale * self._area_at_cut / self._mass

    def pit(self, _: float) -> Floats:
        return np.maximum(1 - self._tail / self._mass, 0)

    def exceedance(self, x: float) -> Floats:
        return np.minimum(self._above(max(x, 0.0))[1] / self._mass, 1)

    def cdf(self, x: float) -> Floats:
        return 1 - self.exceedance(x)

    def quantile(self, level: float) -> Floats:
        return np.maximum(self._location - self._scale * ndtri((1 - level) * self._mass), 0)

    def crps(self, _: float) -> Floats:
        return self.twcrps(-np.inf)

    def twcrps(self, threshold: float) -> Floats:
        z, _, area, squared_area = self._above(max(threshold, 0.0))
        climb = np.maximum(self._z - z, 0) - 2 * np.maximum(area - self._area, 0) / self._mass
        score = self._scale * (climb + squared_area / self._mass**2)
        return score - np.clip(self._observed, threshold, 0) if threshold < 0 else score


DISTRIBUTION = Distribution(
    (LOCATION, SCALE),
    cdf=cdf,
    log_pdf=log_pdf,
    quantile=quantile,
    exceedance=exceedance,
    mean=mean,
    std=std,
    crps=crps,
    twcrps=twcrps,
    shared_terms=_SharedTerms,
    lowest=0.0,
)
FAMILY = Family(
    "tn", "truncated normal", DISTRIBUTION, Links(location_and_variance), for_nonnegative=True
)
