"""The memory that the driver and the lane routines share, and the calls between them."""

import math
from collections.abc import Iterator
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridemos.core.problem import Job, Settings
from gridemos.core.simd.lanes import WIDTH

#: The columns of a gathered case. The centre rows follow, and then the spread rows.
WEIGHT, OBSERVED, PREDICTORS = range(3)
#: The arguments of a call. The first four are the addresses of the workspace and of the cases, each
#: in double ("fine") and single ("coarse") precision. The last four are those of the `Tile`.
ARGUMENTS = 12
ROUTINE, OPTION, N_CENTRE, N_SPREAD, FIRST, STOP, CONTINUED, TOGETHER = range(4, ARGUMENTS)


class Routine(IntEnum):
    """The lane routines, which `routines` maps to their functions."""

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
    """Where a search starts."""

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
    "shape_start",
    "lower_limit",
    "upper_limit",
    "typical",
    # for the driver
    "objective",
    "score",
    "converged",
    "doubtful",
    "raw",
    # about the window
    "total",
    "anchor_key",
    "reach",
    "unevenness",
    "unit",
    "level",
    "deviation",
    "coarse_helps",
    "uncensored_share",
    # about the search
    "active",
    "value",
    "barrier",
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
#: The vectors that a mixture's components share. The others have a part for each component.
SHARED = ("origin", "least_deviation", "grouped", "anchor", "shift", "gain")
#: Square, of which the lower triangle is used. Sums have a vector and a scalar in front.
MATRICES = ("sums", "partial_sums", "hessian", "factor")


#: Where the vectors begin, after the scalars.
FIRST_VECTOR = len(SCALARS)


def sections(size: Any) -> Iterator[tuple[str, Any, Any]]:
    """The name, offset and length of each section, for ``size`` coefficients."""
    offset = 0
    for names, length in ((SCALARS, 1), (VECTORS, size), (MATRICES, 1 + size + size * size)):
        for name in names:
            yield name, offset, length
            offset = offset + length


#: The most cases that one lane takes.
LANE_CASES = 512
#: A large problem's sums run over this many rows of lanes, and then go on in double precision.
BLOCK = 128
#: The rows of lanes, over all columns, that the cases of a large problem may fill: 50 MB.
HELD_ROWS = 2**18
#: The rows of a large problem's sample.
SAMPLE_ROWS = 512

#: The columns of the queue. ``BEGINS`` is where in ``order`` the cases begin, and ``SPLIT`` says
#: whether they are those of one regime only.
WINDOW, POOL, STAGE, BEGINS, SPLIT, LARGE = range(6)
_QUEUED = 2048


class Scratch(NamedTuple):
    #: The address of the lane routines, and their arguments.
    routines: int
    arguments: NDArray
    #: (row, lane): the `sections`, and the same for the search in single precision.
    memory: NDArray
    coarse_memory: NDArray
    #: (case, column, lane), the same as one row, and the copy in single precision.
    cases: NDArray
    flat_cases: NDArray
    coarse_cases: NDArray
    #: For each lane: the place of its problem in the queue, and its number of cases.
    places: NDArray
    counts: NDArray
    #: For each problem that is being worked on: its columns, and the best objective so far.
    queue: NDArray
    objectives: NDArray
    #: The weight of each run of the window that ``weighted`` names, by position in ``order``.
    weights: NDArray
    weighted: NDArray


def allocate(job: Job, settings: Settings, routines: int) -> Scratch:
    """The working memory of one call to the driver."""
    size = len(settings.strength)
    rows_of, length = _section_rows(size)
    memory, coarse_memory = (_aligned((length,), dtype) for dtype in (np.float64, np.float32))
    memory[:] = coarse_memory[:] = 0.0
    grouped = np.zeros(size)
    grouped[1 : 1 + job.n_groups] = 1 / max(job.n_groups, 1)
    for name, value in {
        "grouped": grouped,
        "prior": np.nan,
        "strength": settings.strength,
        "least_deviation": settings.least_deviation,
        "shape_lower": settings.shape_bounds[0],
        "shape_upper": settings.shape_bounds[1],
        "shape_start": settings.shape_start,
        "lower_limit": settings.limits[0],
        "upper_limit": settings.limits[1],
        "typical": settings.typical,
    }.items():
        memory.T[:, rows_of[name]] = value

    columns = PREDICTORS + len(job.rows)
    most = int((job.stop - job.start).max()) * int(np.diff(job.offsets).max())
    # One row is spare, because a case is copied before it is known to be usable.
    rows = max(LANE_CASES + 1, min(most // WIDTH + 1, HELD_ROWS // columns))
    rows += -rows % BLOCK + SAMPLE_ROWS
    fine, coarse = (_aligned((rows, columns), dtype) for dtype in (np.float64, np.float32))
    arguments = np.zeros(ARGUMENTS, np.int64)
    arguments[:ROUTINE] = [a.ctypes.data for a in (memory, coarse_memory, fine, coarse)]
    arguments[N_CENTRE] = job.n_centre
    arguments[N_SPREAD] = len(job.rows) - job.n_centre
    return Scratch(
        routines=routines,
        arguments=arguments,
        memory=memory,
        coarse_memory=coarse_memory,
        cases=fine,
        flat_cases=fine.reshape(-1),
        coarse_cases=coarse,
        places=np.zeros(WIDTH, np.int64),
        counts=np.zeros(WIDTH, np.int64),
        queue=np.empty((_QUEUED, LARGE + 1), np.int64),
        objectives=np.empty(_QUEUED),
        weights=np.ones(len(job.order)),
        weighted=np.full(1, -1, np.int64),
    )


@cache
def _section_rows(size: int) -> tuple[dict[str, slice], int]:
    found = {name: slice(at, at + length) for name, at, length in sections(size)}
    return found, max(rows.stop for rows in found.values())


def _aligned(shape: tuple[int, ...], dtype: type) -> NDArray:
    """Rows of lanes that start on a cache line."""
    size = math.prod(shape) * WIDTH
    spare: NDArray = np.empty(size + WIDTH, dtype)
    skipped = -spare.ctypes.data % 64 // spare.itemsize
    return spare[skipped : skipped + size].reshape(*shape, WIDTH)
