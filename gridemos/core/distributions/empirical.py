"""Products and scores of the empirical distribution of an ensemble's members.

Members are sorted once. After that each question costs a binary search, so an ensemble that many
cases share, such as a regional climatology, costs little more than one that a single case has.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridemos.core.counter_random import Keys, uniform
from gridemos.core.distributions.elementwise import Floats

Counts = NDArray[np.intp]
#: Gives its argument with NaN for what cannot be a member, infinities included.
Mask = Callable[[NDArray], NDArray]

# Members sorted at a time: few enough for the temporaries to stay in cache.
_BATCH = 2**16
# A position this close to a member's is that member's, so that 1 / (M + 1) gives the lowest.
_POSITION_TOLERANCE = 1e-9


def in_precision_of(values: NDArray, data: NDArray) -> NDArray:
    """``values`` as ``data`` would store them, so that a float32 9.1 does not exceed 9.1."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32) if data.dtype == np.float32 else values


def _present(members: NDArray, mask: Mask) -> NDArray:
    """A copy with NaN for every member that is missing or implausible."""
    return np.array(mask(members), np.float32 if members.dtype == np.float32 else float, order="C")


class Empirical:
    """The distribution that puts equal weight on each member present along the last axis.

    The arguments of its methods have one axis fewer than the members, and broadcast with them.
    """

    def __init__(self, members: NDArray, mask: Mask) -> None:
        self._given, self._stored = members, _present(members, mask)
        self._areas: dict[bool, tuple[Floats, Floats]] = {}
        self._stored.sort(axis=-1)
        self._size = members.shape[-1]
        self._first = np.arange(0, members.size, self._size).reshape(members.shape[:-1])
        self._count = np.full(self._first.shape, self._size)
        self._values = self._stored.astype(float, copy=False)
        self._complete = not np.isnan(self._stored[..., -1]).any()
        if not self._complete:
            self._count = np.asarray(self._size - np.isnan(self._stored).sum(axis=-1))

    def _pick(self, table: NDArray, index: Counts) -> NDArray:
        """Each case's entry of a table shaped like the members; the first for a negative index."""
        return table.reshape(-1).take(self._first + np.maximum(index, 0))

    def _count_below(self, x: NDArray, compare: np.ufunc = np.less_equal) -> Counts:
        """How many members are at or below ``x``. NaN sorts last and compares false."""
        found = np.zeros(np.broadcast_shapes(x.shape, self._first.shape), np.intp)
        for bit in reversed(range(self._size.bit_length())):
            trial = np.minimum(found + (1 << bit), self._size)
            member = in_precision_of(self._pick(self._values, trial - 1), x)
            found = np.where(compare(member, x), trial, found)
        return found

    def cdf(self, x: NDArray) -> Floats:
        below = self._count_below(in_precision_of(x, self._stored))
        return np.where(np.isnan(x), np.nan, below / self._count)

    def exceedance(self, x: NDArray) -> Floats:
        above = self._count - self._count_below(in_precision_of(x, self._stored))
        return np.where(np.isnan(x), np.nan, above / self._count)

    def quantile(self, level: Floats) -> Floats:
        """Member i of M is at level i / (M + 1); linear between members, constant beyond."""
        position = np.nan_to_num(level.astype(float)) * (self._count + 1) - 1
        position = np.clip(position, 0, self._count - 1)
        index = np.floor(position + _POSITION_TOLERANCE).astype(np.intp)
        share = np.where(position - index < _POSITION_TOLERANCE, 0, position - index)
        lower = self._pick(self._values, index)
        upper = self._pick(self._values, np.minimum(index + 1, self._count - 1))
        return np.where(np.isnan(level), np.nan, lower + share * (upper - lower))

    def mean(self) -> Floats:
        return self._total(self._values) / self._count

    def std(self) -> Floats:
        squares = self._total((self._values - self.mean()[..., None]) ** 2)
        return np.sqrt(squares / np.maximum(self._count - 1, 0))

    def _total(self, terms: Floats) -> Floats:
        return np.asarray((np.sum if self._complete else np.nansum)(terms, axis=-1))

    def crps(self, observed: NDArray, *, fair: bool = False) -> Floats:
        return self.twcrps(observed, None, fair=fair)

    def twcrps(self, observed: NDArray, threshold: NDArray | None, *, fair: bool = False) -> Floats:
        """∫ F² from the threshold to the observation, plus ∫ (1 − F)² above both.

        This is the CRPS of members and observation chained by max(x, threshold), as sums of
        terms of one sign. The fair score counts only pairs of different members in the squares.
        """
        count, values = self._count, self._values

        def pairs(members: NDArray) -> NDArray:
            return members * (members - fair)

        if fair not in self._areas:
            gaps, below = np.diff(values, axis=-1), np.arange(1.0, self._size)
            above = self._size - below
            if not self._complete:
                gaps, above = np.fmax(gaps, 0), count[..., None] - below
            up_to, on_from = self._areas[fair] = np.zeros_like(values), np.zeros_like(values)
            np.cumsum(gaps * pairs(below), axis=-1, out=up_to[..., 1:])
            np.cumsum((gaps * pairs(above))[..., ::-1], axis=-1, out=on_from[..., :-1][..., ::-1])
        up_to, on_from = self._areas[fair]

        def area_below(x: Floats, k: Counts) -> Floats:
            part = np.where(pairs(k) > 0, pairs(k) * (x - self._pick(values, k - 1)), 0)
            return self._pick(up_to, k - 1) + part

        step = np.asarray(observed if threshold is None else np.maximum(observed, threshold), float)
        k = self._count_below(step)
        following, left = np.minimum(k, count - 1), pairs(count - k)
        part = np.where(left > 0, left * (self._pick(values, following) - step), 0)
        climb = area_below(step, k)
        if threshold is not None:
            start = np.asarray(threshold, float)
            climb = np.where(step > start, climb - area_below(start, self._count_below(start)), 0)
        score = (climb + self._pick(on_from, following) + part) / pairs(count)
        return np.where(np.isnan(step) | (count <= fair), np.nan, score)

    def rank(self, low: NDArray, high: NDArray, draw: Floats) -> Floats:
        """One more than the number of members below an observation between ``low`` and ``high``.

        The members in that range tie with it, and ``draw`` in (0, 1) places it among them.
        """
        below = self._count_below(low, np.less)
        rank = 1 + below + np.floor(draw * (self._count_below(high) - below + 1))
        return np.where(np.isnan(low) | (self._count == 0), np.nan, rank)

    def sorted_members(self) -> Floats:
        """Along the first axis. Where some are missing, as many quantiles of the others."""
        if self._complete:
            return np.moveaxis(self._values[0], -1, 0)
        levels = np.arange(1, self._size + 1) / (self._size + 1)
        return self.quantile(levels.reshape(-1, *[1] * (self._first.ndim - 1)))

    def _mean_difference(self) -> Floats:
        """The mean of |xᵢ − xⱼ| over pairs of different members."""
        factors = 2 * np.arange(self._size) + 1 - self._count[..., None]
        return 2 * self._total(factors * self._values) / (self._count * (self._count - 1))

    def assess(
        self, arguments: NDArray, observed: NDArray, *, formulas: Sequence[tuple[str, int]]
    ) -> Floats:
        """Several formulas from one sort, each for its number of rows of ``arguments``."""
        crps = self.crps(observed)
        plain = {
            "crps": lambda: crps,
            "fair_crps": lambda: crps - self._mean_difference() / (2 * self._count),
            "present": lambda: self._count,
            "masked": lambda: (
                0 if self._complete else (~np.isnan(self._given)).sum(-1) - self._count
            ),
            "mean": self.mean,
            "std": self.std,
            "sorted_members": self.sorted_members,
        }
        answers = np.empty(np.broadcast_shapes(arguments.shape, observed.shape, self._first.shape))
        first = 0
        for name, size in formulas:
            rows, first = slice(first, first + size), first + size
            if name in plain:
                answers[rows] = plain[name]()
            else:
                answers[rows] = getattr(self, name)(
                    *[observed] * (name == "twcrps"), arguments[rows]
                )
        return answers


