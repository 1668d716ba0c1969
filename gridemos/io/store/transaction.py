"""Changing the tables of a store, all or nothing.

New chunks are staged, then moved beyond the end of their arrays, where no reader looks. A chunk
that is partly full is replaced by one that starts with the same values. Only the commit of the
consolidated metadata makes the arrays longer.

On many clusters a file lock holds only within one node, so safety does not rest on the lock. Every
change to a store is a rename from or into the update's own staging folder, and an update deletes
all other staging folders before it reads the store. An update that was overtaken can therefore
change nothing more, and starts again.
"""

import logging
import os
import random
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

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
from gridemos.io.writing.zarr_files import ChunkFiles, Index, describe

_log = logging.getLogger("gridemos")
_POLL_SECONDS = 0.2

Result = TypeVar("Result")


class _Overtaken(Exception):
    """Another update of the store began while this one was under way."""


class Transaction:
    """Call `widen` first, `append` at most once a table, then `compute`, then `commit`."""

    def __init__(self, contents: Contents, stage: Path) -> None:
        self.contents = contents
        #: Whether the store may hold chunks that its metadata does not call for.
        self.needs_tidying = False
        self._stage = stage
        self._writes: list[ArrayWrite] = []
        #: Staged chunks, the array that they are for, and the index there of the first.
        self._moves: list[tuple[ChunkFiles, ChunkFiles, np.ndarray]] = []

    def append(
        self,
        table: str,
        rows: xr.Dataset,
        *,
        key: str,
        space: Sequence[str],
        last_rows: Mapping[str, xr.Variable] | None = None,
    ) -> None:
        """Add rows that ``key`` labels. Large rows are cut along ``space``, in that order.

        For a field in ``last_rows`` only those values are written: its earlier rows would be
        pruned at once.
        """
        dataset = conform(rows)
        variables, attrs = encode(dataset, coarsest="seconds")
        if not variables[key].attrs["units"].startswith("seconds"):
            raise InputError(f"The times in {key!r} are not whole seconds. Round them first.")
        if table not in self.contents:
            self._create(table, dataset, variables, attrs, key, space)
        variables |= last_rows or {}
        for name, files in self.contents.arrays(table).items():
            axis = self.contents.row_axis(table, name)
            if axis is not None:
                data = variables[name].transpose(*self.contents.dims(table, name)).data
                self._extend(table, files, data, axis, variables[key].size)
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
                self._stage_array(files, variable.data, np.zeros(variable.ndim, int))
        root = self.contents.documents[".zattrs"]
        root["gridemos_format"] = max(root["gridemos_format"], attrs["gridemos_format"])
        documents = describe(variables, attrs, arrays)
        self.contents.documents |= {f"{table}/{name}": doc for name, doc in documents.items()}
        fields = [str(name) for name, field in dataset.data_vars.items() if row in field.dims]
        self.contents.layout[table] = {"dimension": row, "key": key, "fields": fields}

    def _extend(self, table: str, files: ChunkFiles, data: Any, axis: int, count: int) -> None:
        """Add ``count`` rows to an array, of which ``data`` are the last."""
        length = files.shape[axis]
        self.contents.zarray(table, files.folder.name)["shape"][axis] = length + count
        start = length + count - data.shape[axis]
        first = np.zeros(data.ndim, int)
        first[axis], partial = divmod(start, files.chunks[axis])
        if partial:
            before = read_rows(files, axis, np.arange(start - partial, length))
            if unwritten := partial - before.shape[axis]:
                padding = [(0, unwritten * (each == axis)) for each in range(data.ndim)]
                before = np.pad(before, padding, constant_values=np.nan)
            join = da.concatenate if isinstance(data, da.Array) else np.concatenate
            data = join([before, data], axis)
        self._stage_array(files, data, first)

    def _stage_array(self, files: ChunkFiles, data: Any, first: np.ndarray) -> None:
        staged = replace(files, folder=self._new_folder(), shape=data.shape)
        self._writes.append(ArrayWrite(data, staged))
        self._moves.append((staged, files, first))

    def _new_folder(self) -> Path:
        folder = self._stage / uuid.uuid4().hex
        folder.mkdir()  # never with its parents: an overtaken update must not get them back
        return folder

    def widen(self, table: str, name: str, axis: int, added: np.ndarray) -> None:
        """Lengthen an array along an axis of stations or leads. Later reads here see the result."""
        old = self.contents.arrays(table)[name]
        size, zarray = old.shape[axis], self.contents.zarray(table, name)
        zarray["shape"][axis] = size + added.shape[axis]
        longer_text = added.dtype.kind in "SU" and added.itemsize > np.dtype(old.dtype).itemsize
        if longer_text:
            zarray["dtype"] = added.dtype.str
        files = ChunkFiles.described_by(self.contents.root / table / name, zarray)
        staged = replace(files, folder=self._new_folder())
        in_use = _chunk_filter(self.contents, table, name)
        for index in filter(in_use, files.indices()):
            region = files.region(index)
            start, stop = region[axis].start, region[axis].stop
            if stop > size or longer_text:
                held = _along(region, axis, min(start, size), min(stop, size))
                new = _along(region, axis, max(start - size, 0), max(stop - size, 0))
                staged.write(index, np.concatenate([old.read(held), added[new]], axis))
        move = staged, files, np.zeros(added.ndim, int)
        if longer_text:
            # Other Zarr readers cannot read wider text by the old metadata, so it is moved last.
            self.contents.staged[f"{table}/{name}"] = staged.folder
            self._moves.append(move)
        else:
            self._move([move])

    def compute(self, also: Any = None) -> Any:
        """Stage every new chunk on one graph, and return the computed ``also``."""
        return write_arrays(self._writes, also)

    def commit(self) -> None:
        if not self._moves:
            return
        root = self.contents.root
        if not (root / MARKER).exists():
            (root / MARKER).touch()
            durable.sync_folder(root)
            durable.sync_folder(root.parent)
        self._move(self._moves[::-1])
        for folder in [*(root / table for table in self.contents.tables), root]:
            durable.sync_folder(folder)
        self.contents.commit(self._stage)

    def _move(self, moves: list[tuple[ChunkFiles, ChunkFiles, np.ndarray]]) -> None:
        if not self.contents.is_current():
            raise _Overtaken
        self.needs_tidying = True
        for staged, files, first in moves:
            files.folder.mkdir(parents=True, exist_ok=True)
            for index in sorted(staged.present()):
                os.replace(staged.path(index), files.path(tuple(first + index)))
            durable.sync_folder(files.folder)


