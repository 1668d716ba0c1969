"""``estimator="network"``, on synthetic data. All models here share one compiled program."""

import logging
import sys

import dask
import numpy as np
import pytest
import xarray as xr

import gridemos
from gridemos.core.network import blend, descent, score
from gridemos.core.registry import family_of
from gridemos.errors import GridemosWarning, InputError
from gridemos.fit.network import schedule
from gridemos.predict.parameters import Outcome
from tests.support import no_compute

pytest.importorskip("optax", reason="needs the extra network")

RUN = "forecast_reference_time"
ALONE = {"estimator": "network"}
BLENDED = {"estimator": "network", "preset": "auto"}
BOTH = pytest.mark.parametrize("options", [ALONE, BLENDED], ids=["alone", "blended"])
#: The refit dates in the synthetic archives are on the days 17, 45 and 73.
REFIT = 45


@pytest.fixture
def briefly(monkeypatch):
    """For tests of where the data goes, which need no good network."""
    monkeypatch.setattr(descent, "_MOST_ROUNDS", 2)


@pytest.fixture(scope="module")
def stations():
    return gridemos.datasets.synthetic_stations(stations=5, days=50, members=4)


@pytest.fixture(scope="module")
def curved():
    """The error is the size of a field, which no slope can follow, plus a bias at each station."""
    forecast, observed = gridemos.datasets.synthetic_stations(
        stations=12, days=100, members=4, leads=(24,), gaps=False
    )
    random, cases = np.random.default_rng(0), forecast.isel(realization=0, drop=True)
    field = cases.copy(data=random.normal(size=cases.shape)).drop_attrs(deep=False)
    truth = forecast.mean("realization") + 2 * abs(field) + np.arange(12) % 2
    truth = truth.values[:, 0] + 1 + 0.3 * random.normal(size=(100, 12))
    observed = observed.sel(time=forecast[RUN].values + np.timedelta64(1, "D")).copy(data=truth)
    return forecast, observed, {"field": field}


def assert_close(found, expected):
    for name, variable in expected.items():
        np.testing.assert_allclose(found[name].transpose(*variable.dims), variable, 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("model", "shape"),
    [("tn", 0), ("normal", 0), ("logistic", 0), ("t", 0.15), ("gev0", 0.2), ("csg0", 0.4)],
)
def test_the_loss_is_the_crps_of_the_distribution_that_is_issued(model, shape):
    family = family_of(model, limits=(0.0, None) if model == "logistic" else None)
    random = np.random.default_rng(1)
    location, scale = random.uniform(-1, 4, 400), random.uniform(0.7, 2, 400)
    outcome, shapes = np.maximum(random.normal(location, scale), 0), np.full(400, float(shape))
    table = score.quantiles_of(model, family.distribution.limits, (shape / 2, 2 * shape))
    exact = family.distribution.crps(outcome, *score.parameters_of(model, location, scale, shapes))
    found = score.crps(np, table, outcome, location, scale, shapes)
    assert found.mean() == pytest.approx(exact.mean(), rel=0.005)
    np.testing.assert_allclose(found, exact, atol=0.03)


def test_it_learns_a_curve_and_each_stations_bias_and_serves_other_stations(curved):
    forecast, observed, fields = curved
    fitted = forecast[:80, ..., :10].emos.fit(observed, predictors=fields, window=None, **ALONE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "jax", None)
        prediction = forecast[81:].emos.predict(fitted, predictors=fields)
    crps = prediction.emos.crps(observed)
    # A normal error with an sd of 0.3 scores 0.17, and with the bias unknown about 0.35.
    assert crps[..., :10].mean() < 0.24
    assert crps[..., 10:].mean() < 0.45
    assert (prediction.status[..., :10] == Outcome.PREDICTED).all()
    assert (prediction.status[..., 10:] == Outcome.SITE_BIAS_UNKNOWN).all()


def test_the_blend_takes_the_network_where_it_is_better(curved):
    forecast, observed, fields = curved
    late = {"predictors": fields, "runs": forecast[RUN].values[80:]}
    linear, blended = (
        forecast.emos.calibrate(observed, **late, **options).emos.crps(observed).mean()
        for options in ({"preset": "auto"}, BLENDED)
    )
    assert blended < 0.6 * linear


def test_the_blend_does_not_lose_on_little_data(stations):
    forecast, observed = stations
    linear, blended = (
        forecast.emos.calibrate(observed, **options) for options in ({"preset": "auto"}, BLENDED)
    )
    assert_close(blended.isel({RUN: slice(17)}), linear.isel({RUN: slice(17)}))
    assert blended.emos.crps(observed).mean() < 1.01 * linear.emos.crps(observed).mean()


