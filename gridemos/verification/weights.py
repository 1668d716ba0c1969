"""The weight of each case in a mean: the user's own, or the area of its grid cell."""

from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from gridemos.cube.cf.names import find_latitude, find_longitude, with_standard_name
from gridemos.cube.space.positions import grid_axis, space_of, spans_grid
from gridemos.errors import InputError, Option

Weights = xr.DataArray | Literal["area"]

#: As a share of the largest weight. In single precision cos(90°) is −4e-8.
_ROUNDING_ERROR = 1e-6


def weights_for(weights: Weights | None, cases: xr.DataArray) -> xr.Variable:
    """``weights`` in the order of the labels of ``cases``, with NaN as zero."""
    if weights is None:
        return xr.Variable((), 1.0)
    if isinstance(weights, str) and weights == "area":
        values = _cell_areas(cases)
    else:
        values = on_cases(weights, cases, "weights", "'area'", "A weight of 0 leaves a case out.")
    # A lazy block cannot see the largest weight, and may hold nothing but a pole.
    check = partial(_checked, 0.0 if values.chunks is None else 1.0)
    return xr.apply_ufunc(check, values, dask="parallelized", output_dtypes=[float])


def _checked(least_scale: float, weights: np.ndarray) -> np.ndarray:
    weights = np.asarray(weights, np.float64)
    scale = np.max(weights, where=np.isfinite(weights), initial=least_scale)
    bad = (weights < -_ROUNDING_ERROR * scale) | np.isinf(weights)
    if bad.any():
        raise InputError(
            Option("weights"), f" must be finite and not negative, but one is {weights[bad][0]}."
        )
    return np.fmax(weights, 0.0)


def on_cases(
    field: object, cases: xr.DataArray, option: str, otherwise: str, hint: str = ""
) -> xr.Variable:
    """The values of an option that varies from case to case, in the order of the cases' labels."""
    if not isinstance(field, xr.DataArray) or not set(field.dims) <= set(cases.dims):
        found = list(field.dims) if isinstance(field, xr.DataArray) else repr(field)[:60]
        raise InputError(
            Option(option),
            f" must be a DataArray on dimensions among {list(cases.dims)}, or {otherwise}, "
            f"not {found}.",
        )
    return matched(field, cases, option, hint)


def matched(field: xr.DataArray, cases: xr.DataArray, option: str, hint: str = "") -> xr.Variable:
    """``field`` at the labels of ``cases``, along each dimension that they share."""
    for dim in set(field.dims) & set(cases.dims):
        if dim in field.indexes and dim in cases.indexes:
            if field.indexes[dim].equals(cases.indexes[dim]):
                continue
            absent = cases.indexes[dim].difference(field.indexes[dim])
            if len(absent) or not field.indexes[dim].is_unique:
                raise InputError(
                    Option(option),
                    f" must have each label of {dim!r} once. It lacks {len(absent)} of "
                    f"them: {absent[:3].tolist()}. {hint}".rstrip(),
                )
            field = field.sel({dim: cases.indexes[dim]})
        elif field.sizes[dim] != cases.sizes[dim]:
            raise InputError(
                Option(option),
                f" has {field.sizes[dim]} values along {dim!r}, and the cases "
                f"{cases.sizes[dim]}. Give both a coordinate, or the same length.",
            )
    return field.variable.to_base_variable()


def _cell_areas(cases: xr.DataArray) -> xr.Variable:
    """The area of each grid cell, up to a factor. Cells end halfway between grid points."""
    if stated := with_standard_name(cases, "cell_area"):
        return cases[stated[0]].variable.to_base_variable()
    dims = space_of(cases)[1]
    latitude, longitude = find_latitude(cases), find_longitude(cases)
    if latitude and longitude and cases[latitude].ndim == cases[longitude].ndim == 2:
        north = cases[latitude].variable.astype(float)
        if min(north.shape) > 1:
            east = cases[longitude].variable.astype(float).transpose(*north.dims)
            angles = (np.radians(each.data) for each in (north, east))
            return xr.Variable(north.dims, _curvilinear_areas(*angles))
    axes = [grid_axis(cases, dim) for dim in dims]
    if not spans_grid(cases, dims) or any(a.xy is None or a.values is None for a in axes):
        raise InputError(
            Option("weights", "area"),
            f" needs a grid with coordinates, but the locations are {list(dims) or 'one point'}. "
            "Give the weight of each location yourself.",
        )
    on_sphere = any(axis.geographic or axis.cyclic for axis in axes)
    areas = xr.Variable((), 1.0)
    for axis in axes:
        widths = _widths(np.asarray(axis.values, float), axis.cyclic, on_sphere and axis.xy == "y")
        areas = areas * xr.Variable(axis.dim, widths)
    return areas


def _widths(points: np.ndarray, longitude: bool, latitude: bool) -> np.ndarray:
    """The extent of each cell along one axis. A band of latitude has the area Δ sin(latitude)."""
    if points.size < 2:
        return np.ones(points.size)
    points = np.unwrap(points, period=360) if longitude else points
    order = np.argsort(points)
    padded = np.pad(points[order], 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    if latitude:
        edges = np.sin(np.radians(np.clip(edges, -90, 90)))
    return np.diff(edges)[np.argsort(order)]


def _curvilinear_areas(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    """|∂r/∂i × ∂r/∂j| of the points r on the unit sphere, so the date line needs no care."""
    point = (np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    i, j = ([np.gradient(part, axis=axis) for part in point] for axis in (0, 1))
    return np.sqrt(sum((i[a] * j[b] - i[b] * j[a]) ** 2 for a, b in ((0, 1), (1, 2), (2, 0))))
