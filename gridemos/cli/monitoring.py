"""Notice what Dask would pass over in silence: workers that die, and workers that stay paused."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from gridemos.errors import InputError

_POLL_SECONDS = 1.0
# A paused worker resumes within seconds if spilling can free enough.
_PATIENCE_SECONDS = 60.0


class _Workers(NamedTuple):
    addresses: set[str]
    #: Tasks wait for a paused worker, and nothing runs that could free its memory.
    stuck: bool


def _look(dask_scheduler: Any) -> _Workers:
    workers = list(dask_scheduler.workers.values())
    paused = [worker for worker in workers if worker.status.name == "paused"]
    none_left = bool(paused) and len(paused) == len(workers)
    held_up = any(worker.processing for worker in paused) or none_left
    busy = any(worker.executing for worker in workers)
    return _Workers(set(dask_scheduler.workers), held_up and not busy)


@contextmanager
def watching(client: Any, say: Callable[[str], None], *, own_workers: bool) -> Iterator[None]:
    """End the job with an error if it is stuck. Others' workers may come and go as they like."""
    ended, stuck = threading.Event(), threading.Event()

    def watch() -> None:
        known: set[str] = set()
        last_moved = time.monotonic()
        while True:
            with suppress(Exception):  # a scheduler that is gone ends the job by itself
                workers = client.run_on_scheduler(_look)
                if own_workers and known - workers.addresses and not ended.is_set():
                    say(
                        "warning: A worker died, most likely for lack of memory, and its work is "
                        "done again. The result is the same. A higher --memory-limit is faster."
                    )
                known, pending = workers.addresses, _pending(client) if workers.stuck else []
                if not pending:
                    last_moved = time.monotonic()
                elif time.monotonic() - last_moved > _PATIENCE_SECONDS:
                    stuck.set()
                    client.cancel(pending)
            if ended.wait(_POLL_SECONDS):
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except BaseException as error:
        if stuck.is_set() and "Cancelled" in type(error).__name__:
            raise InputError(
                f"Workers have been paused for lack of memory for {_PATIENCE_SECONDS:.0f} s, and "
                "the job cannot go on. Give each more memory, or store the input in smaller chunks."
            ) from error
        raise
    finally:
        ended.set()


def _pending(client: Any) -> list[Any]:
    from distributed import Future

    states = list(client.futures.items())
    return [Future(key, client) for key, state in states if state.status in ("pending", "lost")]
