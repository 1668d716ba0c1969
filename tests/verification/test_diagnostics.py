"""The scores that explain, each against an independent library or a direct sum."""

import numpy as np
import pytest
import scoringrules
import xarray as xr
from scipy import stats
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import roc_auc_score

from gridemos.errors import InputError
from gridemos.forecast.predictive import distribution
from gridemos.verification import multivariate
from gridemos.verification.comparisons.compare import compare
from gridemos.verification.summaries import totals
from gridemos.verification.verify import verify
from tests.support import no_compute

STATION_WEIGHTS = xr.DataArray([1.0, 2.0, 0.5, 0.0, 3.0], dims="station")


def law_of(prediction):
    return stats.lognorm(prediction.ln_sdlog.values, scale=np.exp(prediction.ln_meanlog.values))


def test_fair_crps_spread_and_quantile_score(drawn):
    prediction, ensemble, observed = drawn()
    x, y, law = ensemble.values, observed.values, law_of(prediction)
    found = compare({"LN": prediction, "raw": ensemble}, observed, thresholds=[])
    fair = scoringrules.crps_ensemble(y, x, estimator="fair").mean()
    np.testing.assert_allclose(found.fair_crps, [found.crps[0], fair])
    spread = np.sqrt([law.var().mean(), 10 / 9 * x.var(axis=-1, ddof=1).mean()])
    np.testing.assert_allclose(found.spread, spread)
    np.testing.assert_allclose(found.spread_skill_ratio, spread / found.rmse)
    for q in found["quantile"].values:
        quantiles = law.ppf(q), np.quantile(x, q, axis=-1, method="weibull")
        expected = [scoringrules.quantile_score(y, each, q).mean() for each in quantiles]
        np.testing.assert_allclose(found.quantile_score.sel(quantile=q), expected)


def test_a_perfect_ensemble_of_any_size_has_one_fair_score_and_a_ratio_of_one(drawn):
    prediction, ensemble, observed = drawn(days=400, stations=50)
    sizes = {"LN": prediction, "nine": ensemble, "two": ensemble[..., :2]}
    found = compare(sizes, observed, thresholds=[], skill_thresholds=[])
    np.testing.assert_allclose(found.spread_skill_ratio, 1, atol=0.025)
    np.testing.assert_allclose(found.fair_crps, float(found.crps[0]), rtol=0.025)
    assert found.crps_reliability[0] < 0.002 * found.crps[0]
    assert "Fair CRPS" in repr(found)


@pytest.mark.parametrize("kind", [0, 1])
def test_brier_decomposition_roc_and_value_are_exact(drawn, kind):
    *forecasts, observed = drawn()
    p = (law_of(forecasts[0]).sf(5), (forecasts[1].values > 5).mean(axis=-1))[kind].ravel()
    event, w = observed.values.ravel() > 5, np.tile(STATION_WEIGHTS, 60)
    found = verify(forecasts[kind], observed, thresholds=[5, 500], weights=STATION_WEIGHTS)
    never, found = found.sel(threshold=500), found.sel(threshold=5)
    recalibrated = IsotonicRegression().fit(p, event, w).predict(p[w > 0])
    best = np.average((recalibrated - event[w > 0]) ** 2, weights=w[w > 0])
    rate = np.average(event, weights=w)
    assert found.brier_miscalibration == pytest.approx(found.brier_score - best)
    assert found.brier_discrimination == pytest.approx(rate * (1 - rate) - best)
    assert found.brier_uncertainty == pytest.approx(rate * (1 - rate))
    assert found.roc_area == pytest.approx(roc_auc_score(event, p, sample_weight=w))
    for ratio in found.cost_loss_ratio.values:
        acts, point = p >= ratio, found.sel(decision_probability=ratio, cost_loss_ratio=ratio)
        assert point.hit_rate == pytest.approx(np.average(acts, weights=w * event))
        assert point.false_alarm_rate == pytest.approx(np.average(acts, weights=w * ~event))
        expense, unaided = np.average(np.where(acts, ratio, event), weights=w), min(ratio, rate)
        assert point.economic_value == pytest.approx((unaided - expense) / (unaided - ratio * rate))
    assert never.roc_area.isnull()
    assert never.brier_uncertainty == 0


def test_crps_decomposition_of_an_ensemble_is_hersbachs(drawn):
    _, ensemble, observed = drawn()
    ensemble = (1 + ensemble / 1.5).assign_attrs(ensemble.attrs)
    x, y = np.sort(ensemble.values.reshape(-1, 9)), observed.values.reshape(-1, 1)
    inside = np.clip(y, x[:, :-1], x[:, 1:])
    below, above = (inside - x[:, :-1]).mean(axis=0), (x[:, 1:] - inside).mean(axis=0)
    low, high = np.mean(y < x[:, :1]), np.mean(y <= x[:, -1:])
    outer = (
        np.maximum(x[:, :1] - y, 0).mean() / low,
        np.maximum(y - x[:, -1:], 0).mean() / (1 - high),
    )
    g, o = np.r_[outer[0], below + above, outer[1]], np.r_[low, above / (below + above), high]
    found = verify(ensemble, observed)
    assert found.crps_reliability == pytest.approx(g @ (o - np.arange(10) / 9) ** 2)
    assert found.crps_uncertainty - found.crps_resolution == pytest.approx(g @ (o * (1 - o)))
    climate = scoringrules.crps_ensemble(y[:, 0], np.tile(y[:, 0], (y.size, 1)), estimator="nrg")
    assert found.crps_uncertainty == pytest.approx(climate.mean())


