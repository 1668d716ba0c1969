"""Reduce the members of an ensemble to the few statistics that the links need."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridemos.core.compile import compiled
from gridemos.errors import InputError


def reduce_members(
    members: ArrayLike,
    axis: int,
    group_of_member: ArrayLike,
    n_groups: int,
    *,
    median: bool = False,
    valid_range: tuple[float, float] = (-np.inf, np.inf),
    if_refused: Callable[[], None] | None = None,
) -> NDArray[np.floating]:
    """Statistics over ``axis``, stacked on a new first axis.

    The rows are the mean, the variance (divisor M − 1), the median if asked for, and the mean of
    each group if there are several. A member is missing where it is not finite or lies outside
    ``valid_range``; ``if_refused`` is called if that holds for any but NaN. Sums are in double
    precision and in member order, so the layout of the input does not change a bit. float32 stays
    float32; all else is float64.
    """
    from numba import typeof

    from gridemos.core.simd.lanes import WIDTH
    from gridemos.core.solver.members import TILE, reduce_tiles

    values = np.asarray(members)
    single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    values = values.astype(np.float32 if single else np.float64, copy=False)
    axis = range(values.ndim)[axis]
    size = values.shape[axis]
    groups = np.array(group_of_member, dtype=np.int64)
    if groups.shape != (size,) or np.any((groups < 0) | (groups >= n_groups)):
        raise InputError(
            f"Found the groups {groups.tolist()} for {size} members. Give one number from 0 to "
            f"{n_groups - 1} for each member."
        )

    # Taking the axes in memory order spares a transposed array a copy.
    order = sorted(range(values.ndim), key=lambda dim: -abs(values.strides[dim]))
    stored = np.require(values.transpose(order), requirements=["C", "A"])
    position = order.index(axis)
    before, after = stored.shape[:position], stored.shape[position + 1 :]
    flat = stored.reshape(-1)
    flat.flags.writeable = False

    rows = 2 + bool(median) + (n_groups if n_groups > 1 else 0)
    result = np.empty((rows, math.prod(before + after)), values.dtype)
    largest = float(np.finfo(values.dtype).max)
    arguments = (
        flat,
        math.prod(after),
        groups,
        np.clip(valid_range, -largest, largest).astype(values.dtype).repeat(WIDTH).reshape(2, -1),
        bool(median),
        _sorting_network(size),
        np.zeros((size, TILE), values.dtype),
        np.empty((4, TILE)),
        result,
    )
    kernel = compiled(reduce_tiles, values.dtype.name, lambda: tuple(map(typeof, arguments)))
    if kernel(*arguments) and if_refused is not None:
        if_refused()
    restored = np.argsort([dim for dim in order if dim != axis])
    return result.reshape(rows, *before, *after).transpose(0, *(restored + 1))


@cache
def _sorting_network(size: int) -> NDArray[np.int64]:
    """The pairs that Batcher's odd-even merge sort compares, in order."""
    pairs = []
    for level in range(max(size - 1, 0).bit_length()):
        run = 1 << level
        for gap in (run >> shift for shift in range(level + 1)):
            for first in range(gap % run, size - gap, 2 * gap):
                for low in range(first, min(first + gap, size - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        pairs.append((low, low + gap))
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def dry_share(members: NDArray, axis: int, dry: float = 0.0) -> NDArray[np.float64]:
    """The share of the members present that are at most ``dry``. NaN where none is present."""
    present = np.count_nonzero(~np.isnan(members), axis=axis)
    return np.count_nonzero(members <= dry, axis=axis) / np.where(present > 0, present, np.nan)


def mean_difference(members: NDArray, axis: int) -> NDArray[np.float64]:
    """Σ |xᵢ − xⱼ| / M² over the M members present (Scheuerer 2014). NaN for fewer than two.

    The gap between the k-th and the next of the sorted members lies within 2 k (M − k) pairs.
    """
    ordered = np.moveaxis(np.sort(members, axis=axis), axis, 0)
    present = np.count_nonzero(~np.isnan(ordered), axis=0)
    total = np.zeros(ordered.shape[1:])
    for k in range(1, len(ordered)):
        gap = ordered[k].astype(np.float64) - ordered[k - 1]
        total += np.where(k < present, gap * (2 * k * (present - k)), 0)
    return total / np.where(present > 1, present, np.nan) ** 2
