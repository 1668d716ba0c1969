"""Zarr stores."""

import contextlib
from collections.abc import Iterator

import xarray as xr

from gridemos.io.reading.formats.stored import UNDECODED, Contents, Fetch, quietly
from gridemos.io.reading.sources import Source


@contextlib.contextmanager
def open_zarr(source: Source) -> Iterator[list[Contents]]:
    import zarr

    def fetcher(name: str) -> Fetch:
        return zarr.open_array(f"{source.path}/{name}", mode="r").__getitem__  # type: ignore[return-value]

    # Consolidated metadata can be stale, but a web server offers no other listing.
    consolidated = False if source.is_local else None
    with quietly():
        dataset = xr.open_dataset(
            source.path, engine="zarr", consolidated=consolidated, **UNDECODED
        )
    with dataset:
        yield [Contents(source, dataset, fetcher)]
