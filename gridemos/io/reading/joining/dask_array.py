"""One Dask array over many files, in chunks that follow the way the data are stored.

Each task opens its own files, reads its block and closes them.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize

from gridemos.cube.indexing import part_length, regular_chunks
from gridemos.io.reading.formats.stored import StoredArray
from gridemos.io.reading.joining.fragments import Axis, Fragment, Placement

#: Small enough for a worker with 1.5 GB to hold several blocks and their temporaries.
TARGET_BYTES = 64 * 2**20

# Many tiny stored chunks along time are joined, or each would cost a task for a few numbers.
_MANY_CHUNKS = 128
_TINY_BYTES = 2**17
_JOINED_BYTES = 2**20
# Below this many locations in a block, splitting time is cheaper than splitting space further.
_FEWEST_LOCATIONS = 256
# Analyses have no members, so by bytes alone one of their chunks would cover many chunks of the
# forecast, and stay in memory until the last of those is fitted.
_MOST_LOCATIONS = 2**20

Chunks = dict[str, tuple[int, ...]]


def time_step(fragment: Fragment, dim: str | None) -> int:
    """How many steps along a time dimension of a fragment are read as one."""
    if dim is None:
        return 1
    size = fragment.array.sizes[dim]
    step = min(fragment.stored_chunks.get(dim, size), size)
    step_bytes = fragment.array.size // size * step * fragment.stored.dtype.itemsize
    if size > _MANY_CHUNKS * step and step_bytes < _TINY_BYTES:
        step *= _JOINED_BYTES // step_bytes
    return step


def stored_time_chunks(fragments: Sequence[Fragment], axis: Axis) -> tuple[int, ...]:
    """Chunks along a time axis that are cut wherever a stored chunk begins or ends."""
    edges = [np.array([0, axis.size])]
    for fragment, placement in zip(fragments, axis.placements, strict=True):
        starts = np.arange(0, placement.targets.size, time_step(fragment, placement.dim))
        edges.append(np.minimum.reduceat(placement.targets, starts))
        edges.append(np.maximum.reduceat(placement.targets, starts) + 1)
    return tuple(np.diff(np.unique(np.concatenate(edges))).tolist())


def is_stored_by_field(fragment: Fragment) -> bool:
    """Whether a fragment is stored without chunks, one whole field after another."""
    dims, axes = fragment.stored_dims, fragment.axes
    times = [dims.index(dim) for dim in (axes.run, axes.lead) if dim in dims]
    locations = [dims.index(dim) for dim in axes.location]
    return not fragment.stored_chunks and max(times, default=0) <= min(locations, default=0)


def plan_chunks(
    time: Chunks,
    space: Mapping[str, int],
    stored: Mapping[str, int],
    cell_bytes: int,
    *,
    by_field: bool,
) -> Chunks:
    """Chunks for the dimensions of time and space. ``cell_bytes`` covers all members of a case.

    Stored chunks stay whole unless they are over twice the target, for a chunk that is split may
    have to be read several times. Data stored ``by_field`` are cut along time first, because a part
    of each field takes many short reads.
    """
    time = dict(time)
    block = {dim: min(stored.get(dim, 1), size) for dim, size in space.items()}

    def size_with(locations: int) -> int:
        return cell_bytes * locations * math.prod(max(sizes) for sizes in time.values())

    locations = math.prod(space.values())
    fewest = locations if by_field else min(_FEWEST_LOCATIONS, locations)
    for dim, sizes in time.items():
        if size_with(fewest) > 2 * TARGET_BYTES:
            longest = max(1, max(sizes) * TARGET_BYTES // size_with(fewest))
            time[dim] = tuple(part for size in sizes for part in regular_chunks(size, longest))
    if size_with(math.prod(block.values())) > 2 * TARGET_BYTES:
        for dim in space:
            parts = math.ceil(size_with(math.prod(block.values())) / TARGET_BYTES)
            block[dim] = part_length(block[dim], parts, dividing=block[dim] < space[dim])
    else:
        for dim in reversed(list(space)):
            locations = math.prod(block.values())
            most = max(1, min(TARGET_BYTES // size_with(locations), _MOST_LOCATIONS // locations))
            count = math.ceil(space[dim] / block[dim])
            block[dim] = min(space[dim], block[dim] * math.ceil(count / math.ceil(count / most)))
    return time | {dim: regular_chunks(size, block[dim]) for dim, size in space.items()}


def plan_reads(
    chunks: Chunks, stored: Mapping[str, int], itemsize: int, room: Callable[[], float]
) -> Chunks:
    """Join the blocks that split a stored chunk, as far as ``room`` allows, to read it once."""
    reads = dict(chunks)
    for dim in reversed([dim for dim in stored if stored[dim] > chunks[dim][0]]):
        block_bytes = itemsize * math.prod(max(sizes) for sizes in reads.values())
        step, size = chunks[dim][0], sum(chunks[dim])
        parts = math.ceil(min(stored[dim], size) / step)
        # Four copies at the peak: as read, as unpacked, as split, and the block before it.
        most = int(room() // (4 * block_bytes)) if parts > 1 else 1
        if most > 1:
            reads[dim] = regular_chunks(size, step * math.ceil(parts / math.ceil(parts / most)))
    return reads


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
