"""Synthetic NetCDF and Zarr archives, split and encoded in the ways that centres use."""

import contextlib
import itertools
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.bounds import unfold_bounds
from gridemos.errors import GridemosWarning, InputError
from gridemos.io.open import open_forecast, open_observations
from gridemos.io.reading.joining import dask_array
from gridemos.io.reading.sources import Source
from tests.support import no_compute

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RUN, LEAD, MEMBER = "forecast_reference_time", "forecast_period", "realization"
HOUR = np.timedelta64(1, "h").astype("m8[ns]")


def make_cube(runs=3, leads=(6, 12), members=3, shape=(2, 4)):
    coords = {
        RUN: pd.date_range("2021-03-01", periods=runs).as_unit("ns"),
        LEAD: np.array(leads) * HOUR,
        MEMBER: np.arange(members),
        "lat": np.linspace(50, 51, shape[0]),
        "lon": np.linspace(0, 3, shape[1]),
    }
    values = np.random.default_rng(0).gamma(3, 2, [len(labels) for labels in coords.values()])
    return xr.DataArray(values.astype("f4"), coords, name="wind", attrs={"units": "m s-1"})


@pytest.fixture
def cube():
    return make_cube()


@pytest.fixture
def save(tmp_path):
    """Write arrays to files whose names sort against the order given."""
    numbers = itertools.count(999, -1)

    def write(*arrays, **options):
        paths = [tmp_path / f"{next(numbers)}.nc" for _ in arrays]
        for array, path in zip(arrays, paths, strict=True):
            array.to_netcdf(path, **options)
        return paths

    return write


def split(array, *dims):
    for index in np.ndindex(*(array.sizes[dim] for dim in dims)):
        yield array.isel(dict(zip(dims, index, strict=True)))


def assert_same(opened, expected):
    opened, expected = (array.reset_coords(drop=True) for array in (opened, expected))
    xr.testing.assert_allclose(opened.transpose(*expected.dims), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "dims", [(), (RUN,), (LEAD,), (MEMBER,), (RUN, LEAD), (RUN, MEMBER), (RUN, LEAD, MEMBER)]
)
def test_any_split_gives_the_cube_back(cube, save, tmp_path, dims):
    paths = save(*split(cube, *dims))
    with no_compute():
        forecast = open_forecast(tmp_path)
    assert_same(forecast, cube)
    assert forecast.chunksizes[MEMBER] == (3,)
    assert forecast.chunksizes[RUN] == ((1, 1, 1) if RUN in dims else (3,))
    assert forecast.encoding == {"gridemos_sources": sorted(map(str, paths))}
    assert forecast[RUN].standard_name == RUN


@pytest.mark.parametrize("seed", range(3))
def test_random_tilings_with_shuffled_labels_and_a_missing_file(save, seed):
    cube, random = make_cube(runs=6, leads=(0, 6, 12), members=4), np.random.default_rng(seed)
    groups = [np.array_split(random.permutation(size), 2) for size in cube.shape[:3]]
    tiles = [dict(zip(cube.dims, tile, strict=False)) for tile in itertools.product(*groups)]
    lost = tiles.pop(seed)
    paths = save(*(cube.isel(tile).transpose(*random.permutation(cube.dims)) for tile in tiles))
    cube[lost] = np.nan
    assert_same(open_forecast(paths), cube)


