"""Each family's training terms, against its NumPy formulas and against finite differences."""

import numpy as np
import pytest
from scipy import stats

from gridemos.core.problem import CALM
from gridemos.core.simd.jets import LINKS, Jet
from gridemos.core.solver.terms.lookup import TERMS
from gridemos.core.solver.terms.training import Case
from tests.core.kernel_support import MODELS, on_lanes, score_of_links

TRIANGLE = np.tril_indices(3)


def terms(name, score, observed, links, dtype=np.float64):
    training = TERMS[name][score]

    def parts(observed, level, *links):
        centre, spread, shape = map(Jet.of_link, LINKS, links)
        case = Case(observed, centre, spread, shape, level, training.prepare(shape))
        return training.score(case).parts

    return on_lanes(parts, observed, 1.0, *links, dtype=dtype)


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
    observed, links = synthetic_links(name, score)
    step = 1e-6
    shifts = np.r_[np.zeros((1, 3)), step * np.eye(3), -step * np.eye(3)]
    moved = links[:, None] + shifts.T[:, :, None]
    found = terms(name, score, np.tile(observed, 7), moved.reshape(3, -1)).reshape(10, 7, -1)
    expected = score_of_links(name, score, observed, *moved)

    assert not np.isfinite(found[0][np.isinf(expected)]).any()
    usual = (expected < 50).all(0)
    assert usual.mean() > 0.7
    found, expected = found[..., usual], expected[..., usual]
    np.testing.assert_allclose(found[0], expected, rtol=1e-10, atol=1e-10)
    gradient = (expected[1:4] - expected[4:]) / (2 * step)
    np.testing.assert_allclose(found[1:4, 0], gradient, rtol=1e-5, atol=1e-6)
    hessian = (found[1:4, 1:4] - found[1:4, 4:]) / (2 * step)
    np.testing.assert_allclose(found[4:, 0], hessian[TRIANGLE], rtol=1e-4, atol=1e-5)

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
