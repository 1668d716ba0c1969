"""Match the axes of two grids, however named, ordered, flipped or wrapped, and their levels."""

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridemos.cube.cf.names import Labelled
from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.remedies import by_xarray
from gridemos.cube.space.positions import (
    Dims,
    GridAxis,
    Projection,
    distance_km,
    grid_axis,
    is_scalar,
    mapping_attrs,
    nearest_points,
    positions,
    stated_positions,
    unit_vectors,
)
from gridemos.cube.space.station_matching import few
from gridemos.errors import InputError, warn

_ROUNDING = 2 * float(np.finfo("f4").eps)
_ROUNDING_KM = 0.01  # of a single-precision longitude

#: The `Match.rows` of a source that has a single value.
FIRST = np.zeros(1, int)


class Match(NamedTuple):
    """Rows of a source dimension (-1: none) that line up with a target dimension.

    None stands for a side that has a single value and no dimension.
    """

    source: str | None
    target: str | None
    rows: np.ndarray


def match_values(own: np.ndarray, wanted: np.ndarray, *, cyclic: bool = False) -> np.ndarray:
    """Where each wanted label lies in ``own``, or -1. Numbers agree to single precision."""
    if own.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
        rows = pd.Series(np.arange(own.size), own.astype(str))
        return rows[~rows.index.duplicated()].reindex(wanted.astype(str), fill_value=-1).to_numpy()
    whole = own.dtype.kind != "f" and wanted.dtype.kind != "f"
    own, wanted = own.astype("f8"), wanted.astype("f8")
    tolerance = 0.0 if whole else _ROUNDING * (360 if cyclic else np.abs(own).max())
    if (steps := np.diff(np.unique(own))).size:
        tolerance = min(max(tolerance, 1e-3 * steps.min() * (not whole)), steps.min() / 4)
    if cyclic:
        own, wanted = (own + 2 * tolerance) % 360, (wanted + 2 * tolerance) % 360
    order = np.argsort(own, kind="stable")
    nearest = order[np.searchsorted(own[order], wanted - tolerance).clip(max=own.size - 1)]
    return np.where(np.abs(own[nearest] - wanted) <= tolerance, nearest, -1)


def match_grids(
    source: Labelled, own_dims: tuple[str, ...], like: Labelled, dims: tuple[str, ...], what: str
) -> list[Match]:
    """How to lay ``source`` on the grid of ``like``. Different grids are an error."""
    own = [grid_axis(source, dim) for dim in own_dims]
    wanted = [grid_axis(like, dim) for dim in dims]
    matches, reason = None, "their points differ"
    if len(own) == len(wanted):
        own = _in_order_of(own, wanted)
        if all(map(_comparable, own, wanted)) and _axes_decide(source, like, own, wanted):
            matches = _match_axes(own, wanted)
            if matches and not _same_mapping(source, like, wanted):
                matches, reason = None, "their grid mappings differ"
        else:
            matches = _match_positions(source, own, like, wanted)
    if matches is None:
        raise InputError(
            f"The forecast and the {what} are on different grids: {reason}. The forecast has "
            f"{_describe(wanted)}; the {what} {_describe(own)}. Cut both to the same points with ",
            by_xarray(".sel(...)"),
            ", or regrid one to the other, for example with .interp_like(...).",
        )
    return matches


def check_same_cut(source: Labelled, like: Labelled, what: str, *, geographic: bool) -> None:
    """Refuse two different rows, columns or points that were selected from grids.

    A scalar latitude or longitude counts only if ``geographic``, since a station has them too.
    """
    own = _selected_axes(source)
    for a, b in itertools.product(own, _selected_axes(like) if own else []):
        same_kind = (a.xy, a.geographic) == (b.xy, b.geographic)
        if same_kind and (geographic or not a.geographic) and _match_axes([a], [b]) is None:
            raise InputError(
                f"The forecast was selected at {_describe([b])} and the {what} at "
                f"{_describe([a])}. Select the same part of both grids."
            )


def _selected_axes(obj: Labelled) -> list[GridAxis]:
    scalars = (grid_axis(obj, str(name)) for name in obj.coords if is_scalar(obj, name))
    return [axis for axis in scalars if axis.xy]


