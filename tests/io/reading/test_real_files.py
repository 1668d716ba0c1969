"""Files as the centres wrote them, against what xarray and cfgrib read from them."""

import shutil

import numpy as np
import pytest
import xarray as xr

from gridemos.cube.axes import find_axes
from gridemos.cube.cf.bounds import unfold_bounds
from gridemos.errors import InputError
from gridemos.io.open import open_forecast, open_observations, read_observations


@pytest.mark.parametrize(
    ("reader", "path"),
    [
        *((open_forecast, f"{name}/forecast.nc") for name in ("gefs", "uwme", "meps")),
        *((read_observations, f"{name}/observations.nc") for name in ("gefs", "uwme-temperature")),
    ],
)
def test_single_files(shared, reader, path):
    expected = xr.load_dataarray(shared / "data" / path, decode_timedelta=True)
    xr.testing.assert_equal(reader(shared / "data" / path), expected)


@pytest.mark.parametrize(
    ("runs", "truth"),
    [("mogreps/forecast", "mogreps/truth"), ("formats/spot*/history", "formats/spot*/truth")],
)
def test_one_file_a_run_with_analyses(shared, runs, truth):
    forecast = open_forecast(shared / "data" / runs)
    observed = open_observations(shared / "data" / truth)
    for array in (forecast, observed):
        paths = array.encoding["gridemos_sources"]
        files = [xr.load_dataset(path, decode_timedelta=False)[array.name] for path in paths]
        np.testing.assert_array_equal(array, np.stack(files))
    np.testing.assert_array_equal(find_axes(forecast).valid_time[:, 0], observed.time)


def test_bounds_and_grid_mapping_travel_with_the_array(shared):
    path = shared / "data/mogreps/next_run.nc"
    forecast, file = open_forecast(path), xr.load_dataset(path, decode_timedelta=False)
    name = "projection_x_coordinate_bnds"
    np.testing.assert_array_equal(unfold_bounds(forecast.to_dataset())[name], file[name])
    assert forecast[forecast.grid_mapping].attrs == file.lambert_azimuthal_equal_area.attrs


def test_wind_components(shared):
    path = shared / "data/formats/era5_cds_uv.nc"
    file = xr.load_dataset(path)
    np.testing.assert_allclose(open_observations(path), np.sqrt(file.u10**2 + file.v10**2), 1e-6)

    path = shared / "data/formats/meps_lambert.nc"
    with pytest.raises(InputError, match=r"variable=.*x_wind_10m,y_wind_10m"):
        open_forecast(path)
    with pytest.raises(InputError, match="issue_time="):
        open_forecast(path, variable="x_wind_10m,y_wind_10m")
    file = xr.load_dataset(path)
    for level in ("10m", "ml"):
        names = [f"x_wind_{level}", f"y_wind_{level}"]
        expected = np.sqrt(file[names[0]] ** 2 + file[names[1]] ** 2).squeeze()
        np.testing.assert_allclose(
            open_forecast(path, variable=names, issue_time="first"), expected, 1e-6
        )


def test_a_rotated_grid_with_no_issue_time(shared):
    path = shared / "data/formats/cosmo_e_rotated_gust.nc"
    with pytest.raises(InputError, match="issue_time="):
        open_forecast(path)
    forecast = open_forecast(path, issue_time="units")
    axes = find_axes(forecast)
    assert axes.member == "epsd_1"
    np.testing.assert_array_equal(axes.leads / np.timedelta64(1, "h"), range(48, 72))
    assert forecast.grid_mapping_1.ndim == 0
    assert forecast.grid_mapping_1.grid_north_pole_latitude == 43


@pytest.fixture
def grib(shared, tmp_path):
    pytest.importorskip("cfgrib")
    return shutil.copyfile(shared / "data/formats/ecmwf_mixed_fields.grib", tmp_path / "mixed")


def test_grib_joins_control_and_perturbed_members(grib):
    with pytest.raises(InputError, match=r"variable=.*fg10_3"):
        open_forecast(grib)
    forecast = open_forecast(grib, variable="fg10_3").compute()
    assert list(grib.parent.iterdir()) == [grib]
    for kind, members in (("cf", 0), ("pf", slice(1, 50))):
        keys = {"dataType": kind, "shortName": "10fg3"}
        expected = xr.load_dataarray(
            grib, engine="cfgrib", indexpath="", filter_by_keys=keys, decode_timedelta=True
        )
        unbounded = forecast.sel(number=members).drop_vars(["step_bnds_0", "step_bnds_1"])
        xr.testing.assert_equal(unbounded, expected.drop_vars("valid_time"))
    assert (forecast.step - forecast.step_bnds_0 == np.timedelta64(3, "h")).all()


def test_damaged_and_duplicated_grib(grib):
    whole = grib.read_bytes()
    for content, message in ((whole[:-2000], "truncated"), (whole * 2, "duplicate")):
        grib.write_bytes(content)
        with pytest.raises(InputError, match=f"mixed.*{message}"):
            open_forecast(grib, variable="z")
