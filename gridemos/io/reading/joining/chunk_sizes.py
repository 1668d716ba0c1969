"""Dask chunks that follow the way the data are stored."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gridemos.cube.indexing import part_length, regular_chunks
from gridemos.io.reading.joining.fragments import Axis, Fragment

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
