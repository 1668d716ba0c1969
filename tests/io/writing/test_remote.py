"""Results at URLs: on an S3 server that the test starts on loopback, and in fsspec's memory."""

import logging
import os
import uuid

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridemos
from gridemos.errors import InputError
from gridemos.io.results import open_result
from gridemos.io.write import write
from gridemos.io.writing.remote import RemoteStaging


@pytest.fixture(scope="module")
def s3():
    """A file system on a local server, which every s3:// URL of these tests also leads to."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        server.start()
        try:
            options = {
                "key": "dummy",
                "secret": "dummy",
                "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
                "client_kwargs": {"region_name": "eu-west-1"},
            }
            patch.setitem(fsspec.config.conf, "s3", options)
            system = fsspec.filesystem("s3")
            system.mkdir("bucket")
            yield system
        finally:
            server.stop()


@pytest.fixture
def folder(request):
    """The URL of an empty folder, on S3 unless the test asks for memory."""
    if getattr(request, "param", "s3") == "s3":
        request.getfixturevalue("s3")
        yield f"s3://bucket/{uuid.uuid4().hex}"
    else:
        yield "memory://results"
        fsspec.filesystem("memory").rm("/results", recursive=True)


both_kinds = pytest.mark.parametrize("folder", ["s3", "memory"], indirect=True)


def field(value, chunk=2):
    return xr.DataArray(np.full(4, float(value)), dims="x", name="wind").chunk(chunk)


def stored(url):
    with open_result(url) as result:
        return set(result["wind"].values)


def tops(folder):
    system, path = fsspec.url_to_fs(folder)
    system.invalidate_cache()
    return {name[len(path) + 1 :].partition("/")[0] for name in system.find(path)}


@both_kinds
@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_writing_and_replacing(folder, name):
    url = f"{folder}/{name}"
    with pytest.raises(InputError, match="does not exist"):
        open_result(url)
    write(field(1, chunk=1).to_dataset().assign(old=1), url)
    assert stored(url) == {1}
    with pytest.raises(InputError, match="overwrite=True"):
        write(field(2), url)
    with open_result(url) as opened, pytest.raises(InputError, match="the input"):
        write(opened, url, overwrite=True)
    write(field(2), url, overwrite=True)
    assert stored(url) == {2}
    assert "old" not in open_result(url)
    assert tops(folder) == {name}


def test_a_forecast_is_calibrated_from_s3_to_s3(folder):
    forecast, observations = gridemos.datasets.synthetic_stations(stations=2, days=20, members=4)
    write(forecast, f"{folder}/forecast.nc")
    opened = gridemos.open_forecast(f"{folder}/forecast.nc")
    expected = forecast.emos.calibrate(observations)
    write(opened.emos.calibrate(observations), f"{folder}/prediction.zarr")
    xr.testing.assert_allclose(open_result(f"{folder}/prediction.zarr"), expected)
    write(expected.emos.mean(), f"{folder}/mean.csv")
    assert len(pd.read_csv(f"{folder}/mean.csv")) == expected["status"].size


@both_kinds
def test_no_reader_finds_a_partial_store_at_any_step(folder, monkeypatch):
    url, seen = f"{folder}/out.zarr", []
    write(field(1), url)
    system, _ = fsspec.url_to_fs(url)

    def look():
        system.invalidate_cache()
        for read in (open_result, lambda url: xr.open_zarr(url, consolidated=False)):
            try:
                seen.append(tuple(read(url)["wind"].values))
            except (InputError, FileNotFoundError):
                seen.append(None)

    def one_file_at_a_time(name):
        method = getattr(RemoteStaging, name)

        def stepwise(self, *arguments):
            for item in arguments[-1]:
                method(self, *arguments[:-1], [item])
                if ".unfinished" not in str(item):
                    look()

        monkeypatch.setattr(RemoteStaging, name, stepwise)

    one_file_at_a_time("_delete")
    one_file_at_a_time("_copy")
    look()
    write(field(2), url, overwrite=True)
    assert list(dict.fromkeys(seen)) == [(1,) * 4, None, (2,) * 4]


@both_kinds
def test_an_interrupted_copy_is_named_and_resumed(folder, monkeypatch):
    error = KeyboardInterrupt if folder.startswith("s3") else OSError
    url, copy, computed = f"{folder}/out.zarr", RemoteStaging._copy, []
    write(field(1), url)

    def interrupted(self, stage, names):
        copy(self, stage, names[:1])
        raise error

    def counted(block):
        computed.append(1)
        return block

    result = field(2).copy(data=field(2).data.map_blocks(counted, meta=np.empty(0), name="counted"))
    monkeypatch.setattr(RemoteStaging, "_copy", interrupted)
    with pytest.raises(error):
        write(result, url, overwrite=True)
    monkeypatch.setattr(RemoteStaging, "_copy", copy)
    with pytest.raises(InputError, match="unfinished"):
        open_result(url)
    write(result, url, resume=True)
    assert (stored(url), len(computed), tops(folder)) == ({2}, 2, {"out.zarr"})


def test_a_failed_computation_changes_nothing(folder):
    def fail(block):
        raise ZeroDivisionError

    write(field(1), f"{folder}/out.zarr")
    broken = field(2).copy(data=field(2).data.map_blocks(fail, meta=np.empty(0)))
    with pytest.raises(ZeroDivisionError):
        write(broken, f"{folder}/out.zarr", overwrite=True)
    assert (stored(f"{folder}/out.zarr"), tops(folder)) == ({1}, {"out.zarr"})


@both_kinds
@pytest.mark.parametrize("step", ["write_group", "_copy"])
def test_two_writers_never_mix_their_chunks(folder, monkeypatch, step):
    url, method, others = f"{folder}/out.zarr", getattr(RemoteStaging, step), [field(2)]

    def overtaken(*arguments):
        if others:
            write(others.pop(), url)
        method(*arguments)

    monkeypatch.setattr(RemoteStaging, step, overtaken)
    with pytest.raises(OSError, match="another process is writing it"):
        write(field(1), url)
    assert stored(url) == {2}


def test_a_missing_chunk_is_named(folder, s3):
    write(field(1), f"{folder}/out.zarr")
    s3.rm_file(f"{folder}/out.zarr/wind/1")
    with pytest.raises(InputError, match="wind/1 is missing"):
        open_result(f"{folder}/out.zarr")


def test_what_is_not_ours_is_refused_before_any_work(folder, s3):
    s3.pipe({f"{folder}/{name}/thesis.txt": b"mine" for name in ("a.zarr", "a.nc")})
    s3.pipe({f"{folder}/b.zarr/{name}": b"{}" for name in (".zgroup", ".gridemos-store")})
    with dask.config.set(scheduler=pytest.fail):
        for name in ("a.zarr", "a.nc", "b.zarr"):
            with pytest.raises(InputError, match="never replaced"):
                write(field(1), f"{folder}/{name}", overwrite=True)
        with pytest.raises(OSError, match="Could not write s3://absent/"):
            write(field(1), "s3://absent/out.zarr")
        with pytest.raises(InputError, match="Cannot use unknown://"):
            write(field(1), "unknown://out.zarr")
    with pytest.raises(InputError, match="is a daily store"):
        open_result(f"{folder}/b.zarr")
    assert s3.ls("", refresh=True) == ["bucket"]
