"""The hidden folder beside an output, in which it is built and from which it is moved in place."""

import os
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from gridemos.errors import warn
from gridemos.io.writing import durable
from gridemos.io.writing.zarr_files import ChunkFiles, Documents, Index, write_group


@dataclass(frozen=True)
class Staging:
    """Every method that changes something is called while `locked`."""

    target: Path

    @property
    def folder(self) -> Path:
        return self.target.with_name(f".{self.target.name}.unfinished")

    @property
    def previous(self) -> Path:
        """Where the old Zarr output is kept during a swap that takes two renames."""
        return self.folder / "previous"

    @property
    def _receipt(self) -> Path:
        """A file that identifies the output that was last moved in place."""
        return self.folder / "placed"

    def stage(self, job: str) -> Path:
        """Each job's own folder, so that tasks left from a killed job cannot write in another's."""
        return self.folder / f"job-{job}"

    def stages(self) -> list[Path]:
        return list(self.folder.glob("job-*"))

    @property
    def file(self) -> Path:
        """Where an output that is one file is built."""
        return self.folder / "finished.part"

    def locked(self) -> AbstractContextManager[None]:
        return durable.exclusive(self.folder, guarding=self.target)

    def chunk_files(self, folder: Path, shape: Index, chunks: Index, dtype: str) -> ChunkFiles:
        folder.mkdir(parents=True, exist_ok=True)
        return ChunkFiles(folder, shape, chunks, dtype)

    def write_group(self, stage: Path, documents: Documents) -> None:
        write_group(stage, documents)

    def holds_own_output(self) -> bool:
        """Whether the target was put there by a command that was killed before it ended."""
        try:
            return self._receipt.read_text() == _identity(self.target)
        except OSError:
            return False

    def restore(self) -> None:
        """Put back the old output if a kill came between the two renames."""
        if self.previous.exists() and not self.target.exists():
            os.rename(self.previous, self.target)
            durable.sync_folder(self.target.parent)

    def clear(self, *, keep: Path | None = None, receipt: bool = False) -> None:
        """Delete all but the lock, ``keep``, and the receipt unless ``receipt`` is set."""
        for entry in list(self.folder.iterdir()):
            if entry.name != "lock" and entry not in (keep, self._receipt):
                durable.discard(entry)
        if receipt:
            durable.discard(self._receipt)

    def abandon(self, stage: Path) -> None:
        """Delete what a failed job has staged. Under the lock, that is all there is."""
        self.clear()

    def prepare_to_place(self, finished: Path) -> None:
        """Write the receipt ahead of `place`, which then works even on a full disk."""
        self._keep_access(finished)
        durable.write_whole(self._receipt.with_name("placing"), _identity(finished).encode())

    def _keep_access(self, finished: Path) -> None:
        """Pass on the mode and group of the output that is replaced."""
        paths = [finished, *finished.rglob("*")] if finished.is_dir() else [finished]
        old_file = self.target
        if self.target.is_dir():
            old_file = next(filter(Path.is_file, self.target.glob("*")), self.target / ".zgroup")
        kept = durable.copy_access(old_file, filter(Path.is_file, paths))
        if not (durable.copy_access(self.target, filter(Path.is_dir, paths)) and kept):
            warn(
                f"{self.target} cannot keep its group, of which this user is no member. The new "
                "group gets only the access of everyone else. Set the group with chgrp."
            )

    def place(self, finished: Path) -> None:
        """Make ``finished`` the target in one step."""
        os.replace(self._receipt.with_name("placing"), self._receipt)
        if not (finished.is_dir() and self.target.exists()):
            os.replace(finished, self.target)
        else:
            # A swap would leave the old output in the job's folder, where a resumed job would
            # take it for finished chunks. So the new output is moved out of there first.
            incoming = self.folder / "incoming"
            os.rename(finished, incoming)
            if not durable.exchange(incoming, self.target):
                os.rename(self.target, self.previous)
                os.rename(incoming, self.target)
        durable.sync_folder(self.target.parent)


def _identity(path: Path) -> str:
    status = path.stat()
    return f"{status.st_ino} {status.st_mtime_ns}"
