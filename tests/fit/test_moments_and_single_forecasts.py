"""Forecasts without members: a mean with its standard deviation, or one value a case."""

import numpy as np
import pytest
import xarray as xr

import gridemos
from gridemos import GridemosWarning, InputError
from tests.cubes import RUN, one_site, synthetic
from tests.support import no_compute


def moments(forecast):
    mean, sd = forecast.mean("member", keep_attrs=True), forecast.std("member", ddof=1)
    return gridemos.from_moments(mean, sd.transpose())


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "gev"}, {"pooling": "regional", "spread_predictors": "mean", "site_bias": True}],
)
def test_moments_give_the_forecast_that_the_members_give(options):
    fc, obs = synthetic(days=25, leads=(24, 48))
    # So skewed that the mean less the sd is negative, which must not count as a bad member.
    fc[-1, :, :-1] *= 0.01
    with no_compute():
        lazy = moments(fc.chunk({RUN: 10})).emos.calibrate(obs, **options)
    expected = fc.emos.calibrate(obs, **options)
    assert (moments(fc) < 0).any()
    xr.testing.assert_allclose(moments(fc).emos.calibrate(obs, **options), expected, rtol=1e-4)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-4)


def test_the_sd_takes_the_factor_of_a_conversion_and_not_its_offset():
    rng = np.random.default_rng(0)
    truth = rng.normal(10, 5, 30)
    fc, obs = one_site(truth[:, None] + rng.normal(1, 2, (30, 5)), truth, "degC")
    coefs = fc.emos.fit(obs, model="normal", window=15)
    kelvin = (fc.mean("member") + 273.15).assign_attrs(units="K")
    fahrenheit = (1.8 * fc.std("member", ddof=1)).assign_attrs(units="degF")
    with pytest.warns(GridemosWarning, match="converted"):
        found = gridemos.from_moments(kelvin, fahrenheit).emos.predict(coefs)
    xr.testing.assert_allclose(found, fc.emos.predict(coefs))


def test_a_bad_sd_makes_its_case_missing():
    fc, obs = synthetic(days=20)
    sd = fc.std("member")
    sd[-1, 0, :2] = [-1.0, 9999.0]
    with pytest.warns(GridemosWarning, match="2 standard deviations"):
        kept = gridemos.from_moments(fc.mean("member", keep_attrs=True), sd)
    assert kept.emos.calibrate(obs).status[-1, 0].values.tolist() == [10, 10, 0]


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda fc, obs: fc.emos.fit(obs, groups="control"), "groups"),
        (lambda fc, obs: fc.emos.fit(obs, model="normal", power=0.5), "power=0.5"),
        (lambda fc, obs: fc.emos.fit(obs, model="gev0"), "model='gev0'"),
        (lambda fc, obs: fc.emos.fit(obs, model="tn-ln", threshold=5), "model='tn-ln'"),
        (lambda fc, obs: fc.emos.crps(obs), "raw ensemble"),
        (lambda fc, obs: fc.emos.quantile(0.9), "raw ensemble"),
        (lambda fc, obs: fc.emos.over_period("48h"), "over_period"),
    ],
)
def test_what_needs_members_is_refused_by_name(call, named):
    fc, obs = synthetic(days=20, leads=(24, 48))
    with pytest.raises(InputError, match=f"{named}.* needs the members"):
        call(moments(fc), obs)


def test_moments_that_do_not_belong_together_are_refused():
    fc, _ = synthetic(days=3)
    mean, sd = fc.mean("member", keep_attrs=True), fc.std("member")
    for first, second, message in [
        (mean, sd[1:], "differ"),
        (mean, sd[::-1], "differ"),
        (mean, (sd**2).assign_attrs(units="m2 s-2"), "variance"),
        (fc, sd, "has members"),
        (mean, 1.0, "DataArray"),
    ]:
        with pytest.raises(InputError, match=message):
            gridemos.from_moments(first, second)


@pytest.mark.parametrize("member", [0, [0]])
def test_a_single_forecast_gets_the_least_squares_line_and_its_error(member):
    fc, obs = synthetic(days=30)
    single = fc.isel(member=member)
    coefs = single.emos.fit(obs, model="normal", score="log", window=None).squeeze()
    x, y = fc[:, 0, 0, 1], obs.sel(time=(fc[RUN] + fc.step[0]).values)[:, 1]
    slope, intercept = np.polyfit(x, y, 1)
    variance = np.var(y.values - slope * x.values)
    names = ["normal_slope", "normal_intercept", "normal_spread_intercept", "normal_spread_slope"]
    found = [coefs[name][1] for name in names]
    np.testing.assert_allclose(found, [slope, intercept, variance, 0], rtol=1e-4)

    pred = single.emos.calibrate(obs)
    assert (pred.status[12:] == 0).all()
    assert (coefs.attrs["gridemos_format"], pred.attrs["gridemos_format"]) == (2, 1)
    xr.testing.assert_equal(single.chunk({RUN: 7}).emos.calibrate(obs).compute(), pred)


def test_single_forecasts_and_ensembles_do_not_share_coefficients():
    fc, obs = synthetic(days=20)
    single = fc.isel(member=0, drop=True)
    with pytest.raises(InputError, match="trained on a deterministic forecast"):
        fc.emos.predict(single.emos.fit(obs))
    with pytest.raises(InputError, match="No ensemble member"):
        single.emos.predict(fc.emos.fit(obs))
    with pytest.raises(InputError, match="groups needs members"):
        single.emos.fit(obs, groups="control")


@pytest.mark.parametrize("without_members", [moments, lambda fc: fc.isel(member=0, drop=True)])
def test_a_daily_store_and_tuning_need_no_members(without_members, tmp_path):
    fc, obs = synthetic()
    fc = without_members(fc)
    expected = fc.emos.calibrate(obs, runs="latest")
    gridemos.update(tmp_path / "store", fc.isel({RUN: slice(-1)}), obs)
    today = gridemos.update(tmp_path / "store", fc.isel({RUN: [-1]}), obs)
    np.testing.assert_allclose(today.tn_scale.squeeze(), expected.tn_scale.squeeze())
    assert today.attrs["ensemble_size"] == expected.attrs["ensemble_size"] == 0
    assert np.isfinite(fc.emos.tune(obs, windows=[12, 15]).crps).all()
