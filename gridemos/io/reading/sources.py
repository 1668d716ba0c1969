"""From paths, globs, folders and URLs to a list of files of known format."""

import contextlib
import glob
import io
import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import fsspec
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from gridemos.errors import InputError
from gridemos.io.reading.compression import (
    MOST_BINARY_BYTES,
    copy_unpacked,
    is_compressed_stream,
    unpacking,
)

Format = Literal["netcdf", "zarr", "grib", "parquet", "text"]

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (
    ".nc", ".nc3", ".nc4", ".cdf", ".h5", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2",
    ".parquet", ".pq",
)  # fmt: skip
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_SIDECAR_SUFFIXES = (".idx", ".index", ".md5", ".sha256", ".lock")


@dataclass(frozen=True)
class Source:
    """One file or store: an absolute local path, or a URL."""

    path: str
    format: Format
    #: A GRIB or NetCDF file inside gzip, bzip2 or xz.
    compressed: bool = False

    @property
    def is_local(self) -> bool:
        return "://" not in self.path

    def read_bytes(self) -> bytes:
        filesystem, path = fsspec.core.url_to_fs(self.path)
        return filesystem.cat_file(path)

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[str]:
        """A local path, for C libraries that cannot read a URL or a compressed file."""
        if self.is_local and not self.compressed:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="gridemos-") as folder:
            copy = os.path.join(folder, "copy")
            filesystem, path = fsspec.core.url_to_fs(self.path)
            if self.compressed:
                with open(copy, "wb") as file:
                    packed = io.BytesIO(filesystem.cat_file(path))
                    copy_unpacked(unpacking(packed), file, MOST_BINARY_BYTES)
            elif isinstance(filesystem, MemoryFileSystem):  # get_file is not thread-safe there
                with open(copy, "wb") as file:
                    file.write(filesystem.cat_file(path))
            else:
                filesystem.get_file(path, copy)
            yield copy


@contextlib.contextmanager
def naming(path: str) -> Iterator[None]:
    """Put the file's name into whatever goes wrong while it is read."""
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except InputError as error:
        if path in str(error):
            raise
        raise type(error)(f"{path}: ", *error.parts) from None
    except Exception as error:  # each format's library has exceptions of its own
        raise InputError(
            f"{path} cannot be read ({type(error).__name__}: {error}). If it is truncated or "
            "damaged, fetch it again or leave it out."
        ) from error


def list_sources(source: Any) -> list[Source]:
    """Every file that ``source`` stands for, once each and sorted by path."""
    single = isinstance(source, str | os.PathLike) or not isinstance(source, Iterable)
    found: dict[str, Source] = {}
    for entry in [source] if single else source:
        if not isinstance(entry, str | os.PathLike):
            raise InputError(
                f"Cannot read from a {type(entry).__name__} here. Give a path, glob, folder or "
                "URL, a list of those, or one xarray or pandas object."
            )
        for item in _expand(os.fspath(entry)):
            found.setdefault(os.path.realpath(item.path) if item.is_local else item.path, item)
    if not found:
        raise InputError("The list of files is empty. Give at least one path.")
    return sorted(found.values(), key=lambda item: item.path)


def _expand(entry: str) -> list[Source]:
    if not entry:
        raise InputError("The path is empty. Give a file, glob, folder or URL.")
    with naming(entry):
        filesystem, path = fsspec.core.url_to_fs(entry)
        matches = [path] if filesystem.exists(path) else []
        if not matches and glob.has_magic(path):
            matches = [match for match in filesystem.glob(path) if not _is_sidecar(match, path)]
    if not matches:
        raise InputError(f"No file matches {entry}. Check the path.")
    url_chain = entry[: entry.rfind("::") + 2] if "::" in entry else ""
    sources = []
    for match in matches:
        if _is_folder(filesystem, match):
            sources += _in_folder(filesystem, match, url_chain)
        else:
            sources.append(_identify(filesystem, match, url_chain))
    if not sources:
        raise InputError(f"{entry} holds no NetCDF, Zarr, GRIB, Parquet or CSV files.")
    return sources


def _in_folder(filesystem: Any, folder: str, url_chain: str) -> list[Source]:
    """The data below a folder. Text beside binary data is taken for notes, and passed over."""
    sources = [_identify(filesystem, path, url_chain) for path in _walk(filesystem, folder)]
    binary = [source for source in sources if source.format != "text"]
    return binary or [source for source in sources if _looks_like_table(source.path)]


def _walk(filesystem: Any, folder: str) -> Iterator[str]:
    for path in filesystem.ls(folder, detail=False):
        if path.rstrip("/") == folder.rstrip("/") or _is_sidecar(path):
            continue
        if _is_folder(filesystem, path):
            yield from _walk(filesystem, path)
        else:
            yield path


def _is_sidecar(path: str, pattern: str = "") -> bool:
    name = os.path.basename(path.rstrip("/"))
    hidden = name.startswith((".", "_")) and not os.path.basename(pattern).startswith(name[0])
    return hidden or name.endswith(_SIDECAR_SUFFIXES)


def _looks_like_table(path: str) -> bool:
    name = os.path.basename(path).lower()
    return name.endswith(_TABLE_SUFFIXES + _COMPRESSED_SUFFIXES) and not name.startswith("readme")


def _is_folder(filesystem: Any, path: str) -> bool:
    """A folder of files, as against a Zarr store."""
    markers = (filesystem.exists(f"{path}/{marker}") for marker in _ZARR_MARKERS)
    return filesystem.isdir(path) and not any(markers)


def _identify(filesystem: Any, path: str, url_chain: str) -> Source:
    """Tell the format by content, since GRIB and NetCDF files often have no suffix."""
    local = isinstance(filesystem, LocalFileSystem)
    name = path if local else url_chain + filesystem.unstrip_protocol(path)
    if filesystem.isdir(path):
        return Source(name, "zarr")
    with naming(name):
        head = filesystem.cat_file(path, start=0, end=1032)
        if compressed := is_compressed_stream(head):
            # bzip2 gives nothing until it has a whole block, of up to 900 kB.
            head = unpacking(io.BytesIO(filesystem.cat_file(path, start=0, end=2**20))).read(1032)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or any(
        head.startswith(_HDF5, offset) for offset in (0, 512, 1024)
    ):
        return Source(name, "netcdf", compressed)
    if head.startswith(b"PAR1") and not compressed:
        return Source(name, "parquet")
    start = head.find(b"GRIB")  # a bulletin header may come first
    if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02"):
        return Source(name, "grib", compressed)
    if name.lower().endswith(".zarr.zip"):
        raise InputError(f"{name} is a zipped Zarr store. Unpack it.")
    if name.lower().endswith(_BINARY_SUFFIXES):
        raise InputError(
            f"{name} is {'not in the format that its name promises' if head else 'empty'}. "
            "It may be a failed download: fetch it again or leave it out."
        )
    return Source(name, "text")
