"""Training terms of the generalised extreme value (GEV) distribution: whole, truncated or censored.

The standardised value z = (exp(ξ u) − 1) / ξ of a GEV has the standard Gumbel variate u, and
F = exp(−t) with t = exp(−u). Written in u, no formula divides by ξ.
"""

import math
from functools import partial

from scipy.special import gamma

from gridemos.core.simd import jets, lanes, special
from gridemos.core.simd.jets import SHAPE, Jet
from gridemos.core.simd.lanes import Cell, Lanes, Rows, at_run_time, by_precision, span
from gridemos.core.solver.terms.training import Case, Training

#: The truncated GEV keeps about this much of each case above zero. Calms would leave it none.
LEAST_MASS = 1e-3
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


def _gev_crps(case: Case) -> Jet:
    """scale (z + 2 ∫ (1 − F) above z − E max(X, X′)), in standardised values."""
    areas, larger_of_two = case.prepared
    z = standardised(case.observed, case)
    u, _ = variate(z, case.shape)
    score = case.spread * (z + 2.0 * areas.above(z, u) - larger_of_two)
    return jets.infinite_unless(case.shape.value < 1.0, score)


def _prepare_crps(shape: Jet) -> tuple[TailAreas, Jet]:
    areas = TailAreas(shape)
    edge = areas.edges[1]
    return areas, edge + areas.above(edge, variate(edge, shape)[0], 2)


def _gev_log_score(case: Case) -> Jet:
    return log_score(case.observed, case)


def _mass_above_zero(case: Case) -> Jet:
    return exceedance(variate(standardised(0.0, case), case.shape)[0])


def _keep_mass(case: Case) -> Jet:
    return jets.barrier(jets.log(_mass_above_zero(case)), math.log(LEAST_MASS), 30.0)


def _tgev_crps(case: Case) -> Jet:
    """|x| − 2 ∫ S from zero to x + ∫ S² above zero, where S = (1 − G) / (1 − G(0))."""
    areas, mass = case.prepared, _mass_above_zero(case)
    z = standardised(lanes.maximum(case.observed, 0.0), case)
    zero = standardised(0.0, case)
    (u, _), (u_zero, _) = (
        variate(z, case.shape),
        variate(zero, case.shape),
    )
    whole, inverse = areas.above(zero, u_zero), jets.reciprocal(mass)
    squared = 2.0 * whole - areas.above(zero, u_zero, 2)
    score = case.spread * inverse * (2.0 * (areas.above(z, u) - whole) + squared * inverse)
    # With less mass above zero than this, the two terms of ``squared`` cancel.
    sound = (mass.value > lanes.by_precision(2e-2, 1e-5)) & (case.shape.value < 1.0)
    return jets.infinite_unless(sound, score + abs(case.observed))


def _tgev_log_score(case: Case) -> Jet:
    """An observation below zero counts as zero."""
    mass = _mass_above_zero(case)
    score = log_score(lanes.maximum(case.observed, 0.0), case) + jets.log(mass)
    return jets.infinite_unless(mass.value > 1e-9, score)


def _standard_mean(shape: Jet) -> Jet:
    """(Γ(1 − ξ) − 1) / ξ for ξ from −1 to 1, with its pole at 1 taken out of the polynomial."""
    # An odd degree has no node at zero.
    smooth = jets.interpolated(lambda xi: (gamma(2 - xi) - 1 + xi) / xi, shape, (-1, 1), (11, 21))
    return smooth / (1.0 - shape)


def _censored_crps(case: Case) -> Jet:
    """scale (z − l + 2 A₁(z) − A₂(l) − 2 A₁(u) + A₂(u)), where Aₙ = ∫ (1 − Fⁿ) upwards.

    l and u are the standardised limits, of which the lower is finite.
    """
    areas, mean = case.prepared

    def area(x: Lanes, power: int) -> Jet:
        z = standardised(x, case) + mean
        return areas.above(z, variate(z, case.shape)[0], power)

    cut_off = jets.only_where(
        lanes.is_finite(case.upper), lambda: 2.0 * area(case.upper, 1) - area(case.upper, 2)
    )
    score = case.spread * (2.0 * area(case.observed, 1) - area(case.lower, 2) - cut_off)
    return jets.infinite_unless(case.shape.value < 1.0, score + (case.observed - case.lower))


def _censored_log_score(case: Case) -> Jet:
    """The mass on the lower limit is exp(−t), and that on the upper one 1 − exp(−t)."""
    z = standardised(case.observed, case) + case.prepared
    u, inside = variate(z, case.shape)
    at_lower, at_upper = case.observed <= case.lower, case.observed >= case.upper
    score = jets.where(at_lower, 0.0, jets.log(case.spread) + (case.shape + 1.0) * u) + jets.exp(-u)
    score = jets.where(at_upper, 0.0, score) - jets.only_where(
        at_upper, lambda: jets.log(exceedance(u))
    )
    possible = inside | at_lower & (z.value > 0.0) | at_upper & (z.value < 0.0)
    return jets.infinite_unless(possible, score)


_censored = partial(Training, shifts=True, censors=(True, True), unrolls=False)
#: Its centre is the mean of the GEV, so the standardised value is offset by the standard mean.
GEV0 = {
    "crps": _censored(_censored_crps, prepare=lambda xi: (TailAreas(xi), _standard_mean(xi))),
    "log": _censored(_censored_log_score, prepare=_standard_mean),
}
GEV = {
    "crps": Training(_gev_crps, shifts=True, prepare=_prepare_crps),
    "log": Training(_gev_log_score, shifts=True),
}
TGEV = {
    "crps": Training(_tgev_crps, barrier=_keep_mass, prepare=TailAreas),
    "log": Training(_tgev_log_score, barrier=_keep_mass),
}
