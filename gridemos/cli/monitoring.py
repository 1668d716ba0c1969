"""Ask Dask how far a job is, and notice workers that die or stay paused, which it never says."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from dask.callbacks import Callback

from gridemos.cli.console import IDLE, Tasks
from gridemos.errors import InputError

_POLL_SECONDS = 1.0
# A paused worker resumes within seconds if spilling can free enough memory.
_PATIENCE_SECONDS = 60.0
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


class ThreadTasks(Callback):
    """Counts the tasks of Dask's threaded scheduler."""

    _state: dict[str, Any] | None = None

    def _start_state(self, graph: Any, state: dict[str, Any]) -> None:
        self._state = state

    def _finish(self, graph: Any, state: dict[str, Any], failed: bool) -> None:
        self._state = None

    def count(self) -> Tasks:
        if (state := self._state) is None:
            return IDLE
        done = len(state["finished"])
        return done, done + sum(len(state[key]) for key in ("ready", "waiting", "running")), ""


class _Cluster(NamedTuple):
    tasks: Tasks
    workers: set[str]
    #: Tasks wait for a paused worker, and nothing runs that could free its memory.
    stuck: bool


def _state_of(dask_scheduler: Any) -> _Cluster:
    """Runs on the scheduler."""
    workers = list(dask_scheduler.workers.values())
    paused = [worker for worker in workers if worker.status.name == "paused"]
    all_paused = bool(paused) and len(paused) == len(workers)
    held_up = any(worker.processing for worker in paused) or all_paused
    busy = any(worker.executing for worker in workers)

    states = [group.states for group in dask_scheduler.task_groups.values()]
    left = sum(counts.get(state, 0) for counts in states for state in _UNFINISHED)
    total = sum(sum(counts.values()) for counts in states)
    delay = "workers paused for lack of memory" if workers else "waiting for workers"
    tasks = (total - left, total, "" if dask_scheduler.running else delay) if left else IDLE
    return _Cluster(tasks, set(dask_scheduler.workers), held_up and not busy)


@contextmanager
def monitored(
    client: Any, say: Callable[[str], None], *, own_workers: bool
) -> Iterator[Callable[[], Tasks]]:
    """Give the latest count of tasks, and end the job with an error if it is stuck.

    Only the death of ``own_workers`` is reported: those of another's cluster may come and go.
    """
    ended, stuck = threading.Event(), threading.Event()
    latest = _Cluster(IDLE, set(), False)

    def poll() -> None:
        nonlocal latest
        last_moved = time.monotonic()
        while True:
            with suppress(Exception):  # if the scheduler is gone, the job fails by itself
                before, latest = latest, client.run_on_scheduler(_state_of)
                if own_workers and before.workers - latest.workers and not ended.is_set():
                    say(
                        "warning: A worker died, most likely for lack of memory, and its work is "
                        "done again. The result is the same. A higher --memory-limit is faster."
                    )
                pending = _pending(client) if latest.stuck else []
                if not pending:
                    last_moved = time.monotonic()
                elif time.monotonic() - last_moved > _PATIENCE_SECONDS:
                    stuck.set()
                    client.cancel(pending)
            if ended.wait(_POLL_SECONDS):
                return

    threading.Thread(target=poll, daemon=True).start()
    try:
        yield lambda: latest.tasks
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
