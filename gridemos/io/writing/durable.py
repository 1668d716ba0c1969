"""File operations that survive a kill or a power cut, and a lock that ends with its process."""

import ctypes
import errno
import logging
import os
import shutil
import stat
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridemos.errors import InputError

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
_log = logging.getLogger("gridemos")
_POLL_SECONDS = 0.05


def write_whole(path: Path, content: bytes, *, scratch: Path | None = None) -> None:
    """Make ``path`` hold ``content``; until then it holds what it held before."""
    draft = (scratch or path.parent) / f"draft-{uuid.uuid4().hex}"
    with open(draft, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    copy_access(path, [draft])
    os.replace(draft, path)


def copy_access(old: Path, new: Iterable[Path]) -> bool:
    """Give files the mode and group of ``old``, if it exists. False if the group was refused."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return True
    kept = True
    for path in new:
        mode = stat.S_IMODE(status.st_mode)
        if sys.platform != "win32" and path.stat().st_gid != status.st_gid:
            try:
                os.chown(path, -1, status.st_gid)
            except OSError:  # only members may give a file to a group
                # Another group must not inherit access that was meant for the old one.
                mode, kept = mode & (0o7707 | (mode & 0o007) << 3), False
        with suppress(OSError):  # some mounts have no modes
            os.chmod(path, mode)
    return kept


def sync_file(path: Path) -> None:
    """Wait until a file's content is on the disk."""
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Wait until a folder's list of names is on the disk, where the system offers that."""
    if sys.platform == "win32":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step. False if this system or file system cannot."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    paths = os.fsencode(first), os.fsencode(second)
    return renameat2(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _RENAME_EXCHANGE) == 0


def discard(path: Path, *, via: Path | None = None) -> None:
    """Delete a file or folder, if it is there. A folder is first renamed into ``via``."""
    if path.is_dir() and not path.is_symlink():
        # Tasks of a failed job may still be running; renaming first stops them adding files.
        doomed = (via or path.parent) / f"discarded-{uuid.uuid4().hex}"
        try:
            os.rename(path, doomed)
        except OSError:  # a full disk may have no room even for a new name
            doomed = path
        shutil.rmtree(doomed, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


class WriteError(OSError):
    """A failed write whose message already says what became of the output."""


@contextmanager
def naming_output(output: object) -> Iterator[None]:
    """Say which output an OSError stopped; it would name a hidden draft, or nothing."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        message = f"Could not write {output}: {error.strerror or error}"
        if error.filename:
            message += f" ({error.filename})"
        message += ". What was stored before is still whole; mend the cause and run this again"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextmanager
def exclusive(
    folder: Path, *, guarding: Path, wait: float = 0.0, needed: bool = True
) -> Iterator[None]:
    """Hold the lock of a scratch folder, which is made here and removed if it is left empty.

    Unless the lock is ``needed``, a file system that has none is no error.
    """
    path = folder / "lock"
    deadline = time.monotonic() + wait
    release = _try_lock(path, needed)
    if release is None and wait > 0:
        _log.info("Waiting for another process that is writing %s", guarding)
    while release is None:
        if time.monotonic() >= deadline:
            raise InputError(
                f"Another process is writing {guarding}. Try again when it has finished."
            )
        time.sleep(_POLL_SECONDS)
        release = _try_lock(path, needed)
    try:
        yield
    finally:
        release()
        with suppress(OSError):
            folder.rmdir()


if sys.platform == "win32":

    def _try_lock(path: Path, needed: bool) -> Callable[[], None] | None:
        import filelock

        lock = filelock.FileLock(path)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            return None
        return lock.release

else:
    import fcntl

    def _try_lock(path: Path, needed: bool) -> Callable[[], None] | None:
        # Not filelock: its lock file cannot safely be deleted, and would litter output folders.
        while True:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:  # the last holder has just removed the folder
                continue
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(descriptor)
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    return None
                if not needed:
                    return lambda: path.unlink(missing_ok=True)
                raise InputError(
                    f"The file system of {path.parent.parent} gives no file locks "
                    f"({error.strerror}). Mount it with flock support, or write elsewhere."
                ) from error
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    break
            os.close(descriptor)  # the last holder deleted this file: it locks nobody out

        def release() -> None:
            path.unlink(missing_ok=True)
            os.close(descriptor)

        return release
