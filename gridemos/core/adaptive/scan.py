"""The pass over the runs: learn from the outcomes that have become known, then forecast.

The runs of one time of day form a *series*, which has a state of its own. A scan can stop after
any run and go on from its states with the same result. That is why chunks of runs, and daily
updates, equal one hindcast.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive import links, local, pool
from gridemos.core.adaptive.blend import SPREAD_PRIORS, Weights, centre_priors, coefficients_of
from gridemos.core.adaptive.design import DAY, Design
from gridemos.core.adaptive.local import LocalModels, Targets
from gridemos.core.adaptive.record import Record, awaited_rows, sum_rows
from gridemos.core.adaptive.ridge import Rows
from gridemos.core.adaptive.selection import REVISION_DAYS
from gridemos.core.adaptive.terms import Runs, reach, terms_of_run
from gridemos.core.family import Floats

# Cells scanned together: enough to hide Python's cost, and few enough to stay near the cache.
_CELLS = 2**14


class State(NamedTuple):
    """All that a series has learned. Only the pool's sample has the last two."""

    #: (row, lead, extra, location), of `LocalModels`.
    local: Floats
    #: (row, lead, extra) and (row, lead, extra, location), of `Record`.
    sums: Floats | None = None
    awaited: Floats | None = None


def state_sizes(design: Design) -> tuple[int, int, int]:
    """How many rows each part of a `State` has."""
    return local.state_rows(design).size, sum_rows(design).size, awaited_rows(design)


#: By time of day, in seconds.
States = Mapping[int, State]


class Scanned(NamedTuple):
    #: (row, wanted run, lead, extra, location), in the order of `links.coefficient_names`.
    coefficients: np.ndarray
    #: (row, new run, lead, extra, 1), in the order of `shared_rows`.
    shared: Floats
    states: States


def shared_rows(design: Design) -> Rows:
    """The rows of what the pool gives each run: ``Targets``, ``Weights`` and importance."""
    sizes = {
        "slopes": (len(design.terms),),
        "less_shrunk": (len(design.terms) * bool(design.fields),),
        "centre": (len(centre_priors(design)),),
        "spread": (len(SPREAD_PRIORS) + len(design.fields),),
        **dict.fromkeys(("field_penalties", "importance", "explained"), (len(design.fields),)),
    }
    return Rows(
        {name: sizes.get(name, ()) for name in (*Targets._fields, *Weights._fields, "importance")}
    )


def runs_needed(
    design: Design,
    times: np.ndarray,
    done: np.ndarray,
    new: np.ndarray,
    *,
    every_series: bool = False,
) -> np.ndarray:
    """Which runs a scan of those that are ``new`` reads, once those that are ``done`` are scanned.

    Beside the new ones, they are those whose outcome is awaited, and what the terms look back on.
    ``every_series`` also provides for later scans of the series that have no new run now.
    """
    scanned, clocks = new.copy(), times % DAY
    for clock in np.unique(clocks[new | every_series]):
        before = done & (clocks == clock)
        if before.any():
            scanned |= before & (times > times[before][-1] - design.lags.max() * DAY)
    following = np.append(times[scanned], np.iinfo(np.int64).max)
    return following[np.searchsorted(following, times)] <= times + reach(design)


