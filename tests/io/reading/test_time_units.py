"""The units of time in NetCDF files, in their many spellings."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.errors import GridemosWarning, InputError
from gridemos.io.open import open_observations

pytestmark = pytest.mark.filterwarnings("error::xarray.SerializationWarning")


@pytest.fixture
def times(tmp_path):
    def read(values, **attrs):
        coords = {"time": ("time", values, attrs)}
        xr.DataArray(np.ones(len(values)), coords, "time", "wind").to_netcdf(tmp_path / "wind.nc")
        return open_observations(tmp_path / "wind.nc").indexes["time"]

    return read


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "units",
    [
        "hours since 2024-01-02 12",
        "Hours Since 2024-1-2T12:00:00Z",
        "hours since 20240102T1200",
        "hours since 2024-01-02 12:00:00.0 0:00",
        "hours since 2024-01-02 12:00 UTC",
        "hours since 2024-1-2 6:0:0 -6",
        "hours since 2024-01-02 13:00:00 1:00",
        "hours since 2024-01-02 13:00 UTC+1",
        "hours since 2024-01-02 17:30:00 +0530",
    ],
)
def test_spellings_of_one_origin(times, units, calendar):
    assert str(times([1], units=units, calendar=calendar)[0]) == "2024-01-02 13:00:00"


@pytest.mark.parametrize(
    "units", ["hours since 2024-01-01 00:00 CET", "hours since 01-02-2024", "months since 2024-1-1"]
)
def test_units_open_to_doubt_are_refused(times, units):
    with pytest.raises(InputError, match=f"wind.nc.*{units}"):
        times([1], units=units)


@pytest.mark.parametrize("year", ["1", "0001"])
def test_times_counted_from_the_year_one(times, year):
    assert times([17067072.0], units=f"hours since {year}-1-1 00:00:0.0") == ["1948-01-01"]


@pytest.mark.parametrize("interval", ["1h", "10min"])
@pytest.mark.parametrize("step", ["days", "seconds"])
def test_single_precision_times_meet_the_clock(times, step, interval):
    expected = pd.date_range("2024", periods=50, freq=interval)
    values = (expected - pd.Timestamp("1970")) / pd.Timedelta(**{step: 1})
    assert (times(values.to_numpy("f4"), units=f"{step} since 1970-01-01") == expected).all()


def test_odd_times_that_single_precision_holds_are_kept(times):
    read = times(np.array([0, 3601], "f4"), units="seconds since 2024-01-01")
    assert str(read[1]) == "2024-01-01 01:00:01"


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
@pytest.mark.parametrize("years", [-1000, 180, 1000])
def test_a_mistyped_year_in_a_model_calendar(times, calendar, years):
    with pytest.raises(InputError, match="Correct the year"):
        times([0, 1, 366 * years], units="days since 2024-01-01", calendar=calendar)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_a_control_run_keeps_its_seasons_and_hours(times, calendar):
    with pytest.warns(GridemosWarning, match=r"moved by \+1752 years"):
        read = times([0, 6], units="hours since 0004-02-28", calendar=calendar)
    assert [str(time) for time in read] == ["1756-02-28 00:00:00", "1756-02-28 06:00:00"]
