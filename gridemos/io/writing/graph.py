"""Computing every output, and whatever else is asked for, on one Dask graph."""

import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import unpack_collections
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from gridemos.io.writing.zarr_files import ChunkFiles, Index

_MOST_BYTES_A_CHUNK = 2**28
_BYTES_A_NEW_CHUNK = 2**25


@dataclass(frozen=True)
class ArrayWrite:
    """An array and the files that it is to become."""

    data: np.ndarray | da.Array
    files: ChunkFiles


def chunk_shape(data: np.ndarray | da.Array) -> Index:
    """Regular chunks: the array's largest block, or at most 32 MiB of a NumPy array."""
    if isinstance(data, da.Array):
        shape, limit = list(data.chunksize), _MOST_BYTES_A_CHUNK
    else:
        shape, limit = [max(n, 1) for n in data.shape], _BYTES_A_NEW_CHUNK
    while np.prod(shape) * data.dtype.itemsize > limit and max(shape, default=1) > 1:
        longest = int(np.argmax(shape))
        shape[longest] = (shape[longest] + 1) // 2
    return tuple(map(int, shape))


def write_arrays(writes: Sequence[ArrayWrite], also: Any = None) -> Any:
    """Write the chunks that their folders do not hold yet, and return the computed ``also``."""
    tasks, read_back = [], {}
    for write in writes:
        data, files = write.data, write.files
        finished = files.present()
        if isinstance(data, da.Array):
            tasks.append(_writing_tasks(data, files, finished))
            if finished:
                read_back.update(_reading_tasks(data, files, finished))
        else:
            for index in set(files.indices()) - finished:
                files.write(index, data[files.region(index)])
    extras, repack = unpack_collections(also)
    values = _OneCollection(tasks, extras, read_back).run() if tasks or extras else []
    for write in writes:
        _confirm(write.files)
    return repack(values)[0]


def _write_block(block: np.ndarray, files: ChunkFiles, block_id: Index = ()) -> np.ndarray:
    files.write(block_id, block)
    return np.ones((1,) * len(block_id), bool)


def _writing_tasks(
    data: da.Array, files: ChunkFiles, finished: set[Index]
) -> tuple[HighLevelGraph, list[Any]]:
    written = da.map_blocks(
        partial(_write_block, files=files),
        data.rechunk(files.chunks),
        # A fresh name, or a cluster could answer from its memory of an earlier write.
        name=f"write-{uuid.uuid4().hex}",
        chunks=(1,) * data.ndim,
        meta=np.empty((0,) * data.ndim, bool),
    )
    keys = [(written.name, *index) for index in files.indices() if index not in finished]
    return written.dask, keys


def _reading_tasks(data: da.Array, files: ChunkFiles, finished: set[Index]) -> dict[Any, Any]:
    """Tasks that read finished blocks from the disk, so that a summary does not recompute them."""
    blocks = zip(np.ndindex(data.numblocks), da.core.slices_from_chunks(data.chunks), strict=True)
    return {
        (data.name, *index): (partial(files.read, region),)
        for index, region in blocks
        if finished.issuperset(files.overlapping(region))
    }


def _confirm(files: ChunkFiles) -> None:
    if not files.present().issuperset(files.indices()):
        raise OSError(
            f"Chunks that the workers wrote are missing from {files.folder}. "
            "Every worker must see the output folder at the same path as this process, and no "
            "other job may write the same output"
        )
    files.flush()


def _optimise(graph: Any, keys: Any, **options: Any) -> Any:
    """Dask's optimisation of arrays, less the alias that it adds for each chain that it fuses.

    A scheduler spends as long on an alias as on a task. The tasks that use one are pointed at the
    fused task, whose new name Dask needs to tell which tasks read the input.
    """
    graph = da.Array.__dask_optimize__(graph, keys, **options)
    if isinstance(graph, HighLevelGraph):  # fusion is switched off
        return graph
    wanted = set(flatten(keys))
    targets = {
        key: node.target
        for key, node in graph.items()
        # Only an alias has a target. Older Dask keeps that class private.
        if key not in wanted and isinstance(graph.get(getattr(node, "target", None)), Task)
    }
    return {
        key: node.substitute({name: targets[name] for name in node.dependencies if name in targets})
        for key, node in graph.items()
        if key not in targets
    }


class _OneCollection:
    """All writes and extras as one Dask collection.

    Dask optimises separate collections apart, and each would then read the input for itself.
    """

    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)
    __dask_optimize__ = staticmethod(_optimise)

    def __init__(
        self,
        writes: list[tuple[HighLevelGraph, list[Any]]],
        extras: Sequence[Any],
        replacements: dict[Any, Any],
    ) -> None:
        self._name, self._extras = f"outputs-{uuid.uuid4().hex}", extras
        self._keys = [[extra.__dask_keys__() for extra in extras], [keys for _, keys in writes]]
        graphs = [graph for graph, _ in writes] + [extra.__dask_graph__() for extra in extras]
        self._graph: Any = HighLevelGraph.merge(*graphs)
        if replacements:
            self._graph = HighLevelGraph.from_collections(
                self._name, {**self._graph.to_dict(), **replacements}
            )

    def __dask_graph__(self) -> Any:
        return self._graph

    def __dask_keys__(self) -> list[Any]:
        return self._keys

    def __dask_tokenize__(self) -> str:
        return self._name

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return dict, ()

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        return list, ()  # Dask asks every collection for this

    def run(self) -> list[Any]:
        """The values of the extras.

        ``compute`` would end the graph in one task. Dask then starts at many dates at once, and
        holds a window of statistics for each. Without that task it takes the runs in turn.
        """
        (found,) = dask.persist(self)
        distributed = sys.modules.get("distributed")
        if distributed and (futures := distributed.futures_of(list(found.values()))):
            found = futures[0].client.gather(found)
        values = []
        for extra, keys in zip(self._extras, self._keys[0], strict=True):
            finish, arguments = extra.__dask_postcompute__()
            values.append(finish(_nested(found, keys), *arguments))
        return values


def _nested(found: dict[Any, Any], keys: Any) -> Any:
    return [_nested(found, key) for key in keys] if isinstance(keys, list) else found[keys]
