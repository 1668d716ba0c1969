"""The log-normal distribution (Baran and Lerch 2015).

mean = a + Σ b m and variance = c + d S². Below, μ and σ are ``meanlog`` and ``sdlog``,
w = (log x − μ) / σ, m = exp(μ + σ² / 2) is the mean, and Q = 1 − Φ.
"""

import numpy as np
from scipy.special import erf, erfcx, log_ndtr, ndtr, ndtri

from gridemos.core.distributions.distribution import Distribution, Parameter
from gridemos.core.distributions.elementwise import Floats, elementwise, gauss_legendre, only, patch
from gridemos.core.distributions.standard_normal import LOG_ROOT_2PI, ROOT_2, density
from gridemos.core.family import Family
from gridemos.core.links import Linked, Links, positive_moments

# Below this σ the terms of the CRPS cancel. Above the other, m overflows before its product does.
_NARROW = 1e-4
_WIDE = 20.0
# Above this σ the mean dwarfs the scores, so absolute errors in terms of it are too large.
_WIDE_FOR_SHARING = 3.0

_NODES, _WEIGHTS = gauss_legendre(10)
_ANGLES = _NODES * np.pi / 4


def to_parameters(centre: Floats, spread: Floats, shape: Floats) -> Linked:
    """σ² = log(1 + variance / mean²) and μ = log(mean) − σ² / 2."""
    centre, deviation, moved = positive_moments(centre, spread)
    # Clipped so that the square neither overflows nor vanishes.
    log_variance = np.log1p(np.clip(deviation / np.maximum(centre, 1e-150), 1e-150, 1e150) ** 2)
    return (np.log(centre) - log_variance / 2, np.sqrt(log_variance)), moved


