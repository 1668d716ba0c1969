"""The working memory of one call to the driver."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridemos.core.solver import layout
from gridemos.core.solver.job import Job
from gridemos.core.solver.layout import WIDTH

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
    #: (row, lane): the sections of `layout`, and the same for the search in single precision.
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


def allocate(job: Job, size: int, routines: int, settings: dict[str, Any]) -> Scratch:
    """For ``size`` coefficients. ``settings`` are the sections that are the same in all lanes."""
    sections, length = _sections(size)
    memory, coarse_memory = (_aligned((length,), dtype) for dtype in (np.float64, np.float32))
    memory[:] = coarse_memory[:] = 0.0
    for name, value in settings.items():
        memory.T[:, sections[name]] = value

    columns = layout.PREDICTORS + len(job.rows)
    most = int((job.stop - job.start).max()) * int(np.diff(job.offsets).max())
    # One row is spare, because a case is copied before it is known to be usable.
    rows = max(LANE_CASES + 1, min(most // WIDTH + 1, HELD_ROWS // columns))
    rows += -rows % BLOCK + SAMPLE_ROWS
    fine, coarse = (_aligned((rows, columns), dtype) for dtype in (np.float64, np.float32))
    arguments = np.zeros(layout.ARGUMENTS, np.int64)
    arguments[: layout.ROUTINE] = [a.ctypes.data for a in (memory, coarse_memory, fine, coarse)]
    arguments[layout.N_CENTRE] = job.n_centre
    arguments[layout.N_SPREAD] = len(job.rows) - job.n_centre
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
def _sections(size: int) -> tuple[dict[str, slice], int]:
    sections = {name: slice(at, at + length) for name, at, length in layout.sections(size)}
    return sections, max(rows.stop for rows in sections.values())


def _aligned(shape: tuple[int, ...], dtype: type) -> NDArray:
    """Rows of lanes that start on a cache line."""
    size = math.prod(shape) * WIDTH
    spare: NDArray = np.empty(size + WIDTH, dtype)
    skipped = -spare.ctypes.data % 64 // spare.itemsize
    return spare[skipped : skipped + size].reshape(*shape, WIDTH)
