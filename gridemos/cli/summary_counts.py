"""Lazy counts for the closing summary, which share the job's one pass over its input."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cli.inputs import Cube
from gridemos.cube.axes import find_axes
from gridemos.cube.cf.metadata import cases_of
from gridemos.cube.cf.names import Labelled
from gridemos.cube.cf.valid_range import has_physical_range, implausible, valid_range
from gridemos.cube.space.locations import match_locations
from gridemos.cube.space.positions import is_grid
from gridemos.fit.windows import schedule_for, select_runs
from gridemos.model.specification import Specification

Array = np.ndarray | da.Array


def flag_counts(status: xr.DataArray) -> Array:
    """How often each of a status variable's flag values occurs."""
    values = np.atleast_1d(status.attrs["flag_values"]).tolist()
    count = partial(_occurrences, values=values)
    return _summed(count, status.data, len(values))


def _occurrences(block: np.ndarray, values: list[int]) -> list[int]:
    return [int(np.count_nonzero(block == value)) for value in values]


def runs_read(forecast: xr.DataArray, spec: Specification | None, runs: Any) -> np.ndarray | None:
    """The ``runs``, and with ``spec`` those that they train on; None for all."""
    axes = find_axes(forecast)
    if runs is None or axes.run is None:
        return None
    targets = select_runs(forecast, axes, runs)
    if spec is None:
        return targets
    return np.union1d(targets, schedule_for(axes, spec, targets).runs_needed([slice(None)])[0])


def masked_members(forecast: Cube, spec: Specification | None, runs: np.ndarray | None) -> Array:
    """The members that count as missing for being impossible, and all that were looked at."""
    as_read = forecast.data is forecast.raw
    # Count what the job masks: a fit checks only the physical range, if the quantity has one,
    # and every other step also looks for missing-value codes such as -999.
    codes = not (as_read and spec and has_physical_range(forecast.raw))
    return _masked(forecast.raw, spec, codes, runs if as_read else None)


def masked_observations(
    observed: Cube, spec: Specification | None, forecast: Labelled | None, runs: np.ndarray | None
) -> Array:
    """As `masked_members`. Of lazy observations, only the times that the job reads are counted."""
    raw, steps = observed.raw, None
    if raw.chunks and forecast is not None and observed.data is raw:
        own, axes = find_axes(raw), find_axes(forecast)
        if own.timed and axes.timed:
            wanted = axes.valid_time if runs is None else axes.valid_time[runs]
            steps = np.flatnonzero(np.isin(own.valid_time, wanted).any(axis=1))
    return _masked(raw, spec, True, steps)


def _masked(
    array: xr.DataArray, spec: Specification | None, codes: bool, steps: np.ndarray | None
) -> Array:
    low, high = valid_range(array)
    if spec and spec.nonnegative:
        low = max(low, 0.0)
    data = array.data
    count: Callable[[np.ndarray], list[int]] = partial(_outside, low=low, high=high)
    if codes:
        data, count = implausible(array).data | (data < low), _flagged
    run = find_axes(array).run
    along = None if run is None or steps is None else (array.dims.index(run), steps)
    return _summed(count, data, 2, along)


def _outside(block: np.ndarray, low: float, high: float) -> list[int]:
    clean = np.fmin.reduce(block, None) >= low and np.fmax.reduce(block, None) <= high
    return [0 if clean else int(np.count_nonzero((block < low) | (block > high))), block.size]


def _flagged(block: np.ndarray) -> list[int]:
    return [int(np.count_nonzero(block)), np.size(block)]


def _summed(
    count: Callable[[np.ndarray], list[int]],
    data: Array,
    length: int,
    along: tuple[int, np.ndarray] | None = None,
) -> Array:
    """``count`` summed over the blocks, or over those that hold some positions along an axis."""
    if not isinstance(data, da.Array):
        return np.array(count(data), np.int64)
    counts = da.map_blocks(
        partial(_count_block, count),
        data,
        new_axis=data.ndim,
        chunks=(*(1,) * data.ndim, length),
        meta=np.empty((0,) * (data.ndim + 1), np.int64),
    )
    if along is not None:
        axis, positions = along
        blocks = np.searchsorted(np.cumsum(data.chunks[axis]), positions, side="right")
        counts = counts.blocks[(slice(None),) * axis + (np.unique(blocks).tolist() or [0],)]
    return counts.sum(axis=tuple(range(data.ndim)))


def _count_block(count: Callable[[np.ndarray], list[int]], block: np.ndarray) -> np.ndarray:
    return np.array(count(block), np.int64).reshape((1,) * np.ndim(block) + (-1,))


def matched_stations(observed: xr.DataArray, forecast: Labelled) -> tuple[int, int, int] | None:
    """The stations in common, of the forecast and of the observations, from their labels."""
    own, location = find_axes(observed), find_axes(forecast).location
    if is_grid(forecast) or not location or not own.location:
        return None
    step = observed.isel({dim: 0 for dim in (own.run, own.lead) if dim}, drop=True)
    marked = match_locations(step.copy(data=np.ones(step.shape)), cases_of(forecast))
    found = marked.notnull().any([dim for dim in marked.dims if dim not in location])
    return int(found.sum()), found.size, int(np.prod([step.sizes[dim] for dim in own.location]))
