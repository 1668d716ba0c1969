"""What a daily store holds, and reading it.

Its tables are Zarr groups that grow by one row for each run or observation time. One file, the
consolidated metadata, says how long they are. Replacing it commits an update.
"""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.metadata import FORMAT_VERSION, check_format
from gridemos.cube.indexing import as_indexer
from gridemos.errors import InputError
from gridemos.io.writing import durable
from gridemos.io.writing.encoding import decode
from gridemos.io.writing.zarr_files import (
    CONSOLIDATED,
    ChunkFiles,
    Documents,
    Index,
    arrays_of,
    consolidate,
    to_json,
)

TABLES = STATISTICS, OBSERVATIONS, COEFFICIENTS, PREDICTIONS, STATES, NETWORK_CASES = (
    "statistics",
    "observations",
    "coefficients",
    "predictions",
    "states",
    "network_cases",
)
#: Marks a folder as a store, before the first update puts anything else in it.
MARKER = ".gridemos-store"
#: Holds the lock, and the chunks of an update that is under way.
STAGING = ".unfinished"
_MOST_CASES = 2**16
# Small rows share a chunk, so that years of station forecasts are not a million files.
_MOST_SHARED_VALUES = 2**14
_MOST_SHARED_ROWS = 1024


def is_store(folder: Path) -> bool:
    """Whether `update` keeps this folder, though its first update may not have ended."""
    if (folder / MARKER).exists():
        return True
    try:
        return json.loads((folder / ".zattrs").read_bytes()).get("gridemos_kind") == "store"
    except (OSError, ValueError):
        return False


@dataclass
class Contents:
    """The consolidated Zarr metadata of a store, with one group a table."""

    root: Path
    documents: Documents
    #: The file as it was read; None before the first commit.
    committed: bytes | None = None
    #: Arrays that an update under way has rewritten, and the folders where they wait.
    staged: dict[str, Path] = field(default_factory=dict)

    @classmethod
    def read(cls, root: Path) -> "Contents":
        """What was last committed; no tables if nothing was."""
        path = root / CONSOLIDATED
        if not (root / ".zgroup").exists() and not path.exists():
            attrs = {"gridemos_kind": "store", "gridemos_format": FORMAT_VERSION}
            return cls(root, {".zattrs": attrs, ".zgroup": {"zarr_format": 2}})
        try:
            committed = path.read_bytes()
            documents = json.loads(committed)["metadata"]
            check_format(documents[".zattrs"])
        except InputError as error:
            raise InputError(f"Cannot use the store {root}. {error}") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read {path}: it is missing or truncated. Restore the store from a copy, "
                f"or rebuild the file with zarr.consolidate_metadata({str(root)!r})."
            ) from error
        return cls(root, documents, committed)

    def is_current(self) -> bool:
        """Whether nothing has been committed since this was read."""
        path = self.root / CONSOLIDATED
        return self.committed == (path.read_bytes() if path.exists() else None)

    def __contains__(self, table: str) -> bool:
        return f"{table}/.zgroup" in self.documents

    @property
    def tables(self) -> list[str]:
        return [table for table in TABLES if table in self]

    def attrs(self, path: str) -> dict[str, Any]:
        """The attributes of a table or of one of its arrays, to read or to change."""
        return self.documents[f"{path}/.zattrs"]

    def zarray(self, table: str, name: str) -> dict[str, Any]:
        """The shape, chunks and type of an array, to read or to change."""
        return self.documents[f"{table}/{name}/.zarray"]

    def dims(self, table: str, name: str) -> list[str]:
        return self.attrs(f"{table}/{name}")["_ARRAY_DIMENSIONS"]

    def group(self, table: str) -> Documents:
        prefix = f"{table}/"
        return {
            k.removeprefix(prefix): v for k, v in self.documents.items() if k.startswith(prefix)
        }

    def arrays(self, table: str) -> dict[str, ChunkFiles]:
        arrays = arrays_of(self.root / table, self.group(table))
        for name in arrays:
            if folder := self.staged.get(f"{table}/{name}"):
                arrays[name] = replace(arrays[name], folder=folder)
        return arrays

    @property
    def version(self) -> int:
        """Changes with every commit."""
        return (self.root / CONSOLIDATED).stat().st_mtime_ns

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
        """For each table: its row ``dimension``, time ``key``, ``fields``, and rows ``kept``."""
        return self.documents[".zattrs"].setdefault("tables", {})

    @property
    def joined(self) -> list[dict[str, Any]]:
        """Each time that a ``dimension`` grew: its ``size`` and the number of ``runs`` before."""
        return self.documents[".zattrs"].get("joined", [])

    def row_dimension(self, table: str) -> str:
        return self.layout[table]["dimension"]

    def is_label(self, table: str, name: str) -> bool:
        """Whether an array is a coordinate. Those are read eagerly, and never pruned."""
        return name not in self.layout[table]["fields"]

    def length(self, table: str) -> int:
        if table not in self:
            return 0
        return self.zarray(table, self.layout[table]["key"])["shape"][0]

    def row_axis(self, table: str, name: str) -> int | None:
        """The axis along which an array grows, if it does."""
        dims, row = self.dims(table, name), self.row_dimension(table)
        return dims.index(row) if row in dims else None

    def kept(self, table: str) -> np.ndarray:
        """The rows whose fields have not been pruned."""
        spans = self.layout.get(table, {}).get("kept", [[0, self.length(table)]])
        return np.concatenate([np.arange(0), *(np.arange(*span) for span in spans)])

    def keep(self, table: str, rows: np.ndarray) -> None:
        rows = np.unique(rows)
        spans = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        self.layout[table]["kept"] = [[int(s[0]), int(s[-1]) + 1] for s in spans if s.size]

    def commit(self, stage: Path) -> None:
        """Replace the consolidated metadata: the one step at which an update takes effect."""
        self._put(CONSOLIDATED, consolidate(self.documents), stage)
        durable.sync_folder(self.root)

    def copy_to_groups(self, stage: Path) -> None:
        """Copy the committed metadata to where readers of a single group or array look."""
        for name, document in self.documents.items():
            self._put(name, to_json(document), stage)
        for table in self.tables:
            self._put(f"{table}/{CONSOLIDATED}", consolidate(self.group(table)), stage)

    def _put(self, name: str, content: bytes, stage: Path) -> None:
        path = self.root / name
        if not path.exists() or path.read_bytes() != content:
            durable.write_whole(path, content, scratch=stage)


