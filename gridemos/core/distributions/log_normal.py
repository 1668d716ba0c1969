"""The log-normal distribution (Baran and Lerch 2015).

mean = a + Σ b m and variance = c + d S². Below, μ and σ are ``meanlog`` and ``sdlog``,
w = (log x − μ) / σ, m = exp(μ + σ² / 2) is the mean, and Q = 1 − Φ.
"""

import numpy as np
from scipy.special import erf, erfcx, log_ndtr, ndtr, ndtri

from gridemos.core.distributions.elementwise import elementwise, gauss_legendre, only, patch
from gridemos.core.distributions.standard_normal import LOG_ROOT_2PI, ROOT_2, density
from gridemos.core.family import Family, Floats, Parameter
from gridemos.core.links import Linked, positive_scale
from gridemos.core.simd import jets, lanes, special
from gridemos.core.simd.jets import Jet
from gridemos.core.solver.training import Case, Training

#: A mean that is not positive becomes this share of the standard deviation.
MEAN_FLOOR = 0.01
#: In training by the log score, an observation below this share of the window's mean is a calm.
CALM = 0.01

# Below this σ the terms of the CRPS cancel. Above the other, m overflows before its product does.
_NARROW = 1e-4
_WIDE = 20.0

_NODES, _WEIGHTS = gauss_legendre(10)
_ANGLES = _NODES * np.pi / 4


def from_links(centre: Floats, spread: Floats, shape: Floats) -> Linked:
    """σ² = log(1 + variance / mean²) and μ = log(mean) − σ² / 2."""
    deviation, moved = positive_scale(centre, spread, 2)
    too_low = centre <= 0
    centre = np.where(too_low, MEAN_FLOOR * deviation, centre)
    # Clipped so that the square neither overflows nor vanishes.
    log_variance = np.log1p(np.clip(deviation / np.maximum(centre, 1e-150), 1e-150, 1e150) ** 2)
    return (np.log(centre) - log_variance / 2, np.sqrt(log_variance)), moved | too_low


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
    tail, shifted = ndtr(-w), w - sdlog
    orthant = ndtr(-shifted) * erfcx(sdlog / 2)
    for angle, weight in zip(_ANGLES, _WEIGHTS, strict=True):
        distance = shifted + np.sin(angle) / ROOT_2 * sdlog
        orthant -= weight / 4 * np.exp(-0.5 / np.cos(angle) ** 2 * (distance * distance))
    squared_area = np.exp(meanlog + sdlog**2 / 4) * orthant - start * tail**2
    return np.maximum(
        squared_area + only(observed > start, _climb, observed, start, w, meanlog, sdlog), 0
    ) + np.maximum(-np.maximum(observed, threshold), 0)


def _climb(observed: Floats, start: Floats, w: Floats, meanlog: Floats, sdlog: Floats) -> Floats:
    """∫ (2 F − 1) from the start to the observation."""

    def primitive(x: Floats, at: Floats) -> Floats:
        return x * (2 * ndtr(at) - 1) - 2 * _mean_below(at, meanlog, sdlog)

    return primitive(observed, _standardise(observed, meanlog, sdlog)) - primitive(start, w)


def _sdlog(case: Case) -> Jet:
    inverse = jets.reciprocal(case.centre)
    return jets.sqrt(jets.log1p(case.spread * (inverse * inverse)))


def _training_crps(case: Case) -> Jet:
    """The formula of `crps`, differentiated in m and t = σ². It uses x φ(w) = m φ(w − σ).

    The chain rule from t to the links is written out, which takes half the work of `jets`.
    """
    x, m, variance = case.observed, case.centre.value, case.spread.value
    per_m = 1.0 / m
    relative = variance * (per_m * per_m)
    t = special.log1p(relative)
    sigma = lanes.sqrt(t)
    per_sigma = sigma * (1.0 / t)  # the division need not wait for the root
    ratio = lanes.maximum(x * per_m, 1e-30)
    w = special.log(ratio) * per_sigma + 0.5 * sigma
    shifted = w - sigma
    at_w = special.density(w)
    at_shifted = at_w * ratio
    at_half = (0.5 / special.ROOT_PI) / lanes.sqrt(lanes.sqrt(relative + 1.0))  # φ(σ / √2) / √2
    half_tail = at_half * special.mills(sigma, 1 / special.ROOT_2, special.ROOT_2)
    by_m = 2.0 * (half_tail - special.upper_tail(-shifted, at_shifted))
    value = x * (1.0 - 2.0 * special.upper_tail(w, at_w)) + m * by_m

    reach, bend = m * per_sigma, at_shifted * per_sigma
    by_t = reach * (at_shifted - at_half)
    by_m_t = per_sigma * (bend * w - at_half)
    by_t_t = (reach * (bend * w * shifted + 0.5 * sigma * at_half) - by_t * per_sigma) * per_sigma
    by_t_t = 0.5 * by_t_t

    t_v = 1.0 / (m * m + variance)
    share = variance * t_v
    t_m = -2.0 * share * per_m
    mixed = by_m_t + by_t_t * t_m
    by_m_m = per_m * (2.0 * bend + by_t * t_m * (2.0 * share - 3.0)) + t_m * (by_m_t + mixed)
    by_v = by_t * t_v
    score = jets.chain(
        (case.centre, case.spread),
        value,
        (by_m + by_t * t_m, by_v),
        (by_m_m, t_v * (mixed - 2.0 * m * by_v), t_v * (by_t_t * t_v - by_v)),
    )
    return jets.infinite_unless(m > 0.0, score)


def _training_log_score(case: Case) -> Jet:
    """The density is zero at zero, so a calm scores the mean density below the calm limit."""
    limit = CALM * case.level
    sdlog = _sdlog(case)
    log_x = special.log(lanes.maximum(case.observed, limit))
    w = (-jets.log(case.centre) + log_x) / sdlog + 0.5 * sdlog
    measured = jets.log(sdlog) + 0.5 * (w * w + special.LOG_2PI)
    score = jets.where(case.observed < limit, -jets.log_normal_mass(w), measured) + log_x
    return jets.infinite_unless(case.centre.value > 0.0, score)


FAMILY = Family(
    name="ln",
    long_name="log-normal",
    parameters=(
        Parameter("meanlog", "mean of the logarithm", has_units=False),
        Parameter("sdlog", "standard deviation of the logarithm", has_units=False, positive=True),
    ),
    for_nonnegative=True,
    default_score="crps",
    spread_statistic="variance",
    spread_power=2,
    has_shape=False,
    nonnegative_slopes=True,
    from_links=from_links,
    cdf=cdf,
    exceedance=exceedance,
    log_pdf=log_pdf,
    quantile=quantile,
    mean=mean,
    std=std,
    crps=crps,
    twcrps=twcrps,
    training={
        "crps": Training(_training_crps, positive_centre=True),
        "log": Training(_training_log_score, positive_centre=True),
    },
)
