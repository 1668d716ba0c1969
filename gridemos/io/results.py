"""Open what gridemos wrote."""

import atexit
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Literal

import xarray as xr

from gridemos.cube.cf.metadata import check_format
from gridemos.errors import InputError, Option
from gridemos.io.store.contents import (
    COEFFICIENTS,
    MARKER,
    PREDICTIONS,
    Contents,
    is_store,
    open_table,
)
from gridemos.io.writing.encoding import decode
from gridemos.io.writing.paths import PathLike, is_table, is_url, is_zarr, local_path
from gridemos.io.writing.remote import RemoteStaging, file_system, takes_uploads
from gridemos.io.writing.staging import Staging
from gridemos.io.writing.zarr_files import CONSOLIDATED, ZARR_ROOTS, first_damaged_chunk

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
    if is_table(source):
        raise InputError(
            f"{source} is a table, which does not hold a whole result. Write the result as .nc or "
            ".zarr to use it again."
        )
    found = _locate(source) if isinstance(source, Path) else source
    try:
        stored = _open_local(found) if isinstance(found, Path) else _open_remote(found)
    except InputError:
        raise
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
    raise _absent(path, unfinished=staging.folder.exists())


def _absent(source: str | Path, *, unfinished: bool) -> InputError:
    if not unfinished:
        return InputError(f"{source} does not exist. Check the path.")
    return InputError(
        f"{source} is unfinished: the job that writes it is still running or was interrupted. "
        "Wait for it, or run it again with ",
        Option("resume", True),
        ".",
    )


def _open_local(path: Path) -> xr.Dataset:
    if not path.is_dir():
        return _open(path, engine="netcdf4")
    if not is_zarr(path):
        raise ValueError("the folder has no Zarr metadata")
    consolidated = (path / CONSOLIDATED).exists()
    if consolidated and (damaged := first_damaged_chunk(path, (path / CONSOLIDATED).read_bytes())):
        raise ValueError(f"the chunk {damaged} is missing or cut short")
    return _open(path, engine="zarr", consolidated=consolidated)


def _open_remote(url: str) -> xr.Dataset:
    url = url.rstrip("/")
    system, path = file_system(url)
    if not takes_uploads(url):  # such as a web server, which need not list its files
        if url.endswith(".zarr"):
            return _open(url, engine="zarr")
    elif (held := _names_of_whole_result(url)) != {""}:
        if CONSOLIDATED in held:
            consolidated = system.cat_file(f"{path}/{CONSOLIDATED}")
            if lacking := first_damaged_chunk(
                Path(), consolidated, lambda files, index: files.path(index).as_posix() in held
            ):
                raise ValueError(f"the chunk {lacking} is missing")
        return _open(url, engine="zarr", consolidated=CONSOLIDATED in held)
    # The NetCDF library reads no fsspec files, so it gets a local copy. A cached one could be old.
    folder = tempfile.mkdtemp(prefix="gridemos-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    system.get_file(path, copy := os.path.join(folder, "result.nc"))
    return _open(copy, engine="netcdf4")


def _names_of_whole_result(url: str) -> set[str]:
    """The files of the Zarr store at a URL, or "" alone if the URL names one file."""
    staging = RemoteStaging(url)
    held = staging.names_at_target()
    if MARKER in held:
        raise InputError(
            f"{url} is a daily store, which is read only from a local or mounted path. Copy it to "
            "one, or write its results to the URL as files of their own."
        )
    if held.isdisjoint(("", *ZARR_ROOTS)):
        if (unfinished := staging.is_unfinished()) or not held:
            raise _absent(url, unfinished=unfinished)
        raise ValueError("the folder has no Zarr metadata")
    return held
