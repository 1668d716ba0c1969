import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gridemos.datasets import synthetic_grid
from gridemos.errors import GridemosWarning, InputError
from gridemos.forecast import products
from gridemos.verification import scores
from gridemos.verification.comparisons import climatology as module
from gridemos.verification.comparisons.climatology import climatology
from tests.forecast.predictions import named_stations
from tests.support import no_compute

RUN, LEAD = "forecast_reference_time", "forecast_period"
DAY, HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")


@pytest.fixture(scope="module")
def archive():
    """Two runs a day in no order, with runs and observations missing."""
    forecast, observed = named_stations(stations=3, days=14, leads=(0, 24, 30), runs_per_day=2)
    rng = np.random.default_rng(0)
    observed = observed.copy(data=np.where(rng.random(observed.shape) < 0.35, np.nan, observed))
    return forecast.isel({RUN: rng.permutation(forecast.sizes[RUN])[:23]}), observed


def by_the_rule(runs, observed, run, lead, delay, window, unit):
    """The window's observations from a frame of time × pooled stations."""
    days = [run - back * DAY for back in range(1, 40) if lead + delay <= back * DAY]
    days = [day for day in (days[:window] if unit == "days" else days) if day in runs]
    found = observed.reindex([day + lead for day in days]).dropna(how="all")[:window].to_numpy()
    return np.sort(found[~np.isnan(found)])


@pytest.mark.parametrize("pooling", ["local", "regional"])
@pytest.mark.parametrize(("unit", "delay"), [("days", 0), ("runs", 3)])
def test_members_follow_the_time_rule(archive, pooling, unit, delay, monkeypatch):
    forecast, observed = archive
    options = {"window": 4, "window_unit": unit, "pooling": pooling, "obs_delay": f"{delay}h"}
    found = climatology(forecast, observed, **options).compute()
    frame = observed.to_pandas().iloc[:, [1] if pooling == "local" else slice(None)]
    runs = forecast[RUN].values
    for (i, run), (j, hours) in ((r, h) for r in enumerate(runs) for h in enumerate((0, 24, 30))):
        members = found.values[i, j, 1]
        expected = by_the_rule(runs, frame, run, hours * HOUR, delay * HOUR, 4, unit)
        assert_array_equal(np.sort(members[~np.isnan(members)]), expected)

    monkeypatch.setattr(module, "_BLOCK_VALUES", 40)
    monkeypatch.setattr(module, "_SHARED_BLOCK_VALUES", 200)
    with no_compute():
        small = climatology(forecast.T.chunk({RUN: 9}), observed.chunk(station=2), **options)
    assert len(small.chunksizes[RUN]) > 2
    xr.testing.assert_identical(small.transpose(*found.dims).compute(), found)


@pytest.mark.parametrize("pooling", ["local", "regional"])
def test_one_site_and_one_lead(archive, pooling):
    forecast, observed = archive
    part = {"station": 1, LEAD: 2}
    alone = climatology(forecast[part], observed.isel(station=1), window=5, pooling=pooling)
    xr.testing.assert_equal(alone, climatology(forecast, observed, window=5)[part])


def test_shared_members_score_as_copied_ones_do(archive):
    forecast, observed = archive
    shared = climatology(forecast, observed, window=4, pooling="regional")
    copied = shared.copy(data=np.array(shared))
    for score in (scores.crps, scores.rank, lambda f, y: scores.twcrps(f, y, [3, 6])):
        xr.testing.assert_identical(score(shared, observed).compute(), score(copied, observed))
    xr.testing.assert_identical(products.median(shared).compute(), products.median(copied))


def test_a_regional_climatology_is_never_copied_to_each_location():
    forecast, observed = synthetic_grid(shape=(40, 50), days=12, members=2)
    shared = climatology(forecast, observed, window=10, pooling="regional")
    score = scores.crps(shared, observed)
    tracemalloc.start()
    assert score.compute(scheduler="synchronous")[2:].notnull().any()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < shared[0].nbytes / 10


def test_raw_and_climatology_match_the_reference(gefs, shared):
    forecast, observed = gefs
    runs = pd.to_datetime(pd.read_csv(shared / "reference/gefs_24h_windows.csv").iloc[:, 0])
    forecast = forecast.sel({LEAD: [24]})
    for ensemble, expected in ((forecast, 0.8304), (climatology(forecast, observed), 0.5923)):
        score = scores.crps(ensemble, observed).sel({RUN: runs.to_numpy()}).values
        assert_allclose(score.mean(), expected, atol=5e-5)


@pytest.mark.parametrize(
    "options",
    [{"window": None}, {"window": 0}, {"pooling": "x"}, {"window_unit": "x"}, {"obs_delay": "-1h"}],
)
def test_bad_options_are_refused(archive, options):
    with pytest.raises(InputError, match=next(iter(options))):
        climatology(*archive, **options)


def test_a_single_run_has_no_climatology(archive):
    forecast, observed = archive
    with pytest.warns(GridemosWarning, match="climatology is empty"):
        assert climatology(forecast.isel({RUN: 0}), observed).isnull().all()