def test_paths_globs_and_folders(cube, save, tmp_path):
    paths = save(*split(cube, RUN))
    (tmp_path / "README.md").write_text("Synthetic runs")
    (tmp_path / "._999.nc").write_text("left by macOS")
    for source in (tmp_path, f"{tmp_path}/*.nc", [*paths, str(paths[0])], tmp_path.glob("9*.nc")):
        assert_same(open_forecast(source), cube)
    assert open_forecast(paths).data.name == open_forecast(paths[::-1]).data.name
    with pytest.raises(InputError, match=r"No file matches .*absent"):
        open_forecast([*paths, tmp_path / "absent*.nc"])


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_and_urls(cube, save, tmp_path, version):
    root = f"memory://{uuid.uuid4().hex}"
    for store in (str(tmp_path / "cube.zarr"), f"{root}/cube.zarr"):
        cube.chunk({RUN: 2, MEMBER: 1}).to_zarr(store, zarr_format=version)
        forecast = open_forecast(store)
        assert forecast.chunks == ((2, 1), (2,), (3,), (2,), (4,))
        assert_same(pickle.loads(pickle.dumps(forecast)), cube)
    for path in save(*split(cube, RUN), format=["NETCDF3_64BIT", "NETCDF4"][version - 2]):
        fsspec.filesystem("memory").pipe(f"{root}/runs/{path.name}", path.read_bytes())
    assert_same(open_forecast(f"{root}/runs/*.nc"), cube)
    assert_same(open_forecast(f"{root}/runs"), cube)


def by_valid_time(run):
    return run.assign_coords(time=run[RUN] + run[LEAD]).swap_dims({LEAD: "time"}).drop_vars(LEAD)


def test_runs_stored_by_valid_time_keep_their_time_bounds(cube, save):
    files = []
    for run in map(by_valid_time, split(cube, RUN)):
        bounds = np.stack([run.time - 3 * HOUR, run.time], axis=1)
        dataset = run.to_dataset().reset_coords(RUN).assign(time_bnds=(("time", "nv"), bounds))
        dataset.time.attrs["bounds"] = "time_bnds"
        dataset.time.encoding["units"] = "hours since 2021-01-01"
        files.append(dataset)
    forecast = open_forecast(save(*files))
    assert_same(forecast, cube)
    bounds = unfold_bounds(forecast.to_dataset()).time_bnds
    np.testing.assert_array_equal(bounds[..., 0], cube[RUN] + cube[LEAD] - 3 * HOUR)


def test_files_of_one_lead_by_valid_time(cube, save):
    def valid(part):
        return part.assign_coords({RUN: (part[RUN] + part[LEAD]).values}).rename(
            {RUN: "valid_time"}
        )

    assert_same(open_forecast(save(*map(valid, split(cube, LEAD)))), cube)


def test_records_whose_runs_and_leads_both_vary(cube, save):
    assert_same(open_forecast(save(cube.stack(record=(RUN, LEAD)).reset_index("record"))), cube)


@pytest.mark.parametrize("rule", ["units", "first", "run_%Y%m%d%H"])
def test_issue_times_that_the_files_do_not_state(tmp_path, rule):
    cube = make_cube(leads=(0, 1, 2))
    for run in map(by_valid_time, split(cube, RUN)):
        issued = pd.Timestamp(run[RUN].item())
        encoding = {"time": {"units": f"hours since {issued}"}}
        run.drop_vars(RUN).to_netcdf(tmp_path / f"run_{issued:%Y%m%d%H}.nc", encoding=encoding)
    with pytest.raises(InputError, match="issue_time="):
        open_forecast(tmp_path)
    assert_same(open_forecast(tmp_path, issue_time=rule), cube)


def test_members_that_only_the_path_names(cube, tmp_path):
    for member in split(cube, MEMBER):
        member.drop_vars(MEMBER).to_netcdf(tmp_path / f"wind_mem{int(member[MEMBER]):02}.nc")
    with pytest.raises(InputError, match=r"duplicate.*mem00.nc.*mem01.nc.*member="):
        open_forecast(tmp_path)
    assert_same(open_forecast(tmp_path, member="mem{}"), cube)


def test_unknown_member_dimension_and_lead_units(cube, save):
    path = save(cube.rename({MEMBER: "draw"}).assign_coords({LEAD: [6, 12]}))
    with pytest.raises(InputError, match="lead='hours'"):
        open_forecast(path)
    with pytest.raises(InputError, match="member="):
        open_forecast(path, lead="hours")
    assert_same(open_forecast(path, lead="hours", member="draw"), cube.rename({MEMBER: "draw"}))


