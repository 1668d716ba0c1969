"""Which cases a fit takes, with what weights, and that nothing else touches it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

from gridemos.core.fitting import Pools, Regime, Status, Windows, window_means
from gridemos.core.solver import memory
from gridemos.core.solver.passes import sample_stride
from gridemos.errors import InputError
from tests.core.kernel_support import (
    DAY,
    assert_same_fits,
    daily_windows,
    fit,
    link_rows,
    scores,
    synthetic_cases,
)


def gappy_cases(runs, locations, **options):
    observed, table = synthetic_cases(runs, locations, **options)
    rng = np.random.default_rng(5)
    observed[rng.random(observed.shape) < 0.05] = 0
    observed[rng.random(observed.shape) < 0.2] = np.nan
    table[rng.random(table.shape) < 0.02] = np.nan
    return observed, table


@pytest.mark.parametrize(
    ("name", "score", "groups"),
    [("tn", "crps", 1), ("ln", "crps", 3), ("gev", "log", 1), ("tgev", "crps", 1)],
)
def test_a_fit_does_not_depend_on_its_neighbours(name, score, groups):
    observed, table = gappy_cases(100, 37, groups=groups)
    observed[:, 5], observed[:, 6] = np.nan, 2.0
    start = np.arange(70)
    stop = start + 12 + start % 19
    whole = fit(name, score, observed, table, daily_windows(100, start, stop), groups=groups)
    for window, location in np.random.default_rng(0).integers(0, (70, 37), (60, 2)):
        part = np.s_[..., start[window] : stop[window], [location]]
        alone = fit(name, score, observed[part], table[part], groups=groups)
        assert_same_fits([x[..., 0, 0] for x in alone], [x[..., window, location] for x in whole])


def test_pools_of_any_size_equal_their_cases_laid_out_as_one_site():
    observed, table = gappy_cases(30, 90)
    members = [np.arange(60), [3], [], [7, 2, 80], np.arange(20, 90), np.arange(20)]
    offsets = np.cumsum([0, *map(len, members)])
    pooled = fit("ln", "crps", observed, table, pools=Pools(offsets, np.concatenate(members)))
    for pool, chosen in enumerate(members):
        site = observed[:, chosen].reshape(-1, 1), table[..., chosen].reshape(2, -1, 1)
        assert_same_fits([x[..., [pool]] for x in pooled], fit("ln", "crps", *site))


@pytest.mark.parametrize("name", ["tn", "ln"])
def test_streaming_a_large_pool_changes_no_bit(monkeypatch, name):
    problem = *gappy_cases(20, 2000), None, Pools.regional(2000)
    held = fit(name, "crps", *problem)
    monkeypatch.setattr(memory, "HELD_ROWS", 0)
    assert_same_fits(fit(name, "crps", *problem), held)
    found = np.nanmean(
        scores(name, "crps", held.coefficients.ravel(), *problem[:2]),
        where=np.isfinite(problem[0] + problem[1].sum(0)),
    )
    assert held.score[0, 0] == pytest.approx(found, rel=1e-10)


def test_layout_precision_and_threads_change_no_bit():
    observed, table = (x.astype(np.float32) for x in gappy_cases(30, 200))
    expected = fit("tn", "crps", observed, table)
    locked = table.copy()
    locked.flags.writeable = False
    inputs = [
        (observed.astype(float), table.astype(float)),
        (observed.copy("F"), table.copy("F")),
        (observed, np.repeat(table, 2, axis=1)[:, ::2]),
        (observed.astype(">f4"), locked),
    ]
    with ThreadPoolExecutor(4) as threads:
        for found in threads.map(lambda pair: fit("tn", "crps", *pair), inputs * 3):
            assert_same_fits(found, expected)


def test_too_few_cases_are_counted_and_left_unfitted():
    observed, table = synthetic_cases(12, 4)
    observed[:2, 1], observed[:, 3] = np.nan, np.nan
    observed[0, 2], table[0, 1, 2], table[1, 2, 2] = np.inf, np.nan, np.inf
    fits = fit("tn", "crps", observed, table)
    assert fits.cases[0].tolist() == [12, 10, 9, 0]
    assert fits.status[0].tolist() == [Status.FITTED] * 2 + [Status.TOO_FEW_CASES] * 2
    assert np.isnan(fits.coefficients[..., 2:]).all()
    assert np.isnan(fits.score[:, 2:]).all()


def test_no_windows_and_no_locations():
    observed, table = synthetic_cases(12, 4)
    none = daily_windows(12, np.empty(0, int), np.empty(0, int))
    assert fit("tn", "crps", observed, table, none).coefficients.shape == (4, 0, 4)
    assert fit("tn", "crps", observed[:, :0], table[..., :0]).score.shape == (1, 0)


def test_windows_follow_their_order():
    observed, table = gappy_cases(60, 5)
    order = np.r_[0:60:2, 1:60:2]
    windows = Windows(order, [30], [60], np.arange(60) * DAY, [60 * DAY])
    expected = fit("tn", "crps", observed[1::2], table[:, 1::2])
    assert_same_fits(fit("tn", "crps", observed, table, windows), expected)


def test_max_runs_takes_the_last_runs_with_data():
    observed, table = gappy_cases(60, 6)
    fits = fit("tn", "crps", observed, table, daily_windows(60, 0, 60, max_runs=20))
    for i in range(6):
        runs = np.flatnonzero(np.isfinite(observed + table.sum(0))[:, i])[-20:]
        expected = fit("tn", "crps", observed[runs][:, [i]], table[:, runs][..., [i]])
        assert_same_fits([x[..., [i]] for x in fits], expected)


@pytest.mark.parametrize("locations", [1, 12])
def test_half_life_minimises_the_weighted_score(locations):
    observed, table = synthetic_cases(90, locations)
    windows = daily_windows(90, [0, 5], [40, 90], half_life=20)
    fits = fit("tn", "crps", observed, table, windows, Pools.regional(locations))

    def objective(x):
        each = scores("tn", "crps", x, observed[5:], table[:, 5:]).mean(1)
        return np.average(each, weights=2 ** (np.arange(85) / 20))

    best = minimize(objective, [0, 1, 1, 1], bounds=[(None, None), *[(1e-9, None)] * 3], tol=1e-12)
    assert fits.score[1, 0] == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("upper", [False, True])
def test_regimes(upper):
    observed, table = gappy_cases(40, 30)
    table[0, 0] = 5.5
    own = (table[0] >= 5.5) == upper
    shared = fit("tn", "crps", observed, table)
    split = fit("tn", "crps", np.where(own, observed, np.nan), table)
    shared.status[:] = Status.FITTED_ON_BOTH_REGIMES
    enough = split.cases >= 15
    assert 0 < enough.mean() < 1
    auto = [np.where(enough, a, b) for a, b in zip(split, shared, strict=True)]
    for training, expected in {"split": split, "shared": shared, "auto": auto}.items():
        regime = Regime(0, 5.5, upper, training)
        found = fit("tn", "crps", observed, table, regime=regime, min_split_cases=15)
        assert_same_fits(found, expected)


@pytest.mark.parametrize("locations", [5, 50])
def test_bias_leaves_the_spread_link_alone(locations):
    observed, table = gappy_cases(30, locations)
    bias, pools = np.linspace(-1, 1, locations)[None], Pools.regional(locations)
    expected = fit(
        "gev",
        "log",
        observed,
        np.stack([table[0] - bias, table[0]]),
        None,
        pools,
        rows=((0,), (1,)),
    )
    assert_same_fits(fit("gev", "log", observed, table, None, pools, bias=bias), expected)


@pytest.mark.parametrize(("max_runs", "half_life"), [(0, 0), (7, 0), (0, 5), (7, 5)])
def test_window_means(max_runs, half_life):
    _, values = gappy_cases(40, 300)
    values[0, :, 1] = np.nan
    windows = daily_windows(40, [0, 10, 3], [30, 40, 3], max_runs=max_runs, half_life=half_life)
    means, totals = window_means(values, windows)
    for window, (start, stop) in enumerate(zip(windows.start, windows.stop, strict=True)):
        usable = np.isfinite(values[:, start:stop]).all(0)
        usable &= usable[::-1].cumsum(0)[::-1] <= (max_runs or 99)
        weights = usable * 0.5 ** ((stop - np.arange(start, stop)) / (half_life or np.inf))[:, None]
        with np.errstate(invalid="ignore"):
            expected = np.nansum(values[:, start:stop] * weights, 1) / weights.sum(0)
        np.testing.assert_allclose(totals[window], weights.sum(0), rtol=1e-13)
        np.testing.assert_allclose(means[:, window], expected, rtol=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"rows": ((0,), (2,))},
        {"windows": daily_windows(12, 0, 13)},
        {"windows": daily_windows(13, 0, 12)},
        {"pools": Pools.regional(5)},
        {"pools": Pools(np.array([0, 3, 2]), np.arange(4))},
        {"regime": Regime(2, 5.0, True, "auto")},
        {"shape_bounds": (0.5, -0.5)},
    ],
)
def test_indices_out_of_range_never_reach_compiled_code(options):
    with pytest.raises(InputError, match="Found"):
        fit("tn", "crps", *synthetic_cases(12, 4), **options)


@pytest.mark.parametrize(("name", "score"), [("tn", "crps"), ("ln", "crps"), ("normal", "log")])
@pytest.mark.parametrize("groups", [1, 2])
def test_a_search_that_starts_on_a_sample_ends_at_the_minimum_of_all(
    monkeypatch, name, score, groups
):
    observed, table = gappy_cases(9, 4001, groups=groups)
    # A last run that the sample hardly sees, and in which the groups disagree.
    table[-1, -1, -40:] *= 0.01
    windows = daily_windows(9, 0, 9, half_life=4.0)
    problem = name, score, observed, table, windows, Pools.regional(4001)
    held = fit(*problem, groups=groups)
    assert held.status == Status.FITTED
    assert sample_stride(held.cases[0, 0]) > 0

    usable = np.isfinite(observed + table[[1, *link_rows(name, groups)[0]]].sum(0))
    weights = np.broadcast_to(0.5 ** (np.arange(9, 0, -1)[:, None] / 4), usable.shape)[usable]

    def mean_score(x):
        rows = link_rows(name, groups)
        each = scores(name, score, x, observed[usable], table[:, usable], rows)
        return min(np.average(each, weights=weights), 1e3)

    found = held.coefficients.ravel()
    assert held.score[0, 0] == pytest.approx(mean_score(found), rel=1e-9)
    bounds = [(None, None), *[(0, None)] * (groups + 2)]
    polished = minimize(mean_score, found, method="SLSQP", bounds=bounds, tol=1e-12)
    assert polished.fun > held.score[0, 0] - 1e-8
    monkeypatch.setattr(memory, "HELD_ROWS", 0)
    assert_same_fits(fit(*problem, groups=groups), held)


def test_a_case_outside_the_sample_can_rule_out_what_suits_the_sample():
    observed, table = synthetic_cases(1, 30_000)
    extra = np.random.default_rng(1).normal(size=observed.shape)
    observed = np.maximum(observed + extra, 0.1)
    extra[0, 20] = -40.0  # in the second row of lanes: a slope near 1 makes its mean negative
    table, rows = np.stack([*table, extra]), ((0, 2), (1,))
    fits = fit("ln", "crps", observed, table, pools=Pools.regional(30_000), rows=rows)
    each = scores("ln", "crps", fits.coefficients.ravel(), observed, table, rows)
    assert fits.status == Status.FITTED
    assert fits.score[0, 0] == pytest.approx(each.mean(), rel=1e-8)
    assert 0 < fits.coefficients[2, 0, 0] < 0.5
