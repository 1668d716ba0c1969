"""Open what gridemos wrote."""

import os
from functools import partial
from pathlib import Path
from typing import Literal

import fsspec
import xarray as xr

from gridemos.cube.cf.metadata import check_format
from gridemos.errors import InputError, Option
from gridemos.io.store.contents import COEFFICIENTS, PREDICTIONS, Contents, is_store, open_table
from gridemos.io.writing.encoding import decode
from gridemos.io.writing.paths import PathLike, is_url, is_zarr, local_path
from gridemos.io.writing.staging import Staging
from gridemos.io.writing.zarr_files import CONSOLIDATED, first_damaged_chunk

_PARTS = (PREDICTIONS, COEFFICIENTS)
_open = partial(xr.open_dataset, chunks={}, decode_timedelta=False)


def open_result(
    path: PathLike, *, part: Literal["predictions", "coefficients"] | None = None
) -> xr.Dataset:
    """Open the output of `write`, or the store of `update`, lazily and ready for ``.emos``.

    Parameters
    ----------
    path
        A NetCDF file, a Zarr store or a daily store. The first two may be fsspec URLs.
    part
        Of a daily store: its ``"predictions"`` (the default) or its ``"coefficients"``.

    Returns
    -------
    xarray.Dataset
        A DataArray that was written is the one variable of the result.

    Examples
    --------
    >>> import tempfile, gridemos
    >>> forecast, observations = gridemos.datasets.synthetic_stations(stations=2, days=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gridemos.write(forecast.emos.fit(observations), f"{folder}/coefs.zarr")
    ...     coefficients = gridemos.open_result(f"{folder}/coefs.zarr").load()
    >>> forecast.emos.predict(coefficients).attrs["gridemos_kind"]
    'prediction'
    """
    if part not in (None, *_PARTS):
        raise InputError(Option("part", part), " is neither 'predictions' nor 'coefficients'.")
    source: str | Path = os.fspath(path) if is_url(path) else local_path(path)
    if isinstance(source, Path) and is_store(source):
        dataset = open_table(Contents.read(source), part or PREDICTIONS)
    elif part is not None:
        raise InputError(
            Option("part"), f" is for the stores that update keeps, and {source} is not one."
        )
    elif isinstance(source, Path) and source.name in _PARTS and is_store(source.parent):
        dataset = open_table(Contents.read(source.parent), source.name)
    else:
        dataset = _open_file(source)
    dataset.encoding["source"] = str(source)
    return dataset


def _open_file(source: str | Path) -> xr.Dataset:
    found = _locate(source) if isinstance(source, Path) else source
    try:
        stored = _open_local(found) if isinstance(found, Path) else _open_remote(found)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"Cannot read {source}: it is truncated, unfinished or of another format ({error}). "
            "Write it again, or restore it from a copy."
        ) from error
    try:
        check_format(stored.attrs)
    except InputError as error:
        stored.close()
        raise InputError(f"Cannot read {source}. {error}") from None
    dataset = decode(stored)
    dataset.set_close(stored.close)
    return dataset


def _locate(path: Path) -> Path:
    staging = Staging(path)
    if path.exists():
        return path
    if staging.previous.exists():
        return staging.previous
    if staging.folder.exists():
        raise InputError(
            f"{path} is unfinished: the job that writes it is still running or was interrupted. "
            "Wait for it, or run it again with ",
            Option("resume", True),
            ".",
        )
    raise InputError(f"{path} does not exist. Check the path.")


def _open_local(path: Path) -> xr.Dataset:
    if not path.is_dir():
        return _open(path, engine="netcdf4")
    if not is_zarr(path):
        raise ValueError("the folder has no Zarr metadata")
    if damaged := first_damaged_chunk(path):
        raise ValueError(f"the chunk {damaged} is missing or cut short")
    return _open(path, engine="zarr", consolidated=(path / CONSOLIDATED).exists())


def _open_remote(url: str) -> xr.Dataset:
    if url.rstrip("/").endswith(".zarr"):
        return _open(url, engine="zarr")
    # The NetCDF library reads no fsspec files, so it gets a local copy.
    return _open(fsspec.open_local(f"simplecache::{url}"), engine="netcdf4")
