"""What an array means is worked out where it enters, and not again at every step."""

import sys
from collections import Counter

import numpy as np
import pytest

import gridemos
from gridemos.cube.axes import find_axes
from gridemos.cube.pairing import time_dependence
from gridemos.errors import InputError
from tests.cubes import LEAD, RUN, synthetic

LOOK_UPS = ("find_axes", "find_time_names", "find_member", "cases_of", "_read_quantity")


def look_ups_during(call):
    counts = Counter()

    def count(frame, event, _):
        if event == "call" and frame.f_code.co_name in LOOK_UPS:
            counts[frame.f_code.co_name] += 1

    sys.setprofile(count)
    try:
        call()
    finally:
        sys.setprofile(None)
    return counts


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("options", [{}, {"runs": "latest", "shrinkage": 5, "site_bias": True}])
def test_calibrate_describes_the_forecast_once(options, lazy):
    fc, obs = synthetic(leads=(24, 48))
    fc = fc.chunk({RUN: 10}) if lazy else fc
    fc.emos.calibrate(obs, **options)  # counting would slow the compiler down
    counts = look_ups_during(lambda: fc.emos.calibrate(obs, **options))
    assert counts["find_axes"] == counts["cases_of"] == 1
    assert counts.total() <= 11


def test_how_a_predictor_depends_on_time():
    fc, obs = synthetic(leads=(24, 48))
    axes, field = find_axes(fc), obs.isel(time=0, drop=True)
    date, lead = {"time": obs.time.values[0]}, {LEAD: np.timedelta64(0, "h")}
    for expected, fields in {
        "static": [field, field.assign_coords(date)],
        "undated": [field.assign_coords(lead), field.expand_dims(member=3)],
        "varying": [obs, fc, field.assign_coords(date | lead), fc.isel({RUN: 0}, drop=True)],
    }.items():
        assert [time_dependence(each, axes) for each in fields] == [expected] * len(fields)


@pytest.mark.parametrize(
    "as_forecast",
    [lambda f: f.assign_coords({LEAD: np.timedelta64(0, "h")}), lambda f: f.expand_dims(member=3)],
    ids=["lead", "members"],
)
def test_an_undated_predictor_serves_its_runs_but_no_store_keeps_it(as_forecast, tmp_path):
    fc, obs = synthetic(days=20)
    field, store = obs.isel(time=0, drop=True), tmp_path / "store"
    options = {"pooling": "regional", "window": 10}
    given = {"predictors": {"cloud": as_forecast(field)}} | options
    expected = fc.emos.calibrate(obs, predictors={"cloud": field}, **options)
    np.testing.assert_allclose(fc.emos.calibrate(obs, **given).tn_location, expected.tn_location)
    gridemos.update(store, fc[:-1], obs, **given)
    with pytest.raises(InputError, match="cloud"):
        gridemos.update(store, fc[-1:])
