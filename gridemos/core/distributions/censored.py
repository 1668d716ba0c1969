"""Censoring of any distribution: the probability beyond a limit sits on that limit.

The value is min(max(X, L), U). Below, F and S are the CDF and the exceedance of X.
"""

from functools import partial

import numpy as np

from gridemos.core.distributions import quadrature
from gridemos.core.distributions.distribution import Distribution
from gridemos.core.distributions.elementwise import Floats, elementwise, patch
from gridemos.core.distributions.mixture import mixture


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
        return np.where(x >= upper, 1, np.where(x < lower, 0, base.cdf(x, *parameters)))

    @elementwise
    def exceedance(x: Floats, *parameters: Floats) -> Floats:
        return np.where(x >= upper, 0, np.where(x < lower, 1, base.exceedance(x, *parameters)))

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

    @elementwise
    def mean(*parameters: Floats) -> Floats:
        """L + ∫ S from L to U."""
        assert base.excess is not None
        total = (
            lower + base.excess(lower, *parameters) if lower > -np.inf else base.mean(*parameters)
        )
        if upper < np.inf:
            total -= base.excess(upper, *parameters)
        patch(total, ~np.isfinite(total), partial(quadrature.mean, result), *parameters)
        return np.clip(total, lower, upper)

    result = Distribution(
        base.parameters,
        cdf=cdf,
        log_pdf=log_pdf,
        quantile=quantile,
        exceedance=exceedance,
        mean=mean if base.excess else None,
        twcrps=twcrps,
        lowest=base.lowest,
        limits=(lower, upper),
    )
    return result
