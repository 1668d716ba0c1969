"""The normal distribution, for quantities of either sign (Gneiting et al. 2005).

location = a + Σ b m and scale² = c + d S². Below, z = (x − location) / scale.
"""

import numpy as np
from scipy.special import erf, ndtr, ndtri

from gridemos.core.distributions.elementwise import elementwise
from gridemos.core.distributions.standard_normal import (
    LOG_ROOT_2PI,
    ROOT_2,
    ROOT_PI,
    density,
    upper_score,
)
from gridemos.core.family import Family, Floats, Parameter
from gridemos.core.links import location_and_variance
from gridemos.core.simd import jets, special
from gridemos.core.simd.jets import Jet
from gridemos.core.solver.training import Case, Training


@elementwise
def cdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Φ(z)."""
    return ndtr((x - location) / scale)


@elementwise
def exceedance(x: Floats, location: Floats, scale: Floats) -> Floats:
    """Φ(−z)."""
    return ndtr((location - x) / scale)


@elementwise
def log_pdf(x: Floats, location: Floats, scale: Floats) -> Floats:
    """log(φ(z) / scale)."""
    return -0.5 * ((x - location) / scale) ** 2 - LOG_ROOT_2PI - np.log(scale)


@elementwise
def quantile(probability: Floats, location: Floats, scale: Floats) -> Floats:
    """location + scale Φ⁻¹(probability)."""
    return location + scale * ndtri(probability)


@elementwise
def mean(location: Floats, scale: Floats) -> Floats:
    """The location."""
    return location


@elementwise
def std(location: Floats, scale: Floats) -> Floats:
    """The scale."""
    return scale


@elementwise
def crps(observed: Floats, location: Floats, scale: Floats) -> Floats:
    """scale (z (2 Φ(z) − 1) + 2 φ(z) − 1 / √π), from Gneiting et al. (2005)."""
    error = observed - location
    z = error / scale
    return error * erf(z / ROOT_2) + scale * (2 * density(z) - 1 / ROOT_PI)


@elementwise
def twcrps(observed: Floats, threshold: Floats, location: Floats, scale: Floats) -> Floats:
    """The CRPS integral above the threshold, in the closed form of `upper_score`."""
    return upper_score(observed - location, threshold - location, scale, np.ones_like(scale))


def _training_crps(case: Case) -> Jet:
    scale = jets.sqrt(case.spread)
    inverse = 1.0 / scale.value
    z = (case.observed - case.centre.value) * inverse
    height = special.density(z)
    sign = 1.0 - 2.0 * special.upper_tail(z, height)
    by_scale = 2.0 * height - 1 / special.ROOT_PI
    bend = 2.0 * height * inverse
    value = scale.value * (z * sign + by_scale)
    return jets.chain(
        (case.centre, scale), value, (-sign, by_scale), (bend, bend * z, bend * z * z)
    )


def _training_log_score(case: Case) -> Jet:
    error = case.centre - case.observed
    return 0.5 * (jets.log(case.spread) + error * error / case.spread + special.LOG_2PI)


FAMILY = Family(
    name="normal",
    long_name="normal",
    parameters=(
        Parameter("location", "location", has_units=True),
        Parameter("scale", "scale", has_units=True, positive=True),
    ),
    for_nonnegative=False,
    default_score="crps",
    spread_statistic="variance",
    spread_power=2,
    has_shape=False,
    nonnegative_slopes=True,
    from_links=location_and_variance,
    cdf=cdf,
    exceedance=exceedance,
    log_pdf=log_pdf,
    quantile=quantile,
    mean=mean,
    std=std,
    crps=crps,
    twcrps=twcrps,
    training={
        "crps": Training(_training_crps, shifts=True),
        "log": Training(_training_log_score, shifts=True),
    },
)
