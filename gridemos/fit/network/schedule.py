"""When networks are trained, and on which runs. Times are in seconds, as `run_times` gives them."""

import math

import numpy as np

from gridemos.cube.time.instants import DAY
from gridemos.fit.adaptive.model import seconds
from gridemos.fit.windows import refit_times
from gridemos.model.specification import Specification

DAY_SECONDS = 86_400
#: The date of a static fit, which comes after every run and outcome.
END = 2**62
#: A rolling fit looks back on at most this many runs.
MOST_RUNS = 3000
_MOST_CASES = 2**17
# The blend is judged by networks at least this many days apart, over about so many days of runs.
_JUDGED_EVERY, _DAYS_JUDGED = 28, 168


def refit_dates(times: np.ndarray, spec: Specification) -> np.ndarray:
    """When the network of each run was trained: at 00 UTC, for runs of every hour."""
    return _last_dates(times, spec.refit_every or DAY)


def _last_dates(times: np.ndarray, every: np.timedelta64) -> np.ndarray:
    return seconds(refit_times((times // DAY_SECONDS).astype("M8[D]").astype("M8[ns]"), every))


def runs_trained_on(times: np.ndarray, date: int, spec: Specification) -> np.ndarray:
    """The positions of the runs that the network of a refit date looks back on, oldest first."""
    order = np.argsort(times)
    if date == END:
        return order
    age = (date - times[order]) / DAY_SECONDS
    return order[(age > 0) & (age <= (spec.window or math.inf))][-MOST_RUNS:]


def runs_judged_on(times: np.ndarray, date: int, spec: Specification) -> dict[int, np.ndarray]:
    """The earlier refit dates that give the blend of ``date`` its weight, and the runs after each.

    Frequent refits are thinned, so that a fit of the latest run alone needs few trainings.
    """
    if not spec.blended:
        return {}
    every = int((spec.refit_every or DAY) // DAY)
    every *= -(-_JUDGED_EVERY // every)
    runs = runs_trained_on(times, date, spec)
    dates = _last_dates(times[runs], every * DAY)
    last = np.unique(dates)[-math.ceil(_DAYS_JUDGED / every) :].tolist()
    return {each: runs[dates == each] for each in last if runs_trained_on(times, each, spec).size}


def dates_trained(times: np.ndarray, dates: list[int], spec: Specification) -> list[int]:
    """All that the networks of ``dates`` need a training for, in rising order."""
    earlier = (each for date in dates for each in runs_judged_on(times, date, spec))
    return [each for each in sorted({*dates, *earlier}) if runs_trained_on(times, each, spec).size]


def cases_a_run(runs: int) -> int:
    """How many cases of each of so many runs a training takes, which bounds its memory."""
    return max(_MOST_CASES // max(runs, 1), 1)
