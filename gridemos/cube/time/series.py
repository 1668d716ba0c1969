"""A cube as a series along its leads or valid times, and the labels of a new such series."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import find_axes, observation_times, require_unique
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.metadata import with_sources
from gridemos.cube.cf.names import Labelled, find_time_names, read_labels
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.cube.indexing import regular_chunks, take_blocks
from gridemos.cube.layout import Array
from gridemos.cube.time.instants import (
    as_instants,
)
from gridemos.cube.time.periods import Period, time_method
from gridemos.errors import InputError, warn


class Timeline(NamedTuple):
    """The dimension that periods run along, and its leads or valid times in nanoseconds."""

    dim: str
    times: np.ndarray
    of_leads: bool


class Series(NamedTuple):
    """Values with time last, in the order in which they end. Bounds give the ``lengths``."""

    data: Array
    ends: np.ndarray
    lengths: np.ndarray | None

    @property
    def overlaps(self) -> bool:
        if self.lengths is None:
            return False
        return bool(((self.ends - self.lengths)[1:] < self.ends[:-1]).any())


def timeline_of(obj: Labelled) -> Timeline | None:
    """The leads, or else the valid times; None where neither is a dimension."""
    names = find_time_names(obj)
    if names.valid and not names.issue and not names.lead:
        dim, instants, _ = observation_times(obj)
        if np.isnat(instants).any():
            raise InputError("Some times are missing (NaT). Drop those steps first.")
        require_unique(instants, f"along {dim!r}", dim)
        return Timeline(dim, instants.astype("i8"), False) if dim else None
    axes = find_axes(obj)
    if axes.lead and not np.isnat(axes.leads).any():
        return Timeline(axes.lead, axes.leads.astype("i8"), True)
    if axes.run and axes.timed:
        return Timeline(axes.run, axes.valid_time[:, 0].astype("i8"), False)
    return None


def usual_step(obj: Labelled) -> int | None:
    """The commonest step between leads, or else between valid times."""
    line = timeline_of(obj)
    return commonest(np.diff(np.sort(line.times))) if line and line.times.size > 1 else None


def bounds_agree(period: Period, line: Timeline) -> bool:
    """Whether all runs have the same bounds along the timeline."""
    stated = (_by_run(each, line) for each in (period.length, period.to_end) if each is not None)
    return all((rows == rows[0]).all() for rows in stated)


def _by_run(variable: xr.Variable, line: Timeline) -> np.ndarray:
    spread = variable.set_dims({**variable.sizes, line.dim: line.times.size})
    return spread.transpose(..., line.dim).values.reshape(-1, line.times.size)


def series_of(obj: xr.DataArray, line: Timeline, period: Period) -> Series:
    """The plausible values of ``obj``, without those whose period is empty."""
    if not bounds_agree(period, line):
        raise InputError(
            "The time bounds differ from run to run. Take the runs whose bounds agree together."
        )
    if period.doubt:
        warn(f"The time bounds {period.doubt}.")
    ends = line.times + (0 if period.to_end is None else _by_run(period.to_end, line)[0])
    lengths = None
    if period.length is not None and period.lengths:
        lengths = _by_run(period.length, line)[0]
    order = np.argsort(ends, kind="stable")
    if lengths is not None:
        order = order[lengths[order] > 0]
    data = mask_implausible(obj).variable.transpose(..., line.dim).data
    if not np.array_equal(order, np.arange(ends.size)):
        sizes = (regular_chunks(order.size, max(data.chunks[-1])),) if obj.chunks else None
        data = take_blocks(data, order, sizes, axis=obj.ndim - 1)
    return Series(data, ends[order], None if lengths is None else lengths[order])


def label_periods(
    obj: xr.DataArray,
    values: Array,
    line: Timeline,
    starts: np.ndarray,
    ends: np.ndarray,
    method: str,
) -> xr.DataArray:
    """``values`` with time last, labelled by the ends of their periods, with bounds."""
    names = _time_coords(obj, line.dim)
    labels = xr.Dataset(coords={name: _shifted(obj[name].variable, line, ends) for name in names})
    for name in names:
        if name != find_time_names(obj).issue:
            vertices = [_shifted(obj[name].variable, line, at) for at in (starts, ends)]
            labels.coords[f"{name}_bnds"] = xr.Variable.concat(vertices, "bnds")
            labels[name].attrs["bounds"] = f"{name}_bnds"
    stale = [name for name, coord in obj.coords.variables.items() if line.dim in coord.dims]
    stated = re.sub(r"time: *point", "", str(obj.attrs.get("cell_methods", "")))
    if time_method(stated) != method:
        stated += f" time: {method}"
    result = xr.DataArray(
        values,
        dims=obj.transpose(..., line.dim).dims,
        coords=obj.drop_vars(stale).coords,
        name=obj.name,
        attrs=obj.attrs | {"cell_methods": stated.strip()},
    )
    return with_sources(result.assign_coords(fold_bounds(labels).coords).transpose(*obj.dims), obj)


def commonest(values: np.ndarray) -> int:
    unique, counts = np.unique(values, return_counts=True)
    return int(unique[counts.argmax()])


def _time_coords(obj: xr.DataArray, dim: str) -> list[str]:
    """The lead, valid and issue coordinates that change along ``dim``, in that order."""
    names = find_time_names(obj)
    return [n for n in (names.lead, names.valid, names.issue) if n and dim in obj[n].dims]


def _shifted(coord: xr.Variable, line: Timeline, times: np.ndarray) -> xr.Variable:
    """What a coordinate that keeps pace with the timeline reads at other times."""
    if isinstance(coord.dtype, pd.DatetimeTZDtype) or coord.dtype.kind == "U":
        coord = xr.Variable(coord.dims, as_instants(xr.DataArray(coord))[0], coord.attrs)
    coord = read_labels(coord).transpose(..., line.dim)
    first, last = (coord.values[..., [row]] for row in (0, -1))
    elapsed = times - line.times[0]
    if first.dtype.kind in "iuf":
        values = first + elapsed / (line.times[-1] - line.times[0]) * (last.astype("f8") - first)
        if first.dtype.kind != "f" and np.allclose(values, values.round(), rtol=0, atol=1e-6):
            values = values.round().astype("i8")
    elif first.dtype.kind in "mM":
        values = first + elapsed.astype("m8[ns]") * (first != last).any()
    else:
        values = first + pd.to_timedelta(elapsed).to_pytimedelta() * (first != last).any()
    attrs = {key: value for key, value in coord.attrs.items() if key != "bounds"}
    return xr.Variable(coord.dims, values, attrs)
