import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gridemos.errors import InputError
from gridemos.forecast import products
from gridemos.forecast.predictive import distribution
from tests.forecast.predictions import named_stations, switching_prediction
from tests.support import no_compute

RUN, LEAD, MEMBER = "forecast_reference_time", "forecast_period", "realization"

VERBS = {
    "cdf": lambda f: products.cdf(f, 4),
    "exceedance": lambda f: products.exceedance(f, [3, 8]),
    "quantile": lambda f: products.quantile(f, [0.1, 0.9]),
    "interval": lambda f: products.interval(f, [0.5, 0.8]),
    "mean": products.mean,
    "median": products.median,
    "std": products.std,
}


@pytest.fixture(scope="module")
def raw():
    forecast = named_stations(stations=4, days=12, members=7)[0].round(1)
    forecast[{RUN: 3, "station": 1}] = np.nan
    forecast[{RUN: 4, MEMBER: [2, 5]}] = np.nan
    crs = xr.Variable((), 0, {"grid_mapping_name": "latitude_longitude"})
    return forecast.assign_coords(crs=crs).assign_attrs(grid_mapping="crs", units="m s-1")


@pytest.fixture(scope="module")
def prediction(raw):
    return switching_prediction(raw)


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
@pytest.mark.parametrize("kind", ["raw", "prediction"])
def test_labelled_lazy_and_independent_of_layout(verb, kind, request):
    forecast = request.getfixturevalue(kind)
    eager = verb(forecast)
    assert isinstance(eager.data, np.ndarray)
    assert {"long_name", "units", "grid_mapping"} <= eager.attrs.keys()
    assert eager.name not in eager.coords
    assert eager.isel({RUN: 3, "station": 1}).isnull().all()
    assert eager.isel({RUN: 4}).notnull().any()
    chunks = {dim: 3 for dim in forecast.dims if dim != RUN}
    with no_compute():
        lazy = verb(forecast.transpose(*list(forecast.dims)[::-1]).chunk(chunks))
    assert lazy.chunks is not None
    xr.testing.assert_identical(lazy.compute().transpose(*eager.dims), eager)


def test_each_regime_takes_its_own_family(prediction):
    lower = stats.truncnorm(-prediction.tn_location / 1.5, np.inf, prediction.tn_location, 1.5)
    upper = stats.genextreme(-0.1, prediction.gev_location, 1.2)
    filled = prediction.fillna(1.0).assign_attrs(prediction.attrs)
    assert set(np.unique(prediction.regime)) == {-1, 0, 1}
    for found, method in [
        (products.pdf(filled, 5), lambda peer: peer.pdf(5)),
        (products.exceedance(filled, 5), lambda peer: peer.sf(5)),
        (products.quantile(filled, 0.3), lambda peer: peer.ppf(0.3)),
    ]:
        expected = np.where(prediction.regime == 1, method(upper), method(lower))
        known = ~np.isnan(expected)
        assert_allclose(found.values[known], expected[known], rtol=1e-9)
        assert found.isel({RUN: 0}).isnull().all()
    assert products.pdf(prediction, 5).attrs["units"] in ("s m-1", "m-1 s")


@pytest.mark.filterwarnings("ignore::RuntimeWarning:numpy")
@pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:Degrees of freedom")
@pytest.mark.parametrize("shape", [(50, 1), (50, 2), (3, 900, 51), (2, 70000)])
def test_ensemble_products_match_numpy(shape):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape).round(1))
    ensemble = xr.DataArray(values, dims=["a", "b", "member"][-len(shape) :])
    levels = [0, 0.03, 0.5, 0.77, 1]
    expected = np.nanquantile(values, levels, axis=-1, method="weibull")
    assert_allclose(products.quantile(ensemble, levels), expected, atol=1e-9)
    assert_allclose(products.mean(ensemble), np.nanmean(values, axis=-1), atol=1e-14)
    assert_allclose(products.std(ensemble), np.nanstd(values, axis=-1, ddof=1), atol=1e-14)
    above = np.nanmean(np.where(np.isnan(values), np.nan, values > 0.3), axis=-1)
    assert_allclose(products.exceedance(ensemble, 0.3), above)
    assert_allclose(products.cdf(ensemble, 0.3), 1 - above, atol=1e-15)


def test_the_nominal_interval_is_exactly_the_range():
    for size in range(2, 53):
        ensemble = xr.DataArray(np.random.default_rng(size).random(size), dims="member")
        ends = products.interval(ensemble, (size - 1) / (size + 1))
        assert ends.sel(bound=["lower", "upper"]).values.tolist() == [
            ensemble.min(),
            ensemble.max(),
        ]


@pytest.mark.filterwarnings("ignore:Left out")
def test_sentinels_are_missing_members():
    ensemble = xr.DataArray([4, 6, -999, 99.9, np.inf], dims="member", attrs={"units": "m s-1"})
    assert products.mean(ensemble) == 5


def test_a_single_precision_member_does_not_exceed_its_own_value():
    ensemble = xr.DataArray(np.float32([9.1, 5.7]), dims="member")
    assert_array_equal(products.exceedance(ensemble, [5.7, 9.1]), [0.5, 0])


def test_thresholds_become_cf_coordinates(prediction):
    listed, single = products.exceedance(prediction, [3, 8]), products.exceedance(prediction, 8)
    assert listed.dims[0] == "threshold"
    assert listed.threshold.attrs["units"] == "m s-1"
    assert listed.threshold.attrs["standard_name"] == "wind_speed"
    xr.testing.assert_identical(listed.sel(threshold=8), single)
    assert products.quantile(prediction, 0.5)["quantile"].attrs["units"] == "1"


