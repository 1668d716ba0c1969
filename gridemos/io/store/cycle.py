"""The work of one update: find the new runs, store them, fit, predict and prune."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from gridemos.cube.axes import MOMENT_PAIR, STATISTIC, Axes
from gridemos.cube.indexing import as_indexer
from gridemos.cube.time.instants import DAY, as_instants, format_span, positions_in
from gridemos.cube.time.late_observations import USE_TOLERANCE, check_near_misses
from gridemos.errors import Either, InputError, warn
from gridemos.fit.member_statistics import Statistics, member_statistics
from gridemos.fit.training import fit_statistics
from gridemos.fit.windows import select_runs
from gridemos.io.store import retention
from gridemos.io.store.checkpoints import Checkpoints
from gridemos.io.store.contents import (
    COEFFICIENTS,
    OBSERVATIONS,
    PREDICTIONS,
    STATISTICS,
    Contents,
    row_times,
)
from gridemos.io.store.networks import Networks
from gridemos.io.store.observations import (
    OBSERVED_FIELD,
    TIME,
    StoredObservations,
    by_valid_time,
    on_template,
)
from gridemos.io.store.stored_model import STATISTICS_FIELD, StoredModel, stored_statistics
from gridemos.io.store.transaction import Transaction
from gridemos.predict.prediction import apply_coefficients

_NO_TIMES = np.empty(0, "M8[ns]")
_log = logging.getLogger("gridemos")
# A smaller window is fitted in memory, since building a Dask graph would take longer than the fit.
_MOST_BYTES_IN_MEMORY = 2**26
_RUNS_THAT_SHOULD_HAVE_MET_OBSERVATIONS = 3


class NewRuns(NamedTuple):
    """The runs of one update. Each is named by its key: as a rule, its issue time."""

    #: The runs that the store has not seen, oldest first.
    keys: np.ndarray = _NO_TIMES
    #: How many of them are too old for any window, and the statistics of the others.
    unread: int = 0
    statistics: xr.Variable | None = None
    #: The runs to calibrate now, and those whose predictions `update` returns.
    due: np.ndarray = _NO_TIMES
    returned: np.ndarray = _NO_TIMES
    ensemble_size: int = 0


def find_new_runs(
    contents: Contents, model: StoredModel, forecast: xr.DataArray, axes: Axes, runs: Any
) -> NewRuns:
    """Sort a forecast's runs into new and known ones. Known ones are read only if none is new."""
    has_members = axes.member not in (None, MOMENT_PAIR) and not model.spec.deterministic
    size = forecast.sizes[axes.member] if has_members else 0
    keys, known = model.template.keys_of(axes), row_times(contents, STATISTICS)
    new = ~np.isin(keys, known)
    wanted = np.isin(np.arange(keys.size), select_runs(forecast, axes, runs))
    if not new.any():
        _require_unchanged(contents, model, forecast, axes, keys, known)
        _log.info("The store already holds %s; no run is added", format_span(keys))
        issued = wanted & np.isin(keys, row_times(contents, PREDICTIONS))
        if not issued.any():
            warn(f"The store took the runs {format_span(keys[wanted])} for training only.")
        return NewRuns(returned=keys[issued], ensemble_size=size)
    late = (
        new & wanted & (keys < retention.present(known) - retention.GRACE if known.size else False)
    )
    if late.any():
        warn(
            f"No prediction is made for {late.sum()} run(s), {format_span(keys[late])}: they came "
            f"more than {retention.GRACE // DAY} days after newer ones, when their own window may "
            "have been pruned. They train later fits that reach back to them."
        )
    due = keys[new & wanted & ~late]
    positions = np.flatnonzero(new)[np.argsort(keys[new])]
    earliest_fit = np.append(due, retention.present(np.union1d(known, keys))).min()
    oldest = retention.horizon(earliest_fit, model.template, model.spec)
    unread = (
        0 if model.spec.estimator else retention.count_before(keys[positions], oldest, model.spec)
    )
    statistics = _statistics(model, forecast, axes, positions[unread:], first=not known.size)
    return NewRuns(keys[positions], unread, statistics, due, due, size)


