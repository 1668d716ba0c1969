"""The network in a store: its sample of training cases, and the weights of the last refit.

The statistics of old runs are pruned, so their sampled cases move to a table of their own first.
The cases of recent runs are made anew for each refit, with the observations that have come since.
"""

from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import xarray as xr

from gridemos.core.network.descent import libraries
from gridemos.core.network.training import LEAD, OUTCOME, SITE, lead_index
from gridemos.cube.indexing import as_indexer
from gridemos.fit.adaptive.model import seconds
from gridemos.fit.adaptive.training import sample_of, scanned_axes
from gridemos.fit.coefficients import label_coefficients, status_name
from gridemos.fit.member_statistics import Statistics
from gridemos.fit.network import cases
from gridemos.fit.network.cases import Sample
from gridemos.fit.network.schedule import cases_a_run, dates_trained, refit_dates, runs_trained_on
from gridemos.fit.network.training import (
    PREFIX,
    WEIGHT,
    History,
    fit_networks,
    status_of,
)
from gridemos.io.store.checkpoints import Checkpoints
from gridemos.io.store.contents import COEFFICIENTS, NETWORK_CASES, open_rows, row_times
from gridemos.io.store.retention import GRACE, present
from gridemos.io.store.run_template import dates
from gridemos.io.store.stored_model import StoredModel
from gridemos.io.store.transaction import Transaction
from gridemos.predict.network import linear_forecast

_TIME, _FIELD = "run", "cases"


