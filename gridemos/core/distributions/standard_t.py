"""The upper tail of the standard t distribution with ν degrees of freedom, and its integrals.

Below, f and S are the density and the exceedance, B is the beta function, and
G(z) = ∫ t f(t) dt from z up = (ν + z²) f(z) / (ν − 1).

2 S(|z|) is the incomplete beta function I(x; a, 1/2) at x = ν / (ν + z²) and a = ν / 2. It is
worked out here in a fixed number of array operations, several times faster than by SciPy. With
v = −log x, B(a, 1/2) I = ∫ exp(−(a − 1/4) t) t^(−1/2) h(t) dt from v up, where
h(t) = (sinh(t/2) / (t/2))^(−1/2). The power series of h is integrated term by term at a larger a,
where few terms are enough, and a recurrence leads back down to a.
"""

from functools import cached_property

import numpy as np
from scipy.special import erfcx, stdtr

from gridemos.core.distributions.elementwise import Floats, patch

# The coefficients of h in t². With this rise in a, the next one adds about 1e-15 of the result.
_SERIES = (
    1.0,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
    -16820653 / 8227175748599808000,
)
_RISE = 8
# The second integral of S² divides by ν − 2, though it is finite from ν = 1.
_FEWEST_DF = 2.001


def beta(a: Floats) -> Floats:
    """B(a, 1/2), which is the integral above at v = 0."""
    rate = a + (_RISE - 0.25)
    total, inverse_square = np.full_like(a, _SERIES[-1]), 1 / (rate * rate)
    for k in reversed(range(len(_SERIES) - 1)):
        total *= (2 * k + 0.5) * (2 * k + 1.5) * inverse_square
        total += _SERIES[k]
    for step in range(_RISE):
        total *= a + (step + 0.5)
        total /= a + step
    return total * np.sqrt(np.pi / rate)


def _scaled_incomplete_beta(a: Floats, ratio: Floats, v: Floats) -> Floats:
    """U(a) = B(a, 1/2) I / x^a at ``ratio`` = z² / ν. a U(a) = √(1 − x) + x (a + 1/2) U(a + 1)."""
    inverse = 1 / (a + (_RISE - 0.25))
    # Each term is an incomplete gamma function, and follows from the last by parts.
    term, edge = np.sqrt(np.pi * inverse) * erfcx(np.sqrt(v / inverse)), np.sqrt(v)
    total = term.copy()
    for order in range(1, 2 * len(_SERIES) - 1):
        term *= order - 0.5
        term += edge
        term *= inverse
        edge *= v
        if order % 2 == 0:
            total += _SERIES[order // 2] * term
    total *= np.exp(v / 4)
    x = 1 / (1 + ratio)
    root = np.sqrt(ratio * x)
    for step in reversed(range(_RISE)):
        total *= x
        total *= a + (step + 0.5)
        total += root
        total /= a + step
    return total


class Tail:
    """What lies above z, for flat arrays."""

    def __init__(self, z: Floats, df: Floats) -> None:
        self._z, self._df = z, df
        a, ratio = df / 2, z * z / df
        self._beta, self._v = beta(a), np.log1p(ratio)
        smaller = _scaled_incomplete_beta(a, ratio, self._v) * np.exp(-a * self._v) / self._beta / 2
        both = np.where(z == 0, 0.5, np.where(z > 0, smaller, 1 - smaller))
        #: S(z).
        self.probability = patch(both, ~np.isfinite(both), stdtr, df, -z)

    @cached_property
    def first_moment(self) -> Floats:
        """G(z)."""
        df = self._df
        return np.sqrt(df) / (df - 1) / self._beta * np.exp((1 - df) / 2 * self._v)

    @cached_property
    def half_mean_difference(self) -> Floats:
        """E |Z − Z′| / 2 = 2 √ν B(1/2, ν − 1/2) / ((ν − 1) B(1/2, ν/2)²)."""
        df = self._df
        return 2 * np.sqrt(df) * beta(df - 0.5) / ((df - 1) * self._beta**2)

    def excesses(self, order: int) -> list[Floats]:
        """eₖ = E max(Z − z, 0)ᵏ for k from 1 to ``order``, which is ∞ for ν ≤ k.

        e₁ = G − z S, and by parts (ν − k − 1) eₖ₊₁ = k (ν + z²) eₖ₋₁ − z (ν − 2 k − 1) eₖ.
        """
        z, df = self._z, self._df
        e = [self.probability, self.first_moment - z * self.probability]
        for k in range(1, order):
            e.append((k * (df + z * z) * e[-2] - z * (df - (2 * k + 1)) * e[-1]) / (df - (k + 1)))
        return [np.where(df > k, np.maximum(e[k], 0), np.inf) for k in range(1, order + 1)]

    def squared_area_terms(self) -> Floats:
        """∫ S² from z up, plus z S². By parts it is 2 G S − S′ E |Z − Z′| / 2.

        S′ is the exceedance of z √(2 − 1/ν) with 2 ν − 1 degrees of freedom.
        """
        narrower = Tail(self._z * np.sqrt(2 - 1 / self._df), 2 * self._df - 1).probability
        return 2 * self.first_moment * self.probability - self.half_mean_difference * narrower

    def squared_areas(self) -> tuple[Floats, Floats]:
        """∫ S² and 2 ∫ (t − z) S² from z up. The second is NaN for ν up to about 2.

        By parts, 2 ∫ t S² = (ν S² + (ν − 1) G (2 z S − G)) / (ν − 2) − z² S².
        """
        z, df, tail, moment = self._z, self._df, self.probability, self.first_moment
        area = self.squared_area_terms() - z * tail * tail
        about_zero = (df * tail * tail + (df - 1) * moment * (2 * z * tail - moment)) / (df - 2)
        second = about_zero - (z * tail) ** 2 - 2 * z * area
        return area, np.where(df > _FEWEST_DF, second, np.nan)
