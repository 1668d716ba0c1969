"""Limits, powers, the log link and the rain models, through every way of fitting and storing."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import gridemos
from gridemos import InputError
from gridemos.core.statistics import dry_share, mean_difference
from gridemos.fit.member_statistics import member_statistics
from gridemos.model.specification import Specification
from gridemos.model.specify import specify
from gridemos.predict.parameters import Outcome
from tests.cubes import RUN, one_site, synthetic

RAIN_MODELS = {
    "gev0": {"model": "gev0"},
    "csg0": {"model": "csg0"},
    "root": {"model": "logistic", "limits": (0, None), "power": 0.5, "spread_link": "log"},
    "normal": {"model": "normal", "limits": (0, None), "score": "log"},
}
MODELS = RAIN_MODELS | {
    "t": {"model": "t", "df": 5, "limits": (0, 6)},
    "mixture": {"model": "tn+ln"},
}


def rain(days=40, stations=2):
    """Synthetic: the wind of `synthetic` above a level, so that a third of the days are dry."""
    fc, obs = synthetic(days=days, station=stations)
    fc, obs = (np.maximum(each - 5.5, 0).rename("tp") for each in (fc, obs))
    return fc.assign_attrs(units="mm"), obs.assign_attrs(units="mm")


def data_for(options, **size):
    return (
        synthetic(days=size.get("days", 40), station=2) if "+" in options["model"] else rain(**size)
    )


def test_dry_share_and_mean_difference_follow_their_definitions():
    rng = np.random.default_rng(0)
    members = np.maximum(rng.normal(size=(30, 7, 4)), 0)
    members[rng.random(members.shape) < 0.3] = np.nan
    members[0, 1:], members[1] = np.nan, np.nan
    found = dry_share(members, 1), mean_difference(members, 1)
    for case in np.ndindex(30, 4):
        x = members[case[0], :, case[1]]
        x = x[~np.isnan(x)]
        share = np.mean(x == 0) if x.size else np.nan
        difference = abs(x[:, None] - x).mean() if x.size > 1 else np.nan
        np.testing.assert_allclose([each[case] for each in found], [share, difference], atol=1e-14)


def test_members_just_below_zero_are_dry_and_codes_are_missing():
    members = np.array([[-1e-4, 0, 4, 16, -999], [0, 0, 4, 16, np.nan]])
    fc, _ = one_site(members, np.zeros(2), "mm", "tp")
    with pytest.warns(gridemos.GridemosWarning, match="Left out 1 "):
        found = member_statistics(fc, specify(fc, model="gev0", power=0.5))
    expected = {"mean": 1.5, "variance": 11 / 3, "dry_share": 0.5, "mean_difference": 28 / 16}
    for name, value in expected.items():
        np.testing.assert_allclose(found.sel(statistic=name), value)


def test_a_censored_fit_of_roots_with_the_log_link_is_the_maximum_likelihood_one():
    fc, obs = rain(days=150, stations=1)
    options = RAIN_MODELS["root"] | {"limits": (0, 4), "score": "log", "window": None}
    coefs = fc.emos.fit(obs, **options).squeeze()
    roots = np.sqrt(fc.values.squeeze())
    y = np.sqrt(obs.sel(time=(fc[RUN] + fc.step[0]).values).values.ravel())

    def cost(c):
        scale = np.exp(c[2] + c[3] * np.log(roots.std(1, ddof=1) + 1e-3))
        law = stats.logistic(c[0] + c[1] * roots.mean(1), scale)
        return -np.select([y <= 0, y >= 2], [law.logcdf(0), law.logsf(2)], law.logpdf(y)).mean()

    names = ["intercept", "slope", "spread_intercept", "spread_slope"]
    found = [float(coefs[f"logistic_{name}"]) for name in names]
    best = optimize.minimize(cost, [0, 1, 0, 0.1], bounds=[(None, None), (0, None)] * 2)
    assert cost(found) == pytest.approx(float(coefs.logistic_training_score))
    assert cost(found) < best.fun + 1e-7


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_the_prediction_on_the_training_cases_has_the_training_score(options):
    fc, obs = data_for(options, days=60)
    options = options | {"score": "crps", "power": None, "groups": "control", "window": None}
    coefs = fc.emos.fit(obs, predictors="season", spread_predictors="mean", **options)
    with pytest.warns(gridemos.GridemosWarning, match="too good"):
        pred = fc.emos.predict(coefs)
    observed = obs.clip(max=6) if options["model"] == "t" else obs
    score = coefs[options["model"].replace("+", "_") + "_training_score"]
    np.testing.assert_allclose(pred.emos.crps(observed).mean(RUN), score, rtol=1e-4)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_files_chunks_and_the_daily_store_give_the_same_forecast(options, tmp_path):
    fc, obs = data_for(options, days=34)
    options = options | {"window": 24, "shrinkage": 5, "site_bias": True, "refit_every": "2d"}
    runs = fc[RUN].values[-2:]
    expected = fc.emos.calibrate(obs, runs=runs, **options)
    assert np.isfinite(expected.emos.quantile(0.9)).all()
    coefs = fc.chunk({RUN: 9, "member": 4}).emos.fit(obs, runs=runs, **options)
    gridemos.write(coefs, tmp_path / "c.nc")
    with gridemos.open_result(tmp_path / "c.nc") as stored:
        assert Specification.from_attrs(stored.attrs) == specify(fc, **options)
        assert stored.attrs["gridemos_format"] == 2
        xr.testing.assert_equal(fc[-2:].emos.predict(stored).compute(), expected)
    gridemos.update(tmp_path / "store", fc[:-1], obs, runs="latest", **options)
    today = gridemos.update(tmp_path / "store", fc[-1:], obs, **options)
    np.testing.assert_allclose(today.emos.quantile(0.9), expected.emos.quantile(0.9)[-1:])


@pytest.mark.parametrize("options", RAIN_MODELS.values(), ids=RAIN_MODELS)
def test_metres_give_the_forecast_of_millimetres(options):
    fc, obs = rain()
    expected = fc.emos.calibrate(obs, runs="latest", **options).emos.quantile(0.9)
    found = (fc / 1000).assign_attrs(units="m").emos.calibrate(obs, runs="latest", **options)
    np.testing.assert_allclose(found.emos.quantile(0.9) * 1000, expected, rtol=2e-3)


@pytest.mark.parametrize("drizzle", [0.0, 0.05])
@pytest.mark.parametrize("wet_days", [0, 1])
@pytest.mark.parametrize("options", RAIN_MODELS.values(), ids=RAIN_MODELS)
def test_after_a_dry_spell_a_dry_ensemble_stays_dry_and_a_wet_one_is_believed(
    options, wet_days, drizzle
):
    rng = np.random.default_rng(1)
    members, observed = drizzle * np.maximum(rng.normal(size=(32, 10)), 0), np.zeros(32)
    members[10] += wet_days * rng.gamma(2, 0.3, 10)
    observed[10], members[30], members[31] = 3.0 * wet_days, 0, rng.gamma(6, 2, 10)
    fc, obs = one_site(members, observed, "mm", "tp")
    pred = fc.emos.calibrate(obs, runs=fc[RUN].values[30:], **options)
    assert (pred.status == Outcome.WINDOW_ON_LIMIT).all()
    dry, wet = (pred.isel({RUN: day}).emos for day in (0, 1))
    assert dry.exceedance(0) < 0.15
    assert dry.exceedance(2) < 0.02
    assert wet.exceedance(0) > 0.85
    low, median, high = wet.quantile([0.1, 0.5, 0.9]).values / members[31].mean()
    assert 0.7 < median < 1.3
    assert low / median < 0.8 < 1.2 < high / median < 3
    metres = (fc / 1000).assign_attrs(units="m").emos.calibrate(obs, runs="latest", **options)
    np.testing.assert_allclose(metres.emos.quantile(0.9) * 1000, wet.quantile(0.9), rtol=1e-3)


def test_given_degrees_of_freedom_are_kept_and_fitted_ones_found():
    rng = np.random.default_rng(0)
    mean = rng.normal(10, 3, 3000)
    fc, obs = one_site(mean[:, None] + [-1, 1], mean + rng.standard_t(4, 3000), "degC")
    options = {"model": "t", "score": "log", "window": None}
    assert 1 / float(fc.emos.fit(obs, **options).t_inverse_df) == pytest.approx(4, rel=0.2)
    assert float(fc.emos.fit(obs, df=8, **options).t_inverse_df) == 1 / 8


def test_a_threshold_stays_in_the_users_units_under_a_power():
    fc, obs = synthetic(days=20)
    pred = fc.emos.calibrate(obs, model="tn-ln", threshold=7, power=0.5, runs="latest")
    np.testing.assert_array_equal(pred.regime, fc[-1:].median("member") >= 7)
    np.testing.assert_allclose(pred.emos.mean(), fc[-1:].mean("member"), rtol=0.5)
    assert "units" not in pred.tn_location.attrs


@pytest.mark.parametrize(
    ("options", "formats"),
    [
        ({"model": "normal"}, (1, 1)),
        ({"model": "normal", "limits": (-np.inf, None), "power": 1, "refit_every": "3d"}, (1, 1)),
        ({"model": "normal", "spread_link": "log"}, (2, 1)),
        ({"model": "normal", "limits": (0, None)}, (2, 2)),
        ({"power": 0.5}, (2, 2)),
        ({"model": "logistic"}, (2, 2)),
    ],
)
def test_only_what_the_first_release_would_misread_has_format_2(options, formats):
    fc, obs = synthetic(days=20, station=1)
    coefs = fc.chunk().emos.fit(obs, runs="latest", **options)
    pred = fc[-1:].emos.predict(coefs)
    assert (coefs.attrs["gridemos_format"], pred.attrs["gridemos_format"]) == formats


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 5}, "is for model='t'"),
        ({"model": "t", "df": 1}, "at least 2"),
        ({"spread_link": "identity"}, "not known"),
        ({"limits": (5, 0)}, "higher upper one"),
        ({"model": "gev0", "limits": (None, 0)}, "above zero"),
        ({"power": -1}, "must be a number from"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        specify(synthetic(days=2)[0], **options)


def test_a_quantity_with_a_sign_takes_limits_but_no_power():
    fc = synthetic(days=2)[0].rename("t2m").assign_attrs(units="degC")
    freezing = xr.DataArray(273.15, attrs={"units": "K"})
    assert specify(fc, model="normal", limits=(freezing, None)).limits[0] == pytest.approx(0)
    with pytest.raises(InputError, match="cannot be negative"):
        specify(fc, model="normal", power=0.5)