def weekly(best, weeks):
    """Scores of one lead that are lowest, by a tenth, at the weight ``best``."""
    totals = 1 + 0.1 * ((np.linspace(0, 1, 9) - best) ** 2 - best**2)
    return blend.Scores(np.array(weeks), np.tile(totals, (len(weeks), 1, 1)))


def test_the_weight_follows_the_scores_of_earlier_networks():
    def weight(issued, cases=10**6):
        held_out, random = weekly(1.0, range(26)), np.random.default_rng(0)
        return blend.blend_weights(issued, held_out, cases, np.array([24.0]), random).item()

    assert weight([weekly(1.0, range(24))]) >= 0.85
    assert weight([weekly(-1.0, range(12)), weekly(-1.0, range(11, 24))]) == 0
    assert weight([]) <= 0.5
    assert weight([weekly(1.0, range(24))], cases=100) < 0.2


def test_a_network_whose_forerunners_failed_gets_less_weight(curved):
    """Twelve days after the second refit, the curve turns upside down."""
    forecast, observed, fields = curved
    change = 3.2 - 4 * abs(fields["field"].values[:, 0])
    change *= (np.arange(100) >= REFIT + 12)[:, None]
    turned = observed.copy(data=np.maximum(observed.values + change, 0))
    fitted = forecast.emos.fit(turned, predictors=fields, **BLENDED)
    assert fitted.weight_network[REFIT] > 0.6
    assert fitted.weight_network[REFIT + 28] < 0.4
    latest = forecast.emos.fit(turned, predictors=fields, runs="latest", **BLENDED)
    xr.testing.assert_equal(latest.weight_network, fitted.weight_network[-1:])


def test_the_blend_is_scored_in_the_users_units():
    family, random = family_of("logistic", limits=(0.0, None), power=0.5), np.random.default_rng(2)
    location, scale = random.uniform(-1, 4, 400), random.uniform(0.3, 1, 400)
    outcome = np.maximum(random.logistic(location, scale), 0)
    table = score.quantiles_of("logistic", (0.0, np.inf), (0.0, 0.0))
    found = score.crps(np, table, outcome, location, scale, 0 * scale, power=0.5)
    exact = family.distribution.crps(outcome**2, location, scale)
    assert found.mean() == pytest.approx(exact.mean(), rel=0.005)


def test_alone_it_warns_of_a_field_that_holds_the_outcome(stations, briefly):
    forecast, observed = stations
    mean = forecast.mean("realization")
    harmless = {"own_mean": mean, "by_station": mean.mean([RUN, "forecast_period"])}
    forecast.emos.fit(observed, predictors=harmless, runs="latest", **ALONE)
    with pytest.warns(GridemosWarning, match="'analysis' explains over 80%"):
        forecast.emos.fit(observed, predictors={"analysis": observed}, runs="latest", **ALONE)


@pytest.mark.parametrize(
    ("runs", "options", "remedy"),
    [
        (slice(10), {}, "refit date, 2023-12-21. Give earlier runs"),
        (slice(13, 25), {}, "refit date, 2024-01-18. Give earlier runs"),
        (slice(3), {"window": None}, "8 days. Give more runs"),
    ],
)
def test_alone_it_says_why_there_is_no_network(stations, runs, options, remedy):
    with pytest.warns(GridemosWarning, match=remedy):
        stations[0][runs].emos.fit(stations[1], **ALONE, **options)


@pytest.mark.parametrize(
    "family", [{"model": "csg0"}, {"model": "gev0"}, {"model": "normal", "limits": (0, None)}]
)
def test_rain_is_forecast_with_dry_days(family):
    forecast, observed = gridemos.datasets.synthetic_stations(quantity="rain", days=120, members=4)
    fitted = forecast[:80].emos.fit(observed, window=None, **ALONE, **family)
    prediction = forecast[83:].emos.predict(fitted)
    raw = forecast[83:].emos.crps(observed).mean()
    assert prediction.emos.crps(observed).mean() < 0.95 * raw
    later = observed.sel(time=slice(forecast[RUN].values[84], None))
    dry = (later == 0).sum() / later.count()
    assert float(prediction.emos.cdf(0.0).mean()) == pytest.approx(float(dry), abs=0.12)


@BOTH
def test_nothing_unknown_at_issue_time_counts(stations, options, briefly):
    forecast, observed = stations
    now, options = forecast[RUN].values[REFIT], options | {"obs_delay": "12h"}
    later = observed.time > now - np.timedelta64(12, "h")
    changed = (
        forecast.where(forecast[RUN] <= now, forecast + 3),
        observed.where(~later, observed + 5),
    )
    usual = forecast.emos.fit(observed, runs=[now], **options)
    assert usual.network_cases.all()
    xr.testing.assert_equal(changed[0].emos.fit(changed[1], runs=[now], **options), usual)