def empirical(
    method: str,
    mask: Mask,
    members: NDArray,
    *arguments: NDArray,
    **options: Any,
) -> Floats:
    """A method of `Empirical` over arrays of any size, with little memory beyond the result."""

    def answer(slab: NDArray, *parts: NDArray) -> Floats:
        return getattr(Empirical(slab, mask), method)(*parts, **options)

    shape = np.broadcast_shapes(members.shape[:-1], *(values.shape for values in arguments))
    # An axis with no stride repeats the same members.
    once = tuple(slice(None) if stride else slice(1) for stride in members.strides[:-1])
    return _by_slab(answer, np.empty(shape), members[(*once, ...)], arguments)


def coupling_levels(mask: Mask, members: NDArray, keys: Keys) -> Floats:
    """rank / (M + 1) of each member present along the last axis, with ties in random order."""

    def answer(slab: NDArray, slab_keys: Keys) -> Floats:
        values = _present(slab, mask)
        order = np.argsort(values, axis=-1)
        ordered = np.take_along_axis(values, order, axis=-1)
        tied = (ordered[..., 1:] == ordered[..., :-1]).any(axis=-1)
        if tied.any():
            draws = uniform(slab_keys[tied][:, None], np.arange(slab.shape[-1], dtype=np.uint64))
            order[tied] = np.lexsort((draws, values[tied]), axis=-1)
        ranks, present = np.empty(values.shape), ~np.isnan(values)
        np.put_along_axis(ranks, order, np.arange(1.0, slab.shape[-1] + 1), axis=-1)
        return np.where(present, ranks / (present.sum(axis=-1, keepdims=True) + 1), np.nan)

    return _by_slab(answer, np.empty(members.shape), members, (keys,))


def _by_slab(
    answer: Callable[..., Floats], result: Floats, members: NDArray, arguments: tuple[NDArray, ...]
) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        for slab in _slabs(members.shape) if result.size else ():
            _part(result, slab)[...] = answer(*(_part(a, slab) for a in (members, *arguments)))
    return result


def _part(array: NDArray, slab: tuple[slice, ...]) -> NDArray:
    """A view of a region, in which axes that broadcast stay whole."""
    index: list[Any] = [
        region if size > 1 else slice(None) for region, size in zip(slab, array.shape, strict=False)
    ]
    return array[(*index, ...)]


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Regions of about `_BATCH` values that leave the last axis whole."""
    if len(shape) == 1:
        yield ()
        return
    step = _BATCH // int(np.prod(shape[1:]))
    for start in range(0, shape[0], max(step, 1)):
        head = slice(start, start + max(step, 1)) if shape[0] > 1 else slice(None)
        for rest in [()] if step else _slabs(shape[1:]):
            yield (head, *rest)
