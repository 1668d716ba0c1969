"""Fits on fixed dates, each of which serves the runs until the next."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridemos
from gridemos import InputError
from tests.cubes import LEAD, RUN, synthetic
from tests.support import no_compute

OPTIONS = {"window": 14, "half_life": 9, "site_bias": True}


def last_thursday(runs):
    runs = pd.DatetimeIndex(runs)
    return runs - pd.to_timedelta((runs.day_of_week - 3) % 7, "D")


def test_each_run_takes_the_fit_of_the_last_thursday_at_its_own_hour():
    fc, obs = synthetic(leads=(24, 48), runs_per_day=2)
    runs = fc[RUN].values[14:]
    weekly = fc.emos.fit(obs, refit_every="7d", **OPTIONS).sel({RUN: runs})
    daily = fc.emos.fit(obs, **OPTIONS).sel({RUN: last_thursday(runs)})
    assert (weekly.tn_status == 0).any()
    xr.testing.assert_equal(weekly, daily.assign_coords({RUN: runs}))


def test_the_refit_dates_do_not_depend_on_the_runs_at_hand():
    fc, obs = synthetic()
    whole = fc.emos.calibrate(obs, refit_every="7d", **OPTIONS)
    for start in range(3):
        latest = fc[start:].emos.calibrate(obs, refit_every="7d", runs="latest", **OPTIONS)
        xr.testing.assert_equal(latest, whole.isel({RUN: [-1]}))
    thursday = last_thursday(fc[RUN].values[-1:])
    without = fc.drop_sel({RUN: thursday}).emos.calibrate(obs, refit_every="7d", **OPTIONS)
    assert (without.status[-1] == 0).all()
    xr.testing.assert_equal(without.isel({RUN: -1}), whole.isel({RUN: -1}))


def test_a_cube_by_valid_time_refits_by_issue_time():
    fc, obs = synthetic(leads=(24, 48))
    leads = [fc.sel({LEAD: lead}) for lead in fc[LEAD].values]
    moved = [f.assign_coords({RUN: f[RUN] + f[LEAD]}).rename({RUN: "valid_time"}) for f in leads]
    by_valid_time = xr.concat(moved, LEAD, join="inner")
    found = by_valid_time.emos.calibrate(obs, refit_every="7d", window=14).tn_location
    expected = fc.emos.calibrate(obs, refit_every="7d", window=14).tn_location
    np.testing.assert_array_equal(found[1, -10:], expected[-11:-1, 1])


def test_lazy_input_stays_lazy_and_predict_agrees():
    fc, obs = synthetic()
    expected = fc.emos.calibrate(obs, refit_every="5d", **OPTIONS)
    with no_compute():
        coefs = fc.chunk({RUN: 6}).emos.fit(obs, refit_every="5d", **OPTIONS)
    xr.testing.assert_equal(fc.emos.predict(coefs).compute(), expected)
    assert coefs.attrs["gridemos_format"] == expected.attrs["gridemos_format"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refit_every": "36h"}, "whole number of days"),
        ({"refit_every": 0}, "whole number of days"),
        ({"refit_every": 7}, "with its unit"),
        ({"refit_every": "7d", "window": None}, "no effect"),
    ],
)
def test_bad_intervals_are_refused(options, message):
    fc, obs = synthetic(days=3)
    with pytest.raises(InputError, match=message):
        fc.emos.fit(obs, **options)


@pytest.mark.parametrize("unit", ["days", "runs"])
def test_daily_updates_equal_the_hindcast(unit, tmp_path):
    fc, obs = synthetic(days=44, station=2)
    options = {"refit_every": "10d", "window": 12, "window_unit": unit}
    expected = fc.emos.calibrate(obs, **options).tn_location
    gridemos.update(tmp_path / "store", fc[:33], obs, runs="latest", **options)
    for day in range(33, 44):
        known = obs.sel(time=slice(fc[RUN].values[day]))
        today = gridemos.update(tmp_path / "store", fc[[day]], known, refit_every="240h")
        assert today.tn_location.notnull().all()
        np.testing.assert_array_equal(today.tn_location, expected[[day]])
