"""The observations of each run's training window, as an ensemble."""

from functools import partial
from math import prod
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.axes import Axes, find_axes, warn_of_assumed_lead
from gridemos.cube.cf.metadata import cases_of, finish, quantity_of
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import Array, from_canonical, to_canonical
from gridemos.cube.pairing import missing_lead, pair
from gridemos.cube.remedies import by_set_axes
from gridemos.cube.time.instants import format_span, parse_duration
from gridemos.cube.time.late_observations import known_after
from gridemos.errors import InputError, Option, warn
from gridemos.fit.windows import RunWindows, training_windows
from gridemos.forecast.arguments import whole_number
from gridemos.forecast.evaluation import Forecast, checked_cases

MEMBER_DIM = "realization"

_BLOCK_VALUES = 2**23
# A regional climatology is a view that all locations share, so its blocks may be larger.
_SHARED_BLOCK_VALUES = 2**25


def climatology(
    forecast: Forecast,
    observations: xr.DataArray,
    *,
    window: int = 30,
    window_unit: Literal["days", "runs"] = "days",
    pooling: Literal["local", "regional"] = "local",
    obs_delay: str | np.timedelta64 = "0h",
) -> xr.DataArray:
    """A lazy ensemble on the cases of ``forecast``, with NaN where a window has no observation."""
    window = whole_number(window, "window", 1)
    delay = max(parse_duration(obs_delay, option="obs_delay"), known_after(observations))
    for option, value, choices in (
        ("window_unit", window_unit, ("days", "runs")),
        ("pooling", pooling, ("local", "regional")),
    ):
        if value not in choices:
            raise InputError(
                "The ", Option(option), f" of a climatology is one of {choices}, not {value!r}."
            )
    # Only the cases are needed, so a forecast without members will do.
    cases = cases_of(forecast) if isinstance(forecast, xr.DataArray) else checked_cases(forecast)
    axes = find_axes(cases)
    _check_times(axes)
    regional, by_runs = pooling == "regional", window_unit == "runs"
    windows = [
        training_windows(axes, lead, window=None if by_runs else window, obs_delay=delay)
        for lead in range(axes.leads.size)
    ]
    if not any((lead.stop > lead.start).any() for lead in windows):
        warn(
            f"The climatology is empty: no run ({format_span(axes.issue_time)}) has "
            f"an earlier one in its window. Pass the whole archive, and select runs afterwards."
        )

    observed = to_canonical(pair(observations, forecast), axes)
    pooled = len(axes.location) if regional else 0
    data = _lazy_members(observed, windows, window, by_runs, pooled)

    quantity = quantity_of(cases)
    labels = xr.Variable(
        MEMBER_DIM,
        np.arange(data.shape[0], dtype="i4"),
        {"standard_name": "realization", "long_name": "observation in the window", "units": "1"},
    )
    result = xr.DataArray(
        from_canonical(data, axes, (MEMBER_DIM,)).transpose(*cases.dims, MEMBER_DIM),
        coords=cases.coords,
        name=quantity.name,
    )
    result.attrs = {"long_name": quantity.label} | quantity.variable_attrs()
    result.attrs["comment"] = f"{pooling} climatology of the last {window} {window_unit}"
    return finish(result.assign_coords({MEMBER_DIM: labels}), cases)


def _check_times(axes: Axes) -> None:
    if axes.names.issue and not axes.timed:
        raise missing_lead(axes)
    if not axes.timed:
        raise InputError(
            "A climatology needs to know when each forecast was issued, but this one has no "
            "dates. Give it a time coordinate, or name one with ",
            by_set_axes(valid_time=...),
            ".",
        )
    warn_of_assumed_lead(axes)


