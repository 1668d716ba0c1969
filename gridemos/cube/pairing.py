"""Line observations and other fields up with the cases of a forecast."""

from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.axes import (
    Axes,
    find_axes,
    observation_times,
    period_ends,
    require_unique,
    warn_of_guessed_time,
)
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import Labelled, TimeNames, coordinate, find_member, find_time_names
from gridemos.cube.cf.units import convert
from gridemos.cube.cf.valid_range import mask_implausible
from gridemos.cube.comparability import check_observations
from gridemos.cube.description import Description, description_of, meaning_of
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import Array, from_canonical
from gridemos.cube.remedies import by_set_axes, by_xarray
from gridemos.cube.space.axis_matching import OBSERVATIONS
from gridemos.cube.space.locations import values_at_locations
from gridemos.cube.time.instants import as_instants, format_span, positions_in
from gridemos.cube.time.late_observations import TIME_TOLERANCE, USE_TOLERANCE, check_near_misses
from gridemos.errors import Either, InputError, Option


def pair(
    observations: Labelled, like: Labelled | Description, *, require_overlap: bool = True
) -> xr.DataArray:
    """The observation of each case of ``like``, in its units; NaN where there is none."""
    like = description_of(like)
    observed = comparable_observations(observations, like)
    paired = align_with_cases(observed, like, what=OBSERVATIONS, require_overlap=require_overlap)
    return like.labelled(paired[0])


def comparable_observations(observations: Labelled, like: Description) -> xr.DataArray:
    """The one observed variable, in the units of ``like`` and without impossible values."""
    observed = _one_variable(observations, like.quantity.name)
    meaning = meaning_of(observed)
    check_observations(observed, meaning, like)
    # Missing-value codes are exact only before a conversion, and a valid range needs units.
    observed = convert(
        mask_implausible(observed, meaning.quantity), like.quantity.units, like.quantity.known
    )
    return observed if meaning.quantity.units else mask_implausible(observed)


def align_with_cases(
    field: xr.DataArray,
    like: Description,
    *,
    what: str,
    require_overlap: bool = True,
    static: bool = False,
) -> tuple[xr.Variable, np.ndarray]:
    """A field by valid time, or shaped like the forecast, on the cases and chunks of a cube.

    Also gives the runs × leads for which the field has a time step. With ``static``, a field
    that has no time dimension holds for every run and lead. Observations pair by the ends of their
    periods, and other fields by their labels.
    """
    cases, axes, chunks = like.cases, like.axes, like.chunks
    if field.dtype.kind != "f":
        field = field.astype("f8")
    names = find_time_names(field)
    time_dims: tuple[str | None, ...]
    if static and time_dependence(field, axes) != "varying":
        time_dims, index = (None,), [np.zeros(axes.issue_time.shape, np.intp)]
    else:
        time_dims, index = _time_index(field, names, axes, cases, what)
    overlap = np.all([rows >= 0 for rows in index], axis=0)
    if require_overlap and not overlap.any():
        raise InputError(
            f"No overlap in time: the forecasts are valid {format_span(axes.period_end)} and the "
            f"{what} cover {format_span(_valid_times(field, names))}, with no instant in common. "
            f"Check the periods, the time zone, the lead, and which time is the issue time.",
            (" ", USE_TOLERANCE) if what == OBSERVATIONS else (),
        )

    located = values_at_locations(field, like, what=what)
    space = (*axes.extra, *axes.location)
    wanted = (*time_dims, *space)
    data = located.transpose(*(dim for dim in wanted if dim in located.dims)).data
    data = data[tuple(slice(None) if dim in located.dims else None for dim in wanted)]
    if what == OBSERVATIONS and axes.timed and len(time_dims) == 1:
        times, tolerance = _valid_times(field, names).ravel(), field.attrs.get(TIME_TOLERANCE)
        if times.size == len(data):
            data = check_near_misses(times, data, axes.period_end, tolerance)
    data = _take_times(data, index, tuple(chunks.get(dim or "") for dim in axes.case_dims[:2]))
    shape = (*overlap.shape, *(cases.sizes[dim] for dim in space))
    if data.shape != shape:
        data = np.broadcast_to(data, shape)
    variable = from_canonical(data, axes).transpose(*cases.dims)
    if chunks and (variable.chunks is not None or variable.ndim):
        variable = variable.chunk({dim: chunks[str(dim)] for dim in variable.dims})
    return variable, overlap


