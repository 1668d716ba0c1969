"""The runs, leads and members of a joined cube, and where each fragment lies among them."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.cf.names import find_member
from gridemos.cube.time.instants import as_instants
from gridemos.errors import InputError, Option, warn
from gridemos.io.reading.joining.fragments import Axis, Fragment, Placement
from gridemos.io.reading.labelling.coordinates import bound_names
from gridemos.io.reading.labelling.time_units import to_calendar
from gridemos.io.reading.request import READ_AS_OBSERVATIONS, listing

_STANDARD_NAMES = {"issue": "forecast_reference_time", "valid": "time", "lead": "forecast_period"}


def time_axes(fragments: Sequence[Fragment]) -> tuple[Axis, Axis, dict[str, xr.Variable]]:
    """The run axis, the lead axis, and the time coordinates with their bounds."""
    _check_alike(fragments)
    # In a cube of valid times by leads, the issue time differs along each row.
    skewed = [bool((p.axes.issue_time != p.axes.issue_time[:, :1]).any()) for p in fragments]
    by_valid_time = any(skewed)
    row_times = []
    for fragment in fragments:
        times = fragment.axes.valid_time if by_valid_time else fragment.axes.issue_time
        if (times != times[:, :1]).any():
            raise InputError(
                f"{fragment.path} is laid out by issue time and "
                f"{fragments[skewed.index(True)].path} by valid time. Open them separately."
            )
        row_times.append(times[:, 0])
    runs = np.unique(np.concatenate(row_times))
    leads = np.unique(np.concatenate([fragment.axes.leads for fragment in fragments]))

    first = max(fragments, key=lambda fragment: bool(fragment.axes.run) + bool(fragment.axes.lead))
    run_dim, lead_dim, names = _names(first, runs.size, leads.size, by_valid_time)
    rows = [
        Placement(f.axes.run, np.searchsorted(runs, t))
        for f, t in zip(fragments, row_times, strict=True)
    ]
    columns = [Placement(f.axes.lead, np.searchsorted(leads, f.axes.leads)) for f in fragments]
    run, lead = Axis(run_dim, runs.size, rows), Axis(lead_dim, leads.size, columns)

    issue = runs[:, None] - leads if by_valid_time else runs[:, None]
    values = {
        "issue": issue,
        "valid": runs[:, None] if by_valid_time else issue + leads,
        "lead": leads[None],
    }
    spans = {
        "issue": (run_dim, lead_dim if by_valid_time else None),
        "valid": (run_dim, None if by_valid_time else lead_dim),
        "lead": (None, lead_dim),
    }
    bounds = {kind: _bounds(fragments, kind, run, lead) for kind in names}
    if any((offsets != offsets[0]).any() for offsets, _ in bounds.get("lead", {}).values()):
        # The bounds of a lead cannot differ between runs, but those of valid times can.
        names.setdefault("valid", "valid_time")
        bounds["valid"], bounds["lead"] = bounds.get("valid") or bounds["lead"], {}
    coords = {}
    for kind, name in names.items():
        attrs = dict(first.array[name].attrs) if name in first.array.coords else {}
        attrs["standard_name"] = _STANDARD_NAMES[kind]
        attrs.pop("bounds", None)
        fields = {name: (values[kind], attrs)}
        for key, (offsets, vertex_attrs) in bounds[kind].items():
            attrs["bounds"] = key.rpartition("_")[0]
            fields[key] = (values[kind] + offsets, vertex_attrs)
        dims = [dim for dim in spans[kind] if dim]
        pick = tuple(slice(None) if dim else 0 for dim in spans[kind])
        for key, (field, field_attrs) in fields.items():
            data = field[pick] if kind == "lead" else to_calendar(field[pick], first.axes.calendar)
            coords[key] = xr.Variable(dims, data, field_attrs)
    return run, lead, coords


def _check_alike(fragments: Sequence[Fragment]) -> None:
    first = fragments[0]
    for fragment in fragments:
        if fragment.axes.calendar != first.axes.calendar:
            raise InputError(
                f"{first.path} uses the {first.axes.calendar} calendar and {fragment.path} the "
                f"{fragment.axes.calendar} one. Open them separately."
            )
        if fragment.axes.lead_assumed != first.axes.lead_assumed:
            silent, other = (fragment, first) if fragment.axes.lead_assumed else (first, fragment)
            raise InputError(
                f"{other.path} states a lead or an issue time and {silent.path} does not. Leave "
                "one of them out, or give ",
                Option("lead", ...),
                " or ",
                Option("issue_time", ...),
                " for all. Observations ",
                READ_AS_OBSERVATIONS,
            )


def _names(
    first: Fragment, runs: int, leads: int, by_valid_time: bool
) -> tuple[str | None, str | None, dict[str, str]]:
    """The dimensions, and the coordinate of each kind: the file's own wherever they still fit."""
    own = first.axes.names
    names = {kind: name for kind in _STANDARD_NAMES if (name := getattr(own, kind))}
    run_dim, lead_dim = first.axes.run, first.axes.lead
    if (lead_dim is None and leads > 1) or (lead_dim is not None and lead_dim == own.valid):
        lead_dim = names.setdefault("lead", _STANDARD_NAMES["lead"])
    valid_is_run = own.issue is None and (lead_dim is None or by_valid_time)
    if (run_dim is None and runs > 1) or (run_dim and run_dim not in first.array.coords):
        kind = "valid" if valid_is_run else "issue"
        run_dim = names.setdefault(kind, _STANDARD_NAMES[kind])
    elif run_dim is not None and run_dim == own.valid and lead_dim and not by_valid_time:
        run_dim = names.setdefault("issue", _STANDARD_NAMES["issue"])
    return run_dim, lead_dim, names


def _bounds(
    fragments: Sequence[Fragment], kind: str, run: Axis, lead: Axis
) -> dict[str, tuple[np.ndarray, dict]]:
    """How far the start and the end lie from one time coordinate, as runs × leads.

    A missing run gets those usual for its lead.
    """
    vertices = {}
    for index in range(2):
        offsets, found = np.full((run.size, lead.size), "NaT", "m8[ns]"), None
        for fragment, rows, columns in zip(fragments, run.placements, lead.placements, strict=True):
            name, coords = getattr(fragment.axes.names, kind), fragment.array.coords.variables
            key = bound_names(coords[name])[index] if name else ""
            if key in coords:
                found = found or (key, coords[key].attrs)
                ends = [fragment.array[k] for k in (key, name)]
                edge, centre = (c.values if kind == "lead" else as_instants(c)[0] for c in ends)
                sizes = {p.dim: p.targets.size for p in (rows, columns) if p.dim}
                offset = xr.Variable(ends[0].dims, np.asarray(edge - centre, "m8[ns]").view("i8"))
                block = offset.set_dims(sizes).values.reshape(rows.targets.size, -1)
                offsets[np.ix_(rows.targets, columns.targets)] = block.astype("m8[ns]")
        if found:
            usual = offsets[np.isnat(offsets).argmin(axis=0), np.arange(lead.size)]
            usual[np.isnat(usual)] = np.timedelta64(0, "ns")
            vertices[found[0]] = (np.where(np.isnat(offsets), usual, offsets), found[1])
    return vertices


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
