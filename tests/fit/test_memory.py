"""Jobs that exceed a worker's memory: regional fits go to its disk, and the rest are refused."""

import errno
import os
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.sizeof import sizeof
from distributed import Client, LocalCluster

from gridemos.errors import InputError
from gridemos.fit.dask import block_sizes, memory, spilling
from tests.cubes import LEAD, RUN, synthetic, synthetic_grid
from tests.support import no_compute

ON_DISK = {
    "rolling": {"pooling": "regional"},
    "static": {"pooling": "regional", "window": None},
    "site bias": {"pooling": "regional", "site_bias": True, "half_life": 5},
    "switching": {"pooling": "regional", "model": "tn-gev", "threshold": 7.0},
    "last runs": {"pooling": "regional", "window_unit": "runs", "groups": "control"},
    "pooled prior": {"shrinkage": 5, "shrink_to": "pooled"},
}


@pytest.fixture
def small_workers(monkeypatch):
    monkeypatch.setattr(memory, "worker_limits", lambda: [(1_500_000_000, 1)])
    monkeypatch.setattr(memory, "free_scratch", lambda: (10**12, "scratch"))


@pytest.fixture
def nothing_fits(monkeypatch):
    """Every block that can go to disk does, in many chunks."""
    monkeypatch.setattr(block_sizes, "has_room", lambda _: False)
    monkeypatch.setattr(block_sizes, "_BLOCK_BYTES", 1000)
    monkeypatch.setattr(block_sizes, "_CASES_A_TASK", 2000)
    monkeypatch.setattr(block_sizes, "require_room", lambda *_: None)


def constant_grid(rows, columns):
    def spread(cube):
        cube = cube.isel(station=0, drop=True)
        chunks = (1, *cube.shape[1:], 1000, 1000)
        data = da.ones((*cube.shape, rows, columns), chunks=chunks, dtype="f4")
        return xr.DataArray(data, cube.coords, (*cube.dims, "y", "x"))

    return map(spread, synthetic(days=31))


def uses_disk(result):
    return any(name.startswith("SpilledChunk") for name in result.__dask_graph__().layers)


def in_chunks(forecast):
    return forecast.chunk({RUN: 5, "latitude": 3, "longitude": 2})


@pytest.mark.parametrize("options", ON_DISK.values(), ids=ON_DISK)
def test_a_fit_from_disk_changes_no_bit(options, nothing_fits):
    fc, obs = synthetic_grid(days=22, leads=(24, 48))
    obs[5:30, 1, 2] = np.nan
    options = {"window": 16} | options
    with no_compute():
        lazy = in_chunks(fc).transpose(..., LEAD, "latitude").emos.fit(obs, **options)
    expected = fc.emos.fit(obs, **options)
    assert uses_disk(lazy)
    assert (expected.tn_status == 0).any()
    for name, values in lazy.compute().items():
        xr.testing.assert_equal(values.transpose(*expected[name].dims), expected[name])


def test_spilled_chunks_cross_between_worker_processes(nothing_fits, tmp_path):
    fc, obs = synthetic_grid(days=22)
    options = {"pooling": "regional", "window": 16}
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
        with cluster, Client(cluster):
            lazy = in_chunks(fc).emos.fit(obs, **options)
            assert uses_disk(lazy)
            xr.testing.assert_equal(lazy.compute(), fc.emos.fit(obs, **options))
    assert [path.name for path in tmp_path.iterdir()] == ["dask-scratch-space"]


def test_a_job_keeps_its_name_on_workers_of_another_size(monkeypatch):
    fc, obs = synthetic_grid(days=22)
    in_memory = in_chunks(fc).emos.calibrate(obs, pooling="regional")
    monkeypatch.setattr(block_sizes, "has_room", lambda _: False)
    on_disk = in_chunks(fc).emos.calibrate(obs, pooling="regional")
    assert (uses_disk(in_memory), uses_disk(on_disk)) == (False, True)
    assert on_disk.tn_location.data.name == in_memory.tn_location.data.name
    other = in_chunks(fc).emos.calibrate(obs, pooling="regional", window=12)
    assert other.tn_location.data.name != on_disk.tn_location.data.name


def test_a_spilled_chunk_is_copied_whole_and_declares_its_share():
    values = np.arange(24.0).reshape(2, 3, 4).T
    chunk = spilling.SpilledChunk(values, 0.25)
    copy = pickle.loads(pickle.dumps(chunk))
    assert (sizeof(chunk), sizeof(copy)) == (48, 0)
    del chunk
    np.testing.assert_array_equal(copy.values(), values)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="needs posix_fallocate")
def test_a_full_disk_is_an_error_that_names_the_remedy(nothing_fits, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    fc, obs = synthetic_grid(days=22)
    monkeypatch.setattr(os, "posix_fallocate", full)
    with pytest.raises(OSError, match=r"No space left.*DASK_TEMPORARY_DIRECTORY"):
        in_chunks(fc).emos.fit(obs, pooling="regional").compute()


def test_the_disk_is_used_only_where_memory_is_short(small_workers):
    options = {"pooling": "regional", "runs": "latest"}
    fc, obs = constant_grid(1000, 1000)
    assert not uses_disk(fc.emos.fit(obs, **options))
    fc, obs = constant_grid(2000, 5000)
    assert uses_disk(fc.emos.fit(obs, **options))
    assert not uses_disk(fc.emos.fit(obs, runs="latest"))


def test_a_job_too_large_for_a_worker_is_refused_at_once(small_workers, monkeypatch):
    fc, obs = constant_grid(4000, 5000)
    with pytest.raises(InputError, match=r"20,000,000 locations together.*GiB.*fewer locations"):
        fc.emos.fit(obs, pooling="regional", runs="latest")
    fc, obs = constant_grid(2000, 5000)
    with pytest.raises(InputError, match=r"10,000,000 locations together.*GiB.*regionally"):
        fc.emos.fit(obs, pooling="clusters", pool_size=5, runs="latest")
    with pytest.raises(InputError, match="shrink_to='default'"):
        fc.emos.fit(obs, shrinkage=5, model="tn-ln", threshold=7, groups="distinct", runs="latest")
    with pytest.raises(InputError, match="smaller chunks in space"):
        fc.chunk({RUN: 5, "y": -1, "x": -1}).emos.fit(obs)
    monkeypatch.setattr(memory, "free_scratch", lambda: (2**30, "scratch"))
    with pytest.raises(InputError, match=r"GiB in scratch, where 1.00 GiB.*DASK_TEMPORARY"):
        fc.emos.fit(obs, pooling="regional", runs="latest")
