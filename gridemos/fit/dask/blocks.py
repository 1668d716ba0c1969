"""Run NumPy functions on the blocks of lazy arrays, and at once on arrays in memory.

For a fit, the statistics are cut into blocks that hold all the runs which their windows need.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.cube.axes import STATISTIC
from gridemos.cube.indexing import Chunks, regular_chunks, take_blocks
from gridemos.cube.layout import Array
from gridemos.fit.dask.block_sizes import plan_blocks
from gridemos.fit.dask.memory import require_room_for_chunks
from gridemos.fit.dask.spilling import SpilledChunk, joined
from gridemos.fit.pooling import Reach
from gridemos.fit.windows import Schedule, WindowRule

#: The first dimension of every input and result, and the dimension of the fitted runs.
ROW, TARGET = "_row", "_target"

# A task that cuts a block needs the whole chunks around it; larger ones are split beforehand.
_SOURCE_BYTES = 256e6


def value_by_value(
    function: Callable[[np.ndarray], np.ndarray], values: xr.Variable, dtype: np.dtype
) -> xr.Variable:
    """Apply a function that keeps the shape of an array and gives ``dtype``."""
    if values.chunks is None:
        return xr.Variable(values.dims, function(values.data))
    meta = np.empty((0,) * values.ndim, dtype)
    return xr.Variable(values.dims, values.data.map_blocks(function, meta=meta))


def over_members(
    reduce: Callable[[np.ndarray], np.ndarray],
    members: xr.Variable,
    dim: str,
    rows: int,
    stored_chunk_bytes: int,
) -> Array:
    """Reduce lazy members along ``dim`` to ``rows`` statistics, stacked on a new first axis.

    Unlike ``dask="parallelized"``, this does not copy each block of members first.
    """
    members = members.chunk({dim: -1})
    require_room_for_chunks(members, stored_chunk_bytes)
    return da.blockwise(
        _reduce_only_block,
        (STATISTIC, *(other for other in members.dims if other != dim)),
        members.data,
        members.dims,
        reduce,
        None,
        new_axes={STATISTIC: rows},
        meta=np.empty((0,) * members.ndim, "f4" if members.dtype == np.float32 else "f8"),
        token="statistics",
    )


def _reduce_only_block(blocks: list[np.ndarray], reduce: Callable[..., np.ndarray]) -> np.ndarray:
    return reduce(*blocks)


def over_windows(
    estimation: Callable[..., np.ndarray],
    by_run: Sequence[xr.Variable],
    by_target: Sequence[xr.Variable],
    dims: tuple[str, ...],
    n_location_dims: int,
    **blocks: Any,
) -> xr.Variable:
    """Apply ``estimation(schedule, geometry, *by_run, *by_target)`` to every block.

    ``dims`` are run, lead, extra and location dimensions. Inputs are (row, run or target, lead,
    extra, location), and the result is (row, target, lead, extra, location). ``blocks`` are the
    remaining arguments of `_in_blocks`.
    """
    result_dims = [ROW, TARGET, *dims[1:]]
    return xr.apply_ufunc(
        partial(_in_blocks, estimation, len(by_run), n_location_dims, **blocks),
        *by_run,
        *by_target,
        input_core_dims=[[ROW, *dims]] * len(by_run) + [result_dims] * len(by_target),
        output_core_dims=[result_dims],
        exclude_dims={ROW, *dims[len(dims) - n_location_dims :]},
        dask="allowed",
    )


def at_targets(packed: xr.Variable, index: np.ndarray) -> xr.Variable:
    """Repeat the targets of a result of `over_windows`, in chunks no larger than its own."""
    longest = max(packed.chunks[1]) if packed.chunks else index.size
    chunks = (regular_chunks(index.size, longest),)
    return xr.Variable(packed.dims, take_blocks(packed.data, index, chunks, axis=1))


def _in_blocks(
    estimation: Callable[..., np.ndarray],
    n_by_run: int,
    n_location_dims: int,
    *arrays: Array,
    schedule: Schedule,
    reach: Reach,
    rows: int,
    geometry: Array | None = None,
) -> Array:
    with_halo = partial(_with_halo, reach=reach, n_location_dims=n_location_dims)
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        geometry = None if geometry is None else np.asarray(geometry)
        return estimation(schedule, geometry, *map(with_halo, arrays))

    arrays = tuple(da.asarray(array) for array in arrays)
    by_run, by_target = arrays[:n_by_run], arrays[n_by_run:]
    plan = plan_blocks(by_run, lazy[0].chunks[2:], schedule, reach, rows, n_location_dims)
    starts, space = range(0, schedule.n_targets, plan.targets), plan.space
    targets = [slice(start, start + plan.targets) for start in starts]
    runs = schedule.runs_needed(targets)
    target_chunks = tuple(len(range(schedule.n_targets)[block]) for block in targets)
    run_chunks, index = tuple(block.size for block in runs), np.concatenate(runs)

    cell = tuple(range(1, 2 + len(space)))
    location = cell[len(cell) - n_location_dims :]
    result_chunks = dict(zip(cell, (target_chunks, *space), strict=True))
    if reach.collapses:
        result_chunks |= dict.fromkeys(location, (1,))
    inputs: list[object] = [
        *(da.from_array(schedule.run_time[index], (run_chunks, space[0])), cell[:2]),
        *(da.from_array(schedule.target_time, (target_chunks, space[0])), cell[:2]),
        *(da.from_array(schedule.leads, (space[0],)), cell[1:2]),
    ]
    if geometry is None:
        inputs += [None, None]
    else:
        inputs += [da.asarray(geometry).rechunk(-1), (0, *location)]
    for array in by_run:
        block = gather_runs(array, index, run_chunks, plan.spill_chunks or space)
        if plan.spill_chunks:
            # Axes that the result lacks reach the task as lists of all their blocks.
            listed = (0, *(-axis if axis in location else axis for axis in cell))
            inputs += [
                block.map_blocks(SpilledChunk, plan.declared, meta=np.empty((0,) * block.ndim)),
                listed,
            ]
        else:
            inputs += [with_halo(block), (0, *cell)]
    for array in by_target:
        own = [c if n > 1 else (1,) for c, n in zip(space, array.shape[2:], strict=True)]
        block = array.rechunk((-1, target_chunks, *own), method="tasks")
        inputs += [with_halo(block), (0, *cell)]
    timing = schedule.rule, schedule.run_time, schedule.target_time, schedule.leads, reach
    return da.blockwise(
        partial(_run_block, estimation, schedule.rule, n_location_dims),
        (0, *cell),
        *inputs,
        adjust_chunks={0: (rows,), **result_chunks},
        new_axes=dict.fromkeys(location, 1) if plan.spill_chunks and not by_target else None,
        align_arrays=False,
        meta=np.empty((0,) * (1 + len(cell))),
        # The name leaves out how blocks are spilled, which depends on the workers' memory, so that
        # an interrupted write is still recognised on workers of another size.
        name=f"fit-{tokenize(estimation, timing, arrays, geometry, result_chunks)}",
    )


def _run_block(
    estimation: Callable[..., np.ndarray],
    rule: WindowRule,
    n_location_dims: int,
    run_time: np.ndarray,
    target_time: np.ndarray,
    leads: np.ndarray,
    *blocks: Any,
) -> np.ndarray:
    with ExitStack() as stack:
        arrays = [
            stack.enter_context(joined(block, n_location_dims))
            if isinstance(block, list)
            else block
            for block in blocks
        ]
        return estimation(Schedule(rule, run_time, target_time, leads), *arrays)


def gather_runs(array: da.Array, index: np.ndarray, runs: tuple[int, ...], space: Chunks) -> Array:
    """Gather each block's runs, cutting space on the way and joining it afterwards."""
    edges = (
        np.union1d(np.cumsum((0, *own)), np.cumsum(wanted))
        for own, wanted in zip(array.chunks[2:], space, strict=True)
    )
    cut = (*array.chunks[:2], *(tuple(np.diff(edge).tolist()) for edge in edges))
    largest = math.prod(max(sizes) for sizes in (array.chunks[0], runs, *array.chunks[2:]))
    if largest * array.dtype.itemsize > _SOURCE_BYTES:
        array = array.rechunk(cut, method="tasks")
    gathered = take_blocks(array, index, (runs,), axis=1, cut=cut)
    return gathered.rechunk((-1, runs, *space), method="tasks")


def _with_halo(array: Array, reach: Reach, n_location_dims: int) -> Array:
    """Widen each block by its neighbours' points; beyond the grid's edge they are NaN."""
    halo = reach.halo
    for axis, periodic in enumerate(reach.periodic, array.ndim - n_location_dims):
        size = array.shape[axis]
        if size == 1 and array.shape[-n_location_dims:] == (1,) * n_location_dims:
            continue  # one value for all locations
        sizes = array.chunks[axis] if isinstance(array, da.Array) else (size,)
        edges = np.cumsum((0, *sizes))
        index = np.concatenate(
            [np.arange(edges[i] - halo, edges[i + 1] + halo) for i in range(len(sizes))]
        )
        index = index % size if periodic else np.where((index >= 0) & (index < size), index, -1)
        array = take_blocks(array, index, (tuple(n + 2 * halo for n in sizes),), axis=axis)
    return array