def scan(
    design: Design,
    runs: Runs,
    new: np.ndarray,
    wanted: np.ndarray,
    states: States,
    shared: Floats | None = None,
) -> Scanned:
    """Go on from ``states`` through the runs that are ``new``, and fit those that are ``wanted``.

    Without ``shared``, these locations are the pool's sample, and it is learned from them.
    """
    cells, clocks, is_sample = runs.observed.shape[1:], runs.times % DAY, shared is None
    if shared is None:
        shared = np.empty((shared_rows(design).size, new.sum(), *cells[:-1], 1))
    names, row_of = links.coefficient_names(design), np.cumsum(wanted) - 1
    # Single precision halves what is stored for every run, and is far finer than any forecast.
    coefficients = np.empty((len(names), wanted.sum(), *cells), np.float32)
    step = cells[-1] if is_sample else max(_CELLS // (cells[0] * cells[1]), 64)
    states = dict(states)
    for clock in np.unique(clocks[new]).tolist():
        given, record, parts = states.get(clock), None, []
        sums = awaited = None
        if is_sample:
            sums = np.zeros((sum_rows(design).size, *cells[:-1]))
            awaited = np.zeros((awaited_rows(design), *cells))
            if given is not None:
                sums[:], awaited[:] = given.sums, given.awaited
            record = Record(design, sums, awaited)
        for start in range(0, cells[-1], step):
            part = (..., slice(start, start + step))
            here = Runs(runs.times, runs.table[part], runs.observed[part])
            parts.append(
                local.resumed(design, given and given.local[part], here.observed.shape[1:])
            )
            models = LocalModels(design, parts[-1])
            for run, fitted in _scan_series(models, record, here, clocks == clock, new, shared):
                for row, name in enumerate(names if wanted[run] else ()):
                    coefficients[row, row_of[run]][part] = fitted[name]
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        states[clock] = State(joined, sums, awaited)
    return Scanned(coefficients, shared, states)


def _scan_series(
    models: LocalModels,
    record: Record | None,
    runs: Runs,
    series: np.ndarray,
    new: np.ndarray,
    shared: Floats,
) -> Iterator[tuple[int, links.Coefficients]]:
    design, positions = models.design, np.flatnonzero(series)
    days, leads = runs.times[positions] // DAY, np.arange(design.leads.size)
    steps, step_of = np.flatnonzero(new[positions]), np.cumsum(new) - 1
    # For each run and lead, how many runs of the series have a known outcome.
    known = np.searchsorted(days, days[:, None] - design.lags, "right")
    learned = known[steps[0] - 1].copy() if steps[0] else np.zeros_like(leads)
    # A run that awaits its outcome has a place by its day, which no other takes until it is known.
    places = days % len(models.awaited)
    awaited_terms = np.full((len(models.awaited), len(design.terms), *models.cases.shape), np.nan)
    rows = shared_rows(design).views(shared)

    with np.errstate(all="ignore"):
        for i in range(learned.min(), steps[0]):
            awaited_terms[places[i]] = terms_of_run(design, runs, positions[i])
        for i in steps.tolist():
            run, previous_day = int(positions[i]), days[max(i - 1, 0)]
            models.forget(days[i] - previous_day)
            if record:
                record.forget(days[i] - previous_day)
            while (due := learned < known[i]).any():
                outcome = runs.observed[positions[learned], leads].astype(np.float64)
                outcome[~due] = np.nan
                held = places[learned]
                models.learn(_by_lead(awaited_terms, held), outcome, models.awaited[held, leads])
                if record:
                    record.learn(_by_lead(record.awaited, held), outcome)
                learned += due

            today = {name: row[..., step_of[run], :, :, :] for name, row in rows.items()}
            if record:
                revise = (
                    bool(design.fields) and days[i] // REVISION_DAYS > previous_day // REVISION_DAYS
                )
                of_fields, persistence = record.field_penalties, record.persistence()
                pooled = pool.targets_of(models, of_fields, persistence, revise=revise)._asdict()
                pooled |= record.weights(persistence, revise=revise)._asdict()
                for name, value in pooled.items():
                    today[name][...] = value
            targets = Targets(*(today[name] for name in Targets._fields))
            weights = Weights(*(today[name] for name in Weights._fields))

            awaited_terms[places[i]] = terms = terms_of_run(design, runs, run)
            refit = not i or days[i] // design.refit_days > previous_day // design.refit_days
            fit = models.regress(terms, targets, refit=refit)
            coefficients = coefficients_of(models, fit, targets, weights)
            expected = terms[0] + fit.bias + sum(fit.slopes * fit.anomalies)
            models.awaited[places[i]] = np.where(models.cases > 0, expected, np.nan)
            if record:
                issued = record.issued(models, fit, targets, weights, coefficients, terms)
                record.awaited[places[i]] = issued
                if design.fields:
                    today["importance"][...] = pool.importance(models, coefficients)
            yield run, coefficients


def _by_lead(awaited: Floats, places: np.ndarray) -> Floats:
    """(row, lead, ...) from (place, row, lead, ...), each lead from its own place."""
    if (places == places[0]).all():
        return awaited[places[0]]
    return np.ascontiguousarray(awaited[places, :, np.arange(places.size)].swapaxes(0, 1))
