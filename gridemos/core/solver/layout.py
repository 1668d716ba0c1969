"""What the driver and the lane routines agree on: their shared memory, and their calls."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

#: The number of lanes.
WIDTH = 16

#: The columns of a gathered case. The centre rows follow, and then the spread rows.
WEIGHT, OBSERVED, PREDICTORS = range(3)
#: The arguments of a call: the addresses of the workspace and of the cases, each in both
#: precisions, the routine and its option, the numbers of centre and spread rows, and the `Tile`.
ARGUMENTS = 12
MEMORY, COARSE_MEMORY, FINE, COARSE, ROUTINE, OPTION, N_CENTRE, N_SPREAD = range(8)
FIRST, STOP, CONTINUED, TOGETHER = range(8, ARGUMENTS)


class Routine(IntEnum):
    MEASURE = 0
    SCALE = 1
    STANDARDISE = 2
    START = 3
    BEGIN = 4
    EVALUATE_COARSE = 5
    EVALUATE_FINE = 6
    STEP_COARSE = 7
    STEP_FINE = 8
    END_COARSE = 9
    FINISH = 10


class Start(IntEnum):
    LEAST_SQUARES = 0
    #: From the coefficients found so far.
    RESUME = 1
    #: With the spread moved to the other side, between intercept and slopes.
    MIRROR = 2
    #: Without predictors, and wide enough to be feasible.
    FLAT = 3


#: One value a lane. Truth values are 0 or 1.
SCALARS = (
    # from the driver
    "used",
    "cases",
    "given",
    "few",
    "best",
    "shape_lower",
    "shape_upper",
    # for the driver
    "objective",
    "score",
    "converged",
    "doubtful",
    # about the window
    "total",
    "anchor_key",
    "reach",
    "unevenness",
    "unit",
    "level",
    "deviation",
    "coarse_helps",
    # about the search
    "active",
    "value",
    "cushion",
    "damping",
    "radius",
    "predicted",
)
#: One value a coefficient, or a column of the cases.
VECTORS = (
    # from the driver, in the data's units; the coefficients go back to it too
    "origin",
    "strength",
    "least_deviation",
    "prior",
    "grouped",
    "coefficients",
    # by column
    "anchor",
    "shift",
    "gain",
    # by coefficient, standardised
    "units",
    "offset",
    "lower",
    "upper",
    "stiffness",
    "target",
    "first_guess",
    "point",
    "trial",
    "gradient",
    "step",
    "goal",
    "pinned",
    "free",
    "pivots",
    "links",
)
#: Square, of which the lower triangle is used. Sums have a vector and a scalar in front.
MATRICES = ("sums", "partial_sums", "hessian", "factor")


def sections(size: Any) -> Iterator[tuple[str, Any, Any]]:
    """The name, offset and length of each section, for ``size`` coefficients."""
    offset = 0
    for names, length in ((SCALARS, 1), (VECTORS, size), (MATRICES, 1 + size + size * size)):
        for name in names:
            yield name, offset, length
            offset = offset + length