def _in_order_of(own: list[GridAxis], wanted: list[GridAxis]) -> list[GridAxis]:
    def likeness(order: tuple[GridAxis, ...]) -> tuple[int, ...]:
        pairs = list(zip(order, wanted, strict=True))
        return (
            sum(a.xy is not None and a.xy == b.xy for a, b in pairs),
            sum(a.dim == b.dim for a, b in pairs),
            sum(a.size == b.size for a, b in pairs),
        )

    return list(max(itertools.permutations(own), key=likeness))


def _comparable(a: GridAxis, b: GridAxis) -> bool:
    return a.values is not None and b.values is not None and a.geographic == b.geographic


def _axes_decide(
    source: Labelled, like: Labelled, own: list[GridAxis], wanted: list[GridAxis]
) -> bool:
    """Whether to compare axes, not positions: they are geographic or mapped, or all there is."""
    if all(axis.geographic for axis in wanted) or (mapping_attrs(source) and mapping_attrs(like)):
        return True
    return any(
        stated_positions(obj, tuple(axis.dim for axis in axes)) is None
        for obj, axes in ((source, own), (like, wanted))
    )


def _match_axes(own: list[GridAxis], wanted: list[GridAxis]) -> list[Match] | None:
    matches = []
    for a, b in zip(own, wanted, strict=True):
        assert a.values is not None
        assert b.values is not None
        cyclic = a.cyclic or b.cyclic
        index = match_values(a.values, b.values, cyclic=cyclic)
        if (index < 0).any() or (match_values(b.values, a.values, cyclic=cyclic) < 0).any():
            return None
        if np.array_equal(a.values, b.values):
            index = np.arange(a.size)
        elif not pd.Index(a.values).is_unique:
            return None
        matches.append(Match(a.dim, b.dim, index))
    return matches


def _same_mapping(source: Labelled, like: Labelled, axes: list[GridAxis]) -> bool:
    """Two mappings agree if they put the corners of the grid in the same places."""
    a, b = mapping_attrs(source), mapping_attrs(like)
    if not a or not b or all(axis.geographic for axis in axes):
        return True
    if a.keys() == b.keys() and all(np.array_equal(a[key], b[key]) for key in a):
        return True
    ends = {axis.xy: axis.values[[0, -1]] for axis in axes if axis.values is not None}
    if set(ends) != {"x", "y"}:
        return False
    corners = [
        unit_vectors(*Projection(attrs).to_degrees(ends["y"][:, None], ends["x"]))
        for attrs in (a, b)
    ]
    return _coincide(corners[0], corners[1], _ROUNDING_KM)


def _match_positions(
    source: Labelled, own: list[GridAxis], like: Labelled, wanted: list[GridAxis]
) -> list[Match] | None:
    """Match curvilinear and unstructured grids by latitude and longitude, others by size."""
    here = positions(source, tuple(axis.dim for axis in own))
    there = positions(like, tuple(axis.dim for axis in wanted))
    if here is None or there is None:
        return _match_without_positions(own, wanted)
    points, targets = unit_vectors(*here), unit_vectors(*there)
    for order in itertools.permutations(range(len(own))):
        turned = points.transpose(*order, len(own))
        if turned.shape != targets.shape:
            continue
        for steps in itertools.product((1, -1), repeat=len(own)):
            if _coincide(turned[tuple(slice(None, None, s) for s in steps)], targets, _ROUNDING_KM):
                return [
                    Match(own[i].dim, axis.dim, np.arange(axis.size)[::step])
                    for i, axis, step in zip(order, wanted, steps, strict=True)
                ]
    if len(own) == 1 and points.shape == targets.shape:
        index = nearest_points(points, targets)[:, 0]
        if pd.Index(index).is_unique and _coincide(points[index], targets, _ROUNDING_KM):
            return [Match(own[0].dim, wanted[0].dim, index)]
    return None


def _match_without_positions(own: list[GridAxis], wanted: list[GridAxis]) -> list[Match] | None:
    matches = []
    for a, b in zip(own, wanted, strict=True):
        if a.values is not None and b.values is not None:
            labelled = _match_axes([a], [b])
        else:
            labelled = [Match(a.dim, b.dim, np.arange(b.size))] if a.size == b.size else None
        if labelled is None:
            return None
        matches += labelled
    return matches


def _coincide(a: np.ndarray, b: np.ndarray, tolerance_km: float) -> bool:
    gap = distance_km(a, b)
    return bool(np.isfinite(gap).any() and not (gap > tolerance_km).any())


