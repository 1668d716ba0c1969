"""Synthetic NetCDF files in the layouts of models and archives that do not follow CF."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos import open_forecast, open_observations
from gridemos.errors import GridemosWarning, InputError


@pytest.fixture(params=["file", "object"])
def given(request, tmp_path):
    def give(dataset):
        if request.param == "object":
            return dataset
        dataset.to_netcdf(tmp_path / "data.nc")
        return tmp_path / "data.nc"

    return give


def dates(*texts):
    return np.array(texts, "M8[ns]")


def wrf(side=2, drift=0.0):
    dims = ("Time", "south_north", "west_east")
    lat, lon = np.meshgrid(*[np.linspace(50, 51, side)] * 2, indexing="ij")
    wind = {"U10": 3.0, "V10": 4.0}
    fields = {k: (dims, np.full((2, side, side), v), {"units": "m s-1"}) for k, v in wind.items()}
    return xr.Dataset(
        fields | {"Times": ("Time", np.array([b"2024-03-01_06:00:00", b"2024-03-01_12:00:00"]))},
        {
            "XLAT": (dims, [lat, lat + drift], {"units": "degree_north"}),
            "XLONG": (dims, [lon, lon], {"units": "degree_east"}),
            "XTIME": ("Time", [360.0, 720], {"units": "minutes since 2024-03-01 00:00:00"}),
        },
        {"SIMULATION_START_DATE": "2024-03-01_00:00:00"},
    )


@pytest.mark.parametrize("side", [2, 150])
def test_wrf_analyses(given, side):
    observed = open_observations(given(wrf(side)))
    np.testing.assert_array_equal(observed.time, dates("2024-03-01T06", "2024-03-01T12"))
    assert observed.XLAT.dims == ("south_north", "west_east")
    np.testing.assert_array_equal(observed, np.full((2, side, side), 5))


def test_wrf_members_know_when_they_were_issued(tmp_path):
    for member in (1, 2):
        wrf().to_netcdf(tmp_path / f"wrfout_mem{member}")
    forecast = open_forecast(tmp_path, member="mem{}")
    assert forecast.forecast_reference_time == np.datetime64("2024-03-01")
    np.testing.assert_array_equal(forecast.time, dates("2024-03-01T06", "2024-03-01T12"))


def test_a_moving_nest_is_refused(given):
    with pytest.raises(InputError, match="grid moves"):
        open_observations(given(wrf(drift=0.1)))


def test_verif_with_unix_times_and_global_units(given):
    dims = ("time", "leadtime", "location", "ensemble_member")
    values = np.arange(12.0).reshape(2, 2, 1, 3)
    dataset = xr.Dataset(
        {"ensemble": (dims, values), "obs": (dims[:3], values[..., 0])},
        {"time": [1709251200, 1709337600], "leadtime": [0.0, 6], "location": [901]},
        {"units": "m/s"},
    )
    forecast = open_forecast(given(dataset), variable="ensemble", lead="hours")
    np.testing.assert_array_equal(forecast, values)
    np.testing.assert_array_equal(forecast.time, dates("2024-03-01", "2024-03-02"))
    assert forecast.units == "m/s"


@pytest.mark.parametrize("years", [[19, 20], [2018, 2019]])
def test_reforecasts_are_runs_at_their_own_dates(given, years):
    coords = {
        "time": dates("2020-02-29", "2020-03-05"),
        "year": years,
        "number": [0, 1],
        "step": pd.to_timedelta([6, 12], "h"),
    }
    cube = xr.DataArray(np.arange(16.0).reshape(2, 2, 2, 2), coords, name="ws")
    forecast = open_forecast(given(cube.to_dataset()))
    expected = dates("2018-02-28", "2018-03-05", "2019-02-28", "2019-03-05")
    np.testing.assert_array_equal(forecast.time, expected)
    np.testing.assert_array_equal(forecast, cube.transpose("year", ...).values.reshape(4, 2, 2))
    observed = open_observations(given(cube.isel(number=[0]).to_dataset()))
    np.testing.assert_array_equal(observed, forecast.isel(number=0))


def test_the_steps_of_one_run_are_not_taken_for_runs_in_silence(given):
    coords = {"time": pd.date_range("2024", periods=8, freq="6h"), "member": [0, 1]}
    cube = xr.DataArray(np.ones((8, 2, 2, 2)), coords | {"lat": [1.0, 2], "lon": [1.0, 2]})
    with pytest.warns(GridemosWarning, match="taken for 8 runs.*issue_time"):
        open_forecast(given(cube.to_dataset(name="wind")))
    open_forecast(given(cube.to_dataset(name="wind")), issue_time="first")


def series(values, **attrs):
    time = pd.date_range("2024", periods=len(values))
    return xr.Dataset({"t2m": ("time", values, {"units": "K", **attrs})}, {"time": time})


def test_a_valid_range_that_masks_nearly_everything_is_named(given):
    with pytest.warns(GridemosWarning, match="3 of 4 values.*valid_range of -90 to 50"):
        open_observations(given(series([274.0, 276, 279, 20], valid_range=[-90.0, 50])))
    coded = open_observations(given(series([-1.0, -1, -1, 280], valid_range=[200.0, 330])))
    np.testing.assert_array_equal(coded, [np.nan, np.nan, np.nan, 280])


def test_packed_decimals_come_out_exactly(tmp_path):
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(327.65)}
    dataset = series(np.array([-32765, -32265], "i2"), **packing)
    dataset.t2m.attrs["units"] = "mm"
    dataset.rename(t2m="rain").to_netcdf(tmp_path / "packed.nc")
    assert open_observations(tmp_path / "packed.nc").values.tolist() == [0, 5]


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(("days", "year"), [(-365_000, "1024"), (65_745, "2204")])
def test_a_mistyped_year_is_refused(given, days, year):
    time = ("time", [0, days, 2], {"units": "days since 2024-01-01"})
    with pytest.raises(InputError, match=year):
        open_observations(given(series([280.0, 281, 282]).assign_coords(time=time)))


def test_compressed_netcdf(tmp_path):
    series([280.0, 281]).to_netcdf(tmp_path / "plain.nc")
    (tmp_path / "packed.nc.gz").write_bytes(gzip.compress((tmp_path / "plain.nc").read_bytes()))
    np.testing.assert_array_equal(open_observations(tmp_path / "packed.nc.gz"), [280, 281])


def test_ragged_series_keep_their_period(given):
    time = {"units": "hours since 2024-01-01", "bounds": "spans", "standard_name": "time"}
    dataset = xr.Dataset(
        {
            "rain": ("obs", [1.0, 2, 3], {"units": "mm", "cell_methods": "time: sum"}),
            "row_size": ("station", [2, 1], {"sample_dimension": "obs"}),
            "spans": (("obs", "nv"), [[0, 24], [24, 48], [0, 24]]),
        },
        {"time": ("obs", [0, 24, 0], time), "station": ["a", "b"]},
    )
    observed = open_observations(given(dataset))
    assert observed.cell_methods == "time: sum"
    np.testing.assert_array_equal(observed.time_bnds_1, dates("2024-01-02", "2024-01-03"))