def _statistics(
    model: StoredModel,
    forecast: xr.DataArray,
    axes: Axes,
    positions: np.ndarray,
    *,
    first: bool = False,
) -> xr.Variable:
    if axes.run is not None:
        forecast = forecast.isel({axes.run: as_indexer(positions)})
    statistics = member_statistics(
        forecast if first else model.template.match(forecast, axes), model.spec
    )
    return model.template.arrange(statistics).astype(model.dtype, copy=False)


def _require_unchanged(
    contents: Contents,
    model: StoredModel,
    forecast: xr.DataArray,
    axes: Axes,
    keys: np.ndarray,
    known: np.ndarray,
) -> None:
    rows = positions_in(known, keys)
    positions = np.flatnonzero(np.isin(rows, contents.kept(STATISTICS)))
    if not positions.size:
        return
    given = _statistics(model, forecast, axes, positions)
    stored = stored_statistics(contents, rows[positions])
    # Members in another order, or in other units, differ by rounding.
    same = given.copy(data=np.isclose(given.data, stored.data, 1e-4, 1e-6, equal_nan=True))
    for joined in contents.joined:  # these runs came without the later stations or leads
        earlier = xr.Variable(model.template.run, rows[positions] < joined["runs"])
        dim = joined["dimension"]
        same = same | (earlier & xr.Variable(dim, np.arange(same.sizes[dim]) >= joined["size"]))
    unchanged = same.all([dim for dim in same.dims if dim != model.template.run]).values
    if not unchanged.all():
        raise InputError(
            f"The store already holds the run {format_span(keys[positions[~unchanged]])}, with "
            "other values, and an issued forecast is never rewritten. Leave the run out; ",
            Either("predict()", "gridemos predict"),
            " calibrates it with the store's coefficients without storing it.",
        )


