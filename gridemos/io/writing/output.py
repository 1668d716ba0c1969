"""One output on its way from an xarray object to its path, and resuming it after a kill."""

import hashlib
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import dask.array as da
import fsspec
import xarray as xr
from dask.base import tokenize

import gridemos
from gridemos.errors import InputError, Option, warn
from gridemos.io.writing import durable
from gridemos.io.writing.cf_attributes import conform
from gridemos.io.writing.encoding import encode
from gridemos.io.writing.graph import ArrayWrite, chunk_shape
from gridemos.io.writing.netcdf import arrange, free_level_axes, write_netcdf
from gridemos.io.writing.paths import is_url, staging_of
from gridemos.io.writing.tabular import check_table, write_table
from gridemos.io.writing.zarr_files import ChunkFiles, describe


class Output:
    """Call `begin`, `write_arrays`, `assemble`, then `Staging.place`, all under the lock."""

    def __init__(self, obj: xr.Dataset | xr.DataArray, target: Path | str, format: str) -> None:
        self._format, self._dataset = format, conform(obj)
        if format == "netcdf":
            self._dataset = arrange(self._dataset)
        elif format != "zarr":
            check_table(self._dataset)
        self.variables, self._attrs = encode(self._dataset)
        if format == "netcdf":
            free_level_axes(self._dataset, self.variables, self._attrs)
        self.staging = staging_of(target)
        self._files: dict[str, ChunkFiles] = {}
        self._stage = self.staging.stage(uuid.uuid4().hex)

    @property
    def finished(self) -> Path:
        return self._stage if self._format == "zarr" else self.staging.file

    def begin(self, source_state: str, *, resume: bool) -> list[ArrayWrite]:
        """Clear what earlier attempts left, except the finished chunks of a job to be resumed."""
        if any(variable.chunks for variable in self.variables.values()):
            self._stage = self.staging.stage(fingerprint(self.variables, source_state))
        if resume and (stages := self.staging.stages()) and self._stage not in stages:
            warn(
                f"The unfinished output for {self.staging.target} comes from other options, "
                "chunks or input files, so the job starts again."
            )
        self.staging.restore()
        self.staging.clear(keep=self._stage if resume else None)
        writes = []
        for name, variable in self.variables.items():
            if variable.chunks is not None or self._format == "zarr":
                data = variable.data
                self._files[name] = files = self.staging.chunk_files(
                    self._stage / name, data.shape, chunk_shape(data), data.dtype.str
                )
                writes.append(ArrayWrite(data, files))
        return writes

    def assemble(self) -> None:
        """Finish the output in the staging folder. After this, no step needs more disk space."""
        if self._format == "zarr":
            self.staging.write_group(
                self._stage, describe(self.variables, self._attrs, self._files)
            )
        elif self._format == "netcdf":
            write_netcdf(self.finished, self.variables, self._attrs, self._files)
        else:
            loaded = self._dataset.copy(deep=False)
            for name, files in self._files.items():
                values = files.read(tuple(slice(0, size) for size in files.shape))
                loaded.variables[name].data = values.astype(loaded[name].dtype)
            write_table(self.finished, loaded, self._format)
        self.staging.prepare_to_place(self.finished)

    def abandon(self, *, keep_chunks: bool) -> None:
        """Tidy up after a failure."""
        self.staging.restore()
        durable.discard(self.staging.file)
        if not keep_chunks:
            self.staging.abandon(self._stage)


def fingerprint(variables: Mapping[str, xr.Variable], source_state: str) -> str:
    """Equal only for the same computation on the same input, whichever process asks."""
    # A Dask array's name is a hash of the steps that make it, and of any data held in memory.
    parts = [
        (name, v.dims, v.chunks, str(v.dtype), v.data.name if v.chunks else tokenize(v.data))
        for name, v in sorted(variables.items())
    ]
    return tokenize(gridemos.__version__, parts, source_state)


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
