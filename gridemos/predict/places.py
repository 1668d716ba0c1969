"""Predict from the adaptive coefficients of stations, also where there are no observations.

Each block of the forecast gets the coefficients of all stations, and works out those of its own
places a few at a time. So they are never held for a whole grid, and chunks change nothing.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.adaptive.design import Design
from gridemos.core.adaptive.kriging import Neighbours, neighbours_of
from gridemos.core.adaptive.places import Network, SpatialModel
from gridemos.core.fitting import Status
from gridemos.cube.axes import STATISTIC
from gridemos.cube.cf.names import Labelled
from gridemos.cube.description import Description
from gridemos.cube.remedies import by_xarray
from gridemos.cube.space.positions import (
    EARTH_RADIUS_KM,
    Dims,
    heights,
    is_stations,
    positions,
    space_of,
    spans_grid,
    unit_vectors,
)
from gridemos.cube.space.station_matching import stations_among, stations_of
from gridemos.errors import InputError
from gridemos.fit.dask.block_sizes import split_chunks
from gridemos.predict.parameters import Outcome

#: The dimension of coefficients that have stayed at their stations.
STATION = "_station"
#: Beside such coefficients: each station's latitude, longitude and height, and for each of the
#: forecast's locations its row among the stations, or -1.
SITES, ROWS = "_sites", "_rows"
_COLUMN = "_column"
_CASES_AT_ONCE = 2**14


def stations_for(fitted: xr.DataArray, like: Description) -> dict[str, xr.Variable] | None:
    """`SITES` and `ROWS`; None unless ``fitted`` is at stations that can serve other places."""
    if not is_stations(fitted):
        return None
    own, cases, dims = space_of(fitted)[1], like.cases, like.axes.location
    sites, on_grid = _sites(fitted, own), spans_grid(cases, dims)
    unplaced = "stations of the coefficients" * bool(np.isnan(sites[:, :2]).any(axis=1).all())
    unplaced = unplaced or "forecast's points" * (positions(cases, dims) is None)
    if unplaced and on_grid:
        raise InputError(
            f"The {unplaced} have no latitude and longitude, so the stations' corrections cannot "
            "be carried to the grid. Add them with ",
            by_xarray(".assign_coords(latitude=..., longitude=...)"),
            ".",
        )
    if unplaced:
        return None
    rows = xr.Variable((), -1)
    if not on_grid:
        found = stations_among(stations_of(fitted, own), stations_of(cases, dims), "coefficients")
        rows = xr.Variable(dims, found if dims else found[0])
    return {SITES: xr.Variable((STATION, _COLUMN), sites), ROWS: rows}


def at_own_stations(
    fitted: dict[str, xr.Variable], status: xr.Variable, like: Description
) -> dict[str, xr.Variable]:
    """Coefficients that lie on the cases, as those of stations if some may lack observations."""
    dims = like.axes.location
    if len(dims) != 1 or status.sizes.get(dims[0], 1) == 1 or spans_grid(like.cases, dims):
        return fitted
    if status.chunks is None and not (status.values == Status.PRIOR_ONLY).any():
        return fitted
    return {name: along_stations(variable, dims) for name, variable in fitted.items()} | {
        SITES: xr.Variable((STATION, _COLUMN), _sites(like.cases, dims)),
        ROWS: xr.Variable(dims, np.arange(status.sizes[dims[0]])),
    }


def along_stations(variable: xr.Variable, dims: Dims) -> xr.Variable:
    """With `STATION` for the dimension of the stations, which a single one may lack."""
    if not set(dims) & set(variable.dims):
        return variable.set_dims((*variable.dims, STATION))
    return xr.Variable([STATION if dim in dims else dim for dim in variable.dims], variable.data)


def _places(obj: Labelled, dims: Dims) -> list[np.ndarray]:
    """Latitude, longitude and height, which are NaN where unknown and broadcast to ``dims``."""
    unknown = np.full((1,) * len(dims), np.nan)
    height = heights(obj, dims)
    return [*(positions(obj, dims) or (unknown, unknown)), unknown if height is None else height]


def _sites(obj: Labelled, dims: Dims) -> np.ndarray:
    shape = [obj.sizes[dim] for dim in dims]
    return np.stack([np.broadcast_to(each, shape).ravel() for each in _places(obj, dims)], axis=1)


def _without_repeats(values: np.ndarray, dims: Dims) -> xr.Variable:
    """The latitudes of a regular grid are one column, and need not fill a graph."""
    varies = [
        size > 1 and step != 0 for size, step in zip(values.shape, values.strides, strict=True)
    ]
    kept = [dim for dim, keep in zip(dims, varies, strict=True) if keep]
    return xr.Variable(kept, values[tuple(slice(None) if keep else 0 for keep in varies)])


def predict_from_stations(
    predict_block: Callable[..., tuple[np.ndarray, ...]],
    inputs: Sequence[xr.Variable],
    coefficients: Mapping[str, xr.Variable],
    like: Description,
    design: Design,
    dtypes: list[str],
) -> list[xr.Variable]:
    """``predict_block(*inputs, *coefficients)``, with those of each location.

    The first input is the table of statistics, and the last coefficient the status of the fit.
    """
    dims, names = like.axes.location, [name for name in coefficients if name not in (SITES, ROWS)]
    packed = xr.apply_ufunc(
        lambda *columns: np.stack(np.broadcast_arrays(*columns), axis=-1).astype("f4", copy=False),
        *_chunked_alike([coefficients[name] for name in names]),
        output_core_dims=[[_COLUMN]],
        dask="parallelized",
        output_dtypes=["f4"],
        dask_gufunc_kwargs={"output_sizes": {_COLUMN: len(names)}},
    )
    table, *terms = inputs
    order = [dim for dim in table.dims if dim != STATISTIC]
    places = [_without_repeats(np.asarray(each), dims) for each in _places(like.cases, dims)]
    given = [table.transpose(..., *dims, STATISTIC), packed, coefficients[ROWS], *places, *terms]
    if table.chunks or packed.chunks:
        chunks: dict[Any, Any] = dict(table.chunksizes or table.chunk("auto").chunksizes)
        times = [dim for dim in order if dim not in dims]
        bytes_a_run = 4 * len(names) * packed.sizes[STATION]
        short = split_chunks(tuple(chunks[dim] for dim in times), range(len(times)), bytes_a_run)
        chunks |= dict(zip(times, short, strict=True)) | {STATISTIC: -1, STATION: -1, _COLUMN: -1}
        given = [_in_chunks(variable, chunks) for variable in given]
    results = xr.apply_ufunc(
        _predict_block,
        *given,
        input_core_dims=[[STATISTIC], [STATION, _COLUMN]] + [[]] * (len(given) - 2),
        output_core_dims=[[]] * len(dtypes),
        kwargs={
            "predict_block": predict_block,
            "stations": _Stations(design, names, coefficients[SITES].values),
            "location_dims": len(dims),
            "dtypes": dtypes,
        },
        dask="parallelized",
        output_dtypes=dtypes,
    )
    return [result.transpose(*order) for result in results]


def _chunked_alike(variables: list[xr.Variable]) -> list[xr.Variable]:
    chunks = next((dict(each.chunksizes) for each in variables if each.chunks), None)
    return [_in_chunks(each, chunks) for each in variables] if chunks else variables


def _in_chunks(variable: xr.Variable, chunks: Mapping[Any, Any]) -> xr.Variable:
    sizes = {dim: chunks.get(dim, -1) for dim in variable.dims}
    if variable.chunks is None:
        return variable.chunk(sizes) if sizes else variable
    return variable.copy(data=variable.data.rechunk(tuple(sizes.values()), method="tasks"))


def _in_space(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    vectors = EARTH_RADIUS_KM * unit_vectors(latitude, longitude)
    return np.where(np.isnan(vectors).any(axis=-1, keepdims=True), np.nan, vectors)


class _Stations(NamedTuple):
    design: Design
    #: Of the coefficients, with the status last.
    names: list[str]
    sites: np.ndarray


class _Carrier:
    """Gives places their coefficients. It keeps what a block's runs, leads and places share."""

    def __init__(self, stations: _Stations, packed: np.ndarray, *, keep_models: bool) -> None:
        self.stations, self.packed = stations, packed
        self.positions = _in_space(*stations.sites[:, :2].T)
        self.network = lru_cache(8)(self._network)
        self.model = lru_cache(None if keep_models else 0)(self._model)
        self.neighbours = lru_cache(8)(self._neighbours)

    def move_to(self, latitude: np.ndarray, longitude: np.ndarray, height: np.ndarray) -> None:
        self.places, self.heights = _in_space(latitude, longitude), height
        self.neighbours.cache_clear()

    def _network(self, trained: bytes) -> Network:
        rows = np.frombuffer(trained, bool)
        return Network(self.positions[rows], self.stations.sites[rows, 2])

    def _trained(self, time: int) -> np.ndarray:
        fitted = self.packed[time]
        return (fitted[:, -1] == Status.FITTED) & np.isfinite(fitted).all(axis=1)

    def _model(self, time: int, by_height: bool) -> SpatialModel:
        trained, (design, names, _) = self._trained(time), self.stations
        # Contiguous rows: the last bit of NumPy 2.0's log of a strided one depends on its address.
        rows = self.packed[time, trained].T.astype("f8", order="C")
        fitted = dict(zip(names[:-1], rows, strict=False))
        return SpatialModel(design, self.network(trained.tobytes()), fitted, by_height=by_height)

    def _neighbours(self, trained: bytes, wanted: bytes) -> Neighbours:
        places = self.places[np.frombuffer(wanted, bool)]
        return neighbours_of(places, self.network(trained).positions)

    def fill(self, time: int, wanted: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the coefficients of the ``wanted`` places, and tell which had stations to go by."""
        if not (trained := self._trained(time)).any():
            return np.zeros_like(wanted)
        key = trained.tobytes()
        network = self.network(key)
        has_height = np.isfinite(self.heights) & network.has_heights
        for by_height in (False, True):
            if (here := wanted & (has_height == by_height)).any():
                neighbours = self.neighbours(key, here.tobytes())
                found = self.model(time, by_height).at(
                    self.places[here], self.heights[here], neighbours
                )
                for row, name in zip(out[:-1], self.stations.names, strict=False):
                    row[here] = found[name]
        out[-1, wanted] = Status.PRIOR_ONLY
        return wanted & np.isfinite(self.places[:, 0]) & np.isfinite(network.positions).any()


def _predict_block(
    table: np.ndarray,
    packed: np.ndarray,
    *arrays: np.ndarray,
    predict_block: Callable[..., tuple[np.ndarray, ...]],
    stations: _Stations,
    location_dims: int,
    dtypes: list[str],
) -> tuple[np.ndarray, ...]:
    """Runs, leads and levels are flattened into *times*, and the locations into *places*."""
    shape = table.shape[:-1]
    outer, inner = shape[: len(shape) - location_dims], shape[len(shape) - location_dims :]
    times, count = math.prod(outer), math.prod(inner)
    by_time = outer + (1,) * location_dims
    table = table.reshape(times, count, -1)
    packed = np.broadcast_to(packed, by_time + packed.shape[-2:]).reshape(times, *packed.shape[-2:])
    rows, *coordinates = (np.broadcast_to(array, inner).ravel() for array in arrays[:4])
    valid = np.broadcast_to(arrays[4], by_time).reshape(times, 1)
    changes = [np.broadcast_to(array, shape).reshape(times, count) for array in arrays[5:]]

    results = [np.empty((times, count), dtype) for dtype in dtypes]
    carrier = _Carrier(stations, packed, keep_models=count > _CASES_AT_ONCE)
    step = max(1, _CASES_AT_ONCE // max(count, 1))
    for start in range(0, count, _CASES_AT_ONCE):
        places = slice(start, start + _CASES_AT_ONCE)
        carrier.move_to(*(each[places] for each in coordinates))
        foreign = rows[places] < 0
        for first in range(0, times, step):
            part = slice(first, first + step), places
            fitted = np.moveaxis(packed[part[0]], -1, 0).astype("f8").take(rows[places], axis=-1)
            fitted[:-1, :, foreign] = np.nan
            wanted = foreign | (fitted[-1] == Status.PRIOR_ONLY)
            for i in np.flatnonzero(wanted.any(axis=1)).tolist():
                wanted[i] = carrier.fill(first + i, wanted[i], fitted[:, i])
            *parameters, status = predict_block(
                table[part], valid[part[0]], *(change[part] for change in changes), *fitted
            )
            status[wanted & (status == Outcome.SITE_BIAS_UNKNOWN)] = Outcome.FROM_OTHER_STATIONS
            for result, values in zip(results, (*parameters, status), strict=True):
                result[part] = values
    return tuple(result.reshape(shape) for result in results)
