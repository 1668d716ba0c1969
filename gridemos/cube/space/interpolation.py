"""Take a gridded field to stations, through the stencil of grid points around each."""

import itertools
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from gridemos.cube.cf.metadata import grid_mapping_of, quantity_of
from gridemos.cube.cf.names import Labelled, find_latitude, find_longitude
from gridemos.cube.cf.quantities import Kind
from gridemos.cube.cf.units import conversion
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import Array
from gridemos.cube.remedies import by_xarray
from gridemos.cube.space.positions import (
    GridAxis,
    Projection,
    distance_km,
    grid_axis,
    mapping_attrs,
    nearest_points,
    space_of,
    spans_grid,
    stated_positions,
    unit_vectors,
)
from gridemos.cube.space.station_matching import few, stations_of
from gridemos.errors import Either, InputError, Option, warn

Method = Literal["bilinear", "nearest"]

_NEGLIGIBLE_WEIGHT = 1e-9
_EDGE = 1e-3  # of a cell: rounding must not push a station on the boundary outside
_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


class Stencil(NamedTuple):
    """Indices (grid dimensions × stations × points) and weights (stations × points).

    The weights of a station outside the grid are NaN.
    """

    indices: np.ndarray
    weights: np.ndarray


def at_stations(
    forecast: xr.DataArray, stations: Labelled, *, method: Method = "bilinear"
) -> xr.DataArray:
    """``forecast`` at the positions of ``stations``, on their dimension and with their labels."""
    if method not in ("bilinear", "nearest"):
        raise InputError(
            Either("method", Option("interpolation_method")),
            f" is 'bilinear' or 'nearest', not {method!r}.",
        )
    if not isinstance(forecast, xr.DataArray):
        raise InputError("at_stations takes one variable. Interpolate members, then calibrate.")
    stations = _with_position_coords(stations)
    station_dims, latitude, longitude = _station_positions(stations)
    grid = space_of(forecast)[1]
    if not spans_grid(forecast, grid) or len(grid) > 2:
        raise InputError(
            f"at_stations needs a forecast on a grid, but its locations are {grid or 'one site'}. "
            "A forecast that is at stations already pairs with the observations as it is."
        )
    others = [dim for dim in forecast.dims if dim not in grid]
    if clash := set(station_dims) & set(others):
        raise InputError(f"The forecast already has a dimension {clash.pop()!r}. Rename one.")

    stencil = _stencil(forecast, grid, latitude, longitude, nearest=method == "nearest")
    sites = stations_of(stations, station_dims)
    unplaced = np.isnan(unit_vectors(latitude, longitude)[:, 0])
    stencil.weights[unplaced] = np.nan
    outside = np.isnan(stencil.weights[:, 0]) & ~unplaced
    for lost, why in ((outside, "lie outside the grid"), (unplaced, "have no valid position")):
        if lost.any():
            labels = few(np.array(sites.labels, object)[lost].tolist())
            warn(f"{lost.sum()} of {lost.size} stations {why} and get NaN: {labels}.")

    values = _weighted_sum(forecast, others, grid, stencil)
    mapping = grid_mapping_of(forecast)
    stale = [
        name
        for name, coord in forecast.coords.variables.items()
        if name == mapping or set(coord.dims) & set(grid)
    ]
    result = xr.DataArray(
        values if station_dims else values[..., 0],
        dims=(*others, *station_dims),
        coords=forecast.drop_vars(stale).coords,
        name=forecast.name,
        attrs={
            key: value
            for key, value in forecast.attrs.items()
            if key not in ("grid_mapping", "coordinates", "cell_measures")
            and not str(key).startswith("GRIB_")
        },
    )
    identifying = (find_latitude(stations), find_longitude(stations), *sites.ids)
    station_coords = {
        name: coord
        for name, coord in stations.coords.variables.items()
        if coord.dims == station_dims and (station_dims or name in identifying)
    }
    # Positions that were repeated along time become plain station coordinates.
    for name, degrees in zip(identifying, (latitude, longitude), strict=False):
        shaped = degrees if station_dims else degrees[0]
        station_coords.setdefault(name, xr.Variable(station_dims, shaped, stations[name].attrs))
    return result.assign_coords(station_coords)


