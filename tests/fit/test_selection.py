"""preset="auto" with many predictors."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import gridemos
from gridemos.cli import main
from gridemos.errors import GridemosWarning
from gridemos.predict.parameters import Outcome
from tests.cubes import RUN
from tests.fit.test_auto import AUTO, deliver, on_time, temperature


def noise_like(forecast, count, seed=1, members=False):
    rng = np.random.default_rng(seed)
    like = forecast if members else forecast.isel(member=0, drop=True)
    fields = (like.copy(data=rng.normal(size=like.shape)).drop_attrs() for _ in range(count))
    return xr.Dataset({f"noise_{i}": field for i, field in enumerate(fields)})


@pytest.fixture(scope="module")
def archive():
    """Synthetic: one field moves the outcome, and the spread of another widens its error."""
    forecast, observed = temperature(150, 8)
    fields = noise_like(forecast, 6)
    rng = np.random.default_rng(2)
    width = np.exp(0.5 * rng.normal(size=observed.shape))
    error = observed - (2 + 0.9 * forecast.mean("member").values)
    observed += error.values * (width - 1) + fields.noise_0.values
    fields["useful"] = 1e5 + 300 * fields.noise_0
    fields["gusts"] = noise_like(forecast, 1, 3, members=True).noise_0 * width[..., None]
    return forecast, observed, fields.drop_vars("noise_0")


@pytest.fixture(scope="module")
def coefficients(archive):
    return archive[0].emos.fit(archive[1], predictors=archive[2], runs="latest", **AUTO)


def test_it_finds_the_fields_that_matter_to_the_centre_and_to_the_spread(coefficients):
    assert 300 * coefficients.slope_useful.mean() == pytest.approx(1, abs=0.1)
    assert coefficients.spread_slope_gusts_ensemble_sd.mean() > 0.25
    assert coefficients.importance_useful > 0.7
    assert all(coefficients[f"importance_noise_{i}"] < 0.1 for i in range(1, 6))


def test_the_plot_puts_the_field_that_matters_most_first(coefficients):
    pytest.importorskip("matplotlib")
    ax = gridemos.plot.predictor_importance(coefficients, most=3)
    assert [label.get_text() for label in ax.get_yticklabels()][:2] == [
        "useful",
        "gusts_ensemble_sd",
    ]


@pytest.mark.parametrize("given", ["fields.nc", "useful,gusts"])
def test_the_commands_take_a_file_or_variables_of_the_forecasts(
    archive, given, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    forecast, observed, fields = archive[0][:15], archive[1], archive[2][["useful", "gusts"]]
    fields.to_netcdf("fields.nc")
    fields.isel({RUN: slice(15)}).assign(air_temperature=forecast).to_netcdf("forecast.nc")
    observed.to_netcdf("observed.nc")
    words = (
        "calibrate forecast.nc --variable air_temperature --obs observed.nc --preset auto -o p.nc"
    )
    assert main([*words.split(), "--predictors", given]) == 0
    expected = forecast.emos.calibrate(observed, predictors=fields, **AUTO)
    np.testing.assert_allclose(gridemos.open_result("p.nc").t_location, expected.t_location, 1e-5)


def test_useless_fields_do_no_harm_even_if_they_outnumber_the_cases():
    forecast, observed = temperature(45, 2)
    fields = noise_like(forecast, 50)
    fields["constant"], fields["twin"] = 0 * fields.noise_0 + 7, fields.noise_1
    fields["own_mean"] = forecast.mean("member")
    fields["patchy"] = fields.noise_2.where(fields.noise_3 > 0)
    fields["absent"] = fields.noise_0 * np.nan
    fields["noise_4"][30] = 1e9
    plain, many = (
        forecast.emos.calibrate(observed, predictors=given, **AUTO).emos.crps(observed)
        for given in (None, fields)
    )
    assert many.count() == plain.count()
    assert many.mean() < 1.015 * plain.mean()


def test_noise_that_lasts_for_days_does_no_harm_where_errors_last_too(shared):
    """Innsbruck's sums over three days overlap, so each error resembles the last."""
    folder, random = shared / "data" / "rain-innsbruck", np.random.default_rng(0)
    forecast = gridemos.open_forecast(folder / "forecast.nc").load()[-400:-200]
    observed = gridemos.open_observations(folder / "observations.nc").load()
    like = forecast.mean(forecast.dims[1]).drop_attrs(deep=False)
    noise = lfilter([1], [1, -0.8], random.normal(size=(50, like.size)))
    plain, many = (
        forecast.emos.calibrate(observed, predictors=given, **AUTO).emos.crps(observed).mean()
        for given in (None, {f"noise_{i}": like.copy(data=x) for i, x in enumerate(noise)})
    )
    assert many < 1.005 * plain


