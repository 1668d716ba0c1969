"""The mean and variance of a tile of members, sixteen points at a time and in registers."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from gridemos.core.simd.lanes import (
    DOUBLE,
    SINGLE,
    Cell,
    Index,
    Lanes,
    Rows,
    at_run_time,
    emitting,
    flag,
    span,
    where,
)
from gridemos.core.solver.layout import WIDTH

#: The points in a tile. Not a power of two, whose rows would compete for the same cache sets.
TILE = 17 * WIDTH
#: The rows of the moments. ``REFUSED`` counts the members that are numbers, but out of range.
MEAN, VARIANCE, COUNT, REFUSED = range(4)

_BLOCKS = TILE // WIDTH


@intrinsic
def find_moments(_: Any, tile: Any, size: Any, limits: Any, moments: Any) -> Any:
    """Fill ``moments`` (row, point) from ``tile`` (member, point) and ``limits`` (2, lane)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def rows(at: int) -> Rows:
            kind = signature.args[at]
            address = context.make_array(kind)(context, builder, values[at]).data
            return Rows(address, SINGLE if kind.dtype == types.float32 else DOUBLE)

        with emitting(builder):
            members, bounds, found = rows(0), rows(2), rows(3)
            for block in span(0, at_run_time(_BLOCKS)):
                _moments(members.after(block), Index(values[1]), bounds, found.after(block))

    return types.void(tile, types.int64, limits, moments), emit


def _moments(members: Rows, size: Index, limits: Rows, found: Rows) -> None:
    def present(value: Lanes) -> Lanes:
        return (value >= low) & (value <= high)

    total, squares = Cell(0.0), Cell(0.0)
    with emitting(precision=members.precision):
        low, high, count, numbers = limits[0], limits[1], Cell(0.0), Cell(0.0)
        for member in span(0, size):
            value = members[member * _BLOCKS]
            usable = present(value)
            count += flag(usable)
            numbers += flag(abs(value) >= 0.0)
            with emitting(precision=DOUBLE):
                total += where(usable, members[member * _BLOCKS], 0.0)
        found[COUNT * _BLOCKS], found[REFUSED * _BLOCKS] = count, numbers - count

    counted = found[COUNT * _BLOCKS]
    found[MEAN * _BLOCKS] = mean = total / counted
    for member in span(0, size):
        with emitting(precision=members.precision):
            usable = present(members[member * _BLOCKS])
        deviation = where(usable, members[member * _BLOCKS] - mean, 0.0)
        squares += deviation * deviation
    found[VARIANCE * _BLOCKS] = where(counted > 1.0, squares / (counted - 1.0), float("nan"))
