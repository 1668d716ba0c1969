"""Logistic, t, gamma, censoring, the power transform and mixtures, against SciPy and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad

from gridemos.core.distributions import quadrature
from gridemos.core.registry import family_of

PEERS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "t": lambda location, scale, df: stats.t(df, location, scale),
    "gev": lambda location, scale, shape: stats.genextreme(-shape, location, scale),
    "csg0": lambda shape, scale, shift: stats.gamma(shape, -shift, scale),
    "tn": lambda location, scale: stats.truncnorm(-location / scale, np.inf, location, scale),
    "ln": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
}
PEERS["gev0"] = PEERS["gev"]
RAIN, CLOUD = {"limits": (0, None)}, {"limits": (0, 100)}
ROOT = {"power": 0.5}
POINTS = [
    ("logistic", {}, (-3, 2)),
    *[("t", {}, (1, 2, df)) for df in (0.8, 1.01, 2, 2.2, 30, 1e6)],
    *[("normal", RAIN, (location, 2)) for location in (-9, 0, 3, 40)],
    ("normal", {"limits": (None, 100)}, (97, 5)),
    ("normal", CLOUD, (130, 10)),
    ("logistic", CLOUD, (40, 30)),
    ("logistic", {"limits": (0.1, None)}, (-1, 1)),
    ("t", CLOUD, (10, 20, 0.4)),
    ("t", RAIN, (1, 2, 2.5)),
    ("t", CLOUD, (70, 20, 5)),
    ("logistic", RAIN, (-13, 1)),
    ("gev", CLOUD, (20, 30, 0.2)),
    ("t", RAIN, (1, 1e-6, 2.5)),
    *[
        ("gev0", {}, (location, 2, xi))
        for location, xi in [(-1, 0), (1, -0.5), (9, 0.45), (-9, 0.3)]
    ],
    ("gev0", CLOUD, (50, 40, -0.2)),
    *[("csg0", {}, point) for point in [(0.01, 9, 0.1), (0.2, 5, 0), (2, 3, 1), (3e4, 0.001, 30)]],
    ("csg0", ROOT, (0.3, 2, 1e-4)),
    ("tn", CLOUD, (90, 20)),
    ("ln", {"limits": (0.5, None)}, (0, 1)),
    *[("normal", ROOT, (location, 1)) for location in (-3, 0.5, 30)],
    ("logistic", {"power": 1 / 1.6}, (-0.5, 1)),
    ("logistic", {"power": 0.25}, (1, 0.5)),
    ("logistic", {"power": 2, "limits": (0.3, 100)}, (5000, 3000)),
    *[("t", ROOT, (1, 1, df)) for df in (1.5, 2, 2.002, 3, 4, 4.5)],
    *[("t", ROOT, point) for point in [(2.5, 0.3, 8), (-3, 1, 100), (-40, 1, 5), (3, 1e-3, 6)]],
    ("t", ROOT | {"limits": (0.5, None)}, (1, 0.7, 7)),
    *[("logistic", ROOT, (location, 1)) for location in (-14, -4, -0.01, 0, 2, 900)],
    ("logistic", ROOT | {"limits": (0.1, None)}, (0.6, 0.8)),
    ("gev0", ROOT, (0.5, 1, 0.2)),
    ("tn", ROOT, (1, 2)),
    ("ln", ROOT, (0, 1.2)),
    ("tn+ln", {}, (5, 2, 1.5, 0.4, 0.6)),
    ("tn+ln", {}, (20, 0.02, 0, 1.5, 0.3)),
    ("tn+ln", {}, (-3, 4, 2, 0.003, 0.9)),
    ("tn+ln", {"limits": (1, 8)}, (5, 2, 0.5, 0.8, 0.5)),
    ("tn+ln", ROOT, (2, 1, 1, 0.2, 0.5)),
]
each_point = pytest.mark.parametrize(("name", "options", "point"), POINTS, ids=str)


class Definition:
    """A model built from SciPy's distributions, with integrals by adaptive quadrature."""

    def __init__(self, name, options, point):
        self.power = options.get("power", 1)
        lower, upper = options.get("limits", (None, None))
        floor = 0 if name in ("gev0", "csg0") or self.power != 1 else -np.inf
        self.lower, self.upper = floor if lower is None else lower, upper or np.inf
        self.parts = (
            [(1, PEERS[name](*point))]
            if name != "tn+ln"
            else [(point[4], PEERS["tn"](*point[:2])), (1 - point[4], PEERS["ln"](*point[2:4]))]
        )
        tails = 10.0 ** -np.array([0.31, 1, 2, 4, 6, 9, 12, 16])
        edges = np.ravel([(peer.ppf(tails), peer.isf(tails)) for _, peer in self.parts])
        edges = np.clip(np.sign(edges) * abs(edges) ** (1 / self.power), self.lower, self.upper)
        self.edges = np.unique(edges[np.isfinite(edges)])

    def ask(self, method, x):
        """Of the distribution before it is censored."""
        z = np.sign(x) * np.abs(x) ** self.power
        return sum(weight * getattr(peer, method)(z) for weight, peer in self.parts)

    def integral(self, integrand, low, high):
        low, high = max(low, self.lower), min(high, self.upper)
        edges = np.array([low, *self.edges[(self.edges > low) & (self.edges < high)], high])
        return adaptive(integrand, edges) if low < high else 0

    def twcrps(self, observed, threshold):
        step = max(observed, threshold)
        return (
            self.integral(lambda x: self.ask("cdf", x) ** 2, threshold, step)
            + self.integral(lambda x: self.ask("sf", x) ** 2, step, np.inf)
            + max(self.lower - step, 0)
            + max(step - max(self.upper, threshold), 0)
        )

    def moment(self, order, about):
        above = self.integral(
            lambda x: (x - about) ** (order - 1) * self.ask("sf", x), about, np.inf
        )
        below = self.integral(
            lambda x: (x - about) ** (order - 1) * self.ask("cdf", x), -np.inf, about
        )
        return order * (above - below)


