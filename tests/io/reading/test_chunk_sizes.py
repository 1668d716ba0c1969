"""How much is read at a time."""

import pytest
import xarray as xr

from gridemos import open_forecast
from gridemos.datasets import synthetic_grid
from gridemos.errors import InputError
from gridemos.fit.dask import memory
from gridemos.io.reading.formats.stored import StoredArray
from gridemos.io.reading.joining import dask_array, join
from gridemos.io.reading.joining.dask_array import plan_chunks

RUN = "forecast_reference_time"


@pytest.fixture
def by_field(tmp_path):
    """A synthetic archive whose stored chunks are whole fields of one member, as in GRIB."""
    forecast, observations = synthetic_grid(shape=(40, 50), days=12, members=5, gaps=False)
    sizes = [1 if n in forecast.dims[:3] else forecast.sizes[n] for n in forecast.dims]
    path = tmp_path / "forecast.nc"
    forecast.to_netcdf(path, encoding={forecast.name: {"chunksizes": sizes}})
    return path, forecast, observations


def test_blocks_of_analyses_span_no_more_of_a_large_grid_than_those_of_a_forecast():
    def plan(cell_bytes):
        space, stored = {"y": 10_000, "x": 1000}, {"y": 1000, "x": 1000}
        return plan_chunks({"time": (1, 1)}, space, stored, cell_bytes, by_field=False)

    assert plan(4) == plan(20 * 4) == {"time": (1, 1), "y": (1000,) * 10, "x": (1000,)}


def test_the_parts_of_a_stored_chunk_do_not_reach_into_the_next():
    space, stored = {"y": 2000, "x": 1000}, {"y": 1000, "x": 1000}
    assert plan_chunks({"time": (1,)}, space, stored, 200, by_field=False)["y"] == (250,) * 8


def test_a_split_chunk_is_read_as_seldom_as_memory_allows(by_field, monkeypatch):
    path, expected, _ = by_field
    part, reads, read = 5 * 10 * 50 * 4, [], StoredArray.__getitem__
    monkeypatch.setattr(dask_array, "TARGET_BYTES", part)
    monkeypatch.setattr(StoredArray, "__getitem__", lambda *a: reads.append(1) or read(*a))
    names = set()
    for room, reads_a_run in ((0, 4), (8 * part, 2), (12 * part, 2), (16 * part, 1), (1e12, 1)):
        monkeypatch.setattr(join, "room_a_thread", lambda room=room: room)
        forecast = open_forecast(path)
        names.add(forecast.data.name)
        reads.clear()
        assert forecast.chunksizes["latitude"] == (10,) * 4
        xr.testing.assert_equal(forecast.compute().variable, expected.variable)
        assert len(reads) == reads_a_run * forecast.sizes[RUN]
    assert len(names) == 1


def test_a_stored_chunk_too_large_to_unpack_is_refused(tmp_path, monkeypatch):
    forecast, observations = synthetic_grid(shape=(4000, 2500), days=12, members=20, chunks={})
    path = tmp_path / "empty.zarr"
    whole_runs = {forecast.name: {"chunks": (1, *forecast.shape[1:])}}
    forecast.chunk(-1).to_zarr(path, encoding=whole_runs, compute=False, zarr_format=2)
    monkeypatch.setattr(memory, "worker_limits", lambda: [(1_500_000_000, 1)])
    with pytest.raises(InputError, match=r"stored chunks of 762.94 MiB.*smaller chunks"):
        open_forecast(path).emos.fit(observations)