def open_rows(contents: Contents, table: str, rows: np.ndarray | None = None) -> xr.Dataset:
    """Some rows of a table, or all of them: labels in memory, and fields lazily."""
    dim = contents.row_dimension(table)
    rows = np.arange(contents.length(table)) if rows is None else rows
    variables = {}
    for name, files in contents.arrays(table).items():
        attrs = dict(contents.attrs(f"{table}/{name}"))
        dims = attrs.pop("_ARRAY_DIMENSIONS")
        data: np.ndarray | da.Array
        if dim not in dims:
            data = files.read(tuple(slice(0, size) for size in files.shape))
        elif contents.is_label(table, name):
            data = read_rows(files, dims.index(dim), rows)
        else:
            data = _lazy_rows(files, dims.index(dim), rows, contents.version)
        variables[name] = xr.Variable(dims, data, attrs)
    stored = xr.Dataset(variables, attrs=dict(contents.attrs(table)))
    return decode(xr.decode_cf(stored, decode_timedelta=False, concat_characters=False))


def open_table(contents: Contents, table: str, rows: np.ndarray | None = None) -> xr.Dataset:
    """The predictions or the coefficients of some rows, or else of every run, oldest first."""
    if table not in contents:
        raise InputError(
            f"The store {contents.root} holds no {table} yet: its first update is still running "
            "or did not finish."
        )
    rows = np.argsort(row_times(contents, table)) if rows is None else rows
    dataset = open_rows(contents, table, rows)
    widened = {each["dimension"] for each in contents.joined}
    if widened and (axes := find_axes(dataset)).lead in widened:
        # Leads are stored in the order in which they joined.
        dataset = dataset.isel({axes.lead: as_indexer(np.argsort(axes.leads))})
    return dataset


def row_times(contents: Contents, table: str) -> np.ndarray:
    """The time that identifies each row that the table has ever been given."""
    if table not in contents:
        return np.empty(0, "M8[ns]")
    files = contents.arrays(table)[contents.layout[table]["key"]]
    seconds = files.read((slice(0, files.shape[0]),))
    return seconds.astype("i8").astype("M8[s]").astype("M8[ns]")


def read_rows(
    files: ChunkFiles, axis: int, rows: np.ndarray, box: tuple[slice, ...] | None = None
) -> np.ndarray:
    """Rows of an array, within ``box`` on its other axes. Each chunk is read once."""
    region = list(box or (slice(0, size) for size in files.shape))
    parts = []
    for group in _by_chunk(rows, files.chunks[axis]):
        first, end = (int(group.min()), int(group.max()) + 1) if group.size else (0, 0)
        region[axis] = slice(first, end)
        parts.append(files.read(tuple(region)).take(group - first, axis))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _by_chunk(rows: np.ndarray, rows_per_chunk: int) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(np.diff(rows // rows_per_chunk)) + 1)


def _lazy_rows(files: ChunkFiles, axis: int, rows: np.ndarray, version: object) -> da.Array:
    groups = _by_chunk(rows, files.chunks[axis])
    chunks = list(da.core.normalize_chunks(files.chunks, files.shape))
    chunks[axis] = tuple(group.size for group in groups)
    return da.map_blocks(
        partial(_read_block, files=files, axis=axis, groups=groups),
        name=f"stored-{tokenize(files, rows, version)}",
        chunks=tuple(chunks),
        meta=np.empty((0,) * len(chunks), files.dtype),
        dtype=files.dtype,
    )


def _read_block(
    files: ChunkFiles, axis: int, groups: list[np.ndarray], block_id: Index = ()
) -> np.ndarray:
    return read_rows(files, axis, groups[block_id[axis]], files.region(block_id))


def table_chunks(variable: xr.Variable, row: Hashable, space: Sequence[str]) -> tuple[int, ...]:
    """Chunks for an array that grows along ``row``. Only the dimensions ``space`` are cut.

    The chunks follow from the shape alone, so they do not depend on those of the first forecast.
    """
    sizes = {dim: size for dim, size in variable.sizes.items() if dim != row}
    rows = min(max(_MOST_SHARED_VALUES // math.prod(sizes.values()), 1), _MOST_SHARED_ROWS)
    cut = [dim for dim in space if dim in sizes]
    for dim in cut:
        while sizes[dim] > 1 and math.prod(sizes[each] for each in cut) > _MOST_CASES:
            sizes[dim] = (sizes[dim] + 1) // 2
    return tuple(sizes.get(dim, rows) for dim in variable.dims)
