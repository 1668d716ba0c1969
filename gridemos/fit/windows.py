"""The time rule: which earlier runs a run may train on.

A *target* is a run for which coefficients are fitted, and its *window* the runs that it trains on.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.fitting import Windows
from gridemos.cube.axes import Axes
from gridemos.cube.description import Description
from gridemos.cube.pairing import missing_lead
from gridemos.cube.remedies import by_set_axes, by_xarray
from gridemos.cube.time.instants import DAY, as_instants, format_span, positions_in
from gridemos.errors import InputError, Option
from gridemos.model.specification import Specification

# More days than any archive spans: see `_series_key`.
_DAYS_APART = 2**24


class RunWindows(NamedTuple):
    """Target ``t`` trains on the runs ``order[start[t]:stop[t]]``, oldest first."""

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def runs_used(self, targets: np.ndarray | slice) -> np.ndarray:
        """For every run, whether one of these targets trains on it."""
        size = self.order.size + 1
        opened = np.bincount(self.start[targets], minlength=size)
        closed = np.bincount(self.stop[targets], minlength=size)
        used = np.empty(self.order.size, bool)
        used[self.order] = np.cumsum(opened - closed)[:-1] > 0
        return used


def rolling_windows(
    run_time: np.ndarray, target_time: np.ndarray, waits: np.ndarray, days: int | None
) -> list[RunWindows]:
    """Windows of runs at the target's time of day, whose outcome was known when it was issued.

    There is one for each of ``waits``, a lead plus the delay of the observations. ``days=None``
    reaches back for ever.
    """
    run_key, target_key = _series_key(run_time), _series_key(target_time)
    order = np.argsort(run_key, kind="stable")
    # The age of the newest usable run: the wait rounded up to whole days, and at least one.
    ages, age_of_wait = np.unique(np.maximum(1, -(-waits // DAY)), return_inverse=True)
    newest = target_key - ages[:, None]
    oldest = newest - min(days or _DAYS_APART, _DAYS_APART // 2)
    start, stop = np.searchsorted(run_key[order], (oldest, newest), "right")
    return [RunWindows(order, start[age], stop[age]) for age in age_of_wait]


def _series_key(time: np.ndarray) -> np.ndarray:
    """Sorts runs by time of day and then by date, and rises by one from day to day."""
    day, second = np.divmod(time.astype("M8[s]").astype(np.int64), 86_400)
    return second * _DAYS_APART + day


def refit_times(issue_time: np.ndarray, every: np.timedelta64) -> np.ndarray:
    """The time of the fit that serves each run: the last refit date, at the run's time of day.

    Refit dates count from 1 January 1970, so they are the same whichever runs are at hand.
    """
    return issue_time - issue_time.astype("m8[ns]") // DAY % (every // DAY) * DAY


def training_windows(
    axes: Axes, lead_index: int, *, window: int | None, obs_delay: np.timedelta64
) -> RunWindows:
    """The window of every run of a cube at one lead, in calendar days."""
    issued = axes.issue_time[:, lead_index]
    return rolling_windows(issued, issued, axes.end_leads[[lead_index]] + obs_delay, window)[0]


@dataclass(frozen=True)
class WindowRule:
    """The part of a specification that shapes the windows."""

    length: int | None
    counts_runs: bool
    obs_delay: np.timedelta64
    half_life: float | None

    @property
    def bounded(self) -> bool:
        """Whether the time labels alone say where a window starts."""
        return self.length is not None and not self.counts_runs


@dataclass(frozen=True, eq=False)
class Schedule:
    """The issue times of the runs at hand and of those to fit, each by lead."""

    rule: WindowRule
    run_time: np.ndarray
    target_time: np.ndarray
    leads: np.ndarray
    #: The positions of the runs that get coefficients. A block of the cube does without them.
    targets: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    #: Under ``refit_every`` the target times are refit times, and this is the row of each run's.
    refit_of_run: np.ndarray | None = None

    @property
    def n_targets(self) -> int:
        return len(self.target_time)

    @cached_property
    def _by_lead(self) -> list[RunWindows]:
        rule, runs, targets = self.rule, self.run_time.T, self.target_time.T
        if rule.length is None:  # a static fit has one window, of all runs
            ends = np.array([0]), np.array([len(self.run_time)])
            return [RunWindows(np.argsort(times, kind="stable"), *ends) for times in runs]
        days = rule.length if rule.bounded else None
        waits = self.leads + rule.obs_delay
        if (runs == runs[0]).all() and (targets == targets[0]).all():
            return rolling_windows(runs[0], targets[0], waits, days)
        each_lead = zip(runs, targets, waits[:, None], strict=True)
        return [rolling_windows(*one, days)[0] for one in each_lead]

    def windows(self, leads: slice) -> Windows:
        """The windows for `fit_windows`, with runs and targets counted lead after lead."""
        rule, chosen = self.rule, self._by_lead[leads]
        earlier_runs = np.arange(len(chosen))[:, None] * len(self.run_time)
        order, start, stop = ((each + earlier_runs).ravel() for each in zip(*chosen, strict=True))
        return Windows(
            order=order,
            start=start,
            stop=stop,
            run_time=self.run_time[:, leads].T.ravel().view("i8"),
            issue_time=self.target_time[:, leads].T.ravel().view("i8"),
            max_runs=(rule.length or 0) if rule.counts_runs else 0,
            half_life=rule.half_life or 0.0,
        )

    def runs_needed(self, blocks: list[slice]) -> list[np.ndarray]:
        """For each block of targets the runs that it trains on, at any lead; never none."""
        used = (np.any([w.runs_used(block) for w in self._by_lead], axis=0) for block in blocks)
        return [np.flatnonzero(runs) if runs.any() else np.zeros(1, np.intp) for runs in used]

    def longest_window(self) -> int:
        """The most runs that any target can train on."""
        return max(int((windows.stop - windows.start).max()) for windows in self._by_lead)

    def sizes(self) -> tuple[int, int]:
        """The runs in one window, and in the windows of one day's targets at all leads."""
        longest = max(1, self.longest_window())
        if self.rule.length is None:
            return longest, longest
        runs_a_day = np.unique(self.target_time[:, 0].astype("m8[ns]") % DAY).size
        lead_days = int(np.ptp(self.leads) // DAY)
        return longest, min(len(self.run_time), (longest + lead_days) * runs_a_day)


def training_schedule(description: Description, spec: Specification, runs: Any) -> Schedule:
    """The schedule that fits the runs which the option ``runs`` asks for."""
    if spec.static and runs is not None:
        raise InputError(
            (Option("runs", ...), " picks rolling fits, and ", Option("window", None)),
            " makes one fit on every pair. Leave runs out, and select the training period with ",
            (by_xarray(".sel(...)"), "."),
        )
    axes = description.axes
    return schedule_for(axes, spec, select_runs(description.cases, axes, runs))


def schedule_for(axes: Axes, spec: Specification, targets: np.ndarray) -> Schedule:
    """The schedule that fits the runs at the positions ``targets``."""
    length = _DAYS_APART if spec.adaptive and not spec.static else spec.window
    rule = WindowRule(length, spec.window_unit == "runs", spec.obs_delay, spec.half_life)
    issued = axes.issue_time
    if not axes.timed:
        if axes.names.issue:
            raise missing_lead(axes)
        if not spec.static or spec.half_life or axes.run is None:
            raise InputError(
                f"Training needs the times of the runs, and none of the dimensions "
                f"{[dim for dim in axes.case_dims if dim]} has them. Name the coordinate with ",
                (by_set_axes(issue_time=...), " or ", by_set_axes(valid_time=...), "."),
            )
        issued = np.zeros(issued.shape, "M8[ns]")
    fitted = issued.max(axis=0, keepdims=True) if spec.static else issued[targets]
    if spec.refit_every is None or spec.adaptive:
        return Schedule(rule, issued, fitted, axes.end_leads, targets)
    refits = refit_times(fitted, spec.refit_every)
    _, first, row = np.unique(refits.view("i8"), axis=0, return_index=True, return_inverse=True)
    return Schedule(rule, issued, refits[first], axes.end_leads, targets, row.ravel())


def select_runs(cases: xr.DataArray, axes: Axes, runs: Any) -> np.ndarray:
    """The positions of the runs that the option ``runs`` asks for."""
    count = len(axes.issue_time)
    if runs is None or (isinstance(runs, str) and runs == "all"):
        return np.arange(count)
    if isinstance(runs, str) and runs == "latest":
        return axes.issue_time[:, 0].argmax(axis=0, keepdims=True)
    name = axes.run if axes.run in (axes.names.issue, axes.names.valid) else None
    name = name or axes.names.issue or axes.names.valid
    labels = as_instants(cases[name])[0].ravel() if name else np.array([], "M8[ns]")
    try:
        found, absent = _find_runs(runs, labels, cases[name] if name else None)
    except (InputError, TypeError, KeyError, ValueError):
        raise InputError(
            Option("runs", runs), " is not understood. Give 'latest', dates, or a slice of dates."
        ) from None
    if absent:
        raise InputError(
            f"The forecast has no run {absent}: {name!r} covers {format_span(labels)}. "
            "Give labels that it has, or ",
            (Option("runs", "latest"), "."),
        )
    return np.unique(found)


def _find_runs(runs: Any, labels: np.ndarray, coord: xr.DataArray | None) -> tuple[np.ndarray, str]:
    """The positions of the runs, and words for those that are absent."""
    if isinstance(runs, slice) and coord is not None:
        order = np.argsort(labels)
        found = xr.DataArray(order, {"run": coord.values.ravel()[order]}).sel(run=runs).values
        return found, "" if found.size else f"from {runs.start} to {runs.stop}"
    wanted = np.ravel(runs)
    if wanted.dtype.kind in "biuf":
        raise TypeError("numbers are no dates")
    instants, _ = as_instants(xr.DataArray(wanted if wanted.dtype.kind == "M" else _dates(wanted)))
    found = positions_in(labels, instants)
    return found, f"at {format_span(instants[found < 0])}" if found.min() < 0 else ""


def _dates(labels: np.ndarray) -> np.ndarray:
    """Dates of a model calendar as they are; any others as ISO text."""
    return labels if labels.size and hasattr(labels.flat[0], "calendar") else labels.astype(str)
