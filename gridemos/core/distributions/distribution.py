"""What a distribution provides: three formulas, and any others that it has in closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gridemos.core.distributions import quadrature
from gridemos.core.distributions.elementwise import Floats, Formula, elementwise

_NOT_GIVEN = cast(Formula, None)

# An observation within this share of a limit is on it. Single precision and units round it off.
_AT_LIMIT = 1e-6


@dataclass(frozen=True)
class Parameter:
    """One parameter of the predictive distribution."""

    name: str
    long_name: str
    has_units: bool
    positive: bool = False
    #: It lies between 0 and 1.
    share: bool = False


LOCATION = Parameter("location", "location", has_units=True)
SCALE = Parameter("scale", "scale", has_units=True, positive=True)


@dataclass(frozen=True)
class Distribution:
    """Formulas on arrays that broadcast, with the parameters last and in their order.

    NaN in gives NaN out, without a warning, which `elementwise` sees to. An optional formula that
    is left out is worked out from ``cdf`` and ``quantile``, the integrals by quadrature.
    """

    parameters: tuple[Parameter, ...]
    cdf: Formula  # (x, *parameters)
    log_pdf: Formula  # (x, *parameters); at a limit, the logarithm of the point mass
    quantile: Formula  # (probability, *parameters)

    exceedance: Formula = _NOT_GIVEN  # (x, *parameters), exact in the far upper tail
    log_cdf: Formula = _NOT_GIVEN  # (x, *parameters), for a point mass too small to be a number
    log_exceedance: Formula = _NOT_GIVEN  # (x, *parameters), likewise
    mean: Formula = _NOT_GIVEN  # (*parameters)
    std: Formula = _NOT_GIVEN  # (*parameters)
    crps: Formula = _NOT_GIVEN  # (observed, *parameters)
    twcrps: Formula = _NOT_GIVEN  # (observed, threshold, *parameters)
    #: ``(x, *parameters) ->`` E max(X − x, 0) and E max(X − x, 0)². They spare the moments of a
    #: censored distribution the quadrature, wherever they are finite.
    excess: Formula | None = None
    squared_excess: Formula | None = None

    #: ``(observed, *parameters) ->`` an object with one method for each question of `assess`, and
    #: the mask ``unsuited`` of the cases that it leaves to the formulas. It only saves time.
    shared_terms: Callable[..., Any] | None = None
    #: Where the distribution is censored: the probability beyond a limit sits on it.
    limits: tuple[float, float] = (-math.inf, math.inf)
    #: No probability lies below this value, whatever the parameters.
    lowest: float = -math.inf
    #: The two parts of a mixture. It is censored and transformed part by part.
    components: tuple["Distribution", ...] = ()

    def __post_init__(self) -> None:
        for name, formula in _DERIVED.items():
            if getattr(self, name) is _NOT_GIVEN:
                object.__setattr__(self, name, elementwise(partial(formula, self)))

    def scored_by_quadrature(self) -> "Distribution":
        """The same distribution, with scores that are integrated from its own CDF."""
        return replace(self, crps=_NOT_GIVEN, twcrps=_NOT_GIVEN)

    def within_limits(self, observed: Floats) -> Floats:
        """Observations as the model sees them: one at or beyond a limit is exactly on it."""
        for side, limit in zip((-1, 1), self.limits, strict=True):
            if math.isfinite(limit):
                reached = side * (observed - limit) >= -_AT_LIMIT * abs(limit)
                observed = np.where(reached, np.float64(limit), observed)
        return observed

    def log_score(self, observed: Floats, *parameters: Floats) -> Floats:
        """Minus the logarithm of the density at an observation, or of the mass that it is on."""
        return -self.log_pdf(self.within_limits(observed), *parameters)

    def lowest_pit(self, observed: Floats, *parameters: Floats) -> Floats:
        """P(X < observed), which leaves out the mass that an observation is on."""
        return self.cdf(
            np.nextafter(self.within_limits(observed), -np.inf, dtype=float), *parameters
        )

    def highest_pit(self, observed: Floats, *parameters: Floats) -> Floats:
        """P(X ≤ observed), which takes that mass in."""
        return self.cdf(self.within_limits(observed), *parameters)


def _exceedance(distribution: Distribution, x: Floats, *parameters: Floats) -> Floats:
    return 1 - distribution.cdf(x, *parameters)


def _log_cdf(distribution: Distribution, x: Floats, *parameters: Floats) -> Floats:
    return np.log(distribution.cdf(x, *parameters))


def _log_exceedance(distribution: Distribution, x: Floats, *parameters: Floats) -> Floats:
    return np.log(distribution.exceedance(x, *parameters))


def _crps(distribution: Distribution, observed: Floats, *parameters: Floats) -> Floats:
    return distribution.twcrps(observed, -np.inf, *parameters)


_DERIVED: dict[str, Formula] = {
    "exceedance": _exceedance,
    "log_cdf": _log_cdf,
    "log_exceedance": _log_exceedance,
    "mean": quadrature.mean,
    "std": quadrature.std,
    "crps": _crps,
    "twcrps": quadrature.twcrps,
}
