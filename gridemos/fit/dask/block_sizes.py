"""How large the blocks of fits and predictions are, and whether they are spilled to disk."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import xarray as xr

from gridemos.cube.axes import STATISTIC
from gridemos.cube.description import Description
from gridemos.cube.indexing import Chunks, part_length, regular_chunks
from gridemos.fit.dask.memory import has_room, require_disk, require_room, smallest_limit
from gridemos.fit.pooling import Reach
from gridemos.fit.windows import Schedule
from gridemos.model.groups import GROUP

_BLOCK_BYTES = 64e6
_RESULT_BYTES = 32e6
# About a second of fitting: long beside Dask's cost a task, short enough to share out evenly.
_CASES_A_TASK = 12e6
# A spilled block is on disk as its chunks, as Dask's own copies of them, and as one joined array.
_COPIES_ON_DISK = 3
# A spilled block needs memory for the chunks in transit, and later for a few numbers a location.
_SHARE_IN_TRANSIT, _BYTES_A_LOCATION = 0.2, 32
# Dask refuses a task whose inputs together exceed the memory limit.
_SHARE_OF_LIMIT_DECLARED = 0.75
# Observations of at most this many cells a chunk are joined into chunks of this many runs.
_SMALL_FIELD, _RUNS_JOINED = 2**15, 16
_CASES_A_PREDICTION = 2e6


class BlockPlan(NamedTuple):
    """What one task fits."""

    #: The chunks along lead and space, and the number of runs.
    space: Chunks
    targets: int
    #: The finer chunks in which a block that is too large for memory goes to disk.
    spill_chunks: Chunks | None
    #: The share of a spilled chunk's size that Dask is told.
    declared: float


def plan_blocks(
    by_run: Sequence[da.Array],
    source: Chunks,
    schedule: Schedule,
    reach: Reach,
    rows: int,
    n_location_dims: int,
) -> BlockPlan:
    """Size the blocks of a fit. Space is split no further than memory demands."""
    case_bytes = sum(array.shape[0] * array.dtype.itemsize for array in by_run)
    window_runs, block_runs = schedule.sizes()
    cell_bytes = case_bytes * block_runs
    n_free = len(source) - n_location_dims * reach.everywhere
    whole = tuple((sum(sizes),) for sizes in source[n_free:])
    space = split_chunks(source[:n_free] + whole, range(n_free), cell_bytes)
    cells, spill_chunks, declared = _cells(space), None, 1.0
    size = cells * cell_bytes

    what = f"Fitting {cells:,} locations together over {block_runs} runs"
    if reach.collapses and n_location_dims and not has_room(2 * size):
        require_room(max(_SHARE_IN_TRANSIT * size, cells * _BYTES_A_LOCATION), what, reach.remedy)
        require_disk(_COPIES_ON_DISK * size, what, reach.remedy)
        spill_chunks = split_chunks(
            space[:n_free] + source[n_free:], range(n_free, len(space)), cell_bytes
        )
        declared = min(1.0, _SHARE_OF_LIMIT_DECLARED * smallest_limit() / size)
    else:
        fewer = "use fewer locations or runs, or pool locally, regionally or by neighbourhood"
        require_room(2 * size, what, fewer if reach.everywhere else "use smaller chunks in space")
    if not schedule.rule.bounded:
        return BlockPlan(space, schedule.n_targets, spill_chunks, declared)
    by_work = _CASES_A_TASK / (cells * window_runs)
    by_size = min(_RESULT_BYTES / (8 * rows), _BLOCK_BYTES / case_bytes) / cells
    return BlockPlan(space, max(1, int(min(by_work, by_size))), spill_chunks, declared)


def _cells(space: Sequence[tuple[int, ...]]) -> int:
    return math.prod(max(sizes) for sizes in space)


def split_chunks(chunks: Chunks, axes: range, cell_bytes: int) -> Chunks:
    """Divide these axes, the first ones first, until a block is of the usual size."""
    space = list(chunks)
    for axis in axes:
        parts = math.ceil(_cells(space) * cell_bytes / _BLOCK_BYTES)
        widest = part_length(max(space[axis]), parts, dividing=len(space[axis]) > 1)
        space[axis] = tuple(part for size in space[axis] for part in regular_chunks(size, widest))
    return tuple(space)


def with_longer_chunks(description: Description) -> Description:
    """Chunks for the observations: a small field need not cost a task for each chunk of members."""
    run, chunks = description.axes.run, description.chunks
    if run not in chunks:
        return description
    cells = math.prod(max(chunks[str(dim)]) for dim in description.cases.dims if dim != run)
    if cells > _SMALL_FIELD or max(chunks[run]) >= _RUNS_JOINED:
        return description
    joined = regular_chunks(description.cases.sizes[run], _RUNS_JOINED)
    return replace(description, chunks=chunks | {run: joined})


def in_same_chunks(table: xr.Variable, coefficients: list[xr.Variable]) -> list[xr.Variable]:
    """Statistics and coefficients in the fit's blocks if those are small, else the forecast's."""
    if table.chunks is None and not any(variable.chunks for variable in coefficients):
        return [table, *coefficients]
    own = dict(table.chunksizes or table.chunk("auto").chunksizes)
    chunks = own | dict(coefficients[-1].chunksizes) | {STATISTIC: (1,)}
    if math.prod(max(sizes) for sizes in chunks.values()) > _CASES_A_PREDICTION:
        chunks = own

    def cut(variable: xr.Variable) -> xr.Variable:
        if not variable.ndim:
            return variable
        sizes = {dim: -1 if dim in (STATISTIC, GROUP) else chunks[dim] for dim in variable.dims}
        if variable.chunks is None:
            return variable.chunk(sizes)
        return variable.copy(data=variable.data.rechunk(tuple(sizes.values()), method="tasks"))

    return [cut(variable) for variable in (table, *coefficients)]
