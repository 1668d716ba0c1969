"""Scores of forecasts that put probability on a limit. The data are synthetic and calibrated."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gridemos

CASES = 6000
RAIN = {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}


def calibrated(family, **options):
    """A forecast, and observations that are drawn from it."""
    location = xr.DataArray(np.random.default_rng(0).normal(0, 1.5, CASES), dims="case")
    prediction = gridemos.distribution(family, location=location, scale=1, units="mm", **options)
    return prediction, prediction.emos.sample(1, seed=7).squeeze(drop=True).astype("f4")


@pytest.mark.parametrize(
    ("family", "options"),
    [("gev0", {"shape": 0.1}), ("normal", {"limits": (0.1, 0.7)}), ("logistic", {"power": 0.5})],
)
def test_a_calibrated_forecast_has_a_flat_pit_and_its_nominal_coverage(family, options):
    prediction, observed = calibrated(family, **options)
    pit = prediction.emos.pit(observed)
    assert stats.kstest(pit, "uniform").pvalue > 0.01
    assert_array_equal(prediction.chunk(1000).emos.pit(observed), pit)
    assert (prediction.emos.pit(observed, seed=1) != pit).mean() > 0.4

    scores = prediction.emos.verify(observed, coverage=0.6)
    assert scores.ks_statistic == pytest.approx(stats.kstest(pit, "uniform").statistic, abs=1e-3)
    assert scores.coverage == pytest.approx(0.6, abs=0.02)
    lower, upper = prediction.emos.interval(0.6).astype("f4")
    assert ((lower <= observed) & (observed <= upper)).mean() > 0.7


def test_a_calibrated_ensemble_of_rain_has_its_nominal_coverage():
    prediction, observed = calibrated("gev0", shape=0.1)
    members = prediction.emos.sample(9).assign_attrs(RAIN).chunk({"case": 3000})
    scores = members.emos.verify(observed.assign_attrs(RAIN))
    assert scores.coverage.nominal_coverage == pytest.approx(0.8)
    assert scores.coverage.values == pytest.approx(0.8, abs=0.02)


def test_rounded_observations_keep_the_pit_flat():
    prediction, observed = calibrated("normal", limits=(0, 2))
    pit = prediction.emos.pit(observed.round(), obs_resolution=1)
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_the_log_score_takes_the_mass_at_and_beyond_a_limit():
    prediction = gridemos.distribution("normal", location=0.5, scale=0.3, limits=(0.1, 0.7))
    peer = stats.norm(0.5, 0.3)
    expected = [*[peer.logcdf(0.1)] * 2, peer.logpdf(0.25), *[peer.logsf(0.7)] * 2, np.nan]
    observed = np.float32([0, 0.1, 0.25, 0.7, 0.8, np.nan])
    assert_allclose(-prediction.emos.log_score(observed), expected)
