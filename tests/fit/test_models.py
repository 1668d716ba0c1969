"""The links, the groups and the regimes, against NumPy and SciPy."""

import inspect

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from gridemos.core.fitting import Status
from tests.cubes import LEAD, RUN, synthetic


def draw(model, mean, variance, rng):
    """Synthetic observations from a = 0.5, b = 0.8, c = 0.6, d = 0.3 (shape 0.1)."""
    centre = 0.5 + 0.8 * mean
    spread = 0.6 + 0.3 * (mean if "gev" in model else variance)
    if model == "tn":
        law = stats.truncnorm(-centre / spread**0.5, np.inf, centre, spread**0.5)
    elif model == "ln":
        sigma = np.log1p(spread / centre**2) ** 0.5
        law = stats.lognorm(sigma, scale=centre * np.exp(-(sigma**2) / 2))
    elif model == "normal":
        law = stats.norm(centre, spread**0.5)
    else:
        law = stats.genextreme(-0.1, centre, spread)
    lowest = law.cdf(0) if model == "tgev" else 0
    return law.ppf(rng.uniform(lowest, 1, mean.shape))


@pytest.mark.parametrize("score", ["crps", "log"])
@pytest.mark.parametrize("model", ["tn", "ln", "gev", "tgev", "normal"])
def test_known_coefficients_are_recovered(model, score):
    fc, _ = synthetic(days=100, station=400)
    fc = (fc + 6 * (model == "gev")).drop_attrs(deep=False)  # keeps the GEV clear of zero
    mean, variance = fc.mean("member"), fc.var("member", ddof=1)
    obs = mean.copy(data=draw(model, mean.values, variance.values, np.random.default_rng(3)))
    coefs = fc.emos.fit(obs, model=model, score=score, window=None, pooling="regional").squeeze()
    wide = 0.25 if "gev" in model else 0.06  # the GEV's intercepts lie far from the data
    for name, value, tolerance in [
        ("intercept", 0.5, wide), ("slope", 0.8, 0.03),
        ("spread_intercept", 0.6, wide), ("spread_slope", 0.3, 0.03),
    ]:  # fmt: skip
        assert coefs[f"{model}_{name}"].item() == pytest.approx(value, abs=tolerance), name
    if "gev" in model:
        assert coefs[f"{model}_shape"].item() == pytest.approx(0.1, abs=0.02)


def test_predictions_follow_the_links():
    fc, obs = synthetic()
    groups = ["a", "b", "a", "b", "b", "c"]
    mean, variance = fc.mean("member"), fc.var("member", ddof=1)
    means = fc.assign_coords(group=("member", groups)).groupby("group").mean()
    for model in ("tn", "ln", "gev"):
        coefs = fc.emos.fit(obs, model=model, groups=groups)
        pred = fc.emos.predict(coefs)
        xr.testing.assert_identical(pred, fc.emos.calibrate(obs, model=model, groups=groups))
        a, b, c, d = (
            coefs[f"{model}_{name}"]
            for name in ("intercept", "slope", "spread_intercept", "spread_slope")
        )
        centre = a + (b * means).sum("group", skipna=False)
        found = {
            "tn": lambda p: (p.tn_location, p.tn_scale**2),
            "ln": lambda p: (p.emos.mean(), p.emos.std() ** 2),
            "gev": lambda p: (p.gev_location, p.gev_scale),
        }[model](pred)
        np.testing.assert_allclose(found[0], centre, rtol=1e-10)
        np.testing.assert_allclose(found[1], c + d * (mean if model == "gev" else variance), 1e-10)


def test_the_training_score_is_that_of_the_coefficients():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs, window=None)
    with pytest.warns(UserWarning, match="trained on these runs"):
        crps = fc.emos.predict(coefs).emos.crps(obs)
    np.testing.assert_allclose(coefs.tn_training_score, crps.mean(RUN), rtol=1e-8)
    assert RUN not in coefs.coords


def test_the_control_is_member_zero_or_else_the_first():
    fc, obs = synthetic()
    expected = fc.emos.fit(obs, groups=["control"] + ["perturbed"] * 5).tn_slope
    for relabelled in (fc.roll(member=2, roll_coords=True), fc.assign_coords(member=fc.member + 7)):
        xr.testing.assert_allclose(relabelled.emos.fit(obs, groups="control").tn_slope, expected)


