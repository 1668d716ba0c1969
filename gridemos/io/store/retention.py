"""Which runs a later window can still need."""

from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC
from gridemos.cube.time.instants import DAY
from gridemos.io.store.run_template import RunTemplate
from gridemos.model.specification import LONGEST_HISTORY_DAYS, Specification

#: A run may arrive this long after two newer ones, and still find its whole window.
GRACE = 3 * DAY
# A network keeps its own sample of older runs. These stay whole, to wait for late observations.
_NETWORK_HISTORY = 21 * DAY


def _known_after(template: RunTemplate, spec: Specification) -> np.timedelta64:
    """The age from which a run's observations are known to every fit that is still to come."""
    return GRACE + max(template.axes.end_leads.max(), 0 * DAY) + spec.obs_delay + spec.oldest_fit


def present(keys: np.ndarray) -> np.datetime64:
    """The time of the second newest run, so that one mis-dated run cannot prune the window."""
    return np.sort(keys)[-2:][0]


def horizon(now: np.datetime64, template: RunTemplate, spec: Specification) -> np.datetime64:
    """No fit from ``now`` on trains on a run before this time, unless its window counts runs."""
    history = spec.history or (min(spec.window or 0, LONGEST_HISTORY_DAYS) + 1) * DAY
    if spec.network:
        history = _NETWORK_HISTORY
    return now - _known_after(template, spec) - history


def count_before(times: np.ndarray, limit: np.datetime64, spec: Specification) -> int:
    """How many of a table's new rows, in order, can be left unwritten as older than ``limit``.

    The last row is always written, since the next row may join its chunk.
    """
    return 0 if spec.window_unit == "runs" else int(np.searchsorted(times[:-1], limit))


def needed_beyond_horizon(
    statistics: xr.DataArray,
    observed: xr.DataArray,
    keys: np.ndarray,
    template: RunTemplate,
    spec: Specification,
) -> list[tuple[np.ndarray, Any]]:
    """For ``window_unit="runs"``: positions of old runs, and lazily whether some cell needs each.

    A cell needs a run until it has a full window of later cases. A pool needs no other runs:
    it fills its window at least as soon as any of its cells.
    """
    if spec.window_unit != "runs":
        return []
    truth = observed.variable.transpose(template.run, ...)
    table = statistics.variable.transpose(STATISTIC, *truth.dims).data
    known = np.isfinite(truth.data)
    if spec.nonnegative:
        known = known & (truth.data >= 0)
    # A case with some statistics missing still counts for a site's bias.
    of_use, complete = known & np.isfinite(table).any(0), known & np.isfinite(table).all(0)
    old = keys <= present(keys) - _known_after(template, spec) - DAY
    times_of_day = keys.astype("m8[ns]") % DAY
    needs = []
    for time_of_day in np.unique(times_of_day[old]):
        series = np.flatnonzero(old & (times_of_day == time_of_day))
        newest_first = series[np.argsort(keys[series])[::-1]]
        counts = complete[newest_first].astype("i4")
        later = counts.cumsum(axis=0, dtype="i4") - counts
        needed = of_use[newest_first] & (later < spec.window)
        needs.append((newest_first, needed.any(axis=tuple(range(1, needed.ndim)))))
    return needs
