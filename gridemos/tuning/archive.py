"""An ensemble and its observations, ready to be calibrated many times, and its periods."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gridemos.cube.axes import Axes
from gridemos.cube.description import description_of
from gridemos.cube.remedies import by_set_axes
from gridemos.cube.time.instants import STANDARD_CALENDAR, as_instants
from gridemos.cube.time.late_observations import known_after
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import Either, InputError, Option
from gridemos.fit.member_statistics import further_statistics, member_statistics
from gridemos.fit.training import fit_statistics, training_set
from gridemos.model.specify import specify
from gridemos.predict.prediction import apply_coefficients
from gridemos.tuning.candidates import Candidate, suitable_models
from gridemos.verification.alignment import take
from gridemos.verification.summaries.reduction import block_sizes, in_blocks
from gridemos.verification.weights import Weights, weights_for

Date = str | datetime.date | np.datetime64 | cftime.datetime
#: Issue times from one date to another, both included; ``None`` leaves an end open.
Period = tuple[Date | None, Date | None] | list[Date | None] | slice

_ISO_PREFIX = re.compile(r"\d{4}(-(0[1-9]|1[0-2])(-(0[1-9]|[12]\d|3[01])(T\d\d(:\d\d){0,2})?)?)?")
#: Up to this many cases, statistics and scores stay in memory, which spares Dask's overhead.
_CASES_IN_MEMORY = 500_000
_MOST_BYTES_HELD = 2**30
#: The options that change the member statistics.
_OF_STATISTICS = ("groups", "predictors", "spread_predictors", "pool_labels", "preset")


class Archive:
    """Holds the paired observations, and member statistics that are computed once."""

    def __init__(
        self, forecast: xr.DataArray, observations: xr.DataArray, weights: Weights | None
    ) -> None:
        if not isinstance(forecast, xr.DataArray):
            raise InputError(
                f"Tuning needs the raw ensemble as a DataArray, not a {type(forecast).__name__}."
            )
        self.description = description = description_of(forecast)
        self.forecast = checked_for_running_totals(forecast, observations)
        self.axes = description.axes
        if self.axes.run is None or not self.axes.timed:
            raise InputError(
                f"Tuning needs an archive of dated runs, not {dict(forecast.sizes)}. Open several "
                "weeks of runs, and state their times with ",
                by_set_axes(issue_time=..., lead=...),
                ".",
            )
        self.run: str = self.axes.run
        self.known_after = known_after(observations)
        model, needed = next(iter(suitable_models(description).items()))
        usual = specify(forecast, model=model, **needed)
        observed = description.labelled(training_set(observations, description, usual)[0])
        # Blocks split locations and leads before runs, since every fit needs many runs.
        dims = sorted(observed.dims, key=lambda dim: dim == self.run)
        self._blocks = block_sizes({dim: observed.sizes[dim] for dim in dims})
        self.in_memory = observed.size <= _CASES_IN_MEMORY
        self.observed = self._held(observed)
        self.weights = weights_for(weights, observed)
        self.dates = self.axes.issue_time.min(axis=1).astype("M8[D]")
        names = self.axes.names
        dated = self.run if self.run in names[:2] else names.issue or names.valid
        self._labels = as_instants(forecast[dated])[0]
        self._statistics: dict[tuple, xr.DataArray] = {}

    def _held(self, array: xr.DataArray) -> xr.DataArray:
        """``array`` where many candidates can share it, unless it is too large to keep."""
        if self.in_memory:
            return array.compute()
        if array.chunks is None:
            return in_blocks(array, self._blocks)
        fits = array.nbytes <= _MOST_BYTES_HELD
        return array.copy(deep=False, data=array.data.persist()) if fits else array

    def observed_runs(self) -> np.ndarray:
        """Whether each run has any observation."""
        others = [dim for dim in self.observed.dims if dim != self.run]
        return self.observed.variable.notnull().any(others).values

    def statistics(self, candidate: Candidate) -> xr.DataArray:
        spec = candidate.specification
        key = (
            *(spec.nonnegative, spec.limits, spec.power, further_statistics(spec)),
            all(family.for_nonnegative for family in spec.families),
            *(candidate.position.get(name) for name in _OF_STATISTICS),
        )
        if key not in self._statistics:
            found = member_statistics(self.forecast, spec, median=True)
            self._statistics[key] = self._held(found)
        return self._statistics[key]

    def calibrated(self, candidate: Candidate, runs: np.ndarray) -> xr.Dataset:
        """The forecasts for the ``runs`` marked, each trained on all that was known before it."""
        statistics = self.statistics(candidate)
        labels = None if runs.all() else self._labels[runs]
        coefficients = fit_statistics(
            statistics, self.observed, candidate.specification, runs=labels
        )
        return apply_coefficients(self.at(statistics, runs), coefficients)

    def at(self, labelled: Any, runs: np.ndarray) -> Any:
        """An array or Dataset at the ``runs`` marked."""
        if self.run not in labelled.dims or runs.all():
            return labelled
        return take(labelled, self.run, np.flatnonzero(runs))


def issue_labels(axes: Axes) -> np.ndarray:
    """Each run's issue time in ISO 8601, which sorts as the times do in any calendar."""
    seconds = axes.issue_time.min(axis=1).astype("M8[s]")
    if axes.calendar == STANDARD_CALENDAR:
        return np.datetime_as_string(seconds)
    dates = cftime.num2date(seconds.astype("i8"), "seconds since 1970-01-01", axes.calendar)
    return np.array([date.isoformat() for date in dates])


