"""The distribution functions of the gamma and of Student's t, with derivatives in all arguments.

Both cost the same for any parameter, so no lane holds up another. A few terms of a recurrence raise
the parameter until the distribution is close to normal, and an expansion about the normal tail
gives the rest. Absolute errors are near 1e-6 in single precision and 1e-11 in double.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import poch

from gridemos.core.simd import jets, lanes, special
from gridemos.core.simd.jets import SHAPE, Jet, vanishing_exp
from gridemos.core.simd.lanes import by_precision

# Outside this range of log(x / a), the gamma distribution of shape a has no mass that counts.
_LOG_RATIOS = (-4.0, 2.0)
# Beyond this log(1 + r²), the raised t distribution adds nothing to the terms of the recurrence.
_LARGEST_LOG = 4.0


def gamma_ratio(k: Jet) -> Jet:
    """Γ(k + 1/2) / Γ(k + 1), from k = 0 up."""
    u = jets.reciprocal(k + 1.0)
    return jets.interpolated(lambda u: poch(1 / u, -0.5) / u**0.5, u, (0, 1), (8, 17)) * jets.sqrt(
        u
    )


class _NearlyNormal:
    """The density proportional to exp(−a η² / 2) f(η), for a large a and f = Σ pₘ ηᵐ with p₀ = 1.

    Integration by parts gives the mass above η as Q(η √a) + φ(η √a) Σ βₘ ηᵐ / (C √a), where Q is
    the normal tail, βₘ = pₘ₊₁ + (m + 2) βₘ₊₂ / a, and C = 1 + β₁ / a.
    """

    def __init__(self, a: Jet, powers: Sequence[float]) -> None:
        self.inverse, self._root = jets.reciprocal(a), jets.sqrt(a)
        self._beta = beta = [Jet(0.0)] * (len(powers) + 1)
        for m in reversed(range(len(powers) - 1)):
            beta[m] = beta[m + 2] * self.inverse * float(m + 2) + float(powers[m + 1])
        #: 1 / (C √a)
        self.factor = jets.reciprocal((beta[1] * self.inverse + 1.0) * self._root)

    def mass(self, eta: Jet, side: float) -> Jet:
        """Above η for the side 1, and below it for −1."""
        series = Jet(0.0)
        for beta in reversed(self._beta):
            series = series * eta + beta
        x = eta * self._root * side
        at = x.value
        height = lanes.where(at * at < by_precision(70.0, 580.0), special.density(at), 0.0)
        normal = jets.unary(x, special.upper_tail(at, height), -height, at * height)
        density = jets.unary(x, height, -at * height, (at * at - 1.0) * height)
        return normal + density * series * self.factor * side


@cache
def _gamma_powers(count: int) -> list[float]:
    """The series of f = η / μ, where η² / 2 = μ − log(1 + μ), which makes μ μ′ = η (1 + μ)."""
    mu = [0.0, 1.0]
    for m in range(2, count + 1):
        products = sum(j * mu[j] * mu[m + 1 - j] for j in range(2, m))
        mu.append((mu[m - 1] - products) / (m + 1))
    return _series_power(mu[1:], -1.0)


@cache
def _student_powers(count: int) -> list[float]:
    """The series of f = √(s / sinh s), where s = η² / 4."""
    ratio = np.zeros(count)
    for j in range(0, (count + 1) // 2, 2):
        ratio[2 * j] = 0.25**j / math.factorial(j + 1)
    return _series_power(ratio.tolist(), -0.5)


def _series_power(series: Sequence[float], exponent: float) -> list[float]:
    """g to a power, for a series g that starts with 1. It follows from g f′ = exponent g′ f."""
    found = [1.0]
    for m in range(1, len(series)):
        terms = (((exponent + 1) * j - m) * series[j] * found[m - j] for j in range(1, m + 1))
        found.append(sum(terms) / m)
    return found


def _eta_per_log(v: np.ndarray) -> np.ndarray:
    """η / v, where η² / 2 = exp(v) − 1 − v."""
    return np.sqrt(2 * sum(v**n / math.factorial(n + 2) for n in range(40)))


class Gamma:
    """The gamma distribution with shape k and scale one.

    P(k, x) = T(k, x) + P(k + 1, x), with T(k, x) = xᵏ exp(−x) / Γ(k + 1), raises the shape to a.
    In η, with η² / 2 = λ − 1 − log λ and λ = x / a, the density is that of `_NearlyNormal`.
    """

    def __init__(self, k: Jet) -> None:
        self._k, self._steps = k, by_precision(6, 10)
        # Derivatives in x are known, so the work is done on jets in k alone.
        self._own = Jet.of_link(SHAPE, k.value)
        self._a = self._own + float(self._steps)
        self._raised = _NearlyNormal(self._a, _gamma_powers(by_precision(8, 17)))

    def at(self, x: Jet) -> tuple[Jet, Jet]:
        """P(k, x) and log T(k, x), for a positive x."""
        k, a, inverse = self._own, self._a, self._raised.inverse
        ratio = inverse * x.value
        v = jets.unary(a, special.log(ratio.value), -inverse.value, inverse.value * inverse.value)
        low, high = v.value < _LOG_RATIOS[0], v.value > _LOG_RATIOS[1]
        eta = v * jets.interpolated(_eta_per_log, v, _LOG_RATIOS, (7, 14))
        # The two forms are equal, but the first one cancels for a large k with x close to it.
        exponent = jets.where(
            low | high, k * v + a - x.value, -0.5 * a * eta * eta - v * float(self._steps)
        )
        series, product, power = Jet(0.0), Jet(1.0), Jet(1.0)
        for step in range(1, self._steps + 1):
            factor = (k + float(step)) * inverse
            series, product, power = (series + power) * factor, product * factor, power * ratio
        common = self._raised.factor * (1 / special.ROOT_2PI)
        log_term = exponent + jets.log(common * product)
        below = vanishing_exp(exponent) * common * series + jets.where(
            low, 0.0, self._raised.mass(eta, -1.0)
        )
        below = jets.where(high, 1.0, below)

        per_x, term = 1.0 / x.value, vanishing_exp(log_term).value
        slope = k.value * per_x - 1.0
        by_k, density = log_term.gradient[SHAPE], term * k.value * per_x
        mixed = term * per_x + density * by_k
        return (
            jets.chain(
                (x, self._k),
                below.value,
                (density, below.gradient[SHAPE]),
                (density * (slope - per_x), mixed, below.second(SHAPE, SHAPE)),
            ),
            jets.chain(
                (x, self._k),
                log_term.value,
                (slope, by_k),
                (-k.value * per_x * per_x, per_x, log_term.second(SHAPE, SHAPE)),
            ),
        )


class Student:
    """Student's t with 2 a degrees of freedom, in r = t / √(2 a). Only the shape link may move a.

    The density is c w^(a + 1/2), with w = 1 / (1 + r²) and c = Γ(a + 1/2) / (√π Γ(a)). The tail
    is |r| / (2 a) times the density, plus the tail for a + 1. In η, with η² / 2 = −log w, the
    density is that of `_NearlyNormal` for a − 1/4.
    """

    def __init__(self, a: Jet) -> None:
        self._a, steps = a, by_precision(4, 8)
        self.constant = a * gamma_ratio(a) * (1 / special.ROOT_PI)
        self._terms = [0.5 * jets.reciprocal(a)]
        for step in range(1, steps):
            self._terms.append(self._terms[-1] * (a + (step - 0.5)) / (a + float(step)))
        self._raised = _NearlyNormal(a + (steps - 0.25), _student_powers(by_precision(9, 21)))

    def cdf(self, r: Jet) -> Jet:
        """Exact in relative terms too, in the lower tail."""
        at = r.value
        v, w = special.log1p(at * at), 1.0 / (at * at + 1.0)
        density = self.constant * vanishing_exp((self._a + 0.5) * -v)
        series = Jet(0.0)
        for term in reversed(self._terms):
            series = series * w + term
        rest = jets.where(v < _LARGEST_LOG, self._raised.mass(Jet(lanes.sqrt(v + v)), 1.0), 0.0)
        tail = density * series * abs(at) + rest
        below = jets.where(at < 0.0, tail, 1.0 - tail)
        bend = -(2.0 * self._a.value + 1.0) * at * w * density.value
        return jets.chain(
            (r, Jet.of_link(SHAPE, 0.0)),
            below.value,
            (density.value, below.gradient[SHAPE]),
            (bend, density.gradient[SHAPE], below.second(SHAPE, SHAPE)),
        )
