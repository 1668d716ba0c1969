"""Moments and scores of any distribution, from its CDF F, exceedance S and quantiles.

Every integral is cut into parts that start at the median, the observation or the threshold, and
run outwards into a tail, where the integrand falls. Each part takes one Gauss-Legendre rule in
the logarithm of the distance from its start, which suits light and heavy tails alike. Point
masses may sit at the ends of the support.

The error stays below 1e-6 of the result plus 1e-9 of the width of the distribution. Moments of a
censored distribution have fewer digits where under 1e-9 of the probability is off the limits.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from gridemos.core.distributions.elementwise import Floats, Formula, gauss_legendre, only

#: ``(x, start, *parameters)``, where ``start`` is where the part that holds x begins.
Integrand = Callable[..., Floats]

# The rule is taken in v, where 3 v² − 2 v³ is the share of the way. That smooths the roots which
# a power transform or a gamma distribution has at the end of its support.
_V, _V_WEIGHTS = gauss_legendre(36)
_NODES, _WEIGHTS = _V * _V * (3 - 2 * _V), 6 * _V * (1 - _V) * _V_WEIGHTS
# Few enough for the values at all their nodes to stay in cache.
_CASES_AT_ONCE = 200

#: A part ends where this share of the probability beyond its start is left, or the root of this
#: share if the integrand is a square. What follows is added only if it counts.
LEFT_OVER = 1e-12
_COUNTS = 1e-9
# A heavy tail is followed this many times as far again, and is a pure power from there on.
_FURTHER = 1e20
_LAST_LEVEL = 1 - 2.0**-53


class Probabilities(Protocol):
    """What the quadrature needs of a distribution."""

    @property
    def cdf(self) -> Formula: ...
    @property
    def exceedance(self) -> Formula: ...
    @property
    def quantile(self) -> Formula: ...
    @property
    def mean(self) -> Formula: ...
    @property
    def limits(self) -> tuple[float, float]: ...
    @property
    def lowest(self) -> float: ...


def mean(of: Probabilities, *parameters: Floats) -> Floats:
    """The median m, plus ∫ S above it, less ∫ F below it."""
    median = of.quantile(0.5, *parameters)
    below, above = _both_tails(of, lambda p, _: p, median, parameters)
    return median + (above - below)


def std(of: Probabilities, *parameters: Floats) -> Floats:
    """From E (X − m)², which is 2 ∫ |x − m| S above the median m and 2 ∫ |x − m| F below it."""
    median = of.quantile(0.5, *parameters)
    square = np.add(*_both_tails(of, lambda p, distance: 2 * distance * p, median, parameters))
    variance = square - (of.mean(*parameters) - median) ** 2
    return np.where(square == np.inf, np.inf, np.sqrt(np.maximum(variance, 0)))


def twcrps(of: Probabilities, observed: Floats, threshold: Floats, *parameters: Floats) -> Floats:
    """∫ F² from the threshold to the observation, plus ∫ S² above both.

    Between the median and the observation the integrand is 1 − P (2 − P), with P the
    probability of the tail that the observation lies in.
    """
    step = np.maximum(observed, threshold)
    middle = np.maximum(of.quantile(0.5, *parameters), threshold)
    outer = _tail(of, -1, _square, np.minimum(step, middle), threshold, parameters)
    outer += _tail(of, 1, _square, np.maximum(step, middle), np.inf, parameters)
    inner = sum(
        _tail(of, side, lambda p, _: p * (2 - p), middle, step, parameters) for side in (-1, 1)
    )
    score = np.where(np.isinf(step), np.inf, outer + np.abs(step - middle) - inner)
    return np.where(threshold == np.inf, 0, np.maximum(score, 0))


def _square(probability: Floats, _: Floats) -> Floats:
    return probability * probability


def _both_tails(
    of: Probabilities, term: Formula, start: Floats, parameters: tuple[Floats, ...]
) -> list[Floats]:
    return [_tail(of, side, term, start, side * np.inf, parameters) for side in (-1, 1)]


def _tail(
    of: Probabilities,
    side: int,
    term: Formula,
    start: Floats,
    stop: Floats | float,
    parameters: tuple[Floats, ...],
) -> Floats:
    """∫ term(P(x), |x − start|) dx towards ``stop``, with P = S for side 1 and F for side −1.

    It is zero where ``stop`` is not on that side of the start.
    """
    beyond = of.exceedance if side > 0 else of.cdf
    left_over = LEFT_OVER**0.5 if term is _square else LEFT_OVER

    def integrand(x: Floats, first: Floats, *own: Floats) -> Floats:
        return term(beyond(x, *own), np.abs(x - first))

    def value_with(probability: Floats, own: tuple[Floats, ...]) -> Floats:
        level = np.minimum(1 - probability, _LAST_LEVEL) if side > 0 else probability
        return of.quantile(level, *own)

    def outwards(first: Floats, last: Floats, *own: Floats) -> Floats:
        # One step out, so as to leave out a point mass at the start.
        probability = beyond(np.nextafter(first, last), *own)
        halfway, end = (value_with(probability * share, own) for share in (0.5, left_over))
        width = np.abs(halfway - first)
        return only(probability > 0, partial(into_tail, integrand), first, end, last, width, *own)

    stop = (
        np.minimum(stop, of.limits[1])
        if side > 0
        else np.maximum(stop, max(of.limits[0], of.lowest))
    )
    stops = np.broadcast_to(stop, start.shape)
    return only(
        np.isfinite(start) & (side * stops > side * start), outwards, start, stops, *parameters
    )


def into_tail(
    integrand: Integrand, start: Floats, end: Floats, stop: Floats, width: Floats, *own: Floats
) -> Floats:
    """The integral between ``start`` and ``stop``, of which little should lie beyond ``end``.

    ``width`` is about the distance in which the integrand first changes.
    """
    side, room = np.sign(stop - start), np.abs(stop - start)
    reach = np.clip(side * (end - start), 0, room)
    zero = np.zeros_like(start)
    total = only(reach > 0, partial(_rule, integrand), start, side, zero, reach, width, *own)
    unfinished = (reach > 0) & (reach < room)
    height = only(unfinished, integrand, start + side * reach, start, *own)
    heavy = height * reach > _COUNTS * total
    return total + only(heavy, partial(_far_tail, integrand), start, side, reach, room, *own)


def _far_tail(
    integrand: Integrand, start: Floats, side: Floats, near: Floats, room: Floats, *own: Floats
) -> Floats:
    """The rest of a heavy tail, which is infinite unless the integrand falls faster than 1 / x."""
    far = np.minimum(near * _FURTHER, room)
    height, later = (integrand(start + side * far * times, start, *own) for times in (1, 2))
    surplus = np.log2(height / later) - 1
    rest = np.where(surplus > _COUNTS, height * far / surplus, np.inf)
    rest[(later == 0) | (room < np.inf)] = 0
    return _rule(integrand, start, side, near, far, near, *own) + rest


def _rule(
    integrand: Integrand,
    start: Floats,
    side: Floats,
    near: Floats,
    far: Floats,
    width: Floats,
    *own: Floats,
) -> Floats:
    """The integral between two distances from the start, in u = log(1 + (d − near) / width)."""
    width = np.maximum(width, far / _FURTHER)
    span = np.log1p((far - near) / width)
    origin, step, total = start + side * near, side * width, np.empty_like(start)
    for first in range(0, start.size, _CASES_AT_ONCE):
        part = slice(first, first + _CASES_AT_ONCE)
        growth = np.expm1(span[part, None] * _NODES)
        x = origin[part, None] + step[part, None] * growth
        repeated = (np.repeat(values[part], _NODES.size) for values in (start, *own))
        heights = integrand(x.ravel(), *repeated).reshape(x.shape)
        total[part] = (heights * (growth + 1) * _WEIGHTS).sum(axis=-1)
    return width * span * total
