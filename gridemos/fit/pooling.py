"""Which locations train together."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.vq import kmeans2

from gridemos.core.fitting import Pools, Windows, window_means
from gridemos.cube.axes import Axes
from gridemos.cube.cf.names import find_longitude
from gridemos.cube.layout import Array
from gridemos.cube.remedies import by_xarray
from gridemos.cube.space.positions import is_grid, nearest_points, positions, unit_vectors
from gridemos.errors import InputError, Message, Option
from gridemos.model.specification import Specification


@dataclass(frozen=True)
class Reach:
    """How far across the locations a fit looks."""

    everywhere: bool = False
    #: Points needed on each side, and the location axes along which the grid closes on itself.
    halo: int = 0
    periodic: tuple[bool, ...] = ()
    #: The result has one value for all locations.
    collapses: bool = False
    #: What to change if the locations are too many.
    remedy: Message = "train on fewer locations (regional coefficients apply to any)"


class Pooling(NamedTuple):
    """The pools of some consecutive windows, and the pool whose fit each location takes."""

    windows: slice
    pools: Pools
    pool_of_location: np.ndarray | slice


def pooling_needs(cases: xr.DataArray, axes: Axes, spec: Specification) -> tuple[Reach, Array]:
    """How far a fit looks across locations, and what it must know about them: (row, location)."""
    if spec.pooling == "local":
        return Reach(), None
    if spec.pooling == "neighbourhood":
        return _box_reach(cases, axes, spec.pool_size or 1), None
    reach = Reach(everywhere=True, collapses=spec.pooling == "regional")
    if spec.pooling == "labels":
        name = spec.pool_labels
        if name in cases.coords and set(cases[name].dims) <= set(axes.location):
            sizes = {dim: cases.sizes[dim] for dim in axes.location}
            return reach, cases[name].variable.to_base_variable().set_dims(sizes).data[None]
        needed = f"a coordinate {name!r} with one label a location"
    elif spec.pooling == "nearest":
        if axes.location and (degrees := positions(cases, axes.location)) is not None:
            return reach, np.stack(degrees)
        needed = "locations with latitude and longitude"
    else:
        return reach, None
    raise InputError(
        Option("pooling", spec.pooling),
        f" needs {needed}, and the forecast has the coordinates "
        f"{list(cases.coords)}. Add them with ",
        (by_xarray(".assign_coords(...)"), "."),
    )


def _box_reach(cases: xr.DataArray, axes: Axes, width: int) -> Reach:
    if len(axes.location) != 2 or not is_grid(cases):
        raise InputError(
            Option("pooling", "neighbourhood"),
            " needs a grid of two dimensions, and the locations span "
            f"{list(axes.location)}. For stations use ",
            (Option("pooling", "nearest"), "."),
        )
    longitude = find_longitude(cases)
    periodic = tuple(
        longitude is not None
        and cases[longitude].dims == (dim,)
        and cases.sizes[dim] >= max(width, 3)
        and _circles_the_globe(cases[longitude].values)
        for dim in axes.location
    )
    return Reach(halo=width // 2, periodic=periodic)


def _circles_the_globe(longitude: np.ndarray) -> bool:
    steps = abs((np.diff(longitude, append=longitude[0]) + 180) % 360 - 180)
    return bool(np.allclose(steps, 360 / longitude.size, rtol=0.01))


def poolings(
    spec: Specification,
    geometry: np.ndarray | None,
    shape: tuple[int, ...],
    windows: Windows,
    mean: np.ndarray,
    observed: np.ndarray,
) -> Iterator[Pooling]:
    """The pools of a block whose locations have ``shape``; ``mean`` is runs × locations."""
    count, size, every = math.prod(shape), spec.pool_size or 1, slice(None)
    if spec.pooling == "local":
        yield Pooling(every, Pools.local(count), every)
    elif spec.pooling == "regional":
        yield Pooling(every, Pools.regional(count), every)
    elif spec.pooling == "neighbourhood":
        yield Pooling(every, _boxes(shape, size), every)
    elif spec.pooling == "clusters":
        for window, clusters in enumerate(cluster_locations(mean, observed, windows, size)):
            yield Pooling(slice(window, window + 1), *_by_label(clusters))
    elif geometry is not None and spec.pooling == "labels":
        yield Pooling(every, *_by_label(pd.factorize(geometry.ravel())[0]))
    elif geometry is not None:
        yield from _nearest(geometry.reshape(2, -1), size, windows, mean, observed)


def _equal_pools(locations: np.ndarray) -> Pools:
    count, size = locations.shape
    return Pools(np.arange(count + 1) * size, locations.ravel())


def _boxes(shape: tuple[int, ...], width: int) -> Pools:
    """One pool for each point inside the halo."""
    points = np.arange(np.prod(shape)).reshape(shape)
    boxes = np.lib.stride_tricks.sliding_window_view(points, (width, width))
    return _equal_pools(boxes.reshape(-1, width * width))


def _by_label(codes: np.ndarray) -> tuple[Pools, np.ndarray]:
    """One pool a code. A location with code -1 has no label and takes the fit of all together."""
    labelled = np.flatnonzero(codes >= 0)
    sizes = np.bincount(codes[labelled]).tolist()
    locations = labelled[np.argsort(codes[labelled], kind="stable")]
    if labelled.size < codes.size:
        codes = np.where(codes < 0, len(sizes), codes)
        sizes, locations = [*sizes, codes.size], np.append(locations, np.arange(codes.size))
    return Pools(np.cumsum([0, *sizes]), locations), codes


def _nearest(
    degrees: np.ndarray, size: int, windows: Windows, mean: np.ndarray, observed: np.ndarray
) -> Iterator[Pooling]:
    """For each location the nearest ones that have a case in the window, itself included."""
    points = unit_vectors(*degrees)
    placed = np.isfinite(points).all(axis=1)
    has_data = (window_means(np.stack([mean, observed]), windows)[1] > 0) & placed
    changes = np.flatnonzero((has_data[1:] != has_data[:-1]).any(axis=1)) + 1
    for first, end in zip((0, *changes), (*changes, len(has_data)), strict=True):
        sources = np.flatnonzero(has_data[first])
        if not sources.size:
            yield Pooling(slice(first, end), Pools.local(len(points)), slice(None))
            continue
        neighbours = sources[
            nearest_points(points[sources], points[placed], min(size, sources.size))
        ]
        # Sorted, so that locations with the same neighbours share one fit.
        distinct, pool = np.unique(np.sort(neighbours, axis=1), axis=0, return_inverse=True)
        shared, alone = _equal_pools(distinct), np.flatnonzero(~placed)
        pool_of_location = np.empty(len(points), np.intp)
        pool_of_location[placed] = pool.ravel()
        pool_of_location[alone] = len(distinct) + np.arange(alone.size)
        offsets = np.append(shared.offsets, shared.offsets[-1] + 1 + np.arange(alone.size))
        pools = Pools(offsets, np.append(shared.locations, alone))
        yield Pooling(slice(first, end), pools, pool_of_location)


_ITERATIONS = 20


def cluster_locations(
    mean: np.ndarray, observed: np.ndarray, windows: Windows, count: int
) -> Iterator[np.ndarray]:
    """For each window, the cluster of each location from that window alone; -1 without data.

    The features are the mean and standard deviation of the observations and of the errors.
    """
    climate = observed.astype("f8")
    error = mean - climate
    moments, weight = window_means(np.stack([climate, error, climate**2, error**2]), windows)
    for window in range(len(weight)):
        known = weight[window] > 0
        first, second = np.split(moments[:, window, known], 2)
        features = np.concatenate([first, np.sqrt(np.maximum(second - first**2, 0))]).T
        clusters = np.full(known.size, -1)
        if known.any():
            clusters[known] = _k_means(features, count)
        yield clusters


def _k_means(features: np.ndarray, count: int) -> np.ndarray:
    """The cluster of each row of ``features``.

    The first centres are the means of equal slices along the leading principal component, so
    neither a seed nor the order of the locations matters.
    """
    order = np.lexsort(features.T)
    ordered = features[order]
    spread = ordered.std(axis=0)
    ordered = (ordered - ordered.mean(axis=0)) / np.where(spread > 0, spread, 1)
    axis = np.linalg.eigh(ordered.T @ ordered)[1][:, -1]
    along = np.argsort(ordered @ (axis * np.sign(axis[np.argmax(abs(axis))])), kind="stable")
    start = [ordered[part].mean(axis=0) for part in np.array_split(along, min(count, len(along)))]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        _, found = kmeans2(ordered, np.array(start), iter=_ITERATIONS, minit="matrix")
    clusters = np.empty(len(features), np.intp)
    clusters[order] = found
    return clusters
