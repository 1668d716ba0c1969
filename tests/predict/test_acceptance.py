"""What users do to their input and results on the way, and forecasts that must not look sound."""

import numpy as np
import pytest
import xarray as xr

import gridemos
from gridemos import GridemosWarning, InputError
from gridemos.predict.parameters import Outcome
from tests.cubes import LEAD, RUN, synthetic


@pytest.fixture(scope="module")
def cube():
    forecast, observations = synthetic(days=25, leads=(24, 48))
    sites = {"latitude": ("station", [50.0, 51.0, 53.0]), "longitude": ("station", [0.0, 1.0, 3.0])}
    return forecast.assign_coords(sites), observations


@pytest.mark.parametrize("score", ["crps", "log"])
def test_a_steep_fit_falls_back_where_it_overshoots(cube, score):
    fc, obs = cube
    coefs = fc.emos.fit(obs, runs="latest", score=score).squeeze(RUN)
    # The centre is 100 (m - 2), and the training error 0.5.
    coefs["tn_intercept"][:], coefs["tn_slope"][:] = -200.0, 100.0
    coefs["tn_training_score"][:] = 0.5 if score == "crps" else 2 + np.log(0.5)
    means = xr.DataArray([[2.02, 2.06, 2.2], [0.1, 3.4, 4.0]], dims=(LEAD, "station"))
    today = (fc[-1] - fc[-1].mean("member")) * 0.01 + means
    pred = today.assign_attrs(fc.attrs).emos.predict(coefs)
    sound, far = Outcome.PREDICTED, Outcome.FALLBACK
    assert pred.status.values.tolist() == [[sound, sound, far], [sound, far, far]]
    np.testing.assert_allclose(pred.tn_location, [[2, 6, 2.2], [-190, 3.4, 4.0]])
    variance = today.var("member", ddof=1) + np.pi * 0.5**2 + (means / 4) ** 2
    np.testing.assert_allclose(pred.tn_scale[:, 2] ** 2, variance[:, 2])


def test_a_site_far_windier_than_the_model_is_not_flagged(cube):
    fc, obs = cube
    pred = fc.emos.calibrate((3 * obs).assign_attrs(obs.attrs))
    assert (pred.status[-5:] == Outcome.PREDICTED).all()


def test_no_absurd_forecast_of_gefs_looks_sound(gefs):
    fc, obs = gefs
    pred = fc.emos.calibrate(obs, model="tn-ln", window=15, threshold=3.5, regime_training="split")
    median = pred.emos.median()
    assert median.max() < 150
    assert median.where(pred.status == Outcome.PREDICTED).max() < obs.max()


def test_negative_draws_are_scored_as_they_are():
    pred = gridemos.distribution("gev", location=[0.5], scale=1.0, shape=0.0, units="m s-1")
    draws = pred.emos.sample(200)
    x = draws.values.ravel()
    assert (x < 0).sum() > 20
    expected = abs(x - 1).mean() - abs(x[:, None] - x).mean() / 2
    np.testing.assert_allclose(draws.emos.crps(1.0), expected)
    coupled = pred.emos.members(abs(draws).assign_attrs(units="m s-1"))
    np.testing.assert_allclose(coupled.emos.cdf(0.0), (coupled <= 0).mean())


@pytest.mark.parametrize("verb", ["calibrate", "crps", "verify"])
def test_masked_values_are_counted(cube, verb):
    fc, obs = (array.copy() for array in cube)
    fc[3, 0, :2, 0], obs[40, 1] = [-999.0, -1.0], 9999.0
    with pytest.warns(GridemosWarning) as caught:
        found = getattr(fc.emos, verb)(obs)
    said = " ".join(str(warning.message) for warning in caught)
    assert f"2 of {fc.size} members" in said
    assert f"1 of {obs.size} observations" in said
    expected = getattr(fc.where(fc >= 0).emos, verb)(obs.where(obs < 99))
    if verb == "verify":  # it also reports the count
        expected["masked_members"] += 2
    xr.testing.assert_equal(found, expected)


def test_a_switching_threshold_is_converted(cube):
    fc, obs = cube
    threshold = xr.DataArray(25.2, attrs={"units": "km/h"})
    assert fc.emos.fit(obs, model="tn-ln", threshold=threshold).threshold == pytest.approx(7.0)
    tuning = fc.emos.tune(obs, models="tn-ln", windows=20, thresholds=threshold)
    assert tuning.best["threshold"] == pytest.approx(7.0)


def test_a_predictor_issued_later_is_refused(cube):
    fc, obs = cube
    other = fc.isel(member=0, drop=True)
    with pytest.raises(InputError, match="lead 24h where they have 48h"):
        fc.isel({LEAD: 1}).emos.fit(obs, predictors={"other": other.isel({LEAD: 0})})
    older = fc.isel({LEAD: 0}).emos.calibrate(obs, predictors={"other": other.isel({LEAD: 1})})
    assert (older.status[-1] == Outcome.PREDICTED).all()


