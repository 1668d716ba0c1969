"""One turn of the daily cycle, inside a transaction."""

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
from gridemos.io.store.catalogue import COEFFICIENTS, OBSERVATIONS, PREDICTIONS, STATISTICS
from gridemos.io.store.observations import TIME, Observed, by_valid_time, on_frame
from gridemos.io.store.runs import Arrival, Model, stored_statistics
from gridemos.io.store.tables import row_times
from gridemos.io.store.transaction import Transaction
from gridemos.predict.prediction import apply_coefficients

_log = logging.getLogger("gridemos")
# Below this, building a Dask graph takes longer than the work.
_MOST_BYTES_IN_MEMORY = 2**26
_RUNS_THAT_SHOULD_HAVE_MET_OBSERVATIONS = 3


def turn(
    change: Transaction, model: Model, arrival: Arrival, observations: xr.DataArray | None
) -> None:
    """Store what is new, issue the runs that are due, and prune."""
    catalogue, frame = change.catalogue, model.frame
    rows = catalogue.kept(STATISTICS)
    keys = np.append(row_times(catalogue, STATISTICS)[rows], arrival.keys)
    table = [stored_statistics(catalogue, rows)] if rows.size else []
    table += [arrival.statistics] if arrival.statistics is not None else []
    rows = np.append(rows, catalogue.length(STATISTICS) + np.arange(arrival.keys.size))
    observed = Observed.stored(catalogue, frame)
    small = sum(part.nbytes for part in table) + observed.values.nbytes <= _MOST_BYTES_IN_MEMORY
    if small:
        table, values = dask.compute(table, observed.values)
        observed = replace(observed, values=values)
    else:
        table = [part if part.chunks else _in_chunks(part) for part in table]

    horizon = retention.horizon(keys, frame, model.spec)

    def worth_keeping(times: np.ndarray, runs: np.ndarray) -> np.ndarray:
        recent = times >= min(frame.valid_times(np.array([horizon])).min(), horizon)
        return recent | np.isin(times, frame.valid_times(runs))

    if observations is not None:
        observations, times = by_valid_time(observations)
        times = times[worth_keeping(times, keys)]
        if times.size:
            observed = _add_observations(change, model, observed, observations, times, small)
        if arrival.due.size:
            _warn_if_never_paired(model, keys, observed)

    needs: list[tuple[np.ndarray, Any]] = []
    if arrival.statistics is not None:
        _append(change, model, STATISTICS, model.as_table(table[-1], arrival))
        statistics = model.label(xr.Variable.concat(table, frame.run), keys, arrival)
        truth = observed.paired(statistics, keys, frame)
        _issue(change, model, statistics, truth, np.flatnonzero(np.isin(keys, arrival.due)))
        needs = retention.needed_beyond_horizon(statistics, truth, keys, frame, model.spec)

    flags = change.compute([needed for _, needed in needs])
    kept = keys >= horizon if arrival.keys.size else np.ones(keys.size, bool)
    for (positions, _), needed in zip(needs, flags, strict=True):
        kept[positions[needed]] = True
    catalogue.keep(STATISTICS, rows[kept])
    if OBSERVATIONS in catalogue:
        catalogue.keep(OBSERVATIONS, observed.rows_at(worth_keeping(observed.times, keys[kept])))
    change.commit()


def _in_chunks(statistics: xr.Variable) -> xr.Variable:
    return statistics.chunk({dim: -1 if dim == STATISTIC else "auto" for dim in statistics.dims})


def _append(change: Transaction, model: Model, table: str, rows: xr.Dataset) -> None:
    frame = model.frame
    space = (*filter(None, [frame.axes.lead]), *frame.space)
    change.append(table, rows, key=TIME if table == OBSERVATIONS else frame.key, space=space)


def _add_observations(
    change: Transaction,
    model: Model,
    observed: Observed,
    observations: xr.DataArray,
    times: np.ndarray,
    small: bool,
) -> Observed:
    values = on_frame(observations, times, model.frame)
    if small and values.nbytes <= _MOST_BYTES_IN_MEMORY:
        values = np.asarray(values)
    news = observed.news(times, values, change.catalogue.length(OBSERVATIONS))
    if news.times.size:
        _log.info("Storing observations for %s", format_span(news.times))
        _append(change, model, OBSERVATIONS, news.as_table(model.frame))
    return observed.followed_by(news)


def _issue(
    change: Transaction,
    model: Model,
    statistics: xr.DataArray,
    truth: xr.DataArray,
    due: np.ndarray,
) -> None:
    if not due.size:
        return
    targets = statistics.isel({model.frame.run: due})
    runs = targets[model.frame.key].values
    _log.info("Calibrating %s", format_span(as_instants(targets[model.frame.key])[0]))
    coefficients = fit_statistics(statistics, truth, model.spec, runs=runs)
    _append(change, model, COEFFICIENTS, coefficients)
    _append(change, model, PREDICTIONS, apply_coefficients(targets, coefficients))


def _warn_if_never_paired(model: Model, keys: np.ndarray, observed: Observed) -> None:
    """No overlap is normal on the first days, and a mistake after them."""
    valid = model.frame.valid_times(keys)
    past = valid < keys.max() - model.spec.obs_delay
    expected = past.any(axis=1).sum() >= _RUNS_THAT_SHOULD_HAVE_MET_OBSERVATIONS
    if expected and not np.isin(valid, observed.times).any():
        warn(
            f"Nothing can be fitted: the store's forecasts are valid {format_span(valid)} and its "
            f"observations cover {format_span(observed.times)}, with no instant in common. Check "
            "the time zone and the lead."
        )