def adaptive(integrand, edges):
    """The sum over the stretches between edges. One that is endless goes by log distance."""
    low, high = edges[:-1], edges[1:]
    finite = np.isfinite(low) & np.isfinite(high)
    width = (high - low)[finite]
    starts = np.where(np.isfinite(low), low, high)[~finite]
    scales = np.where(np.isfinite(low), 1, -1)[~finite] * (abs(starts) + 1)

    def together(v):
        share, slope, growth = v * v * (3 - 2 * v), 6 * v * (1 - v), np.exp(130 * v**3)
        x = np.concatenate([low[finite] + width * share, starts + scales * (growth - 1)])
        steps = np.concatenate([width * slope, abs(scales) * growth * 390 * v**2])
        with np.errstate(all="ignore"):
            return np.nansum(integrand(x) * steps)

    return quad(together, 0, 1, epsabs=1e-13, epsrel=1e-9)[0]


def tail_index(name, options, point):
    """The order from which moments are infinite."""
    if options.get("limits", (0, None))[1] is not None:
        return np.inf
    index = point[2] if name == "t" else 1 / point[2] if "gev" in name and point[2] > 0 else np.inf
    return index * options.get("power", 1)


@each_point
def test_scores_match_quadrature(name, options, point):
    formulas, exact = family_of(name, **options).distribution, Definition(name, options, point)
    low, middle, high = formulas.quantile([0.03, 0.45, 0.9999], *point)
    for observed in (low - 1, high):
        assert_allclose(formulas.crps(observed, *point), exact.twcrps(observed, -np.inf), rtol=1e-6)
    for observed, threshold in ((middle, low), (low, (middle + high) / 2), (high + 300, middle)):
        assert_allclose(
            formulas.twcrps(observed, threshold, *point),
            exact.twcrps(observed, threshold),
            rtol=1e-6,
            atol=1e-9 * (high - low),
        )


@each_point
def test_moments_match_quadrature(name, options, point):
    formulas, exact = family_of(name, **options).distribution, Definition(name, options, point)
    index, about = tail_index(name, options, point), float(formulas.quantile(0.3, *point))
    if index > 1.1:
        mean = about + exact.moment(1, about)
        assert_allclose(formulas.mean(*point), mean, rtol=1e-6)
    if index > 2:
        assert_allclose(formulas.std(*point), np.sqrt(exact.moment(2, mean)), rtol=1e-6)
    else:
        assert formulas.std(*point) == np.inf
    if index <= 1:
        assert not np.isfinite(formulas.mean(*point))


