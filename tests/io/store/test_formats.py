"""Synthetic files of format version 1, which every later release must open and use."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.stats import truncnorm

import gridemos

FOLDER = Path(__file__).parents[2] / "formats/v1"
RUN = "forecast_reference_time"


def load(name, **options):
    with gridemos.open_result(FOLDER / name, **options) as result:
        return result.load()


@pytest.fixture(scope="module")
def forecast():
    return load("synthetic-forecast.nc")["wind_speed"]


@pytest.fixture(scope="module")
def prediction():
    return load("prediction.nc")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_coefficients_still_give_their_prediction(forecast, prediction, suffix):
    coefficients = load(f"coefficients{suffix}")
    assert coefficients.attrs["gridemos_format"] == 1
    xr.testing.assert_allclose(forecast.emos.predict(coefficients), prediction)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_prediction_still_means_the_same(suffix):
    latest = load(f"prediction{suffix}").isel({RUN: -1})
    location, scale = latest["tn_location"].values, latest["tn_scale"].values
    expected = truncnorm(-location / scale, np.inf, location, scale).median()
    np.testing.assert_allclose(latest.emos.median(), expected, rtol=1e-9, equal_nan=False)


def test_a_store_still_opens_and_carries_on(tmp_path, forecast, prediction):
    earlier = {RUN: slice(-1)}
    xr.testing.assert_allclose(load("store"), prediction.isel(earlier))
    coefficients = load("store", part="coefficients")
    xr.testing.assert_allclose(coefficients, load("coefficients.nc").isel(earlier))
    today = gridemos.update(shutil.copytree(FOLDER / "store", tmp_path / "store"), forecast[-1])
    assert today["tn_scale"].notnull().all()
    xr.testing.assert_allclose(today, prediction.isel({RUN: -1}), rtol=1e-3)
