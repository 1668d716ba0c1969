"""The work of one update: store, fit, predict and prune, inside a transaction."""

import logging
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC
from gridemos.cube.time.instants import as_instants, format_span
from gridemos.errors import warn
from gridemos.fit.training import fit_statistics
from gridemos.io.store import retention
from gridemos.io.store.contents import COEFFICIENTS, OBSERVATIONS, PREDICTIONS, STATISTICS
from gridemos.io.store.new_runs import NewRuns
from gridemos.io.store.observations import TIME, StoredObservations, by_valid_time, on_template
from gridemos.io.store.rows import row_times
from gridemos.io.store.stored_model import StoredModel, stored_statistics
from gridemos.io.store.transaction import Transaction
from gridemos.predict.prediction import apply_coefficients

_log = logging.getLogger("gridemos")
# A smaller window is fitted in memory, since building a Dask graph would take longer than the fit.
_MOST_BYTES_IN_MEMORY = 2**26
_RUNS_THAT_SHOULD_HAVE_MET_OBSERVATIONS = 3


def apply_update(
    change: Transaction, model: StoredModel, new_runs: NewRuns, observations: xr.DataArray | None
) -> None:
    """Store what is new, calibrate the runs that are due, and prune."""
    contents, template = change.contents, model.template
    rows = contents.kept(STATISTICS)
    keys = np.append(row_times(contents, STATISTICS)[rows], new_runs.keys)
    table = [stored_statistics(contents, rows)] if rows.size else []
    table += [new_runs.statistics] if new_runs.statistics is not None else []
    rows = np.append(rows, contents.length(STATISTICS) + np.arange(new_runs.keys.size))
    observed = StoredObservations.stored(contents, template)
    small = sum(part.nbytes for part in table) + observed.values.nbytes <= _MOST_BYTES_IN_MEMORY
    if small:
        table, values = dask.compute(table, observed.values)
        observed = replace(observed, values=values)
    else:
        table = [part if part.chunks else _in_chunks(part) for part in table]

    horizon = retention.horizon(keys, template, model.spec)

    def worth_keeping(times: np.ndarray, runs: np.ndarray) -> np.ndarray:
        recent = times >= min(template.valid_times(np.array([horizon])).min(), horizon)
        return recent | np.isin(times, template.valid_times(runs))

    if observations is not None:
        observations, times = by_valid_time(observations)
        times = times[worth_keeping(times, keys)]
        if times.size:
            observed = _add_observations(change, model, observed, observations, times, small)
        if new_runs.due.size:
            _warn_if_never_paired(model, keys, observed)

    needs: list[tuple[np.ndarray, Any]] = []
    if new_runs.statistics is not None:
        added = model.label(table[-1], new_runs.keys, new_runs.ensemble_size)
        _append(change, model, STATISTICS, model.as_table(added))
        statistics = model.label(
            xr.Variable.concat(table, template.run), keys, new_runs.ensemble_size
        )
        paired = observed.paired(statistics, keys, template)
        _calibrate(change, model, statistics, paired, np.flatnonzero(np.isin(keys, new_runs.due)))
        needs = retention.needed_beyond_horizon(statistics, paired, keys, template, model.spec)

    flags = change.compute([needed for _, needed in needs])
    kept = keys >= horizon if new_runs.keys.size else np.ones(keys.size, bool)
    for (positions, _), needed in zip(needs, flags, strict=True):
        kept[positions[needed]] = True
    contents.keep(STATISTICS, rows[kept])
    if OBSERVATIONS in contents:
        contents.keep(OBSERVATIONS, observed.rows_at(worth_keeping(observed.times, keys[kept])))
    change.commit()


def _in_chunks(statistics: xr.Variable) -> xr.Variable:
    return statistics.chunk({dim: -1 if dim == STATISTIC else "auto" for dim in statistics.dims})


def _append(change: Transaction, model: StoredModel, table: str, rows: xr.Dataset) -> None:
    template = model.template
    space = (*filter(None, [template.axes.lead]), *template.space)
    change.append(table, rows, key=TIME if table == OBSERVATIONS else template.key, space=space)


def _add_observations(
    change: Transaction,
    model: StoredModel,
    observed: StoredObservations,
    observations: xr.DataArray,
    times: np.ndarray,
    small: bool,
) -> StoredObservations:
    values = on_template(observations, times, model.template)
    if small and values.nbytes <= _MOST_BYTES_IN_MEMORY:
        values = np.asarray(values)
    changes = observed.changes(times, values, change.contents.length(OBSERVATIONS))
    if changes.times.size:
        _log.info("Storing observations for %s", format_span(changes.times))
        _append(change, model, OBSERVATIONS, changes.as_table(model.template))
    return observed.followed_by(changes)


def _calibrate(
    change: Transaction,
    model: StoredModel,
    statistics: xr.DataArray,
    paired: xr.DataArray,
    due: np.ndarray,
) -> None:
    if not due.size:
        return
    targets = statistics.isel({model.template.run: due})
    runs = targets[model.template.key].values
    _log.info("Calibrating %s", format_span(as_instants(targets[model.template.key])[0]))
    coefficients = fit_statistics(statistics, paired, model.spec, runs=runs)
    _append(change, model, COEFFICIENTS, coefficients)
    _append(change, model, PREDICTIONS, apply_coefficients(targets, coefficients))


def _warn_if_never_paired(
    model: StoredModel, keys: np.ndarray, observed: StoredObservations
) -> None:
    """That no observation meets a forecast is normal in the first days, and a mistake later."""
    valid = model.template.valid_times(keys)
    past = valid < keys.max() - model.spec.obs_delay
    expected = past.any(axis=1).sum() >= _RUNS_THAT_SHOULD_HAVE_MET_OBSERVATIONS
    if expected and not np.isin(valid, observed.times).any():
        warn(
            f"Nothing can be fitted: the store's forecasts are valid {format_span(valid)} and its "
            f"observations cover {format_span(observed.times)}, with no instant in common. Check "
            "the time zone and the lead."
        )