@pytest.mark.parametrize(("bias", "scale"), [(1.0, 1.0), (0.0, 0.4), (3.0, 1.0)])
def test_reliability_of_a_distribution_is_near_its_divergence_from_the_truth(cube, bias, scale):
    rng = np.random.default_rng(0)
    centre = cube(rng.normal(20, 2, (400, 50)))
    observed = centre.copy(data=rng.normal(centre))
    forecast = distribution("normal", location=centre.copy(data=centre + bias), scale=scale)
    x = np.linspace(-10, 10, 2001)
    divergence = np.sum((stats.norm.cdf(x, bias, scale) - stats.norm.cdf(x)) ** 2) * 0.01
    found = verify(forecast, observed, thresholds=[])
    assert found.crps_reliability == pytest.approx(divergence, abs=0.15 * float(found.crps))


def test_binned_decompositions_are_close_and_do_not_depend_on_chunks(drawn, monkeypatch):
    prediction, ensemble, observed = drawn(days=1000, stations=3)
    options = {"thresholds": [4, 7], "skill_thresholds": [], "keep": "station"}
    exact = compare({"LN": prediction, "raw": ensemble}, observed, **options)
    monkeypatch.setattr(totals, "_CASES_KEPT_IN_ALL", 1)
    binned = compare({"LN": prediction, "raw": ensemble}, observed, **options)
    lazy = compare({"LN": prediction.chunk(time=300), "raw": ensemble}, observed, **options)
    xr.testing.assert_allclose(lazy.compute(), binned, rtol=1e-9, atol=1e-12)
    shortfall = exact.crps_uncertainty - binned.crps_uncertainty
    assert ((shortfall > 0) & (shortfall < np.ptp(observed.values) / 2 / 126)).all()
    for name in ("brier_miscalibration", "brier_discrimination", "roc_area"):
        np.testing.assert_allclose(binned[name][0], exact[name][0], atol=0.002)
        np.testing.assert_allclose(binned[name][1], exact[name][1], atol=1e-12)


@pytest.mark.parametrize(("dims", "axis"), [("location", 1), ("run", 0)])
def test_energy_and_variogram_scores_agree_with_scoringrules(drawn, dims, axis):
    _, ensemble, observed = drawn(days=20)
    y = np.moveaxis(observed.values, axis, -1)
    x = np.moveaxis(ensemble.values, axis, -1)
    with no_compute():
        energy = multivariate.energy_score(ensemble.chunk(time=7, member=4), observed, dims)
    np.testing.assert_allclose(energy, scoringrules.es_ensemble(y, x))
    for order in (1, 0.5):
        variogram = multivariate.variogram_score(ensemble, observed, dims, order)
        np.testing.assert_allclose(variogram, scoringrules.vs_ensemble(y, x, p=order))
    means = verify(ensemble, observed, joint=dims)
    assert means.energy_score == pytest.approx(float(energy.mean()))
    assert means.variogram_score == pytest.approx(float(variogram.mean()))
    assert energy.units == variogram.units == "m s-1"


def test_joint_scores_leave_out_unobserved_values_and_incomplete_members(drawn):
    _, ensemble, observed = drawn(days=4)
    gappy, unseen = ensemble.copy(), observed.copy()
    gappy[:, 2, 0], gappy[:, 4, 1], unseen[:, 4], unseen[0] = np.nan, np.nan, np.nan, np.nan
    for score in (multivariate.energy_score, multivariate.variogram_score):
        expected = score(ensemble[:, :4, 1:], observed, "station")
        np.testing.assert_allclose(score(gappy, unseen, "station"), np.r_[np.nan, expected[1:]])


def test_joint_scores_are_compared_on_common_values_and_tested(drawn):
    prediction, ensemble, observed = drawn()
    other = (ensemble * 1.4).assign_attrs(ensemble.attrs).where(ensemble.station != "s1")
    found = compare({"raw": ensemble, "high": other, "LN": prediction}, observed, joint="location")
    common = multivariate.energy_score(ensemble.drop_sel(station="s1"), observed, "station")
    assert found.energy_score[0] == pytest.approx(float(common.mean()))
    assert found.energy_score_difference_lower[1] > 0
    assert found.energy_score[2].isnull()
    with pytest.raises(InputError, match="has none"):
        verify(prediction, observed, joint="location")
    with pytest.raises(InputError, match="both name"):
        verify(ensemble, observed, joint="location", keep="station")