def runs_in(axes: Axes, period: Period | None, option: str) -> np.ndarray:
    """Whether each run was issued in ``period``. An end such as '2019-06' takes in all of June."""
    labels = issue_labels(axes)
    inside = np.ones(labels.size, bool)
    if period is None:
        return inside
    ends = (period.start, period.stop) if isinstance(period, slice) else period
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(
            Option(option),
            " must be a first and a last issue date, such as (None, '2019-06-30'), "
            f"not {period!r}.",
        )
    if ends[0] is not None:
        inside &= labels >= _as_prefix(ends[0], option)
    if ends[1] is not None:
        last = _as_prefix(ends[1], option)
        inside &= labels.astype(f"U{len(last)}") <= last
    if not inside.any():
        typed = "..".join("" if end is None else str(end) for end in ends)
        given = Either(Option(option, period), Option(option, typed))
        raise InputError("No run lies in ", given, f". They span {span(axes, ~inside)}.")
    return inside


def _as_prefix(date: Date, option: str) -> str:
    if isinstance(date, datetime.datetime) and date.tzinfo:
        date = pd.Timestamp(date).tz_convert(None)
    text = str(date).strip().replace(" ", "T").removesuffix("Z").partition(".")[0]
    if not _ISO_PREFIX.fullmatch(text):
        raise InputError(
            Option(option), f" holds {date!r}. Write dates in UTC, as in '2019-06-30'."
        )
    return text


def runs_after(axes: Axes, selected: np.ndarray, obs_delay: np.timedelta64) -> np.ndarray:
    """The runs issued once every observation of the ``selected`` runs was known."""
    last = axes.period_end[selected].max()
    return (axes.issue_time.min(axis=1) >= last + obs_delay) & (axes.period_end.min(axis=1) > last)


def are_apart(axes: Axes, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of runs are valid in periods that do not meet."""
    one, other = axes.valid_time[first], axes.valid_time[second]
    return bool(one.max() < other.min() or other.max() < one.min())


def span(axes: Axes, runs: np.ndarray) -> str:
    """The first and last issue time of some runs, in words."""
    labels = np.sort(issue_labels(axes)[runs])
    return " to ".join(label[:16].replace("T", " ") for label in labels[[0, -1]])
