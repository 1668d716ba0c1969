"""Zarr 2 groups: their chunk files, one at a time, and the JSON documents that describe them.

The zarr library can read these, but does not write them, because each chunk must be whole on the
disk before its name appears. A chunk that exists is then finished, whenever a process was killed.
"""

import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Blosc

from gridemos.errors import InputError
from gridemos.io.writing import durable

Index = tuple[int, ...]

_CODEC = {"cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}
_HEADER_BYTES = 16  # of a Blosc frame; the last four give the frame's length
CONSOLIDATED = ".zmetadata"
#: One of these files makes a folder a Zarr store, of either version.
ZARR_ROOTS = (".zgroup", ".zarray", "zarr.json")
# Zarr lets a writer leave chunks out, so only this mark makes a missing chunk a sign of damage.
_ALL_CHUNKS_WRITTEN = "gridemos_all_chunks_written"
Documents = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class ChunkFiles:
    """The chunks of one array, in one folder."""

    folder: Path
    shape: Index
    chunks: Index
    dtype: str

    @classmethod
    def described_by(cls, folder: Path, zarray: dict[str, Any]) -> "ChunkFiles":
        return cls(folder, tuple(zarray["shape"]), tuple(zarray["chunks"]), zarray["dtype"])

    def description(self, *, masked: bool) -> dict[str, Any]:
        """The content of ``.zarray``."""
        return {
            "zarr_format": 2,
            "shape": list(self.shape),
            "chunks": list(self.chunks),
            "dtype": self.dtype,
            "fill_value": "NaN" if masked else None,
            "order": "C",
            "filters": None,
            "compressor": {"id": "blosc", **_CODEC},
        }

    @property
    def grid(self) -> Index:
        return tuple(math.ceil(n / step) for n, step in zip(self.shape, self.chunks, strict=True))

    def indices(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.grid))

    def path(self, index: Index) -> Path:
        return self.folder / (".".join(map(str, index)) or "0")

    def region(self, index: Index) -> tuple[slice, ...]:
        return tuple(
            slice(i * step, min((i + 1) * step, n))
            for i, step, n in zip(index, self.chunks, self.shape, strict=True)
        )

    def present(self) -> set[Index]:
        """The chunks that exist."""
        names = [name.split(".") for name in self._names()]
        return {
            tuple(map(int, parts[: len(self.shape)]))
            for parts in names
            if all(part.isdigit() for part in parts)
        }

    def is_whole(self, index: Index) -> bool:
        """Whether a chunk exists and is as long as its header says."""
        try:
            with open(self.path(index), "rb", buffering=0) as file:
                header = file.read(_HEADER_BYTES)
                size = os.fstat(file.fileno()).st_size
        except FileNotFoundError:
            return False
        return len(header) == _HEADER_BYTES and int.from_bytes(header[12:], "little") == size

    @property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunks) * np.dtype(self.dtype).itemsize

    def holds_wider_text(self, index: Index) -> bool:
        """Whether a chunk was written for a longer text type than ``dtype``."""
        if np.dtype(self.dtype).kind not in "SU" or not self.is_whole(index):
            return False
        return len(Blosc().decode(self.path(index).read_bytes())) > self._chunk_bytes

    def write(self, index: Index, block: np.ndarray, *, scratch: Path | None = None) -> None:
        expected = tuple(part.stop - part.start for part in self.region(index))
        if np.shape(block) != expected:
            raise ValueError(
                f"A block of {self.folder.name} has the shape {np.shape(block)}, not {expected}."
            )
        if expected != self.chunks:
            padded = np.zeros(self.chunks, self.dtype)
            padded[tuple(map(slice, expected))] = block
            block = padded
        values = np.ascontiguousarray(block, self.dtype).reshape(-1)
        buffer = values.view(np.uint8) if values.dtype.kind in "SU" else values
        self._put(index, Blosc(**_CODEC).encode(buffer), scratch)

    def read(self, region: tuple[slice, ...]) -> np.ndarray:
        """The values in a box, whose slices have a start and a stop."""
        result = np.empty([part.stop - part.start for part in region], self.dtype)
        for index in self.overlapping(region):
            chunk = self._read_chunk(index)
            inside, outside = [], []
            for wanted, held in zip(region, self.region(index), strict=True):
                start, stop = max(wanted.start, held.start), min(wanted.stop, held.stop)
                inside.append(slice(start - held.start, stop - held.start))
                outside.append(slice(start - wanted.start, stop - wanted.start))
            result[tuple(outside)] = chunk[tuple(inside)]
        return result

    def _read_chunk(self, index: Index) -> np.ndarray:
        if frame := self._get(index):
            with suppress(RuntimeError, ValueError):
                content = Blosc().decode(frame)
                dtype = np.dtype(self.dtype)
                if dtype.kind in "SU" and len(content) > self._chunk_bytes:
                    # A longer station name has joined a store since its metadata was read.
                    width = (
                        len(content) // math.prod(self.chunks) // (4 if dtype.kind == "U" else 1)
                    )
                    dtype = np.dtype(f"{self.dtype[:2]}{width}")
                return np.frombuffer(content, dtype).reshape(self.chunks)
        raise InputError(
            f"The chunk {self.path(index)} is missing, truncated or damaged. "
            "Restore it from a copy."
        )

    def _names(self) -> list[str]:
        return os.listdir(self.folder)

    def _put(self, index: Index, frame: bytes, scratch: Path | None) -> None:
        durable.write_whole(self.path(index), frame, scratch=scratch)

    def _get(self, index: Index) -> bytes | None:
        return self.path(index).read_bytes() if self.is_whole(index) else None

    def flush(self) -> None:
        """Make the written chunks last, and delete the drafts of workers that were killed."""
        for draft in self.folder.glob("draft-*"):
            draft.unlink(missing_ok=True)
        durable.sync_folder(self.folder)

    def overlapping(self, region: tuple[slice, ...]) -> Iterator[Index]:
        spans = (
            range(part.start // step, math.ceil(part.stop / step) if part.stop > part.start else 0)
            for part, step in zip(region, self.chunks, strict=True)
        )
        return itertools.product(*spans)


def describe(
    variables: Mapping[str, xr.Variable], attrs: Mapping[str, Any], files: Mapping[str, ChunkFiles]
) -> Documents:
    """The documents of a group, by their path within it."""
    documents: Documents = {".zgroup": {"zarr_format": 2}, ".zattrs": dict(attrs)}
    for name, variable in variables.items():
        own = {**variable.attrs, "_ARRAY_DIMENSIONS": list(variable.dims)}
        masked = own.pop("_FillValue", None) is not None
        documents[f"{name}/.zarray"] = files[name].description(masked=masked)
        documents[f"{name}/.zattrs"] = own
    return json.loads(to_json(documents))


def to_json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, default=lambda value: value.tolist()).encode()


