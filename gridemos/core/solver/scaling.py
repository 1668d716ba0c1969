"""Standardised coefficients: their units and bounds, and the way to the data's units and back.

The observations are in units of the window's own scale, each centre row has unit variance, and
each spread row has unit mean (under the log link, mean zero and unit variance). So the search is
the same whatever the data's units. `gridemos.core.standardisation` does the same in NumPy.
"""

import math

from gridemos.core.problem import (
    CENTRE_FLOOR,
    NEGLIGIBLE_VARIANCE,
    SPREAD_FLOOR,
)
from gridemos.core.simd import special
from gridemos.core.simd.lanes import (
    Cell,
    Index,
    Lanes,
    Rows,
    flag,
    maximum,
    span,
    sqrt,
    where,
)
from gridemos.core.solver.memory import OBSERVED
from gridemos.core.solver.sums import matrix_at
from gridemos.core.solver.workspace import Model, Workspace


def spread_of(x: Lanes, model: Model) -> Lanes:
    return x * x if model.links.spread_power == 2 else x


def link_of(scale: Lanes, model: Model) -> Lanes:
    """The value of the spread link that gives this scale."""
    return (
        special.log(maximum(scale, SPREAD_FLOOR))
        if model.links.log_spread
        else spread_of(scale, model)
    )


def least_link(model: Model) -> float:
    links = model.links
    return math.log(SPREAD_FLOOR) / links.spread_power if links.log_spread else SPREAD_FLOOR


def scale_of(x: Lanes, model: Model) -> Lanes:
    if model.links.log_spread:
        return special.exp(x)
    return sqrt(x) if model.links.spread_power == 2 else x


def choose_units(model: Model, work: Workspace, mean: Rows) -> None:
    """Set the shift and gain of each column, and the unit and bounds of each coefficient."""

    def variance(row: Index | int) -> Lanes:
        value, level = work.sums[matrix_at(model.size, row, row)], mean[OBSERVED + row]
        return where(value > NEGLIGIBLE_VARIANCE * level * level, value, 0.0)

    # A few cases say little about the scale of the data, so a given prior's scale counts too.
    spread, raw_error = Cell(work.prior[model.spread_intercept]), Cell(0.0)
    for j in model.spread_slopes():
        spread += work.prior[j] * mean[j]
    prior_scale = scale_of(spread, model)
    prior_scale = where((work.given > 0.0) & (prior_scale > 0.0), prior_scale, 0.0)
    for j in model.centre_slopes():
        raw_error += work.grouped[j] * (abs(mean[j + 1] - mean[OBSERVED]) + sqrt(variance(j)))
    unit = maximum(sqrt(variance(0)), prior_scale)
    for fallback in (raw_error, abs(mean[OBSERVED]), work.typical):
        unit = where(unit > 0.0, unit, fallback)

    work.unit = work.units[0] = unit
    work.gain[OBSERVED] = 1.0 / unit
    work.shift[OBSERVED] = mean[OBSERVED] if model.training.shifts else 0.0
    for j in model.coefficients():
        work.lower[j], work.upper[j] = -math.inf, math.inf
        work.stiffness[j] = work.target[j] = work.pinned[j] = 0.0
    if model.links.positive_centre:
        work.lower[0] = CENTRE_FLOOR
    for j in model.centre_slopes():
        grouped, own = work.grouped[j] > 0.0, sqrt(variance(j))
        deviation = maximum(maximum(own, where(grouped, prior_scale, 0.0)), work.least_deviation[j])
        varies = deviation > 0.0
        deviation = where(varies, deviation, where(abs(mean[j + 1]) > 0.0, abs(mean[j + 1]), unit))
        work.gain[j + 1] = 1.0 / deviation
        work.units[j] = unit * work.gain[j + 1]
        # With the rows measured from the lowest case, a bound on the intercept keeps it positive.
        anchored = model.links.positive_centre
        work.shift[j + 1] = work.origin[j + 1] + work.anchor[j + 1] if anchored else mean[j + 1]
        work.offset[j] = (mean[j + 1] - work.shift[j + 1]) * work.gain[j + 1]
        if model.links.nonnegative_slopes:
            work.lower[j] = where(grouped, 0.0, -math.inf)
        hold(work, j, ~(own > 0.0), 0.0)

    work.lower[model.spread_intercept] = least_link(model)
    if model.links.log_spread:
        work.units[model.spread_intercept] = 1.0
        work.lower[model.spread_intercept + 1] = 0.0
        for j in model.spread_slopes():
            own = sqrt(variance(j - 1))
            work.units[j] = work.gain[j] = 1.0 / where(own > 0.0, own, 1.0)
            work.shift[j], work.offset[j] = mean[j], 0.0
            hold(work, j, ~(own > 0.0), 0.0)
    else:
        spread_unit = work.units[model.spread_intercept] = spread_of(unit, model)
        for j in model.spread_slopes():
            present = mean[j] > 0.0
            work.shift[j], work.gain[j] = 0.0, 1.0 / where(present, mean[j], spread_unit)
            work.units[j], work.lower[j] = spread_unit * work.gain[j], 0.0
            work.offset[j] = flag(present)
            hold(work, j, ~present, 0.0)
    if shape := model.links.shape:
        work.units[model.shape] = unit if shape.has_units else 1.0
        work.lower[model.shape], work.upper[model.shape] = work.shape_lower, work.shape_upper


