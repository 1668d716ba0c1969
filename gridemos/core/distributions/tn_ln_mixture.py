"""The mixture of a truncated normal and a log-normal distribution (Baran and Lerch 2016).

Each component has the links of its own family, and the weight of the truncated normal is constant.
"""

from gridemos.core.distributions import log_normal, truncated_normal
from gridemos.core.distributions.elementwise import Floats
from gridemos.core.distributions.mixture import mixture
from gridemos.core.family import Family
from gridemos.core.links import Linked, Links, Shape


def to_parameters(
    tn_centre: Floats, tn_spread: Floats, ln_centre: Floats, ln_spread: Floats, weight: Floats
) -> Linked:
    """The parameters of each component, and the weight."""
    first, first_moved = truncated_normal.FAMILY.links.parameters(tn_centre, tn_spread, weight)
    second, second_moved = log_normal.FAMILY.links.parameters(ln_centre, ln_spread, weight)
    return (*first, *second, weight), first_moved | second_moved


LINKS = Links(
    to_parameters,
    shape=Shape("weight", "weight of the truncated normal", bounds=(0.05, 0.95), start=0.5),
    positive_centre=True,
    components=("tn", "ln"),
)
FAMILY = Family(
    "tn+ln",
    "mixed truncated normal and log-normal",
    mixture(truncated_normal.DISTRIBUTION, log_normal.DISTRIBUTION),
    LINKS,
    for_nonnegative=True,
    default_score="log",
)
