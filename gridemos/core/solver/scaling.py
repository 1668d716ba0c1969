"""From a window's moments to standardised coefficients: their units, bounds, prior and starts.

The observations are in units of the window's own scale, each centre row has unit variance, and
each spread row has unit mean (under the log link, mean zero and unit variance). So the search is
the same whatever the data's units. `gridemos.core.standardisation` does the same in NumPy.
"""

import math

from gridemos.core.problem import (
    CENTRE_FLOOR,
    CONSTANT,
    CURVATURE,
    LEAST_UNCENSORED,
    MIXTURE_FLOOR,
    RAW_SCALE_SHARES,
    SPREAD_FLOOR,
)
from gridemos.core.simd import special
from gridemos.core.simd.lanes import (
    Cell,
    Index,
    Lanes,
    Rows,
    any_lane,
    branch,
    clip,
    flag,
    is_finite,
    maximum,
    minimum,
    span,
    sqrt,
    where,
)
from gridemos.core.solver.memory import OBSERVED, WEIGHT, Start
from gridemos.core.solver.quadratic import Quadratic
from gridemos.core.solver.sums import barrier_at, matrix_at
from gridemos.core.solver.workspace import Model, Workspace

# Single precision has digits enough while the data lie within this many residual deviations of 0.
_COARSE_REACH = 200.0
# A mirrored start keeps to its side for this many steps, while the other coefficients adapt.
_PINNED_STEPS = 3.0


def _power(x: Lanes, model: Model) -> Lanes:
    return x * x if model.links.spread_power == 2 else x


def _link_of(scale: Lanes, model: Model) -> Lanes:
    """The value of the spread link that gives this scale."""
    return (
        special.log(maximum(scale, SPREAD_FLOOR))
        if model.links.log_spread
        else _power(scale, model)
    )


def _least_link(model: Model) -> float:
    links = model.links
    return math.log(SPREAD_FLOOR) / links.spread_power if links.log_spread else SPREAD_FLOOR


def _scale_of(x: Lanes, model: Model) -> Lanes:
    if model.links.log_spread:
        return special.exp(x)
    return sqrt(x) if model.links.spread_power == 2 else x


def scale(model: Model, work: Workspace) -> None:
    """Everything that follows from the moments in ``work.sums``."""
    work.total = work.sums[0]
    per_total = 1.0 / work.total
    mean = work.goal
    for column in span(OBSERVED, model.columns):
        work.sums[1 + column] *= per_total
        mean[column] = work.origin[column] + work.sums[1 + column]
    for row in span(0, model.measured):
        for column in span(0, row + 1):
            at = matrix_at(model.size, row, column)
            work.sums[at] = work.sums[at] * per_total - work.sums[2 + row] * work.sums[2 + column]

    observed = mean[OBSERVED]
    _choose_units(model, work, mean)
    observed_mean = (observed - work.shift[OBSERVED]) * work.gain[OBSERVED]
    work.level = where(observed > 0.0, observed * work.gain[OBSERVED], 1.0)
    _least_squares(model, work, observed_mean)
    if model.mixture:
        _repeat_component(model, work)
    work.coarse_helps = flag(abs(observed_mean) + 1.0 < _COARSE_REACH * work.deviation)
    with_prior = penalised(model, work)
    with branch(with_prior):
        _apply_prior(model, work)
    # Constant observations get the narrowest distribution, which a search might never reach.
    constant = work.reach <= 0.0
    with branch(with_prior.equals(0)), branch(any_lane(constant)):
        for j in model.coefficients():
            _hold(work, j, constant, clip(work.first_guess[j], work.lower[j], work.upper[j]))
    if model.censored:
        work.uncensored_share = work.sums[1 + WEIGHT] * per_total
        uncensored = work.sums[barrier_at(model.size)]
        raw = (
            (uncensored < LEAST_UNCENSORED) & (2.0 * uncensored < work.cases) & (work.given <= 0.0)
        )
        work.raw = flag(raw)
        with branch(any_lane(raw)):
            _hold_at_raw_ensemble(model, work, raw, observed, uncensored)


