import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gridemos.errors import GridemosWarning, InputError
from gridemos.forecast import products
from gridemos.forecast.predictive import distribution
from gridemos.verification import scores
from tests.forecast.predictions import named_stations, switching_prediction
from tests.support import no_compute

RUN = "forecast_reference_time"
NUMPY = {"backend": "numpy"}

SHARED = {
    "crps": scores.crps,
    "twcrps": lambda f, y: scores.twcrps(f, y, [4, 90]),
    "brier_score": lambda f, y: scores.brier_score(f, y, [4, 90]),
    "quantile_score": lambda f, y: scores.quantile_score(f, y, 0.9),
}
ALL = SHARED | {"rank": scores.rank, "pit": scores.pit, "log_score": scores.log_score}


@pytest.fixture(scope="module")
def archive():
    raw, observed = (part.round() for part in named_stations(stations=4, days=12, gaps=False))
    raw.attrs = observed.attrs = {"units": "m s-1"}
    raw[{RUN: 0}] = np.nan
    observed[{"station": 1}] = np.nan
    observed[{"station": 2}] = -999
    return {"raw": raw, "prediction": switching_prediction(raw)}, observed


@pytest.fixture(scope="module")
def tied():
    """A synthetic ensemble with many ties, and its observations."""
    values = np.random.default_rng(1).gamma(4, size=(300, 12)).round()
    return xr.DataArray(values[:, 1:], dims=["case", "member"]), values[:, 0]


