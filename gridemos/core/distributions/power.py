"""The distribution of a quantity whose values, raised to a power, follow any other distribution.

Formulas are in the units of the quantity itself. Its moments and scores come by quadrature, but
for the closed forms in `square`.
"""

import numpy as np

from gridemos.core.distributions.censored import censored
from gridemos.core.distributions.distribution import Distribution
from gridemos.core.distributions.elementwise import Floats, Formula, elementwise
from gridemos.core.distributions.mixture import mixture
from gridemos.core.distributions.square import LocationScale, with_closed_forms


def raised(x: Floats | float, power: float) -> Floats:
    """|x| to the power, with the sign of x, so that order is kept on the whole line."""
    return np.copysign(np.abs(x) ** power, x)


def with_power(
    base: Distribution, power: float, lower: float = 0.0, upper: float = np.inf
) -> Distribution:
    """The distribution of X where X to the ``power`` follows ``base``, censored at limits of X.

    X cannot be negative, so what ``base`` has below zero sits on the lower limit.
    """
    if base.components:
        return mixture(*(with_power(each, power, lower, upper) for each in base.components))

    def of_raised(formula: Formula) -> Formula:
        return elementwise(lambda x, *parameters: formula(raised(x, power), *parameters))

    @elementwise
    def log_pdf(x: Floats, *parameters: Floats) -> Floats:
        """The density of ``base``, times the slope of the transform."""
        own = base.log_pdf(raised(x, power), *parameters)
        return np.where(own > -np.inf, own + np.log(power) + (power - 1) * np.log(np.abs(x)), own)

    @elementwise
    def quantile(probability: Floats, *parameters: Floats) -> Floats:
        return raised(base.quantile(probability, *parameters), 1 / power)

    # The limits are applied last, since a limit that went through the power and back is rounded.
    whole = Distribution(
        base.parameters,
        cdf=of_raised(base.cdf),
        log_pdf=log_pdf,
        quantile=quantile,
        exceedance=of_raised(base.exceedance),
        log_cdf=of_raised(base.log_cdf),
        log_exceedance=of_raised(base.log_exceedance),
        lowest=base.lowest,
    )
    if power == 0.5 and upper == np.inf and isinstance(base, LocationScale):
        return censored(with_closed_forms(whole, base), max(lower, 0.0))
    return censored(whole, max(lower, 0.0), upper).scored_by_quadrature()
