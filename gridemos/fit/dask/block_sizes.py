"""How large the blocks of a fit are, and whether they are held in memory or on disk."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import dask.array as da

from gridemos.cube.indexing import Chunks, part_length, regular_chunks
from gridemos.fit.dask.memory import has_room, require_disk, require_room, smallest_limit
from gridemos.fit.windows import Schedule

_BLOCK_BYTES = 64e6
_RESULT_BYTES = 32e6
# About a second of fitting: long beside Dask's cost a task, short enough to share out evenly.
_CASES_A_TASK = 12e6
# A block on disk: its parcels, Dask's spilled copies of them, and the joined array.
_COPIES_ON_DISK = 3
# What is in memory then: the parcels in transit, and later a few numbers a location.
_SHARE_IN_TRANSIT, _BYTES_A_LOCATION = 0.2, 32
# Dask refuses a task whose inputs together exceed the memory limit.
_SHARE_OF_LIMIT_DECLARED = 0.75

_FEWER = "train on fewer locations (regional coefficients apply to any)"


@dataclass(frozen=True)
class Reach:
    """How far across the locations a kernel looks."""

    everywhere: bool = False
    #: Points needed on each side, and the location axes along which the grid closes on itself.
    halo: int = 0
    periodic: tuple[bool, ...] = field(default=())
    #: The result has one value for all locations.
    collapses: bool = False
    #: What to change if the locations are too many.
    remedy: str = _FEWER


class Plan(NamedTuple):
    """What one task fits."""

    #: The chunks along lead and space, and the number of runs.
    space: Chunks
    targets: int
    #: The finer chunks in which a block that is too large for memory goes to disk.
    parcels: Chunks | None
    #: The share of a parcel's size that Dask is told.
    declared: float


def plan_blocks(
    by_run: Sequence[da.Array],
    source: Chunks,
    schedule: Schedule,
    reach: Reach,
    rows: int,
    n_location_dims: int,
) -> Plan:
    """Space is split no further than memory demands, so most graphs are one chain along time."""
    case_bytes = sum(array.shape[0] * array.dtype.itemsize for array in by_run)
    window_runs, block_runs = schedule.sizes()
    cell_bytes = case_bytes * block_runs
    n_free = len(source) - n_location_dims * reach.everywhere
    whole = tuple((sum(sizes),) for sizes in source[n_free:])
    space = _split(source[:n_free] + whole, range(n_free), cell_bytes)
    cells, parcels, declared = _cells(space), None, 1.0
    size = cells * cell_bytes

    what = f"Fitting {cells:,} locations together over {block_runs} runs"
    if reach.collapses and n_location_dims and not has_room(2 * size):
        require_room(max(_SHARE_IN_TRANSIT * size, cells * _BYTES_A_LOCATION), what, reach.remedy)
        require_disk(_COPIES_ON_DISK * size, what, reach.remedy)
        parcels = _split(space[:n_free] + source[n_free:], range(n_free, len(space)), cell_bytes)
        declared = min(1.0, _SHARE_OF_LIMIT_DECLARED * smallest_limit() / size)
    else:
        fewer = "use fewer locations or runs, or pool locally, regionally or by neighbourhood"
        require_room(2 * size, what, fewer if reach.everywhere else "use smaller chunks in space")
    if not schedule.rule.bounded:
        return Plan(space, schedule.n_targets, parcels, declared)
    by_work = _CASES_A_TASK / (cells * window_runs)
    by_size = min(_RESULT_BYTES / (8 * rows), _BLOCK_BYTES / case_bytes) / cells
    return Plan(space, max(1, int(min(by_work, by_size))), parcels, declared)


def _cells(space: Sequence[tuple[int, ...]]) -> int:
    return math.prod(max(sizes) for sizes in space)


def _split(chunks: Chunks, axes: range, cell_bytes: int) -> Chunks:
    """Divide these axes, the first ones first, until a block is of the usual size."""
    space = list(chunks)
    for axis in axes:
        parts = math.ceil(_cells(space) * cell_bytes / _BLOCK_BYTES)
        widest = part_length(max(space[axis]), parts, dividing=len(space[axis]) > 1)
        space[axis] = tuple(part for size in space[axis] for part in regular_chunks(size, widest))
    return tuple(space)
