import numpy as np
import pytest
import scoringrules
import xarray as xr
from distributed import Client
from scipy import stats

from gridemos.errors import InputError
from gridemos.forecast.predictive import distribution
from gridemos.verification import cases
from gridemos.verification.summaries import histograms, percentiles
from gridemos.verification.verify import verify
from tests.support import no_compute


def test_scores_of_a_distribution_agree_with_scipy(drawn):
    prediction, _, observed = drawn()
    meanlog, sdlog, y = prediction.ln_meanlog.values, prediction.ln_sdlog.values, observed.values
    law = stats.lognorm(sdlog, scale=np.exp(meanlog))
    scores = verify(prediction, observed, thresholds=[6, 4], coverage=0.9, bins=5)
    lower, upper = law.interval(0.9)
    shares = np.histogram(law.cdf(y), 5, (0, 1))[0] / y.size
    test = stats.kstest(law.cdf(y).ravel(), "uniform")
    expected = {
        "cases": y.size,
        "crps": scoringrules.crps_lognormal(y, meanlog, sdlog).mean(),
        "mae": np.abs(law.median() - y).mean(),
        "rmse": np.sqrt(np.mean((law.mean() - y) ** 2)),
        "bias": np.mean(law.mean() - y),
        "coverage": np.mean((lower <= y) & (y <= upper)),
        "width": np.mean(upper - lower),
        "pit_histogram": shares,
        "reliability_index": np.abs(shares - 0.2).sum(),
        "ks_statistic": test.statistic,
        "ks_p_value": test.pvalue,
        "brier_score": [np.mean((law.sf(t) - (y > t)) ** 2) for t in (4, 6)],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(scores[name], value, rtol=1e-8, err_msg=name)
    in_bin = (law.sf(4) >= 0.3) & (law.sf(4) < 0.4)
    point = scores.sel(threshold=4).isel(probability_bin=3)
    assert point.observed_frequency == pytest.approx(np.mean(y[in_bin] > 4))
    assert point.forecast_probability == pytest.approx(law.sf(4)[in_bin].mean())
    assert point.probability_share == pytest.approx(in_bin.mean())
    assert (scores.crps.units, scores.coverage.units) == ("m s-1", "1")


def test_scores_of_an_ensemble_agree_with_direct_sums(drawn):
    _, ensemble, observed = drawn()
    x, y = ensemble.values, observed.values
    scores = verify(ensemble, observed)
    levels = np.percentile(y, [90, 95, 99])
    chained = [(np.maximum(y, t), np.maximum(x, t)) for t in levels]
    expected = {
        "threshold": levels,
        "crps": scoringrules.crps_ensemble(y, x, estimator="nrg").mean(),
        "twcrps": [scoringrules.crps_ensemble(*each, estimator="nrg").mean() for each in chained],
        "mae": np.abs(np.median(x, axis=-1) - y).mean(),
        "coverage": np.mean((x.min(-1) <= y) & (y <= x.max(-1))),
        "width": np.ptp(x, axis=-1).mean(),
        "rank_histogram": np.bincount((x < y[..., None]).sum(-1).ravel()) / y.size,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(scores[name], value, rtol=1e-8, err_msg=name)
    assert scores.coverage.nominal_coverage == 0.8
    assert scores["rank"].values.tolist() == list(range(1, 11))


@pytest.mark.parametrize(
    ("family", "parameters", "law"),
    [
        ("tn", {"location": 1.0, "scale": 2.0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("ln", {"meanlog": 1.0, "sdlog": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ("gev", {"location": 8.0, "scale": 1.5, "shape": 0.1}, stats.genextreme(-0.1, 8, 1.5)),
    ],
)
def test_draws_from_the_model_have_uniform_pit_and_nominal_coverage(cube, family, parameters, law):
    observed = cube(law.rvs((400, 50), random_state=1))
    fields = {name: 0 * observed.drop_attrs(deep=False) + v for name, v in parameters.items()}
    prediction = distribution(family, units="m s-1", **fields)
    scores = verify(prediction, observed, coverage=0.8)
    assert scores.coverage == pytest.approx(0.8, abs=0.01)
    np.testing.assert_allclose(scores.pit_histogram, 0.1, atol=0.008)
    assert scores.ks_p_value > 0.01
    assert verify(prediction, observed.copy(data=1.05 * observed.values)).ks_p_value < 1e-4


def test_negative_wind_is_counted_and_calm_is_not(drawn, cube):
    _, ensemble, observed = drawn()
    location = observed.drop_attrs(deep=False) / 2
    prediction = distribution("gev", units="m s-1", location=location, scale=1.0, shape=0.0)
    below = stats.gumbel_r(location.values).cdf(0)
    scores = verify(prediction, observed)
    assert scores.negative_probability == pytest.approx(below.mean())
    assert scores.max_negative_probability == pytest.approx(below.max())
    calm = cube(np.zeros(ensemble.shape, "f4"))
    assert verify(calm, observed).max_negative_probability == 0


@pytest.mark.parametrize("kind", [0, 1])
def test_missing_cases_are_left_out_and_an_empty_cell_is_nan(drawn, kind):
    *forecasts, observed = drawn()
    forecast = forecasts[kind]
    gappy = observed.where((observed.station != "s0") & (observed.time < observed.time[50]))
    late = forecast.where(forecast.time >= forecast.time[10])
    scores = verify(late, gappy, keep="station", thresholds=5)
    expected = verify(forecast.isel(time=slice(10, 50)), observed, keep="location", thresholds=5)
    assert scores.lost_cases.values.tolist() == [0, 10, 10, 10, 10]
    counts = [
        "lost_cases",
        "lost_cases_by_reason",
        "losses_matter",
        "obs_rounding",
        "masked_members",
    ]
    scores, expected = (each.drop_vars(counts, errors="ignore") for each in (scores, expected))
    xr.testing.assert_allclose(scores.drop_sel(station="s0"), expected.drop_sel(station="s0"))
    empty = scores.sel(station="s0")
    assert empty.cases == 0
    assert all(values.isnull().all() for values in empty.drop_vars("cases").values())


def test_a_weight_counts_as_repeats_and_goes_by_label(drawn):
    prediction, _, observed = drawn()
    weights = xr.DataArray([np.nan, 0, 0, 1, 3], {"station": ["s4", "s3", "s2", "s1", "s0"]})
    each = verify(prediction, observed, keep="station", thresholds=5)
    scores = verify(prediction, observed, weights=weights, thresholds=5)
    assert scores.cases == 120
    for name in ("crps", "twcrps", "coverage", "pit_histogram"):
        np.testing.assert_allclose(scores[name], (3 * each[name][0] + each[name][1]) / 4)


@pytest.mark.parametrize(("kind", "keep"), [(0, "station"), (0, ("time", "station")), (1, ())])
def test_dask_is_lazy_and_gives_the_same(drawn, kind, keep):
    *forecasts, observed = drawn()
    forecast = forecasts[kind]
    observed = observed.where(observed < 8).round(0)
    with no_compute():
        lazy = verify(forecast.chunk(time=25, station=2), observed.chunk(time=7), keep=keep)
    assert all(values.chunks is not None for values in lazy.values())
    expected = verify(forecast, observed, keep=keep)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-11)
    assert lazy.cases.dtype == expected.cases.dtype


def test_many_observations_are_read_twice_rather_than_held(drawn, monkeypatch):
    prediction, _, observed = drawn()
    monkeypatch.setattr(percentiles, "MOST_VALUES_HELD", 0)
    reads, blocks = [], observed.chunk(time=20).data
    blocks = blocks.map_blocks(lambda block: reads.append(1) or block, meta=blocks._meta)
    with no_compute():
        lazy = verify(prediction.chunk(time=25, station=2), observed.copy(data=blocks))
    xr.testing.assert_allclose(lazy.compute(), verify(prediction, observed), rtol=1e-11)
    assert len(reads) == 2 * 3


def test_observations_that_a_cluster_holds_are_not_read_again(drawn, monkeypatch):
    prediction, _, observed = drawn()
    monkeypatch.setattr(percentiles, "MOST_VALUES_HELD", 0)
    with Client(
        processes=False, n_workers=1, dashboard_address="127.0.0.1:0", protocol="inproc://"
    ):
        scores = verify(prediction, observed.chunk(time=30).persist()).compute()
    xr.testing.assert_allclose(scores, verify(prediction, observed), rtol=1e-11)


def test_large_arrays_in_memory_go_by_blocks_and_give_the_same(drawn, monkeypatch):
    _, ensemble, observed = drawn()
    expected = verify(ensemble, observed, keep="station")
    monkeypatch.setattr(cases, "BLOCK_CASES", 70)
    scores = verify(ensemble.transpose(), observed, keep="station")
    assert not scores.chunks
    xr.testing.assert_allclose(scores, expected, rtol=1e-11)


@pytest.mark.filterwarnings("ignore:Left out")
def test_rank_histogram_stays_flat_when_members_are_missing(drawn):
    _, ensemble, observed = drawn(days=400, stations=50)
    draw = np.random.default_rng(1).random(ensemble.shape)
    scores = verify(ensemble.where(draw > 0.2).where(draw < 0.9, -999), observed)
    np.testing.assert_allclose(scores.rank_histogram, 0.1, atol=0.008)
    assert scores.ks_p_value > 0.01


@pytest.mark.parametrize("bins", [2, 7, 12, 40])
def test_a_rank_is_shared_among_the_bins_that_it_overlaps(bins):
    rng = np.random.default_rng(bins)
    present = rng.integers(1, 12, (3, 50)).astype(float)
    rank, weights = 1 + np.floor(rng.random((3, 50)) * (present + 1)), rng.random((3, 50))
    edges = np.linspace(0, 1, bins + 1)[:, None, None]
    below = (np.clip(edges * (present + 1) - rank + 1, 0, 1) * weights).sum(axis=-1)
    found = histograms.rank_histogram(rank, present, weights, bins)
    np.testing.assert_allclose(found, np.diff(below, axis=0).T, atol=1e-12)


def test_ks_from_fine_bins_is_within_one_bin(drawn, monkeypatch):
    prediction, _, observed = drawn(days=400, stations=20)
    exact = verify(prediction, observed)
    monkeypatch.setattr(histograms, "_FINE_BINS_IN_ALL", 1)
    assert 0 < exact.ks_statistic - verify(prediction, observed).ks_statistic < 1 / 1024


@pytest.mark.parametrize("size", [10, 30, 1000])
def test_ks_p_values_of_a_map_are_close_to_exact(size):
    distance = np.linspace(0.3, 2, 20) / np.sqrt(size)
    found = histograms.ks_p_value(distance, np.full(20, size), cells=10**6)
    np.testing.assert_allclose(found, stats.kstwo.sf(distance, size), atol=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_percentiles_are_exact_or_close_and_never_depend_on_chunks(seed, monkeypatch):
    rng, levels = np.random.default_rng(seed), [0, 10, 50, 99, 100]
    values = xr.Variable("x", np.r_[rng.normal(2, 3, 20_000), np.zeros(900), np.nan])
    expected = np.nanpercentile(values, levels)
    np.testing.assert_allclose(percentiles.percentiles(values, levels, "p"), expected, rtol=1e-12)
    monkeypatch.setattr(percentiles, "MAX_BINS", 2000)
    coarse = percentiles.percentiles(values, levels, "p")
    np.testing.assert_allclose(coarse, expected, atol=0.02)
    np.testing.assert_array_equal(percentiles.percentiles(values.chunk(777), levels, "p"), coarse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "member"}, "keep names 'member'"),
        ({"coverage": 90}, "between 0 and 1"),
        ({"bins": 1}, "at least 2"),
        ({"thresholds": [1, np.nan]}, "finite numbers"),
        ({"weights": np.ones(5)}, "must be a DataArray"),
        ({"weights": xr.DataArray([1, 1, 1, 1, -1], dims="station")}, "not negative"),
        ({"weights": xr.DataArray([1], {"station": ["s0"]})}, "lacks 4"),
    ],
)
def test_bad_options_are_refused(drawn, options, message):
    _, ensemble, observed = drawn()
    with pytest.raises(InputError, match=message):
        verify(ensemble, observed, **options)
