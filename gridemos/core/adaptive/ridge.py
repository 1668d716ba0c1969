"""Running means and covariances, and the ridge regressions that they give, for many cells at once.

A symmetric matrix is packed as its lower triangle, row by row, along the first axis. Its last row
belongs to the response.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gridemos.core.compile import compiled
from gridemos.core.family import Floats

# Cells solved together: enough to fill vector registers, and few enough to stay in the cache.
_CELLS = 64


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


@cache
def diagonal(size: int) -> np.ndarray:
    """The positions of the diagonal in a packed matrix."""
    return np.arange(1, size + 1).cumsum() - 1


@cache
def _triangle(size: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(size)


def unpacked(matrix: Floats) -> Floats:
    """The whole symmetric matrices, on the last two axes."""
    size = math.isqrt(2 * len(matrix))
    index = np.zeros((size, size), np.intp)
    index[_triangle(size)] = np.arange(len(matrix))
    return np.moveaxis(matrix, 0, -1)[..., np.maximum(index, index.T)]


def summed_outer(rows: Floats, weight: Floats) -> Floats:
    """Σ weight · row rowᵀ over the last axis, packed."""
    return np.einsum("i...n,j...n->ij...", rows * weight, rows)[_triangle(len(rows))]


def add_outer(matrix: Floats, keep: Floats, gain: Floats, rows: Floats) -> None:
    """matrix ← keep · matrix + gain · row rowᵀ, in place."""
    _call(_add_outer, _flat(matrix), keep.ravel(), gain.ravel(), _flat(rows))


def solve_ridge(matrix: Floats, penalty: Floats, target: Floats) -> Floats:
    """The β that solves (XᵀX + diag(penalty)) β = Xᵀy + penalty · target.

    A term with neither variance nor penalty keeps its target.
    """
    slopes = np.empty((len(penalty), *matrix.shape[1:]))
    slopes[:] = target
    work = np.empty((len(matrix), _CELLS))
    penalty = np.broadcast_to(penalty, slopes.shape).copy()
    _call(_solve, _flat(np.ascontiguousarray(matrix)), _flat(penalty), _flat(slopes), work)
    return slopes


def _flat(array: Floats) -> Floats:
    return array.reshape(len(array), -1)


def _call(function: Callable[..., None], *arrays: Floats) -> None:
    def signature() -> tuple[Any, ...]:
        from numba import types

        return tuple(types.Array(types.float64, array.ndim, "C") for array in arrays)

    compiled(function, "float64", signature)(*arrays)


def _add_outer(matrix: Floats, keep: Floats, gain: Floats, rows: Floats) -> None:
    entry = 0
    for i in range(len(rows)):
        for j in range(i + 1):
            out, first, second = matrix[entry], rows[i], rows[j]
            for n in range(len(out)):
                out[n] = keep[n] * out[n] + gain[n] * first[n] * second[n]
            entry += 1


def _solve(matrix: Floats, penalty: Floats, slopes: Floats, work: Floats) -> None:
    """Cholesky's method. ``slopes`` comes in as the target."""
    size, cells = slopes.shape
    last = size * (size + 1) // 2
    for start in range(0, cells, _CELLS):
        count = min(_CELLS, cells - start)
        stop = start + count
        # Factoring the response's row along with the rest is the forward substitution. The
        # diagonal holds reciprocals.
        for i in range(size + 1):
            row = i * (i + 1) // 2
            for j in range(min(i + 1, size)):
                column = j * (j + 1) // 2
                out, given = work[row + j], matrix[row + j, start:stop]
                weight, target = penalty[j, start:stop], slopes[j, start:stop]
                for n in range(count):
                    out[n] = given[n]
                if i == size:
                    for n in range(count):
                        out[n] += weight[n] * target[n]
                for k in range(j):
                    first, second = work[row + k], work[column + k]
                    for n in range(count):
                        out[n] -= first[n] * second[n]
                if i == j:
                    for n in range(count):
                        pivot = out[n] + weight[n]
                        out[n] = 1.0 / math.sqrt(pivot) if pivot > 1e-12 * given[n] else 0.0
                else:
                    inverse = work[column + j]
                    for n in range(count):
                        out[n] *= inverse[n]
        for i in range(size - 1, -1, -1):
            out, inverse = work[last + i], work[i * (i + 1) // 2 + i]
            for k in range(i + 1, size):
                first, second = work[k * (k + 1) // 2 + i], work[last + k]
                for n in range(count):
                    out[n] -= first[n] * second[n]
            result = slopes[i, start:stop]
            for n in range(count):
                out[n] *= inverse[n]
                result[n] = out[n] if inverse[n] > 0.0 else result[n]


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """numerator / denominator, and zero where both are."""
    return numerator / np.maximum(denominator, 1e-300)


def or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


class Rows:
    """Names for the rows of one array, so that a state is copied, sent and stored in one piece."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        edges = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        self.size: int = edges[-1]
        self._parts = {
            name: (slice(edges[i], edges[i + 1]), shape)
            for i, (name, shape) in enumerate(shapes.items())
        }

    def views(self, array: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: array[rows].reshape(shape + array.shape[1:])
            for name, (rows, shape) in self._parts.items()
        }
