"""The time rule: which earlier runs a run may train on."""

from typing import NamedTuple

import numpy as np

from gridemos.cube.axes import Axes
from gridemos.cube.times import DAY

_DAYS_APART = 2**24


class RunWindows(NamedTuple):
    """Target ``t`` trains on the runs ``order[start[t]:stop[t]]``, oldest first."""

    order: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def runs_used(self, targets: np.ndarray | slice) -> np.ndarray:
        """For every run, whether one of these targets trains on it."""
        size = self.order.size + 1
        opened = np.bincount(self.start[targets], minlength=size)
        closed = np.bincount(self.stop[targets], minlength=size)
        used = np.empty(self.order.size, bool)
        used[self.order] = np.cumsum(opened - closed)[:-1] > 0
        return used


def rolling_windows(
    run_time: np.ndarray, target_time: np.ndarray, waits: np.ndarray, days: int | None
) -> list[RunWindows]:
    """Windows of runs at the target's time of day, whose outcome was known when it was issued.

    There is one for each of ``waits``, a lead plus the delay of the observations. ``days=None``
    reaches back for ever.
    """
    run_key, target_key = _series_key(run_time), _series_key(target_time)
    order = np.argsort(run_key, kind="stable")
    ages, age_of_wait = np.unique(np.maximum(1, -(-waits // DAY)), return_inverse=True)
    newest = target_key - ages[:, None]
    oldest = newest - min(days or _DAYS_APART, _DAYS_APART // 2)
    start, stop = np.searchsorted(run_key[order], (oldest, newest), "right")
    return [RunWindows(order, start[age], stop[age]) for age in age_of_wait]


def _series_key(time: np.ndarray) -> np.ndarray:
    """A number that counts days within each time of day, with the times of day far apart."""
    day, second = np.divmod(time.astype("M8[s]").astype(np.int64), 86_400)
    return second * _DAYS_APART + day


def whole_period(run_time: np.ndarray) -> RunWindows:
    """The one window of a static fit."""
    return RunWindows(np.argsort(run_time, kind="stable"), np.array([0]), np.array([run_time.size]))


def training_windows(
    axes: Axes, lead_index: int, *, window: int | None, obs_delay: np.timedelta64
) -> RunWindows:
    """The window of every run of a cube at one lead, in calendar days."""
    issued = axes.issue_time[:, lead_index]
    return rolling_windows(issued, issued, axes.leads[[lead_index]] + obs_delay, window)[0]