@each_point
def test_probabilities_masses_and_quantiles_match_the_definition(name, options, point):
    formulas, exact = family_of(name, **options).distribution, Definition(name, options, point)
    levels = np.array([1e-12, 1e-5, 0.02, 0.5, 0.9, 1 - 1e-5, 1 - 1e-12])
    x = formulas.quantile(levels, *point)
    assert (exact.ask("cdf", x[x == exact.lower]) >= levels[x == exact.lower]).all()
    assert (exact.ask("cdf", x[x == exact.upper]) <= levels[x == exact.upper]).all()
    inside = (x > exact.lower) & (x < exact.upper)
    x, levels = x[inside], levels[inside]
    for method, formula, expected in (
        ("cdf", formulas.cdf, levels),
        ("sf", formulas.exceedance, 1 - levels),
    ):
        assert_allclose(exact.ask(method, x), expected, rtol=1e-6, atol=1e-15)
        assert_allclose(
            formula(x, *point), exact.ask(method, x), rtol=1e-8, atol=1e-15 * (method == "cdf")
        )
    slope = exact.power * abs(x) ** (exact.power - 1)
    assert_allclose(formulas.log_pdf(x, *point), np.log(exact.ask("pdf", x) * slope), atol=1e-8)
    for limit, method, side in zip(formulas.limits, ("cdf", "sf"), (-1, 1), strict=True):
        if np.isfinite(limit):
            assert limit == (exact.lower, exact.upper)[side > 0]
            mass = np.exp(formulas.log_pdf(limit, *point))
            assert_allclose(mass, exact.ask(method, limit), rtol=1e-10)
            jump = np.diff(formulas.cdf([np.nextafter(limit, -np.inf), limit], *point))
            assert_allclose(jump, mass, atol=1e-12)
            assert formulas.log_pdf(limit + side, *point) == -np.inf


MODELS = [
    ("logistic", {}),
    ("t", {}),
    ("gev0", {}),
    ("csg0", {}),
    ("tn+ln", {}),
    ("tn+ln", {"limits": (1, 9)}),
    ("normal", CLOUD),
    ("t", RAIN),
    ("logistic", ROOT),
    ("t", ROOT),
    ("tn", ROOT),
    ("csg0", ROOT | CLOUD),
]
each_model = pytest.mark.parametrize(("name", "options"), MODELS, ids=str)


def random_parameters(family, size):
    """Synthetic parameters, from links that are easy, hard and outside their domain."""
    rng, links = np.random.default_rng(0), []
    for _ in family.links.components:
        links.append(rng.normal(0.5, 1, size) * 10 ** rng.uniform(-2, 3, size))
        links.append(10 ** rng.uniform(-6, 3, size) * (rng.random(size) > 0.03))
    low, high = family.links.shape.bounds if family.links.shape else (0, 0)
    parameters, _ = family.links.parameters(*links, rng.uniform(low, min(high, 3), size))
    return np.array(parameters)


@each_model
def test_properties_hold_on_random_parameters(name, options):
    family = family_of(name, **options)
    formulas, parameters = family.distribution, random_parameters(family, 500)
    x = formulas.quantile(np.array([0, 1e-9, 0.1, 0.5, 0.9, 1 - 1e-9, 1])[:, None], *parameters)
    assert (x[1:] >= x[:-1]).all()
    assert (x >= formulas.limits[0]).all()
    assert (x <= formulas.limits[1]).all()
    assert_allclose(formulas.cdf(x, *parameters) + formulas.exceedance(x, *parameters), 1)
    mean, std = formulas.mean(*parameters), formulas.std(*parameters)
    assert (abs(mean - x[3]) <= std * (1 + 1e-6) + 1e-12 * abs(parameters).max(axis=0)).all()
    # The median minimises the CRPS, and a higher threshold leaves less of it.
    score = formulas.crps(x[2:5], *parameters)
    slack = 1e-6 * score.max(axis=0) + 1e-12 * abs(parameters).max(axis=0)
    assert (score[1] >= 0).all()
    assert (score[1] <= score + slack).all()
    assert (np.diff(formulas.twcrps(x[3], x, *parameters), axis=0) <= slack).all()
    for far, probability in ((-np.inf, 0), (np.inf, 1)):
        assert_array_equal(formulas.cdf(far, *parameters), probability)
        assert_array_equal(formulas.log_pdf(far, *parameters), -np.inf)
        assert_array_equal(formulas.crps(far, *parameters), np.inf)
    assert_array_equal(formulas.twcrps(3.0, np.inf, *parameters), 0)


