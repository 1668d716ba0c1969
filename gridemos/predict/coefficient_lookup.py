"""Find, for each case of a new forecast, the coefficients that it should use."""

import dask.array
import numpy as np
import xarray as xr

from gridemos.core.fitting import Status
from gridemos.cube.axes import Axes, find_axes
from gridemos.cube.cf.bounds import fold_bounds
from gridemos.cube.cf.names import split_space
from gridemos.cube.description import Description
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import Array
from gridemos.cube.pairing import check_calendars
from gridemos.cube.remedies import by_set_axes
from gridemos.cube.space.locations import match_levels, match_locations
from gridemos.cube.space.positions import nearest_locations, space_of
from gridemos.cube.time.instants import DAY, format_duration, format_span, positions_in
from gridemos.errors import InputError, Option, warn
from gridemos.fit.coefficients import SITE_BIAS
from gridemos.model.groups import GROUP
from gridemos.model.options import verb
from gridemos.model.specification import Specification

_STALE_AFTER = 7 * DAY
_MAP_BYTES = 2**20


def coefficients_for(
    description: Description,
    coefficients: xr.Dataset,
    names: list[str],
    spec: Specification,
    *,
    keep_locations: bool = False,
) -> dict[str, xr.Variable]:
    """The named variables on the dimensions of the cases, or on their own locations."""
    axes = description.axes
    coefficients = fold_bounds(coefficients)
    fitted = find_axes(coefficients[names[-1]])
    rows, columns = runs_and_leads_for(axes, coefficients, fitted, spec)

    variables = {}
    located = _at_locations(coefficients, names, description, spec, keep_locations)
    for name, variable in located.items():
        variable = _at_times(variable, fitted, axes, (rows, columns), description.chunks)
        space = [dim for dim in variable.dims if dim not in (axes.run, axes.lead, GROUP)]
        variables[name] = variable.squeeze([dim for dim in space if variable.sizes[dim] == 1])
    return variables


def runs_and_leads_for(
    axes: Axes, coefficients: xr.Dataset, fitted: Axes, spec: Specification
) -> tuple[np.ndarray, np.ndarray]:
    """The run of the coefficients for each run and lead, and their lead for each lead; or -1."""
    columns = _match_leads(fitted, axes, spec)
    if spec.static:
        _check_training_period(coefficients, axes, spec)
        return np.zeros((1, columns.size), np.intp), columns
    return _newest_runs(fitted, axes, columns, spec), columns


def _match_leads(fitted: Axes, axes: Axes, spec: Specification) -> np.ndarray:
    """For each lead of the forecast, that of the coefficients; -1 where they lack it."""
    known, wanted = fitted.leads, axes.leads
    unstated = np.isnat(known).all(), axes.lead_assumed or np.isnat(wanted).all()
    if spec.static and known.size == 1 and any(unstated):
        if not all(unstated):
            warn(
                f"The {'coefficients do' if unstated[0] else 'forecast does'} not state a lead, so "
                "it was taken to be the same for both. State it with ",
                (by_set_axes(lead=...), "."),
            )
        return np.zeros(wanted.size, np.intp)
    columns = positions_in(known, wanted)
    if (columns < 0).any():
        trained = [format_duration(lead) for lead in known[~np.isnat(known)]]
        if unstated[1]:
            raise InputError(
                f"The coefficients are for the leads {trained} and the forecast states none. "
                "State it with ",
                (by_set_axes(lead=...), "."),
            )
        lacking = [format_duration(lead) for lead in wanted[columns < 0]]
        message = f"The coefficients are for the leads {trained}, not for {lacking}"
        if (columns < 0).all():
            raise InputError(f"{message}. Fit those leads.")
        warn(f"{message}. The prediction is NaN there.")
    return columns


