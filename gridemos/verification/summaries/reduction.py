"""Reduce per-case fields to small totals, block by block, in one tree of tasks."""

import math
import operator
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

Arrays = Mapping[Any, Any]
Labelled = TypeVar("Labelled", bound=xr.DataArray | xr.Dataset)

#: Cases in a block of in-memory data: large beside a task's overhead, small beside the data.
BLOCK_CASES = 2**17


@dataclass
class Totals:
    """What is known of some cases. ``+`` joins the totals of two sets of cases."""

    #: Arrays, or anything else that can be added.
    sums: dict[Any, Any] = field(default_factory=dict)
    maxima: dict[Any, np.ndarray] = field(default_factory=dict)
    samples: dict[Any, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            _join(self.sums, other.sums, operator.add),
            _join(self.maxima, other.maxima, np.fmax),
            _join(self.samples, other.samples, lambda *both: np.concatenate(both, axis=-1)),
        )

    def include(self, name: str, part: "Totals") -> None:
        """Take in the totals of one forecast, under the keys ``(name, key)``."""
        for own, added in zip(vars(self).values(), vars(part).values(), strict=True):
            own |= {(name, key): value for key, value in added.items()}

    def part(self, name: str) -> "Totals":
        """The totals that were included under ``name``."""
        return Totals(
            *(
                {key[1]: value for key, value in own.items() if key[:1] == (name,)}
                for own in vars(self).values()
            )
        )


@dataclass(frozen=True)
class Groups:
    """Groups of cases that are averaged apart, along a new dimension."""

    labels: xr.Variable
    #: For each case, the position of its group among the labels, or −1 for none.
    codes: xr.Variable

    def most_cases(self, reduced: Mapping[Hashable, int]) -> int:
        """The most cases that a group can hold, among those along the dimensions ``reduced``."""
        kept = [dim for dim in self.codes.dims if dim not in reduced]
        codes = self.codes.transpose(*kept, ...).values
        codes = codes.reshape(math.prod(codes.shape[: len(kept)]), -1)
        places = np.unique((codes + 1) * codes.shape[1] + np.arange(codes.shape[1]))
        most = np.bincount(places // codes.shape[1])[1:].max(initial=0)
        return int(most) * math.prod(n for dim, n in reduced.items() if dim not in self.codes.dims)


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
    groups: Groups | None = None,
) -> dict[Any, xr.Variable]:
    """Summarise each block of ``fields``, add the summaries, and conclude from the sum.

    ``summarise`` gets each field as ``(*own dimensions, cell, case)``, where a cell is one point
    of the ``kept`` dimensions. ``conclude`` returns each output as ``(cell, *own dimensions)``.
    ``outputs`` gives the sizes of those; they are floats, except for the ones in ``counts``.
    With ``groups``, each is summarised apart, and the field ``weights`` leaves out the others.
    """
    if groups is not None:
        fields = {**fields, "group": groups.codes}
        summarise = partial(_summarise_groups, summarise)
        conclude = partial(_conclude_groups, conclude, groups.labels.size)
        outputs = {key: {**groups.labels.sizes, **sizes} for key, sizes in outputs.items()}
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


def _summarise_groups(summarise: Callable[[Arrays], Any], fields: Arrays) -> Totals:
    """A summary for each group in the block, and under −1 one without cases."""
    codes, totals = fields["group"], Totals()
    for group in {-1, *np.unique(codes).tolist()}:
        columns = np.flatnonzero((codes == group).any(axis=0)) if group >= 0 else [0]
        own = {key: array[..., columns] for key, array in fields.items()}
        own["weights"] = own["weights"] * (own["group"] == group) * (group >= 0)
        totals.sums[group] = summarise(own)
    return totals


def _conclude_groups(conclude: Callable[[Any], Arrays], size: int, totals: Totals) -> Arrays:
    found = {group: conclude(summary) for group, summary in totals.sums.items()}
    in_order = [found.get(group, found[-1]) for group in range(size)]
    return {key: np.stack([each[key] for each in in_order], axis=1) for key in found[-1]}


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


def split_chunks(chunks: Mapping[Any, tuple[int, ...]], cases: int) -> dict[Any, tuple[int, ...]]:
    """``chunks`` cut further, so that no block has more than about ``cases`` cases."""
    largest = block_sizes({dim: max(sizes) for dim, sizes in chunks.items()}, cases)
    return {
        dim: tuple(min(step, size - at) for size in chunks[dim] for at in range(0, size, step))
        for dim, step in largest.items()
    }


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