def hold(work: Workspace, j: Index | int, held: Lanes, value: Lanes | float) -> None:
    work.lower[j] = where(held, value, work.lower[j])
    work.upper[j] = where(held, value, work.upper[j])


def share_spread(
    model: Model, work: Workspace, point: Rows, spread: Lanes, on_slopes: Lanes | float
) -> None:
    """Give the mean case this spread, with a share of it evenly on the slopes that count.

    Under the log link, the share is the slope on the ensemble's own spread.
    """
    if model.links.log_spread:
        for j in model.spread_slopes():
            point[j] = 0.0
        own = model.spread_intercept + 1
        point[own - 1], point[own] = (
            spread,
            where(work.upper[own] > 0.0, on_slopes / work.units[own], 0.0),
        )
        return
    count = Cell(0.0)
    for j in model.spread_slopes():
        count += work.offset[j]
    sloped = where(count > 0.0, spread * on_slopes, 0.0)
    point[model.spread_intercept] = spread - sloped
    for j in model.spread_slopes():
        point[j] = work.offset[j] * sloped / maximum(count, 1.0)


def mean_spread(model: Model, work: Workspace, point: Rows) -> Lanes:
    spread = Cell(point[model.spread_intercept])
    for j in model.spread_slopes():
        spread += point[j] * work.offset[j]
    return spread


def mean_centre(model: Model, work: Workspace, point: Rows) -> Lanes:
    centre = Cell(point[0])
    for j in model.centre_slopes():
        centre += point[j] * work.offset[j]
    return centre


def standardised(model: Model, work: Workspace, coefficients: Rows, point: Rows) -> None:
    """One component's coefficients, from the data's units."""
    intercept = Cell(coefficients[0] - work.shift[OBSERVED])
    for j in model.centre_slopes():
        intercept += coefficients[j] * work.shift[j + 1]
    point[0] = intercept / work.unit
    for j in span(1, model.columns):
        point[j] = coefficients[j] / work.units[j]
    if model.links.log_spread:
        point[model.spread_intercept] += -special.log(work.unit)
        for j in model.spread_slopes():
            point[model.spread_intercept] += coefficients[j] * work.shift[j]


def spread_in_data_units(model: Model, work: Workspace, point: Rows, coefficients: Rows) -> None:
    for j in model.spread_terms():
        coefficients[j] = point[j] * work.units[j]
    if model.links.log_spread:
        coefficients[model.spread_intercept] += special.log(work.unit)
        for j in model.spread_slopes():
            coefficients[model.spread_intercept] += -coefficients[j] * work.shift[j]


def to_data_units(model: Model, work: Workspace) -> None:
    """``work.point`` as ``work.coefficients``."""
    for own in work.components(model):
        intercept = Cell(own.point[0] * work.unit + work.shift[OBSERVED])
        for j in model.centre_slopes():
            own.coefficients[j] = own.point[j] * own.units[j]
            intercept += -own.coefficients[j] * work.shift[j + 1]
        own.coefficients[0] = intercept
        spread_in_data_units(model, own, own.point, own.coefficients)
    if model.links.has_shape:
        work.coefficients[model.shape] = work.point[model.shape] * work.units[model.shape]
