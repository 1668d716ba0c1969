"""What an estimator is asked to fit, what it answers, and the limits that every fit keeps to."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The least spread intercept, and the least centre where that must be positive. Both are in units
#: of the window's own scale.
SPREAD_FLOOR = 1e-8
CENTRE_FLOOR = 1e-4
#: No component of a mixture is narrower than this share of the residual deviation. It could
#: otherwise close in on a few cases, where the likelihood has no bound.
MIXTURE_FLOOR = 0.2
#: A window with fewer uncensored cases than this, and mostly censored ones, cannot be fitted.
LEAST_UNCENSORED = 5.0
#: Such a window gets the raw ensemble. Its scale where the members agree is the larger of these
#: shares of the residual deviation and of the typical amount.
RAW_SCALE_SHARES = (0.25, 0.05)
#: A variance below this share of the squared mean is the rounding of single-precision data.
NEGLIGIBLE_VARIANCE = 1e-14
#: Where the density vanishes at zero, the log score takes an observation below this share of the
#: window's mean for a calm, and scores the mean density below that limit.
CALM = 0.01
#: Up to this many cases, a score may have a second minimum that is worth a second search.
FEW_CASES = 200.0
#: The weight of a run is halved at most this often, so its products with the data do not underflow.
MOST_HALVINGS = 600.0
#: Each score's expected second derivative for one case: in the location and the scale of a unit
#: normal, and in the shape of a unit Gumbel. They turn a prior's strength into a number of cases.
CURVATURE = {
    "log": (1.0, 2.0, 2.42),
    "crps": (1 / math.sqrt(math.pi), 0.5 / math.sqrt(math.pi), 0.33),
}


@dataclass(frozen=True)
class Cases:
    """Observations (run, location) and predictors (row, run, location).

    The first ``n_groups`` centre rows are group means, bounded as the family says; later ones
    have free slopes. Spread rows and their slopes are not negative. A case is left out if its
    observation or any row that is used is not finite.
    """

    observed: NDArray
    table: NDArray
    centre_rows: tuple[int, ...]
    spread_rows: tuple[int, ...]
    n_groups: int


@dataclass(frozen=True)
class Windows:
    """Window w holds the runs ``order[start[w]:stop[w]]``, oldest first. Times are nanoseconds."""

    order: NDArray
    start: NDArray
    stop: NDArray
    run_time: NDArray
    issue_time: NDArray
    #: If positive, only this many of the last runs in which the pool has a usable case.
    max_runs: int = 0
    #: If positive, the age in days, at ``issue_time``, at which a run has half the weight.
    half_life: float = 0.0


@dataclass(frozen=True)
class Pools:
    """Pool p holds ``locations[offsets[p]:offsets[p + 1]]``."""

    offsets: NDArray
    locations: NDArray

    @classmethod
    def local(cls, n: int) -> "Pools":
        return cls(np.arange(n + 1), np.arange(n))

    @classmethod
    def regional(cls, n: int) -> "Pools":
        return cls(np.array([0, n]), np.arange(n))


@dataclass(frozen=True)
class Regime:
    """The cases with ``table[row]`` at or above the threshold if ``upper``, or else below it."""

    row: int
    threshold: float
    upper: bool
    training: Literal["auto", "split", "shared"]


@dataclass(frozen=True)
class Prior:
    """Coefficient j is drawn towards the prior about as hard as by ``strength[j]`` cases.

    ``coefficients`` is (window, pool or 1, coefficient), in the data's units. Where it is None or
    NaN, the prior is the raw ensemble mean with the spread of the window's errors.
    """

    strength: ArrayLike
    coefficients: NDArray | None = None
    #: For each centre slope (by coefficient), the least standard deviation that its predictor is
    #: taken to have. It stops a window in which that hardly varies from extrapolating.
    least_deviation: ArrayLike | None = None


class Status(IntEnum):
    """How a fit went. The coefficients are NaN from `TOO_FEW_CASES` on."""

    FITTED = 0
    FITTED_ON_BOTH_REGIMES = 1
    #: The given prior, for want of cases; or the raw ensemble, for want of uncensored cases.
    PRIOR_ONLY = 2
    #: Valid, and the best that was found.
    NOT_CONVERGED = 3
    TOO_FEW_CASES = 4
    FAILED = 5


class Fits(NamedTuple):
    """One fit for each window W and pool P."""

    #: (C, W, P): intercept, centre slopes, spread intercept, spread slopes, and any shape.
    coefficients: NDArray
    #: (W, P): the weighted mean training score, in the data's units, without any penalty.
    score: NDArray
    cases: NDArray
    status: NDArray


class Job(NamedTuple):
    """The checked arguments of `fit_windows`, for compiled code. An array not given is empty."""

    observed: NDArray
    table: NDArray
    #: The centre rows and then the spread rows.
    rows: NDArray
    n_centre: int
    n_groups: int
    bias: NDArray
    offsets: NDArray
    locations: NDArray
    min_cases: int
    prior: NDArray
    #: The support of the family does not move with its coefficients.
    fixed_support: bool
    order: NDArray
    start: NDArray
    stop: NDArray
    run_time: NDArray
    issue_time: NDArray
    max_runs: int
    #: In nanoseconds.
    half_life: float
    #: Negative where there are no regimes.
    regime_row: int
    threshold: float
    upper: bool
    #: The own regime is fitted alone if it has this many cases.
    min_split_cases: int


class Settings(NamedTuple):
    """What is the same in every fit of a `Job`. The arrays are those of `Prior`, by coefficient."""

    strength: NDArray
    least_deviation: NDArray
    shape_bounds: tuple[float, float]
    shape_start: float
    #: Where the family is censored, rounded as the observations are.
    limits: tuple[float, float]
    typical: float