def test_a_plain_cube_keeps_its_valid_times(cube, save):
    plain = cube.isel({LEAD: 0}, drop=True).rename({RUN: "time"})
    paths = save(*split(plain, "time"))
    assert_same(open_forecast(paths), plain)
    assert find_axes(open_forecast(paths)).lead_assumed
    axes = find_axes(open_forecast(paths, lead="48h"))
    np.testing.assert_array_equal(axes.issue_time[:, 0], plain.time - 48 * HOUR)


def test_an_ensemble_that_grows(save):
    cube = make_cube(members=8)
    paths = save(cube[0, :, :3], cube[1], cube[2])
    cube[0, :, 3:] = np.nan
    assert_same(open_forecast(paths), cube)


def test_rotating_labels_keep_the_control_first(cube, save):
    labels = ([0, 1, 2], [0, 3, 4], [0, 5, 6])
    runs = [
        run.assign_coords({MEMBER: own}) for run, own in zip(split(cube, RUN), labels, strict=True)
    ]
    with pytest.warns(GridemosWarning, match="labels change"):
        assert_same(open_forecast(save(*(run[:, ::-1] for run in runs))), cube)


def test_units_are_converted_between_files(cube, save):
    first, second, third = split(cube, RUN)
    paths = save((first * 3.6).assign_attrs(units="km/h"), second, third)
    assert_same(open_forecast(paths), cube)
    for units, message in (("K", "cannot be converted"), ("", "units=")):
        with pytest.raises(InputError, match=message):
            open_forecast(save(first.assign_attrs(units=units), second))


def test_files_that_do_not_fit_together(cube, save):
    first, second, _ = split(cube, RUN)
    height = {"height": ((), 10.0, {"positive": "up"})}
    higher = {"height": ((), 100.0, {"positive": "up"})}
    for one, other, message in (
        (first, second.assign_coords(lon=second.lon + 0.01), "different grids.*'lon'"),
        (first, second[..., :3], "different grids"),
        (first.assign_coords(height), second.assign_coords(higher), "'height' differs"),
        (first, first[:1], "duplicate.*2021-03-01T00:00 at lead 6h"),
    ):
        paths = save(one, other)
        with pytest.raises(InputError, match=message) as error:
            open_forecast(paths)
        assert all(str(path) in str(error.value) for path in paths)
    with pytest.raises(InputError, match=r"\.nc.*duplicate"):
        open_forecast(save(cube[[0, 1, 1]]))


@pytest.mark.parametrize("indexed", [False, True])
def test_stations_may_differ_between_files(cube, save, indexed):
    stations = cube.isel(lat=0, drop=True).rename(lon="station")
    stations = stations.assign_coords(station=["a", "b", "c", "d"], lat=("station", [1.0, 2, 3, 4]))
    parts = [stations[0, ..., [3, 1]], stations[1, ..., [0, 2, 1]], stations[2]]
    if indexed:
        parts = [
            part.assign_coords(wmo_id=part.station.astype("S1"), station=range(part.station.size))
            for part in parts
        ]
    forecast = open_forecast(save(*parts))
    if indexed:
        forecast = forecast.assign_coords(station=forecast.wmo_id.values)
    stations[0, ..., [0, 2]] = stations[1, ..., 3] = np.nan
    assert_same(forecast.sortby("station"), stations)
    np.testing.assert_array_equal(forecast.sortby("station").lat, [1, 2, 3, 4])


def test_choosing_a_variable(cube, save):
    east, north = (cube * 0.6).rename("u10"), (cube * -0.8).rename("v10")
    east.attrs = north.attrs = cube.attrs
    speed = cube.rename("wind_speed")
    assert_same(open_forecast(save(*split(east, RUN), north)), speed)
    path = save(xr.Dataset({"u10": east, "v10": north, "t2m": cube.assign_attrs(units="K")}))
    with pytest.raises(InputError, match=r'variable=\.\.\.: "u10,v10" \(wind speed\), "t2m"'):
        open_forecast(path)
    for variable in ("wind_speed", "u10,v10", ("u10", "v10")):
        assert_same(open_forecast(path, variable=variable), speed)
    assert open_forecast(path, variable="t2m").units == "K"
    with pytest.raises(InputError, match="'gust' is not there"):
        open_forecast(path, variable="gust")
    with pytest.warns(GridemosWarning, match="1 of 2 files lack wind"):
        open_forecast(path + save(cube), variable="wind")


