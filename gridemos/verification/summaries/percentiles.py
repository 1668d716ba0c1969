"""Percentiles of any number of values in bounded memory, whatever the chunking."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.indexing import read_separately
from gridemos.verification.summaries.reduction import Arrays, reduce_cases

#: Percentiles are exact up to this many different values.
MAX_BINS = 2**17
#: More values than this are read twice, not held until the percentiles are known.
MOST_VALUES_HELD = 2**20


@dataclass(frozen=True)
class ValueCounts:
    """Sorted bins of the values that agree in all but their last ``dropped`` bits.

    ``dropped`` is the least that leaves at most ``MAX_BINS`` bins. Coarser bins are unions of
    finer ones, so the outcome does not depend on the order in which blocks are added.
    """

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray
    dropped: int = 0

    def __add__(self, other: "ValueCounts") -> "ValueCounts":
        low = np.concatenate([self.low, other.low])
        order = np.argsort(low, kind="stable")
        return ValueCounts(
            low[order],
            np.concatenate([self.high, other.high])[order],
            np.concatenate([self.count, other.count])[order],
            max(self.dropped, other.dropped),
        ).merged()

    def merged(self) -> "ValueCounts":
        if not self.low.size:
            return self
        bits = self.low.view(np.uint64)
        changes, dropped = bits[1:] ^ bits[:-1], self.dropped
        while np.count_nonzero(changes >= np.uint64(1 << dropped)) >= MAX_BINS:
            dropped += 1
        starts = np.flatnonzero(np.r_[True, changes >= np.uint64(1 << dropped)])
        return ValueCounts(
            self.low[starts],
            np.maximum.reduceat(self.high, starts),
            np.add.reduceat(self.count, starts),
            dropped,
        )

    def sorted_value(self, position: np.ndarray) -> np.ndarray:
        ends = np.cumsum(self.count)
        at = np.searchsorted(ends, position, side="right")
        share = (position - ends[at] + self.count[at]) / np.maximum(self.count[at] - 1, 1)
        return self.low[at] + share * (self.high[at] - self.low[at])


def _summarise(fields: Arrays) -> ValueCounts:
    values = fields["values"]
    values = np.sort(values[np.isfinite(values)]).astype(np.float64) + 0.0  # -0.0 becomes 0.0
    return ValueCounts(values, values, np.ones(values.size, np.int64)).merged()


def _percentiles(levels: Sequence[float], found: ValueCounts) -> np.ndarray:
    if not found.count.size:
        return np.full(len(levels), np.nan)
    position = np.asarray(levels) / 100 * (found.count.sum() - 1)
    below, above = found.sorted_value(np.floor(position)), found.sorted_value(np.ceil(position))
    return below + position % 1 * (above - below)


def percentiles(values: xr.Variable, levels: Sequence[float], dim: str) -> xr.Variable:
    """``numpy.nanpercentile`` of all ``values`` along a new dimension, lazy on Dask."""
    return from_value_counts(values, partial(_percentiles, tuple(levels)), {dim: len(levels)})


def from_value_counts(
    values: xr.Variable,
    conclude: Callable[[ValueCounts], Any],
    sizes: Mapping[Hashable, int],
    *,
    needed_by_cases: bool = True,
) -> xr.Variable:
    """What ``conclude`` makes of the counts of all ``values``, in the shape of ``sizes``.

    If the result is ``needed_by_cases``, which must then wait for it, large data is read twice.
    """
    if needed_by_cases and values.chunks is not None and values.size > MOST_VALUES_HELD:
        values = xr.Variable(values.dims, read_separately(values.data))
    return reduce_cases(
        {"values": values},
        kept=(),
        reduced=values.dims,
        summarise=_summarise,
        conclude=partial(_conclude, conclude),
        outputs={"result": sizes},
    )["result"]


def _conclude(conclude: Callable[[ValueCounts], Any], found: ValueCounts) -> Arrays:
    return {"result": np.asarray(conclude(found), float)[None]}
