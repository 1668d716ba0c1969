"""Member statistics, a tile of points at a time, so that every inner loop is over points."""

from typing import Any

import numpy as np
from numba import njit, types, uint64
from numba.extending import intrinsic
from numpy.typing import NDArray

from gridemos.core.compile import OPTIONS
from gridemos.core.simd.lanes import (
    DOUBLE,
    POINTER,
    SINGLE,
    WIDTH,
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
            address = builder.inttoptr(builder.ptrtoint(address, values[1].type), POINTER)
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


_inlined = njit(inline="always", **OPTIONS)


def reduce_tiles(
    flat: NDArray,
    inner: int,
    groups: NDArray,
    limits: NDArray,
    median: bool,
    network: NDArray,
    tile: NDArray,
    moments: NDArray,
    result: NDArray,
) -> int:
    """Fill ``result[statistic, point]`` from ``flat``, which is (outer, member, inner).

    Gives the number of values that lie outside the limits.
    """
    size, points = len(groups), result.shape[1]
    mean, count = moments[MEAN], moments[COUNT]
    first_group, refused = 2 + median, 0
    for first in range(0, points, TILE):
        width = min(TILE, points - first)
        _fill(tile, flat, inner, first, width)
        find_moments(tile, size, limits, moments)  # type: ignore[call-arg]
        means, variances = result[0, first:], result[1, first:]
        for i in range(width):
            means[i], variances[i] = mean[i], moments[VARIANCE, i]
            refused += int(moments[REFUSED, i])
        if len(result) == 2:
            continue

        for member in range(size):
            row, low, high = tile[member], limits[0, 0], limits[1, 0]
            for i in range(width):
                row[i] = row[i] if (row[i] >= low) & (row[i] <= high) else np.inf
        for group in range(len(result) - first_group):
            _average(tile, groups, group, width, mean, moments[VARIANCE])
            target = result[first_group + group, first:]
            for i in range(width):
                target[i] = mean[i]
        if median:
            _sort(tile, network, width)
            target = result[2, first:]
            for i in range(width):
                n = int(count[i])
                target[i] = 0.5 * tile[(n - 1) >> 1, i] + 0.5 * tile[n >> 1, i] if n else np.nan
    return refused


@_inlined
def _fill(tile: NDArray, flat: NDArray, inner: int, first: int, width: int) -> None:
    # Unsigned indices spare the loops a test for negative ones.
    size = tile.shape[0]
    outer, offset = first // inner, first % inner
    done = 0
    while done < width:
        length = min(inner - offset, width - done)
        base = outer * size * inner + offset
        if length == 1:
            for member in range(size):
                tile[member, uint64(done)] = flat[uint64(base + member * inner)]
        else:
            for member in range(size):
                for i in range(length):
                    tile[member, uint64(done + i)] = flat[uint64(base + member * inner + i)]
        done += length
        outer, offset = outer + 1, 0


@_inlined
def _average(
    tile: NDArray, groups: NDArray, group: int, width: int, mean: NDArray, count: NDArray
) -> None:
    for i in range(width):
        mean[i] = count[i] = 0.0
    for member in range(len(groups)):
        if groups[member] == group:
            row = tile[member]
            for i in range(width):
                present = row[i] < np.inf
                mean[i] += row[i] if present else 0.0
                count[i] += 1.0 if present else 0.0
    for i in range(width):
        mean[i] /= count[i]


@_inlined
def _sort(tile: NDArray, network: NDArray, width: int) -> None:
    """Sort each point's members. Missing ones are infinite, and so go last."""
    for pair in range(len(network)):
        low, high = tile[network[pair, 0]], tile[network[pair, 1]]
        for i in range(width):
            low[i], high[i] = min(low[i], high[i]), max(low[i], high[i])
