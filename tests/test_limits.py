"""Requests that are far too large, on synthetic data."""

import numpy as np
import pytest

import gridemos
from gridemos.errors import InputError


@pytest.fixture(scope="module")
def archive():
    return gridemos.datasets.synthetic_stations(stations=40, days=20, gaps=False)


def test_a_product_too_large_for_memory_is_refused_unless_it_is_lazy(archive):
    prediction = archive[0].emos.calibrate(archive[1], window=15)
    levels = np.linspace(1e-7, 1 - 1e-7, 10**6)
    with pytest.raises(InputError, match=r"limit of 1,000,000,000.*chunk"):
        prediction.emos.quantile(levels)
    assert prediction.chunk().emos.quantile(levels).size == 10**6 * prediction.tn_scale.size
    with pytest.raises(InputError, match="Draw fewer"):
        prediction.chunk().emos.sample(10**6)


def test_a_store_with_an_endless_window_trains_on_everything(archive, tmp_path):
    forecast, observed = archive
    today = gridemos.update(tmp_path, forecast, observed, window=10**9, runs="latest")
    expected = forecast.emos.calibrate(observed, window=100, runs="latest")
    assert expected.tn_scale.notnull().all()
    np.testing.assert_allclose(today.tn_scale, expected.tn_scale, rtol=1e-5)
