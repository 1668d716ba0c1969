"""Select among the user's fields, by giving each a ridge penalty that follows its evidence.

This is automatic relevance determination with MacKay's (1992) update, α ← γ / β², where β is the
standardised slope and γ the share of it that the data determine. Here the update is multiplied by
a threshold, so a field stays in the model only if its squared t statistic, given all other terms,
is above that. Fields that say the same thing share their slope.
"""

from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.ridge import diagonal, or_zero, ratio, unpacked
from gridemos.core.family import Floats

#: Penalties are revised every so many days, and start at this many cases.
REVISION_DAYS, FIRST_PENALTY = 3, 1000.0
# A field that is left out keeps this share of its slope, so that it can come back.
_LEAST_SHARE = 0.01
_LEAST_PENALTY, _FEWEST_CASES_TO_JUDGE = 0.02, 30


class Evidence(NamedTuple):
    """For each field: γ, and β² over the variance of the errors."""

    determined: Floats
    squared_slopes: Floats


def evidence(
    matrix: Floats, penalty: Floats, target: Floats, fields: slice, scales: Floats
) -> Evidence:
    """Of the regressions that `solve_ridge` solves. ``scales`` standardise the squared slopes."""
    full = unpacked(matrix)
    penalty, target = (np.moveaxis(x, 0, -1) for x in np.broadcast_arrays(penalty, target))
    system, index = full[..., :-1, :-1], np.arange(penalty.shape[-1])
    pull = full[..., -1, :-1] - np.einsum("...ij,...j->...i", system, target)
    # With ones on its diagonal, the system is as well conditioned as the fields allow.
    total = system[..., index, index] + penalty
    unit = or_zero(total**-0.5)
    system = system * unit[..., None] * unit[..., None, :]
    system[..., index, index] = 1 + 1e-10
    inverse = np.linalg.inv(or_zero(system))
    slopes = unit * np.einsum("...ij,...j->...i", inverse, unit * pull)
    determined = (1 - ratio(penalty, total) * inverse[..., index, index]) * (total > 0)
    determined, slopes = (np.moveaxis(x, -1, 0)[fields] for x in (determined, slopes))
    return Evidence(np.clip(determined, 0.0, 1.0), or_zero(slopes * slopes * scales))


def revised(penalties: Floats, found: Evidence, threshold: Floats | float) -> Floats:
    """The next penalties, in cases. ``found`` may be a mean over locations and leads."""
    information = penalties * found.determined / np.maximum(1 - found.determined, 1e-9)
    most = np.maximum(information / _LEAST_SHARE, _LEAST_PENALTY)
    wanted = threshold * ratio(found.determined, found.squared_slopes)
    own = np.maximum(np.minimum(wanted, most), _LEAST_PENALTY)
    judged = found.determined > 1e-8
    # Many weak fields can matter together, so those that are too weak alone share one penalty.
    weak = judged & ((wanted >= penalties) | (penalties >= (penalties * judged).max(axis=0)))
    together = ratio(*((weak * each).sum(axis=0) for each in found))
    # The threshold keeps chance findings out, so it fades once the group is well in.
    used = (weak * found.determined).sum(axis=0)
    together *= 1 + (threshold - 1) / np.sqrt(np.maximum(weak.sum(axis=0), 1)) / (1 + used)
    own = np.where(weak.any(axis=0), np.minimum(own, np.maximum(together, 1.0)), own)
    return np.where(judged, own, penalties)


def lighter(design: Design, penalties: Floats, cases: Floats, *, of_scale: bool = False) -> Floats:
    """Penalties for a second fit, which forecasts follow as far as its record supports it.

    The evidence takes the slopes to be independent. The fields of a weather model are correlated,
    and it shrinks their small differences too much. So all fields get one lighter penalty,
    which grows with their number, and stays heavy while the evidence finds nothing.
    """
    constants = design.constants
    least = len(penalties) * constants.least_field_penalties[int(of_scale)]
    usual = np.median(penalties, axis=0)
    common = usual * usual / (constants.lightening * (cases + 1))
    return np.minimum(penalties, np.maximum(common, least))


def threshold(design: Design, regressions: Floats | float = 1.0) -> Floats:
    """More fields give more chance findings, and a mean over many regressions has fewer."""
    return design.constants.evidence * (1 + np.log(len(design.fields) + 1) / np.sqrt(regressions))


def explained_shares(design: Design, matrix: Floats, cases: Floats) -> Floats:
    """The share of the error variance that each field removes, beside the ensemble mean alone."""
    size = len(design.terms) + 1
    starts = diagonal(size) - np.arange(size)  # the column of the ensemble mean
    with_mean, with_error = matrix[starts], matrix[starts[-1] :]
    variances = matrix[diagonal(size)]
    left = variances - ratio(with_mean * with_mean, with_mean[0])
    shared = with_error - ratio(with_mean * with_mean[-1], with_mean[0])
    telling = (left > 1e-6 * variances) & (left[-1] > 0) & (cases >= _FEWEST_CASES_TO_JUDGE)
    return np.where(telling, shared * shared / (left * left[-1]), 0.0)[design.field_terms]
