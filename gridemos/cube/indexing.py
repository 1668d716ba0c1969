"""Pick rows of a NumPy or Dask array into blocks of a chosen shape.

Dask's own indexing chooses the chunks of its result. Here the caller does, rows may repeat, and
each block is one task that reads straight from the chunks that hold its rows.
"""

import bisect
import itertools
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import dask.core
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from gridemos.cube.layout import Array

Chunks = tuple[tuple[int, ...], ...]
_Region = tuple[slice, ...]


class _Part(NamedTuple):
    """A block along the axes that are not indexed, and its place in a source chunk."""

    position: tuple[int, ...]
    source: tuple[int, ...]
    region: _Region


class _Copy(NamedTuple):
    """The rows of one source chunk, and where they go in the flattened block."""

    source: tuple[np.ndarray, ...]
    target: np.ndarray


def take_blocks(
    array: Array,
    index: np.ndarray | Sequence[np.ndarray],
    chunks: Chunks | None = None,
    *,
    axis: int = 0,
    fill: float = np.nan,
    cut: Chunks | None = None,
) -> Array:
    """``array[index]`` along ``axis``, with ``fill`` where the index is -1.

    Several index arrays pick points on as many consecutive axes. ``chunks`` are those of the
    index's dimensions in a Dask result (default: one block); the other axes keep theirs, or
    take those of ``cut``, which has an entry for every axis and may only divide chunks.
    """
    indices = np.broadcast_arrays(*([index] if isinstance(index, np.ndarray) else index))
    shape, end = indices[0].shape, axis + len(indices)
    if not isinstance(array, da.Array):
        target = np.flatnonzero(np.min(indices, axis=0) >= 0)
        copies = [_Copy(tuple(rows.ravel()[target] for rows in indices), target)]
        whole = tuple(slice(0, size) for size in array.shape)
        outer = (whole[:axis], whole[end:])
        return _gather(copies, shape, outer, array.dtype, fill, array)

    chunks = chunks or tuple((size,) for size in shape)
    cut = cut or array.chunks
    name = f"take-{tokenize(array, indices, chunks, axis, fill, cut)}"
    edges = [np.cumsum((0, *sizes)) for sizes in array.chunks[axis:end]]
    before = _parts(array.chunks[:axis], cut[:axis])
    after = _parts(array.chunks[end:], cut[end:])
    layer: dict[Any, Any] = {}
    for position, region in _blocks(chunks):
        rows = [index[region] for index in indices]
        plan = _plan(rows, edges)
        copies = list(plan.values())
        for head, tail in itertools.product(before, after):
            outer = (head.region, tail.region)
            gather = partial(_gather, copies, rows[0].shape, outer, array.dtype, fill)
            keys = [(array.name, *head.source, *source, *tail.source) for source in plan]
            layer[(name, *head.position, *position, *tail.position)] = (gather, *keys)
    sources: list[Any] = [array]
    return da.Array(
        HighLevelGraph.from_collections(name, layer, dependencies=sources),
        name,
        (*cut[:axis], *chunks, *cut[end:]),
        dtype=array.dtype,
    )


