"""Each family's training terms, against its NumPy formulas and against finite differences."""

import numpy as np
import pytest
from scipy import stats

from gridemos.core.problem import CALM
from gridemos.core.registry import family_of
from gridemos.core.simd.incomplete import Gamma, Student
from gridemos.core.simd.jets import SHAPE, Jet
from gridemos.core.solver.terms.lookup import training_terms
from gridemos.core.solver.terms.training import Case
from tests.core.kernel_support import MODELS, SCORES, family_named, on_lanes, score_of_links

CENSORED = [
    family_of("normal", limits=(0, 6)),
    family_of("logistic", limits=(None, 6)),
    family_of("logistic", limits=(0, None)),
    family_of("t", limits=(0, 6)),
    family_of("gev0", limits=(0, 6)),
    family_of("csg0"),
    family_of("tn", limits=(0.5, 6)),
]
OTHERS = [(family, score) for family in [*CENSORED, family_of("tn+ln")] for score in SCORES]


def terms(name, score, observed, links, dtype=np.float64):
    """The value, gradient and lower triangle of the Hessian, in these links."""
    family = family_named(name)
    training, used = training_terms(family, score), [*range(len(links) - 1), SHAPE]

    def parts(observed, level, lower, upper, *links):
        centre, spread, *second, shape = map(Jet.of_link, used, links)
        prepared = training.prepare(shape)
        found = training.score(
            Case(observed, centre, spread, shape, level, prepared, lower, upper, second)
        )
        hessian = [found.second(i, j) for i in used for j in used if j <= i]
        return [found.value, *(found.gradient[i] for i in used), *hessian]

    return on_lanes(parts, observed, 1.0, *family.distribution.limits, *links, dtype=dtype)


def synthetic_links(name, score, size=600):
    rng = np.random.default_rng(1)
    observed = rng.gamma(2, 1.5, size) + 2 * CALM
    if (name, score) != ("ln", "log"):
        observed[::7] = 0
    centre = rng.uniform(0.2 if name == "ln" else -1, 8, size)
    shape = rng.choice([-0.5, -0.2, -1e-3, -1e-9, 0, 1e-6, 0.03, 0.2, 0.5], size)
    return observed, np.array([centre, rng.uniform(0.7, 4, size), shape])


@pytest.mark.parametrize(("name", "score"), MODELS)
def test_values_and_derivatives(name, score):
    assert_derivatives(name, score, *synthetic_links(name, score), tolerance=1e-10)


@pytest.mark.parametrize(("family", "score"), OTHERS, ids=lambda x: getattr(x, "name", x))
def test_censored_and_mixed_families(family, score):
    observed, (centre, spread, shape) = synthetic_links(
        "ln" if family.links.positive_centre else "tn", "crps", 160
    )
    if family.name != "gev0" and family.links.shape:
        shape = np.random.default_rng(2).uniform(*family.links.shape.bounds, len(shape))
    second = [centre[::-1], spread[::-1]] * (len(family.links.components) - 1)
    observed = family.distribution.within_limits(observed)
    # The mixture's CRPS is a quadrature in the kernel.
    tolerance = 1e-6 if second and score == "crps" else 1e-9
    assert_derivatives(
        family, score, observed, np.array([centre, spread, *second, shape]), tolerance
    )


def assert_derivatives(name, score, observed, links, tolerance):
    step, n = 1e-6, len(links)
    shifts = np.r_[np.zeros((1, n)), step * np.eye(n), -step * np.eye(n)]
    moved = links[:, None] + shifts.T[:, :, None]
    found = terms(name, score, np.tile(observed, len(shifts)), moved.reshape(n, -1))
    found = found.reshape(len(found), len(shifts), -1)
    expected = score_of_links(name, score, observed, *moved)

    assert not np.isfinite(found[0][np.isinf(expected)]).any()
    usual = (expected < 50).all(0)
    assert usual.mean() > 0.7
    found, expected = found[..., usual], expected[..., usual]
    np.testing.assert_allclose(found[0], expected, rtol=tolerance, atol=tolerance)
    gradient = (expected[1 : n + 1] - expected[n + 1 :]) / (2 * step)
    np.testing.assert_allclose(found[1 : n + 1, 0], gradient, rtol=1e-5, atol=1e-6)
    hessian = (found[1 : n + 1, 1 : n + 1] - found[1 : n + 1, n + 1 :]) / (2 * step)
    np.testing.assert_allclose(found[n + 1 :, 0], hessian[np.tril_indices(n)], rtol=1e-4, atol=1e-5)

    coarse = terms(name, score, observed[usual], links[:, usual], np.float32)
    assert np.quantile(abs(coarse - found[:, 0]) / (1 + abs(found[:, 0])), 0.99) < 1e-3


@pytest.mark.parametrize("score", ["crps", "log"])
def test_truncated_normal_far_below_zero(score):
    observed, links = np.array([0, 0.01, 0.2, 3]), np.array([[-30.0] * 4, [1] * 4, [0] * 4])
    expected = score_of_links("tn", score, observed, *links)
    np.testing.assert_allclose(terms("tn", score, observed, links)[0], expected, rtol=1e-9)


def test_log_normal_calms_score_the_mean_density_below_the_limit():
    sdlog = np.sqrt(np.log1p(3 / 2**2))
    probability = stats.lognorm(sdlog, scale=2 * np.exp(-(sdlog**2) / 2)).cdf(CALM)
    found = terms("ln", "log", [0, CALM / 2], (2.0, 3.0, 0.0))[0]
    np.testing.assert_allclose(found, -np.log(probability / CALM), rtol=1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 3e-11), (np.float32, 2e-5)])
def test_gamma_and_t_distribution_functions_for_any_parameter(dtype, tolerance):
    rng = np.random.default_rng(0)
    k, a = (10 ** rng.uniform(*ends, 3000).astype(dtype) for ends in ((-6, 3), (-0.3, 5)))
    x = np.maximum(stats.gamma(k).rvs(random_state=rng), 1e-9) * rng.choice([1, 1, 0.1, 9], 3000)
    t = rng.standard_cauchy(3000)
    x, r = x.astype(dtype), (t / np.sqrt(2 * a)).astype(dtype)

    def functions(k, x, a, r):
        return Gamma(Jet(k)).at(Jet(x))[0].value, Student(Jet(a)).cdf(Jet(r)).value

    found = on_lanes(functions, k, x, a, r, dtype=dtype)
    k, x, a, r = np.array([k, x, a, r], float)
    expected = stats.gamma.cdf(x, k), stats.t.cdf(r * np.sqrt(2 * a), 2 * a)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