def test_sentinels_in_a_predictor_are_missing(cube):
    fc, obs = cube
    other = fc.isel(member=0, drop=True).copy()
    other[-3] = -999.0
    found, expected = (
        fc.emos.calibrate(obs, predictors={"other": field})
        for field in (other, other.where(other > 0))
    )
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("drop", [False, True])
def test_squeezed_coefficients_predict_the_same(cube, drop):
    fc, obs = cube
    coefs = fc.emos.fit(obs)
    xr.testing.assert_equal(fc.emos.predict(coefs.squeeze(drop=drop)), fc.emos.predict(coefs))


def test_nearest_coefficients_of_one_station_or_with_undecoded_coordinates(cube, tmp_path):
    fc, obs = cube
    coefs = fc.emos.fit(obs, pooling="nearest", pool_size=2)
    pred = fc.emos.predict(coefs)
    one = {"station": 1}
    xr.testing.assert_equal(fc.isel(one).emos.predict(coefs.isel(one)), pred.isel(one))
    gridemos.write(coefs, tmp_path / "coefs.nc")
    stored = xr.load_dataset(tmp_path / "coefs.nc", decode_coords=False, decode_timedelta=False)
    xr.testing.assert_equal(fc.emos.predict(stored), pred)


def test_a_variable_added_to_a_prediction_changes_no_score(cube):
    fc, obs = cube
    pred = fc.emos.calibrate(obs)
    more = pred.assign(quantiles=pred.emos.quantile([0.1, 0.9]))
    xr.testing.assert_equal(more.emos.crps(obs), pred.emos.crps(obs))
    xr.testing.assert_equal(more.emos.verify(obs), pred.emos.verify(obs))


def test_observations_shaped_like_the_forecast_without_lead_labels(cube):
    fc, obs = cube
    values = obs.sel(time=fc[RUN] + fc[LEAD]).values
    shaped = xr.DataArray(values, {"time": fc[RUN].values}, ("time", LEAD, "station"))
    found = fc.rename({RUN: "time"}).emos.crps(shaped.assign_attrs(obs.attrs))
    np.testing.assert_array_equal(found, fc.emos.crps(obs))


def test_names_that_the_results_need_are_refused(cube):
    fc, obs = cube
    with pytest.raises(InputError, match=r"rename\(status="):
        fc.assign_coords(status=("station", list("abc"))).emos.calibrate(obs)
    with pytest.raises(InputError, match=r"rename\(group="):
        fc.rename(station="group").emos.fit(obs)


def test_every_compared_forecast_must_have_the_period_of_the_observations():
    fc, obs = synthetic(days=5, leads=(6, 12, 18, 24))
    with pytest.raises(InputError, match="over_period was not applied"):
        gridemos.compare({"instant": fc, "maximum": fc.emos.over_period("24h")}, obs)


def test_coefficients_of_another_height_give_a_warning(cube):
    fc, obs = cube
    coefs = fc.assign_coords(height=10.0).emos.fit(obs)
    fc.assign_coords(height=10.0).emos.predict(coefs)
    with pytest.warns(GridemosWarning, match="'height' is 100"):
        fc.assign_coords(height=100.0).emos.predict(coefs)


def test_a_sentinel_is_masked_before_the_forecast_is_converted(cube):
    fc, obs = (array.rename("depth").assign_attrs(units="cm") for array in cube)
    coefs = fc.emos.fit(obs)
    in_mm = (10 * fc).where(fc.member > 0, 9999).assign_attrs(units="mm")
    with pytest.warns(GridemosWarning):
        found = in_mm.emos.predict(coefs)
    xr.testing.assert_allclose(found, fc.isel(member=slice(1, None)).emos.predict(coefs))


def test_observations_that_are_all_missing_give_a_warning(cube):
    fc, obs = cube
    with pytest.warns(GridemosWarning, match="every observation"):
        fc.emos.fit(obs.where(obs < 0))


@pytest.mark.parametrize(
    "options",
    [{"runs": -1}, {"predictors": 3}, {"pooling": "labels", "pool_labels": ["a", "a", "b"]}],
)
def test_options_of_the_wrong_type_are_refused_by_name(cube, options):
    fc, obs = cube
    with pytest.raises(InputError, match=list(options)[-1]):
        fc.emos.fit(obs, **options)


def test_a_study_waits_for_the_longest_delay_that_it_tries():
    fc, obs = synthetic(days=30)
    options = {"models": "tn", "windows": 15, "selection": (None, "2024-01-20")}
    result = gridemos.study(fc, obs, search={"obs_delay": ["0h", "72h"]}, **options)
    assert result.attrs["verification_period"].startswith("2024-01-24")


def test_a_model_may_be_spelt_as_in_the_tables(cube):
    fc, obs = cube
    assert fc.emos.fit(obs, model="TN-LN", threshold=7).attrs["model"] == "tn-ln"


def test_the_runs_of_one_day_are_pointed_to_a_static_fit():
    fc, obs = synthetic(days=1, runs_per_day=4, station=30)
    with pytest.warns(GridemosWarning, match="window=None"):
        fc.emos.fit(obs, pooling="regional")


def test_a_table_of_few_days_says_why_it_has_no_intervals():
    fc, obs = synthetic(days=5)
    assert "need at least 12 days" in repr(gridemos.compare({"a": fc, "b": fc[:, :, :3]}, obs))
