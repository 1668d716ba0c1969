"""The leads, locations and labels of a store, and lining each day's run up with them."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import cftime
import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC, Axes, find_axes
from gridemos.cube.cf.bounds import VERTEX_ATTRIBUTE
from gridemos.cube.cf.metadata import cases_of, quantity_of
from gridemos.cube.cf.units import convert, same_units
from gridemos.cube.comparability import same_quantity, warn_if_different
from gridemos.cube.description import meaning_of
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import from_canonical, to_canonical
from gridemos.cube.pairing import check_calendars
from gridemos.cube.space.locations import match_locations
from gridemos.cube.time.instants import (
    STANDARD_CALENDAR,
    as_instants,
    format_duration,
    positions_in,
)
from gridemos.errors import InputError, Message, warn


@dataclass(frozen=True, eq=False)
class RunTemplate:
    """One run's cases, on a run dimension of length one. Other runs differ only in time."""

    cases: xr.DataArray
    #: The coordinate whose time identifies a run: as a rule its issue time.
    key: str

    @classmethod
    def of(cls, statistics: xr.DataArray) -> Self:
        """The template that a store's first forecast sets."""
        cases = cases_of(statistics)
        axes = find_axes(cases)
        times = [name for name in (axes.names.issue, axes.names.valid) if name]
        dated = [name for name in cases.coords if _is_or_bounds(cases, name, times)]
        lead = [name for name in cases.coords if _is_or_bounds(cases, name, [axes.names.lead])]
        cases = cases.drop_vars(
            name
            for name, coord in cases.coords.items()
            if name not in dated + lead
            and (axes.run in coord.dims or (coord.dtype.kind == "M" and not coord.dims))
        )
        cases = cases.isel({axes.run: 0}) if axes.run else cases
        if axes.lead in times:  # each run has valid times of its own, so they cannot be its index
            name = axes.names.lead or "forecast_period"
            if name not in cases.coords:
                stated = (axes.lead, axes.leads, {"standard_name": "forecast_period"})
                cases = cases.assign_coords({name: stated})
            cases = cases.swap_dims({axes.lead: name})
        constant = [name for name in times if np.unique(as_instants(cases[name])[0]).size == 1]
        key = axes.run if axes.run in constant else constant[0]
        run = axes.run or key
        times_by_run = {name: _with_run(cases[name], run, single=name == key) for name in dated}
        position = statistics.dims.index(axes.run) - 1 if axes.run else 0
        bare = cases.drop_vars(dated).expand_dims(run, axis=position)
        return cls(bare.assign_coords(times_by_run), str(key))

    @cached_property
    def axes(self) -> Axes:
        return find_axes(self.cases)

    @property
    def run(self) -> str:
        return str(self.cases[self.key].dims[0])

    @property
    def space(self) -> tuple[str, ...]:
        return (*self.axes.extra, *self.axes.location)

    @cached_property
    def _origin(self) -> np.datetime64:
        return as_instants(self.cases[self.key])[0][0]

    def valid_times(self, keys: np.ndarray) -> np.ndarray:
        """Runs × leads: the times of the observations' rows. See `to_end`."""
        return keys[:, None] + (self.axes.period_end - self.to_end - self._origin)

    @property
    def to_end(self) -> np.timedelta64:
        """How long before the end of its period an observation is labelled, as the forecast is."""
        return self.axes.to_end[0, 0]

    def keys_of(self, axes: Axes) -> np.ndarray:
        """The key of each run of a forecast, which must have one of the store's leads."""
        check_calendars(self.axes.calendar, axes, "store")
        columns = positions_in(self.axes.leads, axes.leads)
        shared = columns >= 0
        if not shared.any():
            raise self.refusal_of_leads(axes, "They share none")
        keys = axes.issue_time[:, shared] - (
            self.axes.issue_time[0, columns[shared]] - self._origin
        )
        if (keys != keys[:, :1]).any():
            raise InputError(
                "The forecast and the store arrange their leads differently, one by issue time "
                "and one by valid time. Give it the layout of the store's first forecast."
            )
        return keys[:, 0]

    def refusal_of_leads(self, axes: Axes, reason: Message) -> InputError:
        """The error for a forecast whose new leads cannot join the store."""
        new = np.setdiff1d(axes.leads, self.axes.leads)
        return InputError(
            f"The forecast has the leads {in_words(new)}, and the store only "
            f"{in_words(self.axes.leads)}. ",
            reason,
            ". Select the store's leads, or start another store.",
        )

    def match(self, forecast: xr.DataArray, axes: Axes) -> xr.DataArray:
        """A forecast in the store's units and on its locations."""
        stored, given = quantity_of(self.cases), quantity_of(forecast)
        if stored.standard_name and given.standard_name and not same_quantity(stored, given):
            raise InputError(
                f"The store is for {stored.standard_name} and the forecast is "
                f"{given.standard_name}. Keep one store a quantity."
            )
        own, new = meaning_of(self.cases, self.axes.period), meaning_of(forecast, axes.period)
        warn_if_different(own, new, "store", self.cases)
        converted = convert(forecast, stored.units, stored.known)
        if stored.units and given.units and not same_units(stored.units, given.units):
            warn(
                f"The forecast is in {given.units} and the store in {stored.units}. It was "
                f"converted, and the prediction is in {stored.units}."
            )
        matched = match_locations(converted, self.cases, what="new runs")
        if lacking := [dim for dim in self.space if dim not in matched.dims]:
            raise InputError(
                f"The store has the dimensions {lacking}, which the forecast lacks. Give it the "
                "layout of the store's first forecast."
            )
        matched.attrs = {**matched.attrs, **stored.variable_attrs()}
        return matched.rename(stored.name)

    def arrange(self, statistics: xr.DataArray) -> xr.Variable:
        """The statistics of a matched forecast on the store's dimensions and leads."""
        axes = find_axes(statistics)
        own = dataclasses.replace(axes, extra=self.axes.extra, location=self.axes.location)
        data = to_canonical(statistics, own)
        columns = positions_in(axes.leads, self.axes.leads)
        if (columns < 0).any():
            warn(
                f"The forecast lacks the leads {in_words(self.axes.leads[columns < 0])} of the "
                "store. They are stored as missing for these runs, and cannot be added later."
            )
        if not np.array_equal(columns, np.arange(axes.leads.size)):
            data = take_blocks(data, columns, ((1,) * columns.size,), axis=2)
        return from_canonical(data, self.axes, (STATISTIC,)).transpose(STATISTIC, *self.cases.dims)

    def label(self, values: xr.Variable, keys: np.ndarray) -> xr.DataArray:
        """Values of the runs ``keys``, with the store's coordinates and quantity."""
        times_by_run = {}
        for name, coord in self.cases.coords.items():
            if self.run in coord.dims:
                instants, calendar = as_instants(coord)
                shifts = (keys - self._origin).reshape(-1, *[1] * (coord.ndim - 1))
                times_by_run[name] = (coord.dims, dates(instants + shifts, calendar), coord.attrs)
        fixed = self.cases.drop_vars(times_by_run).coords
        labelled = xr.DataArray(values, fixed, name=self.cases.name, attrs=self.cases.attrs)
        return labelled.rename(self.cases.name).assign_coords(times_by_run)


