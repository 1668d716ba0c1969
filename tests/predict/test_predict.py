"""Stored coefficients meet a new forecast."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.errors import GridemosWarning, InputError
from gridemos.predict.parameters import Outcome
from tests.cubes import LEAD, RUN, synthetic, synthetic_grid
from tests.support import no_compute


def location(coefs, fc):
    """The TN location by hand, from the coefficients of one run."""
    coefs = coefs.drop_vars(RUN, errors="ignore").squeeze("group", drop=True)
    return coefs.tn_intercept + coefs.tn_slope * fc.mean("member")


def assert_uses(pred, coefs, fc):
    np.testing.assert_allclose(pred.tn_location, location(coefs, fc).transpose(*pred.tn_scale.dims))


def test_a_new_run_takes_the_newest_coefficients_of_its_time_of_day():
    fc, obs = synthetic(runs_per_day=2, leads=(24, 48))
    coefs = fc[:-4].emos.fit(obs)
    for new, newest in ((-2, -2), (-1, -1)):
        assert_uses(fc[new].emos.predict(coefs), coefs.isel({RUN: newest}), fc[new])


def test_coefficients_issued_after_a_run_are_not_used():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs).isel({RUN: [30, 36]})
    assert_uses(fc[35].emos.predict(coefs), coefs.isel({RUN: 0}), fc[35])
    with pytest.warns(GridemosWarning, match="before their first"):
        status = fc[29:31].emos.predict(coefs).status
    assert status[:, 0, 0].values.tolist() == [Outcome.NO_COEFFICIENTS, Outcome.PREDICTED]
    with pytest.raises(InputError, match="before their first"):
        fc[29].emos.predict(coefs)


def test_stale_coefficients_and_another_time_of_day_warn():
    fc, obs = synthetic(days=60)
    for options in ({"runs": "latest"}, {"window": None}):
        coefs = fc[:20].emos.fit(obs, **options)
        assert fc[21].emos.predict(coefs).tn_scale.notnull().all()
        with pytest.warns(GridemosWarning, match="stale"):
            fc[-1].emos.predict(coefs)
    noon = fc[-1:].assign_coords({RUN: fc[RUN][-1:] + pd.Timedelta("12h")})
    with pytest.warns(GridemosWarning, match="time of day"):
        noon.emos.predict(fc.emos.fit(obs))


def test_a_static_fit_knows_which_runs_it_has_seen():
    fc, obs = synthetic(leads=(48,))
    coefs = fc.emos.fit(obs.sel(time=slice("2024-01-31")), window=None)
    with pytest.warns(GridemosWarning, match="trained on these runs"):
        fc[28].emos.predict(coefs)
    with pytest.warns(GridemosWarning, match="not known at issue time"):
        fc[29].emos.predict(coefs)
    assert_uses(fc[30:].emos.predict(coefs), coefs, fc[30:])


@pytest.mark.parametrize("window", [30, None])
def test_leads_and_stations_match_by_label(window):
    fc, obs = synthetic(leads=(24, 48, 72))
    coefs = fc[:35].emos.fit(obs, window=window)
    expected = fc[-1].emos.predict(coefs).isel({LEAD: [2, 0], "station": [2, 0]})
    new = fc[-1].isel({LEAD: [2, 0], "station": [2, 0]})
    xr.testing.assert_identical(new.emos.predict(coefs), expected)
    with no_compute():
        lazy = new.chunk(station=1).emos.predict(coefs.chunk({LEAD: 2}))
    xr.testing.assert_identical(lazy.compute(), expected)
    with pytest.warns(GridemosWarning, match="not for .'72h'"):
        assert new.emos.predict(coefs.isel({LEAD: [0]})).tn_scale[0].isnull().all()
    with pytest.raises(InputError, match="Fit those leads"):
        new.emos.predict(coefs.isel({LEAD: 1}))


def test_distinct_members_match_by_label():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs, groups="distinct")
    flipped = fc[:, :, ::-1].emos.predict(coefs.isel(group=slice(None, None, -1)))
    xr.testing.assert_allclose(flipped, fc.emos.predict(coefs))
    with pytest.raises(InputError, match=r"members \[6\] were not"):
        fc.assign_coords(member=fc.member + 1).emos.predict(coefs)


def stations_and_grid():
    fc, obs = synthetic()
    places = {
        "latitude": ("station", [50.0, 53.0, 51.0]),
        "longitude": ("station", [0.0, 0.5, 4.0]),
    }
    return fc.assign_coords(places), obs.assign_coords(places), synthetic_grid()[0][-1]


@pytest.mark.parametrize("station", [slice(None), 0])
def test_regional_station_coefficients_calibrate_a_grid(station):
    fc, obs, grid = stations_and_grid()
    coefs = fc.isel(station=station).emos.fit(obs.isel(station=station), pooling="regional")
    latest = coefs.isel({RUN: -1}).reset_coords(drop=True)
    assert_uses(grid.emos.predict(coefs), latest, grid)
    with pytest.raises(InputError, match="pooling='regional'"):
        grid.emos.predict(fc.emos.fit(obs))


def test_nearest_station_coefficients_serve_unobserved_grid_points():
    fc, obs, grid = stations_and_grid()
    coefs = fc.emos.fit(obs, pooling="nearest", pool_size=1, runs="latest")
    pred = grid.emos.predict(coefs)
    xr.testing.assert_identical(grid.chunk(latitude=3).emos.predict(coefs.chunk()).compute(), pred)
    for station, (y, x) in enumerate([(0, 0), (3, 0), (1, 4)]):
        point = {"latitude": y, "longitude": x}
        own = coefs.isel({"station": station, RUN: 0}).reset_coords(drop=True)
        assert_uses(pred[point], own, grid[point])


def test_an_unknown_site_bias_is_flagged():
    fc, obs, grid = stations_and_grid()
    coefs = fc.emos.fit(obs, pooling="regional", site_bias=True)
    with pytest.warns(GridemosWarning, match="site bias is unknown"):
        assert (grid.emos.predict(coefs).status == Outcome.SITE_BIAS_UNKNOWN).all()


def test_other_units_are_converted_and_said():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs, model="tn-ln", threshold=7)
    with pytest.warns(GridemosWarning, match="prediction is in m s-1"):
        pred = (fc * 3.6).assign_attrs(units="km/h").emos.predict(coefs)
    xr.testing.assert_allclose(pred, fc.emos.predict(coefs))


def test_coefficients_of_a_daily_maximum_serve_only_daily_maxima():
    fc, obs = synthetic(leads=(6, 12, 18, 24))
    daily_fc, daily_obs = (cube.emos.over_period("24h") for cube in (fc, obs))
    coefs = daily_fc.emos.fit(daily_obs)
    assert daily_fc[-1].emos.predict(coefs).tn_scale.notnull().all()
    with pytest.raises(InputError, match="holds plain values"):
        fc.emos.predict(coefs)


def test_an_unnamed_lazy_forecast_stays_unnamed():
    fc, obs = synthetic()
    fc = fc.chunk()
    fc.name = None
    assert "forecast_name" not in fc.emos.calibrate(obs).attrs


def test_other_datasets_are_refused():
    fc, obs = synthetic()
    coefs = fc.emos.fit(obs)
    for wrong, message in (
        (fc.emos.predict(coefs), "got a prediction"),
        (coefs.drop_vars("tn_slope"), "lack .'tn_slope'"),
        (coefs.assign_attrs(gridemos_format=3), "gridemos_format = 3"),
    ):
        with pytest.raises(InputError, match=message):
            fc.emos.predict(wrong)
