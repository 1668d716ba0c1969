import os
import threading
import weakref
from collections import Counter
from collections.abc import Mapping

import dask
import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask._task_spec import Alias  # the oldest Dask has no public name for it

from gridemos.cube.cf.bounds import fold_bounds
from gridemos.datasets import synthetic_grid
from gridemos.errors import GridemosWarning, InputError
from gridemos.io.results import open_result
from gridemos.io.write import write, write_many
from gridemos.io.writing import durable
from gridemos.io.writing.paths import check_target

both_formats = pytest.mark.parametrize("suffix", [".nc", ".zarr"])


def field(value=1.0):
    return xr.DataArray(np.full((4, 6), value), dims=("y", "x"), name="wind")


def stored_value(path):
    with open_result(path) as result:
        return float(result["wind"].mean())


def awkward():
    """Every kind of variable that a result can hold."""
    rng = np.random.default_rng(0)
    issued = pd.date_range("2024-02-27 06:30", periods=5, freq="D").values.astype("M8[ns]")
    leads = np.array([0, 90, 1440], "m8[m]").astype("m8[ns]")
    values = rng.normal(size=(5, 3, 4))
    values[1, 2] = [np.nan, np.inf, -999.0, 9.969209968386869e36]
    dims = ("init_time", "step", "station")
    return xr.Dataset(
        {
            "double": (dims, values),
            "single": (dims, values.astype("f4")),
            "flag": (dims, rng.integers(-127, 3, values.shape).astype("i1")),
            "count": (dims, rng.integers(0, 2**60, values.shape)),
            "truth": (dims, values > 0),
            "scalar": 0.1,
            "when": ("station", np.array(["2024-01-01T00:00:00.000000001", "NaT"] * 2, "M8[ns]")),
            "wait": ("station", np.array([1, "NaT", 3, 4], "m8[s]").astype("m8[ns]")),
        },
        {
            "init_time": issued,
            "step": leads,
            "valid_time": (dims[:2], issued[:, None] + leads),
            "station": ["007", "Zürich", "", "a b"],
            "code": ("station", np.array([b"a", b"bc", b"d", b"e"])),
            "name": ("station", np.array(["w", "x", "y", "z"], object)),
            "lat": ("station", [1.0, np.nan, 3.0, 4.0]),
            "label": "alone",
        },
    )


@both_formats
@pytest.mark.parametrize("chunks", [None, {"init_time": (1, 3, 1), "station": (3, 1)}])
def test_values_round_trip_exactly(tmp_path, suffix, chunks):
    original = awkward()
    given = original.chunk(chunks) if chunks else original
    write(given, tmp_path / f"out{suffix}")
    xr.testing.assert_identical(given, awkward())
    with open_result(tmp_path / f"out{suffix}") as result:
        xr.testing.assert_equal(result, original)
        assert all(result[name].dtype == original[name].dtype for name in original.data_vars)
    with xr.open_dataset(tmp_path / f"out{suffix}", decode_timedelta=True) as plain:
        xr.testing.assert_equal(plain, original)
    assert os.listdir(tmp_path) == [f"out{suffix}"]


@both_formats
@pytest.mark.parametrize("seed", range(4))
def test_any_chunks_give_the_same_file(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(1, 8, size=seed))
    cuts = [np.unique([0, n, *rng.integers(0, n, 2)]) for n in values.shape]
    lazy = da.from_array(values, chunks=tuple(tuple(np.diff(cut).tolist()) for cut in cuts))
    write(xr.DataArray(lazy).rename(None), tmp_path / f"out{suffix}")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / f"out{suffix}")["values"], values)


@both_formats
def test_unsorted_labels_model_calendars_and_empty_data(tmp_path, suffix):
    times = xr.date_range("2024-02-29", periods=3, calendar="360_day", use_cftime=True)
    original = xr.Dataset(
        {"wind": (("time", "station"), np.arange(9.0).reshape(3, 3)), "none": ("nothing", [])},
        {"time": times, "station": [2, 0, 1]},
    )
    write(original.chunk(), tmp_path / f"out{suffix}")
    with open_result(tmp_path / f"out{suffix}") as result:
        xr.testing.assert_equal(result, original)


