import dask.array as da
import numpy as np
import pyproj
import pytest
import xarray as xr

from gridemos.cube.pairing import pair
from gridemos.cube.space.interpolation import at_stations
from gridemos.cube.space.positions import is_stations
from gridemos.datasets import synthetic_grid, synthetic_stations
from gridemos.errors import GridemosWarning, InputError
from tests.support import no_compute


def stations(latitude, longitude):
    labels = [f"S{n}" for n in range(len(latitude))]
    return xr.Dataset(
        coords={"site": labels, "lat": ("site", latitude), "lon": ("site", longitude)}
    )


def random_grid(latitude, longitude):
    values = np.random.default_rng(0).uniform(1, 9, (len(latitude), len(longitude)))
    coords = [("latitude", np.array(latitude, float)), ("longitude", np.array(longitude, float))]
    return xr.DataArray(values, coords, name="wind", attrs={"units": "m s-1"})


def as_curvilinear(field):
    latitude, longitude = np.meshgrid(field.latitude, field.longitude, indexing="ij")
    coords = {"lat": (("j", "i"), latitude), "lon": (("j", "i"), longitude)}
    return xr.DataArray(field.values, coords, ("j", "i"), attrs=field.attrs)


@pytest.mark.parametrize(("method", "scipy"), [("bilinear", "linear"), ("nearest", "nearest")])
def test_regular_grids_agree_with_scipy(method, scipy):
    forecast, _ = synthetic_grid(days=3, members=3)
    _, observations = synthetic_stations(days=3)
    expected = forecast.interp(
        latitude=observations.latitude, longitude=observations.longitude, method=scipy
    )
    turned = forecast.isel(latitude=slice(None, None, -1)).transpose("longitude", ..., "latitude")
    for cube in (forecast, turned, turned.chunk(latitude=6, longitude=7)):
        with no_compute():
            result = at_stations(cube, observations, method=method)
        np.testing.assert_allclose(result, expected, rtol=1e-6)
    assert result.dtype == "f4"
    xr.testing.assert_identical(result.station, observations.station)
    assert pair(observations, result).notnull().any()
    one = at_stations(forecast, observations.isel(station=2), method=method)
    xr.testing.assert_identical(one, result.isel(station=2).compute())


@pytest.mark.parametrize("layout", [lambda field: field, as_curvilinear])
@pytest.mark.parametrize(
    ("longitude", "station", "columns"),
    [
        (np.arange(360), -0.25, [359, 0]),
        (np.arange(-180, 180), 179.75, [359, 0]),
        (np.arange(361), 359.75, [359, 360]),
        ([178, 179, -180, -179], 179.75, [1, 2]),
        ([178, 179, 180, 181], -179.25, [2, 3]),
    ],
)
def test_across_the_date_line_and_the_seam(layout, longitude, station, columns):
    field = random_grid([-1, 0, 1], longitude)
    field = field.copy(data=field.values[:, np.arange(len(longitude)) % 360])
    result = at_stations(layout(field), stations([0.0], [station]))
    assert result.item() == pytest.approx(field.values[1, columns] @ [0.25, 0.75], abs=1e-3)


@pytest.mark.parametrize("method", ["bilinear", "nearest"])
@pytest.mark.parametrize("layout", [lambda field: field, as_curvilinear])
def test_outside_is_nan_with_a_warning(layout, method):
    field = random_grid([0, 1, 2], [358, 359, 0, 1])
    places = stations([1.0, 2.3, 1.0, -1.0, 2.0], [1.3, 0.0, 180.0, 180.0, -2.0])
    with pytest.warns(GridemosWarning, match="4 of 5 stations lie outside.*S0"):
        result = at_stations(layout(field).chunk(2), places, method=method)
    np.testing.assert_allclose(result, [np.nan] * 4 + [field[2, 0].item()])


def test_a_station_with_no_position_is_reported():
    with pytest.warns(GridemosWarning, match="no valid position"):
        result = at_stations(random_grid([0, 1], [0, 1]), stations([0.5, 0.5], [0.5, -999.0]))
    assert result.isnull().values.tolist() == [False, True]


