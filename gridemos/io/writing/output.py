"""One output on its way from an xarray object to its path."""

import uuid
from pathlib import Path

import xarray as xr

from gridemos.errors import warn
from gridemos.io.writing import durable, zarr_metadata
from gridemos.io.writing.cf_attributes import conform
from gridemos.io.writing.encoding import encode
from gridemos.io.writing.graph import ArrayWrite, chunk_shape
from gridemos.io.writing.netcdf import write_netcdf
from gridemos.io.writing.netcdf_layout import arrange, free_level_axes
from gridemos.io.writing.resume import fingerprint
from gridemos.io.writing.staging import Staging
from gridemos.io.writing.zarr_chunks import ChunkFiles


class Output:
    """Call `begin`, `write_arrays`, `assemble`, then `place`, all under the lock."""

    def __init__(self, obj: xr.Dataset | xr.DataArray, target: Path, *, netcdf: bool) -> None:
        dataset = arrange(conform(obj)) if netcdf else conform(obj)
        self.variables, self._attrs = encode(dataset)
        if netcdf:
            free_level_axes(dataset, self.variables, self._attrs)
        self.staging = Staging(target)
        self._netcdf = netcdf
        self._files: dict[str, ChunkFiles] = {}
        self._stage = self.staging.stage(uuid.uuid4().hex)

    @property
    def _finished(self) -> Path:
        return self.staging.folder / "finished.part" if self._netcdf else self._stage

    def begin(self, source_state: str, *, resume: bool) -> list[ArrayWrite]:
        """Clear what earlier attempts left, except the finished chunks of a job to be resumed."""
        if any(variable.chunks for variable in self.variables.values()):
            self._stage = self.staging.stage(fingerprint(self.variables, source_state))
        if resume and not self._stage.exists() and self.staging.stages():
            warn(
                f"The unfinished output for {self.staging.target} comes from other options, "
                "chunks or input files, so the job starts again."
            )
        self.staging.restore()
        self.staging.clear(keep=self._stage if resume else None)
        writes = []
        for name, variable in self.variables.items():
            if variable.chunks is not None or not self._netcdf:
                data = variable.data
                files = ChunkFiles(
                    self._stage / name, data.shape, chunk_shape(data), data.dtype.str
                )
                self._files[name] = files
                writes.append(ArrayWrite(data, files))
        return writes

    def assemble(self) -> None:
        """Finish the output in the staging folder. After this, no step needs more disk space."""
        if self._netcdf:
            write_netcdf(self._finished, self.variables, self._attrs, self._files)
        else:
            documents = zarr_metadata.describe(self.variables, self._attrs, self._files)
            zarr_metadata.write_group(self._stage, documents)
        self.staging.prepare_to_place(self._finished)

    def place(self) -> None:
        self.staging.place(self._finished)

    def abandon(self, *, keep_chunks: bool) -> None:
        """Tidy up after a failure."""
        self.staging.restore()
        if self._netcdf:
            durable.discard(self._finished)
        if not keep_chunks:
            self.staging.clear()
