"""Weighted means over the same windows that the fits use."""

import math

from numpy.typing import NDArray

from gridemos.core.solver.gather import weight_of


def average_windows(
    values: NDArray,
    order: NDArray,
    start: NDArray,
    stop: NDArray,
    run_time: NDArray,
    issue_time: NDArray,
    max_runs: int,
    half_life: float,
    scratch: NDArray,
    means: NDArray,
    totals: NDArray,
) -> None:
    """Fill ``means`` and ``totals``, which start at zero. ``scratch`` is (2, tile of locations)."""
    n_values, _, n_locations = values.shape
    weights, runs = scratch[0], scratch[1]
    for first in range(0, n_locations, len(runs)):
        width = min(len(runs), n_locations - first)
        for window in range(len(start)):
            total = totals[window, first:]
            for i in range(width):
                runs[i] = max_runs if max_runs > 0 else math.inf
            for position in range(stop[window] - 1, start[window] - 1, -1):
                run = order[position]
                weight = weight_of(issue_time[window], run_time[run], half_life)
                for i in range(width):
                    weights[i] = weight if runs[i] > 0.0 else 0.0
                for k in range(n_values):
                    row = values[k, run, first:]
                    for i in range(width):
                        weights[i] = weights[i] if math.isfinite(row[i]) else 0.0
                for k in range(n_values):
                    row, mean = values[k, run, first:], means[k, window, first:]
                    for i in range(width):
                        mean[i] += weights[i] * row[i] if weights[i] > 0.0 else 0.0
                for i in range(width):
                    total[i] += weights[i]
                    runs[i] -= 1.0 if weights[i] > 0.0 else 0.0
            for k in range(n_values):
                mean = means[k, window, first:]
                for i in range(width):
                    mean[i] /= total[i]
