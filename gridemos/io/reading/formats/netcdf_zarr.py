"""NetCDF files and Zarr stores."""

import contextlib
import inspect
import math
import mmap
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from gridemos.errors import InputError
from gridemos.io.reading.formats.stored import Contents, Fetch
from gridemos.io.reading.sources import Source

# For ``xarray.open_dataset``. Times are decoded later, by stricter rules than xarray's.
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
if "create_default_indexes" in inspect.signature(xr.open_dataset).parameters:  # since 2025.7
    _UNDECODED["create_default_indexes"] = False
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


@dataclass(frozen=True)
class _NetcdfFetch:
    """Opens the file for each read: an open file holds a lock and a large cache of chunks."""

    source: Source
    name: str
    lock: Any  # pickled along, so that on a worker it is the lock that xarray's tasks hold

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        with self.source.on_disk() as path:
            _check_complete(path)
            with self.lock, netCDF4.Dataset(path) as file:
                variable = file.variables[self.name]
                variable.set_auto_maskandscale(False)
                if file.data_model.startswith("NETCDF4") and variable.chunking() != "contiguous":
                    variable.set_var_chunk_cache(size=2**20)  # each chunk is read only once
                return variable[key]


@contextlib.contextmanager
def open_netcdf(source: Source) -> Iterator[list[Contents]]:
    with source.on_disk() as path:
        _check_complete(path)
        with _quietly(), HDF5_LOCK:
            store = xr.backends.NetCDF4DataStore(_open_unshared(path))
        with contextlib.closing(store):
            with _quietly():
                dataset = xr.open_dataset(store, engine="store", **_UNDECODED)
            yield [Contents(source, dataset, lambda name: _NetcdfFetch(source, name, HDF5_LOCK))]


def _open_unshared(path: str) -> netCDF4.Dataset:
    """Open a file so that HDF5 does not share it with a handle that the user holds.

    Reading strings through a second handle and closing it makes the next open crash the process
    (a fault in HDF5). A memory-mapped file counts as another file, and is read only on demand.
    """
    with open(path, "rb") as file:
        if file.read(3) == b"CDF":
            return netCDF4.Dataset(path)
        return netCDF4.Dataset(path, memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """xarray warns of decoding that is not used here, and of variables that are not read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _check_complete(path: str) -> None:
    """Refuse a NetCDF 3 file that ends before its data do. NetCDF 4 files pass.

    The netCDF library returns zeros beyond the end of such a file, so a partial download would
    read as calm weather. The library does not say where each variable lies, so the header is read.
    """
    with open(path, "rb") as file:
        magic = file.read(4)
        if not magic.startswith(b"CDF"):
            return
        needed = _Header(file, version=magic[3]).end_of_data()
    size = os.path.getsize(path)
    if size < needed:
        raise InputError(
            f"The file is truncated: it has {size} of the {needed} bytes that its header "
            "promises. Fetch it again or leave it out."
        )


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Steps through the header of a NetCDF 3 file (versions 1, 2 and 5)."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def number(self, size: int = 0) -> int:
        size = size or self.count_size
        raw = self.file.read(size)
        if len(raw) < size:
            raise InputError("The file is truncated in its header. Fetch it again or leave it out.")
        return int.from_bytes(raw, "big")

    def entries(self) -> range:
        self.number(4)  # the tag that says what kind of list follows
        return range(self.number())

    def skip_values(self, item_size: int = 1) -> None:
        self.file.seek(_padded(self.number() * item_size), os.SEEK_CUR)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_TYPE_SIZES[self.number(4)])

    def end_of_data(self) -> int:
        records = self.number()
        if records == 256**self.count_size - 1:  # streamed: the length of the file decides
            records = 0
        lengths = []
        for _ in self.entries():
            self.skip_values()
            lengths.append(self.number())
        self.skip_attributes()

        ends, in_record = [0], []
        for _ in self.entries():
            self.skip_values()
            shape = [lengths[self.number()] for _ in range(self.number())]
            self.skip_attributes()
            size = _TYPE_SIZES[self.number(4)] * math.prod(length or 1 for length in shape)
            self.number()  # the stored size, which overflows for large variables
            begin = self.number(self.offset_size)
            if shape[:1] == [0]:
                in_record.append((begin, size))
            else:
                ends.append(begin + size)
        if records and in_record:
            sizes = [size for _, size in in_record]
            stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
            ends += [begin + (records - 1) * stride + size for begin, size in in_record]
        return max(ends)


@contextlib.contextmanager
def open_zarr(source: Source) -> Iterator[list[Contents]]:
    import zarr

    def fetcher(name: str) -> Fetch:
        return zarr.open_array(f"{source.path}/{name}", mode="r").__getitem__  # type: ignore[return-value]

    # Consolidated metadata can be stale, but a web server offers no other listing.
    consolidated = False if source.is_local else None
    with _quietly():
        dataset = xr.open_dataset(
            source.path, engine="zarr", consolidated=consolidated, **_UNDECODED
        )
    with dataset:
        yield [Contents(source, dataset, fetcher)]