@dataclass(frozen=True, eq=False)
class Networks:
    """The part of one update that concerns the network. Runs are positions in ``keys``."""

    change: Transaction
    model: StoredModel
    keys: np.ndarray
    #: Which runs keep their statistics after this update.
    kept: np.ndarray
    statistics: Statistics
    observed: xr.Variable
    #: Those of the linear model, if the network is blended with it.
    checkpoints: Checkpoints | None

    def fit(self, due: np.ndarray) -> dict[str, xr.Variable]:
        """The networks of the runs ``due``. Call it before `Checkpoints.fit`."""
        spec, contents = self.model.spec, self.change.contents
        wanted = refit_dates(self._times(self.keys[due]), spec)
        held = refit_dates(self._times(row_times(contents, COEFFICIENTS)), spec)
        refit = not np.isin(wanted, held).all()
        if refit:
            libraries()
        settled = self.checkpoints.settled() if self.checkpoints else ~self.kept
        unsaved = settled & ~np.isin(self.keys, self._held[1]) | ~self.kept
        targets, networks = self.statistics.at_runs(due), {}
        if refit or unsaved.any():
            runs, table = self._recent_cases()
            if refit:
                networks = fit_networks(self._history(runs, table, wanted), targets, spec)
            self._save(runs, table, settled[runs] & unsaved.any())
        if due.size and not refit:
            rows = (wanted[:, None] == held).argmax(axis=1)
            networks = self._stored_networks(rows, targets)
        return networks

    def labelled(
        self, networks: dict[str, xr.Variable], linear: xr.Dataset | None, due: np.ndarray
    ) -> xr.Dataset:
        of_linear = {} if linear is None else {str(n): v.variable for n, v in linear.items()}
        coefficients = of_linear | networks
        return label_coefficients(coefficients, self.statistics.at_runs(due), self.model.spec)

    def _times(self, keys: np.ndarray) -> np.ndarray:
        """The `run_times` of the runs with these keys."""
        first = cases.run_times(self.statistics.description.axes)[0]
        return seconds(keys) + (first - seconds(self.keys[:1]))

    @cached_property
    def _held(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the table of cases, and their keys."""
        rows = self.change.contents.kept(NETWORK_CASES)
        return rows, row_times(self.change.contents, NETWORK_CASES)[rows]

    def _stored_cases(self, rows: np.ndarray, width: int | None = None) -> np.ndarray:
        stored = open_rows(self.change.contents, NETWORK_CASES, rows)[_FIELD].variable
        return stored.transpose(_TIME, "case", "column")[:, :width].values

    @cached_property
    def _sizes(self) -> list[int]:
        template = self.model.template
        return [template.cases.sizes[dim] for dim in scanned_axes(template.axes).location]

    @cached_property
    def _sample(self) -> Sample:
        """One of all locations takes in those that join; another stays."""
        if self.checkpoints:
            return self.checkpoints.sample()
        contents, first = self.change.contents, self._sizes
        if NETWORK_CASES in contents:
            first = contents.attrs(NETWORK_CASES)["sampled_from"]
        sample = sample_of(first, self.model.template.axes.leads.size)
        return [np.arange(n) for n in self._sizes] if list(map(len, sample)) == first else sample

    def _recent_cases(self) -> tuple[np.ndarray, np.ndarray]:
        """The runs whose statistics are at hand, and their cases with the newest observations."""
        spec, contents, (rows, held) = self.model.spec, self.change.contents, self._held
        few, observed = cases.at_sample(self.statistics, self.observed, self._sample)
        fresh = np.flatnonzero(~np.isin(self.keys, held))
        linear: dict[str, xr.Variable] = {}
        if self.checkpoints:
            fresh, linear = self.checkpoints.replay(few, observed, after=held)
        width = None
        if NETWORK_CASES in contents:
            axis = contents.dims(NETWORK_CASES, _FIELD).index("case")
            width = contents.arrays(NETWORK_CASES)[_FIELD].shape[axis]
        run, parts = self.model.template.run, []
        if fresh.size:
            some, outcomes = few.at_runs(fresh), observed.isel({run: as_indexer(fresh)})
            guess = linear_forecast(some, linear, spec)
            parts.append(np.asarray(cases.training_cases(some, outcomes, spec, guess, width)))
        saved = np.flatnonzero(np.isin(held, np.delete(self.keys, fresh)))
        again = (held[saved, None] == self.keys).argmax(axis=1)
        if saved.size:
            table = self._stored_cases(rows[saved])
            newest = np.asarray(cases.outcomes_of(few, observed, spec)[again])
            lead = lead_index(cases.lead_hours(few.description.axes), table[..., LEAD])
            index = np.arange(saved.size)[:, None], lead, table[..., SITE].astype(np.intp)
            table[..., OUTCOME] = newest[index]
            parts.append(table)
        return np.append(fresh, again), np.concatenate(parts)

    def _history(self, runs: np.ndarray, table: np.ndarray, wanted: np.ndarray) -> History:
        rows, held = self._held
        older = ~np.isin(held, self.keys[runs])
        times = self._times(np.append(held[older], self.keys[runs]))
        if older.any():
            spec = self.model.spec
            trained = dates_trained(times, np.unique(wanted).tolist(), spec)
            width = cases_a_run(
                min((runs_trained_on(times, d, spec).size for d in trained), default=1)
            )
            table = np.concatenate([self._stored_cases(rows[older], width), table[:, :width]])
        return History(table, times, self._sample)

    def _save(self, runs: np.ndarray, table: np.ndarray, settled: np.ndarray) -> None:
        """Store the cases of the runs that are ``settled``, and prune what no refit will read."""
        spec, contents, (rows, held) = self.model.spec, self.change.contents, self._held
        new = self.keys[runs[settled]]
        stay = ~np.isin(held, new)
        times = self._times(np.append(held[stay], new))
        (date,) = refit_dates(self._times(np.array([present(self.keys) - GRACE])), spec)
        needed = times >= date
        for each in dates_trained(times, [date], spec):
            needed[runs_trained_on(times, each, spec)] = True
        old_needed, new_needed = np.split(needed, [stay.sum()])
        added = contents.length(NETWORK_CASES) + np.arange(new_needed.sum())
        if added.size:
            meaning = {"long_name": "sampled training cases of the network"}
            field = (_TIME, "case", "column"), table[settled][new_needed], meaning
            time = dates(new[new_needed], self.model.template.axes.calendar)
            attrs = {"gridemos_kind": NETWORK_CASES, "sampled_from": self._sizes}
            added_rows = xr.Dataset({_FIELD: field}, {_TIME: (_TIME, time)}, attrs)
            self.change.append(NETWORK_CASES, added_rows, key=_TIME, space=[])
        if NETWORK_CASES in contents:
            contents.keep(NETWORK_CASES, np.append(rows[stay][old_needed], added))

    def _stored_networks(self, rows: np.ndarray, targets: Statistics) -> dict[str, xr.Variable]:
        stored = open_rows(self.change.contents, COEFFICIENTS, rows)
        networks = {
            str(name): xr.Variable(each.dims, each.data, {"long_name": each.attrs["long_name"]})
            for name, each in stored.variables.items()
            if str(name).startswith(PREFIX) or name == WEIGHT
        }
        if targets.table.chunks is None:
            (networks,) = dask.compute(networks)
        if not self.model.spec.blended:
            networks[status_name(self.model.spec.families[0])] = status_of(
                networks, targets.description
            )
        return networks
