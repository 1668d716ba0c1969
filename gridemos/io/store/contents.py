"""The one file that says what a daily store holds. Replacing it commits an update."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridemos.cube.cf.metadata import FORMAT_VERSION, check_format
from gridemos.errors import InputError
from gridemos.io.writing import durable
from gridemos.io.writing.zarr_chunks import ChunkFiles
from gridemos.io.writing.zarr_metadata import (
    CONSOLIDATED,
    Documents,
    arrays_of,
    consolidate,
    to_json,
)

TABLES = STATISTICS, OBSERVATIONS, COEFFICIENTS, PREDICTIONS = (
    "statistics",
    "observations",
    "coefficients",
    "predictions",
)
#: Marks a folder as a store, before the first update puts anything else in it.
MARKER = ".gridemos-store"
#: Holds the lock, and the chunks of an update that is under way.
STAGING = ".unfinished"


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

    @classmethod
    def read(cls, root: Path) -> "Contents":
        """What was last committed; no tables if nothing was."""
        path = root / CONSOLIDATED
        if not (root / ".zgroup").exists() and not path.exists():
            attrs = {"gridemos_kind": "store", "gridemos_format": FORMAT_VERSION}
            return cls(root, {".zattrs": attrs, ".zgroup": {"zarr_format": 2}})
        try:
            documents = json.loads(path.read_bytes())["metadata"]
            check_format(documents[".zattrs"])
        except InputError as error:
            raise InputError(f"Cannot use the store {root}. {error}") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read {path}: it is missing or truncated. Restore the store from a copy, "
                f"or rebuild the file with zarr.consolidate_metadata({str(root)!r})."
            ) from error
        return cls(root, documents)

    def __contains__(self, table: str) -> bool:
        return f"{table}/.zgroup" in self.documents

    @property
    def tables(self) -> list[str]:
        return [table for table in TABLES if table in self]

    def attrs(self, path: str) -> dict[str, Any]:
        """The attributes of a table or of one of its arrays, to read or to change."""
        return self.documents[f"{path}/.zattrs"]

    def group(self, table: str) -> Documents:
        prefix = f"{table}/"
        return {
            k.removeprefix(prefix): v for k, v in self.documents.items() if k.startswith(prefix)
        }

    def arrays(self, table: str) -> dict[str, ChunkFiles]:
        return arrays_of(self.root / table, self.group(table))

    @property
    def version(self) -> int:
        """Changes with every commit."""
        return (self.root / CONSOLIDATED).stat().st_mtime_ns

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
        """For each table: its row ``dimension``, time ``key``, ``fields``, and rows ``kept``."""
        return self.documents[".zattrs"].setdefault("tables", {})

    def row_dimension(self, table: str) -> str:
        return self.layout[table]["dimension"]

    def is_label(self, table: str, name: str) -> bool:
        """Whether an array is a coordinate. Those are read eagerly, and never pruned."""
        return name not in self.layout[table]["fields"]

    def length(self, table: str) -> int:
        if table not in self:
            return 0
        return self.documents[f"{table}/{self.layout[table]['key']}/.zarray"]["shape"][0]

    def row_axis(self, table: str, name: str) -> int | None:
        """The axis along which an array grows, if it does."""
        dims, row = self.attrs(f"{table}/{name}")["_ARRAY_DIMENSIONS"], self.row_dimension(table)
        return dims.index(row) if row in dims else None

    def kept(self, table: str) -> np.ndarray:
        """The rows whose fields have not been pruned."""
        spans = self.layout.get(table, {}).get("kept", [[0, self.length(table)]])
        return np.concatenate([np.arange(0), *(np.arange(*span) for span in spans)])

    def keep(self, table: str, rows: np.ndarray) -> None:
        rows = np.unique(rows)
        spans = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        self.layout[table]["kept"] = [[int(s[0]), int(s[-1]) + 1] for s in spans if s.size]

    def commit(self) -> None:
        """Replace the consolidated metadata: the one step at which an update takes effect."""
        self._put(CONSOLIDATED, consolidate(self.documents))
        durable.sync_folder(self.root)

    def copy_to_groups(self) -> None:
        """Copy the committed metadata to where readers of a single group or array look."""
        for name, document in self.documents.items():
            self._put(name, to_json(document))
        for table in self.tables:
            self._put(f"{table}/{CONSOLIDATED}", consolidate(self.group(table)))

    def _put(self, name: str, content: bytes) -> None:
        path = self.root / name
        if not path.exists() or path.read_bytes() != content:
            durable.write_whole(path, content, scratch=self.root / STAGING)
