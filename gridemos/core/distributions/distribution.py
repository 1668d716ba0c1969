"""What a distribution provides: three formulas, and any others that it has in closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.special import expit

from gridemos.core.distributions.elementwise import Floats, Formula, elementwise

_NOT_GIVEN = cast(Formula, None)

# The tanh-sinh rule on (0, 1). Its nodes crowd at both ends, where a quantile can be unbounded.
_STEPS = np.linspace(-3.1, 3.1, 41)[:, None]
_NODES = expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.cosh(_STEPS) * _NODES * _NODES[::-1]
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class Parameter:
    """One parameter of the predictive distribution."""

    name: str
    long_name: str
    has_units: bool
    positive: bool = False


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
    mean: Formula = _NOT_GIVEN  # (*parameters)
    std: Formula = _NOT_GIVEN  # (*parameters)
    crps: Formula = _NOT_GIVEN  # (observed, *parameters)
    twcrps: Formula = _NOT_GIVEN  # (observed, threshold, *parameters)

    #: ``(observed, *parameters) ->`` an object with one method for each question of `assess`, and
    #: the mask ``unsuited`` of the cases that it leaves to the formulas. It only saves time.
    shared_terms: Callable[..., Any] | None = None
    #: Where the distribution is censored: the probability beyond a limit sits on it.
    limits: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        for name, formula in _DERIVED.items():
            if getattr(self, name) is _NOT_GIVEN:
                object.__setattr__(self, name, elementwise(partial(formula, self)))


def _over_levels(
    distribution: Distribution,
    integrand: Callable[[Floats, Floats], Floats],
    low: Floats | float,
    high: Floats | float,
    parameters: tuple[Floats, ...],
) -> Floats:
    """∫ integrand(p, q(p)) dp from ``low`` to ``high``, where q is the quantile function."""
    levels = np.clip(low + (high - low) * _NODES, 1e-300, np.nextafter(1, 0))
    values = _WEIGHTS * integrand(levels, distribution.quantile(levels, *parameters))
    # Row by row, for NumPy adds up a single case in another order than many.
    return (high - low) * sum(values, np.zeros(()))


def _exceedance(distribution: Distribution, x: Floats, *parameters: Floats) -> Floats:
    return 1 - distribution.cdf(x, *parameters)


def _mean(distribution: Distribution, *parameters: Floats) -> Floats:
    return _over_levels(distribution, lambda _, q: q, 0.0, 1.0, parameters)


def _std(distribution: Distribution, *parameters: Floats) -> Floats:
    mean = distribution.mean(*parameters)
    return np.sqrt(_over_levels(distribution, lambda _, q: (q - mean) ** 2, 0.0, 1.0, parameters))


def _crps(distribution: Distribution, observed: Floats, *parameters: Floats) -> Floats:
    return distribution.twcrps(observed, -np.inf, *parameters)


def _twcrps(
    distribution: Distribution, observed: Floats, threshold: Floats, *parameters: Floats
) -> Floats:
    """The CRPS of max(X, t) at y = max(observed, t), as twice the integral of the quantile score:

    (y − t) F(t)² + 2 ∫ p (y − q) dp from F(t) to F(y) + 2 ∫ (1 − p) (q − y) dp from F(y) to 1.
    """
    y = np.maximum(observed, threshold)
    at_threshold, at_y = (distribution.cdf(x, *parameters) for x in (threshold, y))
    below = _over_levels(distribution, lambda p, q: p * (y - q), at_threshold, at_y, parameters)
    above = _over_levels(distribution, lambda p, q: (1 - p) * (q - y), at_y, 1.0, parameters)
    score = np.where(at_threshold > 0, (y - threshold) * at_threshold**2, 0) + 2 * (below + above)
    return np.where(np.isinf(y), np.where(threshold == np.inf, 0, np.inf), np.maximum(score, 0))


_DERIVED: dict[str, Formula] = {
    "exceedance": _exceedance,
    "mean": _mean,
    "std": _std,
    "crps": _crps,
    "twcrps": _twcrps,
}
