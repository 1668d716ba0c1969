"""The plain estimator: one window at a time, with the NumPy formulas and SciPy.

It fits any family, and is the reference that the vector kernel is tested against.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, minimize

from gridemos.core.distributions.elementwise import Floats
from gridemos.core.family import Family
from gridemos.core.problem import (
    CALM,
    CENTRE_FLOOR,
    CURVATURE,
    FEW_CASES,
    LEAST_UNCENSORED,
    MOST_HALVINGS,
    Fits,
    Job,
    Settings,
    Status,
)
from gridemos.core.standardisation import Component, Standardisation, Window

# The relative step of the central differences that give a score's slope in each link.
_STEP = 1e-5
# Stands for an infinite score, from which SciPy's line search could not back off.
_INFEASIBLE = 1e10


@np.errstate(all="ignore")
def fit_plainly(family: Family, score: str, job: Job, settings: Settings, fits: Fits) -> None:
    """Fill ``fits``."""
    for at in np.ndindex(fits.status.shape):
        window, split = _select(job, at[0], at[1], len(fits.coefficients))
        count, given = len(window.weight), np.isfinite(window.prior).all()
        coefficients, mean_score, status = window.prior, np.nan, Status.TOO_FEW_CASES
        if count >= (1 if given else max(job.min_cases, 1)):
            status = Status.FAILED
            # Data so large that their squares overflow have no standardisation.
            if np.isfinite(np.linalg.norm(np.r_[window.observed, window.rows.ravel()])):
                coefficients, mean_score, status = _Fit(family, score, window, job, settings).run()
        if status >= Status.TOO_FEW_CASES:
            coefficients = window.prior if given else np.full_like(window.prior, np.nan)
            status = Status.PRIOR_ONLY if given else status
        elif status == Status.FITTED and not split:
            status = Status.FITTED_ON_BOTH_REGIMES
        fits.coefficients[:, *at] = coefficients
        fits.score[at], fits.cases[at], fits.status[at] = mean_score, count, status


def _select(job: Job, window: int, pool: int, size: int) -> tuple[Window, bool]:
    """The cases, and whether they are those of the own regime alone."""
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
    prior = job.prior[window, pool] if job.prior.size else np.full(size, np.nan)
    return Window(weight[usable], observed[usable], rows[:, usable], prior), bool(split)


class _Fit:
    """The search over a point: the standardised coefficients of each component, then the shape."""

    def __init__(
        self, family: Family, score: str, window: Window, job: Job, settings: Settings
    ) -> None:
        self.family, self.links, self.score = family, family.links, score
        self.window, self.settings, self.few = window, settings, len(window.weight) < job.min_cases
        self.own = own = Standardisation(self.links, window, job, settings)
        self.count, shape = len(self.links.components), self.links.shape
        self.shape_unit = own.unit if shape and shape.has_units else 1.0
        self.base = self._whole([own.base] * self.count, 0)
        size = len(self.base)
        self.matrix = block_diag(*[own.matrix] * self.count, self.shape_unit)[:size, :size]

        zeros, self.given = np.zeros(own.size), np.isfinite(window.prior).all()
        components, per_case = [Component(own.lower, own.upper, zeros, zeros)] * self.count, 0.0
        self.penalised = self.given or settings.strength.any()
        if self.penalised:
            priors = [own.with_prior(index, score, self.few) for index in range(self.count)]
            components, per_case = [component for component, _ in priors], priors[0][1]
        target = np.nan_to_num(window.prior[-1] / self.shape_unit, nan=self.settings.shape_start)
        of_shape = (
            *settings.shape_bounds,
            target,
            settings.strength[-1] * per_case * CURVATURE[score][2],
        )
        self.lower, self.upper, self.target, self.stiffness = map(
            self._whole, zip(*components, strict=True), of_shape
        )

    def _whole(self, components: Sequence[Floats], shape: float) -> Floats:
        return np.r_[*components, [shape] * self.links.has_shape]

    def run(self) -> tuple[Floats, float, Status]:
        """The coefficients, their mean score without the penalty, and the status."""
        own, observed = self.own, self.window.observed
        lower, upper = self.settings.limits
        uncensored = int(np.count_nonzero((observed > lower) & (observed < upper)))
        if uncensored < min(LEAST_UNCENSORED, len(observed) / 2) and not self.given:
            return self._result(self._raw_ensemble(uncensored), Status.PRIOR_ONLY)
        if not self.penalised and np.ptp(observed) == 0:
            # The narrowest distribution at that value, which a search might never reach.
            return self._result(self._start(own.spread(0, 0), margin=0), Status.FITTED)

        # A second minimum has the spread mostly in its intercept, or mostly in its slopes.
        shares = (0.5, 0.02, 0.98) if len(observed) <= FEW_CASES else (0.5,)
        searches = [
            self._search(self._start(own.centre + own.spread(own.deviation, x))) for x in shares
        ]
        if all(status != Status.FITTED for _, status, _ in searches):
            wide = own.spread(4 * max(np.ptp(observed) / own.unit, 1.0), 0)
            searches.append(self._search(self._start(wide)))
        # A search that converged wins, unless another did better by more than rounding.
        _, status, point = min(searches, key=lambda found: found[0] + 1e-8 * found[1])
        return self._result(point, status)

    def _result(self, point: Floats, status: Status) -> tuple[Floats, float, Status]:
        score = self._mean_score(point)[0]
        return (
            self.matrix @ point + self.base,
            score,
            status if np.isfinite(score) else Status.FAILED,
        )

    def _raw_ensemble(self, uncensored: int) -> Floats:
        point, move = self.own.raw_ensemble(uncensored)
        shape = np.clip(self.settings.shape_start, *self.settings.shape_bounds)
        if self.links.shape and self.links.shape.has_units:
            shape = -move
        else:
            point[0] += move
        if self.links.positive_centre:
            point[0] = max(point[0], self.own.least_intercept(point))
        return self._whole([point] * self.count, shape)

    def _start(self, guess: Floats, margin: float = 0.1) -> Floats:
        """One component's guess as a feasible point, drawn towards any prior."""
        strength = self.settings.strength
        share = 1 if self.few else strength / (strength + self.window.weight.sum())
        point = self._whole([guess] * self.count, self.settings.shape_start)
        point = np.clip(point + share * (self.target - point), self.lower, self.upper)
        if self.links.positive_centre:
            for part in self._parts(point):
                part[0] = max(part[0], self.own.least_intercept(part) + margin)
        return point

    def _parts(self, values: Floats) -> Floats:
        """A view with one row for each component."""
        return values[: self.count * self.own.size].reshape(self.count, -1)

    def _search(self, start: Floats) -> tuple[float, Status, Floats]:
        own, constraints = self.own, []
        if self.links.positive_centre:
            centres = block_diag(*[own.features.T * ~own.in_spread] * self.count)
            centres = np.pad(centres, ((0, 0), (0, int(self.links.has_shape))))
            constraints.append(LinearConstraint(centres, CENTRE_FLOOR - own.level / own.unit))
        found = minimize(
            self._objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints=constraints,
            options={"ftol": 1e-12, "maxiter": 300},
        )
        converged = found.success and found.fun < _INFEASIBLE
        return found.fun, Status.FITTED if converged else Status.NOT_CONVERGED, found.x

    def _objective(self, point: Floats) -> tuple[float, Floats]:
        """The standardised mean score plus the penalty, and its gradient."""
        score, gradient = self._mean_score(point)
        unit = self.own.unit if self.score == "crps" else 1.0
        pull = self.stiffness * (point - self.target)
        value = float(score / unit + pull @ (point - self.target) / 2)
        gradient = gradient / unit + pull
        feasible = np.isfinite(value + gradient.sum())
        return (value, gradient) if feasible else (_INFEASIBLE, np.zeros_like(point))

    def _mean_score(self, point: Floats) -> tuple[float, Floats]:
        """In the data's units, with its gradient in the point by differences in each link."""
        own, coefficients = self.own, self.matrix @ point + self.base
        ones = np.ones_like(own.weight)
        of_centre, of_spread = own.design[~own.in_spread], own.design[own.in_spread]
        values, sizes = [], []
        for part in self._parts(coefficients):
            centre, spread = part[~own.in_spread] @ of_centre, part[own.in_spread] @ of_spread
            room = abs(centre) if self.links.positive_centre else np.inf
            values += [centre, spread]
            sizes += [
                np.minimum(own.scale_of(spread), room),
                ones if self.links.log_spread else spread,
            ]
        values.append(ones * coefficients[-1] * self.links.has_shape)
        sizes.append(ones * self.shape_unit)
        designs = [of_centre, of_spread] * self.count + [ones[None]] * self.links.has_shape

        # One call scores all variants: each link a step up, each a step down, and none moved.
        count = len(designs)
        steps, moves = _STEP * np.array(sizes), np.eye(len(values), count)
        moves = np.c_[moves, -moves, np.zeros(len(values))]
        scores = self._scores(np.array(values)[:, None] + moves[..., None] * steps[:, None])
        changes = np.array([scores[:count] - scores[-1], scores[-1] - scores[count:-1]])
        feasible = np.isfinite(changes)  # at an edge of the domain, one side must do
        slopes = changes.sum(axis=0, where=feasible) / feasible.sum(axis=0) / steps[:count]
        gradient = np.r_[
            *(x @ (own.weight * slope) for x, slope in zip(designs, slopes, strict=True))
        ]
        return scores[-1] @ own.weight, gradient @ self.matrix

    def _scores(self, values: Floats) -> Floats:
        family, observed = self.family, self.window.observed
        scores = family.training_score(self.score, observed, *values)
        vanishes_at_zero = self.links.positive_centre and self.count == 1
        if self.score == "log" and vanishes_at_zero and np.isinf(self.settings.limits[0]):
            limit = CALM * (self.own.level if self.own.level > 0 else self.own.unit)
            parameters, moved = self.links.parameters(*values)
            calm = -np.log(family.training_distribution.cdf(limit, *parameters) / limit)
            scores = np.where((observed < limit) & ~moved, calm, scores)
        return scores
