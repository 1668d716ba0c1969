"""Values that carry their first and second derivatives in the links.

The chain rule is applied while compiling, so a derivative that is known to be zero costs nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev, polynomial

from gridemos.core.simd import lanes, special
from gridemos.core.simd.lanes import Lanes, Number, by_precision

#: In the order of their coefficients. Only a mixture has the second centre and spread.
CENTRE, SPREAD, SECOND_CENTRE, SECOND_SPREAD, SHAPE = LINKS = range(5)
_PAIRS = [(i, j) for i in LINKS for j in range(i + 1)]


@dataclass(frozen=True)
class Jet:
    """A value, its gradient, and the lower triangle of its Hessian, row by row."""

    value: Number
    gradient: tuple[Number, ...] = (0.0,) * len(LINKS)
    hessian: tuple[Number, ...] = (0.0,) * len(_PAIRS)

    @classmethod
    def of_link(cls, link: int, value: Number) -> "Jet":
        return cls(value, tuple(float(i == link) for i in LINKS))

    @classmethod
    def from_parts(cls, parts: Sequence[Number]) -> "Jet":
        return cls(parts[0], tuple(parts[1 : 1 + len(LINKS)]), tuple(parts[1 + len(LINKS) :]))

    @property
    def parts(self) -> tuple[Number, ...]:
        return (self.value, *self.gradient, *self.hessian)

    def second(self, i: int, j: int) -> Number:
        return self.hessian[_PAIRS.index((i, j))]

    # Lanes do not know jets, so a jet must stand to the left of them.
    def __add__(self, other: Any) -> "Jet":
        return Jet.from_parts([a + b for a, b in zip(self.parts, _jet(other).parts, strict=True)])

    def __neg__(self) -> "Jet":
        return Jet.from_parts([-part for part in self.parts])

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: float) -> "Jet":
        return -self + other

    def __mul__(self, other: Any) -> "Jet":
        other = _jet(other)
        return chain((self, other), self.value * other.value, (other.value, self.value), (0, 1, 0))

    def __truediv__(self, other: "Jet") -> "Jet":
        return self * reciprocal(other)

    __radd__, __rmul__ = __add__, __mul__


def _jet(x: Any) -> Jet:
    return x if isinstance(x, Jet) else Jet(x)


def chain(
    inner: Sequence[Jet], value: Number, first: Sequence[Number], second: Sequence[Number]
) -> Jet:
    """f(*inner), from the value, gradient and lower triangle of the Hessian of f."""
    arguments = range(len(inner))

    def curvature(k: int, m: int) -> Number:
        return second[_PAIRS.index((max(k, m), min(k, m)))]

    gradient = [sum(first[k] * inner[k].gradient[i] for k in arguments) for i in LINKS]
    bent = [
        [sum(curvature(k, m) * inner[m].gradient[j] for m in arguments) for k in arguments]
        for j in LINKS
    ]
    hessian = [
        sum(first[k] * inner[k].second(i, j) for k in arguments)
        + sum(bent[j][k] * inner[k].gradient[i] for k in arguments)
        for i, j in _PAIRS
    ]
    return Jet(value, tuple(gradient), tuple(hessian))


def unary(x: Jet, value: Number, first: Number, second: Number) -> Jet:
    """f(x), from the value and the first two derivatives of f."""
    return chain((x,), value, (first,), (second,))


def where(condition: Lanes, yes: Any, no: Any) -> Jet:
    pairs = zip(_jet(yes).parts, _jet(no).parts, strict=True)
    return Jet.from_parts([lanes.where(condition, a, b) for a, b in pairs])


def only_where(condition: Lanes, term: Callable[[], Jet]) -> Jet:
    """A term that is zero outside the condition, and is skipped if no lane needs it."""
    needed = lanes.any_lane(condition)
    return Jet.from_parts(lanes.computed_if(needed, lambda: where(condition, term(), 0.0).parts))


def integral(integrand: Callable[[Lanes], Jet], counts: tuple[int, int]) -> Jet:
    """Over (0, 1), by a Gauss-Legendre rule with so many nodes in single and double precision."""
    nodes, weights = np.polynomial.legendre.leggauss(count := by_precision(*counts))
    table = lanes.Rows.local(2 * count)
    for index, value in enumerate([*(nodes + 1) / 2, *weights / 2]):
        table[index] = float(value)
    totals = [lanes.Cell(0.0) for _ in Jet(0.0).parts]
    for node in lanes.span(0, lanes.at_run_time(count)):
        parts = (integrand(table[node]) * table[node + count]).parts
        for total, part in zip(totals, parts, strict=True):
            total += part
    return Jet.from_parts([total + 0.0 for total in totals])


def interpolated(
    function: Callable[[Any], Any], x: Jet, domain: tuple[float, float], degrees: tuple[int, int]
) -> Jet:
    """A smooth NumPy function within its domain, by the polynomial through Chebyshev points."""
    fitted = Chebyshev.interpolate(function, by_precision(*degrees), domain)
    offset, rate = map(float, fitted.mapparms())
    powers, at = chebyshev.cheb2poly(fitted.coef), x.value * rate + offset
    return unary(
        x, *(special.horner(at, polynomial.polyder(powers, n, rate).tolist()) for n in range(3))
    )


def infinite_unless(condition: Lanes, x: Jet) -> Jet:
    """An infinite score makes the solver turn back."""
    return Jet(lanes.where(condition, x.value, math.inf), x.gradient, x.hessian)


def barrier(x: Jet, edge: float, stiffness: float) -> Jet:
    """A steep rise below the edge, along which a search can slide where a wall would stop it."""
    depth = lanes.maximum(edge - x.value, 0.0)
    bend = lanes.where(depth > 0.0, stiffness, 0.0)
    return unary(x, 0.5 * bend * depth * depth, -bend * depth, bend)


def reciprocal(x: Jet) -> Jet:
    inverse = 1.0 / x.value
    square = inverse * inverse
    return unary(x, inverse, -square, 2.0 * square * inverse)


def sqrt(x: Jet) -> Jet:
    root = lanes.sqrt(x.value)
    inverse = 1.0 / root
    return unary(x, root, 0.5 * inverse, -0.25 * inverse * inverse * inverse)


def exp(x: Jet) -> Jet:
    value = special.exp(x.value)
    return unary(x, value, value, value)


def vanishing_exp(x: Jet) -> Jet:
    """Zero where `special.exp` levels off, since large derivatives may multiply it."""
    value = lanes.where(x.value > by_precision(-35.0, -290.0), special.exp(x.value), 0.0)
    return unary(x, value, value, value)


def log(x: Jet) -> Jet:
    inverse = 1.0 / x.value
    return unary(x, special.log(x.value), inverse, -inverse * inverse)


def log_probability(probability: Jet) -> Jet:
    """The logarithm of a probability, and −∞ where that has too few digits left."""
    sound = probability.value > by_precision(1e-10, 1e-100)
    return -infinite_unless(sound, -log(probability))


def log1p(x: Jet) -> Jet:
    inverse = 1.0 / (x.value + 1.0)
    return unary(x, special.log1p(x.value), inverse, -inverse * inverse)


def log1p_ratio(x: Jet) -> Jet:
    """g = log(1 + x) / x, exact through zero.

    x g′ + g = 1 / (1 + x) and its derivative tie g, g′ and g″ together. They are solved upwards
    from the logarithm far from zero, and downwards from the series of g″ near it.
    """
    at = x.value
    reach, terms = by_precision((0.2, 9), (0.05, 11))
    near = abs(at) < reach
    inverse, per_x = 1.0 / (at + 1.0), 1.0 / lanes.where(near, 1.0, at)
    series = special.horner(at, [(-1) ** k * (k + 1) * (k + 2) / (k + 3) for k in range(terms)])
    slope = -0.5 * (inverse * inverse + at * series)
    value = lanes.where(near, inverse - at * slope, special.log1p(at) * per_x)
    slope = lanes.where(near, slope, (inverse - value) * per_x)
    return unary(
        x, value, slope, lanes.where(near, series, -(inverse * inverse + 2.0 * slope) * per_x)
    )


def log_normal_mass(x: Jet) -> Jet:
    """log Φ(x), however negative x is."""
    lift, mass, density = special.lifted_mass(x.value)
    hazard = density / mass
    return unary(x, special.log(mass) - 0.5 * lift, hazard, -hazard * (x.value + hazard))
