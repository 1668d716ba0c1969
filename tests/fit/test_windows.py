"""The time rule, against windows that are picked by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from gridemos.errors import GridemosWarning
from gridemos.fit.windows import rolling_windows
from tests.cubes import LEAD, RUN, synthetic

HOUR = np.timedelta64(1, "h").astype("m8[ns]")


@settings(deadline=None, derandomize=True, max_examples=60)
@given(
    st.lists(st.integers(-40, 80), min_size=1, max_size=50, unique=True),
    st.integers(0, 80),
    st.integers(1, 12),
)
def test_windows_follow_the_definition(steps, wait, days):
    hours = 6 * np.array(steps)
    issued = np.datetime64("1970-01-01", "ns") + hours * HOUR
    ((order, start, stop),) = rolling_windows(issued, issued, np.array([wait * HOUR]), days)
    for target, now in enumerate(hours):
        known = [now - 24 * k for k in range(1, 200) if now - 24 * k + wait <= now][:days]
        assert hours[order[start[target] : stop[target]]].tolist() == sorted(
            set(known) & set(hours)
        )


@pytest.mark.parametrize(
    ("lead", "delay", "newest"),
    [(0, "0h", 1), (24, "0h", 1), (30, "0h", 2), (48, "0h", 2), (24, "1h", 2), (18, "6h", 1)],
)
def test_a_rolling_fit_is_the_static_fit_of_its_window(lead, delay, newest):
    fc, obs = synthetic(leads=(lead,), runs_per_day=2)
    rolling = fc.emos.fit(obs, obs_delay=delay, runs="latest").isel({RUN: 0}, drop=True)
    window = fc[RUN].values[-1] - pd.to_timedelta(np.arange(newest, newest + 30), "D")
    xr.testing.assert_equal(rolling, fc.sel({RUN: window}).emos.fit(obs, window=None))


def test_missing_days_shorten_a_window_of_days_but_not_one_of_runs():
    fc, obs = synthetic(days=50)
    fc = fc.drop_isel({RUN: [40, 41]})
    obs.loc["2024-02-15", 0] = np.nan
    by_days, by_runs = (
        fc.emos.fit(obs, runs="latest", window_unit=unit).tn_training_cases.values.ravel().tolist()
        for unit in ("days", "runs")
    )
    assert (by_days, by_runs) == ([27, 28, 28], [30, 30, 30])


def by_valid_time(fc):
    """One lead as a plain member × time × station cube."""
    valid = (fc[RUN] + fc[LEAD]).values.ravel()
    return fc.isel({LEAD: 0}, drop=True).rename({RUN: "time"}).assign_coords(time=valid)


def test_a_plain_cube_warns_once_and_assumes_a_day():
    fc, obs = synthetic()
    with pytest.warns(GridemosWarning, match="at most 24 h") as caught:
        pred = by_valid_time(fc).emos.calibrate(obs)
    assert len(caught) == 1
    np.testing.assert_array_equal(pred.tn_scale, fc.emos.calibrate(obs).tn_scale[:, 0])


def test_set_axes_gives_a_plain_cube_its_lead():
    fc, obs = synthetic(leads=(48,))
    plain = by_valid_time(fc).rename(member="draw")
    pred = plain.emos.set_axes(member="draw", lead="48h").emos.calibrate(obs)
    np.testing.assert_array_equal(pred.tn_scale, fc.emos.calibrate(obs).tn_scale[:, 0])
    assert plain.time.attrs == plain.draw.attrs == {}


def test_time_beside_a_lead_dimension_is_the_issue_time_unless_it_says_otherwise():
    fc, obs = synthetic(leads=(24, 48))
    expected = fc.emos.calibrate(obs).tn_scale
    np.testing.assert_array_equal(fc.rename({RUN: "time"}).emos.calibrate(obs).tn_scale, expected)

    columns = [by_valid_time(fc.isel({LEAD: [i]})) for i in range(2)]
    by_valid = xr.concat(columns, fc[LEAD], join="outer")
    by_valid.time.attrs["standard_name"] = "time"
    pred = by_valid.emos.calibrate(obs).tn_scale
    np.testing.assert_array_equal(pred[0, :-1], expected[:, 0])
    np.testing.assert_array_equal(pred[1, 1:], expected[:, 1])


def test_an_unlabelled_time_beside_one_lead_is_never_guessed_silently():
    fc, obs = synthetic(leads=(48,))
    with pytest.warns(GridemosWarning, match="taken as the issue time"):
        pred = fc.rename({RUN: "time"}).isel({LEAD: 0}).emos.calibrate(obs)
    np.testing.assert_array_equal(pred.tn_scale, fc.emos.calibrate(obs).tn_scale[:, 0])


@pytest.mark.parametrize("leads", [(24,), (24, 30)])
def test_observations_may_be_shaped_like_the_forecast(leads):
    fc, obs = synthetic(leads=leads)
    shaped = obs.sel(time=fc[RUN] + fc[LEAD]).drop_vars("time")[::-1, ::-1]
    xr.testing.assert_identical(fc.emos.calibrate(shaped), fc.emos.calibrate(obs))


def test_model_calendars_count_their_own_days():
    fc, obs = synthetic(days=70)
    dates = {"start": "2023-01-01", "calendar": "360_day", "use_cftime": True}
    model_fc = fc.assign_coords({RUN: xr.date_range(periods=len(fc), **dates)})
    model_obs = obs.assign_coords(time=xr.date_range(periods=len(obs), freq="6h", **dates))
    pred = model_fc.emos.calibrate(model_obs)
    np.testing.assert_array_equal(pred.tn_scale, fc.emos.calibrate(obs).tn_scale)
    with pytest.raises(ValueError, match="360_day calendar"):
        model_fc.emos.calibrate(obs)


@pytest.mark.parametrize(
    ("runs", "positions"),
    [
        ("2024-02-05", [35]),
        (["2024-02-07", "2024-02-01"], [31, 37]),
        (slice("2024-02-08", None), [38, 39]),
    ],
)
def test_runs_are_chosen_by_label(runs, positions):
    fc, obs = synthetic()
    xr.testing.assert_identical(
        fc.emos.calibrate(obs, runs=runs), fc.emos.calibrate(obs).isel({RUN: positions})
    )