def _one_variable(observations: Labelled, name: str | None) -> xr.DataArray:
    if isinstance(observations, xr.Dataset):
        observations = fold_bounds(observations)
        names = [name] if name in observations.data_vars else list(observations.data_vars)
        if len(names) != 1:
            raise InputError(
                f"The observations hold {names}. Pass one of them, ",
                Either("as obs[name].", ("with ", Option("obs_variable"), ".")),
            )
        observations = observations[names[0]]
    if not isinstance(observations, xr.DataArray):
        raise InputError(
            f"The observations are a {type(observations).__name__}, not a DataArray. "
            f"gridemos.open_observations makes one from a file or a pandas frame."
        )
    member = find_member(observations)
    if member is None:
        return observations
    if observations[member].size > 1:
        raise InputError(
            f"The observations have {observations[member].size} members along {member!r}. "
            f"Select one, and check that forecast and observations are not swapped."
        )
    if member in observations.dims:
        return observations.isel({member: 0}, drop=True)
    return observations.drop_vars(member)


def time_dependence(field: xr.DataArray, axes: Axes) -> Literal["varying", "undated", "static"]:
    """How a predictor field relates to the runs and leads of a forecast with these ``axes``.

    It is "varying" if it has a time dimension, or one date and a lead: a forecast for that date
    alone. It is "undated" if members or a lead show it to be a forecast, but nothing says for
    when. That serves the runs that it is given with, and must not be kept for later ones.
    """
    names = find_time_names(field)
    if (
        any(coordinate(field, name).ndim for name in names[:3] if name)
        or (names.lead and (names.issue or names.valid))
        or {axes.run, axes.lead} & set(field.dims)
    ):
        return "varying"
    return "undated" if names.lead or find_member(field) in field.dims else "static"


def _valid_times(field: xr.DataArray, names: TimeNames) -> np.ndarray:
    if names.valid:
        times = as_instants(field[names.valid])[0]
        return period_ends(field, names)[1] if times.ndim < 2 else times
    axes = find_axes(field)
    return axes.valid_time if axes.timed else axes.issue_time


def _time_index(
    field: xr.DataArray, names: TimeNames, axes: Axes, cases: xr.DataArray, what: str
) -> tuple[tuple[str | None, ...], list[np.ndarray]]:
    """The field's time dimensions, and along each the row for every run and lead."""
    lead_dims = set(coordinate(field, names.lead).dims) if names.lead else set()
    by_end = what == OBSERVATIONS
    wanted = axes.period_end if by_end else axes.valid_time
    valid_dims = set(coordinate(field, names.valid).dims) if names.valid else None
    if valid_dims == {axes.run} and axes.lead in field.dims and not (names.lead or names.issue):
        # A field on the forecast's own run and lead dimensions counts time as the forecast does.
        return (axes.run, axes.lead), _rows_by_shape(field, cases, axes, what)
    if axes.timed and valid_dims is not None and len(valid_dims) < 2 and lead_dims <= valid_dims:
        warn_of_guessed_time(axes.names)
        dim, times, calendar = (period_ends if by_end else observation_times)(field, names)
        return (dim,), [_rows_by_time(times, dim, calendar, wanted, axes, what)]

    own = find_axes(field)
    if axes.timed and own.timed and not (own.run and own.lead):
        dim, times = own.run or own.lead, own.period_end if by_end else own.valid_time
        return (dim,), [_rows_by_time(times.ravel(), dim, own.calendar, wanted, axes, what)]
    if axes.timed and own.timed:
        check_calendars(own.calendar, axes, what)
        leads = (own.end_leads, axes.end_leads) if by_end else (own.leads, axes.leads)
        columns = positions_in(*leads)
        rows = [
            positions_in(own.issue_time[:, column], axes.issue_time[:, lead])
            for lead, column in enumerate(columns)
        ]
        return (own.run, own.lead), list(np.broadcast_arrays(np.stack(rows, axis=1), columns))
    return (axes.run, axes.lead), _rows_by_shape(field, cases, axes, what)


