"""Closed forms for X = max(Y, 0)², which a model with ``power=0.5`` predicts.

Y = location + scale Z. With dx = 2 y dy, an integral of the exceedance S of X, or of S², is one
over the tail of Z with a polynomial weight. Below, r = √x for an x that is not negative.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from gridemos.core.distributions import quadrature
from gridemos.core.distributions.distribution import Distribution
from gridemos.core.distributions.elementwise import Floats, elementwise, only, patch

# A score below this share of the terms that it is the difference of has lost too many digits.
_LEAST_SCORE = 1e-6


class StandardTail(Protocol):
    """What lies above a value z of Z."""

    def excesses(self, order: int) -> list[Floats]:
        """eₖ = E max(Z − z, 0)ᵏ for k from 1 to ``order``."""

    def squared_areas(self) -> tuple[Floats, Floats]:
        """∫ S² and 2 ∫ (t − z) S² from z up, or NaN to leave a case to the quadrature."""


@dataclass(frozen=True)
class LocationScale(Distribution):
    """A distribution whose parameters are a location, a scale, and those of Z."""

    #: ``(z, *parameters of Z)``
    standard_tail: Callable[..., StandardTail] = field(kw_only=True)


def with_closed_forms(square: Distribution, root: LocationScale) -> Distribution:
    """``square`` with the formulas that censoring needs of it, which hold from zero up."""

    def tail(r: Floats, location: Floats, scale: Floats, *shape: Floats) -> StandardTail:
        return root.standard_tail((r - location) / scale, *shape)

    def in_squares(r: Floats, scale: Floats, first: Floats, second: Floats) -> Floats:
        """x − r² = 2 r scale (t − z) + scale² (t − z)²."""
        return scale * (2 * r * first + scale * second)

    def excess(x: Floats, *parameters: Floats) -> Floats:
        r = np.sqrt(x)
        return in_squares(r, parameters[1], *tail(r, *parameters).excesses(2))

    def squared_excess(x: Floats, *parameters: Floats) -> Floats:
        """scale² (4 x e₂ + 4 r scale e₃ + scale² e₄)."""
        r, scale = np.sqrt(x), parameters[1]
        _, second, third, fourth = tail(r, *parameters).excesses(4)
        total = scale**2 * (4 * x * second + 4 * r * scale * third + scale**2 * fourth)
        return np.where(fourth == np.inf, np.inf, total)

    def twcrps(observed: Floats, threshold: Floats, *parameters: Floats) -> Floats:
        """∫ S² above the threshold, plus ∫ (1 − 2 S) from there up to the observation."""
        r, scale, exceeded = np.sqrt(threshold), parameters[1], observed > threshold
        above = tail(r, *parameters)
        area = np.where(exceeded, in_squares(r, scale, *above.excesses(2)), 0)
        between = area - only(exceeded, excess, observed, *parameters)
        score = np.maximum(in_squares(r, scale, *above.squared_areas()), 0)
        score += np.where(exceeded, observed - threshold, 0) - 2 * between
        sound = np.isfinite(score) & (score >= _LEAST_SCORE * area)
        by_quadrature = partial(quadrature.twcrps, square)
        return patch(score, ~sound, by_quadrature, observed, threshold, *parameters)

    return replace(
        square,
        twcrps=elementwise(twcrps),
        excess=elementwise(excess),
        squared_excess=elementwise(squared_excess),
    )
