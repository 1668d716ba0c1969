"""Match the dimensions that are neither time nor location, such as height."""

from collections.abc import Hashable

import numpy as np

from gridemos.cube.cf.names import Labelled, is_vertical
from gridemos.cube.cf.units import conversion, stated
from gridemos.cube.remedies import by_xarray
from gridemos.cube.space.grids import FIRST, Match, match_values
from gridemos.cube.space.positions import Dims, is_scalar
from gridemos.cube.space.station_matching import few
from gridemos.errors import InputError, warn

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
                f"The {what} have a dimension {dim!r} of length {source.sizes[dim]} that the "
                "forecast lacks. Select one value, for example with ",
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


def warn_of_other_level(source: Labelled, like: Labelled, what: str) -> None:
    """Say so where each side is at one level, such as a height, and the two differ."""
    for name in map(str, source.coords):
        if is_scalar(source, name) and is_scalar(like, name) and is_vertical(like, name):
            _match_levels(source, name, like, name, what)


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
