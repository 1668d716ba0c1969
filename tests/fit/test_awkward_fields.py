"""Fields as a weather model's files have them, and as they go wrong on one day. All synthetic."""

import numpy as np
import pytest
import xarray as xr

import gridemos
from gridemos.errors import GridemosWarning, InputError
from gridemos.predict.parameters import Outcome

RUN = "forecast_reference_time"
AUTO = {"preset": "auto"}


@pytest.fixture(scope="module")
def archive():
    """The forecast, observations that rise with one field, that field, and one of noise."""
    forecast, observed = gridemos.datasets.synthetic_stations(
        stations=5, days=45, members=4, leads=(24,), gaps=False
    )
    random, cases = np.random.default_rng(0), forecast.isel(realization=0, drop=True)
    useful, noise = (
        xr.DataArray(random.normal(size=cases.shape), cases.coords, cases.dims) for _ in range(2)
    )
    observed = observed.sel(time=forecast[RUN].values + np.timedelta64(1, "D"))
    observed = observed.copy(data=np.maximum(observed.values + 3 + 1.5 * useful.values[:, 0], 0))
    return forecast, observed, useful, noise


@pytest.fixture(scope="module")
def usual(archive):
    forecast, observed, useful, noise = archive
    return forecast.emos.calibrate(observed, predictors={"a": useful, "b": noise}, **AUTO)


@pytest.mark.parametrize(
    ("names", "stored"),
    [
        (("2t", "sd"), ("field_2t", "field_sd")),
        (("wind/gust max", "season"), ("wind_gust_max", "field_season")),
    ],
)
def test_a_field_may_have_any_name(archive, usual, names, stored):
    forecast, observed, *fields = archive
    fields = xr.Dataset(dict(zip(names, fields, strict=True)))
    fitted = forecast.emos.fit(observed, predictors=fields, **AUTO)
    assert {f"importance_{name}" for name in stored} <= set(fitted)
    xr.testing.assert_allclose(forecast.emos.predict(fitted, predictors=fields), usual)


def test_each_level_is_a_field(archive, usual):
    forecast, observed, *fields = archive
    levels = {"t": xr.concat(fields, "pressure").assign_coords(pressure=[850.0, 500.0])}
    fitted = forecast.emos.fit(observed, predictors=levels, **AUTO)
    assert fitted.importance_t_850[-1] > 5 * fitted.importance_t_500[-1]
    upside_down = {"t": levels["t"].sortby("pressure")}
    xr.testing.assert_allclose(forecast.emos.predict(fitted, predictors=upside_down), usual)


@pytest.mark.parametrize("members", [1, 3])
def test_a_code_in_a_field_of_unknown_range_is_missing(archive, members):
    forecast, observed, field, noise = archive
    if members > 1:
        field = xr.concat([field, field + 0.1 * noise, field - 0.1 * noise], "realization")
    kept = np.random.default_rng(1).random(field.shape) > 0.05
    coded, missing = (
        forecast.emos.calibrate(observed, predictors={"a": field.where(kept, gap)}, **AUTO)
        for gap in (-9999.0, np.nan)
    )
    xr.testing.assert_allclose(coded, missing)


@pytest.mark.parametrize("members", [slice(None), 0])
def test_values_that_the_units_rule_out_are_warned_of(archive, members):
    forecast, observed, *_ = archive
    cubed = forecast.copy(data=forecast.values**3).isel(realization=members, drop=True)
    options = AUTO | {"model": "normal", "power": 1, "runs": "latest"}
    with pytest.warns(GridemosWarning, match="'cubed' has values beyond ±150"):
        forecast.emos.fit(observed, predictors={"cubed": cubed}, **options)
    forecast.emos.fit(observed, predictors={"coded": cubed.where(cubed < 150, 9999)}, **options)


@pytest.mark.parametrize("options", [AUTO, {"estimator": "network"}], ids=["auto", "network"])
def test_a_field_far_from_its_past_is_flagged(archive, options):
    if "estimator" in options:
        pytest.importorskip("optax", reason="needs the extra network")
    forecast, observed, useful, _ = archive
    fitted = forecast[:42].emos.fit(observed, predictors={"a": useful}, window=None, **options)
    with pytest.warns(GridemosWarning, match="'a' lies over 10 standard deviations"):
        everywhere = forecast[-1].emos.predict(fitted, predictors={"a": useful - 273.15})
    assert (everywhere.status == Outcome.EXTRAPOLATED).all()
    once = forecast[-1].emos.predict(fitted, predictors={"a": useful + 50 * np.eye(5)[1]})
    assert once.status.values.tolist() == [[0, Outcome.EXTRAPOLATED, 0, 0, 0]]


def test_a_far_field_that_the_model_ignores_is_not_flagged(archive):
    forecast, observed, useful, noise = archive
    fields = {"a": useful, "b": noise}
    fitted = forecast.emos.fit(observed, predictors=fields, runs="latest", **AUTO)
    fitted = fitted.assign({name: 0 * fitted[name] for name in ("slope_b", "spread_slope_b")})
    assert not forecast[-1].emos.predict(fitted, predictors=fields | {"b": noise + 50}).status.any()


def test_a_new_field_does_not_stop_a_store(archive, usual, tmp_path):
    forecast, observed, useful, noise = archive
    fields = {"a": useful, "b": noise}
    gridemos.update(tmp_path, forecast[:-1], observed, predictors=fields, runs="latest", **AUTO)
    with pytest.raises(InputError, match=r"not trained on \['c'\].*Give only those"):
        gridemos.update(tmp_path, forecast[-1:], None, predictors={"c": noise})
    with pytest.warns(GridemosWarning, match=r"not trained on \['c'\].*left out"):
        today = gridemos.update(tmp_path, forecast[-1:], None, predictors=fields | {"c": noise})
    np.testing.assert_allclose(today.t_location, usual.t_location[-1:], rtol=1e-6)


def test_the_field_of_another_run_is_warned_of(archive):
    forecast, observed, useful, _ = archive
    fitted = forecast.emos.fit(observed, predictors={"a": useful}, runs="latest", **AUTO)
    with pytest.warns(GridemosWarning, match="'a' has no values for this run"):
        today = forecast[-1:].emos.predict(fitted, predictors={"a": useful[-2:-1]})
    assert (today.status == Outcome.PREDICTOR_REPLACED).all()


def test_a_store_does_not_keep_its_first_days_field_as_a_static_one(archive, tmp_path):
    forecast, observed, useful, _ = archive
    by_valid_time = xr.DataArray(useful.values[:, 0], observed.coords, observed.dims)
    gridemos.update(tmp_path, forecast[0], observed[:1], predictors={"a": by_valid_time[0]}, **AUTO)
    with pytest.warns(GridemosWarning, match="'a' was not given"):
        gridemos.update(tmp_path, forecast[1], None)


def test_the_first_few_values_of_a_field_make_no_later_one_far(archive):
    forecast, observed, useful, _ = archive
    fitted = forecast.emos.fit(observed, predictors={"a": useful}, runs="latest", **AUTO)
    fitted["training_cases"][..., 1:] = 2
    today = forecast[-1].emos.predict(fitted, predictors={"a": useful + 50})
    assert today.status.values.tolist() == [[Outcome.EXTRAPOLATED, 0, 0, 0, 0]]