def apply_update(
    change: Transaction, model: StoredModel, new_runs: NewRuns, observations: xr.DataArray | None
) -> None:
    """Store what is new, calibrate the runs that are due, and prune."""
    contents, template = change.contents, model.template
    rows = contents.kept(STATISTICS)
    keys = np.append(row_times(contents, STATISTICS)[rows], new_runs.keys[new_runs.unread :])
    table = [stored_statistics(contents, rows)] if rows.size else []
    table += [new_runs.statistics] if new_runs.statistics is not None else []
    new_rows = contents.length(STATISTICS) + np.arange(new_runs.unread, new_runs.keys.size)
    rows = np.append(rows, new_rows)
    observed = StoredObservations.stored(contents, template)
    small = sum(part.nbytes for part in table) + observed.values.nbytes <= _MOST_BYTES_IN_MEMORY
    if small:
        table, values = dask.compute(table, observed.values)
        observed = replace(observed, values=values)
    else:
        chunks = dict.fromkeys(table[0].dims, "auto") | {STATISTIC: -1}
        table = [part if part.chunks else part.chunk(chunks) for part in table]

    horizon = retention.horizon(retention.present(keys), template, model.spec)
    oldest_time = min(template.valid_times(np.array([horizon])).min(), horizon)
    linear = replace(model, spec=model.spec.linear)
    checkpoints = Checkpoints(change, linear, keys) if model.spec.adaptive else None
    kept = checkpoints.runs_after() if checkpoints else keys >= horizon
    # New rows that are older than these would be pruned at once, so they are never written.
    first_run = keys[kept].min()
    first_time = min(oldest_time, template.valid_times(first_run[None]).min())
    news = _NO_TIMES

    def worth_keeping(times: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return (times >= oldest_time) | np.isin(times, template.valid_times(runs))

    if observations is not None:
        observations, times = by_valid_time(observations, template)
        times = times[worth_keeping(times, keys)]
        if times.size:
            values = on_template(observations, times, template)
            if small and values.nbytes <= _MOST_BYTES_IN_MEMORY:
                values = np.asarray(values)
            changes = observed.changes(times, values, contents.length(OBSERVATIONS))
            _add_observations(change, model, changes, first_time)
            observed, news = observed.followed_by(changes), changes.times
        if new_runs.due.size:
            _warn_if_never_paired(model, keys, observed)

    if checkpoints:
        checkpoints.drop_outdated(new_runs.keys, news)
    needs: list[tuple[np.ndarray, Any]] = []
    if new_runs.statistics is not None:
        _add_statistics(change, model, new_runs, table[-1], first_run)
        statistics = model.label(
            xr.Variable.concat(table, template.run), keys, new_runs.ensemble_size
        )
        paired = observed.paired(statistics, keys, template)
        due = np.flatnonzero(np.isin(keys, new_runs.due))
        networks = None
        if model.spec.network:
            reduced = Statistics.of(statistics)
            networks = Networks(change, model, keys, kept, reduced, paired.variable, checkpoints)
        _calibrate(change, model, statistics, paired, due, checkpoints, networks)
        needs = retention.needed_beyond_horizon(statistics, paired, keys, template, model.spec)

    flags = change.compute([needed for _, needed in needs])
    kept |= not new_runs.keys.size
    for (positions, _), needed in zip(needs, flags, strict=True):
        kept[positions[needed]] = True
    contents.keep(STATISTICS, rows[kept])
    if OBSERVATIONS in contents:
        contents.keep(OBSERVATIONS, observed.rows_at(worth_keeping(observed.times, keys[kept])))
    change.commit()


def _append(
    change: Transaction, model: StoredModel, table: str, rows: xr.Dataset, **last_rows: xr.Variable
) -> None:
    template = model.template
    space = (*filter(None, [template.axes.lead]), *template.space)
    key = TIME if table == OBSERVATIONS else template.key
    change.append(table, rows, key=key, space=space, last_rows=last_rows)


def _add_statistics(
    change: Transaction,
    model: StoredModel,
    new_runs: NewRuns,
    statistics: xr.Variable,
    horizon: np.datetime64,
) -> None:
    """Record every new run, with the statistics of those that are not pruned at once."""
    run, keys = model.template.run, new_runs.keys
    shape = (dict(statistics.sizes) | {run: keys.size}).values()
    blank = xr.Variable(statistics.dims, np.broadcast_to(model.dtype.type("nan"), tuple(shape)))
    rows = model.as_table(model.label(blank, keys, new_runs.ensemble_size))
    first = retention.count_before(keys[new_runs.unread :], horizon, model.spec)
    kept = statistics.isel({run: slice(first, None)})
    _append(change, model, STATISTICS, rows, **{STATISTICS_FIELD: kept})


def _add_observations(
    change: Transaction, model: StoredModel, changes: StoredObservations, oldest: np.datetime64
) -> None:
    if changes.times.size:
        _log.info("Storing observations for %s", format_span(changes.times))
        rows = changes.as_table(model.template)
        kept = rows.variables[OBSERVED_FIELD][
            retention.count_before(changes.times, oldest, model.spec) :
        ]
        _append(change, model, OBSERVATIONS, rows, **{OBSERVED_FIELD: kept})


def _calibrate(
    change: Transaction,
    model: StoredModel,
    statistics: xr.DataArray,
    paired: xr.DataArray,
    due: np.ndarray,
    checkpoints: Checkpoints | None,
    networks: Networks | None,
) -> None:
    weights = networks.fit(due) if networks else {}
    coefficients = (
        checkpoints.fit(statistics, paired, checkpoints.keys[due]) if checkpoints else None
    )
    if not due.size:
        return
    targets = statistics.isel({model.template.run: due})
    runs = targets[model.template.key].values
    _log.info("Calibrating %s", format_span(as_instants(targets[model.template.key])[0]))
    if networks:
        coefficients = networks.labelled(weights, coefficients, due)
    elif coefficients is None:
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
            "the time zone and the lead. ",
            USE_TOLERANCE,
        )
    elif expected and observed.times.size:
        current = np.unique(observed.times)
        check_near_misses(current, observed.at(current), valid[past], None)
