"""Newton's method within bounds, damped and held to a trust radius. Each lane has its own state.

A search runs twice: in single precision, which is several times as fast, and then in double.
"""

import math
from collections.abc import Callable, Iterator

from gridemos.core.problem import FEW_CASES
from gridemos.core.simd import special
from gridemos.core.simd.lanes import (
    SINGLE,
    Cell,
    Count,
    Index,
    Lanes,
    Rows,
    any_lane,
    branch,
    by_precision,
    clip,
    emitting,
    flag,
    is_finite,
    maximum,
    minimum,
    span,
    where,
)
from gridemos.core.solver import scaling, starts
from gridemos.core.solver.quadratic import ON_BOUND, Quadratic
from gridemos.core.solver.sums import barrier_at, matrix_at
from gridemos.core.solver.workspace import Model, Workspace

# Each pair is for single and for double precision.
#: A search ends when Newton's step promises less than this (relative, for the CRPS).
TOLERANCE = (3e-6, 1e-8)
_LEAST_DAMPING = (1e-5, 1e-9)
# The last step is taken without evaluating the score if it is no longer than this.
_TRUSTED_STEP = (0.05, 1e-3)
# Where rounding stops a search, it has converged if no more than this was left to gain.
_STALLED = 1e-6
# The rounding error of a score in single precision.
_COARSE_NOISE = 2e-6
_FIRST_RADIUS = 1.0
# After a step cut short by the radius, a mixture's damping rises by this factor, to at least this.
_DAMPING_RISE, _RAISED_DAMPING = 30.0, 0.03
# A step in the shape counts this many times its length against the trust radius.
_SHAPE_WEIGHT = 4.0
# A spread that is too small recovers slowly, so one step may take only this share of it.
_STEEPEST_FALL = 0.7
# The CRPS gets a second start above this squared coefficient of variation of the spread rows.
_UNEVEN = 3.0

# The sections that a search reads. The search in single precision gets a copy of them.
_SEARCH_SCALARS = ("active", "given", "value", "converged", "predicted", "damping", "radius")
_SEARCH_VECTORS = (
    "point", "trial", "lower", "upper", "pinned", "offset", "strength", "stiffness", "target",
)  # fmt: skip


def begin(model: Model, work: Workspace, coarse: Workspace, fine: Index) -> Index:
    """Start in one precision, from where the other ended."""
    work.active = work.used * work.coarse_helps
    with branch(fine):
        # A further start is worth refining only if it has beaten the best so far.
        beaten = is_finite(work.value) & (work.value > work.best - _COARSE_NOISE)
        work.active = where(beaten, 0.0, work.used)
    for j in model.coefficients():
        work.trial[j] = where(work.converged > 0.0, work.trial[j], work.point[j])
    work.value, work.converged, work.predicted = math.inf, 0.0, 0.0
    work.damping, work.radius = 0.0, _FIRST_RADIUS
    with branch(fine.equals(0)):
        for name in _SEARCH_SCALARS:
            setattr(coarse, name, getattr(work, name))
        for j in model.coefficients():
            for name in _SEARCH_VECTORS:
                getattr(coarse, name)[j] = getattr(work, name)[j]
    return any_lane(work.active > 0.0)


def step_coarse(model: Model, work: Workspace, coarse: Workspace) -> Index:
    with emitting(precision=SINGLE):
        return step(model, coarse)


def end_coarse(model: Model, work: Workspace, coarse: Workspace) -> None:
    """Take over the result in single precision, with coefficients close to a bound put on it."""
    found = is_finite(coarse.value)
    work.value, work.converged = coarse.value, coarse.converged
    # Among many calms the whole spread can be as small as the tolerance, and must not be lost.
    close = ON_BOUND[0]
    if not model.links.log_spread:
        close *= minimum(1e3 * scaling.mean_spread(model, work, coarse.point), 1.0)
    for j in model.coefficients():
        for own, other in ((work.point, coarse.point), (work.trial, coarse.trial)):
            value = where(other[j] < work.lower[j] + close, work.lower[j], other[j])
            value = where(other[j] > work.upper[j] - close, work.upper[j], value)
            own[j] = where(found, value, own[j])
        work.pinned[j] = coarse.pinned[j]


def step(model: Model, work: Workspace) -> Index:
    """Judge the trial point by ``work.sums``, and choose the next. Says if any lane goes on."""
    with branch(starts.penalised(model, work)):
        _add_penalty(model, work)
    active = work.active > 0.0
    sound = _judge(model, work, active)

    quadratic = Quadratic(0, model.size, model.size, work)
    decrement = quadratic.descend(active & sound, work.damping + by_precision(*_LEAST_DAMPING))
    length = _length(model, lambda j: work.step[j])
    share = minimum(_allowed_share(model, work), work.radius / length)
    linear, square = quadratic.change()
    predicted = -share * (linear + share * square)

    size = abs(work.value) if model.is_crps else 1.0
    tolerance = by_precision(*TOLERANCE) * size
    arrived = (decrement < tolerance) & (work.damping < 1e-3)
    stalled = ~(abs(predicted) > 1e-3 * tolerance)
    pinned = Cell(0.0)
    for j in model.spread_terms():
        pinned += work.pinned[j]
        work.pinned[j] = maximum(work.pinned[j] - work.active, 0.0)
    ends = sound & (arrived | stalled) & (pinned <= 0.0)
    moves = sound & where(ends, arrived & (length < by_precision(*_TRUSTED_STEP)), sound)
    # A last step in single precision can leave the domain. The point before it is tried next.
    returns = ~sound & (_length(model, lambda j: work.trial[j] - work.point[j]) > 0.0)
    for j in model.coefficients():
        moved = clip(work.point[j] + share * work.step[j], work.lower[j], work.upper[j])
        work.trial[j] = where(active, where(moves, moved, work.point[j]), work.trial[j])
    work.predicted = where(active, where(moves, predicted, 0.0), work.predicted)
    settled = ends & (arrived | (decrement < _STALLED * size))
    work.converged = where(active, flag(settled), work.converged)
    if model.mixture:
        # Its score has flat and concave directions, which would take up the whole of each step.
        raised = maximum(_DAMPING_RISE * work.damping, _RAISED_DAMPING)
        work.damping = where(active & (length > 2.0 * work.radius), raised, work.damping)
    active = active & (sound & ~ends | returns)
    work.active = flag(active)
    return any_lane(active)


