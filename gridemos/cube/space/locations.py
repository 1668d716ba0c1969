"""Put observations, coefficients and other fields on the locations of a forecast."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import Axes, find_axes
from gridemos.cube.cf.metadata import grid_mapping_of
from gridemos.cube.cf.names import Labelled, find_latitude, find_longitude, is_lazy
from gridemos.cube.description import Description
from gridemos.cube.indexing import regular_chunks, take_blocks
from gridemos.cube.space.axis_matching import (
    FIRST,
    OBSERVATIONS,
    Match,
    check_same_cut,
    match_extra,
    match_grids,
    match_values,
)
from gridemos.cube.space.positions import (
    Dims,
    distance_km,
    grid_axis,
    is_scalar,
    positions,
    space_of,
    spans_grid,
    stated_positions,
    unit_vectors,
)
from gridemos.cube.space.station_matching import match_stations, new_stations, stations_of
from gridemos.errors import Either, InputError

Source = TypeVar("Source", xr.DataArray, xr.Dataset)

_MOST_SLICES = 4


def match_locations(
    source: Source,
    like: Labelled | Description,
    *,
    what: str = OBSERVATIONS,
    fill: Mapping[str, Any] | None = None,
) -> Source:
    """``source`` on the extra and location dimensions of ``like``, with its names and labels.

    Unmatched stations and levels are NaN, or ``fill[name]``. A dimension that ``source`` lacks is
    left out for the caller to broadcast; only observations must say where they were made.
    """
    cube = like.cases if isinstance(like, Description) else like
    axes: Axes = like.axes if isinstance(like, Description) else find_axes(like)
    matches = _matches(source, cube, axes, what)
    return _rearrange(source, cube, matches, (*axes.extra, *axes.location), fill or {})


def match_levels(
    source: Source, like: Description, *, what: str, fill: Mapping[str, Any]
) -> Source:
    """`match_locations` for the extra dimensions alone."""
    own, extra = _own_space(source, like.axes)[0], like.axes.extra
    matches = match_extra(source, own, like.cases, extra, what)
    return _rearrange(source, like.cases, matches, extra, fill)


def values_at_locations(source: xr.DataArray, like: Description, *, what: str) -> xr.Variable:
    """`match_locations` without the labels, in any order of dimensions."""
    return _move(source.variable, _matches(source, like.cases, like.axes, what), np.nan)


def _matches(source: Labelled, like: Labelled, axes: Axes, what: str) -> list[Match]:
    own_extra, own_location = _own_space(source, axes)
    matches = match_extra(source, own_extra, like, axes.extra, what)
    return matches + _match_location(source, own_location, like, axes.location, what)


def _own_space(source: Labelled, axes: Axes) -> tuple[Dims, Dims]:
    """Extra and location dimensions. One that the forecast has too means what it does there."""
    extra, location = (
        [dim for dim in dims if dim not in axes.case_dims]
        for dims in space_of(source, ignore=(axes.run, axes.lead))
    )
    extra += [dim for dim in axes.extra if dim in source.dims]
    location += [dim for dim in axes.location if dim in source.dims]
    return tuple(extra), tuple(location)


def _match_location(source: Labelled, own: Dims, like: Labelled, dims: Dims, what: str) -> list:
    own_grid, grid = spans_grid(source, own), spans_grid(like, dims)
    if not (own_grid and grid) and _share_only_an_axis(source, own, like, dims):
        own_grid = grid = True
    check_same_cut(source, like, what, geographic=own_grid and grid)
    if (own_grid or grid) and _identical(source, own, like, dims):
        return [Match(dim, dim, np.arange(like.sizes[dim])) for dim in dims]
    own_single, single = (
        all(o.sizes[d] == 1 for d in ds) for o, ds in ((source, own), (like, dims))
    )
    if own_single and single and not (own_grid and grid):
        match_stations(stations_of(source, own), stations_of(like, dims), what)
        return [Match(dim, None, FIRST) for dim in own] + [Match(None, d, FIRST) for d in dims]
    if own_grid and len(dims) < len(own) + (not dims) and (grid or not dims):
        selected = _select_from_grid(source, own, like, dims, what)
        if selected is not None:
            return selected
    if own_grid and grid:
        return match_grids(source, own, like, dims, what)

    sites = None if own_grid else stations_of(source, own)
    if sites is not None and not own and not sites.ids:
        if what != OBSERVATIONS:
            return []
        if sites.vectors is None:
            raise InputError(
                f"The {what} are one series that names no station, but the forecast has "
                f"{ {dim: like.sizes[dim] for dim in dims} }. Select the forecast's site, or give "
                f"the {what} its identifier, ",
                Either("or a position for forecast.emos.at_stations(obs).", "or a position."),
            )
    if sites is None or grid:
        raise InputError(
            (
                f"The forecast is on a grid {dims} and the {what} are at stations. Interpolate the "
                "forecast first",
                Either(", with forecast.emos.at_stations(obs).", "."),
            )
            if grid
            else (
                f"The forecast is at stations and the {what} are on a grid {own}. Interpolate "
                "the grid first",
                Either(", with grid.emos.at_stations(forecast).", "."),
            )
        )
    index = match_stations(sites, stations_of(like, dims), what)
    return [Match(own[0] if own else None, dims[0] if dims else None, index)]


def _share_only_an_axis(source: Labelled, own: Dims, like: Labelled, dims: Dims) -> bool:
    """Whether both lie along a lone latitude or longitude, with no identifier in common."""
    sides = ((source, own), (like, dims))
    if not all(len(ds) == 1 and grid_axis(obj, ds[0]).geographic for obj, ds in sides):
        return False
    if any(spans_grid(obj, ds) for obj, ds in sides):
        return True
    known, wanted = stations_of(source, own), stations_of(like, dims)
    return new_stations(known, wanted, OBSERVATIONS).size == wanted.size


def _identical(source: Labelled, own: Dims, like: Labelled, dims: Dims) -> bool:
    """Whether the locations are the same as they stand. Equal lazy coordinates are not read."""
    if {d: source.sizes[d] for d in own} != {d: like.sizes[d] for d in dims}:
        return False
    a, b = _spatial_coords(source, own), _spatial_coords(like, dims)
    return a.keys() == b.keys() and all(_same_labels(a[name], b[name]) for name in a)


def _same_labels(a: xr.Variable, b: xr.Variable) -> bool:
    if not (is_lazy(a) or is_lazy(b)):
        return a.identical(b, equiv=_same_values)
    return a.dims == b.dims and getattr(a.data, "name", 0) == getattr(b.data, "name", 1)


def _same_values(a: np.ndarray, b: np.ndarray) -> bool:
    a, b = np.asarray(a), np.asarray(b)
    return a.shape == b.shape and bool(((a == b) | pd.isna(a) & pd.isna(b)).all())


def _spatial_coords(obj: Labelled, dims: Any) -> dict[Hashable, xr.Variable]:
    """The coordinates along ``dims``, and the scalars that place the whole cube."""
    scalars = (grid_mapping_of(obj), find_latitude(obj), find_longitude(obj))
    return {
        name: coord
        for name, coord in obj.coords.variables.items()
        if set(coord.dims) & set(dims) or (name in scalars and not coord.dims)
    }


def _select_from_grid(
    source: Labelled, own: Dims, like: Labelled, dims: Dims, what: str
) -> list[Match] | None:
    """The point, row or column that the scalar coordinates of ``like`` pick from a grid."""
    geographic = {"y": find_latitude(like), "x": find_longitude(like)}
    matches = []
    for axis in (grid_axis(source, dim) for dim in own):
        name = geographic[axis.xy] if axis.geographic and axis.xy else axis.dim
        if name and axis.values is not None and is_scalar(like, name):
            wanted = grid_axis(like, name).values
            assert wanted is not None
            matches.append(
                Match(axis.dim, None, match_values(axis.values, wanted, cyclic=axis.cyclic))
            )
    rest = tuple(dim for dim in own if dim not in [match.source for match in matches])
    if len(rest) == len(dims) and all(match.rows[0] >= 0 for match in matches):
        cut = source.isel({match.source: match.rows[0] for match in matches})
        return matches + (match_grids(cut, rest, like, dims, what) if dims else [])
    point = None if dims else stated_positions(like, ())
    if point is None or (points := positions(source, own)) is None:
        return None
    at_point = np.argwhere(distance_km(unit_vectors(*points), unit_vectors(*point)) < 0.01)
    if not at_point.size:
        return None
    return [Match(dim, None, np.array([row])) for dim, row in zip(own, at_point[0], strict=True)]


def _rearrange(
    source: Source, like: Labelled, matches: list[Match], space: Dims, fill: Mapping[str, Any]
) -> Source:
    targets = [match.target for match in matches if match.target]
    stale = set(_spatial_coords(source, [match.source for match in matches])) if matches else set()
    kept = {
        name: coord
        for name, coord in (_spatial_coords(like, targets) if matches else {}).items()
        if set(coord.dims) <= set(targets)
    }
    stale |= {name for name in kept if name in source.coords} | (set(targets) & set(source.coords))
    mapping, new_mapping = grid_mapping_of(source), grid_mapping_of(like)
    bare = source.drop_vars(stale)

    def move(name: Hashable, variable: xr.Variable) -> xr.Variable:
        moved = _move(variable, matches, fill.get(str(name), np.nan))
        moved = moved.transpose(..., *(dim for dim in space if dim in moved.dims))
        if matches and mapping:
            moved.encoding.pop("grid_mapping", None)
            if moved.attrs.pop("grid_mapping", None) and new_mapping in kept:
                moved.attrs["grid_mapping"] = new_mapping
        return moved

    # The coordinates are taken from ``like`` whole, so that their indexes need no rebuilding.
    labels = like.coords.to_dataset().drop_vars([n for n in like.coords if n not in kept]).coords
    if isinstance(bare, xr.DataArray):
        moved = move(bare.name, bare.variable)
        result = xr.DataArray(moved, coords=bare.coords, name=bare.name)
    else:
        variables = {name: move(name, array.variable) for name, array in bare.data_vars.items()}
        result = xr.Dataset(variables, bare.coords, bare.attrs)
    return result.assign_coords(labels)


def _move(variable: xr.Variable, matches: list[Match], fill: Any) -> xr.Variable:
    """Apply the matches to one variable, renaming all dimensions at once as they may swap."""
    moved = variable.to_base_variable().copy(deep=False)
    renamed = {}
    for source, target, index in matches:
        if source is None and target is not None:
            source = f"new {target}"
            moved = moved.set_dims((*moved.dims, source))
        if source not in moved.dims:
            continue
        if target is None:
            moved = moved.isel({source: int(index[0])})
        else:
            moved = _take(moved, str(source), index, fill)
            renamed[source] = target
    dims = tuple(renamed.get(str(dim), dim) for dim in moved.dims)
    if dims != moved.dims:
        moved = xr.Variable(dims, moved.data, moved.attrs)
    return moved


def _take(variable: xr.Variable, dim: str, index: np.ndarray, fill: Any) -> xr.Variable:
    if np.array_equal(index, np.arange(variable.sizes[dim])):
        return variable
    complete = bool((index >= 0).all())
    for step in (1, -1):
        # Flips and rolls are a few slices, which keep Dask's chunks and graph simple.
        breaks = np.flatnonzero(np.diff(index) != step) + 1
        if complete and breaks.size < _MOST_SLICES:
            ends = [(int(run[0]), int(run[-1]) + step) for run in np.split(index, breaks)]
            parts = [variable.isel({dim: slice(a, b if b >= 0 else None, step)}) for a, b in ends]
            return parts[0] if len(parts) == 1 else xr.Variable.concat(parts, dim)
    data = variable.data
    if not complete and isinstance(fill, float) and np.isnan(fill):
        kind = data.dtype.kind
        fill = data.dtype.type("NaT", "ns") if kind in "mM" else fill
        data = data if kind in "fmM" else data.astype("f8" if kind in "iub" else object)
    axis = variable.get_axis_num(dim)
    longest = max(variable.chunks[axis]) if variable.chunks else index.size
    chunks = (regular_chunks(index.size, longest),)
    taken = take_blocks(data, index, chunks, axis=axis, fill=fill)
    return xr.Variable(variable.dims, taken, variable.attrs)