@BOTH
def test_chunks_files_and_predict_all_give_the_hindcast(stations, options, briefly, tmp_path):
    forecast, observed = stations
    expected = forecast.emos.calibrate(observed, **options)
    with no_compute():
        lazy = forecast.chunk({RUN: 20, "station": 3}).emos.fit(observed, **options)
    gridemos.write(lazy, tmp_path / "network.nc")
    stored = gridemos.open_result(tmp_path / "network.nc")
    assert stored.attrs["gridemos_format"] == 2
    with no_compute():
        prediction = forecast.chunk({RUN: 30}).transpose().emos.predict(stored)
    assert_close(prediction.compute(), expected)
    assert_close(forecast[47].emos.predict(stored).compute(), expected.isel({RUN: 47}))


def test_it_is_renewed_on_the_refit_dates_and_repeats_for_a_seed(stations, briefly, caplog):
    forecast, observed = stations
    options = ALONE | {"refit_every": "14d", "runs": forecast[RUN].values[40:]}
    with caplog.at_level(logging.INFO, "gridemos"):
        first = forecast.emos.fit(observed, **options)
    assert "network 2 of 2" in caplog.text
    changes = first.network_layer_1.diff(RUN).any(["network_number", "network_unit_1"])
    assert np.flatnonzero(changes.any("network_input")).tolist() == [REFIT - 41]
    xr.testing.assert_equal(forecast.emos.fit(observed, seed=0, **options), first)
    assert (
        forecast.emos.fit(observed, seed=1, **options).network_bias_3 != first.network_bias_3
    ).all()


@pytest.mark.parametrize("options", [ALONE, BLENDED, BLENDED | {"window": 35}])
def test_a_store_equals_the_hindcast(options, briefly, tmp_path):
    forecast, observed = gridemos.datasets.synthetic_stations(stations=3, days=103, members=3)
    expected = forecast.emos.calibrate(observed, runs=forecast[RUN].values[70:], **options)
    for runs in (slice(71), slice(71, 72), slice(72, 95), slice(95, 102), slice(102, 103)):
        known = observed.sel(time=slice(forecast[RUN].values[runs][-1]))
        today = gridemos.update(tmp_path, forecast[runs], known, runs="latest", **options)
        assert_close(today, expected.sel({RUN: today[RUN]}))


@BOTH
def test_a_large_grid_trains_on_a_bounded_sample(options, briefly, monkeypatch):
    forecast, observed = gridemos.datasets.synthetic_grid(shape=(36, 36), days=18, members=2)
    monkeypatch.setattr(schedule, "_MOST_CASES", 2000)
    fitted = forecast.emos.fit(observed, runs="latest", **options)
    assert 1000 < fitted.network_cases.item() <= 2000
    with dask.config.set(scheduler="synchronous"):
        lazy = forecast.chunk({"latitude": 18}).emos.calibrate(observed, runs="latest", **options)
        assert_close(lazy.compute(), forecast[-1:].emos.predict(fitted))


def test_a_missing_field_gives_a_forecast_with_a_status(curved, briefly):
    forecast, observed, fields = curved
    fitted = forecast[:30].emos.fit(observed, predictors=fields, window=None, **ALONE)
    prediction = forecast[32].emos.predict(fitted, predictors={"field": fields["field"] * np.nan})
    assert prediction.tn_location.notnull().all()
    assert (prediction.status == Outcome.PREDICTOR_REPLACED).all()


def test_an_untrained_lead_gets_no_forecast(stations, briefly):
    forecast, observed = stations
    fitted = forecast[:30, :1].emos.fit(observed, window=None, **ALONE)
    with pytest.warns(GridemosWarning, match="not for"):
        prediction = forecast[-1].emos.predict(fitted)
    assert prediction.tn_location.notnull().all("station").values.tolist() == [True, False]


def test_without_jax_the_error_names_the_extra(stations, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"gridemos\[network\]"):
        stations[0].chunk().emos.calibrate(stations[1], **ALONE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (ALONE | {"model": "ln"}, "serves the models"),
        (ALONE | {"pooling": "regional"}, "no effect"),
        (ALONE | {"seed": -1}, "whole number"),
        (ALONE | {"preset": "recommended"}, "auto"),
        ({"seed": 3}, "is for"),
    ],
)
def test_options_that_do_not_suit_are_refused(stations, options, message):
    with pytest.raises(InputError, match=message):
        stations[0].emos.fit(stations[1], **options)