def _with_position_coords(stations: Labelled) -> Labelled:
    if not isinstance(stations, xr.DataArray | xr.Dataset):
        raise InputError(
            f"The stations are a {type(stations).__name__}. Pass observations with latitude and "
            "longitude coordinates, as gridemos.open_observations gives them."
        )
    if isinstance(stations, xr.DataArray):
        return stations
    everything = stations.set_coords(list(stations.data_vars))
    return stations.set_coords(
        list(filter(None, (find_latitude(everything), find_longitude(everything))))
    )


def _station_positions(stations: Labelled) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    names = find_latitude(stations), find_longitude(stations)
    if names[0] is None or names[1] is None:
        raise InputError(
            f"The stations have no latitude and longitude among {list(stations.coords)}. ",
            Either(
                "Add them with .assign_coords(latitude=('station', ...), "
                "longitude=('station', ...)).",
                "Give the observations a latitude and a longitude, as columns or coordinates.",
            ),
        )
    dims = space_of(stations[names[0]] + stations[names[1]])[1]
    degrees = stated_positions(stations, dims)
    if len(dims) > 1 or degrees is None:
        raise InputError(
            f"The stations span {dims}, which is a grid. at_stations takes a list of stations; "
            "regrid with ",
            by_xarray(".interp_like(...)"),
            " instead.",
        )
    return dims, degrees[0].ravel(), degrees[1].ravel()


def _stencil(
    forecast: xr.DataArray,
    grid: tuple[str, ...],
    latitude: np.ndarray,
    longitude: np.ndarray,
    *,
    nearest: bool,
) -> Stencil:
    axes = [grid_axis(forecast, dim) for dim in grid]
    has_axes = {axis.xy for axis in axes if axis.values is not None} == {"x", "y"}
    if has_axes and all(axis.geographic for axis in axes):
        targets = [latitude if axis.xy == "y" else longitude for axis in axes]
        return _on_axes(axes, targets, nearest=nearest)
    # Latitude and longitude are preferred to the grid mapping, which may omit the Earth's shape.
    if (degrees := stated_positions(forecast, grid)) is not None:
        points, vectors = unit_vectors(*degrees), unit_vectors(latitude, longitude)
        if len(grid) == 2:
            return _on_curvilinear(points, vectors, nearest=nearest)
        if not nearest:
            warn(
                "The grid is unstructured, so each station takes its nearest point. Pass ",
                Either(Option("method", "nearest"), Option("interpolation_method", "nearest")),
                " to confirm this.",
            )
        return _on_mesh(points, vectors)
    mapping = mapping_attrs(forecast)
    if has_axes and mapping:
        y, x = Projection(mapping).to_grid(latitude, longitude)
        return _on_axes(axes, [y if axis.xy == "y" else x for axis in axes], nearest=nearest)
    raise InputError(
        f"Cannot tell where the grid {grid} lies: it has no latitude and longitude, nor axes with "
        "a grid mapping.",
        Either(
            " Open the file with gridemos.open_forecast, or in xarray with "
            "decode_coords='all', which keeps the mapping with the variable.",
            "",
        ),
    )