@pytest.mark.parametrize(
    ("kind", "attrs", "stored", "expected"),
    [
        ("i2", {"scale_factor": 0.5, "add_offset": 1.0, "missing_value": 7}, [2, 7], [2, np.nan]),
        ("i2", {"scale_factor": 0.5, "valid_range": [0, 10]}, [10, 11], [5, np.nan]),
        ("i2", {"scale_factor": 0.5, "valid_range": [0.0, 10.0]}, [20, 21], [10, np.nan]),
        ("i1", {"scale_factor": 0.1, "_Unsigned": "true"}, [-56, 1], [20, 0.1]),
        ("i1", {"_Unsigned": "true", "missing_value": 255}, [-56, -1], [200, np.nan]),
        ("i2", {"scale_factor": 0.001, "_Unsigned": "true"}, [-32767, 0], [32.769, 0]),
        ("i2", {"scale_factor": 0.001, "add_offset": 40.0}, [-32767, 0], [np.nan, 40]),
        ("f4", {"missing_value": "N/A"}, [1, 2], [1, 2]),
        ("f4", {"valid_min": 0.0}, [-1, 0], [np.nan, 0]),
        ("f4", {}, [9.969209968386869e36, -999], [np.nan, -999]),
        ("f4", {"missing_value": np.float64(1e20)}, [1e20, 3], [np.nan, 3]),
        ("i4", {}, [-2147483647, 3], [np.nan, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:WARNING. missing_value cannot be safely cast")
def test_packed_and_fill_values(tmp_path, kind, attrs, stored, expected):
    with netCDF4.Dataset(tmp_path / "packed.nc", "w") as file:
        for dim, size in (("time", 1), ("height", 1), ("member", 2)):
            file.createDimension(dim, size)
        file.createVariable("time", "f8", "time").units = "days since 2020-01-01 06:00:00 +06:00"
        file["time"][:] = 1 / 24
        wind = file.createVariable("wind", kind, ("time", "height", "member"))
        wind[:] = stored
        wind.setncatts(attrs)
    raw = xr.load_dataset(tmp_path / "packed.nc", decode_cf=False)
    decoded = [xr.decode_cf(raw)] * ("scale_factor" in attrs)
    for source in [tmp_path / "packed.nc", *decoded] + [raw] * bool(attrs):
        forecast = open_forecast(source)
        np.testing.assert_allclose(forecast, [expected], rtol=1e-6)
        assert forecast.time == np.datetime64("2020-01-01T01:00")
        assert not forecast.attrs


def test_a_model_calendar(cube, save):
    days = xr.date_range("2021-02-29", periods=3, calendar="360_day", use_cftime=True)
    cube = cube.assign_coords({RUN: days})
    assert_same(open_forecast(save(*split(cube, RUN))), cube)


@pytest.mark.parametrize("unlimited", [[], [RUN]])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_truncated_files_are_named(cube, save, form, unlimited):
    (path,) = save(cube, format=form, unlimited_dims=unlimited)
    forecast, whole = open_forecast(path), path.read_bytes()
    assert_same(forecast, cube)
    for length in (0, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=path.name):
            open_forecast(path)
        with pytest.raises(InputError, match=path.name):
            forecast.compute()


def test_a_damaged_zarr_chunk_is_named(cube, tmp_path):
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    (tmp_path / "cube.zarr/wind/0.0.0.0.0").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"cube\.zarr"):
        open_forecast(tmp_path).compute()


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (None, {RUN: (1,) * 4, "lat": (40,), "lon": (50,)}),
        ((1, 1, 1, 8, 8), {RUN: (1,) * 4, "lat": (40,), "lon": (50,)}),
        ((4, 1, 1, 8, 8), {RUN: (4,), "lat": (8,) * 5, "lon": (50,)}),
        ((4, 1, 1, 40, 50), {RUN: (4,), "lat": (10,) * 4, "lon": (50,)}),
        ((2, 1, 1, 40, 50), {RUN: (2, 2), "lat": (40,), "lon": (50,)}),
    ],
)
def test_chunks_follow_storage_up_to_the_target(save, monkeypatch, stored, expected):
    cube = make_cube(runs=4, leads=(6,), members=5, shape=(40, 50))
    monkeypatch.setattr(dask_array, "TARGET_BYTES", cube.nbytes // 4)
    forecast = open_forecast(save(cube, encoding={"wind": {"chunksizes": stored}}))
    assert dict(forecast.chunksizes) == {LEAD: (1,), MEMBER: (5,)} | expected
    assert_same(forecast, cube)


def test_a_long_series_of_tiny_records_is_not_one_task_a_step(save):
    series = xr.DataArray(
        np.arange(3000.0), {"time": pd.date_range("2020", periods=3000)}, name="x"
    )
    observed = open_observations(save(series, encoding={"x": {"chunksizes": (1,)}}))
    assert observed.chunks == ((3000,),)


def test_large_coordinates_stay_out_of_the_graph(save):
    cube = make_cube(runs=2, leads=(6,), members=2, shape=(510, 500))
    latitude = (cube.lat + cube.lon).values
    cube = cube.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    cube = cube.assign_coords(lat=(("y", "x"), latitude), lon=(("y", "x"), -latitude))
    with no_compute():
        forecast = open_forecast(paths := save(*split(cube, RUN)))
    assert len(pickle.dumps(forecast)) < 20_000
    np.testing.assert_array_equal(forecast.lat, latitude)
    with pytest.raises(InputError, match="'lat' differs"):
        open_forecast(paths[:1] + save(cube[1].assign_coords(lat=cube.lat + 1)))


def test_workers_in_other_processes_read_the_files(cube, save):
    from distributed import Client

    paths = save(*split(cube, RUN, LEAD))
    options = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", **options), xr.open_dataarray(paths[0], chunks={}) as held:
        total = (open_forecast(paths) + held.variable).compute()
    assert_same(total, cube + cube[0, 0].variable)


def test_xarray_objects_are_sorted_and_stay_as_they_are_held(cube):
    shuffled = cube[[2, 0, 1], ::-1].rename({RUN: "time"})
    forecast = open_forecast(shuffled)
    assert isinstance(forecast.data, np.ndarray)
    assert_same(forecast, cube.rename({RUN: "time"}))
    assert forecast.time.standard_name == RUN
    assert not shuffled.time.attrs
    zoned = pd.DatetimeIndex(cube[RUN].values, tz="UTC").tz_convert("Asia/Tokyo")
    with no_compute():
        forecast = open_forecast(cube.assign_coords({RUN: zoned}).chunk().to_dataset())
    assert_same(forecast, cube)


def test_analyses_are_indexed_by_valid_time(cube, save):
    analyses = cube.isel({LEAD: 0, MEMBER: 0})
    observed = open_observations(save(*split(analyses, RUN)))
    (time,) = set(observed.dims) - {"lat", "lon"}
    assert set(observed.coords) == {time, "lat", "lon"}
    assert observed[time].standard_name == "time"
    np.testing.assert_array_equal(observed[time], cube[RUN] + 6 * HOUR)
    np.testing.assert_array_equal(observed, analyses)
    assert_same(open_observations(save(cube[:, :, 0])), cube[:, :, 0])
    with pytest.raises(InputError, match="3 members"):
        open_observations(save(cube))


SERIES = {"007": ([0, 1], [1.0, 2.0], 50.0), "B": ([1, 2, 3], [3.0, -999.0, 5.0], 60.0)}
HOURS = {"units": "hours since 2020-01-01", "standard_name": "time"}
IDS = {"cf_role": "timeseries_id"}


def station_files(layout):
    if layout == "one file each":
        return [
            xr.Dataset(
                {"wind": ("time", v), "id": ((), name, IDS), "lat": lat},
                {"time": ("time", t, HOURS)},
            )
            for name, (t, v, lat) in SERIES.items()
        ][::-1]
    times, values, latitudes = zip(*SERIES.values(), strict=True)
    records = {
        "time": ("obs", np.concatenate(times), HOURS),
        "wind": ("obs", np.concatenate(values)),
    }
    variables = {
        "contiguous": records | {"n": ("station", [2, 3], {"sample_dimension": "obs"})},
        "indexed": records | {"i": ("obs", [0, 0, 1, 1, 1], {"instance_dimension": "station"})},
        "incomplete": {
            "time": (("station", "obs"), [[0, 1, np.nan], times[1]], HOURS),
            "wind": (("station", "obs"), [[1, 2, np.nan], values[1]]),
        },
    }[layout]
    stations = {"id": ("station", list(SERIES), IDS), "lat": ("station", list(latitudes))}
    return [xr.Dataset(variables | stations)]


@pytest.mark.parametrize("layout", ["one file each", "contiguous", "indexed", "incomplete"])
def test_cf_station_series(save, layout):
    observed = open_observations(save(*station_files(layout)), units="m/s")
    station = observed.dims[1]
    assert observed[station].values.tolist() == ["007", "B"]
    np.testing.assert_array_equal(observed.T, [[1, 2, np.nan, np.nan], [np.nan, 3, np.nan, 5]])
    np.testing.assert_array_equal(
        observed["lat" if "lat" in observed.coords else "latitude"], [50, 60]
    )


def test_a_file_with_strings_that_the_user_holds_open(cube, save):
    """HDF5 crashes the process if this is done through handles that share the file."""
    cube = cube.assign_coords({MEMBER: ["gfs", "eta", "ukmo"]})
    (path,) = save(cube)
    with xr.open_dataarray(path) as held:
        for _ in range(4):
            assert_same(open_forecast(path), cube)
        assert_same(held, cube)


def test_valid_times_by_leads_keep_their_layout(cube, save):
    skewed = cube.rename({RUN: "valid_time"})
    assert_same(open_forecast(save(skewed[[2, 0]], skewed[[1]])), skewed)


def test_a_two_dimensional_valid_time_beside_issue_times(cube, save):
    valid = (cube[RUN] + cube[LEAD]).variable
    forecast = open_forecast(save(cube.assign_coords(valid_time=valid).drop_vars(LEAD)))
    np.testing.assert_array_equal(forecast, cube)
    np.testing.assert_array_equal(find_axes(forecast).valid_time, valid)


def test_station_ids_named_by_option(save):
    parts = [
        xr.DataArray([[1.0, 2.0]], {"time": [day], "kennung": ("n", ids)}, ("time", "n"), "wind")
        for day, ids in zip(pd.date_range("2020", periods=2), (["a", "b"], ["b", "a"]), strict=True)
    ]
    observed = open_observations(save(*parts), station="kennung").sortby("kennung")
    np.testing.assert_array_equal(observed, [[1, 2], [2, 1]])
    with pytest.raises(InputError, match="station="):
        open_observations(save(*parts))


@pytest.mark.parametrize("interval", ["1h", "3h", "24h"])
def test_plain_station_series_open_whatever_their_interval(save, interval):
    coords = {"member": [0, 1], "time": pd.date_range("2021", periods=6, freq=interval)}
    plain = xr.DataArray(np.arange(24.0).reshape(2, 6, 2), coords | {"station": ["007", "B"]})
    # Six times within a day can as well be the steps of one run.
    doubt = pytest.warns(GridemosWarning, match="steps of one run")
    with contextlib.nullcontext() if interval == "24h" else doubt:
        forecast = open_forecast(save(plain))
    assert_same(forecast, plain)
    assert forecast.name is None
    assert find_axes(forecast).lead_assumed


def test_overlapping_observations_are_not_taken_for_members(cube, save):
    series = cube.isel({LEAD: 0, MEMBER: 0}, drop=True).rename({RUN: "time"})
    with pytest.raises(InputError, match=r"duplicate.*Leave one out\.$"):
        open_observations(save(series[:2], series[1:]))


def test_a_contiguous_archive_is_read_in_whole_fields(save, monkeypatch):
    cube = make_cube(runs=8, leads=(6,), members=5, shape=(40, 50))
    monkeypatch.setattr(dask_array, "TARGET_BYTES", cube.nbytes // 4)
    forecast = open_forecast(save(cube))
    assert forecast.chunks == ((2,) * 4, (1,), (5,), (40,), (50,))
    assert_same(forecast, cube)
    by_series = open_forecast(save(cube.transpose(..., RUN)))
    assert by_series.chunksizes[RUN] == (8,)
    assert_same(by_series, cube)


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "incomplete"])
def test_ragged_series_obey_their_valid_range_and_units(save, layout):
    (series,) = station_files(layout)
    series.wind.attrs = {"valid_max": 4.0, "units": "m/s"}
    assert open_observations(save(series)).max() == 3
    with pytest.raises(InputError, match="contradicts"):
        open_observations(save(series), units="kt")


@pytest.mark.parametrize("kind", ["i2", "f4"])
def test_a_large_packed_variable_is_decoded_as_xarray_does(save, kind):
    cube = make_cube(shape=(100, 150))
    packing = {"dtype": kind, "scale_factor": 0.01, "add_offset": 9.0, "_FillValue": -9999}
    (path,) = save(cube.where(cube < 12), encoding={"wind": packing})
    expected = xr.load_dataarray(path, decode_timedelta=True)
    for source in (path, xr.load_dataset(path, decode_cf=False).transpose()):
        assert_same(open_forecast(source), expected)


def test_threads_that_fetch_one_url_each_get_all_of_it():
    source, content = Source(f"memory://{uuid.uuid4().hex}", "netcdf"), bytes(range(256)) * 2**16
    fsspec.filesystem("memory").pipe(source.path, content)

    def fetch(_):
        with source.on_disk() as path:
            return Path(path).read_bytes() == content

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(fetch, range(12)))
    fsspec.filesystem("memory").rm(source.path)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">f8"])
