"""The members of a cube made of fragments."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.names import find_member
from gridemos.errors import InputError, Option, warn
from gridemos.io.reading.joining.fragments import Axis, Fragment, Placement
from gridemos.io.reading.request import READ_AS_OBSERVATIONS, listing

# Labels in all over members in the largest run. From this ratio on, the labels are taken to change
# from run to run, as in a lagged ensemble; below it, a run merely lacks some members.
_LAGGED_LABEL_RATIO = 1.5


def member_axis(fragments: Sequence[Fragment], run: Axis) -> tuple[Axis, dict[str, xr.Variable]]:
    """Every member that any fragment has, matched by label."""
    names = [find_member(fragment.array) for fragment in fragments]
    if not any(names):
        return Axis.absent(len(fragments)), {}
    if not all(names):
        raise InputError(
            f"{fragments[names.index(None)].path} does not say which member it holds, while other "
            "files do. Leave it out, or take the labels from the paths, as in ",
            Option("member", "mem{}"),
            ". Observations ",
            READ_AS_OBSERVATIONS,
        )
    labels = [
        np.atleast_1d(p.array[str(name)].values) for p, name in zip(fragments, names, strict=True)
    ]
    for fragment, own in zip(fragments, labels, strict=True):
        if len(set(own.tolist())) < own.size:
            raise InputError(f"{fragment.path} has duplicate member labels: {listing(own, 60)}.")
    if len({own.dtype.kind in "iuf" for own in labels}) > 1:
        raise InputError(
            "Some files number their members and some name them. Open them separately."
        )

    union = pd.unique(np.concatenate(labels))
    alike = all(np.array_equal(own, labels[0]) for own in labels)
    if not alike and union.dtype.kind in "iuf":
        labels = _renumbered_if_lagged(labels, run)
        union = np.unique(np.concatenate(labels))
    index = pd.Index(union)
    placements = [
        Placement(fragment.axes.member, index.get_indexer(pd.Index(own)))
        for fragment, own in zip(fragments, labels, strict=True)
    ]
    first = next((fragment for fragment in fragments if fragment.axes.member), fragments[0])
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


def _renumbered_if_lagged(labels: list[np.ndarray], run: Axis) -> list[np.ndarray]:
    """Number by position where a lagged ensemble gives each run new labels."""
    if any(placement.targets.size > 1 for placement in run.placements):
        return labels
    runs = [int(placement.targets[0]) for placement in run.placements]
    of_run: dict[int, set] = collections.defaultdict(set)
    for position, own in zip(runs, labels, strict=True):
        of_run[position].update(own.tolist())
    every_label, size = set.union(*of_run.values()), max(map(len, of_run.values()))
    if len(every_label) < _LAGGED_LABEL_RATIO * size:
        return labels
    warn(
        f"The member labels change from run to run ({len(every_label)} labels, at most {size} in a "
        f"run), so the members were numbered 0 to {size - 1} in each run. Treat them as "
        "exchangeable, apart from any that every run has, which come first."
    )
    in_every_run = set.intersection(*of_run.values())
    order = {key: sorted(in_every_run) + sorted(own - in_every_run) for key, own in of_run.items()}
    return [
        np.array([order[position].index(member) for member in own.tolist()])
        for position, own in zip(runs, labels, strict=True)
    ]
