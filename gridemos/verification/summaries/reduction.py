"""Reduce per-case fields to small totals, block by block, in one tree of tasks."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

Arrays = Mapping[Any, np.ndarray]
Labelled = TypeVar("Labelled", bound=xr.DataArray | xr.Dataset)

#: Cases in a block of in-memory data: large beside a task's overhead, small beside the data.
BLOCK_CASES = 2**17


@dataclass
class Totals:
    """What is known of some cases. ``+`` joins the totals of two sets of cases."""

    sums: dict[Any, np.ndarray] = field(default_factory=dict)
    maxima: dict[Any, np.ndarray] = field(default_factory=dict)
    samples: dict[Any, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            _join(self.sums, other.sums, np.add),
            _join(self.maxima, other.maxima, np.fmax),
            _join(self.samples, other.samples, lambda *both: np.concatenate(both, axis=-1)),
        )


def _join(first: Arrays, second: Arrays, how: Callable[..., np.ndarray]) -> dict[Any, np.ndarray]:
    return {
        **first,
        **{key: how(first[key], value) if key in first else value for key, value in second.items()},
    }


@dataclass
class _Block:
    """A summary with the shape of the cells that it covers, as one element of an object array."""

    shape: tuple[int, ...]
    summary: Any

    def __add__(self, other: "_Block") -> "_Block":
        return _Block(self.shape, self.summary + other.summary)


def reduce_cases(
    fields: Mapping[Any, xr.Variable],
    *,
    kept: Sequence[Hashable],
    reduced: Sequence[Hashable],
    summarise: Callable[[Arrays], Any],
    conclude: Callable[[Any], Arrays],
    outputs: Mapping[Any, Mapping[Hashable, int]],
    counts: Sequence[Any] = (),
) -> dict[Any, xr.Variable]:
    """Summarise each block of ``fields``, add the summaries, and conclude from the sum.

    ``summarise`` gets each field as ``(*own dimensions, cell, case)``, where a cell is one point
    of the ``kept`` dimensions. ``conclude`` returns each output as ``(cell, *own dimensions)``.
    ``outputs`` gives the sizes of those; they are floats, except for the ones in ``counts``.
    """
    case_dims = (*kept, *reduced)
    own = {key: [d for d in var.dims if d not in case_dims] for key, var in fields.items()}
    arrays = [var.set_dims((*own[key], *case_dims)).data for key, var in fields.items()]
    of_block = partial(_summarise_block, summarise, tuple(fields), len(kept), len(case_dims))
    dims = {key: (*kept, *sizes) for key, sizes in outputs.items()}

    if not any(isinstance(array, da.Array) for array in arrays):
        results = _conclude_block(conclude, of_block(*arrays))
        return {key: xr.Variable(dims[key], _pick(key, results)) for key in outputs}

    index = tuple(f"case {dim}" for dim in case_dims)
    indexed: list[Any] = []
    for key, array in zip(fields, arrays, strict=True):
        indexed += [da.asarray(array), (*(f"own {dim}" for dim in own[key]), *index)]
    chunks, unified = da.unify_chunks(*indexed)
    indexed[::2] = unified
    blocks = da.blockwise(
        of_block,
        index,
        *indexed,
        adjust_chunks=dict.fromkeys(index, 1),
        concatenate=True,
        meta=np.empty((0,) * len(index), object),
        token="summarise",
    )
    if axes := tuple(range(len(kept), len(index))):
        blocks = da.reduction(
            blocks, _add, _add, axis=axes, dtype=object, split_every=8, name="add"
        )
    cells = index[: len(kept)]
    results = da.blockwise(
        partial(_conclude_block, conclude), cells, blocks, cells, meta=blocks, token="conclude"
    )
    variables = {}
    for key, sizes in outputs.items():
        new_axes = {f"own {dim}": size for dim, size in sizes.items()}
        data = da.blockwise(
            partial(_pick, key),
            (*cells, *new_axes),
            results,
            cells,
            new_axes=new_axes,
            adjust_chunks={axis: chunks[axis] for axis in cells},
            meta=np.empty((0,) * len(dims[key]), np.int64 if key in counts else np.float64),
            token="score",
        )
        variables[key] = xr.Variable(dims[key], data)
    return variables


def _boxed(item: Any, ndim: int) -> np.ndarray:
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = item
    return box


def _summarise_block(
    summarise: Callable[[Arrays], Any], keys: tuple, n_kept: int, n_dims: int, *arrays: np.ndarray
) -> np.ndarray:
    shape = np.broadcast_shapes(*(array.shape[array.ndim - n_dims :] for array in arrays))
    flat = (math.prod(shape[:n_kept]), math.prod(shape[n_kept:]))
    fields = {}
    for key, array in zip(keys, arrays, strict=True):
        own = array.shape[: array.ndim - n_dims]
        fields[key] = np.broadcast_to(array, own + shape).reshape(own + flat)
    return _boxed(_Block(shape[:n_kept], summarise(fields)), n_dims)


def _add(blocks: np.ndarray, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    if not blocks.size:
        return blocks.sum(axis=axis, keepdims=keepdims)
    total = sum(blocks.flat[1:], blocks.flat[0])
    return _boxed(total, blocks.ndim if keepdims else blocks.ndim - len(axis))


def _conclude_block(conclude: Callable[[Any], Arrays], box: np.ndarray) -> np.ndarray:
    block = box.item()
    results = {
        key: value.reshape(block.shape + value.shape[1:])
        for key, value in conclude(block.summary).items()
    }
    return _boxed(results, box.ndim)


def _pick(key: Any, box: np.ndarray) -> np.ndarray:
    return box.item()[key]


def block_sizes(sizes: Mapping[Hashable, int], cases: int = BLOCK_CASES) -> dict[Hashable, int]:
    """Chunk sizes for about ``cases`` cases a block, cutting the first dimensions first."""
    chunks = {}
    for dim, size in reversed(list(sizes.items())):
        chunks[dim] = max(1, min(size, cases))
        cases //= max(size, 1)
    return chunks


def in_blocks(obj: Labelled, chunks: Mapping[Any, Any]) -> Labelled:
    """Chunk the data of ``obj`` but not its coordinates. ``chunk`` would also copy NumPy data."""
    if isinstance(obj, xr.Dataset):
        data = {name: _blocks(obj.variables[name], chunks) for name in obj.data_vars}
        return obj.copy(data=data)
    return obj.copy(data=_blocks(obj.variable, chunks), deep=False)


def _blocks(variable: xr.Variable, chunks: Mapping[Any, Any]) -> Any:
    if not chunks.keys() & set(variable.dims):
        return variable.data
    if variable.chunks is not None:
        return variable.chunk({dim: chunks[dim] for dim in variable.dims if dim in chunks}).data
    values, name = variable.values, f"view-{uuid.uuid4().hex}"
    sizes = da.core.normalize_chunks(tuple(chunks.get(d, -1) for d in variable.dims), values.shape)
    slices = [
        [(i, slice(*ends)) for i, ends in enumerate(pairwise(accumulate(along, initial=0)))]
        for along in sizes
    ]
    graph = {
        (name, *(i for i, _ in block)): values[tuple(part for _, part in block)]
        for block in product(*slices)
    }
    return da.Array(graph, name, sizes, values.dtype)
