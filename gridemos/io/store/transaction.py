"""Adding rows to the tables of a store, all or nothing.

New chunks are staged, then moved beyond the end of their arrays, where no reader looks. A chunk
that is partly full is replaced by one that starts with the same rows. Only the commit of the
consolidated metadata makes the arrays longer.
"""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.errors import InputError
from gridemos.io.store.contents import (
    MARKER,
    STAGING,
    TABLES,
    Contents,
    is_store,
    read_rows,
    table_chunks,
)
from gridemos.io.writing import durable
from gridemos.io.writing.cf_attributes import conform
from gridemos.io.writing.durable import exclusive, naming_output
from gridemos.io.writing.encoding import encode
from gridemos.io.writing.graph import ArrayWrite, chunk_shape, write_arrays
from gridemos.io.writing.paths import check_folder
from gridemos.io.writing.zarr_files import ChunkFiles, describe


class Transaction:
    """Call `append` at most once a table, then `compute`, then `commit`."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self._stage = contents.root / STAGING / uuid.uuid4().hex
        #: Each staged array, the array that it extends, and its first chunk's index there.
        self._moves: list[tuple[ArrayWrite, ChunkFiles, np.ndarray]] = []

    def append(self, table: str, rows: xr.Dataset, *, key: str, space: Sequence[str]) -> None:
        """Add rows that ``key`` labels. Large rows are cut along ``space``, in that order."""
        dataset = conform(rows)
        variables, attrs = encode(dataset, coarsest="seconds")
        if not variables[key].attrs["units"].startswith("seconds"):
            raise InputError(f"The times in {key!r} are not whole seconds. Round them first.")
        if table not in self.contents:
            self._create(table, dataset, variables, attrs, key, space)
        stored = self.contents.arrays(table)
        for name, files in stored.items():
            axis = self.contents.row_axis(table, name)
            if axis is not None:
                dims = self.contents.attrs(f"{table}/{name}")["_ARRAY_DIMENSIONS"]
                self._extend(table, files, variables[name].transpose(*dims).data, axis)
        if "ensemble_size" in attrs:
            known = self.contents.attrs(table)
            known["ensemble_size"] = max(known["ensemble_size"], int(attrs["ensemble_size"]))

    def _create(
        self,
        table: str,
        dataset: xr.Dataset,
        variables: dict[str, xr.Variable],
        attrs: dict[str, Any],
        key: str,
        space: Sequence[str],
    ) -> None:
        """Describe a table of no rows, and stage what is the same for every row."""
        (row,) = variables[key].dims
        arrays = {}
        for name, variable in variables.items():
            grows = row in variable.dims
            arrays[name] = files = ChunkFiles(
                self.contents.root / table / name,
                tuple(0 if dim == row else size for dim, size in variable.sizes.items()),
                table_chunks(variable, row, space) if grows else chunk_shape(variable.data),
                variable.dtype.str,
            )
            if not grows:
                self._stage_array(table, files, variable.data, np.zeros(variable.ndim, int))
        documents = describe(variables, attrs, arrays)
        self.contents.documents |= {f"{table}/{name}": doc for name, doc in documents.items()}
        fields = [str(name) for name, field in dataset.data_vars.items() if row in field.dims]
        self.contents.layout[table] = {"dimension": row, "key": key, "fields": fields}

    def _extend(self, table: str, files: ChunkFiles, data: Any, axis: int) -> None:
        length = files.shape[axis]
        shape = self.contents.documents[f"{table}/{files.folder.name}/.zarray"]["shape"]
        shape[axis] = length + data.shape[axis]
        first = np.zeros(data.ndim, int)
        first[axis], partial = divmod(length, files.chunks[axis])
        if partial:
            tail = read_rows(files, axis, np.arange(length - partial, length))
            join = da.concatenate if isinstance(data, da.Array) else np.concatenate
            data = join([tail, data], axis)
        self._stage_array(table, files, data, first)

    def _stage_array(self, table: str, files: ChunkFiles, data: Any, first: np.ndarray) -> None:
        staged = replace(files, folder=self._stage / table / files.folder.name, shape=data.shape)
        self._moves.append((ArrayWrite(data, staged), files, first))

    def compute(self, also: Any = None) -> Any:
        """Stage every new chunk on one graph, and return the computed ``also``."""
        return write_arrays([write for write, _, _ in self._moves], also)

    def commit(self) -> None:
        if not self._moves:
            return
        root = self.contents.root
        if not (root / MARKER).exists():
            (root / MARKER).touch()
            durable.sync_folder(root)
            durable.sync_folder(root.parent)
        for write, files, first in self._moves:
            files.folder.mkdir(parents=True, exist_ok=True)
            for index in write.files.indices():
                os.replace(write.files.path(index), files.path(tuple(first + index)))
            durable.sync_folder(files.folder)
        for folder in [*(root / table for table in self.contents.tables), root]:
            durable.sync_folder(folder)
        self.contents.commit()


@contextmanager
def transaction(root: Path, *, wait: float) -> Iterator[Transaction]:
    """Lock a store, which may not exist yet, and leave it tidy however the block ends."""
    _check_root(root)
    existed = root.exists()
    try:
        with naming_output(root), exclusive(root / STAGING, guarding=root, wait=wait):
            _check_root(root)
            contents = Contents.read(root)
            _tidy(contents, interrupted=True)
            try:
                yield Transaction(contents)
            except BaseException:
                with suppress(OSError):
                    _tidy(Contents.read(root), interrupted=True)
                raise
            _tidy(Contents.read(root), interrupted=False)
    finally:
        if not existed:
            with suppress(OSError):
                root.rmdir()  # fails, as it should, unless the folder is empty


def _check_root(root: Path) -> None:
    check_folder(root)
    if root.exists() and set(os.listdir(root)) - {STAGING} and not is_store(root):
        raise InputError(
            f"{root} is a folder that update did not make, and is left alone. Give the path of a "
            "store, or of a new or empty folder."
        )


def _tidy(contents: Contents, *, interrupted: bool) -> None:
    """Bring the folder in line with what is committed. Safe to repeat, and to cut short."""
    root = contents.root
    if os.listdir(root / STAGING) == ["lock"]:
        return  # nothing to do: an unfinished update always leaves files here
    for table in TABLES:
        if table not in contents:
            durable.discard(root / table, via=root / STAGING)
        elif interrupted or "kept" in contents.layout[table]:
            _delete_unused_chunks(contents, table)
    if contents.tables:
        contents.copy_to_groups()
    for entry in list((root / STAGING).iterdir()):
        if entry.name != "lock":
            durable.discard(entry)


def _delete_unused_chunks(contents: Contents, table: str) -> None:
    """Delete chunks of pruned or uncommitted rows. The last row's stays: later rows may join it."""
    length = contents.length(table)
    kept = np.append(contents.kept(table), length - 1)
    for name, files in contents.arrays(table).items():
        axis = contents.row_axis(table, name)
        if axis is None:
            continue
        label = contents.is_label(table, name)
        used = set(range(files.grid[axis]) if label else (kept // files.chunks[axis]).tolist())
        for index in files.present():
            if index[axis] not in used:
                files.path(index).unlink()
