import numpy as np
import pytest

from gridemos.core.simd import lanes
from tests.core.kernel_support import on_lanes


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_operators_agree_with_numpy(dtype):
    def formulas(x, y, where, sqrt):
        chosen = where((x < y) & ~(x >= 0.5) | (y > 1), x, 7.0)
        return [
            x + y,
            2 - x,
            x * y - 1,
            -(x * y),
            3 / y,
            x / 4,
            0 * x + 1 * y,
            sqrt(abs(x)),
            chosen,
        ]

    x, y = np.random.default_rng(0).normal(size=(2, 100)).astype(dtype)
    found = on_lanes(lambda x, y: formulas(x, y, lanes.where, lanes.sqrt), x, y, dtype=dtype)
    tolerance = 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, formulas(x, y, np.where, np.sqrt), tolerance, tolerance)


def test_clipping_keeps_nan():
    found = on_lanes(lambda x: [lanes.clip(x, 0.0, 1.0)], [-np.inf, 0.5, 2, np.nan])
    np.testing.assert_array_equal(found[0], [0, 0.5, 1, np.nan])


def test_loops_and_branches_run_at_run_time():
    def halvings(x):
        value, turns, reached = lanes.Cell(x), lanes.Cell(0.0), lanes.Cell(0.0)
        for _ in lanes.span(0, 20, proceed=lambda: lanes.any_lane(value > 1.0)):
            value.set(0.5 * value)
            turns += 1.0
        with lanes.branch(lanes.any_lane(x > 100.0)):
            reached.set(1.0)
        return [turns, reached, lanes.across(x, lambda a, b: a + b)]

    x = np.r_[np.arange(16), np.zeros(15), 1e9]
    np.testing.assert_array_equal(on_lanes(halvings, x)[:, [3, 20]], [[4, 20], [0, 1], [120, 1e9]])


def test_python_cannot_branch_on_lanes():
    with pytest.raises(TypeError, match="where"):
        on_lanes(lambda x: [x if x > 0 else -x], [1.0])
