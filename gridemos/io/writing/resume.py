"""Telling whether unfinished output belongs to the job at hand."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import dask.array as da
import fsspec
import xarray as xr
from dask.base import tokenize

import gridemos
from gridemos.errors import InputError, Option
from gridemos.io.writing.paths import is_url


def fingerprint(variables: Mapping[str, xr.Variable], source_state: str) -> str:
    """Equal only for the same computation on the same input, whichever process asks."""
    # A Dask array's name is a hash of the steps that make it, and of any data held in memory.
    parts = [
        (name, variable.dims, variable.chunks, str(variable.dtype), _content(variable))
        for name, variable in sorted(variables.items())
    ]
    return tokenize(gridemos.__version__, parts, source_state)


def _content(variable: xr.Variable) -> str:
    data = variable.data
    return data.name if isinstance(data, da.Array) else tokenize(data)


def state_of(sources: Sequence[str]) -> str:
    """A hash of the name, size and time of change of every input file."""
    digest = hashlib.sha256()
    for source in sources:
        for line in _remote_listing(source) if is_url(source) else _listing(Path(source)):
            digest.update(os.fsencode(line))
    return digest.hexdigest()


def _listing(path: Path) -> Iterator[str]:
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            status = file.stat()
            yield f"{file} {status.st_size} {status.st_mtime_ns}\n"


def _remote_listing(url: str) -> Iterator[str]:
    try:
        system, path = fsspec.url_to_fs(url)
        found = system.find(path, detail=True)
    except (OSError, ValueError, ImportError, NotImplementedError):
        found = {}
    if not found:
        yield os.urandom(16).hex()  # nothing is known of this input, so no other job is the same
    for name, details in sorted(found.items()):
        yield f"{name} {sorted(details.items())}\n"


def check_resumable(variables: Mapping[str, xr.Variable], sources: Sequence[str]) -> None:
    """Refuse to resume a job that reads files of which nothing is known."""
    reads_files = any(
        str(layer).startswith(("open_dataset", "from-zarr"))
        for variable in variables.values()
        if isinstance(variable.data, da.Array)
        for layer in variable.data.dask.layers
    )
    if reads_files and not sources:
        raise InputError(
            Option("resume", True),
            " must check that the input files are unchanged, but this result does not say which "
            "they are. Name them with ",
            Option("inputs", ...),
            ", in the first attempt too.",
        )