def test_two_wild_values_in_training_leave_a_fields_slope(archive):
    forecast, observed, useful = archive[0][:60], archive[1], archive[2].useful.copy()
    useful[20:22, 0] += 1e6
    fitted = forecast.emos.fit(observed, predictors={"useful": useful}, runs="latest", **AUTO)
    np.testing.assert_allclose(300 * fitted.slope_useful, 1, atol=0.3)


def test_a_field_that_wakes_in_spring_is_not_taken_for_wild():
    """Like convective energy, it is near zero at first and then large on some days."""
    forecast, observed = temperature(130, 4)
    field = abs(noise_like(forecast, 1).noise_0)
    stormy = np.random.default_rng(4).random(field.shape) < 0.3
    field[50:] *= 1 + 1000 * stormy[50:]
    observed += 0.003 * field.values
    fitted = forecast.emos.fit(observed, predictors={"cape": field}, runs="latest", **AUTO)
    np.testing.assert_allclose(fitted.slope_cape, 0.003, rtol=0.3)
    assert (fitted.deviation_cape > 200).all()


def test_a_wind_component_is_not_raised_to_the_models_power():
    forecast, observed = gridemos.datasets.synthetic_stations(stations=2, days=12, leads=(24,))
    field = xr.full_like(forecast.isel(realization=0, drop=True), 9.0).drop_attrs(deep=False)
    fields = dict.fromkeys(("u10", "10v", "other_speed"), field.assign_attrs(units=forecast.units))
    fitted = forecast.emos.fit(observed, predictors=fields, runs="latest", **AUTO)
    assert (fitted.usual_u10 == 9).all()
    assert (fitted.usual_field_10v == 9).all()
    assert (fitted.usual_other_speed == 3).all()


def test_a_missing_field_gives_a_forecast_and_a_status(archive, coefficients):
    today, fields = archive[0].isel({RUN: [-1]}), archive[2]
    patchy = fields.assign(useful=fields.useful.where(fields.station > 0))
    found = today.emos.predict(coefficients, predictors=patchy)
    assert found.status.values.ravel().tolist() == [Outcome.PREDICTOR_REPLACED] + [0] * 7
    with pytest.warns(GridemosWarning, match="'useful' was not given"):
        without = today.emos.predict(coefficients, predictors=fields.drop_vars("useful"))
    assert without.t_location.notnull().all()
    assert without.t_location[0, 0] == found.t_location[0, 0]


def test_a_field_that_holds_the_outcome_is_warned_of():
    forecast, observed = temperature(40, 3)
    analysis = observed + 0.2 * np.random.default_rng(5).normal(size=observed.shape)
    with pytest.warns(GridemosWarning, match="'analysis' explains over 80%"):
        forecast.emos.calibrate(observed, predictors={"analysis": analysis}, **AUTO)


def test_selection_is_the_same_in_chunks_and_in_a_store(archive, tmp_path):
    forecast, observed, fields = archive[0][:40], archive[1], archive[2]
    options = AUTO | {"predictors": fields[["useful", "gusts", "noise_1"]]}
    hindcast = forecast.emos.calibrate(observed, **options)
    lazy = forecast.chunk({RUN: 16, "station": 3}).emos.calibrate(observed, **options)
    xr.testing.assert_allclose(lazy, hindcast, rtol=1e-6)
    stored = deliver(tmp_path, forecast, observed, 36, on_time, **options)
    xr.testing.assert_allclose(stored, hindcast, rtol=1e-6)
    assert gridemos.open_result(tmp_path, part="coefficients").importance_useful[-1] > 0.5
