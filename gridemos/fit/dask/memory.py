"""What fits on a worker, and the refusal of a job that does not, before it starts."""

import math
import os
import shutil
import sys
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from gridemos.errors import InputError, Message
from gridemos.fit.dask.spilling import scratch_folder

#: In an encoding: the bytes of one stored chunk, all of which a reader unpacks at once.
STORED_CHUNK_BYTES = "gridemos_stored_chunk_bytes"

# Dask pauses a worker at 80% of its limit, and Python, its libraries and the compiler take some.
_USABLE_SHARE = 0.8
_BASELINE_BYTES = 400e6
#: With less memory, Dask pauses a worker that holds nothing but Python and its libraries.
LEAST_WORKER_BYTES = _BASELINE_BYTES / _USABLE_SHARE
# Below this any worker that can start at all copes, so the scheduler is not asked.
_ALWAYS_FITS = 20e6


def _client() -> Any:
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def worker_limits() -> list[tuple[int, int]]:
    """The memory and threads of the active Client's workers, or else of this machine.

    It is empty for a cluster that scales on demand and has no worker yet.
    """
    from distributed.system import MEMORY_LIMIT

    if (client := _client()) is None:
        return [(MEMORY_LIMIT, CPU_COUNT)]
    workers = client.scheduler_info()["workers"].values()
    return [(each["memory_limit"], each["nthreads"]) for each in workers if each["memory_limit"]]


def smallest_limit() -> int:
    return min((limit for limit, _ in worker_limits()), default=sys.maxsize)


def room_a_thread() -> float:
    """The bytes that every thread can use at the same time; none where that is not known."""
    rooms = ((limit * _USABLE_SHARE - _BASELINE_BYTES) / n for limit, n in worker_limits())
    return min(rooms, default=0.0)


def _limit_needed(peak_bytes: float) -> int:
    return int((peak_bytes + _BASELINE_BYTES) / _USABLE_SHARE)


def has_room(peak_bytes: float) -> bool:
    """Whether one task of this size fits on every worker."""
    return peak_bytes <= _ALWAYS_FITS or _limit_needed(peak_bytes) <= smallest_limit()


def require_room(peak_bytes: float, what: str, remedy: Message) -> None:
    if not has_room(peak_bytes):
        raise InputError(
            f"{what} needs a worker with about {format_bytes(_limit_needed(peak_bytes))} of "
            f"memory, and the limit is {format_bytes(smallest_limit())}. Raise the memory "
            "limit, or ",
            (remedy, "."),
        )


def require_room_for_chunks(members: xr.Variable, stored: int) -> None:
    """Refuse chunks too large to read, each of which is held twice while it is decoded.

    ``stored`` is the size of one chunk in the files.
    """
    shape = {dim: max(sizes) for dim, sizes in members.chunksizes.items()}
    block = math.prod(shape.values()) * members.dtype.itemsize
    require_room(
        2 * stored + block if stored else 0,
        f"Unpacking the forecast's stored chunks of {format_bytes(stored)}",
        "store the forecast in smaller chunks",
    )
    require_room(
        2 * block,
        f"Reading forecast chunks of {shape}",
        "open or store the forecast with smaller chunks in space",
    )


def free_scratch() -> tuple[int, str]:
    """The free bytes in this process's scratch folder, and that folder."""
    folder = existing = os.path.abspath(scratch_folder())
    while not os.path.exists(existing):
        existing = os.path.dirname(existing)
    return shutil.disk_usage(existing).free, folder


def require_disk(needed: int, what: str, remedy: Message) -> None:
    """Raise unless every worker has this much scratch space."""
    client = _client()
    for free, folder in client.run(free_scratch).values() if client else [free_scratch()]:
        if free < needed:
            raise InputError(
                f"{what} does not fit in a worker's memory, so it needs {format_bytes(needed)} in "
                f"{folder}, where {format_bytes(free)} are free. Set DASK_TEMPORARY_DIRECTORY for "
                f"the workers to a larger disk, raise the memory limit, or ",
                (remedy, "."),
            )