@each_model
def test_a_case_does_not_depend_on_the_others(name, options):
    family = family_of(name, **options)
    parameters = random_parameters(family, 200)
    parameters[0, ::7] = parameters[-1, 3::11] = np.nan
    leading = {"quantile": [0.3], "twcrps": [2.0, 1.0], "mean": [], "std": []}
    for question in ("cdf", "exceedance", "log_pdf", "crps", *leading):
        formula, first = getattr(family.distribution, question), leading.get(question, [2.0])
        together = formula(*first, *parameters)
        assert_array_equal(np.isnan(together), np.isnan(parameters).any(axis=0))
        assert_array_equal(formula(*first, *parameters[:, ::-3]), together[::-3])
        assert_array_equal([formula(*first, *case) for case in parameters.T[:4]], together[:4])
        assert formula(*first, *parameters[:, :0]).shape == (0,)


@pytest.mark.parametrize("name", ["t", "logistic"])
@pytest.mark.parametrize("lower", [0, 0.3])
def test_closed_forms_of_a_square_agree_with_the_general_quadrature(name, lower):
    family = family_of(name, power=0.5, limits=(lower, None))
    formulas, parameters = family.distribution, random_parameters(family, 600)
    rng = np.random.default_rng(1)
    observed, threshold = formulas.quantile(rng.uniform(0, 1, (2, 600)) ** 0.3, *parameters)
    threshold[::3], observed[::5] = -np.inf, observed[::5] * 9 - 1
    width = np.ptp(formulas.quantile([[0.01], [0.99]], *parameters), axis=0) + parameters[1] ** 2
    integrated = formulas.scored_by_quadrature().twcrps(observed, threshold, *parameters)
    error = formulas.twcrps(observed, threshold, *parameters) - integrated
    assert (abs(error) <= 1e-6 * integrated + 1e-9 * width).all()
    parameters = parameters[:, formulas.exceedance(lower, *parameters) > 1e-6]
    with np.errstate(all="ignore"):
        mean, std = quadrature.mean(formulas, *parameters), quadrature.std(formulas, *parameters)
    assert_allclose(formulas.mean(*parameters), mean, rtol=1e-6)
    assert_allclose(formulas.std(*parameters), std, rtol=1e-6)


def test_a_mass_too_small_to_be_a_number_has_a_finite_log_score():
    for name in ("normal", "logistic"):
        formulas, peer = family_of(name, **CLOUD).distribution, PEERS[name](50, 0.05)
        assert_allclose(formulas.log_pdf([0, 100], 50, 0.05), peer.logcdf(0))


def test_links_are_the_moments_before_censoring():
    values = np.array([6.0]), np.array([4.0]), np.array([0.2])
    gamma = PEERS["csg0"](*family_of("csg0").links.parameters(*values)[0])
    assert_allclose([gamma.mean() + 0.2, gamma.var()], [[6], [4]])
    parameters, _ = family_of("gev0").links.parameters(*values)
    assert_allclose([PEERS["gev"](*parameters).mean(), parameters[1]], [[6], [4]])


def test_a_power_model_is_trained_on_the_raised_values():
    family = family_of("logistic", limits=(0.1, 100), power=0.5)
    assert_allclose(family.trained.limits, (0.1**0.5, 10))
    assert family.distribution.limits == (0.1, 100)
    # In single precision the limit is a little higher, but it is still the limit.
    observed = np.float32([0, 0.1]) ** 0.5
    scores = family.training_score("log", observed, *np.array([[1.0], [4.0], [0.0]]))
    assert_allclose(scores, -stats.logistic(1, 2).logcdf(0.1**0.5))


def test_a_limit_with_nothing_beyond_it_adds_no_mass():
    assert family_of("tn", limits=(0, None)).distribution is family_of("tn").distribution
    assert family_of("tn+ln", limits=(0, 100)).distribution.limits == (-np.inf, 100)
