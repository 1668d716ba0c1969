"""What every format gives: its metadata now, and any part of a variable later."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridemos.io.reading.formats.packing import Packing
from gridemos.io.reading.sources import Source, naming

#: Reads a part of a variable as it is stored, still packed.
Fetch = Callable[[tuple[slice, ...]], np.ndarray]

#: For ``xarray.open_dataset``. Times are decoded later, by stricter rules than xarray's.
UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


@dataclass(frozen=True)
class StoredArray:
    """A variable in a file, read and decoded on indexing. Small enough to go into a Dask graph."""

    path: str
    shape: tuple[int, ...]
    fetch: Fetch
    packing: Packing
    conversion: tuple[float, float] = (1.0, 0.0)  # scale and offset to the units of the cube

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        with naming(self.path):
            values = self.packing.decode(np.asarray(self.fetch(key)))
        if self.conversion != (1.0, 0.0):
            values = values * self.conversion[0] + self.conversion[1]
        return values


@dataclass(frozen=True)
class Contents:
    """Variables that share their coordinates. The values in ``dataset`` are for metadata only."""

    source: Source
    dataset: xr.Dataset
    fetcher: Callable[[str], Fetch]

    def stored(self, name: str) -> StoredArray:
        variable = self.dataset.variables[name]
        dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
        packing = Packing.of({**variable.attrs, **variable.encoding}, dtype)
        return StoredArray(self.source.path, variable.shape, self.fetcher(name), packing)

    def stored_chunks(self, name: str) -> dict[str, int]:
        """Empty for a variable that is stored in one contiguous stretch."""
        variable = self.dataset.variables[name]
        sizes = variable.encoding.get("chunksizes") or variable.encoding.get("chunks") or ()
        return dict(zip(map(str, variable.dims), sizes, strict=False))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """xarray warns of decoding that is not used here, and of variables that are not read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
