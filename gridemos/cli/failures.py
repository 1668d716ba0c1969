"""One readable message and an exit status for whatever ends a command."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gridemos.errors import InputError, Message

FAILED, BAD_USAGE, NO_RESULT = 1, 2, 3
INTERRUPTED, OUTPUT_CLOSED, TERMINATED = 130, 141, 143

# By name, so that distributed need not be imported to recognise them.
_LOST_SCHEDULER = {"CommClosedError", "FutureCancelledError", "CancelledError", "ClosedClientError"}


class NoResultError(InputError):
    """The input was understood, but not one cell could be fitted, predicted or scored."""


class Terminated(BaseException):
    """SIGTERM, with which batch systems end a job."""


@contextmanager
def stopping_on_termination() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that workers stop and finished blocks are kept."""

    def stop(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def silence_output() -> None:
    """Keep Python from complaining at exit about output that it cannot deliver."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def explain(error: BaseException, *, resumable: bool) -> tuple[int, Message]:
    """The exit status and the message."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if isinstance(error, KeyboardInterrupt | Terminated):
        message = "Interrupted. No file is left half written."
        if resumable:
            message += " To keep the finished blocks, run this again with --resume."
        return INTERRUPTED if isinstance(error, KeyboardInterrupt) else TERMINATED, message
    if isinstance(error, InputError):
        return NO_RESULT if isinstance(error, NoResultError) else FAILED, error.parts
    if isinstance(error, ImportError) and error.__cause__:  # it names the extra to install
        return FAILED, str(error)
    if "KilledWorker" in kinds:
        return FAILED, (
            "Workers died again and again on the same task, most likely for lack of memory. "
            "Give each more with --memory-limit, or store the input in smaller chunks."
        )
    if kinds & _LOST_SCHEDULER:
        return FAILED, "The Dask scheduler went away or cancelled the job. See its log."
    if isinstance(error, MemoryError):
        return FAILED, (
            f"Out of memory. {error} Store the input in smaller chunks, or use fewer --workers."
        )
    if isinstance(error, OSError):
        message = error.strerror or str(error)
        message += f": {error.filename}" if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        return FAILED, message.rstrip(".") + (". The disk or the quota is full." if full else ".")
    return FAILED, (
        f"Unexpected {type(error).__name__}: {str(error).rstrip('.')}. "
        "Run this again with --debug to see where."
    )
