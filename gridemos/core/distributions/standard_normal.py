"""The standard normal distribution, as the families that are built on it need it.

φ is the density, Φ the CDF, Q = 1 − Φ, and λ = φ / Q the hazard.
"""

import numpy as np
from scipy.special import erfcx, ndtr

from gridemos.core.distributions.elementwise import Floats, only, patch

ROOT_2 = np.sqrt(2.0)
ROOT_PI = np.sqrt(np.pi)
LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)

# φ and Q are zero in double precision from here on.
_UNDERFLOW = 40.0
# The integral of Φ up to here is 1e-20, so nothing below it counts in a score.
_NO_MASS_BELOW = -9.0
# From here on λ(z) − z cancels, and a short continued fraction is exact.
_FRACTION_FROM = 12.0
_FRACTION_TERMS = 12


def density(z: Floats) -> Floats:
    """φ(z)."""
    return np.exp(-0.5 * z * z - LOG_ROOT_2PI)


def hazard(z: Floats) -> Floats:
    """λ(z), for any z."""
    return (ROOT_2 / ROOT_PI) / erfcx(z / ROOT_2)


def mean_excess(z: Floats) -> Floats:
    """E[Z − z | Z > z] = λ(z) − z."""
    return patch(hazard(z) - z, z > _FRACTION_FROM, lambda far: 1 / (far + _fraction(far)), z)


def std_above(z: Floats) -> Floats:
    """The standard deviation of Z given Z > z, which is √(1 − λ(z) (λ(z) − z))."""

    def far_out(far: Floats) -> Floats:
        rest = _fraction(far)
        excess = 1 / (far + rest)
        return np.sqrt(excess) * np.sqrt(rest - excess)

    rate = hazard(z)
    return patch(np.sqrt(1 - rate * (rate - z)), z > _FRACTION_FROM, far_out, z)


def _fraction(z: Floats) -> Floats:
    """2 / (z + 3 / (z + ...)), the end of Laplace's fraction λ(z) = z + 1 / (z + 2 / ...)."""
    rest = np.zeros_like(z)
    for numerator in range(_FRACTION_TERMS, 1, -1):
        rest = numerator / (z + rest)
    return rest


def upper_score(observed: Floats, start: Floats, scale: Floats, mass: Floats) -> Floats:
    """∫ (F(x) − 1{x ≥ observed})² dx from ``start`` up, where F(x) = 1 − Q(x / scale) / mass.

    With z the standardised start and v the larger of it and the standardised observation, this
    is ``scale`` times v − z − 2 (A(z) − A(v)) / mass + B(z) / mass², where

        A(z) = ∫ Q  = φ(z) − z Q(z)
        B(z) = ∫ Q² = 2 φ(z) Q(z) − z Q(z)² − Q(√2 z) / √π      (both from z to ∞).
    """
    lowest = np.maximum(start, _NO_MASS_BELOW * scale)
    z = np.minimum(lowest / scale, _UNDERFLOW)
    _, area, squared_area = tail_integrals(z)
    return (
        scale * (squared_area / mass**2)
        + only(observed > lowest, _climb, observed, lowest, area, scale, mass)
        + np.fmax(lowest - np.maximum(observed, start), 0)
    )


def tail_integrals(z: Floats) -> tuple[Floats, Floats, Floats]:
    """Q(z), and A(z) and B(z) of `upper_score`."""
    height, tail = density(z), ndtr(-z)
    area = height - z * tail
    return tail, area, np.maximum(tail * (height + area) - ndtr(-ROOT_2 * z) / ROOT_PI, 0)


def _climb(observed: Floats, start: Floats, area: Floats, scale: Floats, mass: Floats) -> Floats:
    """∫ (2 F − 1) from the start to the observation."""
    z = np.minimum(observed / scale, _UNDERFLOW)
    return observed - start - 2 * scale * ((area - density(z) + z * ndtr(-z)) / mass)