def _weighted_sum(
    forecast: xr.DataArray, others: list, grid: tuple[str, ...], stencil: Stencil
) -> Array:
    """The values with stations last. A missing grid point that has weight gives NaN."""
    indices, weights = stencil
    # NaN times zero is NaN, so points of no weight are replaced by the one of most weight.
    indices = np.where(weights > _NEGLIGIBLE_WEIGHT, indices, _heaviest(indices, weights))
    indices = np.where(np.isnan(weights), -1, indices)
    data = forecast.variable.transpose(*others, *grid).data
    dtype = data.dtype if data.dtype.kind == "f" else np.dtype("f8")
    points = _gather(data.astype(dtype, copy=False), indices, axis=len(others))
    # A code such as -999 times a small weight would look like a real value, so mask first.
    points = mask_implausible(xr.DataArray(points, attrs=forecast.attrs).rename(forecast.name)).data
    quantity = quantity_of(forecast)
    if quantity.kind_assumed and weights.shape[-1] > 1:
        quantity.refuse_direction("interpolated")
    elif quantity.kind is Kind.DIRECTION and weights.shape[-1] > 1:
        # The direction of the weighted mean of unit vectors: midway between 350 and 10 lies 0.
        turn = (conversion("degree", quantity.units or "degree") or (1.0, 0.0))[0] * 360
        mean = (np.exp(2j * np.pi / turn * points.astype("f8")) * weights).sum(axis=-1)
        return (np.round(np.angle(mean) / (2 * np.pi), 12) % 1 * turn).astype(dtype)
    return (points * weights).sum(axis=-1).astype(dtype)


def _gather(data: Array, indices: np.ndarray, axis: int) -> Array:
    """The points of a stencil. Each Dask chunk is cut down alone, so few are held at once."""
    used = indices[0] >= 0
    if not hasattr(data, "dask") or not used.any():
        return take_blocks(data, list(indices), axis=axis)
    wanted = indices[:, used]
    chunk_by_axis = [
        np.searchsorted(np.cumsum(sizes), rows, "right")
        for sizes, rows in zip(data.chunks[axis:], wanted, strict=True)
    ]
    chunk = np.ravel_multi_index(chunk_by_axis, data.numblocks[axis:])
    order = np.argsort(chunk, kind="stable")
    counts = tuple(np.unique(chunk, return_counts=True)[1].tolist())
    by_chunk = take_blocks(data, list(wanted[:, order]), (counts,), axis=axis)
    rows = np.full(used.shape, -1)
    rows[used] = np.argsort(order)
    return take_blocks(by_chunk, rows, axis=axis)


def _on_axes(axes: list[GridAxis], targets: list[np.ndarray], *, nearest: bool) -> Stencil:
    """The stencil on two 1-D axes, for targets given as values of those axes."""
    (rows, down), (columns, across) = map(_bracket, axes, targets)
    if nearest:
        down, across = np.round(down), np.round(across)
    indices = np.stack([rows[:, _CORNERS[:, 0]], columns[:, _CORNERS[:, 1]]])
    weights = _bilinear(down, across)
    if nearest:
        return Stencil(_heaviest(indices, weights), _ones_where(np.isfinite(weights[:, 0])))
    return Stencil(indices, weights)