def _along(region: tuple[slice, ...], axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*region[:axis], slice(start, stop), *region[axis + 1 :])


def transact(root: Path, work: Callable[[Transaction], Result], *, wait: float) -> Result:
    """Do ``work`` on a store, which may not exist yet, and leave it tidy however that ends."""
    _check_root(root)
    existed, deadline = root.exists(), time.monotonic() + wait
    try:
        with naming_output(root), exclusive(root / STAGING, guarding=root, wait=wait, needed=False):
            while True:
                with suppress(_Overtaken), _transaction(root) as change:
                    return work(change)
                _wait_for_other_update(root, deadline)
    finally:
        if not existed:
            with suppress(OSError):
                root.rmdir()  # fails, as it should, unless the folder is empty


def _wait_for_other_update(root: Path, deadline: float) -> None:
    _log.info("Another update of %s has begun. This one will start again after it", root)
    while time.monotonic() < deadline:
        # At random, or two updates that overtook each other could do so for ever.
        time.sleep(random.SystemRandom().uniform(0, _POLL_SECONDS))
        if not any((root / STAGING).glob("update-*")):
            return
    raise InputError(
        f"Another process is writing {root}, and this update stored nothing. Try again when it "
        "has finished."
    )


@contextmanager
def _transaction(root: Path) -> Iterator[Transaction]:
    _check_root(root)
    Contents.read(root)  # a damaged or newer store is refused before anything is deleted
    stage = root / STAGING / f"update-{uuid.uuid4().hex}"
    interrupted = _take_over(stage)
    change = Transaction(Contents.read(root), stage)
    try:
        if interrupted:
            change.needs_tidying = True
            _tidy(change.contents, stage, interrupted=True)
        yield change
    except BaseException as error:
        if isinstance(error, _Overtaken) or (isinstance(error, Exception) and not stage.exists()):
            durable.discard(stage)
            raise _Overtaken from error
        with suppress(OSError):  # the staging folder then stays, and the next update tidies
            if change.needs_tidying:
                _tidy(Contents.read(root), stage, interrupted=True)
            durable.discard(stage)
        raise
    try:
        if change.needs_tidying:
            _tidy(Contents.read(root), stage, interrupted=False)
    except OSError:
        if stage.exists():  # else it was overtaken after its commit, and the other update tidies
            raise
    durable.discard(stage)


def _take_over(stage: Path) -> bool:
    """Make an update's staging folder and delete all others. True if there were any."""

    def delete_others() -> bool:
        others = [path for path in stage.parent.iterdir() if path.name not in ("lock", stage.name)]
        for path in others:
            durable.discard(path)
        return bool(others)

    try:
        stage.mkdir(parents=True)  # first, so that of two updates at least one sees the other
    except OSError:
        if not delete_others():  # a killed update may have filled the disk
            raise
        _take_over(stage)
        return True
    return delete_others()


def _check_root(root: Path) -> None:
    check_folder(root)
    if root.exists() and set(os.listdir(root)) - {STAGING} and not is_store(root):
        raise InputError(
            f"{root} is a folder that update did not make, and is left alone. Give the path of a "
            "store, or of a new or empty folder."
        )


def _tidy(contents: Contents, stage: Path, *, interrupted: bool) -> None:
    """Bring the folder in line with what is committed. Safe to repeat, and to cut short."""
    for table in TABLES:
        if table in contents:
            if interrupted or "kept" in contents.layout[table]:
                _tidy_chunks(contents, table, stage, interrupted)
        elif (contents.root / table).exists():
            os.rename(contents.root / table, stage / uuid.uuid4().hex)
    if contents.tables:
        contents.copy_to_groups(stage)


def _tidy_chunks(contents: Contents, table: str, stage: Path, interrupted: bool) -> None:
    """Delete pruned and uncommitted chunks, and narrow text that was widened in vain."""
    for name, files in contents.arrays(table).items():
        in_use = _chunk_filter(contents, table, name)
        for index in files.present():
            if not in_use(index):
                os.replace(files.path(index), stage / "deleted")
            elif interrupted and files.holds_wider_text(index):
                files.write(index, files.read(files.region(index)), scratch=stage)


def _chunk_filter(contents: Contents, table: str, name: str) -> Callable[[Index], bool]:
    """Tells the chunks that an array needs. That of the last row is one: later rows may join it."""
    files = ChunkFiles.described_by(contents.root, contents.zarray(table, name))
    used: list[Any] = [range(count) for count in files.grid]
    axis = contents.row_axis(table, name)
    if axis is not None and not contents.is_label(table, name):
        kept = np.append(contents.kept(table), contents.length(table) - 1)
        used[axis] = set((kept // files.chunks[axis]).tolist())
    return lambda index: all(i in along for i, along in zip(index, used, strict=True))
