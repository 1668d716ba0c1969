"""Join fragments into one lazy cube."""

import collections
import dataclasses
import math
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.time.instants import format_duration, format_span
from gridemos.errors import InputError, Message, Option, warn
from gridemos.fit.dask.memory import STORED_CHUNK_BYTES, room_a_thread
from gridemos.io.reading.joining.by_location import location_axis
from gridemos.io.reading.joining.by_time_and_member import member_axis, time_axes
from gridemos.io.reading.joining.dask_array import (
    TARGET_BYTES,
    Chunks,
    dask_array,
    is_stored_by_field,
    plan_chunks,
    plan_reads,
    stored_time_chunks,
)
from gridemos.io.reading.joining.fragments import Axis, Fragment
from gridemos.io.reading.labelling.coordinates import bound_names
from gridemos.io.reading.request import listing, remedy

#: Coordinates above this size stay lazy, so that they are not copied into Dask graphs.
_LAZY_COORDINATE_SIZE = 250_000


def join(variables: Sequence[Sequence[Fragment]], *, ensemble: bool) -> list[xr.DataArray]:
    """One cube for each variable, all on the same axes and in the same units."""
    fragments = _in_common_units([fragment for own in variables for fragment in own])
    run, lead, time_coords = time_axes(fragments)
    member, member_coords = member_axis(fragments, run)
    station, location_coords = location_axis(fragments)
    axes = (run, lead, member, station)
    itemsize = max(fragment.stored.dtype.itemsize for fragment in fragments)
    chunks = _chunks(fragments, itemsize, *axes)
    coords = _per_step_coords(fragments, run, lead) | time_coords | member_coords
    coords |= {key: _loaded_if_small(coord, chunks) for key, coord in location_coords.items()}

    first, joined = fragments[0], {axis.dim for axis in axes}
    in_space = {dim: n for dim, n in first.stored_chunks.items() if dim in chunks.keys() - joined}
    reads = plan_reads(chunks, in_space, itemsize * len(variables), room_a_thread)
    stored_bytes = itemsize * math.prod(first.stored_chunks.values())

    arrays, start = [], 0
    for own in variables:
        chosen = range(start, start := start + len(own))
        _check_no_overlap(fragments, chosen, axes, ensemble)
        arrays.append(
            xr.DataArray(
                xr.Variable(tuple(chunks), dask_array(fragments, chosen, axes, chunks, reads)),
                coords=coords,
                name=own[0].array.name,
            ).assign_attrs(first.array.attrs | _cell_methods(own))
        )
        if stored_bytes > TARGET_BYTES:
            arrays[-1].encoding[STORED_CHUNK_BYTES] = stored_bytes
    return arrays


def _cell_methods(fragments: Sequence[Fragment]) -> dict[str, str]:
    """The statistic that the files state. A first file may state none, as at lead 0."""
    stating = [own for own in fragments if "cell_methods" in own.array.attrs]
    texts = {str(own.array.attrs["cell_methods"]): own.path for own in reversed(stating)}
    methods = {tuple(re.findall(r"time: *(\w+)", text)): path for text, path in texts.items()}
    if len(methods.keys() - {()}) > 1:
        stated_in = (f"{' and '.join(own)} in {path}" for own, path in methods.items() if own)
        warn(
            f"The files hold different statistics over time: {listing(stated_in)}. "
            "Open them separately."
        )
    return {"cell_methods": stating[0].array.attrs["cell_methods"]} if stating else {}


def _in_common_units(fragments: list[Fragment]) -> list[Fragment]:
    """Convert to the units of the first fragment."""
    first, converted = fragments[0], []
    target = stated(first.array.attrs.get("units"))
    for fragment in fragments:
        units = stated(fragment.array.attrs.get("units"))
        if units != target:
            if units is None or target is None:
                silent, other = (fragment, first) if units is None else (first, fragment)
                raise InputError(
                    f"{other.path} is in {units or target} and {silent.path} states no units. ",
                    remedy("If they are the same, give {units}.", units=units or target),
                )
            change = conversion(units, target)
            if change is None:
                raise InputError(
                    f"{first.path} is in {target} and {fragment.path} in {units}, which cannot be "
                    "converted. Check that they hold the same quantity."
                )
            stored = dataclasses.replace(fragment.stored, conversion=change)
            fragment = dataclasses.replace(fragment, stored=stored)
        converted.append(fragment)
    return converted


