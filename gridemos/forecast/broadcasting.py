"""Run an array function on variables matched by dimension name, block by block under Dask."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.remedies import by_xarray
from gridemos.errors import InputError

Chunks = Mapping[Hashable, tuple[int, ...]]

# The most values in a block, once thresholds are added to it or its members are joined.
_BLOCK_VALUES = 2**23
#: The most values in a result that is not lazy, unless the forecast itself has more: 8 GB.
MOST_VALUES_IN_MEMORY = 10**9


def over_cases(
    function: Callable[..., np.ndarray],
    *variables: xr.Variable,
    member: Hashable | None = None,
    keep_member: bool = False,
    dtype: type = np.float64,
) -> xr.Variable:
    """``function`` of arrays that broadcast. Dimensions that the first variable lacks come first.

    With ``member``, the first array has that axis whole and last, and the others do not have it.
    Unlike ``apply_ufunc``, this never copies a block, so a broadcast view stays one.
    """
    first = variables[0]
    added = dict.fromkeys(dim for v in variables[1:] for dim in v.dims if dim not in first.dims)
    dims = (*added, *(dim for dim in first.dims if dim != member))
    layouts = [dims] * len(variables)
    if member is not None:
        layouts[0] = (*dims, member)
        variables = (whole_members(first, member), *variables[1:])
    result_dims = layouts[0] if keep_member else dims

    if all(variable.chunks is None for variable in variables):
        sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
        sizes = {dim: sizes[dim] for dim in result_dims}
        if prod(sizes.values()) > max(MOST_VALUES_IN_MEMORY, first.size):
            raise _too_large(sizes, f"over the limit of {MOST_VALUES_IN_MEMORY:,} in memory")
        try:
            return xr.Variable(result_dims, function(*map(_laid_out, variables, layouts)))
        except MemoryError:
            raise _too_large(sizes, "more than this process has memory for") from None

    chunks = _common_chunks(variables)
    operands: list[Any] = []
    for variable, layout in zip(variables, layouts, strict=True):
        own = {dim: chunks[dim] for dim in variable.dims}
        lazy = (
            variable.to_base_variable().chunk(own) if own or variable.chunks is None else variable
        )
        operands += [_laid_out(lazy, layout), layout]
    data = da.blockwise(
        partial(_on_blocks, function),
        result_dims,
        *operands,
        token=getattr(function, "func", function).__name__.strip("_"),
        meta=np.empty((0,) * len(result_dims), dtype),
    )
    return xr.Variable(result_dims, data)


def _too_large(sizes: Mapping[Hashable, int], why: str) -> InputError:
    return InputError(
        f"A result of {sizes} has {prod(sizes.values()):,} values, {why}. Ask for fewer, or make "
        "the forecast lazy with ",
        by_xarray(".chunk()"),
        " and write the result to a file.",
    )


def whole_members(members: xr.Variable, member: Hashable) -> xr.Variable:
    """``members`` with all of a case's members in one block."""
    sizes = dict(members.chunksizes)
    if len(sizes.pop(member, ())) <= 1:
        return members
    grown = members.sizes[member] * prod(map(max, sizes.values()))
    others = dict.fromkeys(sizes, "auto") if grown > _BLOCK_VALUES else {}
    return members.chunk({member: -1, **others})


def _laid_out(variable: xr.Variable, dims: Sequence[Hashable]) -> Any:
    data = variable.data.transpose(
        [variable.dims.index(dim) for dim in dims if dim in variable.dims]
    )
    if variable.ndim == len(dims):
        return data
    return data[tuple(slice(None) if dim in variable.dims else None for dim in dims)]


def _common_chunks(variables: Sequence[xr.Variable]) -> dict[Hashable, tuple[int, ...] | int]:
    """The chunks of the first lazy variable that has each dimension, or else what fits a block."""
    chunks: dict[Hashable, Any] = {}
    for variable in reversed(variables):
        chunks.update(variable.chunksizes)
    room = _BLOCK_VALUES // max(prod(map(max, chunks.values())), 1)
    for variable in variables:
        for dim, size in reversed(variable.sizes.items()):
            if dim not in chunks:
                # Cutting the forecast, which comes first, would save no memory: it is held whole.
                chunks[dim] = size if variable is variables[0] else max(min(size, room), 1)
                room //= max(chunks[dim], 1)
    return chunks


def _on_blocks(function: Callable[..., np.ndarray], *blocks: Any) -> np.ndarray:
    # Dask hands over a dimension that the result lacks as a list of its blocks: here, of one.
    return function(*(np.asarray(b[0] if isinstance(b, list) else b) for b in blocks))
