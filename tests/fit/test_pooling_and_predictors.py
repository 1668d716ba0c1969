"""The options beyond the paper's, each against a plainer way to the same fit."""

import numpy as np
import pytest
import xarray as xr

from gridemos.core.fitting import Status
from gridemos.errors import InputError
from gridemos.predict.parameters import Outcome
from tests.cubes import LEAD, RUN, synthetic, synthetic_grid

LATEST = {"runs": "latest"}


def assert_is_regional_fit(coefs, fc, obs):
    expected = fc.emos.fit(obs, pooling="regional", **LATEST)
    for name in expected:
        np.testing.assert_allclose(coefs[name], expected[name], rtol=1e-5, atol=1e-6)


def test_labels_pool_the_locations_that_share_one():
    fc, obs = synthetic_grid()
    coefs = fc.emos.fit(obs, pooling="labels", pool_labels=fc.land[::-1], **LATEST)
    for label in ("land", "sea"):
        y, x = np.argwhere(fc.land.values == label)[0]
        assert_is_regional_fit(coefs.isel(latitude=y, longitude=x), fc.where(fc.land == label), obs)


@pytest.mark.parametrize(("y", "x"), [(0, 0), (2, 2), (3, 1)])
def test_a_neighbourhood_is_the_box_around_a_point(y, x):
    fc, obs = synthetic_grid()
    box = {"latitude": slice(max(y - 1, 0), y + 2), "longitude": slice(max(x - 1, 0), x + 2)}
    coefs = fc.emos.fit(obs, pooling="neighbourhood", **LATEST)
    assert_is_regional_fit(coefs.isel(latitude=y, longitude=x), fc[box], obs[box])


def test_a_global_grid_has_no_seam():
    fc, obs = (c.assign_coords(longitude=np.arange(5) * 72.0) for c in synthetic_grid())
    cases = fc.chunk(longitude=2).emos.fit(obs, pooling="neighbourhood", **LATEST).tn_training_cases
    assert cases.values.squeeze().T.tolist() == [[180, 270, 270, 180]] * 5


def test_nearest_pools_stations_that_have_data():
    fc, obs = synthetic(station=5)
    places = {"lat": ("station", np.zeros(5)), "lon": ("station", [179.0, -179.0, 179.5, 170, 0])}
    fc, obs = fc.assign_coords(places), obs.assign_coords(places)
    obs[:, 2] = np.nan
    coefs = fc.emos.fit(obs, pooling="nearest", pool_size=2, **LATEST)
    for station in (0, 2):
        assert_is_regional_fit(coefs.isel(station=station), fc[..., :2], obs[:, :2])


def test_clusters_gather_locations_with_similar_errors():
    fc, obs = synthetic(station=8)
    fc[..., ::2] = 2 * fc[..., ::2] + 8
    obs[:, ::2] *= 2
    coefs = fc.emos.fit(obs, pooling="clusters", pool_size=2, **LATEST)
    for first in (0, 1):
        assert_is_regional_fit(coefs.isel(station=first), fc[..., first::2], obs[:, first::2])


def test_site_bias_is_the_mean_error_of_the_window():
    fc, obs = synthetic()
    error = fc.mean("member") - obs.sel(time=fc[RUN] + fc[LEAD])
    bias = error[-31:-1].mean(RUN)
    options = {"pooling": "regional", **LATEST}
    np.testing.assert_allclose(fc.emos.fit(obs, site_bias=True, **options).site_bias[0], bias)
    expected = (fc - bias).assign_attrs(fc.attrs).emos.calibrate(obs, **options)
    xr.testing.assert_allclose(fc.emos.calibrate(obs, site_bias=True, **options), expected)


def test_a_half_life_weighs_a_case_like_repeats_of_it():
    fc, obs = synthetic(days=4, station=30)
    weighted = fc.emos.fit(obs, half_life=1, pooling="regional", **LATEST)
    paired = obs.sel(time=fc[RUN] + fc[LEAD]).drop_vars("time")
    repeated = (
        cube[[0, 1, 1, 2, 2, 2, 2]].assign_coords(
            {RUN: fc[RUN].values[0] + np.arange(7).astype("m8[D]")}
        )
        for cube in (fc, paired)
    )
    expected = next(repeated).emos.fit(next(repeated), window=None, pooling="regional")
    for name in ("tn_intercept", "tn_slope", "tn_spread_slope", "tn_training_score"):
        assert weighted[name].item() == pytest.approx(expected[name].item(), rel=1e-5, abs=1e-6)


