"""The passes over the cases: their moments, their standardisation, and the mean score."""

import math
import operator
from collections.abc import Iterator

from gridemos.core.problem import CENTRE_FLOOR
from gridemos.core.simd import jets
from gridemos.core.simd.jets import CENTRE, SECOND_CENTRE, SHAPE, SPREAD, Jet
from gridemos.core.simd.lanes import (
    DOUBLE,
    PAIRED,
    Cell,
    Count,
    Number,
    PairedRows,
    Rows,
    across,
    branch,
    convert,
    emitting,
    flag,
    maximum,
    minimum,
    span,
    where,
)
from gridemos.core.solver.memory import OBSERVED, PREDICTORS, WEIGHT
from gridemos.core.solver.terms.training import Case
from gridemos.core.solver.workspace import Model, Tile, Workspace


def matrix_at(size: Count, row: Count, column: Count) -> Count:
    """Where the matrix lies in a section of sums, after the scalar and the vector."""
    return 1 + size + row * size + column


def barrier_at(size: Count) -> Count:
    """Where the barriers' part of the score lies: above the diagonal, which is otherwise unused."""
    return matrix_at(size, 0, 1)


def _used(size: Count, order: Count) -> Iterator[Count]:
    """The scalars, the vector, and the lower triangle of a matrix of this order."""
    yield from span(0, size + 1)
    yield barrier_at(size)
    for row in span(0, order):
        for column in span(0, row + 1):
            yield matrix_at(size, row, column)


def _zeroed_sums(work: Workspace, size: Count, order: Count) -> Rows:
    partial = work.partial_sums.scratch(matrix_at(size, size, 0))
    for at in _used(size, order):
        partial[at] = 0.0
    return partial


def _add_up(
    work: Workspace, tile: Tile, partial: Rows, size: Count, order: Count, search: Workspace
) -> None:
    """Leave the totals in the sums of ``search``. Tiles are added in double precision."""
    with emitting(precision=search.sums.precision), branch(tile.together.equals(0)):
        for at in _used(size, order):
            search.sums[at] = partial[at]
    with emitting(precision=DOUBLE), branch(tile.together):
        for at in _used(size, order):
            total = Cell(across(partial[at], operator.add))
            with branch(tile.continued):
                total += work.sums[at]
            work.sums[at] = search.sums[at] = total


def measure(model: Model, work: Workspace, tile: Tile) -> None:
    """Weighted sums about the first case: of 1, of each column, and of products of columns.

    The products are those of the measured columns. For a censored family, the weight's column has
    the weight of the uncensored cases, and the barriers' place has their number.
    """
    size, columns, order = model.size, model.columns, model.measured
    partial = _zeroed_sums(work, size, order)
    deviations = work.links.scratch(size)
    with branch(tile.continued.equals(0)):
        work.anchor_key, work.reach = math.inf, 0.0
    for index in span(tile.first, tile.stop):
        case = tile.fine.after(index * columns)
        weight = case[WEIGHT]
        partial[0] += weight
        for column in span(OBSERVED, columns):
            deviations[column] = where(weight > 0.0, case[column] - work.origin[column], 0.0)
            partial[1 + column] += weight * deviations[column]
        for row in span(0, order):
            weighted = weight * deviations[OBSERVED + row]
            for column in span(0, row + 1):
                partial[matrix_at(size, row, column)] += weighted * deviations[OBSERVED + column]
        if model.censored:
            inside = (case[OBSERVED] > work.lower_limit) & (case[OBSERVED] < work.upper_limit)
            partial[1 + WEIGHT] += where(inside, weight, 0.0)
            partial[barrier_at(size)] += flag(inside & (weight > 0.0))
        work.reach = maximum(work.reach, abs(deviations[OBSERVED]))
        if model.links.positive_centre:
            _track_anchor(model, work, deviations)
    _add_up(work, tile, partial, size, order, work)
    with branch(tile.together):
        work.reach = across(work.reach, maximum)
        if model.links.positive_centre:
            key = across(work.anchor_key, minimum)
            for j in model.centre_slopes():
                candidates = where(work.anchor_key <= key, work.anchor[j + 1], math.inf)
                work.anchor[j + 1] = across(candidates, minimum)
            work.anchor_key = key


def _track_anchor(model: Model, work: Workspace, deviations: Rows) -> None:
    """Keep the centre rows of the case with the lowest group means."""
    key = Cell(0.0)
    for j in model.centre_slopes():
        key += work.grouped[j] * deviations[j + 1]
    lower = key < work.anchor_key
    work.anchor_key = where(lower, key, work.anchor_key)
    for j in model.centre_slopes():
        work.anchor[j + 1] = where(lower, deviations[j + 1], work.anchor[j + 1])


