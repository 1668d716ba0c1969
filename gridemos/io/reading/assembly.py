"""Put pieces together into one lazy cube."""

import collections
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.time.instants import format_duration, format_span
from gridemos.errors import InputError
from gridemos.fit.dask.memory import STORED_CHUNK_BYTES, room_a_thread
from gridemos.io.reading.axis import Axis
from gridemos.io.reading.chunks import (
    TARGET_BYTES,
    Chunks,
    lies_by_field,
    plan_chunks,
    plan_reads,
    stored_time_chunks,
)
from gridemos.io.reading.members import member_axis
from gridemos.io.reading.mosaic import mosaic
from gridemos.io.reading.pieces import Piece
from gridemos.io.reading.places import place_axis
from gridemos.io.reading.timeline import time_axes

#: Coordinates above this size stay lazy, so that they do not travel in graphs.
_LAZY_COORDINATE_SIZE = 250_000


def assemble(variables: Sequence[Sequence[Piece]], *, ensemble: bool) -> list[xr.DataArray]:
    """One cube for each variable, all on the same axes and in the same units."""
    pieces = _in_common_units([piece for own in variables for piece in own])
    run, lead, time_coords = time_axes(pieces)
    member, member_coords = member_axis(pieces, run)
    station, place_coords = place_axis(pieces)
    axes = (run, lead, member, station)
    itemsize = max(piece.stored.dtype.itemsize for piece in pieces)
    chunks = _chunks(pieces, itemsize, *axes)
    coords = _per_step_coords(pieces, run, lead) | time_coords | member_coords
    coords |= {key: _settle(coord, chunks) for key, coord in place_coords.items()}

    first, joined = pieces[0], {axis.dim for axis in axes}
    in_space = {dim: n for dim, n in first.stored_chunks.items() if dim in chunks.keys() - joined}
    reads = plan_reads(chunks, in_space, itemsize * len(variables), room_a_thread)
    stored_bytes = itemsize * math.prod(first.stored_chunks.values())

    arrays, start = [], 0
    for own in variables:
        chosen = range(start, start := start + len(own))
        _check_no_overlap(pieces, chosen, axes, ensemble)
        arrays.append(
            xr.DataArray(
                xr.Variable(tuple(chunks), mosaic(pieces, chosen, axes, chunks, reads)),
                coords=coords,
                name=own[0].array.name,
            ).assign_attrs(first.array.attrs)
        )
        if stored_bytes > TARGET_BYTES:
            arrays[-1].encoding[STORED_CHUNK_BYTES] = stored_bytes
    return arrays


def _in_common_units(pieces: list[Piece]) -> list[Piece]:
    """Convert to the units of the first piece."""
    first, converted = pieces[0], []
    target = stated(first.array.attrs.get("units"))
    for piece in pieces:
        units = stated(piece.array.attrs.get("units"))
        if units != target:
            if units is None or target is None:
                silent, other = (piece, first) if units is None else (first, piece)
                raise InputError(
                    f"{other.path} is in {units or target} and {silent.path} states no units. "
                    f"If they are the same, give units={units or target!r}."
                )
            change = conversion(units, target)
            if change is None:
                raise InputError(
                    f"{first.path} is in {target} and {piece.path} in {units}, which cannot be "
                    "converted. Check that they hold the same quantity."
                )
            stored = dataclasses.replace(piece.stored, conversion=change)
            piece = dataclasses.replace(piece, stored=stored)
        converted.append(piece)
    return converted


def _chunks(
    pieces: Sequence[Piece], itemsize: int, run: Axis, lead: Axis, member: Axis, station: Axis
) -> Chunks:
    """The chunks of every dimension, in the order of the first file, with new dimensions first."""
    first = pieces[0]
    axes = (run, lead, member, station)
    renamed = {axis.placements[0].dim: axis.dim for axis in axes}
    dims = [renamed.get(str(dim), str(dim)) for dim in first.array.dims]
    dims = [axis.dim for axis in axes[:3] if axis.dim not in dims] + dims
    ordered = [dim for dim in dict.fromkeys([*dims, station.dim]) if dim]

    # Series of one station a file begin and end anywhere, so their ends make no useful cuts.
    series = station.dim is not None and all(p.targets.size == 1 for p in station.placements)
    time = {
        axis.dim: (axis.size,) if series else stored_time_chunks(pieces, axis)
        for axis in (run, lead)
        if axis.dim
    }
    space = {
        dim: station.size if dim == station.dim else first.array.sizes[dim]
        for dim in ordered
        if dim not in time and dim != member.dim
    }
    chunks = plan_chunks(
        time, space, first.stored_chunks, itemsize * member.size, by_field=lies_by_field(first)
    )
    return {dim: chunks.get(dim, (member.size,)) for dim in ordered}


def _settle(coord: xr.Variable, chunks: Chunks) -> xr.Variable:
    if coord.chunks is None:
        return coord
    if coord.size <= _LAZY_COORDINATE_SIZE:
        return coord.compute(scheduler="synchronous")
    return coord.chunk({dim: chunks[str(dim)] for dim in coord.dims})


def _per_step_coords(pieces: Sequence[Piece], run: Axis, lead: Axis) -> dict[str, xr.Variable]:
    """Other labels along time, which a single file can keep."""
    piece = pieces[0]
    if any(other.path != piece.path or other.fixed != piece.fixed for other in pieces):
        return {}
    axes = {str(axis.placements[0].dim): axis for axis in (run, lead) if axis.placements[0].dim}
    coords = {}
    for key, coord in piece.array.coords.variables.items():
        if set(coord.dims) & set(axes) and piece.axes.member not in coord.dims:
            order = {d: np.argsort(axes[d].placements[0].targets) for d in axes if d in coord.dims}
            dims = [axes[str(dim)].dim if dim in axes else dim for dim in coord.dims]
            coords[str(key)] = xr.Variable(
                dims, coord.to_base_variable().isel(order).data, coord.attrs
            )
    return coords


def _check_no_overlap(
    pieces: Sequence[Piece], chosen: range, axes: Sequence[Axis], ensemble: bool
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
                    pieces[owner[cells][tuple(taken[0])]],
                    pieces[number],
                    row,
                    taken[0][0],
                    ensemble,
                )
            owner[cells] = number


def _duplicate(one: Piece, other: Piece, row: int, column: int, ensemble: bool) -> InputError:
    axes = other.axes
    case = f"the time {format_span(axes.valid_time[row, column, None])}"
    if not axes.lead_assumed:
        issued = format_span(axes.issue_time[row, column, None])
        case = f"the run of {issued} at lead {format_duration(axes.leads[column])}"
    advice = "Leave one out."
    if axes.member and axes.lead_assumed:
        advice += " If they are different runs, say when each was issued with issue_time=."
    if ensemble and axes.member not in other.array.coords:
        advice += (
            " If they are ensemble members, mark the label in their paths with {}, as in "
            'member="mem{}".'
        )
    holders = (
        f"twice in {one.path}" if one.path == other.path else f"in {one.path} and in {other.path}"
    )
    return InputError(f"Found duplicate data for {case}, {holders}. {advice}")
