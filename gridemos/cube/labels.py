"""Read coordinates that were opened lazily."""

import sys

import dask.array as da
import xarray as xr


def is_lazy(coord: xr.Variable) -> bool:
    """Whether a coordinate is a Dask array. Asking for its ``chunks`` takes fifty times as long."""
    return not isinstance(coord, xr.IndexVariable) and isinstance(coord.data, da.Array)


def read_labels(coord: xr.Variable) -> xr.Variable:
    """A coordinate in memory. Labels shape the graph, so lazy ones are read here and now."""
    if not is_lazy(coord):
        return coord.to_base_variable()
    distributed = sys.modules.get("distributed")
    if distributed and distributed.futures_of(coord.data):
        return coord.compute()
    return coord.compute(scheduler="synchronous")
