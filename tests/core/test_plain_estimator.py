"""The kernel against the plain estimator, and a distribution that only the plain one can fit."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma

from gridemos.core.distributions.distribution import SCALE, Distribution, Parameter
from gridemos.core.distributions.elementwise import elementwise
from gridemos.core.family import Family
from gridemos.core.fitting import Pools, Prior, Regime, Status
from gridemos.core.links import Links
from gridemos.core.registry import FAMILIES
from tests.core.kernel_support import (
    MODELS,
    assert_estimators_agree,
    daily_windows,
    degenerate_cases,
    fit,
    links,
    synthetic_cases,
)


@pytest.mark.parametrize(("name", "score"), MODELS)
@pytest.mark.parametrize("shrinkage", [0, 5])
def test_every_model(name, score, shrinkage):
    observed, table = synthetic_cases(50, 2)
    observed[3, 0] = 0
    assert_estimators_agree(name, score, observed, table, prior=Prior(shrinkage))


@pytest.mark.parametrize(
    "options",
    [
        {"windows": daily_windows(40, [0, 5, 36], [30, 40, 40], max_runs=22, half_life=9)},
        {"pools": Pools(np.array([0, 3, 3, 4]), np.array([2, 0, 1, 1]))},
        {"pools": Pools.regional(3), "bias": np.array([[0.5, np.nan, -1]])},
        {"regime": Regime(0, 5.5, True, "auto"), "min_split_cases": 17},
        {"regime": Regime(0, 5.5, False, "split")},
        {"groups": 2, "rows": ((2, 3, 1), (1, 0))},
        {"groups": 2, "rows": ((2, 3, 1), (1, 0)), "prior": Prior(np.arange(7.0), None, 2.0)},
        {
            "windows": daily_windows(40, [0, 0, 0], [0, 4, 40]),
            "prior": Prior(4.0, np.array([[[0.4, 0.9, 1.0, 0.8]]])),
        },
    ],
    ids=lambda options: "+".join(options),
)
def test_windows_pools_regimes_bias_and_priors(options):
    observed, table = synthetic_cases(40, 3, groups=2)
    observed[::7, 1], table[1, 9] = np.nan, np.nan
    assert_estimators_agree("tn", "crps", observed, table, **options)


@pytest.mark.parametrize("name", ["tn", "ln"])
def test_degenerate_windows(name):
    for kind, (observed, table) in degenerate_cases(1).items():
        kernel, plain = (fit(name, "crps", observed, table, plain=plain) for plain in (False, True))
        assert plain.status <= Status.NOT_CONVERGED, kind
        assert kernel.score < plain.score * 1.02 + 1e-3, kind
        if kind != "mostly calms":  # the TN score has no minimum there
            assert plain.score < kernel.score * 1.02 + 1e-3, kind


def weibull_parameters(centre, spread, shape):
    shape = (np.sqrt(np.abs(spread)) / np.abs(centre)) ** -1.086
    return (centre / gamma(1 + 1 / shape), shape), (centre <= 0) | (spread <= 0)


WEIBULL = Distribution(
    (SCALE, Parameter("shape", "shape", has_units=False, positive=True)),
    cdf=elementwise(lambda x, scale, k: -np.expm1(-((np.maximum(x, 0) / scale) ** k))),
    log_pdf=elementwise(
        lambda x, scale, k: np.log(k / x) + k * np.log(x / scale) - (x / scale) ** k
    ),
    quantile=elementwise(lambda p, scale, k: scale * (-np.log1p(-p)) ** (1 / k)),
)


@pytest.mark.parametrize("name", ["normal", "tn", "ln", "gev"])
def test_formulas_that_are_left_out_follow_from_the_others(name):
    exact = FAMILIES[name].distribution
    derived = Distribution(exact.parameters, exact.cdf, exact.log_pdf, exact.quantile)
    point, x = (1.0, 0.7, 0.15)[: len(exact.parameters)], np.array([-3, 0, 0.4, 2, 30, np.nan])
    for formula, leading in {"mean": (), "std": (), "crps": (x,), "twcrps": (x, 1.5)}.items():
        found, expected = (getattr(each, formula)(*leading, *point) for each in (derived, exact))
        np.testing.assert_allclose(found, expected, rtol=1e-7, err_msg=formula)


@pytest.mark.parametrize("score", ["crps", "log"])
def test_three_formulas_make_a_family_that_can_be_fitted(score):
    linked = Links(weibull_parameters, positive_centre=True)
    family, truth = Family("weibull", "Weibull", WEIBULL, linked, True), [0.6, 0.8, 0.7, 0.9]
    _, table = synthetic_cases(1000, 1)
    (scale, shape), _ = weibull_parameters(0.6 + 0.8 * table[0], 0.7 + 0.9 * table[1], 0)
    observed = stats.weibull_min(shape, scale=scale).rvs(random_state=0)
    fits = fit(family, score, observed, table)
    assert fits.status == Status.FITTED
    np.testing.assert_allclose(fits.coefficients.ravel(), truth, atol=0.25)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_registered_family_scores_as_well_as_the_truth(name):
    family = FAMILIES[name]
    shape = [family.links.shape.start] if family.links.shape else []
    truth = [0.6, 0.8, 0.7, 0.3] * len(family.links.components) + shape
    _, table = synthetic_cases(250, 1)
    levels = np.random.default_rng(3).random(table.shape[1:])
    values = links(name, truth, table)
    observed = family.distribution.quantile(levels, *family.links.parameters(*values)[0])
    fits = fit(name, family.default_score, observed, table, plain=True)
    assert fits.status == Status.FITTED
    gain = family.training_score(family.default_score, observed, *values).mean() - fits.score
    assert 0 < gain < 0.04


@pytest.mark.parametrize("name", FAMILIES)
def test_every_registered_family_states_its_lowest_value(name):
    family = FAMILIES[name]
    shape = [family.links.shape.start] if family.links.shape else []
    truth = [0.6, 0.8, 0.7, 0.3] * len(family.links.components) + shape
    parameters, _ = family.links.parameters(*links(name, truth, synthetic_cases(5, 1)[1]))
    formulas = family.distribution
    assert (formulas.quantile(0.0, *parameters) == max(formulas.lowest, formulas.limits[0])).all()
