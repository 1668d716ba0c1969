"""Run a formula over arrays, with a cheap path for most cases and a careful one for the rest."""

from collections.abc import Callable
from functools import wraps

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Formula = Callable[..., Floats]

# The number of cases per NumPy call: enough to hide its overhead, few enough to stay in the cache.
BATCH = 8192


def elementwise(formula: Formula) -> Formula:
    """Let a formula for flat float64 arrays without NaN take any arrays that broadcast.

    A case with NaN in any argument gives NaN and costs next to nothing. Floating-point warnings
    are off, because the formulas rely on overflow and underflow to reach their limits.
    """

    @wraps(formula)
    def broadcasting(*arguments: ArrayLike) -> Floats:
        count = len(arguments)
        batches = np.nditer(  # type: ignore[call-overload]
            [*map(np.asarray, arguments), None],
            flags=["external_loop", "buffered", "zerosize_ok"],
            op_flags=[["readonly"]] * count + [["writeonly", "allocate"]],
            op_dtypes=[np.float64] * (count + 1),
            casting="same_kind",
            buffersize=BATCH,
        )
        with batches, np.errstate(all="ignore"):
            for *strided, output in batches:
                # Not the flag "contig": in older NumPy it leaves a cast scalar's buffer unfilled.
                inputs = [np.ascontiguousarray(values) for values in strided]
                missing = np.isnan(inputs[0])
                for values in inputs[1:]:
                    missing |= np.isnan(values)
                output[...] = np.nan
                patch(output, ~missing, formula, *inputs)
            return batches.operands[-1]

    return broadcasting


def patch(
    result: Floats, where: NDArray[np.bool_], formula: Callable[..., Floats], *arguments: Floats
) -> Floats:
    """Overwrite ``result`` at ``where`` with a formula that is evaluated on those cases alone."""
    count = np.count_nonzero(where)
    if count == where.size:
        result[...] = formula(*arguments)
    elif count:
        cases = np.flatnonzero(where)
        result[cases] = formula(*(values[cases] for values in arguments))
    return result


def only(where: NDArray[np.bool_], formula: Callable[..., Floats], *arguments: Floats) -> Floats:
    """A term that is zero outside ``where``, and is not evaluated there."""
    return patch(np.zeros(where.shape), where, formula, *arguments)


def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for an integral over (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