def _chunks(
    fragments: Sequence[Fragment], itemsize: int, run: Axis, lead: Axis, member: Axis, station: Axis
) -> Chunks:
    """The chunks of every dimension, in the order of the first file, with new dimensions first."""
    first = fragments[0]
    axes = (run, lead, member, station)
    renamed = {axis.placements[0].dim: axis.dim for axis in axes}
    dims = [renamed.get(str(dim), str(dim)) for dim in first.array.dims]
    dims = [axis.dim for axis in axes[:3] if axis.dim not in dims] + dims
    ordered = [dim for dim in dict.fromkeys([*dims, station.dim]) if dim]

    # With one file a station, the series begin and end anywhere, so time is not cut at their ends.
    series = station.dim is not None and all(p.targets.size == 1 for p in station.placements)
    time = {
        axis.dim: (axis.size,) if series else stored_time_chunks(fragments, axis)
        for axis in (run, lead)
        if axis.dim
    }
    space = {
        dim: station.size if dim == station.dim else first.array.sizes[dim]
        for dim in ordered
        if dim not in time and dim != member.dim
    }
    chunks = plan_chunks(
        time, space, first.stored_chunks, itemsize * member.size, by_field=is_stored_by_field(first)
    )
    return {dim: chunks.get(dim, (member.size,)) for dim in ordered}


def _loaded_if_small(coord: xr.Variable, chunks: Chunks) -> xr.Variable:
    if coord.chunks is None:
        return coord
    if coord.size <= _LAZY_COORDINATE_SIZE:
        return coord.compute(scheduler="synchronous")
    return coord.chunk({dim: chunks[str(dim)] for dim in coord.dims})


def _per_step_coords(
    fragments: Sequence[Fragment], run: Axis, lead: Axis
) -> dict[str, xr.Variable]:
    """The other coordinates along runs and leads. They are kept only if there is a single file."""
    fragment = fragments[0]
    if any(other.path != fragment.path or other.fixed != fragment.fixed for other in fragments):
        return {}
    axes = {str(axis.placements[0].dim): axis for axis in (run, lead) if axis.placements[0].dim}
    names = filter(None, fragment.axes.names[:3])
    bounds = [key for name in names for key in bound_names(fragment.array[name])]
    coords = {}
    for key, coord in fragment.array.coords.variables.items():
        is_bound = key in bounds
        if set(coord.dims) & set(axes) and fragment.axes.member not in coord.dims and not is_bound:
            order = {d: np.argsort(axes[d].placements[0].targets) for d in axes if d in coord.dims}
            dims = [axes[str(dim)].dim if dim in axes else dim for dim in coord.dims]
            coords[str(key)] = xr.Variable(
                dims, coord.to_base_variable().isel(order).data, coord.attrs
            )
    return coords


def _check_no_overlap(
    fragments: Sequence[Fragment], chosen: range, axes: Sequence[Axis], ensemble: bool
) -> None:
    run, lead, member, station = axes
    stations = np.concatenate([station.placements[number].targets for number in chosen])
    if np.unique(stations).size == stations.size:
        return
    in_run = collections.defaultdict(list)
    for number in chosen:
        for position in run.placements[number].targets.tolist():
            in_run[position].append(number)
    groups = {tuple(numbers): position for position, numbers in reversed(in_run.items())}
    for numbers, position in groups.items():
        if len(numbers) == 1:
            continue
        owner = np.full((lead.size, member.size, station.size), -1, "i4")
        for number in numbers:
            cells = np.ix_(*(axis.placements[number].targets for axis in axes[1:]))
            taken = np.argwhere(owner[cells] >= 0)
            if taken.size:
                row = int(np.argmax(run.placements[number].targets == position))
                raise _duplicate(
                    fragments[owner[cells][tuple(taken[0])]],
                    fragments[number],
                    row,
                    taken[0][0],
                    ensemble,
                )
            owner[cells] = number


def _duplicate(one: Fragment, other: Fragment, row: int, column: int, ensemble: bool) -> InputError:
    axes = other.axes
    case = f"the time {format_span(axes.valid_time[row, column, None])}"
    if not axes.lead_assumed:
        issued = format_span(axes.issue_time[row, column, None])
        case = f"the run of {issued} at lead {format_duration(axes.leads[column])}"
    advice: tuple[Message, ...] = ("Leave one out.",)
    if axes.member and axes.lead_assumed:
        advice += remedy(" If they are different runs, say when each was issued with {issue_time}.")
    if ensemble and axes.member not in other.array.coords:
        advice += (
            " If they are ensemble members, mark the label in their paths with {}, as in ",
            Option("member", "mem{}"),
            ".",
        )
    files = (
        f"twice in {one.path}" if one.path == other.path else f"in {one.path} and in {other.path}"
    )
    return InputError(f"Found duplicate data for {case}, {files}. ", advice)