def regular_chunks(size: int, step: int) -> tuple[int, ...]:
    """Chunks of ``step`` and a smaller last one, which Zarr can store without a rechunk."""
    return (step,) * (size // step) + ((size % step,) if size % step else ())


def part_length(size: int, parts: int, *, dividing: bool) -> int:
    """The length that splits a chunk of ``size`` into at least ``parts`` parts.

    With ``dividing``, up to half as many parts again are taken if that makes them all equal, so
    that the parts of consecutive chunks stay regular, as Zarr needs.
    """
    even = (n for n in range(parts, parts * 3 // 2 + 1) if dividing and size % n == 0)
    return -(-size // next(even, parts))


def as_indexer(positions: np.ndarray) -> slice | np.ndarray:
    """Consecutive positions as a slice, which keeps Dask's chunks and copies nothing."""
    consecutive = (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if consecutive else positions


def _blocks(chunks: Chunks) -> list[tuple[tuple[int, ...], _Region]]:
    """The position and region of every block."""
    along = [list(itertools.starmap(slice, itertools.pairwise(_edges(sizes)))) for sizes in chunks]
    positions = itertools.product(*(range(len(sizes)) for sizes in chunks))
    return list(zip(positions, itertools.product(*along), strict=True))


def _edges(sizes: tuple[int, ...]) -> list[int]:
    return [0, *itertools.accumulate(sizes)]


def _parts(source: Chunks, cut: Chunks) -> list[_Part]:
    """Where each block of ``cut`` lies within the chunks of ``source``."""
    edges, parts = [_edges(sizes) for sizes in source], []
    for position, region in _blocks(cut):
        spans = list(zip(edges, region, strict=True))
        chunk_index = tuple(bisect.bisect(edge, span.start) - 1 for edge, span in spans)
        within = tuple(
            slice(span.start - edge[chunk], span.stop - edge[chunk])
            for (edge, span), chunk in zip(spans, chunk_index, strict=True)
        )
        parts.append(_Part(position, chunk_index, within))
    return parts


def _plan(indices: Sequence[np.ndarray], edges: list[np.ndarray]) -> dict[tuple[int, ...], _Copy]:
    """What to copy from each source chunk."""
    flat = np.stack([index.ravel() for index in indices])
    target = np.flatnonzero((flat >= 0).all(axis=0))
    flat = flat[:, target]
    chunk_index = [
        np.searchsorted(e, rows, "right") - 1 for e, rows in zip(edges, flat, strict=True)
    ]
    key = np.ravel_multi_index(chunk_index, [edge.size - 1 for edge in edges])
    order = np.argsort(key, kind="stable")
    plan = {}
    for part in np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if order.size else ():
        source = tuple(int(chunk[part[0]]) for chunk in chunk_index)
        rows = tuple(flat[i, part] - edges[i][chunk] for i, chunk in enumerate(source))
        plan[source] = _Copy(rows, target[part])
    return plan


def _gather(
    copies: list[_Copy],
    shape: tuple[int, ...],
    outer: tuple[_Region, _Region],
    dtype: np.dtype,
    fill: float,
    *sources: Array,
) -> np.ndarray:
    head, tail = ([span.stop - span.start for span in region] for region in outer)
    size = int(np.prod(shape))
    block: Array = np.empty((*head, size, *tail), dtype)
    if sum(copy.target.size for copy in copies) < size:
        block.fill(fill)
    skip = (slice(None),) * len(head)
    for copy, source in zip(copies, sources, strict=True):
        block[(*skip, copy.target)] = source[(*outer[0], *copy.source, *outer[1])]
    return block.reshape((*head, *shape, *tail))


_PREFIX = "separate-"


def read_separately(array: da.Array) -> da.Array:
    """``array`` under new task keys, so that its blocks are read a second time.

    If two passes, of which one waits for the other, shared their reads, the scheduler would hold
    every block in between. ``dask.graph_manipulation.clone`` fails on rechunked arrays.
    """
    blocks = list(dask.core.flatten(array.__dask_keys__()))
    graph, needs = cull(dict(array.__dask_graph__()), blocks)
    # Data in the graph stays shared, and so does a future, which Dask lists as needing itself.
    tasks = [key for key in graph if needs[key] or dask.core.istask(graph[key])]
    renamed = {key: _renamed(key) for key in tasks if key not in needs[key]}
    if not all(block in renamed for block in blocks):
        return array
    copy = {key: node for key, node in graph.items() if key not in renamed}
    for key, new_key in renamed.items():
        inputs = [renamed.get(need, need) for need in needs[key]]
        copy[new_key] = (partial(_run, key, graph[key], tuple(needs[key])), *inputs)
    return da.Array(copy, _PREFIX + array.name, array.chunks, dtype=array.dtype)


def _renamed(key: Any) -> Hashable:
    return (f"{_PREFIX}{key[0]}", *key[1:]) if isinstance(key, tuple) else f"{_PREFIX}{key}"


def _run(key: Any, node: Any, needs: tuple, *inputs: Any) -> Any:
    given = {need: (dask.core.literal(value),) for need, value in zip(needs, inputs, strict=True)}
    return dask.core.get({**given, key: node}, [key])[0]
