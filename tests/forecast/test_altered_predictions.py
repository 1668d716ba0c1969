"""What xarray's own operations leave of a prediction."""

import pytest
import xarray as xr

from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning

RUN = "forecast_reference_time"


@pytest.fixture(scope="module")
def predictions():
    forecast, observed = synthetic_stations(stations=2, days=40, leads=[24])
    return [forecast.emos.calibrate(observed, model=model) for model in ("tn", "ln")]


@pytest.mark.parametrize("operation", [lambda p: p * 1.944, lambda p: p.mean(RUN)])
def test_arithmetic_and_means_do_not_pass_for_a_prediction(predictions, operation):
    with xr.set_options(keep_attrs=True):
        ln = predictions[1]
        for each in (ln, ln.chunk(), ln.isel({RUN: slice(-3, None)})):
            with pytest.warns(GridemosWarning, match="Make the products first"):
                operation(each).emos.median()


def test_two_models_are_not_joined_in_silence(predictions):
    tn, ln = predictions
    joined = xr.concat([tn.isel({RUN: slice(30)}), ln.isel({RUN: slice(30, None)})], RUN)
    with pytest.warns(GridemosWarning, match="different models"):
        mean = joined.emos.mean()
    xr.testing.assert_equal(mean[:30], tn.emos.mean()[:30])
    assert mean[30:].isnull().all()
    with pytest.warns(GridemosWarning, match="different models"):
        joined.chunk().emos.mean()


def test_selecting_masking_and_joining_one_model_are_fine(predictions):
    tn = predictions[0]
    joined = xr.concat([tn.isel({RUN: slice(30)}), tn.isel({RUN: slice(30, None)})], RUN)
    xr.testing.assert_equal(joined.emos.mean(), tn.emos.mean())
    windy = tn.tn_location > 5
    xr.testing.assert_equal(tn.where(windy).emos.mean(), tn.emos.mean().where(windy))


def test_products_carry_a_status_that_is_a_coordinate(predictions):
    probability = predictions[0].set_coords("status").emos.exceedance([8, 10])
    assert probability.status.variable.identical(predictions[0].status.variable)
