"""A Diebold-Mariano test of a mean score difference that allows for serial correlation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gridemos.verification.summaries.histograms import sum_by_bin

#: With fewer days there are under two cosines to estimate the variance from.
MIN_DAYS = 12


@dataclass(frozen=True)
class DailySums:
    """Sums as (..., cell, day), from the day numbered ``first`` on."""

    first: int
    sums: np.ndarray

    @classmethod
    def of(cls, day: np.ndarray, values: np.ndarray) -> "DailySums":
        """From each case's day number as (cell, case), and its values as (..., cell, case)."""
        first = int(day.min())
        index, days = day - first, int(day.max()) + 1 - first
        rows = [sum_by_bin(index, row, days) for row in values.reshape(-1, *day.shape)]
        return cls(first, np.reshape(rows, (*values.shape[:-1], days)))

    def __add__(self, other: "DailySums") -> "DailySums":
        first = min(self.first, other.first)
        stop = max(each.first + each.sums.shape[-1] for each in (self, other))
        sums = np.zeros((*self.sums.shape[:-1], stop - first))
        for each in (self, other):
            sums[..., each.first - first :][..., : each.sums.shape[-1]] += each.sums
        return DailySums(first, sums)


class Difference(NamedTuple):
    """A weighted mean difference, the ends of its confidence interval and its p-value."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray


def mean_difference(sums: np.ndarray, weights: np.ndarray, confidence: float) -> Difference:
    """Test daily ``sums`` of weighted differences, shaped ``(..., cell, day)``, against zero.

    ``weights`` holds each day's total weight as ``(cell, day)``. Summing by day takes in the
    correlation between places and leads. That between days enters by the equal-weighted cosine
    estimate of the long-run variance: the mean square of the series' projections on its
    0.4 T^(2/3) slowest cosines, with as many degrees of freedom in Student's t. Empty days are
    skipped.
    """
    used = weights > 0
    days = used.sum(axis=-1)
    cosines = np.where(days >= MIN_DAYS, np.floor(0.4 * days ** (2 / 3)), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        total = weights.sum(axis=-1)
        mean = sums.sum(axis=-1) / total
        residual = sums - mean[..., None] * weights
        phase = np.pi * (used.cumsum(axis=-1) - 0.5) / days[:, None]
        power = np.zeros_like(mean)
        for order in range(1, int(np.fmax.reduce(cosines, initial=0)) + 1):
            projection = np.einsum("...cd,cd->...c", residual, np.cos(order * phase))
            power += np.where(order <= cosines, projection**2, 0.0)
        error = np.sqrt(2 * power / cosines) / total
        distance = np.where((mean == 0) & (error == 0), 0.0, np.abs(mean) / error)
    margin = special.stdtrit(cosines, (1 + confidence) / 2) * error
    return Difference(mean, mean - margin, mean + margin, 2 * special.stdtr(cosines, -distance))
