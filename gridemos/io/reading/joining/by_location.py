"""The locations of a cube made of fragments: one grid for all, or stations matched by label."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.bounds import VERTEX_ATTRIBUTE
from gridemos.cube.cf.names import find_latitude, find_longitude, find_member
from gridemos.errors import InputError
from gridemos.io.reading.joining.fragments import Axis, Fragment, Placement
from gridemos.io.reading.labelling.coordinates import bound_names, station_label
from gridemos.io.reading.request import listing, remedy

# A coordinate too large to compare whole between files is compared at this many points a dimension.
_SAMPLES = 7
_VERTICAL = ("height", "altitude", "air_pressure", "depth")


def location_axis(fragments: Sequence[Fragment]) -> tuple[Axis, dict[str, xr.Variable]]:
    """The station axis, absent where all files agree, and the coordinates that are not times."""
    first = fragments[0]
    fixed = [_fixed_coords(fragment) for fragment in fragments]
    names = [station_label(fragment.array, fragment.axes.location) for fragment in fragments]
    # Stations 1 to n look like a mere index, until another file shows that they are ids.
    known = next(filter(None, names), None)
    names = [
        name or (known if known in own else None) for name, own in zip(names, fixed, strict=True)
    ]
    axis = Axis.absent(len(fragments))
    along: dict[str, xr.Variable] = {}
    if all(names):
        labels = [
            np.atleast_1d(own[str(name)].values) for own, name in zip(fixed, names, strict=True)
        ]
        if not all(np.array_equal(own, labels[0]) for own in labels):
            axis, along = _stations(fragments, fixed, labels, str(names[0]))

    coords = {key: coord for key, coord in fixed[0].items() if key not in along}
    coords = {key: coord for key, coord in coords.items() if axis.dim not in coord.dims}
    by_label = set(first.axes.location) if all(names) else set()
    must_agree = _must_agree(first, coords, by_label, positions=not all(names))
    expected = {key: _sample(coords[key]) for key in must_agree} if len(fragments) > 1 else {}
    for fragment, own in zip(fragments[1:], fixed[1:], strict=True):
        sizes, wanted = (
            _space_sizes(p, without_location=bool(axis.dim)) for p in (fragment, first)
        )
        if sizes != wanted:
            raise _mismatch(first, fragment, f"{wanted} against {sizes}")
        for key, values in expected.items():
            if key not in own and coords[key].ndim == 0:
                continue
            if key not in own or not _close(values, _sample(own[key].transpose(*coords[key].dims))):
                raise _mismatch(first, fragment, f"their {key!r} differs")
        for key in [key for key, coord in coords.items() if coord.ndim == 0 and key in own]:
            if "grid_mapping_name" in coords[key].attrs:
                _check_projection(first, fragment, coords[key].attrs, own[key].attrs)
            elif not _close(coords[key].values, own[key].values) and key not in must_agree:
                del coords[key]
    return axis, coords | along


def _fixed_coords(fragment: Fragment) -> dict[str, xr.Variable]:
    """The coordinates that have nothing to do with times or members."""
    axes, coords = fragment.axes, fragment.array.coords.variables
    others = [name for name in (find_member(fragment.array), *axes.names[:3]) if name in coords]
    others += [bound for name in others for bound in bound_names(coords[name])]
    space = {*axes.extra, *axes.location}
    return {str(k): v for k, v in coords.items() if k not in others and set(v.dims) <= space}


def _space_sizes(fragment: Fragment, *, without_location: bool) -> dict[str, int]:
    dims = fragment.axes.extra + (() if without_location else fragment.axes.location)
    return {dim: fragment.array.sizes[dim] for dim in dims}


def _must_agree(
    first: Fragment, coords: dict[str, xr.Variable], by_label: set[str], *, positions: bool
) -> list[str]:
    """The coordinates in which files must agree."""
    names = [
        key
        for key, coord in coords.items()
        if (key in coord.dims and key not in by_label)
        or (coord.ndim == 0 and VERTEX_ATTRIBUTE not in coord.attrs and _is_level(coord))
    ]
    location = first.axes.location
    # Text along the stations may be their ids under a name that is not recognised.
    if positions:
        names += [key for key, coord in coords.items() if coord.ndim and coord.dtype.kind in "OU"]
    has_axes = len(location) > 1 and all(
        d in coords and coords[d].dtype.kind == "f" for d in location
    )
    if positions and not has_axes:
        names += [
            str(k) for k in (find_latitude(first.array), find_longitude(first.array)) if k in coords
        ]
    return names


def _is_level(coord: xr.Variable) -> bool:
    attrs = coord.attrs
    return (
        "positive" in attrs or attrs.get("axis") == "Z" or attrs.get("standard_name") in _VERTICAL
    )


def _sample(coord: xr.Variable) -> np.ndarray:
    if coord.chunks is None:
        return coord.values
    steps = tuple(slice(None, None, max(1, (size - 1) // _SAMPLES)) for size in coord.shape)
    return coord.data[steps].compute(scheduler="synchronous")


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    """Equal, to single precision where they are floats."""
    one, other = np.asarray(one), np.asarray(other)
    kinds = {one.dtype.kind, other.dtype.kind}
    if one.shape != other.shape or "f" not in kinds or not kinds <= set("fiu"):
        return np.array_equal(one, other)
    tolerance = 1e-6 * np.abs(one[np.isfinite(one)]).max(initial=0)
    return np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True)


def _check_projection(first: Fragment, fragment: Fragment, one: dict, other: dict) -> None:
    for key in one.keys() & other.keys():
        counts = key == "grid_mapping_name" or not isinstance(one[key], str)
        if counts and not _close(one[key], other[key]):
            raise _mismatch(first, fragment, f"{key} is {one[key]} and {other[key]}")


def _mismatch(first: Fragment, fragment: Fragment, detail: str) -> InputError:
    return InputError(
        f"{first.path} and {fragment.path} are on different grids, sites or levels: {detail}. "
        "Bring them to one grid, or open them separately. ",
        remedy("For stations, name their ids with {station}."),
    )


def _stations(
    fragments: Sequence[Fragment],
    fixed: list[dict[str, xr.Variable]],
    labels: list[np.ndarray],
    name: str,
) -> tuple[Axis, dict[str, xr.Variable]]:
    """Every station that any fragment has, with its position and whatever else labels it."""
    if len({own.dtype.kind in "iuf" for own in labels}) > 1:
        raise InputError(
            f"{name!r} holds numbers in some files and text in others. Make them alike."
        )
    index = pd.Index(pd.unique(np.concatenate(labels)))
    placements = []
    for fragment, own in zip(fragments, labels, strict=True):
        if (repeated := pd.Index(own).duplicated() | pd.isna(own)).any():
            raise InputError(
                f"{fragment.path} has duplicate or missing station labels in {name!r} "
                f"({listing(map(repr, own[repeated].tolist()), 3)}), so its stations cannot be "
                "matched with those of the other files. ",
                remedy("Name better labels with {station}."),
            )
        source_dim = fragment.axes.location[0] if fragment.axes.location else None
        placements.append(Placement(source_dim, index.get_indexer(pd.Index(own))))
    dim = next((placement.dim for placement in placements if placement.dim), name)

    coords = {}
    for key, coord in fixed[0].items():
        if not all(key in own for own in fixed) or set(coord.dims) - {placements[0].dim}:
            continue
        values = [np.atleast_1d(own[key].values) for own in fixed]
        if coord.ndim == 0 and (placements[0].dim or all(_close(values[0], v) for v in values)):
            continue
        merged = np.empty(index.size, np.result_type(*{own.dtype for own in values}))
        for placement, own in zip(placements, values, strict=True):
            merged[placement.targets] = own
        is_counter = key == dim and key != name and merged.dtype.kind in "iu"
        coords[key] = xr.Variable(dim, np.arange(index.size) if is_counter else merged, coord.attrs)
    return Axis(dim, index.size, placements), coords