def test_observations_from_an_array_are_a_copy_in_native_byte_order(cube, dtype):
    given = cube.isel({LEAD: 0, MEMBER: 0}, drop=True).rename({RUN: "time"}).astype(dtype)
    opened = open_observations(given)
    np.testing.assert_array_equal(opened, given)
    assert opened.dtype.isnative
    assert not np.shares_memory(opened.values, given.values)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("through_xarray", [False, True])
def test_packed_dry_hours_are_exactly_zero(tmp_path, precision, through_xarray):
    values = np.array([0, 0.01, 0, 37.31])
    rain = xr.DataArray(values, {"time": pd.date_range("2024", periods=4)}, name="tp")
    scale = values.max() / 65532
    packing = {"scale_factor": precision(scale), "add_offset": precision(32766.3 * scale)}
    path = tmp_path / "rain.nc"
    rain.to_netcdf(path, encoding={"tp": {"dtype": "i2", "_FillValue": -32768, **packing}})
    read = open_observations(xr.load_dataset(path) if through_xarray else path).values
    np.testing.assert_array_equal(read > 0, values > 0)
    np.testing.assert_allclose(read, values, atol=scale)


@pytest.mark.parametrize(("scale", "offset"), [(0.1, 3276.6), (0.01, 273.15), (0.5, 16383.5)])
@pytest.mark.parametrize("through_xarray", [False, True])
def test_a_large_offset_in_single_precision_breaks_no_tie(tmp_path, scale, offset, through_xarray):
    values = (np.arange(60) * scale).round(2)
    wind = xr.DataArray(values, {"time": pd.date_range("2024", periods=60)}, name="wind")
    packing = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    path = tmp_path / "wind.nc"
    wind.to_netcdf(path, encoding={"wind": {"dtype": "i2", "_FillValue": -32768, **packing}})
    read = open_observations(xr.load_dataset(path) if through_xarray else path)
    np.testing.assert_array_equal(read, values.astype("f4"))