def _lazy_members(
    observed: Array, windows: list[RunWindows], size: int, by_runs: bool, pooled: int
) -> da.Array:
    """(member, run, lead, *space) from canonical observations, pooling the last ``pooled`` axes.

    Each block of runs gathers the runs of its windows once, and cuts the windows from those.
    """
    runs, _, *space = observed.shape
    pool = prod(space[len(space) - pooled :])
    if pool > 1:
        block = _SHARED_BLOCK_VALUES // (size * pool * prod(space))
    else:
        block = max(_BLOCK_VALUES // (size * prod(space)), size)
    block = min(max(block, 1), runs)
    rows, start, stop = _rows_of_blocks(windows, block)
    depth = rows.shape[1]

    space_chunks = da.core.normalize_chunks(
        ("auto",) * (len(space) - pooled) + (-1,) * pooled,
        tuple(space),
        limit=max(_BLOCK_VALUES // max(block * size, depth), 1),
        dtype=np.uint8,
    ) if space else ()  # fmt: skip
    if isinstance(observed, da.Array):
        observed = observed.rechunk((*observed.chunks[:2], *space_chunks))
    else:
        observed = da.from_array(observed, chunks=("auto", 1, *space_chunks))
    row_chunks, lead_chunks = (depth,) * len(rows), (1,) * len(windows)
    index = [rows.reshape(-1, len(windows)), np.arange(len(windows))]
    history = take_blocks(observed, index, (row_chunks, lead_chunks))

    trailing = (..., *[None] * len(space))
    start, stop = (
        da.from_array(ends[trailing], chunks=(block, 1, *[1] * len(space)))
        for ends in (start, stop)
    )
    return da.map_blocks(
        partial(_block_members, size=size, by_runs=by_runs, pooled=pooled),
        history,
        start,
        stop,
        new_axis=0,
        chunks=((size * pool,), start.chunks[0], lead_chunks, *space_chunks),
        meta=np.empty((0,) * (observed.ndim + 1), observed.dtype),
    )


def _rows_of_blocks(windows: list[RunWindows], block: int) -> tuple[np.ndarray, Array, Array]:
    """The runs that each block of runs needs, and where each run's window lies among them.

    The first is (block, row, lead), padded with -1. Starts and stops are (run, lead).
    """
    runs = windows[0].start.size
    start, stop = np.zeros((2, runs, len(windows)), np.int32)
    needed = {}
    for lead, series in enumerate(windows):
        for first in range(0, runs, block):
            targets = slice(first, first + block)
            used = series.runs_used(targets)[series.order]
            position = np.concatenate([[0], np.cumsum(used)])
            start[targets, lead] = position[series.start[targets]]
            stop[targets, lead] = position[series.stop[targets]]
            needed[first // block, lead] = series.order[used]
    depth = max(1, *map(len, needed.values()))
    rows = np.full((-(-runs // block), depth, len(windows)), -1)
    for (number, lead), own in needed.items():
        rows[number, : own.size, lead] = own
    return rows, start, stop


def _block_members(
    history: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    *,
    size: int,
    by_runs: bool,
    pooled: int,
) -> np.ndarray:
    """The last ``size`` rows before each stop; with ``by_runs``, of those that were observed."""
    kept = history.ndim - pooled
    if by_runs:
        seen = np.isfinite(history).any(axis=tuple(range(kept, history.ndim)), keepdims=True)
        before = np.concatenate([np.zeros_like(seen[:1], int), np.cumsum(seen, axis=0)])
        start, stop = before[start.ravel()], before[stop.ravel()]
        history = np.take_along_axis(history, np.argsort(~seen, axis=0, kind="stable"), axis=0)

    members = np.empty((len(stop), *history.shape[1:], size), history.dtype)
    for member in range(size):
        row = stop - size + member
        values = np.take_along_axis(history, np.maximum(row, 0), axis=0)
        members[..., member] = np.where(row >= start, values, np.nan)
    members = members.reshape(*members.shape[:kept], *[1] * pooled, -1)
    shape = (len(stop), *history.shape[1:], members.shape[-1])
    return np.moveaxis(np.broadcast_to(members, shape) if pooled else members, -1, 0)
