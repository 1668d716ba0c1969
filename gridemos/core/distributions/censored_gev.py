"""The generalised extreme value distribution censored at zero, for rain (Scheuerer 2014).

Before censoring, mean = a + Σ b m + s p₀ and scale = c + d MD, and the shape is constant. p₀ is the
share of dry members, and MD = Σ |xᵢ − xⱼ| / M² is the mean difference of the M members.
"""

from dataclasses import replace

from gridemos.core.distributions import gev
from gridemos.core.distributions.censored import censored
from gridemos.core.distributions.elementwise import Floats
from gridemos.core.family import Family
from gridemos.core.links import Linked, positive_scale


def to_parameters(centre: Floats, spread: Floats, shape: Floats) -> Linked:
    """location = mean − scale (Γ(1 − ξ) − 1) / ξ."""
    scale, moved = positive_scale(centre, spread, 1)
    return (centre - scale * gev.mean(0.0, 1.0, shape), scale, shape), moved


LINKS = replace(
    gev.LINKS,
    to_parameters=to_parameters,
    spread_statistic="mean_difference",
    centre_statistics=("dry_share",),
    nonnegative_slopes=True,
)
FAMILY = Family(
    "gev0",
    "censored generalised extreme value",
    censored(gev.DISTRIBUTION, 0.0),
    LINKS,
    for_nonnegative=True,
)