def test_a_grid_gets_time_first_in_netcdf_and_its_own_order_back(tmp_path):
    times = pd.date_range("2024-01-01", periods=3)
    original = (field().cumsum("x").expand_dims(quantile=[0.1, 0.9], time=times)).to_dataset()
    write(original, tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc")["wind"].dims == ("time", "quantile", "y", "x")
    with open_result(tmp_path / "out.nc") as result:
        xr.testing.assert_equal(result, original)


def test_netcdf_text_is_never_of_the_type_that_crashes_hdf5(tmp_path):
    write(awkward(), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert {file[name].dtype for name in ("station", "name", "label")} == {np.dtype("S1")}


@both_formats
def test_packing_of_the_input_is_not_inherited(tmp_path, suffix):
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    source = field(3.0).assign_attrs(valid_range=np.array([0, 10], "i2"))
    source.to_netcdf(tmp_path / "packed.nc", encoding={"wind": packing})
    opened = xr.load_dataarray(tmp_path / "packed.nc")
    write(opened.copy(data=np.full((4, 6), 1e6 + 0.123)), tmp_path / f"out{suffix}")
    result = xr.load_dataset(tmp_path / f"out{suffix}")["wind"]
    assert (result == 1e6 + 0.123).all()
    assert "valid_range" not in result.attrs

    write(xr.load_dataarray(tmp_path / "packed.nc", mask_and_scale=False), tmp_path / f"b{suffix}")
    assert stored_value(tmp_path / f"b{suffix}") == 3.0


@both_formats
def test_bounds_and_grid_mapping_of_a_data_array(tmp_path, suffix):
    ends = np.array(["2024-01-02", "2024-01-03"], "M8[ns]")
    spans = np.stack([ends - np.timedelta64(90, "m"), ends], axis=1)
    original = xr.Dataset(
        {"wind": (("time", "x"), np.ones((2, 1)), {"grid_mapping": "crs", "units": "m/s"})},
        {
            "time": ("time", ends, {"bounds": "time_bounds"}),
            "time_bounds": (("time", "nv"), spans),
            "x": ("x", [5.0], {"bounds": "gone"}),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
    )
    write(fold_bounds(original)["wind"], tmp_path / f"out{suffix}")
    with open_result(tmp_path / f"out{suffix}") as result:
        xr.testing.assert_equal(result, original)
        assert result["wind"].attrs["grid_mapping"] == "crs"
        assert result["wind"].attrs["units"] == "m s-1"
        assert result["time"].attrs["bounds"] == "time_bounds"
        assert "bounds" not in result["x"].attrs
        assert {"Conventions", "history", "title", "gridemos_format"} <= set(result.attrs)


@both_formats
def test_odd_attributes_become_text(tmp_path, suffix):
    attrs = {"yes": True, "none": None, "names": ["a", "b"], "pair": (1, 2.5), "history": "made"}
    write(field().to_dataset().assign_attrs(attrs), tmp_path / f"out{suffix}")
    with open_result(tmp_path / f"out{suffix}") as result:
        assert (result.attrs["yes"], result.attrs["names"]) == ("true", '["a", "b"]')
        assert result.attrs["pair"].tolist() == [1, 2.5]
        assert result.attrs["history"].startswith("made\n")


def test_python_objects_are_refused_rather_than_pickled(tmp_path):
    with pytest.raises(InputError, match="cannot store"):
        write(xr.DataArray(np.array([{}, {}])), tmp_path / "out.zarr")
    assert not os.listdir(tmp_path)


READS = Counter()


def _counted_read(block_id=None):
    READS[block_id] += 1
    return np.full((2, 3), 2.0)


def test_input_is_read_once_for_all_outputs(tmp_path):
    READS.clear()
    data = da.map_blocks(_counted_read, chunks=((2, 2), (3, 3)), meta=np.empty((0, 0)))
    source = xr.DataArray(data, dims=("y", "x"), name="wind")
    outputs = {tmp_path / "a.nc": source + 1, tmp_path / "b.zarr": (source * 2).to_dataset()}
    also = {"total": (source - 1).sum(), "more": [data.max(), source.to_dataset().mean(), "text"]}
    computed = write_many(outputs, also=also)
    assert list(READS.values()) == [1] * 4
    assert computed["total"] == 24
    assert computed["more"][0] == computed["more"][1]["wind"] == 2
    assert computed["more"][2] == "text"
    assert [stored_value(path) for path in outputs] == [3, 4]


@both_formats
def test_blocks_are_not_held_in_memory(tmp_path, suffix):
    alive, most = [], []

    def make(block_id=None):
        block = np.zeros(10)
        alive.append(weakref.ref(block))
        most.append(sum(reference() is not None for reference in alive))
        return block

    source = xr.DataArray(da.map_blocks(make, chunks=((10,) * 40,), meta=np.empty(0)))
    with dask.config.set(scheduler="synchronous"):
        write_many({tmp_path / f"a{suffix}": source, tmp_path / f"b{suffix}": source + 1})
    assert len(most) == 40
    assert max(most) < 5


@both_formats
@pytest.mark.parametrize("can_exchange", [True, False])
def test_replacing_needs_overwrite(tmp_path, suffix, can_exchange, monkeypatch):
    if not can_exchange:
        monkeypatch.setattr(durable, "exchange", lambda *paths: False)
    path = tmp_path / f"out{suffix}"
    write(field(1).to_dataset().assign(old=1), path)
    with pytest.raises(InputError, match="overwrite=True"):
        write(field(2), path)
    assert stored_value(path) == 1
    write(field(2), path, overwrite=True)
    assert stored_value(path) == 2
    assert "old" not in xr.load_dataset(path)
    assert os.listdir(tmp_path) == [path.name]


@both_formats
def test_an_input_is_never_replaced(tmp_path, suffix):
    path = tmp_path / f"in{suffix}"
    write(field(), path)
    (tmp_path / f"link{suffix}").symlink_to(path)
    noted = field()
    noted.encoding["gridemos_sources"] = [str(path)]
    with open_result(path) as opened:
        for obj, target, inputs in [
            (opened, path, ()),
            (noted, tmp_path / f"link{suffix}", ()),
            (field(2), path, str(tmp_path / "in*")),
            (field(2), tmp_path / f"new{suffix}", [tmp_path]),
        ]:
            with pytest.raises(InputError, match="the input"):
                write(obj, target, overwrite=True, inputs=inputs)
    assert stored_value(path) == 1


def test_unfit_targets_are_refused(tmp_path):
    for name in ("papers.zarr", "papers.nc"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "thesis.txt").write_text("mine")
    (tmp_path / "file.zarr").write_text("mine")
    write(field(), tmp_path / "out.zarr")
    for path, message in [
        (tmp_path / "papers.zarr", "not a Zarr store"),
        (tmp_path / "papers.nc", "not a NetCDF file"),
        (tmp_path / "file.zarr", "never replaced"),
        (tmp_path / "file.zarr/out.nc", "is a file"),
        (tmp_path / "out.xlsx", r"\.nc or \.zarr"),
        ("zip://out.zarr::memory://all.zip", "End the name"),
        ("simplecache::memory://out.zarr", "plain URL"),
    ]:
        with pytest.raises(InputError, match=message):
            check_target(path, overwrite=True)
    with pytest.raises(InputError, match="holds the input"):
        check_target(tmp_path / "out.zarr", True, [tmp_path / "out.zarr/wind"])
    with pytest.raises(InputError, match="overlap"):
        write_many({tmp_path / "a.nc": field(), str(tmp_path / "a.nc"): field()})


@both_formats
def test_a_failed_computation_changes_no_output(tmp_path, suffix):
    def fail(block):
        raise ZeroDivisionError

    first, second = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    write(field(1), first)
    broken = field().copy(data=da.ones((4, 6), chunks=2).map_blocks(fail, meta=np.empty((0, 0))))
    with pytest.raises(ZeroDivisionError):
        write_many({first: field(2).chunk(2), second: broken}, overwrite=True)
    assert stored_value(first) == 1
    assert os.listdir(tmp_path) == [first.name]


def test_a_check_of_the_summary_can_stop_the_write(tmp_path):
    def refuse(total):
        raise InputError(f"found {int(total)}")

    lazy = field().chunk(2)
    with pytest.raises(InputError, match="found 24"):
        write_many({tmp_path / "out.zarr": lazy}, also=lazy.sum(), check=refuse)
    assert not os.listdir(tmp_path)


@both_formats
def test_a_second_writer_is_turned_away(tmp_path, suffix):
    started, may_end = threading.Event(), threading.Event()

    def wait():
        started.set()
        may_end.wait(60)
        return np.ones((4, 6))

    path = tmp_path / f"out{suffix}"
    slow = field().copy(data=da.map_blocks(wait, chunks=((4,), (6,)), meta=np.empty((0, 0))))
    first = threading.Thread(target=write, args=(slow, path))
    first.start()
    try:
        assert started.wait(60)
        with pytest.raises(InputError, match="Another process"):
            write(field(2), path, overwrite=True)
    finally:
        may_end.set()
        first.join()
    assert stored_value(path) == 1


@both_formats
@pytest.mark.parametrize("as_objects", [False, True])
def test_times_with_a_zone_are_written_in_utc(tmp_path, suffix, as_objects):
    zoned = pd.date_range("2024-03-31", periods=2, freq="3h", tz="Europe/Berlin")
    times = np.array(list(zoned), object) if as_objects else zoned
    original = xr.Dataset({"reported": ("time", times)}, {"time": zoned})
    write(original, tmp_path / f"out{suffix}")
    expected = np.array(["2024-03-30T23", "2024-03-31T02"], "M8[ns]")
    with open_result(tmp_path / f"out{suffix}") as result:
        np.testing.assert_array_equal(result["time"], expected)
        np.testing.assert_array_equal(result["reported"], expected)


def access(path):
    paths = [path, *path.rglob("*")] if path.is_dir() else [path]
    return {(each.is_dir(), each.stat().st_mode & 0o7777, each.stat().st_gid) for each in paths}


@pytest.fixture
def restricted(tmp_path, suffix):
    """An output that only another group of this user may read."""
    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("needs a user with a second group")
    path = tmp_path / f"out{suffix}"
    write(field(1), path)
    for each in [path, *path.rglob("*")] if path.is_dir() else [path]:
        os.chown(each, -1, min(groups))
        each.chmod(0o2750 if each.is_dir() else 0o640)
    return path


@both_formats
def test_replacing_keeps_mode_and_group(restricted):
    before = access(restricted)
    write(field(2).chunk(2), restricted, overwrite=True)
    assert (stored_value(restricted), access(restricted)) == (2, before)


@both_formats
def test_access_never_passes_to_another_group(restricted, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(GridemosWarning, match="cannot keep its group"):
        write(field(2), restricted, overwrite=True)
    assert {mode & 0o077 for _, mode, _ in access(restricted)} == {0}


def test_the_graph_of_a_hindcast_has_aliases_only_for_its_results(tmp_path):
    forecast, observations = synthetic_grid(shape=(2, 2), days=20, members=3)
    lazy = [cube.chunk({cube.dims[0]: 1}) for cube in (forecast, observations)]
    aliases = []

    def run(graph, keys, **options):
        nodes = graph if isinstance(graph, Mapping) else graph.__dask_graph__()
        aliases.extend(key[0] for key, node in nodes.items() if isinstance(node, Alias))
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=run):
        write(lazy[0].emos.calibrate(lazy[1]), tmp_path / "out.zarr")
    assert all(name.startswith("write-") for name in aliases)
    xr.testing.assert_equal(
        open_result(tmp_path / "out.zarr"), forecast.emos.calibrate(observations)
    )
