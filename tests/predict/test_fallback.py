"""A fit that extrapolates absurdly gives way to the raw ensemble, and leaves no gap."""

import numpy as np
import pytest

from gridemos.core.registry import FAMILIES
from gridemos.predict.fallback import fallback
from gridemos.predict.parameters import Outcome
from tests.cubes import RUN, one_site

STORMS = [25, 58]


def calm_spells(storm, units="m s-1", offset=0.0):
    """Synthetic: the truth varies twelve times as much as the calm forecasts do."""
    rng = np.random.default_rng(3)
    mean = rng.uniform(1.0, 1.3, 60)
    truth = 1 + 12 * (mean - 1) + rng.normal(0, 0.2, 60)
    mean[STORMS], truth[STORMS] = storm, 1.1 * storm
    members = mean[:, None] + rng.normal(0, 0.02, (60, 8))
    return one_site(members + offset, truth + offset, units)


@pytest.mark.parametrize("model", ["tn", "ln", "gev", "tgev"])
@pytest.mark.parametrize("storm", [6.0, 12.5, 18.0])
def test_a_storm_after_a_calm_spell_gets_a_forecast_that_beats_the_raw_one(model, storm):
    fc, obs = calm_spells(storm)
    pred = fc.emos.calibrate(obs, window=20, model=model)
    assert np.flatnonzero(pred.status == Outcome.FALLBACK).tolist() == STORMS
    assert np.isfinite(pred.emos.crps(obs)[20:]).all()
    np.testing.assert_allclose(pred.emos.mean()[STORMS], storm, rtol=0.15)
    assert (pred.emos.crps(obs)[STORMS] < 1.1 * fc.emos.crps(obs)[STORMS]).all()


@pytest.mark.parametrize("jump", [-12.0, 12.0])
def test_an_impossible_temperature_falls_back_on_either_side(jump):
    fc, obs = calm_spells(jump, "K", 280.0)
    pred = fc.emos.calibrate(obs, window=20, model="normal")
    assert np.flatnonzero(pred.status == Outcome.FALLBACK).tolist() == STORMS
    np.testing.assert_allclose(pred.normal_location[STORMS], 280 + jump, atol=0.1)


def test_a_steep_fit_is_kept_among_the_cases_that_it_was_trained_on():
    fc, obs = calm_spells(18.0)
    pred = fc.emos.calibrate(obs, window=20).isel({RUN: slice(12, 25)})
    assert (pred.status == Outcome.EXTRAPOLATED).any()
    assert pred.emos.crps(obs).max() < 0.6


def test_stored_statuses_keep_their_numbers_and_gaps():
    assert (Outcome.EXTRAPOLATED, Outcome.IMPLAUSIBLE, Outcome.FALLBACK) == (5, 11, 12)
    assert [outcome for outcome in Outcome if outcome.is_gap] == [6, 7, 8, 9, 10, 11]


def showers():
    """Synthetic rain, whose last ensemble is dry."""
    rng = np.random.default_rng(0)
    mean = rng.gamma(4, 1.5, 40)
    members = mean[:, None] * rng.uniform(0.7, 1.3, (40, 10))
    members[-1] = 0
    return one_site(members, mean * rng.uniform(0.5, 1.5, 40), "mm", "tp")


@pytest.mark.parametrize("score", ["crps", "log"])
def test_a_dry_ensemble_is_no_sign_of_heavy_rain(score):
    fc, obs = showers()
    coefs = fc.emos.fit(obs, model="gev0", score=score, runs="latest")
    # As after a window whose one dry member met a downpour.
    coefs["gev0_slope_dry_share"][:] = 200.0
    pred = fc[-1:].emos.predict(coefs)
    assert pred.status == Outcome.FALLBACK
    assert pred.emos.exceedance(0) < 0.2
    assert pred.emos.quantile(0.99) < 5


def test_the_log_link_does_not_blow_up_on_an_unusual_spread():
    fc, obs = showers()
    options = {"model": "normal", "limits": (0, None), "spread_link": "log"}
    coefs = fc[:-1].emos.fit(obs, runs="latest", **options)
    today = fc[-2:-1].copy(data=[np.linspace(0, 12, 10)])
    coefs["normal_spread_intercept"][:], coefs["normal_spread_slope"][:] = 0.0, 1.0
    assert today.emos.predict(coefs).status == Outcome.PREDICTED
    coefs["normal_spread_slope"][:] = 4.0
    pred = today.emos.predict(coefs)
    assert pred.status == Outcome.FALLBACK
    assert pred.emos.quantile(0.9) < 13


@pytest.mark.parametrize("model", ["csg0", "tn+ln", "t"])
@pytest.mark.parametrize("mean", [0.5, 18.0])
def test_the_fallback_of_every_kind_of_family_has_about_the_moments_asked_for(model, mean):
    family, deviation = FAMILIES[model], 0.25 * mean
    given = (np.array([value]) for value in (mean, deviation, family.links.shape.start))
    parameters = fallback(family, *given)
    np.testing.assert_allclose(family.distribution.mean(*parameters), mean, rtol=0.01)
    np.testing.assert_allclose(family.distribution.std(*parameters), deviation, rtol=0.15)