def _repeat_component(model: Model, work: Workspace) -> None:
    """A mixture's second component starts as the first, with the same bounds."""
    floor = _link_of(MIXTURE_FLOOR * work.deviation, model)
    work.lower[model.spread_intercept] = maximum(floor, _least_link(model))
    for j in span(0, model.columns):
        for section in (work.units, work.offset, work.lower, work.upper, work.first_guess):
            section[j + model.columns] = section[j]


def _hold_at_raw_ensemble(
    model: Model, work: Workspace, raw: Lanes, observed: Lanes, uncensored: Lanes
) -> None:
    """See `Standardisation.raw_ensemble`. ``observed`` is the mean, in the data's units."""
    links, first = model.links, model.spread_intercept
    data, point = work.goal, work.step
    of_deviation, of_typical = RAW_SCALE_SHARES
    least = maximum(of_deviation * work.deviation * work.unit, of_typical * work.typical)
    for j in span(0, model.columns):
        data[j] = work.grouped[j]
    if links.log_spread:
        data[first], data[first + 1] = math.log(links.scale_per_deviation), 1.0
    else:
        data[first] = _power(least * links.scale_per_deviation, model)
        lacks_unit = links.spread_statistic == "mean" and links.spread_power == 2
        slope = links.scale_per_deviation**links.spread_power
        data[first + 1] = work.typical * slope if lacks_unit else slope
    if links.positive_centre:
        data[0] = of_deviation * least
    _standardised(model, work, data, point)

    link = mean_spread(model, work, point)
    if links.log_spread:
        link += point[first + 1]
    width = _scale_of(link, model) / links.scale_per_deviation
    side = 2.0 * (observed - work.lower_limit) / (work.upper_limit - work.lower_limit) - 1.0
    side = where(is_finite(work.lower_limit), side, 1.0)
    bias = (observed - work.shift[OBSERVED]) / work.unit - mean_centre(model, work, point)
    move = where(bias * side > 0.0, bias, 0.0) + 2.0 * width * side * (
        1.0 - uncensored / LEAST_UNCENSORED
    )
    if links.shape and links.shape.has_units:
        point[0], point[model.shape] = maximum(point[0], CENTRE_FLOOR), -move
    else:
        point[0] += move
        if links.shape:
            point[model.shape] = clip(
                work.first_guess[model.shape], work.shape_lower, work.shape_upper
            )
    for j in model.coefficients():
        _hold(work, j, raw, point[j])
        work.stiffness[j] = where(raw, 0.0, work.stiffness[j])
    work.coarse_helps = where(raw, 0.0, work.coarse_helps)


def penalised(model: Model, work: Workspace) -> Index:
    """Whether there is a prior. The answer is the same in all lanes."""
    total = Cell(work.given)
    for j in model.coefficients():
        total += work.strength[j]
    return any_lane(total > 0.0)


def _choose_units(model: Model, work: Workspace, mean: Rows) -> None:
    """Set the shift and gain of each column, and the unit and bounds of each coefficient."""

    def variance(row: Index | int) -> Lanes:
        value, level = work.sums[matrix_at(model.size, row, row)], mean[OBSERVED + row]
        return where(value > CONSTANT * level * level, value, 0.0)

    # A few cases say little about the scale of the data, so a given prior's scale counts too.
    spread, raw_error = Cell(work.prior[model.spread_intercept]), Cell(0.0)
    for j in model.spread_slopes():
        spread += work.prior[j] * mean[j]
    prior_scale = _scale_of(spread, model)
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
        _hold(work, j, ~(own > 0.0), 0.0)

    work.lower[model.spread_intercept] = _least_link(model)
    if model.links.log_spread:
        work.units[model.spread_intercept] = 1.0
        work.lower[model.spread_intercept + 1] = 0.0
        for j in model.spread_slopes():
            own = sqrt(variance(j - 1))
            work.units[j] = work.gain[j] = 1.0 / where(own > 0.0, own, 1.0)
            work.shift[j], work.offset[j] = mean[j], 0.0
            _hold(work, j, ~(own > 0.0), 0.0)
    else:
        spread_unit = work.units[model.spread_intercept] = _power(unit, model)
        for j in model.spread_slopes():
            present = mean[j] > 0.0
            work.shift[j], work.gain[j] = 0.0, 1.0 / where(present, mean[j], spread_unit)
            work.units[j], work.lower[j] = spread_unit * work.gain[j], 0.0
            work.offset[j] = flag(present)
            _hold(work, j, ~present, 0.0)
    if shape := model.links.shape:
        work.units[model.shape] = unit if shape.has_units else 1.0
        work.lower[model.shape], work.upper[model.shape] = work.shape_lower, work.shape_upper


