import mpmath
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from gridemos.core.distributions import student_t
from gridemos.core.distributions.standard_t import beta


def test_the_tail_has_nearly_all_its_digits():
    df = np.array([0.05, 0.6, 1, 2, 3.7, 9, 30, 100, 2500])[:, None]
    z = np.array([1e-9, 0.02, 0.5, 1, 2, 3.5, 6, 11, 30])
    with mpmath.workdps(40):
        exact = [
            [mpmath.betainc(n / 2, 0.5, 0, n / (n + mpmath.mpf(x) ** 2), True) / 2 for x in z]
            for n in map(mpmath.mpf, df.ravel())
        ]
    assert_allclose(student_t.exceedance(z, 0, 1, df), np.array(exact, float), rtol=2e-13)
    assert_allclose(beta(df[:-1] / 2), special.beta(df[:-1] / 2, 0.5), rtol=1e-13)


def test_the_tail_matches_scipy_at_any_size():
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000) * 10 ** rng.choice([-200, -3, 0, 0, 1, 2, 9, 100, 200.0], 20_000)
    df = 10 ** rng.uniform(-2, 12, z.size)
    assert_allclose(student_t.cdf(z, 0, 1, df), special.stdtr(df, z), rtol=1e-11, atol=1e-290)
    assert_array_equal(student_t.cdf([-np.inf, 0, np.inf], 0, 1, 5), [0, 0.5, 1])


def test_quantiles_that_share_levels_and_degrees_of_freedom():
    rng = np.random.default_rng(0)
    level, df = rng.choice([0.01, 0.3, 0.5, 0.7, 1], 500), rng.choice([2, 4.5, 60], 500)
    # By symmetry, since older SciPy's two tails differ from each other by 1e-11.
    expected = 1 + 2 * np.sign(0.5 - level) * stats.t.ppf(np.minimum(level, 1 - level), df)
    assert_allclose(student_t.quantile(level, 1, 2, df), expected, rtol=1e-12)
