"""Helpers for the tests of the daily store."""

import numpy as np
import xarray as xr

from gridemos.io.results import open_result
from gridemos.io.update import update
from gridemos.predict.calibrate import fit_and_predict

RUN = "forecast_reference_time"
SHORT = {"window": 8, "min_cases": 5}


def content(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def same(actual, expected):
    assert (expected["status"] < 5).any() if "status" in expected else True
    xr.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-12)


def run_daily(store, forecast, observations, *, start=0, delay=0, **options):
    """Give the store each run in turn, with only the observations that have come in since."""
    known_until = forecast[RUN].values - np.timedelta64(delay, "h")
    times, last = observations["time"].values, np.datetime64("1900-01-01")
    for run in range(start, forecast.sizes[RUN]):
        fresh = observations.isel(time=(times > last) & (times <= known_until[run]))
        given = forecast[: run + 1] if run == start else forecast[run]
        update(store, given, fresh if fresh.size else None, **(options if run == start else {}))
        last = known_until[run]


def assert_equals_hindcast(store, forecast, observations, **options):
    coefficients, prediction = fit_and_predict(forecast, observations, **options)
    same(open_result(store), prediction)
    same(open_result(store, part="coefficients"), coefficients)
    return prediction
