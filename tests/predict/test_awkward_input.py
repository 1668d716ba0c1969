"""Awkward data gives a valid distribution or NaN with a reason; bad input gives a remedy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridemos.errors import GridemosWarning, InputError
from gridemos.predict.parameters import Outcome
from tests.cubes import LEAD, RUN, synthetic


@pytest.mark.parametrize("score", ["crps", "log"])
@pytest.mark.parametrize("model", ["tn", "ln", "gev", "tgev", "normal"])
def test_degenerate_stations_are_valid_or_flagged(model, score):
    fc, obs = synthetic(station=10)
    clean = fc.emos.calibrate(obs, model=model, score=score)
    obs[::8, 1] = 0  # half calms
    obs[:, 2] = 0
    obs[:, 3] = 4.0
    fc[..., 4] = fc[:, :, :1, 4].values  # no spread
    fc[..., 5], obs[:, 5] = 0, 0
    fc[..., 6] = np.nan
    obs[:, 7] = np.nan
    fc[::2, :, :3, 8] = np.nan
    fc[-1, ..., 9] = 0.0  # far below all training cases
    pred = fc.emos.calibrate(obs, model=model, score=score)

    xr.testing.assert_identical(pred.isel(station=0), clean.isel(station=0))
    usable = pred.status.isin([each for each in Outcome if not each.is_gap]).values
    for name in pred.drop_vars("status"):
        assert (np.isfinite(pred[name]) == usable).all()
        if name.endswith(("scale", "sdlog")):
            assert (pred[name].values[usable] > 0).all()
    assert np.isfinite(pred.emos.crps(1.0).values[usable]).all()
    assert usable[-1, 0, [1, 3, 4, 8, 9]].all()
    assert pred.status[-1, 0, 6:8].values.tolist() == [
        Outcome.FORECAST_MISSING,
        Outcome.TOO_FEW_CASES,
    ]


@pytest.mark.filterwarnings("ignore:Left out")
def test_statistics_use_the_members_that_are_present():
    fc, obs = synthetic()
    expected = fc.isel(member=slice(4)).emos.calibrate(obs)
    fc[:, :, 4], fc[:, :, 5] = np.nan, -999
    xr.testing.assert_allclose(fc.emos.calibrate(obs), expected)
    fc[-1, :, 1:] = np.nan
    assert (fc.emos.calibrate(obs).status[-1] == Outcome.TOO_FEW_MEMBERS).all()


def test_a_missing_group_is_not_trained_on_and_takes_the_mean_in_prediction():
    fc, obs = synthetic()
    fc[[-5, -1], :, 0] = np.nan
    coefs = fc.emos.fit(obs, groups="control", runs="latest")
    assert (coefs.tn_training_cases == 29).all()
    pred = fc[[-1]].emos.predict(coefs)
    assert (pred.status == Outcome.GROUP_REPLACED_BY_ENSEMBLE_MEAN).all()
    expected = coefs.tn_intercept + coefs.tn_slope.sum("group") * fc[[-1]].mean("member")
    np.testing.assert_allclose(pred.tn_location, expected)


@pytest.mark.parametrize("units", [{"units": "m s-1"}, {}])
def test_sentinels_and_negative_speeds_are_never_trained_on(units):
    fc, obs = (cube.drop_attrs(deep=False).assign_attrs(units) for cube in synthetic())
    obs[[100, 104, 108], 0] = np.nan
    expected = fc.emos.fit(obs)
    obs[[100, 104, 108], 0] = [-999, 9999, -0.5]
    with pytest.warns(GridemosWarning, match="Left out 3 of"):
        xr.testing.assert_identical(fc.emos.fit(obs), expected)
    xr.testing.assert_identical(fc.emos.fit(obs.chunk()).compute(), expected)


def test_a_window_that_can_never_fill_warns():
    fc, obs = synthetic()
    with pytest.warns(GridemosWarning, match="holds 5 cases and the model needs 10"):
        assert (fc.emos.calibrate(obs, window=5).status == Outcome.TOO_FEW_CASES).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fc, obs: (fc.rename(member="draw"), obs), r"'draw': 6.*set_axes\(member="),
        (lambda fc, obs: (fc.rename(member="ens_nr"), obs), "No ensemble member"),
        (lambda fc, obs: (obs, fc), "not swapped"),
        (lambda fc, obs: (fc, fc), "observations have 6 members"),
        (lambda fc, obs: (fc, obs.assign_coords(time=obs.time + pd.Timedelta("1h"))),
         "No overlap in time.*2024-01-02T00:00.*2024-01-01T01:00"),
        (lambda fc, obs: (fc[[0, 1, 1]], obs), "duplicate times.*2024-01-02.*drop_duplicates"),
        (lambda fc, obs: (fc, obs[[0, 4, 4]]), "duplicate times in the observations"),
        (lambda fc, obs: (fc[:, [0, 0]], obs), "duplicate times along 'step'"),
        (lambda fc, obs: (fc.assign_coords({LEAD: [24]}), obs), "no units.*lead_units"),
        (lambda fc, obs: (fc.isel({LEAD: 0}, drop=True), obs), "no lead.*set_axes"),
        (lambda fc, obs: (fc.assign_coords(valid_time=fc[RUN]), obs), "is not 'valid_time'"),
        (lambda fc, obs: (fc[:0], obs), "empty"),
        (lambda fc, obs: (fc, obs.to_pandas()), "open_observations"),
        (lambda fc, obs: (fc, obs.assign_attrs(units="K")), "K"),
        (lambda fc, obs: (fc.assign_attrs(units="degC"), obs), "model='normal'"),
    ],
)  # fmt: skip
def test_bad_cubes_are_explained(change, message):
    fc, obs = change(*synthetic())
    with pytest.raises(InputError, match=message):
        fc.emos.calibrate(obs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "tn-ln"}, "threshold="),
        ({"threshold": 5}, "no effect"),
        ({"model": "gamma"}, "Choose a family"),
        ({"model": "tn-tn", "threshold": 5}, "two different"),
        ({"groups": ["a", "b"]}, "2 labels for the 6 members"),
        ({"groups": {0: "a", 9: "b"}}, r"names the members \[0, 9\]"),
        ({"groups": "controls"}, "'control'"),
        ({"window": 0}, "at least 1"),
        ({"window": "30D"}, "whole number"),
        ({"window": None}, "own outcome"),
        ({"obs_delay": 6}, "with its unit"),
        ({"obs_delay": "-6h"}, "zero or more"),
        ({"pooling": "global"}, "'regional'"),
        ({"pooling": "neighbourhood"}, "pooling='nearest'"),
        ({"pooling": "nearest"}, "latitude and longitude"),
        ({"pooling": "labels"}, "go together"),
        ({"pooling": "labels", "pool_labels": "land"}, "coordinate 'land'"),
        ({"runs": "2030-01-01"}, "no run at 2030"),
        ({"runs": "newest"}, "'latest'"),
        ({"runs": slice("2024-13", None)}, "not understood"),
        ({"runs": slice("2025", None)}, "no run from 2025"),
        ({"half_life": -1}, "positive"),
        ({"shape_bounds": (0.3, 0.1)}, "low <= high"),
        ({"predictors": "altitude"}, "neither a numeric coordinate"),
        ({"preset": "best"}, "'recommended'"),
    ],
)
def test_bad_options_are_explained(options, message):
    fc, obs = synthetic()
    with pytest.raises(InputError, match=message):
        fc.emos.calibrate(obs, **options)


def test_a_misspelt_option_is_named():
    fc, obs = synthetic()
    with pytest.raises(TypeError, match="Did you mean 'window'"):
        fc.emos.fit(obs, windows=20)
