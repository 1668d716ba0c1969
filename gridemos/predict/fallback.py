"""Tell where a fit extrapolates absurdly, and forecast from the raw ensemble there instead.

A short, calm window can give a steep fit, which overshoots on the first stormy day. That is the
day on which a forecast is needed most. docs/models.md has the evidence for the constants.
"""

from typing import NamedTuple

import numpy as np

from gridemos.core.distributions.elementwise import Floats
from gridemos.core.distributions.power import raised
from gridemos.core.family import Family
from gridemos.cube.cf.metadata import Quantity
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.valid_range import valid_range
from gridemos.fit.member_statistics import typical_amount
from gridemos.model.specification import Specification

# A centre overshoots if it is this many times the ensemble mean, and also this many times the
# training CRPS above it.
_FAR_RATIO, _FAR_ERRORS = 2.0, 10.0
# From this multiple of the ensemble mean on, no steep fit is believed.
_ABSURD_RATIO = 4.0
# An intercept below this many times the training CRPS is no accident of sampling.
_STEEP_ERRORS = 5.0
# Dry members may raise the centre by this many times the training CRPS, at most.
_DRY_ERRORS = 2.0
# The log link may make a forecast this many times as wide as the fallback, at most.
_WIDEST = 3.0
# The errors of a calm window understate a storm's, so the fallback adds this share of the mean.
_RELATIVE_ERROR = 0.25
# A normal forecast with the mean log score s has the mean CRPS exp(s - 2), to within 1%.
_LOG_SCORE_OF_UNIT_CRPS = 2.0


class Sizes(NamedTuple):
    """What is known of the size of a quantity's values without looking at any."""

    #: The range of a possible median, in the user's units.
    low: float
    high: float
    #: An everyday amount, as the model is fitted to it.
    typical: float


def sizes_of(quantity: Quantity, spec: Specification) -> Sizes:
    low, high = valid_range(quantity)
    # A family with no limit may put the median of a calm below zero.
    low = low if quantity.kind is Kind.UNBOUNDED and low else -high
    return Sizes(low, high, typical_amount(quantity, spec))


def training_error(
    family: Family, score: str, mean_score: Floats, mean: Floats, sizes: Sizes
) -> Floats:
    """The mean CRPS in training, or what stands in for it under the log score."""
    if score == "crps":
        return mean_score
    if family.censored:  # its log score mixes probabilities with densities, so it has no units
        return np.maximum(sizes.typical, _RELATIVE_ERROR * abs(mean)) / np.sqrt(np.pi)
    return np.exp(np.minimum(mean_score, 700.0) - _LOG_SCORE_OF_UNIT_CRPS)


def overshoots(
    family: Family, links: list[Floats], offsets: list[Floats], mean: Floats, error: Floats
) -> tuple[np.ndarray, np.ndarray]:
    """Where a steep fit puts the centre doubtfully far above the mean, and where absurdly far.

    ``offsets`` are the ``links`` without the terms of the group means.
    """
    centre, intercept = (_net_centre(family, each, links[-1]) for each in (links, offsets))
    if (upper := family.training_distribution.limits[1]) < np.inf:
        centre = np.minimum(centre, upper)
    far = family.for_nonnegative & (centre > _FAR_RATIO * mean)
    if not far.any():
        return far, far
    far &= centre - mean > _FAR_ERRORS * error
    # A steep slope shows as a large negative intercept. A site that is merely windier has none.
    doubtful = far & (-intercept > mean)
    # The training cases lay just above the mean that gives a centre of zero. This mean is half as
    # large again, so the fit has never seen its like.
    unseen = centre > -intercept / 2
    steep = doubtful | far & (-intercept > _STEEP_ERRORS * error)
    return doubtful, doubtful & unseen | steep & (centre > _ABSURD_RATIO * mean)


def _is_shifted(family: Family) -> bool:
    return family.links.shape is not None and family.links.shape.has_units


def _net_centre(family: Family, links: list[Floats], shape: Floats) -> Floats:
    """The centre of the forecast itself: weighted over a mixture, and after any shift."""
    if len(family.links.components) > 1:
        return shape * links[0] + (1 - shape) * links[2]
    return links[0] - shape if _is_shifted(family) else links[0]


def rains_on_dry_members(dry_term: Floats, error: Floats) -> np.ndarray:
    """Where the slope on the share of dry members adds rain: a window with few such members can."""
    return dry_term > _DRY_ERRORS * error


def is_too_wide(family: Family, links: list[Floats], mean: Floats, deviation: Floats) -> np.ndarray:
    """Where the log link, a power of the ensemble's spread, gives far more than the fallback's."""
    own = np.exp(np.minimum(links[1], 300.0)) / family.links.scale_per_deviation
    # Width below a limit is censored away, so the forecast must also reach that far up.
    return np.minimum(own, links[0] + own - mean) > _WIDEST * deviation


def is_impossible(
    family: Family, centre: Floats, parameters: tuple[Floats, ...], sizes: Sizes
) -> np.ndarray:
    """Where the median is no physical value. Under truncation a far centre need not make it so."""
    low, high, _ = sizes
    suspect = np.asarray(
        (centre < raised(low, family.power)) | (centre > raised(high, family.power))
    )
    if not suspect.any():
        return suspect
    median = family.distribution.quantile(0.5, *(np.where(suspect, p, np.nan) for p in parameters))
    return (median < low) | (median > high)


def fallback_deviation(family: Family, mean: Floats, variance: Floats, error: Floats) -> Floats:
    """√(S² + π CRPS² + (mean / 4)²). π CRPS² is the variance of a normal with that CRPS."""
    variance = np.nan_to_num(variance) + np.pi * np.nan_to_num(error) ** 2
    return np.sqrt(variance + family.for_nonnegative * (_RELATIVE_ERROR * mean) ** 2)


def fallback(family: Family, mean: Floats, deviation: Floats, shape: Floats) -> tuple[Floats, ...]:
    """The parameters that give about this mean and standard deviation before any censoring."""
    links = family.links
    spread = (links.scale_per_deviation * deviation) ** links.spread_power
    if _is_shifted(family):  # far enough from zero to be no more than mildly skewed
        shape = np.maximum(2 * deviation - mean, 0)
        mean = mean + shape
    values = (mean, spread) * len(links.components)
    return links.to_parameters(*np.broadcast_arrays(*values, shape))[0]
