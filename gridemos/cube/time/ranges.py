"""Reduce NumPy or Dask values that each stand for a range of time, along their last axis."""

import collections
from functools import partial

import dask.array as da
import numpy as np

from gridemos.cube.indexing import regular_chunks, take_blocks
from gridemos.cube.layout import Array

#: The rows that make up one period, each with the sign +1 or -1.
Terms = list[tuple[int, int]]


def reduce_spans(
    data: Array, spans: np.ndarray, weights: np.ndarray, *, how: str, needed: float
) -> Array:
    """Reduce ``data[..., start:stop]`` for each (start, stop), ascending. A mean is weighted.

    The result is NaN where the values present weigh less than ``needed``.
    """
    reduce = partial(_reduce, how=how, needed=needed)
    if not isinstance(data, da.Array):
        return reduce(data, spans, weights)
    # Each block gets its own copy of the rows that it shares with its neighbours.
    reach = max(*data.chunks[-1], (spans[:, 1] - spans[:, 0]).max())
    groups = np.split(spans, np.flatnonzero(np.diff(spans[:, 0] // reach)) + 1)
    rows = [np.arange(group[0, 0], max(group[-1, 1], group[0, 0] + 1)) for group in groups]
    index = np.concatenate(rows).clip(max=weights.size - 1)
    row_chunks, span_chunks = tuple(map(len, rows)), tuple(map(len, groups))
    local = np.concatenate([group - group[0, 0] for group in groups])
    axes = tuple(range(data.ndim))
    return da.blockwise(
        reduce, axes,
        take_blocks(data, index, (row_chunks,), axis=axes[-1]), axes,
        da.from_array(local, chunks=(span_chunks, 2)), (axes[-1], data.ndim),
        da.from_array(weights[index], chunks=(row_chunks,)), axes[-1:],
        adjust_chunks={axes[-1]: span_chunks},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * data.ndim, data.dtype),
        token="over-period",
    )  # fmt: skip


def _reduce(
    values: np.ndarray, spans: np.ndarray, weights: np.ndarray, *, how: str, needed: float
) -> np.ndarray:
    def over_spans(operation: np.ufunc, terms: np.ndarray) -> np.ndarray:
        # reduceat needs a row at every stop; what it gives between the spans is dropped.
        padded = np.concatenate([terms, terms[..., -1:]], axis=-1)
        return operation.reduceat(padded, spans.ravel(), axis=-1)[..., ::2]

    present = ~np.isnan(values)
    covered = over_spans(np.add, present * weights) * (spans[:, 1] > spans[:, 0])
    enough = (covered >= needed) & (covered > 0)
    if how in ("max", "min"):
        reduced = over_spans(np.fmax if how == "max" else np.fmin, values)
    elif how == "sum":
        reduced = over_spans(np.add, np.where(present, values, 0))
    else:
        total = over_spans(np.add, np.where(present, values * weights, 0))
        reduced = total / np.where(enough, covered, 1)
    return np.where(enough, reduced, np.nan).astype(values.dtype)


def signed_terms(starts: np.ndarray, ends: np.ndarray, start: int, end: int) -> Terms:
    """The fewest ranges that add up to (start, end], as 0-12 h less 0-6 h does; none if none do.

    ``ends`` ascend. No range that ends after ``end`` is used, for it was not known by then.
    """
    neighbours = collections.defaultdict(list)
    for row in range(np.searchsorted(ends, start), np.searchsorted(ends, end, "right")):
        neighbours[starts[row]].append((ends[row], row, 1))
        neighbours[ends[row]].append((starts[row], row, -1))
    # A breadth-first search from start to end, on which a range may be walked either way.
    reached: dict[int, Terms] = {start: []}
    queue = collections.deque([start])
    while queue and end not in reached:
        time = queue.popleft()
        for other, row, sign in neighbours[time]:
            if other not in reached:
                reached[other] = [*reached[time], (row, sign)]
                queue.append(other)
    return reached.get(end, [])


def covering_terms(starts: np.ndarray, ends: np.ndarray, start: int, end: int) -> Terms:
    """The fewest ranges within (start, end] that cover it; none if none do. ``ends`` ascend."""
    inside = np.arange(*np.searchsorted(ends, (start, end), "right"))
    inside = inside[starts[inside] >= start]
    terms, covered = [], start
    while covered < end:
        usable = inside[(starts[inside] <= covered) & (ends[inside] > covered)]
        if not usable.size:
            return []
        terms.append((int(usable[-1]), 1))
        covered = ends[usable[-1]]
    return terms


def gather_terms(data: Array, periods: list[Terms]) -> tuple[Array, np.ndarray, np.ndarray]:
    """The values of each period's terms on a new last axis, and their rows and signs.

    Short lists repeat their first row with the sign 0. A period with no terms is NaN.
    """
    width = max(map(len, periods))
    padded = [
        terms + [(terms[0][0] if terms else -1, 0)] * (width - len(terms)) for terms in periods
    ]
    rows, signs = np.moveaxis(np.array(padded), -1, 0)
    lazy = isinstance(data, da.Array)
    step = max(1, max(data.chunks[-1]) // width) if lazy else len(periods)
    chunks = (regular_chunks(len(periods), step), (width,))
    return take_blocks(data, rows, chunks, axis=data.ndim - 1), rows, signs
