"""What the compiled driver is given, as flat arrays, and what it answers."""

from enum import IntEnum
from typing import NamedTuple

from numpy.typing import NDArray


class Status(IntEnum):
    """How a fit went. The coefficients are NaN from `TOO_FEW_CASES` on."""

    FITTED = 0
    FITTED_ON_BOTH_REGIMES = 1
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
    """The arguments of `fit_windows`. An array that was not given is empty."""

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