def _hold(work: Workspace, j: Index | int, held: Lanes, value: Lanes | float) -> None:
    work.lower[j] = where(held, value, work.lower[j])
    work.upper[j] = where(held, value, work.upper[j])


def _ridge(work: Workspace, j: Index | int) -> Lanes:
    """Shrinkage holds further predictors back, so they must not explain the errors away."""
    return where(work.grouped[j] > 0.0, 0.0, work.strength[j] / work.total)


def _least_squares(model: Model, work: Workspace, observed_mean: Lanes) -> None:
    """The first guess: slopes by least squares within their bounds, and the spread of the rest."""
    slopes = Quadratic(1, model.spread_intercept, model.size, work)
    gain = work.gain[OBSERVED]
    for i in model.centre_slopes():
        work.point[i] = 0.0
        work.gradient[i] = -work.sums[matrix_at(model.size, i, 0)] * gain * work.gain[i + 1]
        for j in span(1, i + 1):
            covariance = work.sums[matrix_at(model.size, i, j)]
            work.hessian[slopes.at(i, j)] = covariance * work.gain[i + 1] * work.gain[j + 1]
        work.hessian[slopes.at(i, i)] += _ridge(work, i)
    slopes.descend(work.used > 0.0, 1e-7)
    for i in model.centre_slopes():
        work.hessian[slopes.at(i, i)] -= _ridge(work, i)
    linear, square = slopes.change()
    residual = work.sums[matrix_at(model.size, 0, 0)] * gain * gain + 2.0 * (linear + square)
    work.deviation = sqrt(maximum(residual, 0.0))

    intercept = Cell(observed_mean)
    for j in model.centre_slopes():
        work.first_guess[j] = work.step[j]
        intercept += -work.step[j] * work.offset[j]
    if model.links.positive_centre:
        intercept.set(maximum(intercept, 0.5 * minimum(work.deviation, observed_mean)))
    work.first_guess[0] = intercept
    spread = _link_of(work.deviation * model.links.scale_per_deviation, model)
    _share_spread(model, work, work.first_guess, spread, 0.5)
    if model.links.has_shape:
        work.first_guess[model.shape] = work.shape_start