def dates(instants: np.ndarray, calendar: str) -> np.ndarray:
    """The dates that `as_instants` made these instants from."""
    if calendar == STANDARD_CALENDAR:
        return instants
    seconds = instants.astype("M8[s]").astype("i8")
    return cftime.num2date(seconds, "seconds since 1970-01-01", calendar=calendar)


def _is_or_bounds(cases: xr.DataArray, name: object, parents: list) -> bool:
    """Whether a coordinate is one of ``parents``, or holds the bounds of one."""
    bounds = {cases[parent].attrs.get("bounds") for parent in parents if parent} - {None}
    vertex_of = cases[name].attrs.get(VERTEX_ATTRIBUTE, "").partition(" ")[0]
    # Bounds that are plain numbers have no time units, so they cannot be shifted to another run.
    usable = cases[name].dtype.kind in "MO" or not any(
        " since " in str(cases[parent].attrs.get("units")) for parent in parents if parent
    )
    return name in parents or (vertex_of in bounds and usable)


def _with_run(coord: xr.DataArray, run: object, *, single: bool) -> tuple:
    """A time coordinate with a run dimension of length one; ``single`` drops its other ones."""
    instants, calendar = as_instants(coord)
    attrs = {key: value for key, value in coord.attrs.items() if key not in ("units", "calendar")}
    if single:
        return (run,), dates(instants.reshape(-1)[:1], calendar), attrs
    return (run, *coord.dims), dates(np.asarray(instants)[None], calendar), attrs


def in_words(leads: np.ndarray) -> str:
    return ", ".join(map(format_duration, leads))
