"""PIT and rank histograms and the Kolmogorov-Smirnov test, on arrays shaped (cell, case)."""

import numpy as np
from scipy import special

_FINE_BINS_IN_ALL = 2**20
_FINE_BINS_A_CELL = (2**10, 2**18)
_EXACT_P_VALUE_CELLS = 100
_EXACT_P_VALUE_CASES = 10_000


def sum_by_bin(index: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """Sums of ``weights`` as ``(cell, bin)``."""
    cells = len(index)
    if cells > 1:
        index = index + np.arange(cells)[:, None] * bins
    return np.bincount(index.ravel(), weights.ravel(), cells * bins).reshape(cells, bins)


def pit_histogram(pit: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """Weights by PIT, on ``bins`` equal parts of [0, 1]. NaN must have no weight."""
    index = np.minimum((np.fmax(pit, 0.0) * bins).astype(np.intp), bins - 1)
    return sum_by_bin(index, weights, bins)


def rank_histogram(
    rank: np.ndarray, present: np.ndarray, weights: np.ndarray, bins: int
) -> np.ndarray:
    """Weights by rank, on ``bins`` equal parts of [0, 1].

    Rank r among m members stands for the stretch from (r − 1) / (m + 1) to r / (m + 1), and is
    shared among the bins that it overlaps. So a calibrated ensemble stays flat when members are
    missing, where counting bare ranks would starve the top bins.
    """
    rank = np.fmax(rank, 1.0)
    width = bins / (present + 1.0)
    start, stop = (rank - 1) * bins / (present + 1.0), rank * bins / (present + 1.0)
    first, last = start.astype(np.intp), np.ceil(stop).astype(np.intp) - 1
    spans = last > first
    if not spans.any():
        return sum_by_bin(first, weights, bins)
    density = np.where(spans, weights / width, 0.0)
    ends = sum_by_bin(first, np.where(spans, density * (first + 1 - start), weights), bins)
    ends += sum_by_bin(last, density * (stop - last), bins)
    density = np.where(last > first + 1, density, 0.0)
    steps = sum_by_bin(np.minimum(first + 1, last), density, bins) - sum_by_bin(last, density, bins)
    return ends + np.maximum(steps.cumsum(axis=-1), 0.0)


def fine_bins(cells: int) -> int:
    """How many PIT values a cell may keep for the KS statistic. More go into so many bins."""
    return int(np.clip(_FINE_BINS_IN_ALL // max(cells, 1), *_FINE_BINS_A_CELL))


def ks_of_values(pit: np.ndarray) -> np.ndarray:
    """The exact distance from the uniform distribution. NaN marks a case that is left out."""
    cases = np.maximum(np.count_nonzero(~np.isnan(pit), axis=-1, keepdims=True), 1)
    above = np.arange(1, pit.shape[-1] + 1) / cases - np.sort(pit, axis=-1)
    return np.fmax.reduce(np.maximum(above, 1 / cases - above), axis=-1, initial=np.nan)


def ks_of_histogram(counts: np.ndarray) -> np.ndarray:
    """The distance at the bin edges, short of the exact one by less than a bin's width."""
    cumulative, bins = counts.cumsum(axis=-1), counts.shape[-1]
    with np.errstate(invalid="ignore"):
        return np.abs(cumulative / cumulative[:, -1:] - np.arange(1, bins + 1) / bins).max(axis=-1)


def ks_p_value(statistic: np.ndarray, cases: np.ndarray, cells: int) -> np.ndarray:
    """The chance of so large a distance among independent uniform values.

    The exact distribution is slow, so maps and large samples take Kolmogorov's limit with its
    first two corrections for sample size.
    """
    size = np.maximum(cases, 1)
    scaled = np.sqrt(size) * statistic
    p_value = special.kolmogorov(scaled + 1 / (6 * np.sqrt(size)) + (scaled - 1) / (4 * size))
    exact = (cases > 0) & (cases <= _EXACT_P_VALUE_CASES)
    if cells <= _EXACT_P_VALUE_CELLS and exact.any():
        from scipy import stats  # slow to import

        p_value[exact] = stats.kstwo.sf(statistic[exact], cases[exact])
    return p_value
