import mpmath
import numpy as np
import pytest
from scipy import special as scipy

from gridemos.core.simd import jets, special
from tests.core.kernel_support import on_lanes

PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 3e-6), ("f8", 5e-13)])
SMALL = np.geomspace(1e-20, 0.99, 300)


@PRECISIONS
@pytest.mark.parametrize(
    ("function", "reference", "x"),
    [
        (special.exp, np.exp, np.linspace(-35, 35, 999)),
        (special.log, np.log, np.r_[np.geomspace(1e-30, 1e30, 500), 1 + SMALL]),
        (special.log1p, np.log1p, np.r_[SMALL, -SMALL, 1 / SMALL]),
        (
            special.mills,
            lambda x: scipy.erfcx(x / np.sqrt(2)) * np.sqrt(np.pi / 2),
            np.r_[np.linspace(0, 20, 500), 1 / SMALL],
        ),
    ],
    ids=["exp", "log", "log1p", "mills"],
)
def test_functions_agree_with_scipy(function, reference, x, dtype, tolerance):
    x = x.astype(dtype).astype(float)
    found = on_lanes(lambda x: [function(x)], x, dtype=np.dtype(dtype))[0]
    np.testing.assert_allclose(found, reference(x), rtol=tolerance)


@PRECISIONS
@pytest.mark.parametrize(
    ("function", "reference", "x"),
    [
        (
            jets.log1p_ratio,
            lambda x: mpmath.log1p(x) / x,
            [-0.9, -0.21, -0.19, -0.051, -0.049, -1e-9, 1e-4, 0.049, 0.051, 0.19, 0.21, 30],
        ),
        (jets.log_normal_mass, lambda x: mpmath.log(mpmath.ncdf(x)), [-20, -5, -0.1, 0, 0.1, 3]),
    ],
    ids=["log1p_ratio", "log_normal_mass"],
)
def test_derivatives_agree_with_mpmath(function, reference, x, dtype, tolerance):
    def parts(x):
        jet = function(jets.Jet.of_link(0, x))
        return [jet.value, jet.gradient[0], jet.hessian[0]]

    with mpmath.workdps(40):
        expected = [[float(mpmath.diff(reference, at, n)) for at in x] for n in range(3)]
    found = on_lanes(parts, x, dtype=np.dtype(dtype))
    np.testing.assert_allclose(found, expected, rtol=300 * tolerance)
