"""Hold a block that is too large for memory on a worker's own disk.

The block travels through Dask in small chunks, and the task that needs all of it maps them as one
array. The files have no names, so they vanish with their process, however it ends.
"""

import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import dask
import numpy as np
from dask.sizeof import sizeof

_RELEASE_SECONDS = 0.05


def scratch_folder() -> str:
    """Where Dask spills, too."""
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


@contextmanager
def _naming_the_folder() -> Iterator[str]:
    folder = scratch_folder()
    try:
        os.makedirs(folder, exist_ok=True)
        yield folder
    except OSError as error:
        raise OSError(
            f"A fit that is too large for memory could not keep its cases in {folder} ({error}). "
            "Make room there, or set DASK_TEMPORARY_DIRECTORY to another folder."
        ) from error


def _new_file(owner: object, folder: str) -> IO[bytes]:
    file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it lives as long as its owner)
    weakref.finalize(owner, file.close)
    return file


class SpilledChunk:
    """An array on the disk of whichever process holds it.

    Dask is told only a ``share`` of its size. That must be large enough for Dask to send few chunks
    at a time, since they pass through memory, and small enough for it to let one task take them
    all. A copy on another worker declares no size, or Dask would spill it to a second file.
    """

    def __init__(self, values: np.ndarray, share: float = 0.0) -> None:
        self.shape, self.dtype = values.shape, values.dtype
        self.declared_bytes = int(share * values.nbytes)
        with _naming_the_folder() as folder:
            self._file = _new_file(self, folder)
            self._file.write(np.ascontiguousarray(values).data)
            self._file.flush()

    def values(self) -> np.ndarray:
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, self.dtype).reshape(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return SpilledChunk, (self.values(),)


@sizeof.register(SpilledChunk)
def _size_of(chunk: SpilledChunk) -> int:
    return chunk.declared_bytes


@contextmanager
def joined(chunks: Any, depth: int) -> Iterator[np.ndarray]:
    """One array from lists of chunks, nested ``depth`` deep along its last axes.

    A thread keeps handing the pages that were read back to the operating system. Dask would
    otherwise count them as the worker's memory, and stop the worker.
    """
    placed = list(_placed(chunks, depth))
    last, region = placed[-1]
    shape = (*last.shape[: len(last.shape) - depth], *(span.stop for span in region))
    mapped = _mapped_file(int(np.prod(shape)) * last.dtype.itemsize)
    done = threading.Event()

    def release() -> None:
        while hasattr(mapped, "madvise") and not done.wait(_RELEASE_SECONDS):
            mapped.madvise(mmap.MADV_DONTNEED)

    threading.Thread(target=release, daemon=True).start()
    try:
        whole: Any = np.frombuffer(mapped, last.dtype).reshape(shape)
        for chunk, region in placed:
            whole[(..., *region)] = chunk.values()
        yield whole
    finally:
        done.set()


def _placed(chunks: Any, depth: int) -> Iterator[tuple[SpilledChunk, tuple[slice, ...]]]:
    if not depth:
        yield chunks, ()
        return
    start = 0
    for part in chunks:
        for chunk, region in _placed(part, depth - 1):
            stop = start + chunk.shape[-depth]
            yield chunk, (slice(start, stop), *region)
        start = stop


def _mapped_file(size: int) -> mmap.mmap:
    with _naming_the_folder() as folder, tempfile.TemporaryFile(dir=folder) as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process later
            os.posix_fallocate(file.fileno(), 0, size)
        return mmap.mmap(file.fileno(), size)
