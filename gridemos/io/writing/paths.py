"""The paths of inputs and outputs, and the checks that keep an output from doing harm."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from gridemos.cube.cf.metadata import SOURCES
from gridemos.errors import InputError, Option
from gridemos.extras import require
from gridemos.io.store.contents import MARKER, is_store
from gridemos.io.writing.remote import RemoteStaging
from gridemos.io.writing.staging import Staging
from gridemos.io.writing.zarr_files import ZARR_ROOTS

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike]

_FORMATS = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".zarr": "zarr",
    ".csv": "csv",
    ".parquet": "parquet",
}


def is_url(path: PathLike) -> bool:
    """Whether ``path`` names something outside the local file system."""
    text = os.fspath(path)
    return "://" in text and not text.startswith("file://")


def local_path(path: PathLike) -> Path:
    """An absolute path with links followed, the same for every process."""
    return Path(os.fspath(path).removeprefix("file://")).expanduser().resolve()


def expand(inputs: Inputs) -> list[str]:
    """URLs as they are, and local paths made absolute, with globs expanded."""
    found: set[str] = set()
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if is_url(source):
            found.add(os.fspath(source))
        else:
            path = local_path(source)
            matches = [] if path.exists() else glob.glob(str(path), recursive=True)
            found.update(str(local_path(match)) for match in matches or [str(path)])
    return sorted(found)


def recorded_sources(obj: xr.Dataset | xr.DataArray) -> list[str]:
    """The files that the readers noted on an object, its variables or its coordinates."""
    parts = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    found: set[str] = set()
    for encoding in [obj.encoding, *(part.encoding for part in parts.values())]:
        for key in (SOURCES, "source"):
            value = encoding.get(key, ())
            names = value if isinstance(value, list | tuple | set) else [value]
            found.update(os.fspath(name) for name in names if isinstance(name, str | os.PathLike))
    return sorted(found)


def format_of(path: PathLike) -> str:
    """The format that the name of an output asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"Cannot tell the format of {os.fspath(path)}. End the name in .nc or .zarr, or for a "
            "table in .csv or .parquet."
        )
    return _FORMATS[suffix]


def is_table(path: PathLike) -> bool:
    return _FORMATS.get(Path(path).suffix.lower()) in ("csv", "parquet")


def staging_of(target: Path | str) -> Staging | RemoteStaging:
    """The staging folder of what `check_target` returned."""
    return Staging(target) if isinstance(target, Path) else RemoteStaging(target)


def is_zarr(folder: Path) -> bool:
    """Whether a folder is the root of a Zarr store of either version."""
    return any((folder / name).is_file() for name in ZARR_ROOTS)


def require_path(path: PathLike, call: str) -> PathLike:
    """Catch swapped arguments. ``call`` shows their order."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Found a {type(path).__name__} where a path belongs. Call {call}.")
    return path


def writable_path(path: PathLike) -> Path:
    """The absolute path of something to be written on a local or mounted file system."""
    if is_url(path):
        raise InputError(
            f"This output cannot go to {os.fspath(path)}. Write to a local or mounted path, then "
            "upload the result."
        )
    return local_path(path)


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to."""
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"Cannot write in {folder}: {existing} is a file. Choose another path.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"No permission to write in {existing}. Choose another path.")


def check_target(path: PathLike, overwrite: bool = False, inputs: Inputs = ()) -> Path | str:
    """The absolute path or the URL of an output, or the refusal that `write` would give."""
    format = format_of(path)
    if format == "parquet":
        require("pyarrow", extra="parquet", purpose="Writing Parquet")
    check = _check_url if is_url(path) else _check_path
    target, exists = check(path, format != "zarr", inputs)
    if exists and not overwrite:
        raise InputError(
            f"{target} exists. Choose another path, or replace it with ",
            Option("overwrite", True),
            ".",
        )
    return target


def _check_url(path: PathLike, one_file: bool, inputs: Inputs) -> tuple[str, bool]:
    url = os.fspath(path).rstrip("/")
    for source in filter(is_url, expand(inputs)):
        if Path(url).is_relative_to(source) or Path(source).is_relative_to(url):
            raise InputError(
                f"The output {url} overlaps the input {source}, which is never changed. "
                "Choose another path."
            )
    staging = RemoteStaging(url)
    held = staging.names_at_target()
    if one_file:
        foreign, exists = bool(held - {""}), bool(held)
    else:
        exists = not held.isdisjoint(ZARR_ROOTS)
        foreign = MARKER in held or bool(held and not exists and not staging.was_placing())
    if foreign:
        raise InputError(
            f"{url} holds something other than its name says, and is never replaced. "
            "Choose another path."
        )
    return url, exists


def _check_path(path: PathLike, one_file: bool, inputs: Inputs) -> tuple[Path, bool]:
    target = local_path(path)
    check_folder(target.parent)
    _check_inputs(target, inputs)
    for folder in (target, *target.parents):
        if is_store(folder):
            raise InputError(
                f"Writing {target} would damage the daily store {folder}. Choose a path outside it."
            )
    staging = Staging(target)
    if target.is_dir():
        if not one_file and not any(target.iterdir()):
            return target, False
        if one_file or not is_zarr(target):
            kind = "table" if is_table(path) else "NetCDF file" if one_file else "Zarr store"
            raise InputError(
                f"{target} is a folder that is not a {kind}, and is never replaced. "
                "Choose another path."
            )
    elif target.exists() and not (one_file and target.is_file()):
        raise InputError(
            f"{target} is not of the kind that its name says, and is never replaced. "
            "Choose another path."
        )
    exists = target.exists() or staging.previous.exists()
    return target, exists and not staging.holds_own_output()


def _check_inputs(target: Path, inputs: Inputs) -> None:
    exists = target.exists()
    for source in (Path(name) for name in expand(inputs) if not is_url(name)):
        if not source.exists():
            continue
        if exists and target.samefile(source):
            relation = "is"
        elif source.is_relative_to(target):
            relation = "holds"
        elif target.is_relative_to(source):
            relation = "lies in"
        else:
            continue
        raise InputError(
            f"The output {target} {relation} the input {source}, which is never changed. "
            "Choose another path."
        )
