"""The plain estimator: one window at a time, with the NumPy formulas and SciPy.

It fits any family, and is the reference that the vector kernel is tested against. docs/kernel.md
gives the reasons for the standardisation, the floors and the prior, which both share.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize, nnls

from gridemos.core.distributions.elementwise import Floats
from gridemos.core.family import Family
from gridemos.core.problem import (
    CALM,
    CENTRE_FLOOR,
    CONSTANT,
    CURVATURE,
    FEW_CASES,
    MIXTURE_FLOOR,
    MOST_HALVINGS,
    SPREAD_FLOOR,
    Fits,
    Job,
    Settings,
    Status,
)

# The relative step of the central differences that give a score's slope in each link.
_STEP = 1e-5
# Stands for an infinite score, from which SciPy's line search could not back off.
_INFEASIBLE = 1e10


class _Cases(NamedTuple):
    """The training cases of one window and pool."""

    weight: Floats
    observed: Floats
    #: (row, case): the centre rows, and then the spread rows.
    rows: Floats
    #: False where the own regime had too few cases, so that both are here.
    split: bool


def fit_plainly(family: Family, score: str, job: Job, settings: Settings, fits: Fits) -> None:
    """Fill ``fits``."""
    for at in np.ndindex(fits.status.shape):
        cases = _select(job, *at)
        prior = job.prior[at] if job.prior.size else np.full(len(fits.coefficients), np.nan)
        count, given = len(cases.weight), np.isfinite(prior).all()
        coefficients, mean_score, status = prior, np.nan, Status.TOO_FEW_CASES
        if count >= (1 if given else max(job.min_cases, 1)):
            with np.errstate(all="ignore"):
                window = _Window(family, score, cases, job, settings, prior)
                coefficients, mean_score, status = window.fit()
        if status >= Status.TOO_FEW_CASES:
            coefficients = prior if given else np.full_like(prior, np.nan)
            status = Status.PRIOR_ONLY if given else status
        elif status == Status.FITTED and not cases.split:
            status = Status.FITTED_ON_BOTH_REGIMES
        fits.coefficients[:, *at] = coefficients
        fits.score[at], fits.cases[at], fits.status[at] = mean_score, count, status


def _select(job: Job, window: int, pool: int) -> _Cases:
    runs = job.order[job.start[window] : job.stop[window], None]
    locations = job.locations[job.offsets[pool] : job.offsets[pool + 1]]
    observed = job.observed[runs, locations].astype(float)
    rows = job.table[job.rows[:, None, None], runs, locations].astype(float)
    if job.bias.size:
        rows[: job.n_groups] -= job.bias[window, locations]
    usable = np.isfinite(observed) & np.isfinite(rows).all(axis=0)
    in_regime = np.ones_like(usable)
    if job.regime_row >= 0:
        value = job.table[job.regime_row, runs, locations]
        usable &= np.isfinite(value)
        in_regime = (value >= job.threshold) == job.upper
    if job.max_runs > 0:
        usable[np.flatnonzero(usable.any(axis=1))[: -job.max_runs]] = False
    if split := np.count_nonzero(usable & in_regime) >= job.min_split_cases:
        usable &= in_regime
    weight = np.ones(usable.shape)
    if job.half_life > 0:
        age = job.issue_time[window] - job.run_time[runs]
        weight *= 0.5 ** np.minimum(age / job.half_life, MOST_HALVINGS)
    return _Cases(weight[usable], observed[usable], rows[:, usable], bool(split))


class _Window:
    """One fit, over standardised coefficients θ. In the data's units: ``to_data @ θ + base``."""

    def __init__(
        self, family: Family, score: str, cases: _Cases, job: Job, settings: Settings, prior: Floats
    ) -> None:
        self.family, self.links, self.score = family, family.links, score
        self.settings, self.prior = settings, prior
        self.total = cases.weight.sum()
        self.weight = cases.weight / self.total
        self.observed, self.few = cases.observed, len(cases.weight) < job.min_cases
        # A limit is rounded as the observations were, so that one which lay on it still does.
        lower, upper = family.training_distribution.limits
        self.observed[self.observed <= job.observed.dtype.type(lower)] = lower
        self.observed[self.observed >= job.observed.dtype.type(upper)] = upper

        # One component's coefficients, and what each of them multiplies.
        self.centre, self.spread = slice(0, job.n_centre + 1), slice(job.n_centre + 1, None)
        self.design = np.insert(cases.rows, [0, job.n_centre], 1.0, axis=0)
        self.means = self.design @ self.weight
        self.grouped = np.zeros(len(self.design))
        self.grouped[1 : 1 + job.n_groups] = 1 / max(job.n_groups, 1)
        self._standardise()

    def _deviation(self, values: Floats) -> Floats:
        mean = values @ self.weight
        variance = (values - mean[..., None]) ** 2 @ self.weight
        return np.sqrt(np.where(variance > CONSTANT * mean**2, variance, 0))

    def _repeated(self, component: Floats, shape: float) -> Floats:
        """A value for every coefficient, from those for one component."""
        return np.r_[np.tile(component, len(self.links.components)), [shape] * self.links.has_shape]

    def _standardise(self) -> None:
        """Choose the unit of each coefficient, and its bounds."""
        links, centre, spread, means = self.links, self.centre, self.spread, self.means
        size, first = len(means), self.spread.start
        own, self.level = self._deviation(self.design), self.observed @ self.weight
        prior_scale = 0.0
        if np.isfinite(self.prior).all():
            prior_scale = np.nan_to_num(self._scale(self.prior[first:size] @ means[spread]))
        raw_error = self.grouped @ (abs(means - self.level) + own)
        choices = (
            max(self._deviation(self.observed)[()], prior_scale),
            raw_error,
            abs(self.level),
            1.0,
        )
        self.unit = unit = next(float(choice) for choice in choices if choice > 0)

        is_spread, is_group = np.arange(size) >= first, self.grouped > 0
        sizes = np.max([own, is_group * prior_scale, self.settings.least_deviation[:size]], axis=0)
        sizes = np.where(sizes > 0, sizes, np.where(means != 0, abs(means), unit))
        units, origins, varies = unit / sizes, means.copy(), own > 0
        lower = np.where(is_group & links.nonnegative_slopes, 0.0, -np.inf)
        base = np.zeros(size)
        if links.log_spread:
            units[spread], base[first] = 1 / np.where(varies, own, 1)[spread], np.log(unit)
            lower[first : first + 2] = [np.log(SPREAD_FLOOR) / links.spread_power, 0][
                : size - first
            ]
        else:
            varies[spread] = means[spread] > 0
            spread_unit = np.float64(unit) ** links.spread_power
            units[spread] = spread_unit / np.where(varies, means, spread_unit)[spread]
            origins[spread], lower[spread], lower[first] = 0, 0, SPREAD_FLOOR
        units[0], varies[[0, first]], origins[[0, first]] = unit, True, 0
        # The intercept of the centre is the mean case's, counted from the mean observation.
        base[0] = self.level

        to_data = np.diag(units)
        to_data[0, centre] -= (units * origins)[centre]
        to_data[first, spread] -= (units * origins)[spread]
        shape_unit = unit if links.shape and links.shape.has_units else 1.0
        self.units, self.base = self._repeated(units, shape_unit), self._repeated(base, 0)
        self.to_data = np.diag(self.units)
        for start in range(0, len(self.units) - 1, size):
            self.to_data[start : start + size, start : start + size] = to_data
        #: (coefficient, case): what θ multiplies in its link, in standardised units.
        self.features = (self.design - origins[:, None]) * units[:, None]
        self.features /= np.where(is_spread, units[first], unit)[:, None]
        self.varies = varies
        low, high = np.divide(self.settings.shape_bounds, shape_unit)
        self.lower = self._repeated(np.where(varies, lower, 0), low)
        self.upper = self._repeated(np.where(varies, np.inf, 0), high)

    def _scale(self, link: Floats) -> Floats:
        return np.exp(link) if self.links.log_spread else link ** (1 / self.links.spread_power)

    def _least_squares(self) -> tuple[Floats, float, float]:
        """The centre's θ within bounds, the residual deviation, and the effective number of θ."""
        slopes = slice(1, self.spread.start)
        ridge = np.where(self.grouped > 0, 0, self.settings.strength[: len(self.grouped)])[slopes]
        ridge = ridge / self.total
        root = np.sqrt(self.weight)
        x, y = (self.features[slopes] * root).T, (self.observed - self.level) / self.unit * root
        # A free slope is the difference of two that cannot be negative.
        free, matrix = (
            self.lower[slopes] < 0,
            np.r_[x, np.diag(np.sqrt(ridge))] * self.varies[slopes],
        )
        found = np.zeros(len(ridge))
        if len(ridge):
            both = nnls(np.c_[matrix, -matrix * free], np.r_[y, found])[0]
            found = both[: len(ridge)] - both[len(ridge) :]
        return (
            np.r_[0, found],
            float(np.linalg.norm(y - x @ found)),
            1 + (found != 0) @ (1 / (1 + ridge)),
        )

    def _point(self, centre: Floats, deviation: float, on_slopes: float) -> Floats:
        """The θ that gives the mean case this deviation, with this share on the spread slopes."""
        links, sloped = self.links, self.varies[self.spread][1:]
        scale = deviation * links.scale_per_deviation
        if links.log_spread:
            slopes = sloped * (np.arange(len(sloped)) == 0) * on_slopes
            spread = np.r_[
                np.log(max(scale, SPREAD_FLOOR)),
                slopes / self.units[self.spread][1 : 1 + len(sloped)],
            ]
        else:
            slopes = sloped * on_slopes / max(sloped.sum(), 1)
            spread = scale**links.spread_power * np.r_[1 - slopes.sum(), slopes]
        return self._repeated(np.r_[centre, spread], links.shape.start if links.shape else 0)

    def _apply_prior(self, deviation: float) -> Floats:
        """Set the penalty and the bounds that go with it. Gives the prior's share of each θ."""
        links, size, first = self.links, len(self.design), self.spread.start
        default = self.to_data @ self._point(np.zeros(first), deviation, 0.5) + self.base
        in_centre = self._repeated(np.arange(size) < first, 0) > 0
        default[in_centre] = self._repeated(self.grouped, 0)[in_centre]
        prior = np.where(np.isfinite(self.prior), self.prior, default)
        self.target = target = np.linalg.solve(self.to_data, prior - self.base)

        mean_link = target[first:size] @ self.features[self.spread] @ self.weight
        mean_link = max(mean_link, self.lower[first])
        width, stretch = (
            self._scale(mean_link),
            1 if links.log_spread else links.spread_power * mean_link,
        )
        in_location, in_scale, in_shape = CURVATURE[self.score]
        curvature = np.where(np.arange(size) < first, in_location / width**2, in_scale / stretch**2)
        per_case = (width if self.score == "crps" else 1) / self.total
        self.stiffness = self.settings.strength * per_case * self._repeated(curvature, in_shape)

        # A slope that the cases cannot determine stays at the prior's.
        is_slope = ~np.isin(np.arange(size), [0, first])
        held = self._repeated(is_slope & (~self.varies | self.few & (self.grouped == 0)), 0) > 0
        allowed = np.where(self.lower < self.upper, np.maximum(target, self.lower), target)
        self.lower[held] = self.upper[held] = allowed[held]
        share = self.settings.strength / (self.settings.strength + self.total)
        if not links.log_spread:
            least = np.clip(share**links.spread_power * target, self.lower, self.upper)
            self.lower = np.where(self._repeated(np.arange(size) >= first, 0), least, self.lower)
        return np.ones_like(share) if self.few else share

    def _scores(self, *links: Floats) -> Floats:
        """The score of each case, in the data's units."""
        family, observed = self.family, self.observed
        scores = family.training_score(self.score, observed, *links)
        vanishes_at_zero = self.links.positive_centre and len(self.links.components) == 1
        if self.score == "log" and vanishes_at_zero and not family.censored:
            limit = CALM * (self.level if self.level > 0 else self.unit)
            parameters, moved = self.links.parameters(*links)
            calm = -np.log(family.training_distribution.cdf(limit, *parameters) / limit)
            scores = np.where((observed < limit) & ~moved, calm, scores)
        return scores

    def _mean_score(self, point: Floats) -> tuple[float, Floats]:
        """The mean score in the data's units, and its gradient in θ."""
        coefficients, size = self.to_data @ point + self.base, len(self.design)
        links, steps, columns = [], [], []
        for start in range(0, len(point) - 1, size):
            own = coefficients[start : start + size]
            centre, spread = (own[part] @ self.design[part] for part in (self.centre, self.spread))
            scale = self._scale(spread)
            links += [centre, spread]
            steps += [
                np.minimum(scale, abs(centre))
                if self.links.positive_centre and start + size >= len(point) - 1
                else scale,
                np.ones_like(spread) if self.links.log_spread else spread,
            ]
            columns += [self.design[self.centre], self.design[self.spread]]
        ones = np.ones_like(self.observed)
        links.append(ones * (coefficients[-1] if self.links.shape else 0))
        if self.links.shape:
            steps.append(ones * self.units[-1])
            columns.append(ones[None])

        # All differences in one call: (link, variant, case), and variant 0 is the point itself.
        count = len(steps)
        moved = np.repeat(np.array(links)[:, None], 1 + 2 * count, axis=1)
        for link, step in enumerate(steps):
            moved[link, 1 + link] += _STEP * step
            moved[link, 1 + count + link] -= _STEP * step
        scores = self._scores(*moved)
        forward, backward = scores[1 : 1 + count] - scores[0], scores[0] - scores[1 + count :]
        change = np.where(
            np.isfinite(forward),
            np.where(np.isfinite(backward), (forward + backward) / 2, forward),
            backward,
        )
        slopes = change / (_STEP * np.array(steps)) * self.weight
        gradient = np.concatenate([x @ slope for x, slope in zip(columns, slopes, strict=True)])
        return scores[0] @ self.weight, gradient @ self.to_data

    def _objective(self, point: Floats) -> tuple[float, Floats]:
        value, gradient = self._mean_score(point)
        per_unit = 1 / self.unit if self.score == "crps" else 1.0
        pull = self.stiffness * (point - self.target)
        value, gradient = (
            value * per_unit + pull @ (point - self.target) / 2,
            gradient * per_unit + pull,
        )
        feasible = np.isfinite(value + gradient.sum())
        return (value, gradient) if feasible else (_INFEASIBLE, np.zeros_like(point))

    def _search(self, start: Floats) -> tuple[bool, float, Floats]:
        """Whether the search failed to converge, its objective, and its θ."""
        constraints = []
        start = np.clip(start, self.lower, self.upper)
        if self.links.positive_centre:
            last = len(self.design) * (len(self.links.components) - 1)
            matrix = np.zeros((len(self.observed), len(start)))
            matrix[:, last : last + self.spread.start] = self.features[self.centre].T
            least = CENTRE_FLOOR - self.level / self.unit
            constraints.append(LinearConstraint(matrix, least))
            start[last] += max(least + 0.1 - (matrix @ start).min(), 0)
        found = minimize(
            self._objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints=constraints,
            options={"ftol": 1e-12, "maxiter": 300},
        )
        return not (found.success and found.fun < _INFEASIBLE), found.fun, found.x

    def fit(self) -> tuple[Floats, float, Status]:
        """The coefficients, their mean score without the penalty, and the status."""
        failed = self.prior, np.nan, Status.FAILED
        if not np.isfinite(self.to_data.sum() + self.features.sum()):
            return failed
        centre, deviation, effective = self._least_squares()
        first, count = self.spread.start, len(self.observed)
        if len(self.links.components) > 1:
            floor = self._point(centre, MIXTURE_FLOOR * deviation, 0)[first]
            self.lower[first :: len(self.design)] = max(floor, self.lower[first])
        self.target, self.stiffness, share = np.zeros((3, len(self.units)))
        if penalised := self.settings.strength.any() or np.isfinite(self.prior).all():
            # The error to expect on a new case, as in Akaike's final prediction error.
            share = self._apply_prior(
                deviation * np.sqrt((count + effective) / max(count - effective, 1))
            )

        def start(on_slopes: float) -> Floats:
            guess = self._point(centre, deviation, on_slopes)
            return guess + share * (self.target - guess)

        if not penalised and np.ptp(self.observed) == 0:
            # The narrowest distribution at that value, which a search might never reach.
            point = np.clip(start(0.5), self.lower, self.upper)
            point[0] += self.links.positive_centre * max(CENTRE_FLOOR - self.level / self.unit, 0)
            searches = [(False, 0.0, point)]
        else:
            # A second minimum has the spread mostly in its intercept, or mostly in its slopes.
            shares = (0.5, 0.02, 0.98) if count <= FEW_CASES else (0.5,)
            searches = [self._search(start(on_slopes)) for on_slopes in shares]
        if all(unconverged for unconverged, *_ in searches):
            wide = max(np.ptp(self.observed) / self.unit, 1.0)
            searches.append(self._search(self._point(np.zeros(first), 4 * wide, 0)))
        # A converged search wins, unless another did better by more than rounding.
        unconverged, objective, point = min(searches, key=lambda found: found[1] + 1e-8 * found[0])
        if not objective < _INFEASIBLE:
            return failed
        status = Status.NOT_CONVERGED if unconverged else Status.FITTED
        return self.to_data @ point + self.base, self._mean_score(point)[0], status
