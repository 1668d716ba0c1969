"""The members of a cube made of pieces."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.names import find_member
from gridemos.errors import InputError, warn
from gridemos.io.reading.axis import Axis, Placement
from gridemos.io.reading.pieces import Piece
from gridemos.io.reading.request import listing

# So many more labels than any run has members are no longer members that went missing.
_ROTATION = 1.5


def member_axis(pieces: Sequence[Piece], run: Axis) -> tuple[Axis, dict[str, xr.Variable]]:
    """Every member that any piece has, matched by label."""
    names = [find_member(piece.array) for piece in pieces]
    if not any(names):
        return Axis.absent(len(pieces)), {}
    if not all(names):
        raise InputError(
            f"{pieces[names.index(None)].path} does not say which member it holds, while other "
            'files do. Leave it out, or take the labels from the paths, as in member="mem{}". '
            "Observations are read by open_observations."
        )
    labels = [
        np.atleast_1d(p.array[str(name)].values) for p, name in zip(pieces, names, strict=True)
    ]
    for piece, own in zip(pieces, labels, strict=True):
        if len(set(own.tolist())) < own.size:
            raise InputError(f"{piece.path} has duplicate member labels: {listing(own, 60)}.")
    if len({own.dtype.kind in "iuf" for own in labels}) > 1:
        raise InputError(
            "Some files number their members and some name them. Open them separately."
        )

    union = pd.unique(np.concatenate(labels))
    alike = all(np.array_equal(own, labels[0]) for own in labels)
    if not alike and union.dtype.kind in "iuf":
        labels = _without_rotation(labels, run)
        union = np.unique(np.concatenate(labels))
    index = pd.Index(union)
    placements = [
        Placement(piece.axes.member, index.get_indexer(pd.Index(own)))
        for piece, own in zip(pieces, labels, strict=True)
    ]
    first = next((piece for piece in pieces if piece.axes.member), pieces[0])
    name = str(find_member(first.array))
    dim = name if first.axes.member or union.size > 1 else None
    coords = {
        str(key): coord
        for key, coord in first.array.coords.variables.items()
        if coord.dims == (name,) and alike
    }
    if name not in coords and (name in first.array.coords or not alike):
        attrs = {**first.array[name].attrs, "standard_name": "realization"}
        coords[name] = xr.Variable(name, union, attrs) if dim else xr.Variable((), union[0], attrs)
    return Axis(dim, union.size, placements), coords


def _without_rotation(labels: list[np.ndarray], run: Axis) -> list[np.ndarray]:
    """Number by position where a lagged ensemble gives each run new labels."""
    if any(placement.targets.size > 1 for placement in run.placements):
        return labels
    runs = [int(placement.targets[0]) for placement in run.placements]
    of_run: dict[int, set] = collections.defaultdict(set)
    for position, own in zip(runs, labels, strict=True):
        of_run[position].update(own.tolist())
    everyone, size = set.union(*of_run.values()), max(map(len, of_run.values()))
    if len(everyone) < _ROTATION * size:
        return labels
    warn(
        f"The member labels change from run to run ({len(everyone)} labels, at most {size} in a "
        f"run), so the members were numbered 0 to {size - 1} in each run. Treat them as "
        "exchangeable, apart from any that every run has, which come first."
    )
    steady = set.intersection(*of_run.values())
    order = {key: sorted(steady) + sorted(own - steady) for key, own in of_run.items()}
    return [
        np.array([order[position].index(member) for member in own.tolist()])
        for position, own in zip(runs, labels, strict=True)
    ]
