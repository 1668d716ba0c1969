"""A window's coefficients in its own units: their bounds, starts and prior.

This is the plain estimator's, and ``scaling`` and ``starts`` in ``solver`` do the same on lanes.
docs/kernel.md gives the reasons. θ is one component's standardised coefficients, without the shape.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from gridemos.core.distributions.elementwise import Floats
from gridemos.core.links import Links
from gridemos.core.problem import (
    CENTRE_FLOOR,
    CURVATURE,
    LEAST_UNCENSORED,
    MIXTURE_FLOOR,
    NEGLIGIBLE_VARIANCE,
    RAW_SCALE_SHARES,
    SPREAD_FLOOR,
    Job,
    Settings,
)


class Window(NamedTuple):
    """The training cases of one window and pool."""

    weight: Floats
    observed: Floats
    #: (row, case): the centre rows, and then the spread rows.
    rows: Floats
    #: The given prior, or NaN.
    prior: Floats


class Component(NamedTuple):
    """What the search needs to know of θ. The penalty is Σ stiffness (θ − target)² / 2."""

    lower: Floats
    upper: Floats
    target: Floats
    stiffness: Floats


class Standardisation:
    """In the data's units, a component's coefficients are ``matrix @ θ + base``.

    Observations are counted from their mean in units of their standard deviation. Centre rows get
    mean zero and unit variance, and spread rows unit mean (under the log link, as centre rows).
    """

    def __init__(self, links: Links, window: Window, job: Job, settings: Settings) -> None:
        self.links, self.window, self.settings = links, window, settings
        self.weight = window.weight / window.weight.sum()
        #: (coefficient, case): what each coefficient multiplies.
        self.design = np.insert(window.rows, [0, job.n_centre], 1.0, axis=0)
        self.size, self.spread_intercept = len(self.design), job.n_centre + 1
        index = np.arange(self.size)
        self.in_spread = index >= self.spread_intercept
        self.is_slope = (index != 0) & (index != self.spread_intercept)
        #: The slopes that give the raw ensemble mean.
        self.grouped = ((index >= 1) & (index <= job.n_groups)) / max(job.n_groups, 1)
        self.level = window.observed @ self.weight
        self._choose_units()
        self._least_squares()

    def scale_of(self, link: Floats) -> Floats:
        return np.exp(link) if self.links.log_spread else link ** (1 / self.links.spread_power)

    def _link_of(self, scale: float) -> float:
        links = self.links
        return np.log(max(scale, SPREAD_FLOOR)) if links.log_spread else scale**links.spread_power

    def _deviation(self, values: Floats) -> Floats:
        mean = values @ self.weight
        variance = (values - mean[..., None]) ** 2 @ self.weight
        return np.sqrt(np.where(variance > NEGLIGIBLE_VARIANCE * mean**2, variance, 0))

    def _choose_units(self) -> None:
        links, spread, first = self.links, self.in_spread, self.spread_intercept
        means, deviations = self.design @ self.weight, self._deviation(self.design)
        prior_scale = 0.0
        if np.isfinite(prior := self.window.prior).all():
            prior_scale = float(np.nan_to_num(self.scale_of(prior[: self.size] @ (means * spread))))
        own_scale = max(float(self._deviation(self.window.observed)), prior_scale)
        raw_error = self.grouped @ (abs(means - self.level) + deviations)
        choices = own_scale, raw_error, abs(self.level), self.settings.typical
        self.unit = unit = next(np.float64(choice) for choice in choices if choice > 0)

        least = np.maximum(
            (self.grouped > 0) * prior_scale, self.settings.least_deviation[: self.size]
        )
        sizes = np.maximum(deviations, least)
        sizes = np.where(sizes > 0, sizes, np.where(means != 0, abs(means), unit))
        origins, varies = means * self.is_slope, deviations > 0
        lower = np.where((self.grouped > 0) & links.nonnegative_slopes, 0.0, -np.inf)
        self.base = np.zeros(self.size)
        self.base[0] = self.level
        if links.log_spread:
            link_unit, self.base[first], lower[first + 1] = 1.0, np.log(unit), 0
            sizes[spread] = np.where(varies, deviations, 1)[spread]
        else:
            link_unit, origins[spread], lower[spread] = unit**links.spread_power, 0, 0
            varies[spread] = means[spread] > 0
            sizes[spread] = np.where(varies, means, link_unit)[spread]
        sizes[~self.is_slope], varies[~self.is_slope] = 1, True
        lower[first] = self._link_of(SPREAD_FLOOR ** (1 / links.spread_power))
        self.lower, self.upper = np.where(varies, lower, 0), np.where(varies, np.inf, 0)

        #: (coefficient, case): what θ multiplies, for links in standardised units.
        self.features = (self.design - origins[:, None]) / sizes[:, None]
        units = np.where(spread, link_unit, unit) / sizes
        self.matrix = np.diag(units)
        self.matrix[0] -= units * origins * ~spread
        self.matrix[first] -= units * origins * spread

    def _least_squares(self) -> None:
        """Set the centre's θ within its bounds, and the deviation of the residuals."""
        slopes, root = slice(1, self.spread_intercept), np.sqrt(self.weight)
        x = (self.features[slopes] * root).T
        y = (self.window.observed - self.level) / self.unit * root
        # Shrinkage holds further predictors back, so they must not explain the errors away.
        strength = self.settings.strength[slopes] * (self.grouped[slopes] == 0)
        ridge = strength / self.window.weight.sum()
        matrix = np.r_[x, np.diag(np.sqrt(ridge))] * (self.upper[slopes] > 0)
        # A free slope is the difference of two that cannot be negative.
        both = np.c_[matrix, -matrix * (self.lower[slopes] < 0)]
        rising, falling = nnls(both, np.r_[y, 0 * ridge])[0].reshape(2, -1)
        self.centre = np.zeros(self.size)
        self.centre[slopes] = rising - falling
        self.deviation = float(np.linalg.norm(y - x @ self.centre[slopes]))
        self._effective_size = 1 + (rising != falling) @ (1 / (1 + ridge))
        if len(self.links.components) > 1:
            first = self.spread_intercept
            self.lower[first] = max(
                self._link_of(MIXTURE_FLOOR * self.deviation), self.lower[first]
            )

    def spread(self, deviation: float, on_slopes: float) -> Floats:
        """The θ that gives the mean case this deviation, with this share on the spread slopes."""
        first, link = (
            self.spread_intercept,
            self._link_of(deviation * self.links.scale_per_deviation),
        )
        varies, point = self.in_spread & self.is_slope & (self.upper > 0), np.zeros(self.size)
        if self.links.log_spread:
            point[first + 1] = varies[first + 1] * on_slopes / self.matrix[first + 1, first + 1]
            point[first] = link
        else:
            point[varies] = link * on_slopes / max(varies.sum(), 1)
            point[first] = link - point.sum()
        return point

    def of(self, coefficients: Floats) -> Floats:
        """θ, from the data's units."""
        return np.linalg.solve(self.matrix, coefficients - self.base).astype(float)

    def _mean_link(self, point: Floats) -> Floats:
        return (point * self.in_spread) @ self.features @ self.weight

    def with_prior(self, component: int, score: str, few: bool) -> tuple[Component, float]:
        """A component under shrinkage, and the factor from a curvature to a stiffness."""
        links, own = self.links, slice(component * self.size, (component + 1) * self.size)
        prior, strength = self.window.prior[own], self.settings.strength[own]
        count, effective, total = len(self.weight), self._effective_size, self.window.weight.sum()
        # The error to expect on a new case, as in Akaike's final prediction error.
        deviation = self.deviation * np.sqrt((count + effective) / max(count - effective, 1))
        default = np.where(
            self.in_spread, self.matrix @ self.spread(deviation, 0.5) + self.base, self.grouped
        )
        target = self.of(np.where(np.isfinite(prior), prior, default))

        link = np.maximum(self._mean_link(target), self.lower[self.spread_intercept])
        width, stretch = self.scale_of(link), 1 if links.log_spread else links.spread_power * link
        in_location, in_scale, _ = CURVATURE[score]
        curvature = np.where(self.in_spread, in_scale / stretch**2, in_location / width**2)
        per_case = (width if score == "crps" else 1) / total

        # A slope that the cases cannot determine stays at the prior's.
        varies = self.upper > self.lower
        held = self.is_slope & (~varies | few & (self.grouped == 0))
        allowed = np.where(varies, np.maximum(target, self.lower), target)
        lower, upper = np.where(held, allowed, self.lower), np.where(held, allowed, self.upper)
        if not links.log_spread:
            # A quadratic penalty cannot stop a perfect fit's spread from vanishing.
            least = (strength / (strength + total)) ** links.spread_power * target
            lower = np.where(self.in_spread, np.clip(least, lower, upper), lower)
        return Component(lower, upper, target, strength * per_case * curvature), per_case

    def raw_ensemble(self, uncensored: int) -> tuple[Floats, float]:
        """For a window that is nearly all on a limit: θ of the raw ensemble, and a move of it.

        The move, towards that limit, is the ensemble's bias plus up to two standard deviations, the
        more the fewer cases were uncensored. So an ensemble like those of a dry window forecasts
        dry weather, and a wet one still forecasts rain.
        """
        links, first, typical = self.links, self.spread_intercept, self.settings.typical
        of_deviation, of_typical = RAW_SCALE_SHARES
        least = max(of_deviation * self.deviation * self.unit, of_typical * typical)
        raw = self.grouped.copy()
        if links.log_spread:
            raw[first : first + 2] = np.log(links.scale_per_deviation), 1
        else:
            lacks_unit = links.spread_statistic == "mean" and links.spread_power == 2
            raw[first] = self._link_of(least * links.scale_per_deviation)
            raw[first + 1] = self._link_of(links.scale_per_deviation) * (
                typical if lacks_unit else 1
            )
        raw[0] = links.positive_centre * of_deviation * least
        point = self.of(raw)

        # The mean logarithm says little of the wider cases, so the log link adds its deviation.
        link = self._mean_link(point) + links.log_spread * point[first + 1]
        width = self.scale_of(link) / links.scale_per_deviation
        lower, upper = self.settings.limits
        side = 2 * (self.level - lower) / (upper - lower) - 1 if np.isfinite(lower) else 1
        bias = -point[0]
        return point, bias * (bias * side > 0) + 2 * width * side * (
            1 - uncensored / LEAST_UNCENSORED
        )

    def least_intercept(self, point: Floats) -> float:
        """The intercept from which these slopes keep the centre positive on every case."""
        slopes = point * (self.is_slope & ~self.in_spread)
        return CENTRE_FLOOR - self.level / self.unit - (slopes @ self.features).min()
