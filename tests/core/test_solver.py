"""The fits are minima: against SciPy on the NumPy formulas, known truth, and reference values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

from gridemos.core.fitting import Pools, Status, Windows
from gridemos.core.registry import FAMILIES
from gridemos.core.statistics import reduce_members
from tests.benchmarks.baseline import fit_with_scipy
from tests.core.kernel_support import (
    MODELS,
    daily_windows,
    degenerate_cases,
    fit,
    link_rows,
    links,
    scores,
    synthetic_cases,
)


def polished(name, score, coefficients, observed, table, rows=None, groups=1):
    """The mean score after SciPy has searched on from these coefficients."""
    family, (centre_rows, spread_rows) = FAMILIES[name], rows or link_rows(name)
    bounds = [(None, None)] * (1 + len(centre_rows))
    if family.links.nonnegative_slopes:
        bounds[1 : 1 + groups] = [(0, None)] * groups
    bounds += (
        [(1e-7, None)] + [(0, None)] * len(spread_rows) + [(-0.5, 0.5)] * family.links.has_shape
    )

    def objective(x):
        return min(scores(name, score, x, observed, table, rows).mean(), 1e3)

    return minimize(objective, coefficients, method="SLSQP", bounds=bounds, tol=1e-12).fun


@pytest.mark.parametrize(("name", "score"), MODELS)
def test_scipy_cannot_improve_a_fit(name, score):
    observed, table = synthetic_cases(30, 4)
    fits = fit(name, score, observed, table)
    assert (fits.status == Status.FITTED).all()
    found = scores(name, score, fits.coefficients[:, 0], observed, table).mean(0)
    np.testing.assert_allclose(fits.score[0], found, rtol=1e-9)
    for i in range(4):
        best = polished(name, score, fits.coefficients[:, 0, i], observed[:, i], table[..., i])
        assert found[i] < best + 1e-7


@pytest.mark.parametrize(("name", "score"), [("tn", "crps"), ("ln", "crps"), ("gev", "log")])
@pytest.mark.parametrize("runs", [80, 700])
def test_groups_and_further_predictors(name, score, runs):
    observed, table = synthetic_cases(runs, 2, groups=4)
    table = np.concatenate(
        [table, [np.random.default_rng(2).normal(size=observed.shape) - observed]]
    )
    rows = (2, 3, 4, 5, 6), (0, 1)
    fits = fit(name, score, observed, table, groups=4, rows=rows)
    assert (fits.status == Status.FITTED).all()
    assert (fits.coefficients[5] < 0).all()
    for i in range(2):
        best = polished(
            name, score, fits.coefficients[:, 0, i], observed[:, i], table[..., i], rows, 4
        )
        assert fits.score[0, i] == pytest.approx(best, abs=1e-6)


def test_fifty_distinct_members():
    observed, table = synthetic_cases(200, 1, groups=50)
    fits = fit("tn", "crps", observed, table, groups=50)
    best = fit_with_scipy("tn", observed[:, 0], table[2:, :, 0].T, table[1, :, 0], ftol=1e-14)
    assert fits.status == Status.FITTED
    assert fits.score[0, 0] == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize(("name", "score"), MODELS)
def test_known_coefficients_are_recovered(name, score):
    family = FAMILIES[name]
    truth = [0.6, 0.8, 0.7, 0.3, 0.12][: 4 + family.links.has_shape]
    _, table = synthetic_cases(100, 500)
    levels = np.random.default_rng(3).random(table.shape[1:])
    observed = family.distribution.quantile(
        levels, *family.links.parameters(*links(name, truth, table))[0]
    )
    fits = fit(name, score, observed, table, pools=Pools.regional(500))
    assert fits.status == Status.FITTED
    np.testing.assert_allclose(fits.coefficients.ravel(), truth, rtol=0.08, atol=0.02)


@pytest.mark.parametrize(("name", "score"), MODELS)
def test_degenerate_windows_give_valid_fits(name, score):
    for kind, (observed, table) in degenerate_cases(16).items():
        fits = fit(name, score, observed, table)
        assert np.isin(fits.status, [Status.FITTED, Status.NOT_CONVERGED]).all(), kind
        assert np.isfinite(fits.coefficients).all(), kind
        assert (fits.coefficients[2] > 0).all(), kind
        assert (fits.coefficients[3] >= 0).all(), kind
        assert (
            not FAMILIES[name].links.parameters(*links(name, fits.coefficients, table))[1].any()
        ), kind
        if (name, score) != ("ln", "log"):
            found = scores(name, score, fits.coefficients, observed, table).mean(0)
            np.testing.assert_allclose(fits.score[0], found, rtol=1e-5, atol=1e-8, err_msg=kind)
        if kind in ("only calms", "constant observations", "constant forecasts", "zero spread"):
            assert (fits.status == Status.FITTED).all(), kind


@pytest.mark.parametrize(("name", "score"), [("ln", "crps"), ("ln", "log"), ("tgev", "log")])
def test_calms_that_press_on_the_edge_of_the_domain_do_not_stall_the_search(name, score):
    observed, table = synthetic_cases(40, 200, groups=3)
    fits = fit(name, score, np.maximum(observed - 3, 0), table, groups=3)
    assert np.mean(fits.status == Status.FITTED) > 0.98
    found = links(name, fits.coefficients, table, link_rows(name, 3))
    assert not FAMILIES[name].links.parameters(*found)[1].any()


def test_collinear_members_score_as_one():
    observed, table = synthetic_cases(30, 40)
    copies = fit("tn", "crps", observed, table, groups=3, rows=((0, 0, 0), (1, 1)))
    assert (copies.status == Status.FITTED).all()
    np.testing.assert_allclose(copies.score, fit("tn", "crps", observed, table).score, rtol=1e-7)


def test_overflowing_data_fail_alone():
    observed, table = synthetic_cases(30, 3)
    observed[:, 1] *= 1e300
    fits = fit("tn", "crps", observed, table)
    assert fits.status[0].tolist() == [Status.FITTED, Status.FAILED, Status.FITTED]
    assert np.isnan(fits.coefficients[:, 0, 1]).all()


@pytest.mark.parametrize(("name", "score"), MODELS)
@pytest.mark.parametrize("factor", [3600 / 1852, 1e-9, 1e9])
def test_a_change_of_units_scales_the_fit(name, score, factor):
    observed, table = synthetic_cases(30, 50)
    observed[3] = 0
    plain = fit(name, score, observed, table)
    scaled = fit(name, score, observed * factor, table * [[[factor]], [[factor**2]]])
    units = np.array([factor, 1, factor ** FAMILIES[name].links.spread_power, 1, 1])
    found = scaled.coefficients / units[: len(plain.coefficients), None, None]
    np.testing.assert_allclose(found, plain.coefficients, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["tn", "ln", "gev", "normal", "tgev"])
@pytest.mark.parametrize("offset", [273.15, 1e5])
def test_data_far_from_zero(name, offset):
    observed, table = synthetic_cases(60, 20)
    far_table, rows = np.stack([table[0] + offset, table[1]]), ((0,), (1,))
    far = fit(name, "crps", observed + offset, far_table, rows=rows)
    near = fit(
        "gev" if FAMILIES[name].links.has_shape else "normal", "crps", observed, table, rows=rows
    )
    assert (far.status == Status.FITTED).all()
    np.testing.assert_allclose(far.score, near.score, rtol=5e-3 if name == "ln" else 1e-7)


@pytest.mark.parametrize("bounds", [(-0.1, 0.05), (0, 0), (0.4, 0.4), (-0.9, -0.9)])
def test_shape_keeps_to_its_bounds(bounds):
    fits = fit("gev", "log", *synthetic_cases(30, 40), shape_bounds=bounds)
    assert (fits.status == Status.FITTED).all()
    assert (fits.coefficients[4].min(), fits.coefficients[4].max()) == pytest.approx(bounds)


@pytest.fixture(scope="module")
def gefs_windows(gefs, shared):
    forecast, observations = gefs
    reference = pd.read_csv(shared / "reference/gefs_24h_windows.csv", parse_dates=[0])
    at_midnight = forecast.forecast_reference_time.dt.hour == 0
    forecast = forecast.sel(forecast_period=24, forecast_reference_time=at_midnight)
    runs, day = forecast.forecast_reference_time.values, np.timedelta64(1, "D")
    issued = reference.forecast_reference_time.values.astype(runs.dtype)
    ends = np.searchsorted(runs, [issued - 30 * day, issued])
    windows = Windows(np.arange(len(runs)), *ends, runs.astype(int), issued.astype(int))
    table = reduce_members(forecast.values.astype(float), 1, [0] * 21, 1)[..., None]
    observed = observations.reindex(time=runs + day).values.astype(float)[:, None]
    return reference, observed, table, windows


@pytest.mark.parametrize("name", ["tn", "ln"])
def test_gefs_windows_reach_the_best_known_score(gefs_windows, name):
    reference, *problem = gefs_windows
    fits = fit(name, "crps", *problem)
    np.testing.assert_array_equal(fits.cases[:, 0], reference.training_cases)
    assert (fits.status == Status.FITTED).all()
    assert np.mean(abs(fits.score[:, 0] / reference[f"{name}_best"] - 1) < 1e-4) >= 0.995
    assert fits.score.mean() <= reference[f"{name}_ensemblemos"].mean()


def test_gefs_gev_likelihood_is_no_worse_than_scipy(gefs_windows):
    _, observed, table, windows = gefs_windows
    found = fit("gev", "log", observed, table, windows).score[:, 0]
    for window in range(0, len(found), 6):
        runs = slice(windows.start[window], windows.stop[window])
        x, mean = observed[runs, 0], table[0, runs, 0]
        usable = np.isfinite(x + mean)
        best = fit_with_scipy("gev", x[usable], mean[usable, None], mean[usable])
        assert found[window] <= best.fun + 1e-7


@pytest.mark.parametrize(("name", "ensemblemos"), [("tn", 0.958874), ("ln", 0.962175)])
def test_uwme_distinct_members(uwme, name, ensemblemos):
    forecast, observations = uwme
    table = reduce_members(forecast.values.astype(float), 0, range(8), 8)
    rows = tuple(range(2, 10)), (1,)
    fits = fit(
        name, "crps", observations.values, table, None, Pools.regional(2), groups=8, rows=rows
    )
    assert (fits.cases, fits.status) == (62, Status.FITTED)
    assert 0.99 * ensemblemos < fits.score <= ensemblemos + 5e-7


def test_mogreps_regional_optimum(shared):
    def load(folder):
        paths = sorted((shared / "data/mogreps" / folder).glob("*.nc"))
        return np.array([xr.load_dataset(path).wind_speed.values for path in paths])

    table = reduce_members(load("forecast"), 1, [0] * 12, 1).reshape(2, 3, -1)
    observed = load("truth").reshape(3, -1)
    fits = fit("tn", "crps", observed, table, daily_windows(3, 0, 3), Pools.regional(40_000))
    assert (fits.cases, fits.status) == (120_000, Status.FITTED)
    assert fits.score[0, 0] == pytest.approx(0.503180, abs=1e-6)
    np.testing.assert_allclose(fits.coefficients.ravel(), [-0.537, 1.101, 0.174, 0.945], atol=1e-3)


@pytest.mark.parametrize("name", ["gev", "tgev"])
@pytest.mark.parametrize("calms", [0.7, 0.9])
def test_a_spread_near_its_floor_survives_the_change_of_precision(name, calms):
    observed, table = synthetic_cases(30, 200, seed=5)
    observed[np.random.default_rng(0).random(observed.shape) < calms] = 0
    # A few windows in a thousand have no minimum that the search can settle in.
    assert (fit(name, "log", observed, table).status != Status.FITTED).mean() <= 0.01


def test_a_large_pool_of_mostly_calms_keeps_its_spread():
    observed, table = synthetic_cases(100, 320, seed=4)
    observed[:76] = 0
    fits = fit("tn", "crps", observed, table, pools=Pools.regional(320))
    best = polished("tn", "crps", np.array([-1.0, 0.1, 1.0, 0.1]), observed, table)
    assert fits.score[0, 0] < best + 1e-6
