"""The kernel's censored families, log link and mixture, against the plain estimator."""

import numpy as np
import pytest

from gridemos.core.fitting import Pools, Prior, Status
from gridemos.core.registry import FAMILIES, family_of
from gridemos.core.solver.terms.lookup import training_terms
from tests.core.kernel_support import (
    SCORES,
    assert_estimators_agree,
    assert_same_fits,
    daily_windows,
    fit,
    links,
    scores,
    synthetic_cases,
)

RAIN = 0, None
MEAN, VARIANCE, DIFFERENCE, DRY_SHARE, LOG_SD = range(5)
MODELS = {
    "normal crps": (family_of("normal", limits=RAIN), "crps"),
    "normal log, both sides": (family_of("normal", limits=(0.1, 4)), "log"),
    "logistic crps, above": (family_of("logistic", limits=(None, 4)), "crps"),
    "logistic log, log link": (family_of("logistic", limits=RAIN, spread_link="log"), "log"),
    "t crps": (family_of("t", limits=(0, 4)), "crps"),
    "t log, given df": (family_of("t", limits=RAIN, df=4.0), "log"),
    **{
        f"{name} {score}": (family_of(name), score) for name in ("gev0", "csg0") for score in SCORES
    },
}
each_model = pytest.mark.parametrize(("family", "score"), MODELS.values(), ids=MODELS)
FOR_RAIN = {key: model for key, model in MODELS.items() if model[0].distribution.limits[0] == 0}
each_rain_model = pytest.mark.parametrize(("family", "score"), FOR_RAIN.values(), ids=FOR_RAIN)


def statistics(members):
    difference = abs(members[:, None] - members).mean((0, 1))
    variance = members.var(0, ddof=1)
    dry = (members == 0).mean(0)
    return np.array([members.mean(0), variance, difference, dry, np.log(variance**0.5 + 0.01)])


def synthetic_rain(runs, locations, wetness=0.8):
    rng = np.random.default_rng(1)
    latent = rng.normal(wetness, 1, (runs, locations)) + rng.normal(0, 0.6, (9, runs, locations))
    observed, *members = np.maximum(latent, 0) ** 1.6
    return observed, statistics(0.8 * np.array(members))


def rows(family):
    own = {"mean": MEAN, "variance": VARIANCE, "mean_difference": DIFFERENCE}
    spread = LOG_SD if family.links.log_spread else own[family.links.spread_statistic]
    return (MEAN, *[DRY_SHARE] * len(family.links.centre_statistics)), (spread,)


def test_every_family_has_a_compiled_route():
    shipped = ["tn", "ln", "gev", "normal", "tgev", "logistic", "t", "gev0", "csg0", "tn+ln"]
    for family in [*(FAMILIES[name] for name in shipped), *(model[0] for model in MODELS.values())]:
        assert all(training_terms(family, score) for score in SCORES), family.name


def test_a_limit_that_the_terms_do_not_heed_goes_to_the_plain_estimator():
    family, (observed, table) = family_of("ln", limits=(None, 7)), synthetic_cases(40, 1)
    found = fit(family, "log", observed, table)
    assert_same_fits(found, fit(family, "log", observed, table, plain=True))
    expected = scores(family, "log", found.coefficients[:, 0], observed, table).mean()
    assert found.score == pytest.approx(expected)


@each_model
def test_the_estimators_agree(family, score):
    observed, table = synthetic_rain(220, 1)
    # Ensembles without spread give a score several minima, so the searches may rightly differ.
    observed[table[VARIANCE] == 0] = np.inf
    problem = family, score, observed, table, daily_windows(220, 0, 220, half_life=150)
    assert_estimators_agree(*problem, rows=rows(family))
    assert_estimators_agree(*problem, rows=rows(family), prior=Prior(20.0))
    given = fit(*problem, rows=rows(family)).coefficients.T * 1.2
    assert_estimators_agree(*problem, rows=rows(family), prior=Prior(20.0, given))


@each_model
def test_short_windows_converge_whatever_their_neighbours(family, score):
    observed, table = synthetic_rain(30, 150, wetness=0.2)
    fits = fit(family, score, observed, table, rows=rows(family))
    assert np.mean(fits.status <= Status.PRIOR_ONLY) > 0.98
    each = scores(family, score, fits.coefficients, observed, table, rows(family))
    np.testing.assert_allclose(fits.score[0], each.mean(0), rtol=1e-5, atol=1e-7)
    some = fit(family, score, observed[:, 70:75], table[..., 70:75], rows=rows(family))
    assert_same_fits(some, [x[..., 70:75] for x in fits])