def test_regimes_are_trained_apart_or_together():
    fc, obs = synthetic(station=12)
    options = {"pooling": "regional", "runs": "latest"}
    upper = fc.median("member") >= 7.0

    def switching(training, threshold=7.0):
        return fc.emos.fit(
            obs, model="tn-ln", threshold=threshold, regime_training=training, **options
        )

    for model, own in (("tn", ~upper), ("ln", upper)):
        slope = f"{model}_slope"
        alone = fc.where(own).emos.fit(obs, model=model, **options)
        together = fc.emos.fit(obs, model=model, **options)
        for training, expected in (("split", alone), ("auto", alone), ("shared", together)):
            xr.testing.assert_allclose(switching(training)[slope], expected[slope])
    rare = switching("auto", threshold=40.0)
    assert (rare.tn_status, rare.ln_status) == (Status.FITTED, Status.FITTED_ON_BOTH_REGIMES)
    assert switching("split", threshold=40.0).ln_status == Status.TOO_FEW_CASES

    pred = fc.emos.calibrate(obs, model="tn-ln", threshold=7.0, pooling="regional")[
        {RUN: slice(9, None)}
    ]
    assert (pred.regime == upper).all()
    assert (pred.ln_sdlog.notnull() == upper).all()
    assert (pred.tn_scale.notnull() != upper).all()


def test_a_median_at_the_threshold_is_in_the_upper_regime():
    fc, obs = synthetic()
    fc[-1] = 7.0
    assert (fc.emos.calibrate(obs, model="tn-ln", threshold=7.0).regime[-1] == 1).all()


def test_the_shape_keeps_to_its_bounds():
    fc, obs = synthetic()
    shape = fc.emos.fit(obs, model="gev", shape_bounds=(-0.1, 0.05)).gev_shape
    assert (shape.min(), shape.max()) == pytest.approx((-0.1, 0.05))


@pytest.mark.parametrize("pooling", ["local", "regional"])
def test_heights_and_leads_are_fitted_apart(pooling):
    fc, obs = synthetic(leads=(24, 48), height=2, station=3)
    coefs = fc.emos.fit(obs, pooling=pooling)
    one = {"height": 1, LEAD: 1}
    xr.testing.assert_equal(coefs[one], fc[one].emos.fit(obs.isel(height=1), pooling=pooling))
    xr.testing.assert_equal(fc[one].emos.predict(coefs), fc.emos.predict(coefs)[one])


def test_a_single_site_is_fitted_as_among_others():
    fc, obs = synthetic()
    alone = fc.isel(station=1).emos.calibrate(obs.isel(station=1))
    xr.testing.assert_identical(alone, fc.emos.calibrate(obs).isel(station=1))


def test_a_curvilinear_grid_keeps_its_coordinates():
    fc, obs = synthetic(y=2, x=3)
    lat, lon = 50 + fc.y + 0.1 * fc.x, fc.x - 0.1 * fc.y
    fc, obs = (cube.assign_coords(lat=lat, lon=lon) for cube in (fc, obs))
    pred = fc.emos.calibrate(obs)
    assert pred.tn_scale.dims == (RUN, LEAD, "y", "x")
    xr.testing.assert_equal(pred.lat, fc.lat)
    assert isinstance(pred.tn_scale.data, np.ndarray)


def test_each_variable_has_its_units():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs, model="tn-gev", threshold=7, spread_predictors="squared_mean")
    assert {name: coefs[name].attrs["units"] for name in coefs if "spread" in name} == {
        "tn_spread_intercept": "m2 s-2", "tn_spread_slope": "1",
        "tn_spread_slope_squared_mean": "1",
        "gev_spread_intercept": "m s-1", "gev_spread_slope": "1",
        "gev_spread_slope_squared_mean": "m-1 s",
    }  # fmt: skip
    assert coefs.attrs["gridemos_format"] == 1


def test_options_show_in_help():
    for verb in (xr.DataArray.emos.fit, xr.DataArray.emos.calibrate):
        parameters = inspect.signature(verb).parameters
        assert parameters["window"].default == 30
        for name in list(parameters)[2:]:
            assert parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
            assert name in verb.__doc__
