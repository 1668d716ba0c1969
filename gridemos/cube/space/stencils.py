"""Which grid points surround a position, and with what weights."""

import itertools
from typing import NamedTuple

import numpy as np

from gridemos.cube.space.positions import GridAxis, distance_km, nearest_points

_EDGE = 1e-3  # of a cell: rounding must not push a station on the boundary outside
_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


class Stencil(NamedTuple):
    """Indices (grid dimensions × stations × points) and weights (stations × points).

    The weights of a station outside the grid are NaN.
    """

    indices: np.ndarray
    weights: np.ndarray


def on_axes(axes: list[GridAxis], targets: list[np.ndarray], *, nearest: bool) -> Stencil:
    """The stencil on two 1-D axes, for targets given as values of those axes."""
    (rows, down), (columns, across) = map(_bracket, axes, targets)
    if nearest:
        down, across = np.round(down), np.round(across)
    indices = np.stack([rows[:, _CORNERS[:, 0]], columns[:, _CORNERS[:, 1]]])
    stencil = Stencil(indices, _bilinear(down, across))
    return _heaviest(stencil) if nearest else stencil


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


def _heaviest(stencil: Stencil) -> Stencil:
    best = stencil.weights.argmax(axis=1)[None, :, None]
    indices = np.take_along_axis(stencil.indices, best, axis=2)
    return Stencil(indices, _ones_where(np.isfinite(stencil.weights[:, 0])))


def _ones_where(inside: np.ndarray) -> np.ndarray:
    return np.where(inside, 1.0, np.nan)[:, None]


def on_curvilinear(points: np.ndarray, targets: np.ndarray, *, nearest: bool) -> Stencil:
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


def on_mesh(points: np.ndarray, targets: np.ndarray) -> Stencil:
    """The nearest point of an unstructured grid, if it is about as near as its own neighbours."""
    nearest = nearest_points(points, targets).clip(0)
    node = points[nearest[:, 0]]
    neighbour = nearest_points(points, node, k=min(9, len(points)))[:, -1]
    reach = 0.75 * distance_km(node, points[neighbour])
    return Stencil(nearest[None], _ones_where(distance_km(node, targets) <= reach))
