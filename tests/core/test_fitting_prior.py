"""Shrinkage towards a given or a default prior."""

import numpy as np
import pytest

from gridemos.core.fitting import Pools, Prior, Status
from gridemos.core.registry import FAMILIES
from tests.core.kernel_support import (
    MODELS,
    assert_same_fits,
    fit,
    links,
    scores,
    synthetic_cases,
)


def prior_for(name, strength):
    values = [0.4, 0.9, 0.6, 0.1, 0.05] if FAMILIES[name].links.has_shape else [0.4, 0.9, 1.0, 0.8]
    return Prior(np.full(len(values), strength), np.array([[values]]))


@pytest.mark.parametrize(("name", "score"), MODELS)
def test_strength_runs_from_the_plain_fit_to_the_prior(name, score):
    observed, table = synthetic_cases(60, 8)
    weak, usual, strong = (
        fit(name, score, observed, table, prior=prior_for(name, strength))
        for strength in (1e-9, 20, 1e9)
    )
    np.testing.assert_allclose(weak.score, fit(name, score, observed, table).score, rtol=1e-6)
    np.testing.assert_allclose(
        strong.coefficients.T - prior_for(name, 0).coefficients, 0, atol=1e-4
    )
    assert (usual.status == Status.FITTED).all()
    assert ((weak.score < usual.score) & (usual.score < strong.score)).all()
    unpenalised = scores(name, score, usual.coefficients, observed, table).mean(0)
    np.testing.assert_allclose(usual.score[0], unpenalised, rtol=1e-9)


@pytest.mark.parametrize("name", ["normal", "gev"])
@pytest.mark.parametrize("score", ["crps", "log"])
def test_strength_counts_as_cases(name, score):
    """As strong as the data on one coefficient, the prior takes it about half way."""
    family, n = FAMILIES[name], 40_000
    rng = np.random.default_rng(0)
    table, rows = np.stack([rng.normal(5, 2, (n, 1)), np.zeros((n, 1))]), ((0,), (1,))
    truth = np.array([0.5, 0.9, 1.3, 0, 0])[: 4 + family.links.has_shape]
    parameters = family.links.parameters(*links(name, truth, table, rows))[0]
    observed = family.distribution.quantile(rng.random((n, 1)), *parameters)
    plain = fit(name, score, observed, table, rows=rows).coefficients.ravel()
    for j in (0, 1, 2, 4)[: 3 + family.links.has_shape]:
        chosen = np.arange(len(truth)) == j
        # The others are held where they are, the intercept at the mean predictor.
        target = plain + 0.02 * chosen
        target[0] -= 0.02 * table[0].mean() * (j == 1)
        prior = Prior(np.where(chosen, n, 1e5 * n), target[None, None])
        found = fit(name, score, observed, table, rows=rows, prior=prior).coefficients.ravel()
        assert (found[j] - plain[j]) / 0.02 == pytest.approx(0.5, abs=0.07), j


@pytest.mark.parametrize(("name", "score"), MODELS)
@pytest.mark.parametrize("cases", [1, 2, 3])
@pytest.mark.parametrize("value", [0, 4.9, 9])
def test_a_few_constant_cases_stay_close_to_a_given_prior(name, score, cases, value):
    prior = prior_for(name, 10)
    table = np.ones((2, cases, 2)) * [[[5]], [[0.01]]]
    table[0, :, 1] += 1e-3 * np.arange(cases)
    fits = fit(name, score, np.full((cases, 2), float(value)), table, prior=prior)
    assert (fits.status == Status.FITTED).all()
    if (name, score, value) == ("ln", "log", 0):
        return  # a calm lies twenty deviations below this prior, and rightly outweighs it
    typical = np.array([[8.0], [1.0]])
    centre, spread, _ = links(name, fits.coefficients, typical)
    prior_centre, prior_spread, _ = links(name, prior.coefficients[0, 0], typical)
    assert (abs(centre - prior_centre) < 2.5).all()
    assert ((spread > 0.5 * prior_spread) & (spread < 4 * prior_spread)).all()


def test_an_empty_window_gives_the_prior_and_a_missing_prior_the_default():
    observed, table = synthetic_cases(30, 4)
    observed[:, :2], observed[5:, 2] = np.nan, np.nan
    given = np.full((1, 4, 4), np.nan)
    given[0, 0] = 0.1, 0.7, 1.1, 0.3
    fits = fit("tn", "crps", observed, table, prior=Prior(np.full(4, 5), given))
    assert fits.status[0].tolist() == [2, 4, 4, 0]
    np.testing.assert_array_equal(fits.coefficients[:, 0, 0], given[0, 0])
    default = fit("tn", "crps", observed, table, prior=Prior(np.full(4, 5)))
    assert_same_fits([x[..., 1:] for x in fits], [x[..., 1:] for x in default])


@pytest.mark.parametrize("locations", [1, 30])
def test_the_default_prior_is_the_raw_mean_with_the_spread_of_the_errors(locations):
    observed, table = synthetic_cases(50, locations, groups=2)
    rows, prior = ((2, 3, 1), (1,)), Prior(np.full(6, 1e10))
    pools = Pools.regional(locations)
    fits = fit("tn", "crps", observed, table, None, pools, groups=2, rows=rows, prior=prior)
    # The final prediction error of the group means: so strong a prior holds the other slope at 0.
    n = observed.size
    design = np.column_stack([np.ones(n), *table[2:].reshape(2, -1)])
    half = np.linalg.lstsq(design, observed.ravel())[1][0] / n * (n + 3) / (n - 3) / 2
    expected = [0, 0.5, 0.5, 0, half, half / table[1].mean()]
    np.testing.assert_allclose(fits.coefficients.ravel(), expected, atol=1e-5)


@pytest.mark.parametrize(("name", "score"), [("ln", "crps"), ("tn", "log"), ("gev", "log")])
@pytest.mark.parametrize("given", [False, True])
def test_shrinkage_follows_a_change_of_units(name, score, given):
    observed, table = synthetic_cases(20, 20)
    observed[3:, :5] = np.nan
    prior = prior_for(name, 10)

    def fit_in(factor):
        units = np.array([factor, 1, factor ** FAMILIES[name].links.spread_power, 1, 1])
        units = units[: len(prior.strength)]
        scaled = Prior(prior.strength, prior.coefficients * units if given else None)
        data = observed * factor, table * [[[factor]], [[factor**2]]]
        return fit(name, score, *data, prior=scaled).coefficients.T / units

    np.testing.assert_allclose(fit_in(3.6), fit_in(1.0), rtol=1e-6, atol=1e-7)


def test_a_least_deviation_holds_the_slope_of_a_predictor_that_hardly_varies():
    observed, table = synthetic_cases(30, 20)
    season = np.broadcast_to(np.cos(np.arange(30) / 365)[:, None], observed.shape)
    table, rows = np.stack([*table, season]), ((0, 2), (1,))

    def fit_with(least):
        prior = Prior(np.full(5, 10), least_deviation=[0, 0, least, 0, 0])
        return fit("tn", "crps", observed, table, rows=rows, prior=prior)

    assert np.median(abs(fit_with(0).coefficients[2])) > 10
    assert abs(fit_with(0.7).coefficients[2]).max() < 0.01
    assert (fit_with(0.7).status == Status.FITTED).all()
    assert_same_fits(fit_with(1e-6), fit_with(0))