def _standardise(x: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    return (np.log(np.maximum(x, 0)) - meanlog) / sdlog


def _mean_below(w: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """E[X; X ≤ x] = m Φ(w − σ)."""
    log_mean, shifted = meanlog + sdlog**2 / 2, w - sdlog
    result = np.exp(log_mean) * ndtr(shifted)
    return patch(result, sdlog > _WIDE, lambda m, z: np.exp(m + log_ndtr(z)), log_mean, shifted)


@elementwise
def cdf(x: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """Φ(w)."""
    return ndtr(_standardise(x, meanlog, sdlog))


@elementwise
def exceedance(x: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """Q(w)."""
    return ndtr(-_standardise(x, meanlog, sdlog))


@elementwise
def log_pdf(x: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """log(φ(w) / (σ x)), which is −∞ at zero and below."""
    w = _standardise(x, meanlog, sdlog)
    return np.where(x > 0, -0.5 * w * w - LOG_ROOT_2PI - np.log(sdlog) - np.log(x), -np.inf)


@elementwise
def quantile(probability: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """exp(μ + σ Φ⁻¹(probability))."""
    return np.exp(meanlog + sdlog * ndtri(probability))


@elementwise
def mean(meanlog: Floats, sdlog: Floats) -> Floats:
    """exp(μ + σ² / 2)."""
    return np.exp(meanlog + sdlog**2 / 2)


@elementwise
def std(meanlog: Floats, sdlog: Floats) -> Floats:
    """m √(exp(σ²) − 1)."""
    share = np.where(sdlog < 1e-8, sdlog, np.sqrt(-np.expm1(-(sdlog**2))))
    return np.exp(meanlog + sdlog**2) * share


@elementwise
def crps(observed: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """x (2 Φ(w) − 1) − 2 m (Φ(w − σ) − Q(σ / √2)), from Baran and Lerch (2015)."""
    w = _standardise(observed, meanlog, sdlog)
    result = (
        observed * (2 * ndtr(w) - 1)
        - 2 * _mean_below(w, meanlog, sdlog)
        + np.exp(meanlog + sdlog**2 / 4) * erfcx(sdlog / 2)
    )
    return patch(result, sdlog < _NARROW, _narrow_crps, observed, w, meanlog, sdlog)


def _narrow_crps(observed: Floats, w: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """The same terms, regrouped, with Φ(w) − Φ(w − σ) by the midpoint rule."""
    median = np.exp(meanlog)
    surplus = median * np.expm1(sdlog**2 / 2)
    spread = 2 * sdlog * density(w - sdlog / 2) - erf(sdlog / 2)
    return (observed - median - surplus) * erf(w / ROOT_2) + (median + surplus) * spread


@elementwise
def twcrps(observed: Floats, threshold: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """∫ (1 − F)² above the threshold r, plus ∫ (2 F − 1) from r up to the observation.

    By parts, the first is 2 m P − r Q(w)², where P is the probability that two standard normal
    variables with correlation −1 / √2 exceed w − σ and σ / √2. P is Sheppard's integral over the
    angle whose sine is the correlation, which a fixed Gauss-Legendre rule takes to rounding error.
    """
    start = np.clip(threshold, 0, np.finfo(float).max)
    w = _standardise(start, meanlog, sdlog)
    tail = ndtr(-w)
    orthant = _orthant(w - sdlog, ndtr(sdlog - w) * erfcx(sdlog / 2), sdlog)
    squared_area = np.exp(meanlog + sdlog**2 / 4) * orthant - start * tail**2
    return np.maximum(
        squared_area + only(observed > start, _climb, observed, start, w, meanlog, sdlog), 0
    ) + np.maximum(-np.maximum(observed, threshold), 0)


def _orthant(shifted: Floats, uncorrelated: Floats, sdlog: Floats) -> Floats:
    """2 exp(σ² / 4) P, from what it would be without the correlation."""
    total = uncorrelated.copy()
    for angle, weight in zip(_ANGLES, _WEIGHTS, strict=True):
        distance = shifted + np.sin(angle) / ROOT_2 * sdlog
        total -= weight / 4 * np.exp(-0.5 / np.cos(angle) ** 2 * (distance * distance))
    return total


def _climb(observed: Floats, start: Floats, w: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """∫ (2 F − 1) from the start to the observation."""

    def primitive(x: Floats, at: Floats) -> Floats:
        return x * (2 * ndtr(at) - 1) - 2 * _mean_below(at, meanlog, sdlog)

    return primitive(observed, _standardise(observed, meanlog, sdlog)) - primitive(start, w)


class _SharedTerms:
    """The formulas from one set of normal tails. Errors are small in absolute terms only."""

    def __init__(self, observed: Floats, meanlog: Floats, sdlog: Floats) -> None:
        self._observed, self._meanlog, self._sdlog = observed, meanlog, sdlog
        self._mean = np.exp(meanlog + sdlog**2 / 2)
        self._factor, self._half = np.exp(meanlog + sdlog**2 / 4), erfcx(sdlog / 2)
        w = _standardise(observed, meanlog, sdlog)
        self._pit = ndtr(w)
        self._primitive = observed * (2 * self._pit - 1) - 2 * self._mean * ndtr(w - sdlog)
        self._tails: dict[float, Floats] = {}
        self.unsuited = (sdlog < _NARROW) | (sdlog > _WIDE_FOR_SHARING) | (self._mean == np.inf)

    def mean(self, _: float) -> Floats:
        return self._mean

    def pit(self, _: float) -> Floats:
        return self._pit

    def exceedance(self, x: float) -> Floats:
        if x not in self._tails:
            self._tails[x] = ndtr((self._meanlog - np.log(np.maximum(x, 0))) / self._sdlog)
        return self._tails[x]

    def cdf(self, x: float) -> Floats:
        return 1 - self.exceedance(x)

    def quantile(self, level: float) -> Floats:
        return np.exp(self._meanlog + self._sdlog * ndtri(level))

    def crps(self, _: float) -> Floats:
        return self._primitive + self._factor * self._half

    def twcrps(self, threshold: float) -> Floats:
        if not 0 < threshold < np.inf:
            return twcrps(self._observed, threshold, self._meanlog, self._sdlog)
        shifted = (np.log(threshold) - self._meanlog) / self._sdlog - self._sdlog
        tail, upper = self.exceedance(threshold), ndtr(-shifted)
        area = self._factor * _orthant(shifted, upper * self._half, self._sdlog)
        climb = self._primitive - threshold * (1 - 2 * tail) + 2 * self._mean * (1 - upper)
        climb = np.where(self._observed <= threshold, 0, climb)
        return np.maximum(area - threshold * tail**2 + climb, 0)


DISTRIBUTION = Distribution(
    (
        Parameter("meanlog", "mean of the logarithm", has_units=False),
        Parameter("sdlog", "standard deviation of the logarithm", has_units=False, positive=True),
    ),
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
    "ln",
    "log-normal",
    DISTRIBUTION,
    Links(to_parameters, positive_centre=True),
    for_nonnegative=True,
)
