"""The runs and leads of a cube made of pieces, and where each piece lies among them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gridemos.cube.time.instants import as_instants
from gridemos.errors import InputError
from gridemos.io.reading.axis import Axis, Placement
from gridemos.io.reading.coordinates import bound_names
from gridemos.io.reading.pieces import Piece
from gridemos.io.reading.time_units import to_calendar

_STANDARD_NAMES = {"issue": "forecast_reference_time", "valid": "time", "lead": "forecast_period"}


def time_axes(pieces: Sequence[Piece]) -> tuple[Axis, Axis, dict[str, xr.Variable]]:
    """The run axis, the lead axis, and the time coordinates with their bounds."""
    _check_alike(pieces)
    # Only a cube of valid times by leads has runs that are not told by their issue time.
    skewed = [bool((p.axes.issue_time != p.axes.issue_time[:, :1]).any()) for p in pieces]
    by_valid_time = any(skewed)
    stamps = []
    for piece in pieces:
        times = piece.axes.valid_time if by_valid_time else piece.axes.issue_time
        if (times != times[:, :1]).any():
            raise InputError(
                f"{piece.path} is laid out by issue time and {pieces[skewed.index(True)].path} by "
                "valid time. Open them separately."
            )
        stamps.append(times[:, 0])
    runs = np.unique(np.concatenate(stamps))
    leads = np.unique(np.concatenate([piece.axes.leads for piece in pieces]))

    first = max(pieces, key=lambda piece: bool(piece.axes.run) + bool(piece.axes.lead))
    run_dim, lead_dim, names = _names(first, runs.size, leads.size, by_valid_time)
    run = Axis(run_dim, runs.size, [
        Placement(piece.axes.run, np.searchsorted(runs, times))
        for piece, times in zip(pieces, stamps, strict=True)
    ])  # fmt: skip
    lead = Axis(lead_dim, leads.size, [
        Placement(piece.axes.lead, np.searchsorted(leads, piece.axes.leads)) for piece in pieces
    ])  # fmt: skip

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
    coords = {}
    for role, name in names.items():
        attrs = dict(first.array[name].attrs) if name in first.array.coords else {}
        attrs["standard_name"] = _STANDARD_NAMES[role]
        fields = {name: (values[role], attrs)}
        fields |= _bounds(pieces, role, run, lead, values[role])
        dims = [dim for dim in spans[role] if dim]
        pick = tuple(slice(None) if dim else 0 for dim in spans[role])
        for key, (field, field_attrs) in fields.items():
            data = field[pick] if role == "lead" else to_calendar(field[pick], first.axes.calendar)
            coords[key] = xr.Variable(dims, data, field_attrs)
    return run, lead, coords


def _check_alike(pieces: Sequence[Piece]) -> None:
    first = pieces[0]
    for piece in pieces:
        if piece.axes.calendar != first.axes.calendar:
            raise InputError(
                f"{first.path} uses the {first.axes.calendar} calendar and {piece.path} the "
                f"{piece.axes.calendar} one. Open them separately."
            )
        if piece.axes.lead_assumed != first.axes.lead_assumed:
            silent, other = (piece, first) if piece.axes.lead_assumed else (first, piece)
            raise InputError(
                f"{other.path} states a lead or an issue time and {silent.path} does not. Leave "
                "one of them out, or give lead= or issue_time= for all. Observations are read by "
                "open_observations."
            )


def _names(
    first: Piece, runs: int, leads: int, by_valid_time: bool
) -> tuple[str | None, str | None, dict[str, str]]:
    """The dimensions, and the coordinate of each role: the file's own wherever they still fit."""
    own = first.axes.names
    names = {role: name for role in _STANDARD_NAMES if (name := getattr(own, role))}
    run_dim, lead_dim = first.axes.run, first.axes.lead
    if (lead_dim is None and leads > 1) or (lead_dim is not None and lead_dim == own.valid):
        lead_dim = names.setdefault("lead", _STANDARD_NAMES["lead"])
    valid_is_run = own.issue is None and (lead_dim is None or by_valid_time)
    if (run_dim is None and runs > 1) or (run_dim and run_dim not in first.array.coords):
        role = "valid" if valid_is_run else "issue"
        run_dim = names.setdefault(role, _STANDARD_NAMES[role])
    elif run_dim is not None and run_dim == own.valid and lead_dim and not by_valid_time:
        run_dim = names.setdefault("issue", _STANDARD_NAMES["issue"])
    return run_dim, lead_dim, names


def _bounds(
    pieces: Sequence[Piece], role: str, run: Axis, lead: Axis, centres: np.ndarray
) -> dict[str, tuple[np.ndarray, dict]]:
    """The folded bounds of one time coordinate. A missing run gets those usual for its lead."""
    vertices = {}
    for index in range(2):
        offsets, found = np.full((run.size, lead.size), "NaT", "m8[ns]"), None
        for piece, rows, columns in zip(pieces, run.placements, lead.placements, strict=True):
            name, coords = getattr(piece.axes.names, role), piece.array.coords.variables
            key = bound_names(coords[name])[index] if name else ""
            if key in coords:
                found = found or (key, coords[key].attrs)
                ends = [piece.array[k] for k in (key, name)]
                edge, centre = (c.values if role == "lead" else as_instants(c)[0] for c in ends)
                sizes = {p.dim: p.targets.size for p in (rows, columns) if p.dim}
                offset = xr.Variable(ends[0].dims, np.asarray(edge - centre, "m8[ns]").view("i8"))
                block = offset.set_dims(sizes).values.reshape(rows.targets.size, -1)
                offsets[np.ix_(rows.targets, columns.targets)] = block.astype("m8[ns]")
        if found:
            usual = offsets[np.isnat(offsets).argmin(axis=0), np.arange(lead.size)]
            usual[np.isnat(usual)] = np.timedelta64(0, "ns")
            vertices[found[0]] = (centres + np.where(np.isnat(offsets), usual, offsets), found[1])
    return vertices