def consolidate(documents: Documents, *, all_chunks: bool = False) -> bytes:
    """The content of ``.zmetadata``."""
    mark = {_ALL_CHUNKS_WRITTEN: True} if all_chunks else {}
    return to_json({"zarr_consolidated_format": 1, **mark, "metadata": documents})


def write_group(folder: Path, documents: Documents) -> None:
    """Describe finished chunks. Until this is done, no reader takes the folder for a store."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in sorted(documents, key=lambda name: name == ".zgroup"):
        durable.write_whole(folder / name, to_json(documents[name]))
    durable.write_whole(folder / CONSOLIDATED, consolidate(documents, all_chunks=True))
    for draft in folder.glob("draft-*"):
        draft.unlink()
    for parent in {(folder / name).parent for name in documents}:
        durable.sync_folder(parent)


def arrays_of(folder: Path, documents: Documents) -> dict[str, ChunkFiles]:
    """The chunk files of every array that the documents describe."""
    names = [key.removesuffix("/.zarray") for key in documents if key.endswith("/.zarray")]
    return {
        name: ChunkFiles.described_by(folder / name, documents[f"{name}/.zarray"]) for name in names
    }


def first_damaged_chunk(
    folder: Path,
    consolidated: bytes,
    is_whole: Callable[[ChunkFiles, Index], bool] = ChunkFiles.is_whole,
) -> Path | None:
    """A missing or truncated chunk of a group, if its ``.zmetadata`` says that all were written."""
    group = json.loads(consolidated)
    if group.get(_ALL_CHUNKS_WRITTEN):
        for files in arrays_of(folder, group["metadata"]).values():
            for index in files.indices():
                if not is_whole(files, index):
                    return files.path(index)
    return None
