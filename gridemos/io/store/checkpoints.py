"""The states of the adaptive estimator in a store, from which an update replays the recent runs.

A *checkpoint* is the state of one time of day after one of its runs. An update goes on from the
newest that nothing new has outdated, so a late observation leaves no trace of having been late.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import xarray as xr

from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.scan import State, runs_needed, state_sizes
from gridemos.cube.axes import STATISTIC
from gridemos.cube.description import description_of
from gridemos.cube.indexing import as_indexer, take_blocks
from gridemos.cube.time.instants import DAY
from gridemos.errors import InputError
from gridemos.fit.adaptive.model import seconds
from gridemos.fit.adaptive.training import (
    Resumption,
    design_for,
    fit_adaptive,
    sample_of,
    scanned_axes,
)
from gridemos.fit.coefficients import label_coefficients
from gridemos.fit.member_statistics import Statistics
from gridemos.io.store.contents import STATES, STATISTICS, open_rows, row_times
from gridemos.io.store.retention import GRACE, present
from gridemos.io.store.run_template import dates
from gridemos.io.store.stored_model import StoredModel
from gridemos.io.store.transaction import Transaction

_TIME, _LEAD = "checkpoint", "sorted_lead"
_FIELDS = ("local_state", "pool_sums", "pool_awaited")
# One checkpoint is renewed weekly, to keep replays short. Two more are three weeks apart, so that
# an observation still counts if it comes 24 days late.
_OFTEN, _SELDOM = 7 * DAY, 21 * DAY
_MOST_BYTES_IN_MEMORY = 2**28


@dataclass(frozen=True, eq=False)
class Checkpoints:
    """Those that a store should hold once it has the runs ``keys``."""

    change: Transaction
    model: StoredModel
    keys: np.ndarray

    @cached_property
    def _design(self) -> Design:
        return design_for(description_of(self.model.template.cases), self.model.spec)

    def _last_of_each_series(self, among: np.ndarray) -> np.ndarray:
        newest_first = np.sort(among)[::-1]
        return newest_first[np.unique(_clock(newest_first), return_index=True)[1]]

    @cached_property
    def _by_date(self) -> list[np.ndarray]:
        """The runs to hold a state of, for each of the fixed dates from the oldest on."""
        now = present(self.keys) - GRACE
        seldom, often = (now - now.astype("m8[ns]") % period for period in (_SELDOM, _OFTEN))
        limits = seldom - _SELDOM, seldom, often
        return [self._last_of_each_series(self.keys[self.keys <= limit]) for limit in limits]

    def _seen_by(self, checkpoints: np.ndarray) -> np.ndarray:
        same = _clock(self.keys)[:, None] == _clock(checkpoints)
        return (same & (self.keys[:, None] <= checkpoints)).any(axis=1)

    def runs_after(self, checkpoints: np.ndarray | None = None) -> np.ndarray:
        """Which runs a replay from these checkpoints reads; by default from the oldest."""
        done = self._seen_by(self._by_date[0] if checkpoints is None else checkpoints)
        order, needed = np.argsort(self.keys), np.empty(self.keys.size, bool)
        times = seconds(self.keys[order])
        needed[order] = runs_needed(
            self._design, times, done[order], ~done[order], every_series=True
        )
        return needed

    def drop_outdated(self, new_runs: np.ndarray, new_observations: np.ndarray) -> None:
        """Forget the states that should have seen these. One whose past is pruned has to stay."""
        contents, axes = self.change.contents, self.model.template.axes
        if STATES not in contents:
            return
        rows, times = self._held()
        issued = times + (axes.issue_time.max() - self.model.template.keys_of(axes)[0])
        outdated = (times[:, None] >= new_runs).any(axis=1)
        sound = ~(outdated | (issued[:, None] >= new_observations).any(axis=1))
        pruned = np.setdiff1d(row_times(contents, STATISTICS), self.keys)
        for clock in np.unique(_clock(pruned)):
            if (series := np.flatnonzero(_clock(times) == clock)).size:
                sound[series[times[series].argmin()]] = True
        contents.keep(STATES, rows[sound])

    def _held(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.change.contents.kept(STATES)
        return rows, row_times(self.change.contents, STATES)[rows]

    def fit(
        self, statistics: xr.DataArray, paired: xr.DataArray, due: np.ndarray
    ) -> xr.Dataset | None:
        """The coefficients of the runs ``due``. It also brings the checkpoints up to date."""
        contents, run = self.change.contents, self.model.template.run
        rows, times = self._held()
        wanted = np.unique(np.concatenate(self._by_date))
        missing = np.setdiff1d(wanted, times)
        # A series goes on from its newest state that comes before all that is to be done in it.
        work = np.append(missing, due)
        passed = (_clock(times)[:, None] == _clock(work)) & (times[:, None] >= work)
        starts = self._last_of_each_series(times[~passed.any(axis=1)])
        kept = rows[np.isin(times, wanted)]
        coefficients = None
        if work.size:
            read = np.flatnonzero(self.runs_after(starts))
            keys, cut = self.keys[read], {run: as_indexer(read)}
            reduced = Statistics.of(self._lazy_if_large(statistics.isel(cut)))
            starts = starts[np.isin(_clock(starts), _clock(work))]
            resumption = Resumption(
                self._states(rows, times, starts, keys, lazy=reduced.table.chunks is not None),
                np.flatnonzero(np.isin(keys, missing)).tolist(),
                self.sample(),
            )
            targets = np.flatnonzero(np.isin(keys, due))
            spec = self.model.spec
            fitted, states = fit_adaptive(
                reduced, paired.variable.isel(cut), spec, targets, resumption
            )
            if states:
                kept = np.append(kept, contents.length(STATES) + np.arange(len(states)))
                self._append(keys[list(states)], list(states.values()))
            if targets.size:
                coefficients = label_coefficients(fitted, reduced.at_runs(targets), spec)
        if STATES in contents:
            contents.keep(STATES, kept)
        return coefficients

    def settled(self) -> np.ndarray:
        """Which runs no later update can replay."""
        return self._seen_by(self._by_date[0])

    def replay(
        self, few: Statistics, observed: xr.Variable, after: np.ndarray
    ) -> tuple[np.ndarray, dict[str, xr.Variable]]:
        """The runs since the newest checkpoints among ``after``, and their fits on the sample."""
        rows, times = self._held()
        starts = self._last_of_each_series(times[np.isin(times, after)])
        targets, sample = np.flatnonzero(~self._seen_by(starts)), self.sample()
        if not targets.size:
            return targets, {}
        states = {}
        for run, state in self._states(rows, times, starts, self.keys, lazy=True).items():
            local = state.local
            for axis, positions in enumerate(sample, local.ndim - len(sample)):
                local = take_blocks(local, positions, axis=axis)
            states[run] = State(*dask.compute(local, *state[1:]))
        resumption = Resumption(states, sample=[np.arange(each.size) for each in sample])
        return targets, fit_adaptive(few, observed, self.model.spec, targets, resumption)[0]

    def _lazy_if_large(self, statistics: xr.DataArray) -> xr.DataArray:
        """A young store's few runs may fit in memory though their states do not."""
        size = 8 * self.model.template.cases.size * state_sizes(self._design)[0]
        if statistics.chunks is None and size > _MOST_BYTES_IN_MEMORY:
            return statistics.chunk(dict.fromkeys(statistics.dims, "auto") | {STATISTIC: -1})
        return statistics

    def _states(
        self, rows: np.ndarray, times: np.ndarray, starts: np.ndarray, keys: np.ndarray, lazy: bool
    ) -> dict[int, State]:
        states = {}
        for start in starts:
            stored = open_rows(self.change.contents, STATES, rows[times == start])
            parts = [stored[name].data[0] for name in _FIELDS]
            if tuple(map(len, parts)) != state_sizes(self._design):
                raise InputError(
                    "The store's states were written by a development version of gridemos, and "
                    "cannot be continued. Its results still open. Seed a new store."
                )
            states[int(np.argmax(keys == start))] = State(
                *(parts if lazy else dask.compute(*parts))
            )
        return states

    @cached_property
    def _locations(self) -> Mapping[Hashable, int]:
        cases = self.model.template.cases
        return {dim: cases.sizes[dim] for dim in scanned_axes(self.model.template.axes).location}

    def sample(self) -> list[np.ndarray]:
        """The pool's sample. One of all locations takes in those that join; another stays."""
        contents, leads = self.change.contents, self.model.template.axes.leads.size
        if STATES not in contents:
            return sample_of(list(self._locations.values()), leads)
        if set(self._locations) <= set(contents.dims(STATES, _FIELDS[-1])):
            return [np.arange(size) for size in self._locations.values()]
        return sample_of(contents.attrs(STATES)["sampled_from"], leads)

    def _append(self, times: np.ndarray, states: list[State]) -> None:
        axes, sizes = self.model.template.axes, list(self._locations.values())
        everywhere = [positions.size for positions in self.sample()] == sizes
        sample = [dim if everywhere else f"sampled_{dim}" for dim in self._locations]
        fields = {}
        for name, places, parts in zip(
            _FIELDS, (self._locations, (), sample), zip(*states, strict=True), strict=True
        ):
            dims = (_TIME, f"{name}_row", _LEAD, *axes.extra, *places)
            fields[name] = (dims, np.stack(parts), {"long_name": name.replace("_", " ")})
        time = (_TIME, dates(times, axes.calendar), {"long_name": "last run that a state has seen"})
        table = xr.Dataset(fields, {_TIME: time}, {"gridemos_kind": STATES, "sampled_from": sizes})
        space = [*map(str, self._locations), *axes.extra, _LEAD]
        self.change.append(STATES, table, key=_TIME, space=space)


def _clock(times: np.ndarray) -> np.ndarray:
    return times.astype("m8[ns]") % DAY
