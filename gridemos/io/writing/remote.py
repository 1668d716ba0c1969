"""Outputs at fsspec URLs, where there may be no locks and no renaming of folders.

Workers put chunks in the staging folder at the URL, so they need share no disk. An output that is
one file is built locally and uploaded. A Zarr output is copied from the staging folder, with the
metadata that makes it a store last; a store that it replaces loses that metadata first.

In place of a lock, a writer deletes the staged chunks of other jobs before it copies its own. Of
two writers, at most one can then copy all of its chunks and go on to the metadata.
"""

import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from gridemos.errors import InputError
from gridemos.io.writing.durable import WriteError
from gridemos.io.writing.zarr_files import (
    CONSOLIDATED,
    ZARR_ROOTS,
    ChunkFiles,
    Documents,
    Index,
    arrays_of,
    consolidate,
    to_json,
)

# These have no folders, and show a file only once its upload has ended.
_OBJECT_STORES = {"s3", "gs", "abfs"}
_REQUESTS_AT_ONCE = 16


def takes_uploads(url: str) -> bool:
    """Whether a URL can be that of an output: neither a web address nor a chain of URLs."""
    return "::" not in url and not url.startswith(("http://", "https://"))


def file_system(url: str) -> tuple[Any, str]:
    """The file system of a URL, with its old listings forgotten, and the path on it."""
    try:
        system, path = fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot use {url}: {str(error).rstrip('.')}.") from error
    system.invalidate_cache()
    return system, path.rstrip("/")


def _files_under(system: Any, folder: Path) -> list[str]:
    """The relative names of the files under a path; "" if the path is itself a file."""
    path = folder.as_posix()
    system.invalidate_cache()
    try:
        found = system.find(path)
    except FileNotFoundError:
        return []
    # Some tools make an empty object, whose name ends in a slash, to stand for a folder.
    return [n[len(path) + 1 :] for n in found if f"{n}/".startswith(f"{path}/") and n[-1] != "/"]


def _is_object_store(system: Any) -> bool:
    protocols = [system.protocol] if isinstance(system.protocol, str) else system.protocol
    return not _OBJECT_STORES.isdisjoint(protocols)


def _make_folders(system: Any, files: Iterable[Path]) -> None:
    if not _is_object_store(system):  # where this would make a mistyped bucket
        for folder in {file.parent for file in files}:
            system.makedirs(folder.as_posix(), exist_ok=True)


def _put_whole(system: Any, content: bytes | Path, path: Path, scratch: Path) -> None:
    """Upload bytes or a local file, such that ``path`` never holds a part of them."""
    direct = _is_object_store(system)
    draft = (path if direct else scratch / f"draft-{uuid.uuid4().hex}").as_posix()
    if isinstance(content, Path):
        system.put_file(str(content), draft)
    else:
        system.pipe_file(draft, content)
    if not direct:
        system.mv(draft, path.as_posix())


@dataclass(frozen=True)
class _RemoteChunkFiles(ChunkFiles):
    system: Any

    def _names(self) -> list[str]:
        return _files_under(self.system, self.folder)

    def _put(self, index: Index, frame: bytes, scratch: Path | None) -> None:
        _put_whole(self.system, frame, self.path(index), self.folder)

    def _get(self, index: Index) -> bytes | None:
        return self.system.cat_file(self.path(index).as_posix())

    def flush(self) -> None:
        """An upload that has ended lasts, and drafts are never copied to the output."""


