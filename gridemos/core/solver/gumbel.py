"""Training terms that the GEV and its truncated form share.

The standardised value z = (exp(ξ u) − 1) / ξ of a GEV has the standard Gumbel variate u, and
F = exp(−t) with t = exp(−u). Written in u, no formula divides by ξ.
"""

import math

from gridemos.core.simd import jets, lanes, special
from gridemos.core.simd.jets import SHAPE, Jet
from gridemos.core.simd.lanes import Cell, Lanes, Rows, at_run_time, by_precision, span
from gridemos.core.solver.training import Case

SCALE_PER_DEVIATION = math.sqrt(6) / math.pi
#: Beyond this u, in either direction, F is 0 or 1 to rounding error.
_FAR = 30.0


def standardised(x: Lanes | float, case: Case) -> Jet:
    return (-case.centre + x) / case.spread


def variate(z: Jet, shape: Jet) -> tuple[Jet, Lanes]:
    """u, and whether z lies inside the support. Outside it, u is far out on that side."""
    product = shape * z
    inside = product.value > -1.0
    beyond = lanes.where(z.value > 0.0, _FAR, -_FAR)
    return jets.where(inside, z * jets.log1p_ratio(product), beyond), inside


def log_score(observed: Lanes, case: Case) -> Jet:
    u, inside = variate(standardised(observed, case), case.shape)
    score = jets.log(case.spread) + (case.shape + 1.0) * u + jets.exp(-u)
    return jets.infinite_unless(inside, score)


def exceedance(u: Jet) -> Jet:
    """1 − F."""
    t = special.exp(-lanes.maximum(u.value, -_FAR))
    below = special.exp(-t)
    return jets.chain((u,), _complement(t, below), (-t * below,), (t * below * (1.0 - t),))


def _complement(t: Lanes, below: Lanes) -> Lanes:
    """1 − exp(−t), given exp(−t)."""
    terms = range(by_precision(5, 9))
    series = special.horner(t, [(-1) ** k / math.factorial(k + 1) for k in terms])
    return lanes.where(t < 0.1, t * series, 1.0 - below)


class TailAreas:
    """∫ (1 − F) and ∫ (1 − F²) from z upwards, for one shape below 1.

    The first is exp(ξ u − t) Σ cₖ tᵏ / k!, with c₀ = 0 and cₖ = (k cₖ₋₁ + 1) / (k − ξ), all of
    them positive. It follows from the series of the incomplete gamma function. Above the largest
    t that the series serves, F is zero and the area grows as z falls. F² is a GEV too, with 2 t.
    """

    def __init__(self, shape: Jet) -> None:
        self.shape = shape
        self._largest, self._terms = by_precision((12.0, 34), (27.0, 76))
        self._table = Rows.local(3 * self._terms)
        k, factor = Cell(0.0), Cell(1.0)
        held = [Cell(0.0) for _ in range(3)]
        for term in span(0, at_run_time(self._terms)):
            k += 1.0
            factor.set(factor * self._largest / k)
            inverse = 1.0 / (k - shape.value)
            held[0].set((k * held[0] + 1.0) * inverse)
            held[1].set((k * held[1] + held[0]) * inverse)
            held[2].set((k * held[2] + 2.0 * held[1]) * inverse)
            for order in range(3):
                self._table[term * -3 + 3 * (self._terms - 1) + order] = held[order] * factor
        #: The z below which F, and F², count as zero.
        self.edges = {power: self._value(math.log(power / self._largest)) for power in (1, 2)}

    def _value(self, u: float) -> Jet:
        """z at this u, by its series in ξ."""
        xi = self.shape.value
        series = [u ** (k + 1) / math.factorial(k + 1) for k in range(by_precision(16, 30))]
        value, first, second = (
            special.horner(xi, [c * math.perm(k, order) for k, c in enumerate(series)][order:])
            for order in range(3)
        )
        return jets.chain((self.shape,), value, (first,), (second,))

    def above(self, z: Jet, u: Jet, power: int = 1) -> Jet:
        """∫ (1 − F to this power) from z, whose variate is u."""
        lowest = -math.log(self._largest)
        u = u - math.log(power)
        below_edge, vanished = u.value < lowest, u.value >= _FAR - math.log(power)
        area = self._series(jets.where(below_edge, lowest, u))
        if power != 1:
            area = area * jets.exp(self.shape * math.log(power))
        area = area + jets.where(below_edge, self.edges[power] - z, 0.0)
        # With a positive shape the tail has no end, and its area fades more slowly than F rises.
        return jets.where(vanished & (self.shape.value < 0.0), 0.0, area)

    def _series(self, u: Jet) -> Jet:
        at, xi = u.value, self.shape.value
        t, stretch = special.exp(-at), special.exp(xi * at)
        below = special.exp(-t)
        share = t / self._largest
        sums = [Cell(0.0) for _ in range(3)]
        for term in span(0, at_run_time(self._terms)):
            for order in range(3):
                sums[order].set(sums[order] * share + self._table[term * 3 + order])
        area, first, second = (stretch * below * share * total for total in sums)
        slope = -stretch * _complement(t, below)
        return jets.chain(
            (u, Jet.of_link(SHAPE, xi)),
            area,
            (slope, at * area + first),
            (xi * slope + t * below * stretch, at * slope, at * (at * area + 2.0 * first) + second),
        )
