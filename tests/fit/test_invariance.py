"""Results depend on the data alone: not on the future, the layout, the chunks or the scheduler."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.graph_manipulation import clone
from distributed import Client, LocalCluster

from gridemos.datasets import synthetic_stations
from gridemos.errors import GridemosWarning
from gridemos.fit import estimation
from gridemos.fit.dask import block_sizes
from gridemos.predict import parameters
from gridemos.predict.calibrate import fit_and_predict
from tests.cubes import LEAD, RUN, VARIANTS, synthetic, synthetic_grid
from tests.support import no_compute

each_variant = pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)


def both(forecast, observations, **options):
    """Coefficients and prediction in one Dataset."""
    coefs, pred = fit_and_predict(forecast, observations, **{"window": 16} | options)
    return coefs.assign(pred.rename({name: f"predicted_{name}" for name in pred}).data_vars)


def assert_same(actual, expected):
    assert (expected.predicted_status == 0).any()
    for name in expected:
        xr.testing.assert_equal(actual[name].transpose(*expected[name].dims), expected[name])


@each_variant
def test_observations_unknown_at_issue_time_change_nothing(options):
    fc, obs = synthetic_grid(days=24, leads=(0, 24, 30, 48), runs_per_day=2)
    issued = fc[RUN].values[-7]
    known_until = issued - pd.Timedelta(options.get("obs_delay", "0h"))
    changed = obs.where(obs.time <= known_until, obs * 2 + 1)
    before, after = (both(fc, o, runs=slice(issued, None), **options) for o in (obs, changed))
    assert_same(after.sel({RUN: issued}), before.sel({RUN: issued}))
    assert not after.isel({RUN: -1}).equals(before.isel({RUN: -1}))


@each_variant
def test_chunks_and_dimension_order_change_nothing(options, monkeypatch):
    fc, obs = synthetic_grid(days=22, leads=(24, 48))
    obs[5:30, 1, 2] = np.nan
    expected = both(fc, obs, **options)
    # Small budgets, so that this small cube is cut along time and space as a large one is.
    monkeypatch.setattr(block_sizes, "_BLOCK_BYTES", 3000)
    monkeypatch.setattr(block_sizes, "_CASES_A_TASK", 1500)
    fc = fc.transpose("longitude", "member", LEAD, "latitude", RUN)
    fc = fc.chunk({RUN: 12, "member": 4, "latitude": 3})
    with no_compute():
        lazy = both(fc, obs.transpose(..., "time").chunk(time=50, longitude=2), **options)
    assert all(variable.chunks for variable in lazy.values())
    assert_same(lazy.compute(), expected)


@each_variant
def test_latest_equals_the_last_run_of_the_hindcast(options):
    fc, obs = synthetic_grid(days=20, leads=(24, 48), runs_per_day=2)
    latest = both(fc.chunk({RUN: 9}), obs, runs="latest", **options).compute()
    assert_same(latest, both(fc, obs, **options).isel({RUN: [-1]}))


def test_worker_processes_give_the_same_numbers_and_warnings():
    fc, obs = synthetic_grid(days=22)
    options = {"model": "tn-ln", "threshold": 7.0, "shrinkage": 5}
    expected = both(fc, obs, **options)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    rain, gauge = synthetic_stations(quantity="rain", stations=4, days=20, leads=[6, 12, 18, 24])
    doubtful = rain.copy(data=rain.cumsum("forecast_period").values).chunk().emos.crps(gauge)
    with cluster, Client(cluster) as client:
        assert_same(both(fc.chunk({RUN: 5, "latitude": 2}), obs, **options).compute(), expected)
        with pytest.warns(GridemosWarning, match="never fall"):
            doubtful.compute()
        client.run(warnings.simplefilter, "error", GridemosWarning)
        with warnings.catch_warnings(action="ignore"), pytest.raises(GridemosWarning):
            clone(doubtful.data).compute()  # new keys, which no worker holds


def test_the_order_of_runs_and_observations_changes_nothing():
    fc, obs = synthetic(runs_per_day=2)
    rng = np.random.default_rng(0)
    shuffled = both(fc[rng.permutation(len(fc))], obs[rng.permutation(len(obs))])
    assert_same(shuffled.sortby(RUN), both(fc, obs))


@pytest.mark.parametrize("score", ["crps", "log"])
@pytest.mark.parametrize("model", ["tn", "ln", "gev"])
def test_knots_give_the_same_forecast_scaled(model, score):
    fc, obs = synthetic()
    obs[::28] = 0
    knot = 1852 / 3600
    in_knots = (fc / knot).assign_attrs(units="knots").emos.calibrate(obs, model=model, score=score)
    expected = fc.emos.calibrate(obs, model=model, score=score).emos.quantile([0.1, 0.5, 0.9])
    np.testing.assert_allclose(in_knots.emos.quantile([0.1, 0.5, 0.9]) * knot, expected, rtol=1e-5)


def test_latest_reads_only_the_runs_that_it_needs():
    fc, obs = synthetic(days=60, runs_per_day=2)
    read = []

    def note(block, block_id):
        read.append(block_id[0])
        return block

    lazy = fc.chunk({RUN: 1})
    lazy.data = lazy.data.map_blocks(note, meta=lazy.data._meta)
    lazy.emos.calibrate(obs, runs="latest").compute(scheduler="synchronous")
    assert sorted(read) == list(range(59, 120, 2))


def test_the_graph_grows_with_chunks_and_not_with_windows():
    def tasks(days):
        fc, obs = synthetic(days=days)
        return len(fc.chunk().emos.calibrate(obs.chunk()).__dask_graph__())

    assert tasks(400) == tasks(40)


@each_variant
def test_the_batches_of_a_fit_and_the_parts_of_a_prediction_change_nothing(options, monkeypatch):
    fc, obs = synthetic_grid(days=22, leads=(6, 24, 48))
    fc = xr.concat([fc, fc * 1.1], xr.DataArray([10, 100], dims="height"), combine_attrs="override")
    obs = obs.expand_dims(height=[10, 100])
    expected = both(fc, obs, **options)
    monkeypatch.setattr(estimation, "_CASES_A_CALL", 1)
    monkeypatch.setattr(parameters, "_CASES_IN_CACHE", 47)
    assert_same(both(fc, obs, **options), expected)
