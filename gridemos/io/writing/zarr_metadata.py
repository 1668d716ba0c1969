"""The JSON documents that make folders of chunks a Zarr 2 group."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from gridemos.io.writing import durable
from gridemos.io.writing.zarr_chunks import ChunkFiles

CONSOLIDATED = ".zmetadata"
# Zarr lets a writer leave chunks out, so only this mark makes a missing chunk a sign of damage.
_ALL_CHUNKS_WRITTEN = "gridemos_all_chunks_written"

Documents = dict[str, dict[str, Any]]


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


def first_damaged_chunk(folder: Path) -> Path | None:
    """A missing or truncated chunk of a store that `write_group` finished."""
    if not (folder / CONSOLIDATED).exists():
        return None
    consolidated = json.loads((folder / CONSOLIDATED).read_bytes())
    if consolidated.get(_ALL_CHUNKS_WRITTEN):
        for files in arrays_of(folder, consolidated["metadata"]).values():
            for index in files.indices():
                if not files.is_whole(index):
                    return files.path(index)
    return None