def test_shrinkage_runs_from_the_local_fit_to_the_pooled_one():
    fc, obs = synthetic(station=12)
    local, pooled = (
        fc.emos.calibrate(obs, pooling=pooling, **LATEST).tn_location
        for pooling in ("local", "regional")
    )
    weak, some, strong = (
        fc.emos.calibrate(obs, shrinkage=cases, **LATEST).tn_location for cases in (1e-4, 500, 1e7)
    )
    assert abs(weak - local).max() < 0.01
    assert abs(some - pooled).mean() < 0.8 * abs(local - pooled).mean()
    assert abs(strong - some).mean() > 0.05
    assert (
        abs(
            strong - fc.emos.calibrate(obs, shrinkage=1e7, pooling="regional", **LATEST).tn_location
        ).max()
        < 0.01
    )


def test_shrinkage_gives_new_and_gappy_stations_a_sound_forecast():
    fc, obs = synthetic(station=12)
    obs[:, 0], obs[:-16, 1] = np.nan, np.nan
    coefs = fc.emos.fit(obs, shrinkage=20, **LATEST).squeeze()
    assert coefs.tn_status[:2].values.tolist() == [Status.PRIOR_ONLY, Status.FITTED]
    pred = fc.emos.calibrate(obs, shrinkage=20, **LATEST).squeeze()
    assert (pred.status == Outcome.PREDICTED).all()
    assert ((pred.tn_scale[:2] > 0.7) & (pred.tn_scale[:2] < 4)).all()


def test_the_slopes_of_further_predictors_are_recovered():
    fc, _ = synthetic(days=60, station=300)
    rng = np.random.default_rng(5)
    height = xr.DataArray(rng.uniform(0, 1000, 300), {"station": fc.station}, attrs={"units": "m"})
    mean = fc.mean("member")
    other = mean.copy(data=rng.uniform(0, 4, mean.shape)).assign_attrs(units="m s-1")
    noise = rng.normal(size=mean.shape) * np.sqrt(0.2 + 0.1 * other)
    obs = (3 + mean + 0.002 * height - 0.5 * other + noise).assign_attrs(fc.attrs)
    fields = {"height": height, "other": other}
    coefs = fc[:-2].emos.fit(
        obs, window=None, pooling="regional", predictors=fields, spread_predictors={"other": other}
    )
    assert coefs.tn_slope_height.item() == pytest.approx(0.002, rel=0.05)
    assert coefs.tn_slope_other.item() == pytest.approx(-0.5, rel=0.05)
    assert coefs.tn_spread_slope_other.item() == pytest.approx(0.1, rel=0.15)

    pred = fc[-1].emos.predict(coefs, predictors=fields)
    assert abs(pred.tn_location - (obs - noise)[-1]).max() < 0.1
    in_km = fields | {"height": (height / 1000).assign_attrs(units="km")}
    xr.testing.assert_allclose(fc[-1].emos.predict(coefs, predictors=in_km), pred)
    height[0] = np.nan
    assert fc[-1].emos.predict(coefs, predictors=fields).status[0, 0] == Outcome.PREDICTOR_MISSING
    with pytest.raises(InputError, match=r"predictors={'height': field}"):
        fc[-1].emos.predict(coefs)
    with pytest.raises(InputError, match="could turn negative"):
        fc.emos.fit(obs, spread_predictors={"other": other - 1})


def test_neighbouring_leads_are_those_of_the_same_run():
    fc, obs = synthetic(leads=(30, 18, 24))
    mean = fc.mean("member", keep_attrs=True)
    by_hand = {
        name: mean.copy(data=mean.values[:, columns] - mean.values)
        for name, columns in {
            "a": [1, 1, 2],
            "b": [2, 1, 1],
            "c": [0, 2, 0],
            "d": [0, 0, 2],
        }.items()
    }
    coefs = fc.emos.fit(obs, predictors="neighbouring_leads", min_cases=25)
    expected = fc.emos.calibrate(obs, predictors=by_hand, min_cases=25)
    xr.testing.assert_allclose(fc.emos.predict(coefs), expected)
    with pytest.raises(InputError, match=r"lacks .'24h'"):
        fc[:, :2].emos.predict(coefs)


def test_a_field_of_one_date_is_not_taken_for_a_static_one():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs, predictors={"other": fc})
    with pytest.raises(InputError, match="No overlap in time"):
        fc[-1].emos.predict(coefs, predictors={"other": fc[-2, 0]})
