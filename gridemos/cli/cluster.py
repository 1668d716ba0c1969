"""Where the work runs: on threads, on local worker processes, or on a running Dask cluster."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from gridemos.cli.console import Console
from gridemos.cli.flags import Given
from gridemos.cli.monitoring import ThreadTasks, monitored
from gridemos.errors import GridemosWarning, InputError
from gridemos.fit.dask.memory import LEAST_WORKER_BYTES

_CONNECT_SECONDS = 20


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
            monitor = monitored(client, console.say, own_workers=bool(local))
            console.progress.tasks = stack.enter_context(monitor)
        else:
            console.progress.tasks = stack.enter_context(ThreadTasks()).count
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
        # They share this terminal, and the console prints the warnings that they forward.
        client.run(warnings.simplefilter, "ignore", GridemosWarning)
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
    client.forward_logging("gridemos")  # workers say so when they compile or train
    client.run(_set_log_level, logging.INFO)
    stack.callback(_stop_forwarding, client)
    return client


def _set_log_level(level: int) -> None:
    logging.getLogger("gridemos").setLevel(level)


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
    if memory < LEAST_WORKER_BYTES:
        raise InputError(
            f"Each of {workers} workers would have {format_bytes(memory)} of memory, and needs "
            f"{LEAST_WORKER_BYTES / 1e6:.0f}MB at least. Raise --memory-limit, or use fewer "
            "--workers."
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
    _start_resource_tracker()  # if it started later, it would unblock SIGINT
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
    """Start multiprocessing's tracker so that it prints no warning at exit if a worker died."""
    before = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        resource_tracker.ensure_running()
    finally:
        del os.environ["PYTHONWARNINGS"]
        os.environ.update({} if before is None else {"PYTHONWARNINGS": before})


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """Mute these loggers. A failure of the cluster still surfaces, as the job's error."""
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
            client.run(_set_log_level, logging.NOTSET)