def test_a_leftover_label_does_not_pass_for_the_threshold(prediction):
    selected = prediction.assign_coords(threshold=5.7)
    for threshold in (8, [3, 8]):
        expected = products.exceedance(prediction, threshold)
        xr.testing.assert_identical(products.exceedance(selected, threshold), expected)


def test_a_threshold_may_be_a_lazy_field_in_other_units(raw):
    limits = xr.DataArray([18, 36, 18, np.nan], coords=raw.station.coords, attrs={"units": "km/h"})
    with no_compute():
        found = products.exceedance(raw, limits.chunk())
    assert_array_equal(found.isel(station=0), products.exceedance(raw, 5).isel(station=0))
    assert found.isel(station=3).isnull().all()
    with pytest.raises(InputError, match="labels"):
        products.exceedance(raw, limits[::-1])


@pytest.mark.parametrize(
    ("verb", "value", "message"),
    [
        (products.quantile, 90, "between 0 and 1"),
        (products.quantile, xr.DataArray([0.5, -1], dims="level"), "between 0 and 1"),
        (products.interval, 1.5, "between 0 and 1"),
        (products.exceedance, np.nan, "not NaN"),
        (products.exceedance, [1, 1], "distinct"),
        (products.exceedance, [], "at least one"),
        (products.exceedance, [[1, 2]], "flat list"),
        (products.exceedance, "high", "must be a number"),
        (products.exceedance, None, "must be a number"),
        (products.sample, 0, "whole number"),
        (products.sample, 2.5, "whole number"),
    ],
)
def test_bad_arguments_are_refused(prediction, verb, value, message):
    with pytest.raises(InputError, match=message):
        verb(prediction, value)


def test_samples_follow_the_distribution_and_are_independent():
    flat = xr.DataArray(np.full((30, 30), 3.0), dims=["y", "x"])
    draws = products.sample(distribution("normal", location=flat, scale=2), 30)
    assert stats.kstest(draws.values.ravel(), stats.norm(3, 2).cdf).pvalue > 1e-3
    assert np.unique(draws).size == draws.size
    for dim in draws.dims:
        assert abs(xr.corr(draws, draws.shift({dim: 1}))) < 0.025


def test_samples_depend_on_the_seed_alone(prediction):
    draws = products.sample(prediction, 5, seed=1)
    with no_compute():
        lazy = products.sample(prediction.transpose("station", ...).chunk({RUN: 5}), 9, seed=1)
    xr.testing.assert_equal(lazy.isel({MEMBER: slice(5)}).transpose(*draws.dims), draws)
    assert not (products.sample(prediction, 5, seed=2) == draws).any()


def test_coupled_members_are_quantiles_in_the_raw_order(raw, prediction):
    coupled = products.members(prediction, raw)
    assert coupled.dims == raw.dims
    assert coupled.attrs["grid_mapping"] == "crs"
    xr.testing.assert_identical(coupled.coords.to_dataset(), raw.coords.to_dataset())
    assert_array_equal(coupled[1:].isnull(), raw[1:].isnull())
    for run, present in ((4, 5), (6, 7)):
        case = {RUN: run, LEAD: 0, "station": 2}
        levels = np.arange(1, present + 1) / (present + 1)
        expected = products.quantile(prediction.isel(case), levels)
        assert_allclose(np.sort(coupled[case])[:present], expected)
    other = {MEMBER: "other"}
    assert not ((raw < raw.rename(other)) & (coupled >= coupled.rename(other))).any()


def test_coupling_breaks_ties_at_random_whatever_the_layout():
    calm = xr.DataArray(np.zeros((40, 4, 50)), dims=["y", "member", "x"])
    made = distribution("normal", location=0, scale=1)
    coupled = products.members(made, calm)
    assert stats.chisquare(np.bincount(coupled.argmax("member").values.ravel())).pvalue > 1e-3
    with no_compute():
        lazy = products.members(made, calm.T.chunk(x=20, member=3))
    xr.testing.assert_identical(lazy.T.compute(), coupled)
    assert not products.members(made, calm, seed=1).equals(coupled)


def test_coupling_matches_runs_leads_and_stations_by_label(raw, prediction):
    untied = raw + np.linspace(0, 0.01, 7).astype("f4")[:, None]
    untied.attrs = raw.attrs
    whole = products.members(prediction, untied)
    shuffled = prediction.isel({RUN: [9, 2, 5], LEAD: [1, 0], "station": [2, 0, 3, 1]})
    xr.testing.assert_identical(products.members(shuffled, untied), whole.isel({RUN: [2, 5, 9]}))
    one = products.members(prediction.isel({RUN: -1, LEAD: 1}), untied)
    xr.testing.assert_identical(one, whole.isel({RUN: [-1], LEAD: [1]}))
    for part in ({RUN: 5}, {LEAD: 1}, {RUN: 5, LEAD: 0, "station": 1}):
        xr.testing.assert_identical(products.members(prediction, untied[part]), whole[part])
    site = {RUN: 5, LEAD: 0, "station": 1}
    xr.testing.assert_identical(products.members(prediction[site], untied[site]), whole[site])
    with no_compute():
        lazy = products.members(prediction.chunk({RUN: 5}), untied.chunk(station=3))
    xr.testing.assert_identical(lazy.compute(), whole)
    with pytest.raises(InputError, match="No run and lead in common"):
        products.members(prediction.isel({RUN: [1]}), raw.isel({RUN: [2, 3]}))