def check_calendars(calendar: str, axes: Axes, what: str) -> None:
    """Times of different calendars cannot be compared."""
    if calendar != axes.calendar:
        raise InputError(
            f"The forecast uses the {axes.calendar} calendar and the {what} the {calendar} one. "
            "Bring them to one with ",
            (by_xarray(".convert_calendar(...)"), "."),
        )


def _rows_by_time(
    times: np.ndarray, dim: str | None, calendar: str, wanted: np.ndarray, axes: Axes, what: str
) -> np.ndarray:
    check_calendars(calendar, axes, what)
    require_unique(times, f"in the {what}", dim)
    return positions_in(times, wanted)


def _rows_by_shape(
    field: xr.DataArray, cases: xr.DataArray, axes: Axes, what: str
) -> list[np.ndarray]:
    """Where one side has no full time labels, the field must share the forecast's dimensions."""
    if axes.names.issue and not axes.timed and axes.run not in field.dims:
        raise missing_lead(axes)
    rows = []
    for dim in (axes.run, axes.lead):
        if dim is None:
            rows.append(np.zeros(1, int))
        elif dim in field.indexes and dim in cases.indexes:
            require_unique(field.indexes[dim].to_numpy(), f"in the {what}", dim)
            rows.append(field.indexes[dim].get_indexer(cases.indexes[dim]))
        elif field.sizes.get(dim) == cases.sizes[dim]:
            rows.append(np.arange(cases.sizes[dim]))
        else:
            raise InputError(
                f"The {what} {dict(field.sizes)} are neither indexed by valid time nor shaped "
                f"like the forecast {dict(cases.sizes)}. Give both a coordinate of dates."
            )
    return list(np.broadcast_arrays(rows[0][:, None], rows[1]))


def missing_lead(axes: Axes) -> InputError:
    """The error for a cube that has issue times alone."""
    return InputError(
        f"The forecast has issue times in {axes.names.issue!r} but no lead, so its valid times are "
        "unknown. Give it with ",
        (by_set_axes(lead="24h"), " or "),
        Either(".emos.set_axes(lead=<coordinate>).", (Option("lead"), " <coordinate>.")),
    )


def _take_times(
    data: Array, index: list[np.ndarray], chunks: tuple[tuple[int, ...] | None, ...]
) -> Array:
    """Replace the leading time axes of ``data`` by runs × leads."""
    shape, source_shape = index[0].shape, data.shape[: len(index)]
    found = all((rows >= 0).all() for rows in index)
    if found and np.array_equal(
        np.ravel_multi_index(index, source_shape).ravel(), np.arange(np.prod(source_shape))
    ):
        if source_shape == shape:
            return data
        if len(index) == 1 and 1 in shape:
            return data[:, None] if shape[1] == 1 else data[None]
    if any(chunks) and not isinstance(data, da.Array):
        # Chunk the field before its times are repeated for every lead, or the graph holds copies.
        data = da.from_array(data, chunks=("auto",) * len(index) + (-1,) * (data.ndim - len(index)))
    if not isinstance(data, da.Array):
        return take_blocks(data, index)
    wanted = tuple(sizes or "auto" for sizes in chunks) + data.chunks[len(index) :]
    sizes = da.core.normalize_chunks(wanted, shape + data.shape[len(index) :], dtype=data.dtype)
    return take_blocks(data, index, sizes[:2])
