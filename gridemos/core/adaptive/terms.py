"""The terms that the error of the ensemble mean is regressed on, on the scale of the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridemos.core.adaptive.design import DAY, MEAN, VARIANCE, Design
from gridemos.core.adaptive.ridge import or_zero
from gridemos.core.family import Floats

_EARLIER_RUNS = 2


class Runs(NamedTuple):
    """Runs in the order of their issue."""

    #: Seconds since 1970.
    times: np.ndarray
    #: (statistic, run, lead, extra, location), and (run, lead, extra, location).
    table: np.ndarray
    observed: np.ndarray


def forecast_terms(
    design: Design, table: np.ndarray, neighbours: Sequence[np.ndarray], valid: np.ndarray
) -> list[Floats]:
    """The terms that a forecast gives by itself.

    ``neighbours`` has the ensemble mean at each of the design's lead offsets, and ``valid`` the
    valid times in seconds.
    """
    mean, sd = table[MEAN].astype(np.float64), np.sqrt(or_zero(table[VARIANCE]), dtype=np.float64)
    first_field = VARIANCE + 1 + len(design.groups)
    others = (*table[VARIANCE + 1 : first_field], *neighbours)
    angle = 2 * np.pi * (valid / (design.year_days * DAY) % 1)
    return [
        mean,
        sd,
        *(or_zero(other - mean) for other in others),
        *(wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)),
        *table[first_field:],
    ]


def terms_of_run(design: Design, runs: Runs, run: int) -> Floats:
    """All terms of a run, as (term, lead, extra, location). NaN marks one that is not known."""
    table, leads = runs.table[:, run], np.arange(design.leads.size)
    neighbours = [table[MEAN].take(leads + k, axis=0, mode="clip") for k in design.lead_offsets]
    valid = (runs.times[run] + design.leads * design.whole_runs)[:, None, None]
    terms = np.empty((len(design.terms), *runs.observed.shape[1:]))
    for row, term in zip(terms, forecast_terms(design, table, neighbours, valid), strict=False):
        row[...] = term
    if design.lead_offsets:
        terms[-2] = _earlier_runs(design, runs, run) - terms[0]
    terms[-1] = _newest_observation(design, runs, run) - terms[0]
    return terms


def reach(design: Design) -> int:
    """How many seconds before its own time the terms of a run look back."""
    return (int(design.lags.min() if design.whole_runs else design.lags.max()) + 1) * DAY


def _recent(design: Design, runs: Runs, run: int) -> np.ndarray:
    return np.arange(np.searchsorted(runs.times, runs.times[run] - reach(design)), run)


def _earlier_runs(design: Design, runs: Runs, run: int) -> Floats:
    """The mean of what the runs before forecast for the same valid times."""
    total, count = np.zeros((2, *runs.observed.shape[1:]))
    for earlier in _recent(design, runs, run)[-_EARLIER_RUNS:]:
        wanted = design.leads + (runs.times[run] - runs.times[earlier])
        found = np.minimum(np.searchsorted(design.leads, wanted), design.leads.size - 1)
        mean = runs.table[MEAN, earlier, found]
        known = np.isfinite(mean) & (design.leads[found] == wanted)[:, None, None]
        total += np.where(known, mean, 0.0)
        count += known
    return total / count


def _newest_observation(design: Design, runs: Runs, run: int) -> Floats | float:
    """The latest outcome of an earlier run that is known at the issue of this one."""
    earlier, now = _recent(design, runs, run), runs.times[run]
    issued = runs.times[earlier, None]
    known = issued + design.waits <= now
    if not known.any():
        return np.nan
    if not design.whole_runs:
        newest = runs.observed[earlier[known.sum(axis=0) - 1], np.arange(design.leads.size)]
        return np.where(known.any(axis=0)[:, None, None], newest, np.nan)
    valid = np.where(known, issued + design.leads, np.iinfo(np.int64).min)
    row, lead = np.unravel_index(valid.argmax(), valid.shape)
    # At lead 0 it can be the very outcome that is forecast.
    before = (valid[row, lead] < now + design.leads)[:, None, None]
    return np.where(before, runs.observed[earlier[row], lead], np.nan)
