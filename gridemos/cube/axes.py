"""What each dimension of a cube means, and when each of its cases was issued and is valid."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gridemos.cube.cf.names import (
    ISSUE_NAMES,
    MEMBER_NAMES,
    PLAIN_TIME_NAMES,
    VALID_NAMES,
    Labelled,
    TimeNames,
    coordinate,
    find_member,
    find_time_names,
    main_variable,
    split_space,
)
from gridemos.cube.remedies import by_set_axes, by_xarray
from gridemos.cube.time.instants import (
    DAY,
    STANDARD_CALENDAR,
    as_durations,
    as_instants,
    format_duration,
    format_span,
)
from gridemos.cube.time.periods import Period, period_of
from gridemos.errors import Either, InputError, Message, warn

#: The dimension of member statistics. It is neither time nor space.
STATISTIC = "statistic"
#: The member dimension of a forecast made by `from_moments`, whose two values are no members.
MOMENT_PAIR = "moment_pair"


@dataclass(frozen=True, eq=False)
class Axes:
    """Which of a cube's dimensions hold the members, runs, leads, levels and locations.

    The time arrays are runs × leads, of length one where the cube has no such dimension, and
    NaT where it does not say.
    """

    member: str | None
    run: str | None
    lead: str | None
    #: Neither time nor location, such as height.
    extra: tuple[str, ...]
    location: tuple[str, ...]
    issue_time: np.ndarray
    valid_time: np.ndarray
    lead_time: np.ndarray
    calendar: str
    #: The cube has valid times alone, so a lead of one day stands in.
    lead_assumed: bool
    names: TimeNames
    period: Period
    #: How long after its valid time the period of each case ends: zero unless bounds say so.
    to_end: np.ndarray

    @property
    def period_end(self) -> np.ndarray:
        """When the period of each case is over. Observations pair by it, and are known after it."""
        return self.valid_time + self.to_end

    @property
    def end_leads(self) -> np.ndarray:
        """For each lead, the time from issue until its period is over."""
        return self.leads + self.to_end.max(axis=0)

    @property
    def timed(self) -> bool:
        return not np.isnat(self.valid_time).any()

    @property
    def leads(self) -> np.ndarray:
        return self.lead_time[0]

    @property
    def case_dims(self) -> tuple[str | None, ...]:
        """The order that array code expects; None for a run or lead that is no dimension."""
        return (self.run, self.lead, *self.extra, *self.location)

    def at_runs(self, positions: np.ndarray) -> "Axes":
        times = ("issue_time", "valid_time", "lead_time", "to_end")
        return replace(self, **{name: getattr(self, name)[positions] for name in times})


def member_dim(forecast: Labelled) -> str:
    """The dimension of the ensemble members."""
    member = find_member(forecast)
    if member is None or member not in forecast.dims:
        raise missing_members(forecast)
    if member == MOMENT_PAIR:
        raise needs_members("A product, score or plot of the raw ensemble")
    return member


def needs_members(what: Message, remedy: Message = "Calibrate the forecast first.") -> InputError:
    """The error for asking more of a forecast made by `from_moments` than it holds."""
    return InputError(
        what, " needs the members, and the forecast has only their mean and sd. ", remedy
    )


def missing_members(cube: Labelled) -> InputError:
    """The error for a cube that should be an ensemble and is none."""
    return InputError(
        f"No ensemble member dimension among {dict(cube.sizes)}. Name it with ",
        by_set_axes(member=...),
        f", or call it one of {', '.join(MEMBER_NAMES[:4])}. If these are observations, they go ",
        Either("second: forecast.emos.calibrate(observations).", "after --obs."),
    )


def find_axes(obj: Labelled) -> Axes:
    """The axes of an ensemble, of its statistics or of a predictive Dataset."""
    whole = obj
    if isinstance(obj, xr.Dataset) and obj.data_vars:
        # One variable, so that the vertices of bounds do not count as a dimension.
        obj = main_variable(obj)
    member = find_member(obj)
    member = member if member in obj.dims else None
    names = find_time_names(obj)
    issue, valid, lead, calendar = _time_variables(obj, names)
    run_dim, lead_dim = time_dims = _time_dims(obj, issue, valid, lead)
    shape = tuple(obj.sizes[dim] if dim else 1 for dim in time_dims)
    if 0 in obj.sizes.values():
        raise InputError(f"The cube is empty: {dict(obj.sizes)}. Check the selection that made it.")

    def by_run_and_lead(variable: xr.Variable | None, kind: str) -> np.ndarray:
        if variable is None:
            return np.full(shape, "NaT", kind)
        values = variable.values.T if variable.dims == (lead_dim, run_dim) else variable.values
        own = [n if dim in variable.dims else 1 for dim, n in zip(time_dims, shape, strict=True)]
        return np.broadcast_to(values.reshape(own), shape).astype(kind, order="C")

    issue_time, valid_time = by_run_and_lead(issue, "M8[ns]"), by_run_and_lead(valid, "M8[ns]")
    lead_time = by_run_and_lead(lead, "m8[ns]")
    lead_assumed = valid is not None and issue is None and lead is None
    if lead_assumed:
        lead_time = np.full(shape, DAY)
    if issue is not None and valid is not None:
        _check_issue_plus_lead(names, issue_time, valid_time, lead_time)
    if issue is not None and lead is not None:
        valid_time = issue_time + lead_time
    elif issue is not None and valid is not None:
        lead_time = valid_time - issue_time
    elif valid is not None:
        issue_time = valid_time - lead_time

    period = period_of(whole, names)
    to_end = by_run_and_lead(
        xr.Variable((), 0) if period.to_end is None else period.to_end, "m8[ns]"
    )
    rest = [dim for dim in obj.dims if dim not in (member, run_dim, lead_dim, STATISTIC)]
    extra, location = split_space(obj, rest)
    axes = Axes(
        member, run_dim, lead_dim, extra, location,
        issue_time, valid_time, lead_time, calendar, lead_assumed, names, period, to_end,
    )  # fmt: skip
    _check_labels(axes)
    return axes


def _time_variables(
    obj: Labelled, names: TimeNames
) -> tuple[xr.Variable | None, xr.Variable | None, xr.Variable | None, str]:
    """Issue time, valid time and lead as integer nanoseconds, and the calendar."""
    calendar = STANDARD_CALENDAR
    variables: list[xr.Variable | None] = []
    for name in names[:3]:
        if not isinstance(name, str):
            variables.append(None)
            continue
        coord = obj[name]
        if name == names.lead:
            values = as_durations(coord)
        else:
            values, calendar = as_instants(coord)
        variables.append(xr.Variable(coord.dims, values.astype("i8")))
    return variables[0], variables[1], variables[2], calendar


def _time_dims(
    obj: Labelled, issue: xr.Variable | None, valid: xr.Variable | None, lead: xr.Variable | None
) -> tuple[str | None, str | None]:
    """The dimension along which runs follow each other, and that of the leads."""
    known = [variable for variable in (issue, valid, lead) if variable is not None]
    dims = list(dict.fromkeys(str(dim) for variable in known for dim in variable.dims))
    if issue is None and valid is None:
        unlabelled = (*PLAIN_TIME_NAMES, *ISSUE_NAMES, *VALID_NAMES)
        run = next((dim for dim in unlabelled if dim in obj.dims and dim not in dims), None)
        if len(dims) < 2:
            return run, dims[0] if dims else None
    elif not dims:
        return None, None
    elif len(dims) == 1:
        one_run = issue is not None and (
            issue.ndim == 0 or (issue.size > 1 and np.unique(issue.values).size == 1)
        )
        one_valid_time = issue is None and valid is not None and valid.ndim == 0
        repeated_lead = lead is not None and lead.ndim == 0
        if (one_run or one_valid_time) and not repeated_lead:
            return None, dims[0]
        return dims[0], None
    elif len(dims) == 2:
        if lead is not None and lead.ndim == 1:
            return next(dim for dim in dims if dim not in lead.dims), str(lead.dims[0])
        if issue is not None and issue.ndim == 1:
            return str(issue.dims[0]), next(dim for dim in dims if dim not in issue.dims)
    raise InputError(
        f"The times run along {dims}, which is not one dimension of runs and one of leads. "
        "Reshape the cube, or name the coordinates with ",
        (by_set_axes(issue_time=..., lead=...), "."),
    )


def _check_issue_plus_lead(
    names: TimeNames, issue: np.ndarray, valid: np.ndarray, lead: np.ndarray
) -> None:
    wrong = abs(issue + lead - valid) > np.timedelta64(1, "s")
    if wrong.any():
        raise InputError(
            f"{names.issue!r} plus {names.lead!r} is not {names.valid!r}: "
            f"{format_span(issue[wrong][:1])} + {format_duration(lead[wrong][0])} against "
            f"{format_span(valid[wrong][:1])}. Drop the wrong one with ",
            (by_xarray(".drop_vars(...)"), "."),
        )


def _check_labels(axes: Axes) -> None:
    stated = sum(name is not None for name in axes.names[:3])
    if not axes.timed and (stated > 1 or axes.names.valid):
        raise InputError("Some times or leads are missing (NaT). Drop those steps first.")
    if not axes.timed:
        return
    if (axes.lead_time != axes.leads).any():
        raise InputError(
            f"The lead changes along {axes.run!r}. Give the cube one dimension of runs and one of "
            "leads, for example with ",
            (by_xarray(".set_index(...).unstack()"), ", or select one lead."),
        )
    stamps = axes.issue_time if axes.names.issue else axes.valid_time
    require_unique(stamps[:, 0], f"along {axes.run!r}", axes.run)
    require_unique(axes.leads, f"along {axes.lead!r}", axes.lead)


def require_unique(labels: np.ndarray, where: str, dim: str | None) -> None:
    """Refuse duplicate times or leads."""
    if labels.dtype.kind in "mM" and (labels[1:] > labels[:-1]).all():
        return
    unique, counts = np.unique(labels, return_counts=True)
    if unique.size < labels.size:
        repeated = unique[counts > 1]
        first = format_span(repeated[:1]) if labels.dtype.kind == "M" else repeated[0]
        first = format_duration(repeated[0]) if labels.dtype.kind == "m" else first
        raise InputError(
            f"Found duplicate times {where}: {repeated.size} of them, first {first}. "
            "Keep one of each, for example with ",
            (by_xarray(f".drop_duplicates({dim!r})"), "."),
        )


def observation_times(
    observations: Labelled, names: TimeNames | None = None
) -> tuple[str | None, np.ndarray, str]:
    """The time dimension (None for one time), the valid times and the calendar of observations."""
    names = names or find_time_names(observations)
    if names.valid and coordinate(observations, names.valid).ndim < 2:
        times = observations[names.valid]
        instants, calendar = as_instants(times)
        return (str(times.dims[0]) if times.ndim else None), instants.ravel(), calendar
    axes = find_axes(observations)
    if not axes.timed or (axes.run and axes.lead):
        raise InputError(
            f"The observations have no single axis of valid times among "
            f"{dict(observations.sizes)}. Give them a coordinate of dates called 'time'."
        )
    return axes.run or axes.lead, axes.valid_time.ravel(), axes.calendar


def period_ends(
    observations: Labelled, names: TimeNames | None = None
) -> tuple[str | None, np.ndarray, str]:
    """`observation_times`, each moved to the end of the period that its value stands for."""
    dim, times, calendar = observation_times(observations, names)
    to_end = period_of(observations, names).to_end
    return dim, times if to_end is None else times + to_end.values.astype("m8[ns]"), calendar


def warn_of_assumed_lead(axes: Axes) -> None:
    """Say so where a window rests on a lead that the cube does not state."""
    if axes.lead_assumed:
        warn(
            f"The forecast has no lead, so {axes.names.valid!r} was taken as the valid time and a "
            f"lead of at most 24 h was assumed. A longer lead would train on observations that "
            "were not yet known: state it with ",
            (by_set_axes(lead="48h"), "."),
        )


def warn_of_guessed_time(names: TimeNames) -> None:
    """Say so where a plain time beside one lead could be either kind of time."""
    if names.guessed:
        time, kind = (names.issue, "issue") if names.issue else (names.valid, "valid")
        warn(
            f"{time!r} stands beside a single lead and does not say what it is, so it was taken "
            f"as the {kind} time. State it with ",
            (by_set_axes(issue_time=time), " or ", by_set_axes(valid_time=time), "."),
        )