def _bracket(axis: GridAxis, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two points around each target, and how far it lies from the first to the second."""
    values = np.asarray(axis.values, "f8")
    targets = np.where(np.isfinite(targets), targets, np.nan)
    values, order = np.unique(values % 360 if axis.cyclic else values, return_index=True)
    if axis.cyclic:
        gaps = np.diff(values, append=values[0] + 360)
        first = (gaps.argmax() + 1) % gaps.size
        values, order = np.r_[values[first:], values[:first] + 360], np.roll(order, -first)
        # The widest gap in longitude is the outside of a regional grid. If it is no wider than the
        # others, the grid is global, and its first column follows its last.
        if gaps.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
            values, order = np.append(values, values[0] + 360), np.append(order, order[0])
        centre = (values[0] + values[-1]) / 2
        targets = (targets - centre + 180) % 360 - 180 + centre
    if values.size == 1:
        on_line = np.isclose(targets, values[0], rtol=3e-7)
        return np.zeros((targets.size, 2), int), np.where(on_line, 0.0, np.nan)
    below = (np.searchsorted(values, targets) - 1).clip(0, values.size - 2)
    share = (targets - values[below]) / (values[below + 1] - values[below])
    return order[below[:, None] + [0, 1]], _within_cell(share)


def _within_cell(share: np.ndarray) -> np.ndarray:
    return np.where(np.abs(share - 0.5) <= 0.5 + _EDGE, share.clip(0, 1), np.nan)


def _bilinear(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The weights (1 − s)(1 − t), (1 − s) t, s (1 − t), s t at the place (s, t) in a cell."""
    corners = itertools.product((1 - down, down), (1 - across, across))
    return np.stack([a * b for a, b in corners], axis=-1)


def _heaviest(indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.take_along_axis(indices, weights.argmax(axis=1)[None, :, None], axis=2)


def _ones_where(inside: np.ndarray) -> np.ndarray:
    return np.where(inside, 1.0, np.nan)[:, None]


def _on_curvilinear(points: np.ndarray, targets: np.ndarray, *, nearest: bool) -> Stencil:
    """The stencil on a grid of unit vectors (rows × columns × 3), for targets that are such too."""
    shape = np.array(points.shape[:2])
    closest = nearest_points(points.reshape(-1, 3), targets, k=4).clip(0)
    nodes = np.stack(np.unravel_index(closest, points.shape[:2]))
    cells = shape - 1 + [_is_closed(points), _is_closed(points.swapaxes(0, 1))]
    indices = np.zeros((2, len(targets), 4), int)
    weights = np.full((len(targets), 4), np.nan)
    for node, offset in itertools.product(nodes.transpose(2, 0, 1), _CORNERS):
        first = (node - offset[:, None]) % shape[:, None]
        trying = np.flatnonzero(np.isnan(weights[:, 0]) & (first < cells[:, None]).all(axis=0))
        corners = (first[:, trying, None] + _CORNERS.T[:, None]) % shape[:, None, None]
        indices[:, trying] = corners
        weights[trying] = _invert_cells(points[corners[0], corners[1]], targets[trying])
    if nearest:
        return Stencil(nodes[:, :, :1], _ones_where(np.isfinite(weights[:, 0])))
    return Stencil(indices, weights)


def _is_closed(points: np.ndarray) -> bool:
    """Whether the last row is a neighbour of the first, as around a global grid."""
    if len(points) < 4:
        return False
    seam, step = distance_km(points[0], points[-1]), distance_km(points[0], points[1])
    return bool(np.nansum(seam) < 1.5 * np.nansum(step))


def _invert_cells(corners: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The bilinear weights of each target in its cell, or NaN outside it.

    The corners are projected on the plane that touches the sphere at the target. Newton's method
    then finds the (down, across) at which their bilinear blend is the target.
    """
    normal = targets[:, None]
    height = (corners * normal).sum(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        flat = corners / np.where(height > 0, height, np.nan) - normal
        origin, right, lower, far = flat.transpose(1, 0, 2)
        twist = origin - right - lower + far

        def area(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (np.cross(a, b) * targets).sum(axis=-1, keepdims=True)

        down, across = np.full((2, len(targets), 1), 0.5)
        for _ in range(12):
            by_down, by_across = lower - origin + across * twist, right - origin + down * twist
            miss = origin + down * by_down + across * (right - origin)
            step = np.array([area(miss, by_across), area(by_down, miss)]) / area(by_down, by_across)
            down, across = down - step[0], across - step[1]
        down[~(np.abs(step).max(axis=0) < 1e-6)] = np.nan
    return _bilinear(_within_cell(down[:, 0]), _within_cell(across[:, 0]))


def _on_mesh(points: np.ndarray, targets: np.ndarray) -> Stencil:
    """The nearest point of an unstructured grid, if it is about as near as its own neighbours."""
    nearest = nearest_points(points, targets).clip(0)
    node = points[nearest[:, 0]]
    neighbour = nearest_points(points, node, k=min(9, len(points)))[:, -1]
    reach = 0.75 * distance_km(node, points[neighbour])
    return Stencil(nearest[None], _ones_where(distance_km(node, targets) <= reach))
