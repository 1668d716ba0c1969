"""Dask chunks that follow the way the data are stored."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gridemos.cube.indexing import part_length, regular_chunks
from gridemos.io.reading.axis import Axis
from gridemos.io.reading.pieces import Piece

#: Small enough for a worker with 1.5 GB to hold several blocks and their temporaries.
TARGET_BYTES = 64 * 2**20

# A long series stored a step at a time would otherwise cost one task for a few numbers.
_MANY_CHUNKS = 128
_TINY_BYTES = 2**17
_JOINED_BYTES = 2**20
# Below this many places in a block, splitting time is cheaper than splitting space further.
_FEWEST_PLACES = 256
# A block of analyses that spanned many of a forecast's would stay in memory until the last of them.
_MOST_PLACES = 2**20

Chunks = dict[str, tuple[int, ...]]


def time_step(piece: Piece, dim: str | None) -> int:
    """How many steps along a time dimension of a piece are read as one."""
    if dim is None:
        return 1
    size = piece.array.sizes[dim]
    step = min(piece.stored_chunks.get(dim, size), size)
    step_bytes = piece.array.size // size * step * piece.stored.dtype.itemsize
    if size > _MANY_CHUNKS * step and step_bytes < _TINY_BYTES:
        step *= _JOINED_BYTES // step_bytes
    return step


def stored_time_chunks(pieces: Sequence[Piece], axis: Axis) -> tuple[int, ...]:
    """Cut wherever a stored chunk begins or ends."""
    edges = [np.array([0, axis.size])]
    for piece, placement in zip(pieces, axis.placements, strict=True):
        starts = np.arange(0, placement.targets.size, time_step(piece, placement.dim))
        edges.append(np.minimum.reduceat(placement.targets, starts))
        edges.append(np.maximum.reduceat(placement.targets, starts) + 1)
    return tuple(np.diff(np.unique(np.concatenate(edges))).tolist())


def lies_by_field(piece: Piece) -> bool:
    """Whether a piece is one contiguous stretch in which places vary faster than times."""
    dims, axes = piece.stored_dims, piece.axes
    times = [dims.index(dim) for dim in (axes.run, axes.lead) if dim in dims]
    places = [dims.index(dim) for dim in axes.location]
    return not piece.stored_chunks and max(times, default=0) <= min(places, default=0)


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
    have to be read several times. Data that lie ``by_field`` are cut along time first, for a part
    of each field makes many short reads.
    """
    time = dict(time)
    block = {dim: min(stored.get(dim, 1), size) for dim, size in space.items()}

    def size_with(places: int) -> int:
        return cell_bytes * places * math.prod(max(sizes) for sizes in time.values())

    places = math.prod(space.values())
    fewest = places if by_field else min(_FEWEST_PLACES, places)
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
            places = math.prod(block.values())
            most = max(1, min(TARGET_BYTES // size_with(places), _MOST_PLACES // places))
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
        # A block is held as read, as unpacked and in parts, while the one before it is in use.
        most = int(room() // (4 * block_bytes)) if parts > 1 else 1
        if most > 1:
            reads[dim] = regular_chunks(size, step * math.ceil(parts / math.ceil(parts / most)))
    return reads
