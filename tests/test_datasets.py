import numpy as np
import pytest
import xarray as xr
from scipy.stats import skew

from gridemos.datasets import synthetic_grid, synthetic_stations
from gridemos.errors import InputError
from tests.support import no_compute

RUN, LEAD, MEMBER = "forecast_reference_time", "forecast_period", "realization"


@pytest.fixture(scope="module")
def year():
    forecast, observations = synthetic_stations(days=365, stations=20, leads=(24, 120))
    error = forecast.mean(MEMBER) - observations.sel(time=forecast[RUN] + forecast[LEAD])
    return forecast, observations, error


def test_wind_is_skewed_persistent_and_has_calms(year):
    _, observations, _ = year
    assert observations.min() == 0
    assert 0.005 < (observations == 0).mean() < 0.05
    assert skew(observations.values.ravel(), nan_policy="omit") > 0.5
    assert xr.corr(observations, observations.shift(time=1), "time").mean() > 0.3


def test_ensemble_has_the_faults_that_calibration_mends(year):
    forecast, _, error = year
    spread = forecast.std(MEMBER, ddof=1)
    random_error = error - error.mean(RUN)
    size = random_error.std((RUN, "station"))
    assert error.mean((RUN, LEAD)).std() > 0.4
    assert (spread.mean((RUN, "station")) < 0.75 * size).all()
    assert size[1] > 1.2 * size[0]
    assert xr.corr(abs(random_error), spread, RUN).mean() > 0.1


def test_neighbours_are_more_alike_than_distant_points():
    _, field = synthetic_grid(shape=(4, 80), days=200, members=2, gaps=False)
    near, far = (xr.corr(field, field.shift(longitude=n), "time").mean() for n in (1, 60))
    assert near > 0.7
    assert far < 0.3


def test_gaps_can_be_switched_off(year):
    forecast, observations, _ = year
    lost_run = forecast.isnull().all((LEAD, MEMBER, "station"))
    assert lost_run.any()
    assert forecast[~lost_run].isnull().any()
    assert observations.isnull().any()
    assert all(cube.notnull().all() for cube in synthetic_stations(gaps=False))


def test_labels():
    forecast, observations = synthetic_stations(days=3, runs_per_day=2, leads=(0, 30))
    assert forecast.shape == (6, 2, 11, 12)
    assert forecast.dtype == observations.dtype == "f4"
    assert np.isin(forecast[RUN] + forecast[LEAD], observations.time).all()
    assert all("synthetic" in cube.attrs["source"] for cube in (forecast, observations))


def test_seed_decides_the_values():
    first, again, other = (synthetic_stations(days=3, seed=seed)[0] for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert not np.allclose(first, other, equal_nan=True)


@pytest.mark.parametrize("chunks", ["auto", 7, {RUN: 2, "longitude": 4}])
def test_values_do_not_depend_on_chunks(chunks):
    options = {"shape": (6, 9), "days": 20, "masked": 0.3}
    lazy = synthetic_grid(chunks=chunks, **options)
    for chunked, eager in zip(lazy, synthetic_grid(**options), strict=True):
        assert chunked.chunks
        xr.testing.assert_identical(chunked.compute(), eager)


def test_a_full_size_grid_is_only_a_graph():
    with no_compute():
        forecast, _ = synthetic_grid(shape=(1000, 1000), days=31, members=20, chunks="auto")
    assert forecast.data.npartitions == 31


def test_masked_share():
    forecast, observations = synthetic_grid(shape=(40, 40), days=2, masked=0.4, gaps=False)
    sea = observations.isnull().all("time")
    assert float(sea.mean()) == pytest.approx(0.4, abs=0.02)
    assert (forecast.isnull() == sea).all()


@pytest.mark.parametrize(
    "options",
    [{"days": 0}, {"runs_per_day": 5}, {"leads": (1.5,)}, {"masked": 2}, {"chunks": {"y": 1}}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        synthetic_grid(**options)


def test_synthetic_rain_is_often_dry_and_forecast_too_often():
    forecast, observed = synthetic_stations(quantity="rain", gaps=False)
    assert (forecast.dtype, observed.units) == (np.float32, "mm")
    assert 0.5 < (observed == 0).mean() < 0.7
    assert (forecast > 0).mean() > (observed > 0).mean() + 0.05
    assert observed.min() == 0
    assert observed.max() > 20


def test_synthetic_cloud_sits_on_both_limits_whatever_the_chunks():
    forecast, observed = synthetic_grid(quantity="cloud", shape=(6, 8), gaps=False)
    assert (observed.min(), observed.max()) == (0, 100)
    assert min((observed == 0).mean(), (observed == 100).mean()) > 0.05
    lazy, _ = synthetic_grid(quantity="cloud", shape=(6, 8), gaps=False, chunks=5)
    xr.testing.assert_identical(lazy.compute(), forecast)


def test_an_unknown_quantity_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"\['wind', 'rain', 'cloud'\], not 'snow'"):
        synthetic_stations(quantity="snow")
