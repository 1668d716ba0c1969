import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.forecast.predictive import distribution


@pytest.fixture(scope="session")
def cube():
    """Label an array shaped (day, station[, member]) as a synthetic wind speed at a 24 h lead."""

    def label(values):
        coords = {
            "time": pd.date_range("2024-01-01", periods=len(values)),
            "station": [f"s{number}" for number in range(values.shape[1])],
            "forecast_period": ((), 24, {"units": "hours"}),
        }
        dims = ("time", "station", "member")[: values.ndim]
        array = xr.DataArray(values, coords, dims, "wind_speed", {"units": "m s-1"})
        array["time"].attrs["standard_name"] = "time"
        return array

    return label


@pytest.fixture(scope="session")
def drawn(cube):
    """Make a log-normal forecast, nine members and observations, all from one distribution."""

    def draw(days=60, stations=5, seed=0):
        rng = np.random.default_rng(seed)
        meanlog = rng.normal(1.4, 0.3, (days, stations))
        sdlog = rng.uniform(0.2, 0.4, (days, stations))
        values = rng.lognormal(meanlog[..., None], sdlog[..., None], (days, stations, 10))
        meanlog, sdlog = (cube(each).drop_attrs(deep=False) for each in (meanlog, sdlog))
        prediction = distribution("ln", units="m s-1", meanlog=meanlog, sdlog=sdlog)
        return prediction, cube(values[..., 1:]), cube(values[..., 0].copy())

    return draw