class RemoteStaging:
    """`Staging` for a URL. Its paths are those on the remote file system, except `file`."""

    def __init__(self, url: str) -> None:
        if not takes_uploads(url):
            raise InputError(
                f"Cannot write to {url}. Give the plain URL of storage that takes uploads, such "
                "as s3://bucket/name.zarr, or a local path."
            )
        self.target = url
        self._system, path = file_system(url)
        self._path = Path(path)
        self._folder = self._path.with_name(f".{self._path.name}.unfinished")
        #: Exists while the target may hold a part of a Zarr output.
        self._placing = self._folder / "placing"
        self.file = Path(tempfile.gettempdir(), f"gridemos-{uuid.uuid4().hex}", "finished.part")
        self._staged: list[str] = []

    def names_at_target(self) -> set[str]:
        """What the target holds. Asking also shows, before any work, whether it can be reached."""
        try:
            return set(self._names(self._path))
        except Exception as error:  # each storage client has errors of its own
            raise InputError(
                f"Cannot reach {self.target}: {str(error).rstrip('.')}. Check the URL and the "
                "credentials."
            ) from error

    def was_placing(self) -> bool:
        return bool(self._names(self._placing))

    def is_unfinished(self) -> bool:
        return bool(self._names(self._folder))

    def stage(self, job: str) -> Path:
        return self._folder / f"job-{job}"

    def stages(self) -> list[Path]:
        tops = {name.partition("/")[0] for name in self._names(self._folder)}
        return [self._folder / name for name in tops if name.startswith("job-")]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """There is no lock. This proves that the URL takes uploads, and lends a local folder."""
        self._write(self._folder / "begun", b"")
        self._delete([self._folder / "begun"])
        self.file.parent.mkdir(mode=0o700)
        try:
            yield
        finally:
            shutil.rmtree(self.file.parent, ignore_errors=True)

    def chunk_files(self, folder: Path, shape: Index, chunks: Index, dtype: str) -> ChunkFiles:
        _make_folders(self._system, [folder / "0"])
        return _RemoteChunkFiles(folder, shape, chunks, dtype, self._system)

    def write_group(self, stage: Path, documents: Documents) -> None:
        contents = {name: to_json(document) for name, document in documents.items()}
        contents[CONSOLIDATED] = consolidate(documents, all_chunks=True)
        _make_folders(self._system, [stage / ".zgroup"])
        self._system.pipe({(stage / name).as_posix(): data for name, data in contents.items()})
        # From the documents and not a listing, so that a chunk which has vanished stops the copy.
        self._staged = list(contents)
        for files in arrays_of(Path(), documents).values():
            self._staged += [files.path(index).as_posix() for index in files.indices()]

    def restore(self) -> None:
        """Nothing is ever set aside here."""

    def clear(self, *, keep: Path | None = None, receipt: bool = False) -> None:
        """Delete all that is staged except ``keep``. With ``receipt``, the output is in place."""
        paths = [self._folder / name for name in self._names(self._folder)]
        kept = () if receipt else (self._placing, keep)
        self._delete(p for p in paths if p not in kept and keep not in p.parents)
        if receipt and not _is_object_store(self._system):
            with suppress(OSError):
                self._system.rm(self._folder.as_posix(), recursive=True)

    def abandon(self, stage: Path) -> None:
        """Delete a failed job's chunks, unless the output that they replace may be gone."""
        if not self.was_placing():
            self._delete(stage / name for name in self._names(stage))

    def prepare_to_place(self, finished: Path) -> None:
        """Give way, before the target is touched, to a writer that has deleted our chunks."""
        if self._staged and not set(self._staged) <= set(self._names(finished)):
            raise WriteError(f"Could not write {self.target}: another process is writing it.")

    def place(self, finished: Path) -> None:
        """Make ``finished``, a local file or a staged Zarr store, the target."""
        if finished == self.file:
            _put_whole(self._system, finished, self._path, self._folder)
            return
        self.clear(keep=finished)
        self.prepare_to_place(finished)
        self._write(self._placing, b"")
        try:
            for names in reversed(_in_order_of_writing(self._names(self._path))):
                self._delete(self._path / name for name in names)
            _make_folders(self._system, (self._path / name for name in self._staged))
            for names in _in_order_of_writing(self._staged):
                self._copy(finished, names)
        except OSError as error:
            raise WriteError(
                f"Could not write {self.target}: {error}. It holds no result now, unless another "
                "process is writing it. Mend the cause and run this again."
            ) from error

    def _names(self, folder: Path) -> list[str]:
        return _files_under(self._system, folder)

    def _write(self, path: Path, content: bytes) -> None:
        _make_folders(self._system, [path])
        self._system.pipe_file(path.as_posix(), content)

    def _delete(self, paths: Iterable[Path]) -> None:
        self._each("rm_file", [(path.as_posix(),) for path in paths])

    def _copy(self, stage: Path, names: list[str]) -> None:
        pairs = [((stage / name).as_posix(), (self._path / name).as_posix()) for name in names]
        if _is_object_store(self._system):
            self._each("cp_file", pairs)
            return
        for source, target in pairs:  # not every file system can copy
            _put_whole(self._system, self._system.cat_file(source), Path(target), self._folder)

    def _each(self, method: str, arguments: Iterable[tuple[str, ...]]) -> None:
        """Call a method on many files. fsspec's own bulk calls would read brackets as globs."""
        threads = _REQUESTS_AT_ONCE if _is_object_store(self._system) else 1
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda each: getattr(self._system, method)(*each), arguments))


def _in_order_of_writing(names: Iterable[str]) -> list[list[str]]:
    """The files of a Zarr store in steps, after each of which no reader finds a partial array."""

    def step(name: str) -> int:
        if name in ZARR_ROOTS:
            return 3
        return 2 if name == CONSOLIDATED else int(name.rpartition("/")[2] in ZARR_ROOTS)

    names = list(names)
    return [[name for name in names if step(name) == number] for number in range(4)]
