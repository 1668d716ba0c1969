import os

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from gridemos.errors import GridemosWarning, InputError
from gridemos.io.results import open_result
from gridemos.io.write import write, write_many

BLOCKS = 6
STATE = {"computed": 0, "limit": None}


def _double(block):
    if STATE["computed"] == STATE["limit"]:
        raise KeyboardInterrupt
    STATE["computed"] += 1
    return 2 * block


def job(source, offset=0):
    doubled = source.copy(data=source.data.map_blocks(_double, meta=np.empty(0)))
    return xr.Dataset({"a": doubled + offset, "b": -doubled})


def run(result, path, *, limit=None, **options):
    STATE.update(computed=0, limit=limit)
    with dask.config.set(scheduler="synchronous"):
        return write_many({path: result}, also=result["a"].sum(), **options)


@pytest.fixture
def source():
    return xr.DataArray(da.arange(2.0 * BLOCKS, chunks=2), dims="x", name="wind")


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_finished_blocks_are_not_computed_again(tmp_path, source, suffix):
    path = tmp_path / f"out{suffix}"
    with pytest.raises(KeyboardInterrupt):
        run(job(source), path, limit=4)
    with pytest.raises(InputError, match="unfinished"):
        open_result(path)
    for folder in [path, *(p for p in tmp_path.rglob("*") if p.is_dir())]:
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(folder)

    total = run(job(source), path, resume=True)
    assert STATE["computed"] == BLOCKS - 4
    assert total == 2 * source.sum()
    np.testing.assert_array_equal(xr.load_dataset(path)["b"], -2 * source)
    assert os.listdir(tmp_path) == [path.name]


def test_without_resume_the_job_starts_again(tmp_path, source):
    with pytest.raises(KeyboardInterrupt):
        run(job(source), tmp_path / "out.zarr", limit=4)
    run(job(source), tmp_path / "out.zarr")
    assert STATE["computed"] == BLOCKS
    assert os.listdir(tmp_path) == ["out.zarr"]


def test_another_job_does_not_inherit_blocks(tmp_path, source):
    with pytest.raises(KeyboardInterrupt):
        run(job(source), tmp_path / "out.zarr", limit=4)
    with pytest.warns(GridemosWarning, match="starts again"):
        run(job(source, offset=1), tmp_path / "out.zarr", resume=True)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.zarr")["a"], 2 * source + 1)


def test_input_changed_in_place_is_noticed(tmp_path, source):
    path, out = tmp_path / "in.zarr", tmp_path / "out.zarr"
    source.to_zarr(path, zarr_format=2)
    opened = xr.open_zarr(path)["wind"]
    with pytest.raises(KeyboardInterrupt):
        run(job(opened), out, limit=4, inputs=path)
    (source + 100).to_dataset().to_zarr(path, region={"x": slice(None)}, zarr_format=2)
    with pytest.warns(GridemosWarning, match="starts again"):
        run(job(opened), out, resume=True, inputs=path)
    np.testing.assert_array_equal(xr.load_dataset(out)["a"], 2 * (source + 100))


def test_files_that_cannot_be_checked_are_refused(tmp_path, source):
    source.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    result = (xr.open_zarr(tmp_path / "in.zarr")["wind"] + 1).drop_encoding()
    with pytest.raises(InputError, match="inputs="):
        write(result, tmp_path / "out.zarr", resume=True)