@pytest.mark.parametrize("missing", [np.nan, 9999.0])
def test_a_missing_corner_counts_only_where_it_has_weight(missing):
    field = random_grid([0, 1], [0, 1])
    field[1, 1] = missing
    result = at_stations(field, stations([0.01, 0.0], [0.01, 0.5]))
    np.testing.assert_allclose(result, [np.nan, field[0].mean()])


def test_unstructured_grids_give_the_nearest_point():
    field = random_grid(range(6), range(6))
    mesh = as_curvilinear(field).stack(cell=("j", "i"), create_index=False)
    with pytest.warns(GridemosWarning, match="outside"):
        result = at_stations(mesh, stations([2.4, 9.0], [3.6, 3.0]), method="nearest")
    np.testing.assert_array_equal(result, [field[2, 4], np.nan])
    with pytest.warns(GridemosWarning, match="unstructured"):
        assert at_stations(mesh, stations([2.4], [3.6])).item() == result[0]


def test_only_the_chunks_that_hold_stations_are_read():
    field, read = random_grid(range(8), range(8)), []

    def load(block, block_id=None):
        read.append(block_id)
        return block

    lazy = field.copy(data=da.from_array(field.values, 2).map_blocks(load, meta=np.empty((0, 0))))
    at_stations(lazy, stations([0.5, 6.5], [0.5, 4.5])).compute()
    assert sorted(read) == [(0, 0), (3, 2)]


def test_unusable_input_says_what_to_do():
    field, places = random_grid([0, 1], [0, 1]), stations([0.5], [0.5])
    for forecast, targets, message in [
        (field, places.drop_vars("lat"), "no latitude"),
        (field, field, "is a grid"),
        (field.rename(latitude="y", longitude="x"), places, "decode_coords"),
        (at_stations(field, places), places, "at stations already"),
    ]:
        with pytest.raises(InputError, match=message):
            at_stations(forecast, targets)
    with pytest.raises(InputError, match="cubic"):
        at_stations(field, places, method="cubic")


def test_mogreps_through_its_grid_mapping(shared):
    field = xr.load_dataset(shared / "data/mogreps/next_run.nc", decode_coords="all").wind_speed
    y, x = np.random.default_rng(0).uniform([-6e5, -3e5], [-3e5, 0], (5, 2)).T
    inverse = pyproj.Proj(proj="laea", lat_0=54.9, lon_0=-2.5, ellps="GRS80")
    result = at_stations(field, stations(*inverse(x, y, inverse=True)[::-1]))
    expected = field.interp(
        projection_y_coordinate=xr.DataArray(y), projection_x_coordinate=xr.DataArray(x)
    )
    np.testing.assert_allclose(result, expected, rtol=1e-5)
    assert "lambert_azimuthal_equal_area" not in result.coords
    assert "grid_mapping" not in result.attrs | result.encoding


@pytest.mark.parametrize(
    ("file", "variable", "position"),
    [
        ("meps_lambert.nc", "x_wind_10m", ["latitude", "longitude"]),
        ("cosmo_e_rotated_gust.nc", "VMAX_10M", ["lat_1", "lon_1"]),
    ],
)
def test_real_grids_by_their_positions_and_by_their_mapping(shared, file, variable, position):
    dataset = xr.load_dataset(shared / "data/formats" / file)
    field = dataset[variable]
    mapping = field.attrs["grid_mapping"]
    field = field.assign_coords({mapping: ((), 0, dataset[mapping].attrs)})
    cell = dict.fromkeys(field.dims[-2:], slice(1, 3))
    centre = stations(*([float(field[name][cell].astype("f8").mean())] for name in position))
    for cube in (field, field.drop_vars(position)):
        result = at_stations(cube, centre).squeeze("site")
        np.testing.assert_allclose(result, field[cell].mean(list(cell)), atol=0.01)


def test_grib_grid(shared):
    pytest.importorskip("cfgrib")
    path = shared / "data/formats/ecmwf_gust_ensemble.grib"
    field = xr.load_dataarray(path, backend_kwargs={"indexpath": ""}, decode_timedelta=True)
    result = at_stations(field, stations([51.5], [359.55]))
    np.testing.assert_allclose(result[..., 0], field.interp(latitude=51.5, longitude=-0.45), 1e-6)
    assert is_stations(result)
