"""One Dask array over many files. Each task opens its own, reads its block and closes them."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize

from gridemos.io.reading.formats.stored import StoredArray
from gridemos.io.reading.joining.chunk_sizes import Chunks
from gridemos.io.reading.joining.fragments import Axis, Fragment, Placement

_Index = slice | np.ndarray


@dataclass(frozen=True, eq=False, slots=True)
class _Span:
    """Along one dimension: what to read, what to keep of that, and where in the block it goes."""

    read: slice
    keep: _Index
    target: _Index


@dataclass(frozen=True, eq=False, slots=True)
class _Layout:
    """How a stored array maps onto the cube."""

    stored: StoredArray
    axes: tuple[int | None, ...]  # the stored axis of each dimension of the cube
    fixed: tuple[tuple[int, int], ...]  # the other stored axes, and the index along each

    def read(self, spans: Sequence[_Span]) -> np.ndarray:
        key = {axis: slice(index, index + 1) for axis, index in self.fixed}
        key |= {a: span.read for a, span in zip(self.axes, spans, strict=True) if a is not None}
        values = self.stored[tuple(key[axis] for axis in range(len(key)))]
        shape = [1 if axis is None else values.shape[axis] for axis in self.axes]
        values = values.transpose(list(key)).reshape(shape)
        for axis, span in enumerate(spans):
            values = values[(slice(None),) * axis + (span.keep,)]
        return values


@dataclass(frozen=True, eq=False, slots=True)
class _BlockReader:
    """Reads any block of one stretch of times, members and stations."""

    parts: list[tuple[_Layout, dict[int, _Span]]]
    sizes: dict[int, int]
    dtype: np.dtype

    def __call__(self, region: tuple[slice | None, ...]) -> np.ndarray:
        shape = tuple(
            self.sizes[i] if s is None else s.stop - s.start for i, s in enumerate(region)
        )
        everything = slice(None)
        block = None
        for layout, placed in self.parts:
            spans = [
                placed[axis] if read is None else _Span(read, everything, everything)
                for axis, read in enumerate(region)
            ]
            values = layout.read(spans)
            targets = tuple(span.target for span in spans)
            scattered = sum(isinstance(target, np.ndarray) for target in targets)
            if values.shape == shape and not scattered:
                return np.asarray(values, self.dtype, order="C")
            if block is None:
                block = np.full(shape, np.nan, self.dtype)
            if scattered > 1:
                targets = np.ix_(*(np.arange(n)[t] for n, t in zip(shape, targets, strict=True)))
            block[targets] = values
        return np.full(shape, np.nan, self.dtype) if block is None else block


def dask_array(
    fragments: Sequence[Fragment],
    chosen: Sequence[int],
    axes: Sequence[Axis],
    chunks: Chunks,
    reads: Chunks,
) -> da.Array:
    """The ``chosen`` fragments on the dimensions of ``chunks``; NaN where there is none.

    The files are read in the blocks of ``reads``. Those depend on the workers' memory. The
    array's name must not, or a job could not be resumed on workers of another size.
    """
    name = "read-" + tokenize([p.token for p in fragments], list(chosen), chunks)
    if reads == chunks:
        return _read_in_blocks(fragments, chosen, axes, chunks, name)
    whole = _read_in_blocks(fragments, chosen, axes, reads, f"read-{tokenize(name, reads)}")
    parts = whole.rechunk(tuple(chunks.values()), method="tasks")
    index = tuple(range(parts.ndim))
    return da.blockwise(np.ascontiguousarray, index, parts, index, name=name, dtype=parts.dtype)


def _read_in_blocks(
    fragments: Sequence[Fragment],
    chosen: Sequence[int],
    axes: Sequence[Axis],
    chunks: Chunks,
    name: str,
) -> da.Array:
    dims = list(chunks)
    edges = [np.cumsum([0, *sizes]) for sizes in chunks.values()]
    joined = {dims.index(axis.dim): axis for axis in axes if axis.dim}
    dtype = np.result_type(*{fragments[number].stored.dtype for number in chosen})

    parts = collections.defaultdict(list)
    for number in chosen:
        fragment = fragments[number]
        placements = {position: axis.placements[number] for position, axis in joined.items()}
        own = [placements[i].dim if i in placements else dim for i, dim in enumerate(dims)]
        layout = _Layout(
            fragment.stored,
            tuple(None if dim is None else fragment.stored_dims.index(dim) for dim in own),
            tuple(
                (i, fragment.fixed.get(d, 0))
                for i, d in enumerate(fragment.stored_dims)
                if d not in own
            ),
        )
        spans = [list(_spans(placement, edges[i])) for i, placement in placements.items()]
        for combination in itertools.product(*spans):
            cell = tuple(block for block, _ in combination)
            parts[cell].append(
                (layout, {i: s for i, (_, s) in zip(joined, combination, strict=True)})
            )

    regions = [
        [None] if i in joined else [slice(int(a), int(b)) for a, b in itertools.pairwise(edges[i])]
        for i in range(len(dims))
    ]
    blocks_in_space = list(
        zip(np.ndindex(*map(len, regions)), itertools.product(*regions), strict=True)
    )
    graph = {}
    for cell in np.ndindex(*(len(chunks[dims[i]]) for i in joined)):
        blocks = dict(zip(joined, cell, strict=True))
        sizes = {i: chunks[dims[i]][block] for i, block in blocks.items()}
        reader = _BlockReader(parts.get(cell, []), sizes, dtype)
        for index, region in blocks_in_space:
            graph[(name, *(blocks.get(i, k) for i, k in enumerate(index)))] = (reader, region)
    return da.Array(graph, name, tuple(chunks.values()), meta=np.empty((0,) * len(dims), dtype))


def _spans(placement: Placement, edges: np.ndarray) -> Iterator[tuple[int, _Span]]:
    """The share of a fragment in each block along one dimension."""
    blocks = np.searchsorted(edges, placement.targets, side="right") - 1
    order = np.argsort(blocks, kind="stable")
    # Steps far apart in the file are read separately, so that what lies between them is not.
    breaks = np.flatnonzero((np.diff(blocks[order]) > 0) | (np.diff(order) > 16)) + 1
    for steps in np.split(order, breaks):
        block, start = int(blocks[steps[0]]), int(steps[0])
        targets = placement.targets[steps] - edges[block]
        read = slice(start, int(steps[-1]) + 1)
        yield block, _Span(read, _compact(steps - start), _compact(targets))


def _compact(index: np.ndarray) -> _Index:
    start = int(index[0])
    if index.size == 1 or (np.diff(index) == 1).all():
        return slice(start, start + index.size)
    return index.astype("i4")
