"""``--predictors`` as a whole file, or as variables of the forecast's files. All synthetic."""

import numpy as np
import pytest
import xarray as xr

import gridemos

FIELDS = ("2t", "wet", "height", "slope")


@pytest.fixture
def fields(stations, pair, command):
    """A field with members, a boolean one and two static ones, also beside the forecast."""
    forecast, random = stations[0], np.random.default_rng(0)
    noise = xr.DataArray(random.normal(size=forecast.shape), forecast.coords, forecast.dims)
    static = [("station", random.normal(size=4)) for _ in range(2)]
    fields = xr.Dataset(
        dict(zip(FIELDS, (noise, noise.mean("realization") > 0, *static), strict=True))
    )
    fields.assign(crs=0).to_netcdf("fields.nc")
    fields.assign(wind_speed=forecast).to_netcdf("all.nc")
    return fields


def test_a_file_gives_all_its_fields(command, stations, pair, fields):
    command(f"fit {pair} --preset auto --predictors fields.nc --runs latest -o c.nc")
    expected = stations[0].emos.fit(stations[1], preset="auto", predictors=fields, runs="latest")
    found = gridemos.open_result("c.nc")
    assert found.attrs["predictors"] == expected.attrs["predictors"]
    np.testing.assert_allclose(found.slope_wet, expected.slope_wet, rtol=1e-4)


def test_named_variables_are_read_as_the_forecast_is(command, fields):
    with xr.open_dataset("all.nc") as whole:
        whole.drop_vars("realization").rename(realization="draw").to_netcdf("odd.nc")
    words = "odd.nc --variable wind_speed --member draw --obs obs.nc --preset auto --runs latest"
    said = command(f"fit {words} --predictors 2t,wet,slope -o c.nc").out
    assert "field_2t + wet + slope" in said
    assert "slope_field_2t_ensemble_sd" in gridemos.open_result("c.nc")


def test_observations_alone_may_come_with_the_usual_flags(command, fields):
    flags = "--obs obs.nc --preset auto --predictors 2t"
    command(f"update store all.nc --variable wind_speed --runs latest {flags}")
    assert not command(f"update store {flags}").err.count("warning")