@each_model
def test_a_large_pool(family, score):
    observed, table = synthetic_rain(50, 50)
    fits = fit(family, score, observed, table, pools=Pools.regional(50), rows=rows(family))
    assert fits.status == Status.FITTED
    each = scores(family, score, fits.coefficients, observed, table, rows(family))
    assert fits.score[0, 0] == pytest.approx(each.mean(), rel=1e-8)


@each_rain_model
@pytest.mark.parametrize("shrinkage", [0, 10])
def test_a_dry_window_forecasts_dry_days_and_still_sees_rain_coming(family, score, shrinkage):
    """The sites: nothing at all, forecasts of drizzle, and the same with one wet day."""
    drizzle = np.random.default_rng(0).gamma(0.3, 0.3, (8, 30, 3)) * [0, 1, 1]
    observed = np.zeros((30, 3))
    observed[9, 2] = 3.0
    problem = family, score, observed, statistics(drizzle)
    options = {"rows": rows(family), "prior": Prior(shrinkage)}
    assert_estimators_agree(*problem, **options)
    fits = fit(*problem, **options)
    assert (fits.status == Status.PRIOR_ONLY).all()

    def forecast(members):
        values = links(family, fits.coefficients, statistics(members), rows(family))
        parameters, moved = family.links.parameters(*values)
        assert not moved.any()
        return parameters

    assert (family.distribution.exceedance(0, *forecast(drizzle)).mean(0) < 0.15).all()
    wet = forecast(np.linspace(1.5, 4.5, 8)[:, None, None])
    low, median, high = family.distribution.quantile([[0.1], [0.5], [0.9]], *wet)
    assert ((low > 0) & (median > 1.5) & (median < 3.5) & (high > median + 0.5) & (high < 8)).all()


@pytest.mark.parametrize("name", ["gev0", "csg0"])
def test_a_change_of_units_scales_the_fit(name):
    family, (observed, table) = FAMILIES[name], synthetic_rain(40, 60, wetness=-1.3)
    factors = np.array([1e-3, 1e-6, 1e-3, 1, 1])[:, None, None]
    in_mm = fit(family, "crps", observed, table, rows=rows(family))
    in_m = fit(family, "crps", observed * 1e-3, table * factors, rows=rows(family), typical=1e-3)
    assert {Status.FITTED, Status.PRIOR_ONLY} <= set(in_mm.status[0])
    np.testing.assert_allclose(in_m.score * 1e3, in_mm.score, rtol=1e-5)


def test_the_truncated_normal_with_calms_and_a_ceiling():
    family = family_of("tn", limits=(3.5, 8))
    assert training_terms(family, "crps")
    assert_estimators_agree(family, "crps", *synthetic_cases(60, 2))


def test_a_limit_holds_in_single_precision():
    family, (observed, table) = family_of("normal", limits=(0.1, 4)), synthetic_rain(60, 4)
    double = fit(family, "log", observed, table)
    single = fit(family, "log", np.clip(observed, 0.1, 4).astype("f4"), table.astype("f4"))
    np.testing.assert_allclose(single.score, double.score, rtol=1e-5)


def test_the_log_link_takes_further_predictors_of_either_sign():
    family, score = MODELS["logistic log, log link"]
    observed, table = synthetic_rain(220, 1)
    assert_estimators_agree(family, score, observed, table, rows=((MEAN,), (LOG_SD, DRY_SHARE)))
    assert (
        fit(family, score, observed, table, rows=((MEAN,), (LOG_SD, DRY_SHARE))).coefficients[4] < 0
    )


def test_short_windows_of_the_mixture_converge():
    assert (fit("tn+ln", "log", *synthetic_cases(30, 300)).status == Status.FITTED).all()


@pytest.mark.parametrize(("score", "prior"), [("log", None), ("log", Prior(9.0)), ("crps", None)])
def test_the_mixture(score, prior):
    family, truth = FAMILIES["tn+ln"], [0.2, 0.7, 0.2, 0.1, 2.0, 1.1, 1.0, 1.5, 0.6]
    _, table = synthetic_cases(210, 1)
    parameters, _ = family.links.parameters(*links(family, truth, table))
    observed = family.distribution.quantile(np.random.default_rng(0).random((210, 1)), *parameters)
    observed[0] = 0
    assert_estimators_agree(family, score, observed, table, prior=prior)