@pytest.mark.parametrize(
    ("kind", "name"),
    [("raw", name) for name in (*SHARED, "rank")]
    + [("prediction", name) for name in (*SHARED, "pit", "log_score")],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_missing_stays_missing_whatever_the_layout(archive, kind, name):
    forecast, observed = archive[0][kind], archive[1]
    eager = ALL[name](forecast, observed)
    assert isinstance(eager.data, np.ndarray)
    assert eager.name == name
    assert {"long_name", "units"} <= eager.attrs.keys()
    assert eager.isel(station=[1, 2]).isnull().all()
    assert eager.isel({RUN: 0}).isnull().all()
    assert eager.isel({RUN: slice(1, 9), "station": [0, 3]}).notnull().all()
    turned = forecast.transpose(*list(forecast.dims)[::-1])
    with no_compute():
        results = [
            ALL[name](turned.chunk({RUN: 5, "station": 3}), observed),
            ALL[name](turned, observed.isel(station=[3, 1, 0, 2]).chunk(time=7)),
        ]
    for lazy in results:
        assert lazy.chunks is not None
        xr.testing.assert_identical(lazy.compute().transpose(*eager.dims), eager)


@pytest.mark.filterwarnings("ignore:Left out")
def test_observations_are_taken_at_valid_time_in_the_forecasts_units(archive):
    raw, observed = archive[0]["raw"], archive[1]
    case = raw.isel({RUN: 4, "forecast_period": 1, "station": 0})
    truth = observed.isel(station=0).sel(time=case[RUN] + np.timedelta64(48, "h"))
    found = scores.crps(raw, (observed * 3.6).assign_attrs(units="km/h"))
    expected = scoringrules.crps_ensemble(float(truth), case.values, estimator="nrg", **NUMPY)
    assert_allclose(found[4, 1, 0], expected, rtol=1e-6)


def test_ensemble_scores_agree_with_scoringrules(tied):
    ensemble, y = tied
    for estimator in ("nrg", "fair"):
        expected = scoringrules.crps_ensemble(y, ensemble.values, estimator=estimator, **NUMPY)
        assert_allclose(scores.crps(ensemble, y, fair=estimator == "fair"), expected, atol=1e-13)
    for threshold in (-np.inf, 0.0, 4.0, 5.5, 50.0):
        chained = np.maximum(y, threshold), np.maximum(ensemble.values, threshold)
        expected = scoringrules.crps_ensemble(*chained, estimator="nrg", **NUMPY)
        assert_allclose(scores.twcrps(ensemble, y, threshold), expected, atol=1e-13)
    assert_array_equal(scores.twcrps(ensemble, y, np.inf), 0)
    expected = scoringrules.brier_score(y > 4, (ensemble.values > 4).mean(axis=1), **NUMPY)
    assert_allclose(scores.brier_score(ensemble, y, 4), expected)


def test_parametric_scores_agree_with_scoringrules():
    y, a, b = np.array([0.3, 2.0, 7.5]), np.array([1.0, 0.2, 2.0]), np.array([0.5, 1.0, 1.4])
    for family, parameters, peer, arguments in [
        ("normal", {"location": a, "scale": b}, "normal", (a, b)),
        ("tn", {"location": a, "scale": b}, "tnormal", (a, b, 0.0)),
        ("ln", {"meanlog": a, "sdlog": b}, "lognormal", (a, b)),
        ("gev", {"location": a, "scale": b, "shape": 0.2}, "gev", (0.2, a, b)),
    ]:
        made = distribution(family, **parameters)
        for ours, prefix in ((scores.crps, "crps"), (scores.log_score, "logs")):
            expected = getattr(scoringrules, f"{prefix}_{peer}")(y, *arguments, **NUMPY)
            assert_allclose(ours(made, y), expected, rtol=1e-7)
    expected = scoringrules.quantile_score(y, products.quantile(made, 0.8).values, 0.8, **NUMPY)
    assert_allclose(scores.quantile_score(made, y, 0.8), expected)


@pytest.mark.parametrize("present", [1, 2, 6])
def test_missing_members_are_skipped(tied, present):
    ensemble, y = tied
    gappy = ensemble.where(ensemble.member < present).roll(member=8)
    for score in (*SHARED.values(), scores.rank, lambda f, y: scores.crps(f, y, fair=True)):
        assert_allclose(score(gappy, y), score(ensemble[:, :present], y), atol=1e-13)
    assert scores.crps(gappy, y, fair=True).isnull().all() == (present == 1)


def test_ranks_of_exchangeable_data_are_uniform_despite_ties():
    values = np.random.default_rng(2).poisson(0.7, size=(20000, 6))
    ensemble, y = xr.DataArray(values[:, 1:], dims=["case", "member"]), values[:, 0]
    ranks = scores.rank(ensemble, y).values
    assert (ranks >= 1 + (values[:, 1:] < y[:, None]).sum(axis=1)).all()
    assert (ranks <= 1 + (values[:, 1:] <= y[:, None]).sum(axis=1)).all()
    assert stats.chisquare(np.bincount(ranks.astype(int), minlength=7)[1:]).pvalue > 1e-3
    assert (scores.rank(ensemble, y, seed=1).values != ranks).any()


def test_equal_readings_tie_across_precisions():
    for members, observed in ((np.float32, np.float64), (np.float64, np.float32)):
        ensemble = xr.DataArray(np.full((200, 2), 9.1, members), dims=["case", "member"])
        y = np.full(200, 9.1, observed)
        assert set(scores.rank(ensemble, y).values) == {1, 2, 3}
        assert_array_equal(scores.brier_score(ensemble, y, 9.1), 0)


def test_pit_of_data_drawn_from_the_model_is_uniform():
    location = np.random.default_rng(3).uniform(-2, 8, 3000)
    y = stats.truncnorm.rvs(-location / 2, np.inf, location, 2, random_state=4)
    pit = scores.pit(distribution("tn", location=location, scale=2), y)
    assert stats.kstest(pit, "uniform").pvalue > 1e-3


def test_one_distribution_scores_many_observations():
    made = distribution("tn", location=6, scale=2)
    series = xr.DataArray([7.0, 0.5], coords={"time": pd.date_range("2020-01-01", periods=2)})
    expected = [float(scores.crps(made, value)) for value in (7, 0.5)]
    assert_array_equal(scores.crps(made, [7, 0.5]), expected)
    xr.testing.assert_equal(scores.crps(made, series), series.copy(data=expected))
    masked = scores.crps(made, np.ma.array([7, 0.5], mask=[False, True]))
    assert_array_equal(masked, [expected[0], np.nan])
    with pytest.warns(GridemosWarning, match="impossible for this quantity, such as -999"):
        assert np.isnan(scores.crps(made, -999))


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_sentinel_in_other_units_is_missing():
    made = distribution("normal", location=2, scale=1, units="m")
    observed = xr.DataArray([2000, -999], dims="case", attrs={"units": "mm"})
    assert_allclose(scores.pit(made, observed), [0.5, np.nan])


def test_a_calm_has_an_infinite_log_score_under_the_log_normal():
    assert scores.log_score(distribution("ln", meanlog=1, sdlog=1), 0) == np.inf


def test_what_cannot_be_scored_is_refused(tied):
    ensemble, y = tied
    made = distribution("tn", location=xr.DataArray([1, 2], coords={"site": ["a", "b"]}), scale=1)
    for call, message in [
        (lambda: scores.crps(made, [1, 2, 3]), "shape"),
        (lambda: scores.crps(made, made.tn_location[::-1]), "labels"),
        (lambda: scores.crps(made, xr.DataArray([1, 2], dims="other")), "other dimensions"),
        (lambda: scores.crps(made, pd.Series([1, 2])), "pandas"),
        (lambda: scores.crps(made, "obs.csv"), "must be a number"),
        (lambda: scores.crps(ensemble, ensemble), "ensemble's dimension"),
        (lambda: scores.crps(ensemble[:, 0], y), "No ensemble member"),
        (lambda: scores.pit(ensemble, y), "needs a predictive"),
        (lambda: scores.log_score(ensemble, y), "needs a predictive"),
        (lambda: scores.rank(made, 1), "needs an ensemble"),
        (lambda: scores.rank(ensemble, y, seed=None), "whole number"),
        (lambda: scores.quantile_score(made, 1, 1), "strictly between"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
