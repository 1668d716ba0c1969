"""Every family's formulas against their definitions, at easy and at hard points."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gridemos.core.registry import FAMILIES
from tests.core.exact import EXACT

POINTS = {
    "normal": [(-3, 2), (1e5, 80), (0, 1e-200)],
    "tn": [
        *[(ratio * 2, 2) for ratio in (30, 3, 0, -1, -4.99, -5.01, -11.9, -12.1, -40, -1e4, -1e9)],
        (7, 1e-9),
        (-1e-100, 1e-101),
    ],
    "ln": [(1.5, 0.4), (11, 0.01), (-6, 3), (0, 1.1e-4), (0, 0.9e-4), (0, 1e-11), (-20, 8)],
    "gev": [
        *[(5, 1.5, shape) for shape in (0, 1e-300, -1e-12, 1e-6, -0.0099, 0.0101, 0.4)],
        *[(5, 1.5, shape) for shape in (-0.5, 0.5, -1, 1, 1.5, -3)],
        (0, 1e-150, 0.1),
    ],
    "tgev": [
        *[(2, 1.5, shape) for shape in (0, 1e-9, -0.5, 0.4, 0.5, 1, -2)],
        *[(location, 1, 0) for location in (30, 4, 0, -30, -2000)],
        (-1e6, 1, 0.3),
        (-1.999999, 1, -0.5),
        (-500, 1, -1e-3),
    ],
}
CASES = [
    pytest.param(name, point, id=f"{name}{point}") for name in POINTS for point in POINTS[name]
]
each_family = pytest.mark.parametrize("family", [FAMILIES[name] for name in POINTS], ids=POINTS)


def random_parameters(family, size, seed=0):
    """Synthetic parameters, easy and hard mixed."""
    rng = np.random.default_rng(seed)
    centre = rng.normal(size=size) * 10 ** rng.uniform(-2, 3, size)
    return family.links.parameters(
        centre, 10 ** rng.uniform(-6, 2, size), rng.uniform(-0.6, 0.6, size)
    )[0]


def test_scores_match_the_reference_rows(shared):
    rows = pd.read_csv(shared / "reference/scores.csv")
    assert set(rows.family) == {"tn", "ln", "gev"}
    for name, group in rows.groupby("family"):
        family = FAMILIES[name]
        parameters = group[["p1", "p2", "p3"]].to_numpy().T[: len(family.parameters)]
        assert_allclose(
            family.distribution.crps(group.observation, *parameters), group.crps, rtol=1e-8
        )
        weighted = family.distribution.twcrps(group.observation, 9, *parameters)
        assert_allclose(weighted, group.twcrps_above_9, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("name", "point"), CASES)
def test_scores_match_quadrature(name, point):
    family, exact = FAMILIES[name], EXACT[name](*point)
    low, middle, high = family.distribution.quantile([0.02, 0.45, 0.97], *point)
    for observed in (-40.0, low, high, middle + 1e3):
        expected = float(exact.twcrps(observed, -np.inf))
        assert_allclose(family.distribution.crps(observed, *point), expected, rtol=1e-9)
    size = float(family.distribution.crps(middle, *point))
    for observed, threshold in ((high, low), (low, high), (high, middle)):
        assert_allclose(
            family.distribution.twcrps(observed, threshold, *point),
            float(exact.twcrps(observed, threshold)),
            rtol=1e-9,
            atol=1e-9 * size + 1e-14 * abs(middle),
        )


@pytest.mark.parametrize(("name", "point"), CASES)
def test_probabilities_and_quantiles_match_the_definition(name, point):
    family, exact = FAMILIES[name], EXACT[name](*point)
    for level in (1e-30, 1e-12, 1e-5, 0.01, 0.5, 0.9, 1 - 1e-5, 1 - 1e-14):
        x = float(family.distribution.quantile(level, *point))
        below, above = (1 - exact.tail(x + side * 1e-9 * abs(x)) for side in (-1, 1))
        assert below <= level <= above
        # Against an end of the support, the rounding of x alone decides the probability.
        if min(x - exact.lowest, exact.highest - x) > 1e-5 * abs(x):
            assert_allclose(family.distribution.cdf(x, *point), float(1 - exact.tail(x)), rtol=1e-8)
            assert_allclose(
                family.distribution.exceedance(x, *point), float(exact.tail(x)), rtol=1e-8
            )
            if level > 1e-15:
                assert_allclose(
                    family.distribution.log_pdf(x, *point), float(exact.log_pdf(x)), atol=1e-8
                )


@pytest.mark.parametrize(("name", "point"), CASES)
def test_moments_match_quadrature(name, point):
    family, shape = FAMILIES[name], point[2] if len(point) == 3 else 0
    mean, std = EXACT[name](*point).moments()
    assert_allclose(
        family.distribution.mean(*point), float(mean) if shape < 1 else np.inf, rtol=1e-9
    )
    assert_allclose(
        family.distribution.std(*point), float(std) if shape < 0.5 else np.inf, rtol=1e-9
    )


def test_parameters_mean_what_they_do_in_scipy():
    x = np.array([0.5, 4.0, 9.0])
    for name, point, peer in [
        ("normal", (3, 2), stats.norm(3, 2)),
        ("tn", (3, 2), stats.truncnorm(-1.5, np.inf, 3, 2)),
        ("ln", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
        ("gev", (3, 2, 0.2), stats.genextreme(-0.2, 3, 2)),
    ]:
        assert_allclose(FAMILIES[name].distribution.cdf(x, *point), peer.cdf(x), rtol=1e-12)


@each_family
def test_limits(family):
    parameters = random_parameters(family, 3000)
    for x, probability in ((-np.inf, 0), (np.inf, 1)):
        assert_array_equal(family.distribution.cdf(x, *parameters), probability)
        assert_array_equal(family.distribution.exceedance(x, *parameters), 1 - probability)
        assert_array_equal(family.distribution.log_pdf(x, *parameters), -np.inf)
        assert_array_equal(family.distribution.crps(x, *parameters), np.inf)
    assert_array_equal(family.distribution.twcrps(3.0, np.inf, *parameters), 0)
    for threshold in (-np.inf, -1e300):
        whole = family.distribution.twcrps(3.0, threshold, *parameters)
        assert_allclose(whole, family.distribution.crps(3.0, *parameters), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "point", "ends"),
    [
        ("normal", (1, 2), (-np.inf, np.inf)),
        ("tn", (1, 2), (0, np.inf)),
        ("tn", (100, 1), (0, np.inf)),
        ("tn", (-100, 1), (0, np.inf)),
        ("ln", (1, 2), (0, np.inf)),
        ("gev", (5, 1, 0), (-np.inf, np.inf)),
        ("gev", (5, 1, 0.5), (3, np.inf)),
        ("gev", (5, 1, -0.5), (-np.inf, 7)),
        ("tgev", (50, 1, 0), (0, np.inf)),
        ("tgev", (5, 1, 0.5), (3, np.inf)),
        ("tgev", (-1, 1, -0.5), (0, 1)),
    ],
)
def test_levels_zero_and_one_give_the_ends_of_the_support(name, point, ends):
    family = FAMILIES[name]
    assert_allclose(family.distribution.quantile([0, 1], *point), ends, rtol=1e-14)
    outside = np.add(ends, [-1, 1])
    assert_array_equal(family.distribution.cdf(outside, *point), [0, 1])
    assert_array_equal(family.distribution.log_pdf(outside, *point), -np.inf)


@each_family
def test_properties_hold_on_random_parameters(family):
    parameters = random_parameters(family, 4000)
    levels = np.array([0, 1e-9, 0.1, 0.5, 0.9, 1 - 1e-9, 1])[:, None]
    x = family.distribution.quantile(levels, *parameters)
    assert (np.diff(x, axis=0) >= 0).all()
    assert_allclose(family.distribution.cdf(x[2:5], *parameters) - levels[2:5], 0, atol=1e-5)
    assert_allclose(
        family.distribution.cdf(x, *parameters) + family.distribution.exceedance(x, *parameters),
        1,
        rtol=1e-10,
    )
    # The median minimises the CRPS, and a higher threshold leaves less of it.
    score = family.distribution.crps(x[1:-1], *parameters)
    assert (score > 0).all()
    assert_array_equal(score.argmin(axis=0), 2)
    weighted = family.distribution.twcrps(x[3], x, *parameters)
    assert (weighted >= 0).all()
    assert (np.diff(weighted, axis=0) <= 1e-8 * score[2] + 1e-13 * abs(x[3])).all()


@each_family
def test_a_case_does_not_depend_on_the_others(family):
    parameters = np.array(random_parameters(family, 9000))
    parameters[0, ::7] = parameters[-1, 3::11] = np.nan
    missing = np.isnan(parameters).any(axis=0)
    for formula, leading in [
        *[
            (formula, [2.0])
            for formula in (
                family.distribution.cdf,
                family.distribution.exceedance,
                family.distribution.log_pdf,
            )
        ],
        (family.distribution.crps, [2.0]),
        (family.distribution.quantile, [0.3]),
        (family.distribution.twcrps, [2.0, 1.0]),
        (family.distribution.mean, []),
        (family.distribution.std, []),
    ]:
        together = formula(*leading, *parameters)
        assert_array_equal(np.isnan(together), missing)
        assert_array_equal(formula(*leading, *parameters[:, ::-3]), together[::-3])
        assert_array_equal([formula(*leading, *case) for case in parameters.T[:12]], together[:12])
        assert formula(*leading, *parameters[:, :0]).shape == (0,)
    assert np.isnan(family.distribution.twcrps([np.nan, 1], [1, np.nan], *parameters[:, 1])).all()


@each_family
def test_links_outside_the_domain_give_valid_forecasts_in_any_units(family):
    centre, spread = np.array([5.0, -9, 5, 5, np.nan]), np.array([2.0, 2, 0, -1, 1])
    medians = []
    for unit in (1, 3.6):
        links = centre * unit, spread * unit**family.links.spread_power, np.full(5, -0.4)
        parameters, moved = family.links.parameters(*links)
        medians.append(family.distribution.quantile(0.5, *parameters) / unit)
        assert moved.tolist() == [False, family.name in ("ln", "tgev"), True, True, False]
    assert np.isfinite(medians[0]).tolist() == [True, True, True, True, False]
    assert_allclose(*medians, rtol=1e-12)
    assert (
        family.distribution.crps(
            1.0, *family.links.parameters(np.zeros(1), np.zeros(1), np.zeros(1))[0]
        )
        == 1
    )


def test_log_normal_links_are_its_mean_and_variance():
    family = FAMILIES["ln"]
    parameters, _ = family.links.parameters(np.array([6.0]), np.array([4.0]), np.zeros(1))
    assert_allclose(
        [family.distribution.mean(*parameters), family.distribution.std(*parameters)], [[6], [2]]
    )


def test_gev_scores_are_infinite_from_shape_two():
    for name in ("gev", "tgev"):
        assert_array_equal(FAMILIES[name].distribution.crps(3.0, 5, 1, [2, 2.5, 3]), np.inf)


def test_a_very_wide_log_normal_does_not_overflow():
    expected = float(EXACT["ln"](-400, 40).twcrps(2.0, -np.inf))
    assert_allclose(FAMILIES["ln"].distribution.crps(2.0, -400, 40), expected, rtol=1e-9)
