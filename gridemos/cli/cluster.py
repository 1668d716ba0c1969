"""Where the work runs: on threads, on local worker processes, or on a running Dask cluster."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from gridemos.cli.console import Console
from gridemos.cli.flags import Given
from gridemos.cli.monitoring import watching
from gridemos.cli.progress import IDLE, Tasks
from gridemos.errors import InputError

# With less, a worker is paused or killed for holding Python and its libraries alone.
_LEAST_MEMORY = 500e6
_CONNECT_SECONDS = 20
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


@contextmanager
def computing(given: Given, console: Console) -> Iterator[None]:
    """Run Dask as the flags ask, and tell the console how far it is."""
    local = given.keys() & {"workers", "memory_limit"}
    if local and "scheduler" in given:
        raise InputError(
            "--workers and --memory-limit start workers here, and the cluster at --scheduler has "
            "its own. Give one or the other."
        )
    with ExitStack() as stack:
        stack.callback(setattr, console.progress, "tasks", console.progress.tasks)
        if local or "scheduler" in given:
            client = _connect(given, console, stack)
            console.progress.tasks = lambda: _tasks_on(client)
            stack.enter_context(watching(client, console.say, own_workers=bool(local)))
        else:
            watcher = _ThreadWatcher()
            stack.enter_context(watcher)
            console.progress.tasks = watcher.tasks
        yield


def _connect(given: Given, console: Console, stack: ExitStack) -> Any:
    from distributed import Client

    debug = given.get("debug", False)
    if not debug:
        stack.enter_context(_silenced("distributed", "tornado", "asyncio"))
    address = given.get("scheduler")
    if address is None:
        console.progress("starting workers")
        with _holding_interrupts():
            cluster = stack.enter_context(_local_cluster(given, debug))
        client = stack.enter_context(Client(cluster))
    else:
        console.progress(f"connecting to {address}")
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Give the address that "
                "`dask scheduler` prints, as in tcp://host:8786."
            ) from error
        if not client.nthreads():
            console.say(f"The scheduler at {address} has no workers yet. The job waits for them.")
    client.forward_logging("gridemos")  # workers say so when they compile
    stack.callback(_stop_forwarding, client)
    return client


def _local_cluster(given: Given, debug: bool) -> Any:
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    workers = given.get("workers", CPU_COUNT)
    try:
        memory = parse_bytes(given.get("memory_limit", MEMORY_LIMIT // workers))
    except ValueError:
        raise InputError(
            f"--memory-limit {given['memory_limit']} is not a size. Give one such as 4GB."
        ) from None
    if memory < _LEAST_MEMORY:
        raise InputError(
            f"Each of {workers} workers would have {format_bytes(memory)} of memory, and needs "
            f"{_LEAST_MEMORY / 1e6:.0f}MB at least. Raise --memory-limit, or use fewer --workers."
        )
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address=None,
        # Even without a dashboard the scheduler serves HTTP, by default on one fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.WARNING if debug else logging.CRITICAL + 1,
    )


@contextmanager
def _holding_interrupts() -> Iterator[None]:
    """Put off Ctrl-C. Workers started meanwhile never see it, and so print no tracebacks."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    _start_resource_tracker()  # starting it later would lift the mask
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if held:
        raise KeyboardInterrupt


def _start_resource_tracker() -> None:
    """Without the warning that it gives, after our last line, if a worker was killed."""
    before = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        resource_tracker.ensure_running()
    finally:
        del os.environ["PYTHONWARNINGS"]
        os.environ.update({} if before is None else {"PYTHONWARNINGS": before})


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """What matters of a cluster's troubles comes back as the job's error."""
    with ExitStack() as undo:
        for log in map(logging.getLogger, names):
            undo.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL + 1)
        undo.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
        )
        yield


def _stop_forwarding(client: Any) -> None:
    if client.status == "running":
        with suppress(Exception):  # the scheduler may be gone, and the job's error says so
            client.unforward_logging("gridemos")


class _ThreadWatcher(Callback):
    def __init__(self) -> None:
        super().__init__()
        self._state: dict[str, Any] | None = None

    def _start_state(self, graph: Any, state: dict[str, Any]) -> None:
        self._state = state

    def _finish(self, graph: Any, state: dict[str, Any], failed: bool) -> None:
        self._state = None

    def tasks(self) -> Tasks:
        if (state := self._state) is None:
            return IDLE
        done = len(state["finished"])
        return done, done + sum(len(state[key]) for key in ("ready", "waiting", "running")), ""


def _tasks_on(client: Any) -> Tasks:
    try:
        return client.run_on_scheduler(_count_tasks)
    except Exception:  # a progress bar must never stop the job
        return IDLE


def _count_tasks(dask_scheduler: Any) -> Tasks:
    states = [group.states for group in dask_scheduler.task_groups.values()]
    left = sum(counts.get(state, 0) for counts in states for state in _UNFINISHED)
    if not left:
        return IDLE
    total = sum(sum(counts.values()) for counts in states)
    delay = "workers paused for lack of memory" if dask_scheduler.workers else "waiting for workers"
    return total - left, total, "" if dask_scheduler.running else delay
