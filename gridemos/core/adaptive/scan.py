"""The pass over the runs: learn from the outcomes that have become known, then forecast.

Each time of day has a state of its own. A scan can stop after any run and go on from its states,
with the same result, which is how chunks of runs and daily updates equal one hindcast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive import links, local, pool
from gridemos.core.adaptive.blend import SPREAD_PRIORS, Weights, centre_priors, coefficients_of
from gridemos.core.adaptive.design import DAY, Design
from gridemos.core.adaptive.local import LocalModels, Targets
from gridemos.core.adaptive.ridge import Rows
from gridemos.core.adaptive.terms import Runs, reach, terms_of_run
from gridemos.core.family import Floats

#: By time of day, in seconds.
States = dict[int, Floats]


class Step(NamedTuple):
    """The result for one run, on (lead, extra, location)."""

    run: int
    coefficients: links.Coefficients
    terms: Floats


def shared_rows(design: Design) -> Rows:
    """The rows of what the pool gives each run: its ``Targets``, then its ``Weights``."""
    sizes = {
        "slopes": (len(design.terms),),
        "centre": (len(centre_priors(design)),),
        "spread": (len(SPREAD_PRIORS),),
    }
    return Rows({name: sizes.get(name, ()) for name in (*Targets._fields, *Weights._fields)})


def runs_to_resume(design: Design, times: np.ndarray) -> np.ndarray:
    """Which of the runs scanned so far a later scan needs again, as positions."""
    needed = np.zeros(times.size, bool)
    for clock in np.unique(times % DAY):
        last = times[times % DAY == clock][-1]
        needed |= (times <= last) & (times > last - design.lags.max() * DAY - reach(design))
    return np.flatnonzero(needed)


def scan(
    design: Design,
    runs: Runs,
    first: int,
    states: States,
    shared: Floats,
    records: States | None = None,
) -> Iterator[Step]:
    """Forecast the runs from position ``first`` on, and update ``states`` in place.

    The runs before ``first`` have been scanned already, and include ``runs_to_resume``. ``shared``
    is (row, new run, lead, extra, 1). With ``records``, these locations are the pool's sample, and
    ``shared`` is filled in rather than read.
    """
    cells, clocks = runs.observed.shape[1:], runs.times % DAY
    for clock in np.unique(clocks[first:]).tolist():
        if clock not in states:
            states[clock] = local.new_state(design, cells)
        record = None
        if records is not None:
            if clock not in records:
                records[clock] = np.zeros((pool.state_rows(design, cells[-1]).size, *cells[:-1]))
            record = pool.Record(design, records[clock], cells[-1])
        models = LocalModels(design, states[clock])
        yield from _scan_series(
            models, record, runs, np.flatnonzero(clocks == clock), first, shared
        )


def _scan_series(
    models: LocalModels,
    record: pool.Record | None,
    runs: Runs,
    positions: np.ndarray,
    first: int,
    shared: Floats,
) -> Iterator[Step]:
    design, days = models.design, runs.times[positions] // DAY
    leads, depth = np.arange(design.leads.size), len(models.awaited)
    done = int(np.searchsorted(positions, first))
    # For each run and lead, how many runs of the series have a known outcome.
    known = np.searchsorted(days, days[:, None] - design.lags, "right")
    learned = known[done - 1].copy() if done else np.zeros_like(leads)
    # Runs that await their outcome are kept at their day modulo the longest wait.
    awaited_terms = np.full((depth, len(design.terms), *models.cases.shape), np.nan)
    rows = shared_rows(design).views(shared)

    with np.errstate(all="ignore"):
        for i in range(learned.min(), done):
            awaited_terms[days[i] % depth] = terms_of_run(design, runs, positions[i])
    for i in range(done, positions.size):
        run, place = int(positions[i]), days[i] % depth
        with np.errstate(all="ignore"):
            for learner in filter(None, (models, record)):
                learner.forget(days[i] - days[max(i - 1, 0)])
            while (due := learned < known[i]).any():
                places = days[learned] % depth
                outcome = design.transformed(runs.observed[positions[learned], leads])
                outcome[~due] = np.nan
                terms = _by_lead(awaited_terms, places)
                models.learn(terms, outcome, models.awaited[places, leads])
                if record:
                    record.learn(_by_lead(record.awaited, places), outcome)
                learned += due

            if record:
                for part in (pool.targets_of(models), record.weights()):
                    for name, value in part._asdict().items():
                        rows[name][..., run - first, :, :, :] = value
            today = {name: row[..., run - first, :, :, :] for name, row in rows.items()}
            targets = Targets(*(today[name] for name in Targets._fields))
            weights = Weights(*(today[name] for name in Weights._fields))

            awaited_terms[place] = terms = terms_of_run(design, runs, run)
            fit = models.regress(terms, targets)
            coefficients = coefficients_of(models, fit, targets, weights)
            expected = terms[0] + fit.bias + sum(fit.slopes * fit.anomalies)
            models.awaited[place] = np.where(models.cases > 0, expected, np.nan)
            if record:
                issued = record.issued(models, fit, targets, weights, coefficients, terms)
                record.awaited[place] = issued
        yield Step(run, coefficients, terms)


def _by_lead(awaited: Floats, places: np.ndarray) -> Floats:
    """(row, lead, ...) from (place, row, lead, ...), each lead from its own place."""
    if (places == places[0]).all():
        return awaited[places[0]]
    return np.ascontiguousarray(awaited[places, :, np.arange(places.size)].swapaxes(0, 1))
