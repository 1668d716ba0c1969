import numpy as np
import pytest

from gridemos.core.distributions.assessment import assess
from gridemos.core.registry import FAMILIES


@pytest.mark.parametrize("name", ["tn", "ln", "normal"])
def test_shared_terms_agree_with_the_exact_formulas(name):
    formulas, rng, size = FAMILIES[name].distribution, np.random.default_rng(0), 20_000
    location = rng.normal(3, 8, size) * rng.choice([0, 1, 1, 1, 50], size)
    scale = rng.lognormal(0, 1, size) * rng.choice([1e-200, 1e-7, 1e-3, 1, 1, 1, 1], size)
    observed = rng.gamma(2, 3, size) * rng.choice([-1, 0, 1, 1, 1, np.nan], size)
    location[::97] = np.nan
    given = (np.tanh(location / 9) * 3, scale / 2) if name == "ln" else (location, scale)
    expected = {
        ("crps", 0.0): formulas.crps(observed, *given),
        ("pit", 0.0): formulas.cdf(observed, *given),
        ("mean", 0.0): formulas.mean(*given),
    }
    for level in (0.001, 0.5, 0.99):
        expected["quantile", level] = formulas.quantile(level, *given)
    for x in (-2.0, -1e-30, 0.0, 6.0, 40.0, np.nan):
        expected["cdf", x] = formulas.cdf(x, *given)
        expected["exceedance", x] = formulas.exceedance(x, *given)
        expected["twcrps", x] = formulas.twcrps(observed, x, *given)
    questions, arguments = zip(*expected, strict=True)
    answers = assess(formulas, questions, np.array(arguments), observed, *given)
    for answer, (key, exact) in zip(answers, expected.items(), strict=True):
        np.testing.assert_allclose(answer, exact, rtol=1e-10, atol=1e-11, err_msg=str(key))
