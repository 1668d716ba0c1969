"""Censoring of any distribution: the probability beyond a limit sits on that limit.

The value is min(max(X, L), U). Below, F and S are the CDF and the exceedance of X.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridemos.core.distributions import quadrature
from gridemos.core.distributions.distribution import Distribution
from gridemos.core.distributions.elementwise import Floats, Formula, elementwise, patch
from gridemos.core.distributions.mixture import mixture

# A variance below this share of the second moment has lost too many digits in the subtraction.
_LEAST_VARIANCE = 1e-5


def censored(base: Distribution, lower: float = -np.inf, upper: float = np.inf) -> Distribution:
    """``base`` between two limits. A lower limit with no probability below it changes nothing."""
    if base.components:
        return mixture(*(censored(each, lower, upper) for each in base.components))
    lower = max(lower if lower > base.lowest else -np.inf, base.limits[0])
    upper = min(upper, base.limits[1])
    if (lower, upper) == base.limits:
        return base

    @elementwise
    def cdf(x: Floats, *parameters: Floats) -> Floats:
        inside = (x >= lower) & (x < upper)
        return patch(np.where(x < lower, 0.0, 1.0), inside, base.cdf, x, *parameters)

    @elementwise
    def exceedance(x: Floats, *parameters: Floats) -> Floats:
        inside = (x >= lower) & (x < upper)
        return patch(np.where(x < lower, 1.0, 0.0), inside, base.exceedance, x, *parameters)

    @elementwise
    def log_pdf(x: Floats, *parameters: Floats) -> Floats:
        """The log density between the limits, log F(L) on the lower and log S(U) on the upper."""
        result = np.full_like(x, -np.inf)
        patch(result, (x >= lower) & (x <= upper), base.log_pdf, x, *parameters)
        if lower > base.limits[0]:
            patch(result, x == lower, base.log_cdf, x, *parameters)
        if upper < base.limits[1]:
            patch(result, x == upper, base.log_exceedance, x, *parameters)
        return result

    @elementwise
    def quantile(probability: Floats, *parameters: Floats) -> Floats:
        return np.clip(base.quantile(probability, *parameters), lower, upper)

    @elementwise
    def twcrps(observed: Floats, threshold: Floats, *parameters: Floats) -> Floats:
        """The score of X between the limits, plus the distance of an observation beyond them."""
        step, start = np.clip(observed, lower, upper), np.clip(threshold, lower, upper)
        inside = base.twcrps(step, start, *parameters)
        if upper < np.inf:
            inside -= base.twcrps(upper, upper, *parameters)
            endless = ~np.isfinite(inside)
            patch(inside, endless, partial(quadrature.twcrps, result), step, start, *parameters)
        below = np.fmax(lower - np.maximum(observed, threshold), 0)
        return np.maximum(inside, 0) + below + np.fmax(observed - np.maximum(threshold, upper), 0)

    result = Distribution(
        base.parameters,
        cdf=cdf,
        log_pdf=log_pdf,
        quantile=quantile,
        exceedance=exceedance,
        twcrps=twcrps,
        lowest=base.lowest,
        limits=(lower, upper),
    )
    if base.excess is None or base.squared_excess is None:
        return result
    moments = _Moments(base.mean, base.excess, base.squared_excess, result)
    return replace(result, mean=elementwise(moments.mean), std=elementwise(moments.std))


@dataclass(frozen=True)
class _Moments:
    """The moments in closed form, from e(x) = E max(X − x, 0) and q(x) = E max(X − x, 0)²."""

    whole_mean: Formula
    excess: Formula
    squared_excess: Formula
    #: The censored distribution, whose quadrature takes over where the closed forms fail.
    fallback: Distribution

    def mean(self, *parameters: Floats) -> Floats:
        """L + e(L) − e(U)."""
        lower, upper = self.fallback.limits
        if lower > -np.inf:
            total = lower + self.excess(lower, *parameters)
        else:
            total = self.whole_mean(*parameters)
        if upper < np.inf:
            total -= self.excess(upper, *parameters)
        patch(total, ~np.isfinite(total), self.fallback.mean, *parameters)
        return np.clip(total, lower, upper)

    def std(self, *parameters: Floats) -> Floats:
        """From the second moment about L, which is q(L) − q(U) − 2 (U − L) e(U)."""
        lower, upper = self.fallback.limits
        square = self.squared_excess(lower, *parameters)
        variance = square - (self.mean(*parameters) - lower) ** 2
        if upper < np.inf:
            variance -= self.squared_excess(upper, *parameters)
            variance -= 2 * (upper - lower) * self.excess(upper, *parameters)
        sound = (variance > _LEAST_VARIANCE * square) | ((variance == np.inf) & (upper == np.inf))
        return patch(np.sqrt(variance), ~sound, self.fallback.std, *parameters)
