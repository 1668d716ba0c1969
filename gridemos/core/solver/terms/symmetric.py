"""Training terms of the normal, logistic and t distributions, censored on any side or on none.

With z, l and u the standardised observation and limits, and B(x) = ∫ F² up to x, the CRPS is
scale (crps(z) − B(l) − B(−u)). At a limit, the log score is that of the point mass F(l) or F(−u).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from gridemos.core.simd import jets, lanes, special
from gridemos.core.simd.incomplete import Student
from gridemos.core.simd.jets import Jet, log_probability
from gridemos.core.simd.lanes import Lanes, is_finite
from gridemos.core.solver.terms.training import Case, Training


class _Normal:
    def __init__(self, shape: Jet) -> None:
        pass

    def crps(self, z: Jet) -> Jet:
        """z (2 Φ − 1) + 2 φ − 1 / √π."""
        height = special.density(z.value)
        sign = 1.0 - 2.0 * special.upper_tail(z.value, height)
        return jets.unary(
            z, z.value * sign + 2.0 * height - 1 / special.ROOT_PI, sign, 2.0 * height
        )

    def squared_area(self, z: Jet) -> Jet:
        """z Φ² + 2 φ Φ − Φ(√2 z) / √π."""
        height = special.density(z.value)
        below = special.upper_tail(-z.value, height)
        pair = special.upper_tail(z.value * -special.ROOT_2, height * height * special.ROOT_2PI)
        square, bend = below * below, 2.0 * height * below
        return jets.unary(z, z.value * square + bend - pair / special.ROOT_PI, square, bend)

    def log_pdf(self, z: Jet) -> Jet:
        return jets.unary(z, -0.5 * (z.value * z.value + special.LOG_2PI), -z.value, -1.0)

    def log_cdf(self, z: Jet) -> Jet:
        return jets.log_normal_mass(z)


class _Logistic:
    """F = 1 / (1 + exp(−z)), whose integral is S(z) = log(1 + exp(z)) and density F (1 − F)."""

    def __init__(self, shape: Jet) -> None:
        pass

    def _parts(self, z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """S, F and the density."""
        small = special.exp(abs(z), -1.0)
        larger = 1.0 / (small + 1.0)
        below = lanes.where(z < 0.0, small * larger, larger)
        return lanes.maximum(z, 0.0) + special.log1p(small), below, small * larger * larger

    def crps(self, z: Jet) -> Jet:
        """2 S − z − 1."""
        area, below, density = self._parts(z.value)
        return jets.unary(z, 2.0 * area - z.value - 1.0, 2.0 * below - 1.0, 2.0 * density)

    def squared_area(self, z: Jet) -> Jet:
        """S − F."""
        area, below, density = self._parts(z.value)
        return jets.unary(z, area - below, below * below, 2.0 * below * density)

    def log_pdf(self, z: Jet) -> Jet:
        """z − 2 S."""
        area, below, density = self._parts(z.value)
        return jets.unary(z, z.value - 2.0 * area, 1.0 - 2.0 * below, -2.0 * density)

    def log_cdf(self, z: Jet) -> Jet:
        """−S(−z)."""
        area, above, density = self._parts(-z.value)
        return jets.unary(z, -area, above, -density)


class _T:
    """Student's t with n = 1 / shape degrees of freedom, CDF F and density f.

    H = f (n + z²) / (n − 1) is ∫ t f above z. The CDF G, with 2 n − 1 degrees of freedom and the
    same z² / n, makes K G = 2 ∫ f H up to z, where K is half the mean difference of two draws.
    """

    def __init__(self, shape: Jet) -> None:
        self._n = n = jets.reciprocal(shape)
        self._per_root = jets.sqrt(shape)
        self._own, self._pair = Student(0.5 * n), Student(n - 0.5)
        self._peak = self._own.constant / (self._per_root * (n - 1.0))
        self._k = 2.0 * self._peak * self._own.constant / self._pair.constant

    def _h(self, r: Jet) -> Jet:
        return self._peak * jets.exp(jets.log1p(r * r) * (0.5 - 0.5 * self._n))

    def crps(self, z: Jet) -> Jet:
        """z (2 F − 1) + 2 H − K."""
        r = z * self._per_root
        score = z * (2.0 * self._own.cdf(r) - 1.0) + 2.0 * self._h(r) - self._k
        return jets.infinite_unless(self._n.value > 1.0, score)

    def squared_area(self, z: Jet) -> Jet:
        """z F² + 2 F H − K G."""
        r = z * self._per_root
        below = self._own.cdf(r)
        return below * (z * below + 2.0 * self._h(r)) - self._k * self._pair.cdf(r)

    def log_pdf(self, z: Jet) -> Jet:
        r = z * self._per_root
        return jets.log(self._own.constant * self._per_root) - jets.log1p(r * r) * (
            0.5 * self._n + 0.5
        )

    def log_cdf(self, z: Jet) -> Jet:
        return log_probability(self._own.cdf(z * self._per_root))


def _crps(case: Case) -> Jet:
    standard, scale = case.prepared, jets.sqrt(case.spread)
    inverse = jets.reciprocal(scale)

    def cut_off(limit: Lanes, side: float) -> Jet:
        return jets.only_where(
            is_finite(limit), lambda: standard.squared_area((case.centre - limit) * inverse * side)
        )

    whole = standard.crps((case.centre - case.observed) * inverse)
    return scale * (whole - cut_off(case.lower, -1.0) - cut_off(case.upper, 1.0))


def _log_score(case: Case) -> Jet:
    standard, at_lower = case.prepared, case.observed <= case.lower
    at_limit = at_lower | (case.observed >= case.upper)
    error = (case.centre - case.observed) * lanes.where(at_lower, -1.0, 1.0)
    z = error / jets.sqrt(case.spread)
    inside = jets.where(at_limit, 0.0, 0.5 * jets.log(case.spread) - standard.log_pdf(z))
    return inside - jets.only_where(at_limit, lambda: standard.log_cdf(z))


def _terms(standard: Callable[[Jet], Any], *, unrolls: bool) -> dict[str, Training]:
    terms = partial(Training, shifts=True, prepare=standard, censors=(True, True), unrolls=unrolls)
    return {"crps": terms(_crps), "log": terms(_log_score)}


CENSORED_NORMAL = _terms(_Normal, unrolls=True)
LOGISTIC = _terms(_Logistic, unrolls=True)
T = _terms(_T, unrolls=False)