def _allowed_share(model: Model, work: Workspace) -> Lanes:
    """The share of the step that lowers no spread by more than it may."""
    share = Cell(1.0)
    for own in () if model.links.log_spread else work.components(model):
        fall = -scaling.mean_spread(model, own, own.step)
        allowed = _STEEPEST_FALL * scaling.mean_spread(model, own, own.point)
        share.set(where(fall * share > allowed, allowed / fall, share))
    return share


def _length(model: Model, change: Callable[[Count], Lanes]) -> Lanes:
    """The largest change of any coefficient."""
    length = Cell(0.0)
    for j in model.coefficients():
        length.set(maximum(length, abs(change(j))))
    if model.links.has_shape:
        length.set(maximum(length, _SHAPE_WEIGHT * abs(change(model.shape))))
    return length


def _judge(model: Model, work: Workspace, active: Lanes) -> Lanes:
    """Move to the trial point if it is better. Says where any point so far has been feasible."""
    size, value = model.size, work.sums[0]
    check = Cell(value)
    for j in model.coefficients():
        check += work.sums[1 + j] + work.sums[matrix_at(size, j, j)]
    better = active & is_finite(check) & (value < work.value)
    gained = work.value - value
    first = ~is_finite(work.value)
    length = _length(model, lambda j: work.trial[j] - work.point[j])
    good = better & (gained > 0.25 * work.predicted)
    radius = where(good, maximum(work.radius, 2.5 * length), where(better, 0.6, 0.3) * length)
    work.radius = where(first, work.radius, radius)
    work.damping = where(better | first, 0.1 * work.damping, 5.0 * work.damping + 1e-3)

    work.value = where(better, value, work.value)
    work.barrier = where(better, work.sums[barrier_at(size)], work.barrier)
    for i in model.coefficients():
        work.point[i] = where(better, work.trial[i], work.point[i])
        work.gradient[i] = where(better, work.sums[1 + i], work.gradient[i])
        for j in span(0, i + 1):
            entry = work.sums[matrix_at(size, i, j)]
            work.hessian[i * size + j] = where(better, entry, work.hessian[i * size + j])
    return is_finite(work.value)


def _away(model: Model, work: Workspace, point: Rows) -> Lanes:
    """How far the centre of the mean case lies from the prior's."""
    return scaling.mean_centre(model, work, point) - scaling.mean_centre(model, work, work.target)


def _penalised_alone(model: Model) -> Iterator[Count]:
    """The coefficients whose penalty involves no other: all but the centres' intercepts."""
    if model.mixture:
        yield from span(1, model.columns)
    yield from span(model.columns + 1 if model.mixture else 1, model.size)


def _penalty(model: Model, work: Workspace, section: str) -> Lanes:
    """The penalty of the point in this section."""
    twice, point = Cell(0.0), getattr(work, section)
    for own in work.components(model):
        away = _away(model, own, getattr(own, section))
        twice += own.stiffness[0] * away * away
    for j in _penalised_alone(model):
        twice += work.stiffness[j] * (point[j] - work.target[j]) * (point[j] - work.target[j])
    return 0.5 * twice


def _add_penalty(model: Model, work: Workspace) -> None:
    size, sums = model.size, work.sums
    sums[0] += _penalty(model, work, "trial")
    for own, first in zip(work.components(model), (0, model.columns), strict=False):
        stiffness, away = own.stiffness[0], _away(model, own, own.trial)
        sums[1 + first] += stiffness * away
        sums[matrix_at(size, first, first)] += stiffness
        for i in model.centre_slopes():
            lever = stiffness * own.offset[i]
            sums[1 + first + i] += lever * away
            sums[matrix_at(size, first + i, first)] += lever
            for j in span(1, i + 1):
                sums[matrix_at(size, first + i, first + j)] += lever * own.offset[j]
    for j in _penalised_alone(model):
        sums[1 + j] += work.stiffness[j] * (work.trial[j] - work.target[j])
        sums[matrix_at(size, j, j)] += work.stiffness[j]


def finish(model: Model, work: Workspace) -> None:
    """Leave the coefficients and the score in the data's units."""
    converged = work.converged > 0.0
    for j in model.coefficients():
        work.point[j] = where(converged, work.trial[j], work.point[j])
    scaling.to_data_units(model, work)
    work.objective = work.value - where(converged, work.predicted, 0.0)
    score = work.objective - work.barrier - _penalty(model, work, "point")
    # The unit of the observations enters a density, but not a point mass.
    with_density = work.uncensored_share if model.censored else 1.0
    work.score = (
        score * work.unit if model.is_crps else score + special.log(work.unit) * with_density
    )
    if model.links.log_spread or model.mixture:
        return  # the start with the spread on the other side is for one linear spread link
    # A second minimum, with the spread on the other side, is not rare in the log score of a few
    # cases. In the CRPS it is, unless a few cases hold most of the ensemble's spread.
    doubtful = work.cases <= FEW_CASES
    work.doubtful = flag(doubtful & (work.unevenness > _UNEVEN) if model.is_crps else doubtful)
