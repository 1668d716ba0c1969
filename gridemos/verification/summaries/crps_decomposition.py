"""CRPS = reliability − resolution + uncertainty (Hersbach 2000), and the quantile score.

Both come from weighted sums of the forecast's quantiles minus the observation. An ensemble's
quantiles are its sorted members. Arrays are (..., cell, case).
"""

from dataclasses import dataclass

import numpy as np

from gridemos.verification.summaries.histograms import sum_by_bin

#: The levels of the quantile score. They also stand in for the members of a distribution.
LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
MEDIAN = 4
#: A larger ensemble is decomposed at `LEVELS`, as a distribution is.
MOST_MEMBERS = 64


def quantile_sums(quantiles: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums of d, max(d, 0) and 1{d > 0}, 1{d < 0} for d = quantile − observation.

    The result is (4, level, cell). Only the outer levels need the last two.
    """
    sums, unused = np.zeros((4, *quantiles.shape[:-1])), weights == 0
    for level, quantile in enumerate(quantiles):
        above = quantile - observed
        above[unused] = 0.0
        terms = [above, np.maximum(above, 0.0)]
        terms += [above > 0, above < 0] if level in (0, len(quantiles) - 1) else []
        for row, values in enumerate(terms):
            sums[row, level] = np.einsum("ij,ij->i", values, weights)
    return sums


def quantile_score(means: np.ndarray) -> np.ndarray:
    """The mean pinball loss max(d, 0) − q d at each of `LEVELS`, from `quantile_sums` / weight."""
    return means[1] - LEVELS[:, None] * means[0]


def reliability(means: np.ndarray, *, of_members: bool) -> np.ndarray:
    """Σ gᵢ (oᵢ − pᵢ)² over the gaps between quantiles, and beyond the outer ones.

    gᵢ is the mean width of a gap, pᵢ the forecast CDF in it, and oᵢ the share of the gap that
    lay above the observation. Beyond the outer quantiles, oᵢ is the frequency of outliers.
    """
    distance, above, too_high, too_low = means
    size = len(distance)
    forecast = np.arange(1, size) / size if of_members else (LEVELS[1:] + LEVELS[:-1]) / 2
    width = np.diff(distance, axis=0)
    excess = np.diff(above, axis=0) - forecast[:, None] * width
    inner = excess**2 / np.where(width > 0, width, np.inf)
    return inner.sum(axis=0) + above[0] * too_high[0] + (above - distance)[-1] * too_low[-1]


def uncertainty(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """E|Y − Y′| / 2 in each cell: the CRPS of the observations' own distribution."""
    order = np.argsort(values, axis=-1)
    values, weights = (np.take_along_axis(each, order, axis=-1) for each in (values, weights))
    total = weights.sum(axis=-1, keepdims=True)
    below = weights.cumsum(axis=-1)[:, :-1] / np.where(total > 0, total, np.nan)
    spread = (below * (1 - below) * np.diff(values, axis=-1)).sum(axis=-1)
    return np.where(total[:, 0] > 0, np.maximum(spread, 0.0), np.nan)


@dataclass(frozen=True)
class ObservedBins:
    """The observations of each cell in bins, for the `uncertainty` of too many to keep.

    The width is the least power of two that spans the cell's range. Wider bins are unions of
    narrower ones, so the outcome does not depend on the order in which blocks are added.
    """

    low: np.ndarray
    high: np.ndarray
    #: As (cell, bin): the weight, and the weighted sum of the observations.
    weight: np.ndarray
    total: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, bins: int) -> "ObservedBins":
        low = np.min(values, axis=-1, where=weights > 0, initial=np.inf, keepdims=True)
        high = np.max(values, axis=-1, where=weights > 0, initial=-np.inf, keepdims=True)
        return cls._binned(low, high, bins, values, weights, values * weights)

    @classmethod
    def _binned(
        cls, low: np.ndarray, high: np.ndarray, bins: int, values: np.ndarray, *sums: np.ndarray
    ) -> "ObservedBins":
        first, width = _grid(low, high, bins)
        index = np.clip(np.floor(values / width) - first, 0, bins - 1).astype(np.intp)
        return cls(low, high, *(sum_by_bin(index, each, bins) for each in sums))

    def __add__(self, other: "ObservedBins") -> "ObservedBins":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        pairs = zip(
            *((each._centres(), each.weight, each.total) for each in (self, other)), strict=True
        )
        return self._binned(low, high, self.weight.shape[-1], *(np.hstack(pair) for pair in pairs))

    def _centres(self) -> np.ndarray:
        first, width = _grid(self.low, self.high, self.weight.shape[-1])
        return (first + np.arange(self.weight.shape[-1]) + 0.5) * width

    def uncertainty(self) -> np.ndarray:
        return uncertainty(self.total / np.where(self.weight > 0, self.weight, 1.0), self.weight)


def _grid(low: np.ndarray, high: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The width of each cell's bins, after the number of widths from zero to its first bin."""
    low, high = (np.where(np.isfinite(end), end, 0.0) for end in (low, high))
    # Equal observations still need a width that can be told from them in double precision.
    least = np.maximum(np.maximum(np.abs(low), np.abs(high)) * 2.0**-40, 1e-100)
    width = 2.0 ** np.ceil(np.log2(np.maximum((high - low) / (bins - 2), least)))
    return np.floor(low / width), width
