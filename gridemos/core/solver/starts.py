"""From a window's moments to where its searches start: least squares, the prior, other starts."""

import math

from gridemos.core.problem import (
    CENTRE_FLOOR,
    CURVATURE,
    LEAST_UNCENSORED,
    MIXTURE_FLOOR,
    RAW_SCALE_SHARES,
)
from gridemos.core.simd.lanes import (
    Cell,
    Index,
    Lanes,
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
from gridemos.core.solver.scaling import (
    choose_units,
    hold,
    least_link,
    link_of,
    mean_centre,
    mean_spread,
    scale_of,
    share_spread,
    spread_in_data_units,
    spread_of,
    standardised,
)
from gridemos.core.solver.sums import barrier_at, matrix_at
from gridemos.core.solver.workspace import Model, Workspace

# Single precision has digits enough while the data lie within this many residual deviations of 0.
_COARSE_REACH = 200.0
# A mirrored start keeps to its side for this many steps, while the other coefficients adapt.
_PINNED_STEPS = 3.0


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
    choose_units(model, work, mean)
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
            hold(work, j, constant, clip(work.first_guess[j], work.lower[j], work.upper[j]))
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
    floor = link_of(MIXTURE_FLOOR * work.deviation, model)
    work.lower[model.spread_intercept] = maximum(floor, least_link(model))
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
        data[first] = spread_of(least * links.scale_per_deviation, model)
        lacks_unit = links.spread_statistic == "mean" and links.spread_power == 2
        slope = links.scale_per_deviation**links.spread_power
        data[first + 1] = work.typical * slope if lacks_unit else slope
    if links.positive_centre:
        data[0] = of_deviation * least
    standardised(model, work, data, point)

    link = mean_spread(model, work, point)
    if links.log_spread:
        link += point[first + 1]
    width = scale_of(link, model) / links.scale_per_deviation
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
        hold(work, j, raw, point[j])
        work.stiffness[j] = where(raw, 0.0, work.stiffness[j])
    work.coarse_helps = where(raw, 0.0, work.coarse_helps)


def penalised(model: Model, work: Workspace) -> Index:
    """Whether there is a prior. The answer is the same in all lanes."""
    total = Cell(work.given)
    for j in model.coefficients():
        total += work.strength[j]
    return any_lane(total > 0.0)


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
    spread = link_of(work.deviation * model.links.scale_per_deviation, model)
    share_spread(model, work, work.first_guess, spread, 0.5)
    if model.links.has_shape:
        work.first_guess[model.shape] = work.shape_start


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
            least = maximum(own.lower[j], spread_of(own.links[j], model) * own.target[j])
            own.lower[j] = minimum(least, own.upper[j])


def _set_target(model: Model, work: Workspace, deviation: Lanes) -> Lanes:
    """The prior of one component. Gives the factor from a curvature to a stiffness."""
    default, target = work.goal, work.target
    spread = link_of(deviation * model.links.scale_per_deviation, model)
    share_spread(model, work, default, spread, 0.5)
    spread_in_data_units(model, work, default, default)
    for j in span(0, model.spread_intercept):
        default[j] = work.grouped[j]
    for j in span(0, model.columns):
        default[j] = where(is_finite(work.prior[j]), work.prior[j], default[j])
    standardised(model, work, default, target)

    spread = maximum(mean_spread(model, work, target), least_link(model))
    width = scale_of(spread, model)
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
            hold(work, j, undetermined, allowed)
    return per_case


def _mirror(model: Model, work: Workspace) -> None:
    """Put the spread in the slopes if the first search left it in the intercept, or the reverse."""
    found = work.goal
    standardised(model, work, work.coefficients, found)
    was_constant = 2.0 * found[model.spread_intercept] > mean_spread(model, work, found)
    spread = mean_spread(model, work, work.point)
    share_spread(model, work, work.point, spread, where(was_constant, 0.98, 0.02))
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
            standardised(model, own, own.coefficients, own.point)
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
            share_spread(model, own, own.point, link_of(width, model), 0.0)
    for j in model.coefficients():
        point[j] = work.trial[j] = clip(point[j], work.lower[j], work.upper[j])
    work.converged = 0.0