def _newest_runs(fitted: Axes, axes: Axes, columns: np.ndarray, spec: Specification) -> np.ndarray:
    """Runs × leads: the newest coefficients not issued later, at the same time of day if any."""
    if not fitted.timed or not axes.timed:
        raise InputError(
            "Rolling coefficients are chosen by issue time, and the forecast or the coefficients "
            "have none. Keep their time coordinates, or use ",
            (by_set_axes(issue_time=...), "."),
        )
    check_calendars(fitted.calendar, axes, "coefficients")
    rows = np.full(axes.issue_time.shape, -1)
    age = np.zeros(rows.shape, "m8[ns]")
    for lead in np.flatnonzero(columns >= 0):
        known, wanted = fitted.issue_time[:, columns[lead]], axes.issue_time[:, lead]
        known_clock, wanted_clock = (time.astype("m8[ns]") % DAY for time in (known, wanted))
        for clock in np.unique(wanted_clock):
            same = known_clock == clock
            pool = np.flatnonzero(same if same.any() else ~same)
            pool = pool[np.argsort(known[pool])]
            mine = wanted_clock == clock
            rank = np.searchsorted(known[pool], wanted[mine], "right") - 1
            rows[mine, lead] = np.where(rank < 0, -1, pool[rank])
        age[:, lead] = np.where(rows[:, lead] < 0, 0 * DAY, wanted - known[rows[:, lead]])

    early = (rows < 0) & (columns >= 0)
    if early.any():
        message = (
            f"The runs of {format_span(axes.issue_time[early])} come before their first "
            f"coefficients (fitted for {format_span(fitted.issue_time)}), which were trained on "
            f"observations not known then"
        )
        if (rows < 0).all():
            raise InputError(f"{message}. Fit those runs, or use ", verb("calibrate"), ".")
        warn(f"{message}. The prediction is NaN there.")
    if (age % DAY > 0 * DAY).any():
        warn(
            f"No coefficients were fitted at the time of day of the runs of "
            f"{format_span(axes.issue_time[age % DAY > 0 * DAY])}. They take those of another "
            f"hour, whose errors may differ. Fit runs of that hour too."
        )
    _warn_if_stale(age.max(), min(_STALE_AFTER, spec.window * DAY if spec.window else _STALE_AFTER))
    return rows


def _warn_if_stale(age: np.timedelta64, limit: np.timedelta64) -> None:
    if age > limit:
        warn(
            f"The coefficients are stale: up to {age / DAY:.0f} days older than the run that uses "
            f"them. Fit again on recent runs."
        )


def _check_training_period(coefficients: xr.Dataset, axes: Axes, spec: Specification) -> None:
    if not axes.timed or "training_end" not in coefficients.attrs:
        return
    start, end = (
        np.datetime64(coefficients.attrs[key], "ns") for key in ("training_start", "training_end")
    )
    seen = axes.period_end <= end
    early = axes.issue_time < end + spec.obs_delay
    if early.any():
        on = "these runs or later ones" if seen.any() else "observations not known at issue time"
        warn(
            f"The coefficients were trained on {on}: their observations cover "
            f"{format_span(np.array([start, end]))} and the runs were issued "
            f"{format_span(axes.issue_time[early])}. Scores will look too good; use ",
            (verb("calibrate"), " for a fair hindcast."),
        )
    _warn_if_stale(axes.issue_time.max() - end, max(_STALE_AFTER, np.timedelta64(end - start)))


