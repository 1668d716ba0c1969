"""Synthetic coefficients, predictions and daily stores as each release wrote them."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import gridemos
from tests.release.fields import fields_for

CASES = sorted(Path(__file__).parents[1].glob("formats/*/*.zip"))
RUN = "forecast_reference_time"
PARTS = ("predictions", "coefficients")


def load(path, **options):
    with gridemos.open_result(path, **options) as result:
        return result.load()


def assert_as_released(result, path, runs=slice(None), **tolerances):
    """The file is read by xarray alone. The result may have more variables than it."""
    expected = xr.load_dataset(path, decode_timedelta=True).isel({RUN: runs})
    for name, variable in expected.variables.items():
        # write() may put the dimensions in another order than a store has them.
        actual = result[name].variable.transpose(*variable.dims)
        xr.testing.assert_allclose(actual, variable, **tolerances)


@pytest.fixture(params=CASES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def packed(request):
    return request.param


@pytest.fixture
def forecast(packed):
    return load(packed.parent / "synthetic-forecast.nc")["wind_speed"]


@pytest.fixture
def observations(packed):
    return xr.load_dataarray(packed.parent / "synthetic-observations.nc")


@pytest.fixture
def fields(packed, forecast):
    return fields_for(packed.stem, forecast)


@pytest.fixture
def case(packed, tmp_path):
    shutil.unpack_archive(packed, tmp_path)
    return tmp_path


def test_coefficients_give_the_same_prediction(case, forecast, fields):
    coefficients = load(case / "coefficients.nc")
    prediction = forecast[-4:].emos.predict(coefficients, **fields)
    assert prediction.emos.median().notnull().all()
    # A network multiplies in single precision, which each processor rounds in its own way.
    rtol = 1e-5 if "network_layer_1" in coefficients else 1e-6
    assert_as_released(prediction, case / "prediction.nc", rtol=rtol)


def test_a_prediction_gives_the_same_quantiles(case):
    quantiles = load(case / "prediction.nc").emos.quantile([0.1, 0.5, 0.9])
    expected = xr.load_dataarray(case / "quantiles.nc", decode_timedelta=True)
    xr.testing.assert_allclose(quantiles.variable, expected.variable, rtol=1e-6)


def test_a_store_opens_and_takes_more_days(case, forecast, observations, fields):
    store = case / "store"
    for part in PARTS:
        assert_as_released(load(store, part=part), case / f"updated-{part}.nc", slice(-2))
    refitted = {"rtol": 1e-3, "atol": 1e-4}  # the optimiser's last steps differ between processors
    for run in (-2, -1):
        newest = observations.sel({observations.dims[0]: forecast[RUN].values[run]})
        today = gridemos.update(store, forecast[run], newest, **fields)
        assert today.emos.median().notnull().all()
        assert_as_released(today, case / "updated-predictions.nc", run, **refitted)
    for part in PARTS:
        assert_as_released(load(store, part=part), case / f"updated-{part}.nc", **refitted)
