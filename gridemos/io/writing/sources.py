"""The files that a result is computed from."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from gridemos.cube.cf.metadata import SOURCES

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike]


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