def _share_spread(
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


def _apply_prior(model: Model, work: Workspace) -> None:
    """Set the penalty's target and stiffness, and move the bounds and first guess to suit."""
    effective = Cell(1.0)
    for j in model.centre_slopes():
        effective += flag(abs(work.first_guess[j]) > 0.0) / (1.0 + _ridge(work, j))
    # The error to expect on a new case, as in Akaike's final prediction error.
    deviation = work.deviation * sqrt(
        (work.cases + effective) / maximum(work.cases - effective, 1.0)
    )
    per_case, *_ = [_set_target(model, own, deviation) for own in work.components(model)]
    if model.links.has_shape:
        at, in_shape = model.shape, CURVATURE["crps" if model.is_crps else "log"][2]
        work.target[at] = where(
            is_finite(work.prior[at]), work.prior[at] / work.units[at], work.shape_start
        )
        work.stiffness[at] = work.strength[at] * per_case * in_shape

    for j in model.coefficients():
        share = work.strength[j] / (work.strength[j] + work.total)
        work.links[j] = share
        guess, target = work.first_guess[j], work.target[j]
        work.first_guess[j] = where(work.few > 0.0, target, guess + share * (target - guess))
    # A quadratic penalty cannot stop a perfect fit's spread from vanishing, as real cases would.
    for own in () if model.links.log_spread else work.components(model):
        for j in model.spread_terms():
            least = maximum(own.lower[j], _power(own.links[j], model) * own.target[j])
            own.lower[j] = minimum(least, own.upper[j])


def _set_target(model: Model, work: Workspace, deviation: Lanes) -> Lanes:
    """The prior of one component. Gives the factor from a curvature to a stiffness."""
    default, target = work.goal, work.target
    spread = _link_of(deviation * model.links.scale_per_deviation, model)
    _share_spread(model, work, default, spread, 0.5)
    _spread_in_data_units(model, work, default, default)
    for j in span(0, model.spread_intercept):
        default[j] = work.grouped[j]
    for j in span(0, model.columns):
        default[j] = where(is_finite(work.prior[j]), work.prior[j], default[j])
    _standardised(model, work, default, target)

    spread = maximum(mean_spread(model, work, target), _least_link(model))
    width = _scale_of(spread, model)
    in_location, in_scale, _ = CURVATURE["crps" if model.is_crps else "log"]
    per_case = (width if model.is_crps else 1.0) / work.total
    for j in span(0, model.spread_intercept):
        work.stiffness[j] = work.strength[j] * per_case * in_location / (width * width)
    for j in model.spread_terms():
        stretch = 1.0 if model.links.log_spread else model.links.spread_power * spread
        work.stiffness[j] = work.strength[j] * per_case * in_scale / (stretch * stretch)

    # A slope that the cases cannot determine stays at the prior's.
    few = work.few > 0.0
    for slopes in (model.centre_slopes, model.spread_slopes):
        for j in slopes():
            undetermined = (work.upper[j] <= work.lower[j]) | few & (work.grouped[j] <= 0.0)
            allowed = where(
                work.lower[j] < work.upper[j], maximum(target[j], work.lower[j]), target[j]
            )
            _hold(work, j, undetermined, allowed)
    return per_case


def _standardised(model: Model, work: Workspace, coefficients: Rows, point: Rows) -> None:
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


def _spread_in_data_units(model: Model, work: Workspace, point: Rows, coefficients: Rows) -> None:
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
        _spread_in_data_units(model, own, own.point, own.coefficients)
    if model.links.has_shape:
        work.coefficients[model.shape] = work.point[model.shape] * work.units[model.shape]


def _mirror(model: Model, work: Workspace) -> None:
    """Put the spread in the slopes if the first search left it in the intercept, or the reverse."""
    found = work.goal
    _standardised(model, work, work.coefficients, found)
    was_constant = 2.0 * found[model.spread_intercept] > mean_spread(model, work, found)
    spread = mean_spread(model, work, work.point)
    _share_spread(model, work, work.point, spread, where(was_constant, 0.98, 0.02))
    work.pinned[model.spread_intercept] = flag(was_constant) * _PINNED_STEPS
    for j in model.spread_slopes():
        work.pinned[j] = flag(~was_constant) * _PINNED_STEPS


def start(model: Model, work: Workspace, kind: Index) -> None:
    """Put a search at its start."""
    point = work.point
    for j in model.coefficients():
        point[j] = work.first_guess[j]
    with branch(kind.equals(Start.RESUME)):
        for own in work.components(model):
            _standardised(model, own, own.coefficients, own.point)
        if model.links.has_shape:
            point[model.shape] = work.coefficients[model.shape] / work.units[model.shape]
    if not (model.links.log_spread or model.mixture):
        with branch(kind.equals(Start.MIRROR)):
            _mirror(model, work)
    with branch(kind.equals(Start.FLAT)):
        reach: Lanes | float = 0.2
        if model.links.has_shape:  # one that is held away from zero bounds a GEV's support
            reach += 4.0 * abs(clip(point[model.shape], work.shape_lower, work.shape_upper))
        width = maximum(reach * work.reach / work.unit, 1.0)
        for own in work.components(model):
            centre = mean_centre(model, own, own.point)
            own.point[0] = maximum(centre, 0.5) if model.links.positive_centre else centre
            for j in model.centre_slopes():
                own.point[j] = 0.0
            _share_spread(model, own, own.point, _link_of(width, model), 0.0)
    for j in model.coefficients():
        point[j] = work.trial[j] = clip(point[j], work.lower[j], work.upper[j])
    work.converged = 0.0