def _describe(axes: list[GridAxis]) -> str:
    def one(axis: GridAxis) -> str:
        if axis.values is None or axis.values.dtype.kind not in "iuf":
            return f"{axis.size} {axis.dim}"
        if axis.size == 1:
            return f"{axis.dim} = {axis.values[0]:.8g}"
        return f"{axis.size} {axis.dim} ({axis.values[0]:.8g} to {axis.values[-1]:.8g})"

    return " × ".join(map(one, axes))


#: As ``what``, this asks for stricter matching: a predictor may serve all levels and locations,
#: but observations belong to one.
OBSERVATIONS = "observations"


def match_extra(source: Labelled, own: Dims, like: Labelled, dims: Dims, what: str) -> list[Match]:
    """Match heights and the like by label. A scalar coordinate counts as one label."""
    spare = [dim for dim in own if dim not in dims and not is_scalar(like, dim)]
    lacking = [dim for dim in dims if dim not in own and not is_scalar(source, dim)]
    pairs = [(dim, dim) for dim in dict.fromkeys(own + dims) if dim not in spare + lacking]
    for dim in list(spare):
        alike = [
            str(name)
            for name in like.coords
            if (name in lacking or like[name].ndim == 0) and _same_kind(source, dim, like, name)
        ]
        if len(alike) == 1:
            pairs.append((dim, alike[0]))
            spare.remove(dim)
            lacking = [name for name in lacking if name != alike[0]]
    for dim in spare:
        if source.sizes[dim] > 1:
            raise InputError(
                f"The forecast lacks the dimension {dim!r} of the {what}, which has the length "
                f"{source.sizes[dim]}. Select one value, for example with ",
                by_xarray(f".isel({dim}=0)"),
                ".",
            )
    for dim in lacking:
        if like.sizes[dim] > 1 and what == OBSERVATIONS:
            warn(
                f"The {what} have no dimension {dim!r}, so the same values are used for all "
                f"{like.sizes[dim]} of the forecast. Select one with ",
                by_xarray(f".sel({dim}=...)"),
                " if not meant.",
            )
    matches = [_match_levels(source, a, like, b, what) for a, b in pairs]
    return matches + [Match(dim, None, FIRST) for dim in spare]


def _same_kind(source: Labelled, own: str, like: Labelled, name: Hashable) -> bool:
    """Whether two differently named coordinates are, say, both heights."""
    kinds = [
        obj[key].attrs.get("standard_name") or str(key).lower().rstrip("0123456789_")
        for obj, key in ((source, own), (like, name))
    ]
    return own in source.coords and kinds[0] == kinds[1]


def _match_levels(source: Labelled, own: str, like: Labelled, name: str, what: str) -> Match:
    size, wanted_size = source.sizes.get(own, 1), like.sizes.get(name, 1)
    dims = (own if own in source.dims else None, name if name in like.dims else None)
    if own not in source.coords or name not in like.coords:
        if size != wanted_size:
            raise InputError(
                f"{name!r} has length {wanted_size} in the forecast and {size} in the {what}, and "
                "no labels on both sides to match by. Label it with ",
                by_xarray(".assign_coords(...)"),
                ".",
            )
        return Match(*dims, np.arange(size))
    labels, wanted = np.ravel(source[own]), np.ravel(like[name])
    units = stated(source[own].attrs.get("units")), stated(like[name].attrs.get("units"))
    if (
        units[0]
        and units[1]
        and units[0] != units[1]
        and (change := conversion(units[0], units[1]))
    ):
        labels = labels * change[0] + change[1]
    index = match_values(labels, wanted)
    found = f"{name!r} is {few(wanted.tolist())} in the forecast and {few(labels.tolist())}"
    if np.unique(labels).size < size:
        raise InputError(f"Found duplicate labels: {found} in the {what}. Keep one of each.")
    if size == wanted_size == 1 and index[0] < 0:
        warn(f"{found} in the {what}. They are paired all the same.")
        return Match(*dims, FIRST)
    if (index < 0).all():
        raise InputError(f"{found} in the {what}, with none in common. Select or relabel them.")
    if (index < 0).any():
        warn(f"{found} in the {what}, so {few(wanted[index < 0].tolist())} stay unmatched.")
    return Match(*dims, index)