def standardise(model: Model, work: Workspace, tile: Tile) -> None:
    """Standardise in place, with a copy in single precision. Padding repeats the first case.

    ``unevenness`` becomes the summed squared coefficients of variation of the spread rows.
    """
    columns, per_total, unevenness = model.columns, 1.0 / work.total, Cell(0.0)
    for index in span(tile.first, tile.stop):
        fine, coarse = tile.fine.after(index * columns), tile.coarse.after(index * columns)
        weight = fine[WEIGHT]
        fine[WEIGHT] = coarse[WEIGHT] = weight * per_total
        for column in span(OBSERVED, columns):
            value = where(weight > 0.0, fine[column], work.origin[column])
            fine[column] = coarse[column] = (value - work.shift[column]) * work.gain[column]
        for column in model.spread_slopes():
            unevenness += fine[WEIGHT] * (fine[column] - 1.0) * (fine[column] - 1.0)
    work.unevenness = unevenness


def _cases(model: Model, tile: Tile, fine: bool) -> Iterator[Rows | PairedRows]:
    """A tile has an even number of rows."""
    if fine:
        for index in span(tile.first, tile.stop):
            yield tile.fine.after(index * model.columns)
    else:
        for pair in span(tile.first // 2, tile.stop // 2):
            first = tile.coarse.after(pair * 2 * model.columns)
            yield PairedRows(first, first.after(model.columns))


def _features(
    model: Model, case: Rows | PairedRows, link: int, stop: Count | None = None
) -> Iterator[tuple[Count, Number]]:
    """Each coefficient of a link, up to ``stop``, and what it multiplies."""
    if link == SHAPE:
        yield model.shape, 1.0
        return
    first, end, column = {
        CENTRE: (0, model.spread_intercept, PREDICTORS - 1),
        SPREAD: (model.spread_intercept, model.columns, 0),
    }[link % SECOND_CENTRE]
    if link >= SECOND_CENTRE:
        first, end, column = first + model.columns, end + model.columns, model.columns * -1 + column
    yield first, 1.0
    for j in span(first + 1, end if stop is None else stop):
        yield j, case[j + column]


def evaluate(model: Model, work: Workspace, tile: Tile, coarse: Workspace | None) -> None:
    """The mean score at the trial point, and its gradient and Hessian, of one of the searches."""
    size, fine, search = model.size, coarse is None, coarse or work
    by_case = range(2 * len(model.links.components))
    varying = [*by_case, *[SHAPE] * model.links.has_shape]
    with emitting(precision=DOUBLE if fine else PAIRED):
        partial = _zeroed_sums(work, size, size)
        point = work.links.scratch(size)
        for j in model.coefficients():
            point[j] = search.trial[j]
        shape = Jet.of_link(SHAPE, point[model.shape]) if model.links.has_shape else Jet(0.0)
        level, prepared = work.level, model.training.prepare(shape)
        with emitting(precision=DOUBLE):
            limits = [
                (x - work.shift[OBSERVED]) * work.gain[OBSERVED]
                for x in (work.lower_limit, work.upper_limit)
            ]
        lower, upper = (convert(limit, DOUBLE if fine else PAIRED) for limit in limits)

        for case in _cases(model, tile, fine):
            values = [_link(model, case, point, link) for link in by_case]
            centre, spread, *second = values
            linked = Case(
                case[OBSERVED], centre, spread, shape, level, prepared, lower, upper, tuple(second)
            )
            barrier = model.training.barrier(linked)
            # With one centre row, the bound on the intercept keeps every case positive.
            if model.links.positive_centre and not isinstance(model.n_centre, int):
                for each in values[::2]:
                    barrier += jets.barrier(each, 0.9 * CENTRE_FLOOR, 1e3 / CENTRE_FLOOR)
            terms = model.training.score(linked) + barrier
            terms = jets.infinite_unless(spread.value > 0.0, terms) * case[WEIGHT]
            partial[barrier_at(size)] += barrier.value * case[WEIGHT]
            partial[0] += terms.value
            for link in varying:
                for i, x in _features(model, case, link):
                    partial[1 + i] += terms.gradient[link] * x
                    for other in varying[: varying.index(link) + 1]:
                        weighted = terms.second(link, other) * x
                        for j, y in _features(model, case, other, i + 1 if other == link else None):
                            partial[matrix_at(size, i, j)] += weighted * y
        _add_up(work, tile, partial, size, size, search)


def _link(model: Model, case: Rows | PairedRows, point: Rows, link: int) -> Jet:
    features = _features(model, case, link)
    total = Cell(point[next(features)[0]])
    for j, x in features:
        total += point[j] * x
    value = Jet.of_link(link, total)
    if model.links.log_spread and link % SECOND_CENTRE == SPREAD:
        return jets.exp(value * float(model.links.spread_power))
    return value