def _at_locations(
    coefficients: xr.Dataset, names: list[str], like: Description, spec: Specification, keep: bool
) -> dict[str, xr.Variable]:
    """Each variable on the forecast's levels and locations. Regional ones apply anywhere."""
    fitted = coefficients[[name for name in names if name != SITE_BIAS]]
    fill = {name: int(Status.FAILED) for name in names if coefficients[name].dtype.kind == "i"}
    if spec.pooling == "regional":
        fitted = fitted.drop_vars(_labels_of_one_site(fitted))
    elif spec.pooling == "nearest":
        fitted = _from_nearest(fitted, fitted[names[-1]], like.cases)
    match = match_levels if keep else match_locations
    try:
        fitted = match(fitted, like, what="coefficients", fill=fill)
    except InputError as error:
        if spec.pooling in ("regional", "nearest") or spec.adaptive:
            raise
        raise InputError(
            ("Coefficients from ", Option("pooling", spec.pooling)),
            " serve only the locations that they were trained on; those from ",
            (Option("pooling", "regional"), " or 'nearest' serve any. ", error.parts),
        ) from None
    variables = {str(name): array.variable for name, array in fitted.data_vars.items()}
    if spec.site_bias:
        try:
            bias = match_locations(coefficients[SITE_BIAS], like, what="site biases").variable
        except InputError:
            warn("The site bias is unknown away from the trained locations, so none was removed.")
            bias = xr.full_like(variables[names[-1]], np.nan, dtype="f8")
        variables[SITE_BIAS] = bias
    return variables


def _labels_of_one_site(fitted: xr.Dataset) -> list[str]:
    """The scalar coordinates of a site that was selected before the fit: not times or levels."""
    scalars = [str(name) for name, coord in fitted.coords.items() if not coord.ndim]
    return list(split_space(fitted, [*scalars, "station"])[1][:-1])


def _from_nearest(fitted: xr.Dataset, status: xr.DataArray, cases: xr.DataArray) -> xr.Dataset:
    """Give each of the forecast's locations the coefficients of the nearest trained one."""
    own, wanted = space_of(status)[1], space_of(cases)[1]
    if not own:
        return fitted
    nearest = nearest_locations(status, cases)[:, 0].reshape([cases.sizes[dim] for dim in wanted])
    points = np.unravel_index(np.maximum(nearest, 0), [status.sizes[dim] for dim in own])
    points = tuple(np.where(nearest < 0, -1, index) for index in points)
    chunks = dask.array.core.normalize_chunks("auto", nearest.shape, _MAP_BYTES, nearest.dtype)
    variables = {}
    for name, array in fitted.data_vars.items():
        source = array.variable.transpose(..., *own)
        others = source.dims[: -len(own)]
        data = _take(source.data, points, chunks, axis=len(others))
        variables[name] = xr.Variable((*others, *wanted), data)
    coords = {name: c.variable for name, c in fitted.coords.items() if not set(c.dims) & set(own)}
    coords |= {name: c.variable for name, c in cases.coords.items() if set(c.dims) & set(wanted)}
    return xr.Dataset(variables, coords)


def _take(data: Array, index: tuple[np.ndarray, ...], chunks: tuple | None, axis: int) -> Array:
    fill = int(Status.FAILED) if data.dtype.kind == "i" else np.nan
    return take_blocks(data, index, chunks, axis=axis, fill=fill)


def _at_times(
    variable: xr.Variable,
    fitted: Axes,
    axes: Axes,
    index: tuple[np.ndarray, np.ndarray],
    chunks: dict[str, tuple[int, ...]],
) -> xr.Variable:
    """Replace the coefficients' runs and leads by the forecast's."""
    own = (fitted.run, fitted.lead)
    variable = variable.transpose(*filter(None, own), ...)
    rest = tuple(dim for dim in variable.dims if dim not in own)
    data = variable.data[tuple(slice(None) if dim else None for dim in own)]
    rows, columns = np.broadcast_arrays(*index)
    static = len(rows) < len(axes.issue_time)
    dims = (None if static else axes.run, axes.lead)
    unchanged = data.shape[:2] == rows.shape and np.array_equal(
        (rows, columns), np.indices(rows.shape)
    )
    if not unchanged:
        sizes = tuple(chunks.get(dim or "", (n,)) for dim, n in zip(dims, rows.shape, strict=True))
        data = _take(data, (rows, columns), sizes, axis=0)
    data = data[tuple(slice(None) if dim else 0 for dim in dims)]
    return xr.Variable((*filter(None, dims), *rest), data)
