"""The weighted mixture of two distributions, F = w F₁ + (1 − w) F₂ (Baran and Lerch 2016).

Its parameters are those of the first, those of the second, and the weight w of the first.
"""

from functools import partial

import numpy as np

from gridemos.core.distributions.distribution import Distribution, Parameter
from gridemos.core.distributions.elementwise import Floats, elementwise, only, patch
from gridemos.core.distributions.quadrature import LEFT_OVER, into_tail

WEIGHT = Parameter("weight", "weight of the first component", has_units=False, share=True)

_MOST_STEPS = 200
_TOLERANCE = 1e-14


def mixture(first: Distribution, second: Distribution) -> Distribution:
    """The two must have the same limits, and different names for their parameters."""
    pair = _Pair(first, second)
    return Distribution(
        (*first.parameters, *second.parameters, WEIGHT),
        cdf=elementwise(partial(pair.average, "cdf")),
        log_pdf=elementwise(pair.log_pdf),
        quantile=elementwise(pair.quantile),
        exceedance=elementwise(partial(pair.average, "exceedance")),
        mean=elementwise(partial(pair.average, "mean")),
        std=elementwise(pair.std),
        twcrps=elementwise(pair.twcrps),
        lowest=min(first.lowest, second.lowest),
        limits=first.limits,
        components=(first, second),
    )


class _Pair:
    """The formulas of a mixture. The last of their arguments is the weight."""

    def __init__(self, first: Distribution, second: Distribution) -> None:
        self._first, self._second = first, second

    def each(self, formula: str, *arguments: Floats | float) -> tuple[Floats, Floats]:
        """A formula of both components."""
        middle = -1 - len(self._second.parameters)
        begin = middle - len(self._first.parameters)
        return (
            getattr(self._first, formula)(*arguments[:middle]),
            getattr(self._second, formula)(*arguments[:begin], *arguments[middle:-1]),
        )

    def average(self, formula: str, *arguments: Floats) -> Floats:
        one, two = self.each(formula, *arguments)
        return np.where(one == two, one, arguments[-1] * one + (1 - arguments[-1]) * two)

    def log_pdf(self, x: Floats, *parameters: Floats) -> Floats:
        (one, two), weight = self.each("log_pdf", x, *parameters), parameters[-1]
        return np.logaddexp(np.log(weight) + one, np.log1p(-weight) + two)

    def std(self, *parameters: Floats) -> Floats:
        """√(w σ₁² + (1 − w) σ₂² + w (1 − w) (m₁ − m₂)²)."""
        (one, two), weight = self.each("std", *parameters), parameters[-1]
        apart = np.subtract(*self.each("mean", *parameters))
        within = np.hypot(np.sqrt(weight) * one, np.sqrt(1 - weight) * two)
        return np.hypot(within, np.sqrt(weight * (1 - weight)) * apart)

    def quantile(self, probability: Floats, *parameters: Floats) -> Floats:
        """The root of F(x) = probability, which lies between the quantiles of the components."""
        one, two = self.each("quantile", probability, *parameters)
        low, high = np.minimum(one, two), np.maximum(one, two)
        result = np.where(probability == 0, low, high)
        unknown = (low < high) & (probability > 0) & (probability < 1)
        lower, upper = self._first.limits
        for limit in filter(np.isfinite, (lower, upper)):
            mass = np.exp(self.log_pdf(np.full_like(low, limit), *parameters))
            on_it = mass >= (probability if limit == lower else 1 - probability)
            result[on_it & unknown], unknown = limit, unknown & ~on_it
        # Each half is solved in its own tail, where the probability keeps its digits.
        for half, formula, side, target in (
            (probability <= 0.5, "cdf", 1, probability),
            (probability > 0.5, "exceedance", -1, 1 - probability),
        ):
            solve = partial(self._root, formula, side)
            patch(result, unknown & half, solve, target, low, high, *parameters)
        return result

    def _root(
        self, formula: str, side: int, target: Floats, low: Floats, high: Floats, *own: Floats
    ) -> Floats:
        """Newton's steps on the log probability, and bisection where they fail to close in."""
        result, cases = np.empty_like(low), np.arange(low.size)
        x, last_step = (low + high) / 2, high - low
        for _ in range(_MOST_STEPS):
            found = self.average(formula, x, *own)
            miss = side * np.log(found / target)
            low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
            newton = x - miss * found / np.exp(self.log_pdf(x, *own))
            sound = (newton >= low) & (newton <= high) & (np.abs(newton - x) <= last_step / 2)
            halfway = np.where(low > 0, np.sqrt(low) * np.sqrt(high), (low + high) / 2)
            result[cases] = following = np.where(sound, newton, halfway)
            last_step = np.abs(following - x)
            open_ = (last_step > _TOLERANCE * np.abs(x)) & ~(
                sound & (np.abs(miss) < _TOLERANCE**0.5)
            )
            if not open_.any():
                break
            cases, x, last_step, target, low, high, *rest = (
                values[open_] for values in (cases, following, last_step, target, low, high, *own)
            )
            own = tuple(rest)
        return result

    def twcrps(self, observed: Floats, threshold: Floats, *parameters: Floats) -> Floats:
        """The components' average score, less w (1 − w) ∫ (F₁ − F₂)² above the threshold."""
        weight = parameters[-1]
        apart = only(threshold < np.inf, self._squared_gap, threshold, *parameters)
        average = self.average("twcrps", observed, threshold, *parameters)
        return np.maximum(average - weight * (1 - weight) * apart, 0)

    def _squared_gap(self, threshold: Floats, *parameters: Floats) -> Floats:
        """∫ (F₁ − F₂)², in four parts: from each median outwards, and towards the other."""

        def integrand(x: Floats, _: Floats, *own: Floats) -> Floats:
            return np.subtract(*self.each("exceedance", x, *own)) ** 2

        def quantiles(level: float) -> Floats:
            return np.stack(self.each("quantile", level, *parameters))

        medians, little = quantiles(0.5), LEFT_OVER**0.5
        bottom, top = quantiles(little).min(axis=0), quantiles(1 - little).max(axis=0)
        widths = np.fmin(
            *(
                np.where(gap > 0, gap, np.nan)
                for gap in (medians - quantiles(0.25), quantiles(0.75) - medians)
            )
        )
        low, high = np.maximum(np.sort(medians, axis=0), threshold)
        middle, total = (low + high) / 2, np.zeros_like(low)
        for start, end, stop in (
            (low, bottom, np.maximum(threshold, quantiles(0.0).min(axis=0))),
            (low, middle, middle),
            (high, middle, middle),
            (high, top, quantiles(1.0).max(axis=0)),
        ):
            # The narrowest feature near the start: a component's width, or else its distance.
            width = np.fmin(np.fmin(*(widths + np.abs(medians - start))), np.abs(end - start))
            outwards = (stop - start) * (end - start) > 0
            total += only(
                outwards, partial(into_tail, integrand), start, end, stop, width, *parameters
            )
        return total
