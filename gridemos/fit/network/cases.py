"""The table of training cases: a bounded sample of each run, whatever the size of the grid.

It is shaped (run, case, column). The cases of a run are in a random order that depends on its time
alone, so the first few of every run are a fair sample, the same in a hindcast and in a store.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.core.counter_random import axis_keys, uniform
from gridemos.core.network.training import FIRST_INPUT, LOCATION
from gridemos.cube.axes import STATISTIC, Axes
from gridemos.cube.description import Description
from gridemos.cube.indexing import as_indexer, regular_chunks, take_blocks
from gridemos.cube.layout import Array, to_canonical
from gridemos.fit.adaptive.blocks import separately_if_large
from gridemos.fit.adaptive.model import seconds
from gridemos.fit.adaptive.training import sample_of, scanned_axes
from gridemos.fit.member_statistics import Statistics, as_trained_on
from gridemos.fit.network.inputs import HOUR, Inputs, Linear, variables
from gridemos.model.specification import Specification

#: Positions along each dimension of the locations, in the order of `scanned_axes`.
Sample = Sequence[np.ndarray]

_MOST_CASES_A_RUN = 1024
_BLOCK_BYTES = 32e6
_COLUMN = "_column"


def usual_sample(description: Description) -> Sample:
    axes = scanned_axes(description.axes)
    return sample_of([description.cases.sizes[dim] for dim in axes.location], axes.leads.size)


def is_everywhere(sample: Sample, description: Description) -> bool:
    return math.prod(map(len, sample)) == description.location_count


def site_dims(axes: Axes) -> tuple[str, ...]:
    """A *site* is one location at one level. A station that joins a store gets the next numbers."""
    return *scanned_axes(axes).location, *axes.extra


def run_times(axes: Axes) -> np.ndarray:
    """In seconds, the earliest issue time in each row of the cube. Without times, a row a day."""
    rows = len(axes.issue_time)
    return seconds(axes.issue_time.min(axis=1)) if axes.timed else np.arange(rows) * 86_400


def lead_hours(axes: Axes) -> np.ndarray:
    """In rising order."""
    return np.nan_to_num(np.sort(axes.leads) / HOUR)


def at_sample(
    statistics: Statistics, observed: xr.Variable, sample: Sample
) -> tuple[Statistics, xr.Variable]:
    """The statistics and observations of the sampled locations."""
    description = statistics.description
    if is_everywhere(sample, description):
        return statistics, observed
    positions = dict(zip(scanned_axes(description.axes).location, sample, strict=True))

    def taken(variable: xr.Variable) -> xr.Variable:
        variable = variable.transpose(..., *positions)
        data = separately_if_large(variable.data, len(positions))
        for axis, index in enumerate(sample, variable.ndim - len(sample)):
            data = take_blocks(data, index, axis=axis)
        return xr.Variable(variable.dims, data)

    table = taken(statistics.table).transpose(*statistics.table.dims)
    chunks = {str(dim): sizes for dim, sizes in table.chunksizes.items()}
    few = dataclasses.replace(description, cases=description.cases.isel(positions), chunks=chunks)
    return dataclasses.replace(statistics, table=table, description=few), taken(observed)


def outcomes_of(statistics: Statistics, observed: xr.Variable, spec: Specification) -> Array:
    """The observations on the model's scale, as (run, rising lead, site)."""
    return _by_site(as_trained_on(observed, statistics.table.dtype, spec), statistics)


def _by_site(variable: xr.Variable, statistics: Statistics, runs: int = -1) -> Array:
    axes = statistics.description.axes
    in_order = dataclasses.replace(axes, extra=(), location=site_dims(axes))
    data = to_canonical(variable, in_order)
    first = data.ndim - len(in_order.case_dims)
    if isinstance(data, da.Array):
        data = data.rechunk(
            {i: runs if i == first else -1 for i in range(data.ndim)}, method="tasks"
        )
    data = data.reshape(*data.shape[: first + 2], -1)
    return data[..., as_indexer(np.argsort(axes.leads)), :]


def training_cases(
    statistics: Statistics,
    observed: xr.Variable,
    spec: Specification,
    linear: Linear | None,
    width: int | None = None,
) -> Array:
    """The table for a cube of sampled locations, with ``width`` cases a run."""
    description, axes = statistics.description, statistics.description.axes
    inputs, times = Inputs.of(statistics.labels, spec), run_times(axes)
    cells, columns = description.cases.size // times.size, FIRST_INPUT + len(inputs.names)
    width = width or min(cells, _MOST_CASES_A_RUN)
    runs = max(1, int(_BLOCK_BYTES // (4 * columns * cells)))
    observed = as_trained_on(observed, statistics.table.dtype, spec)
    given = [statistics.table, observed, *variables(statistics, spec, linear)]
    lazy = any(each.chunks for each in given)
    # Also in memory a few runs are taken at a time, so that not all their inputs are held.
    chunks = {dim: runs if dim == axes.run else -1 for dim in statistics.table.dims}
    given = [_in_chunks(each, chunks) for each in given]
    every = xr.apply_ufunc(
        partial(_columns, inputs),
        *given,
        input_core_dims=[[STATISTIC]] + [[]] * (len(given) - 1),
        output_core_dims=[[_COLUMN]],
        dask="parallelized",
        output_dtypes=["f4"],
        dask_gufunc_kwargs={"output_sizes": {_COLUMN: columns - 2}},
    )
    table = da.blockwise(
        partial(_drawn, lead_hours(axes), width),
        "rwk",
        _by_site(every, statistics, runs),
        "crls",
        da.from_array(times, (regular_chunks(times.size, runs),)),
        "r",
        new_axes={"w": width, "k": columns},
        concatenate=True,
        meta=np.empty((0, 0, 0), "f4"),
    )
    return table if lazy else table.compute(scheduler="synchronous")


def _in_chunks(variable: xr.Variable, chunks: dict) -> xr.Variable:
    sizes = tuple(chunks[dim] for dim in variable.dims)
    if variable.chunks:
        return variable.copy(data=variable.data.rechunk(sizes, method="tasks"))
    return variable.chunk(dict(zip(variable.dims, sizes, strict=True))) if sizes else variable


def _columns(
    inputs: Inputs, table: np.ndarray, outcome: np.ndarray, *arrays: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        rows = inputs(table, *arrays)
    return np.moveaxis(np.concatenate([outcome[None].astype("f4"), rows]), 0, -1)


def _drawn(hours: np.ndarray, width: int, every: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From (column, run, lead, site), which lacks the columns of the lead and the site."""
    keys = axis_keys("network", math.prod(every.shape[2:]))
    order = np.argsort(uniform(keys, times.astype(np.uint64)[:, None]), axis=1)[:, :width]
    site, lead = np.divmod(order, hours.size)
    values = every[:, np.arange(times.size)[:, None], lead, site]
    table = np.empty((times.size, width, len(every) + 2), np.float32)
    table[..., :LOCATION] = np.stack([values[0], hours[lead], site], axis=-1)
    table[..., LOCATION:] = np.moveaxis(values[1:], 0, -1)
    return table
