"""Work through the windows and pools: gather their cases, run the searches, keep the best.

Small problems take one lane each, sixteen at a time. A large one takes all lanes. Which way a
problem goes, and every step that it takes, depends on its own cases alone.
"""

import math
from typing import Any

from gridemos.core.problem import Fits, Job, Status
from gridemos.core.solver.gather import gather, inlined, survey
from gridemos.core.solver.memory import (
    BEGINS,
    FIRST_VECTOR,
    LANE_CASES,
    LARGE,
    POOL,
    SCALARS,
    SPLIT,
    STAGE,
    TOGETHER,
    VECTORS,
    WEIGHT,
    WIDTH,
    WINDOW,
    Routine,
    Scratch,
    Start,
)
from gridemos.core.solver.passes import (
    run_routine,
    sample_stride,
    sweep,
    sweep_sample,
)

# The slowest lane holds up the others, so all problems get a short search, and those that need more
# are regrouped. Each stage has a start, and a limit of passes in single and in double precision.
_QUICK, _RESUME, _PERSIST, _MIRROR, _FLAT, _DONE = range(6)
_STARTS = tuple(
    int(start)
    for start in (Start.LEAST_SQUARES, Start.RESUME, Start.RESUME, Start.MIRROR, Start.FLAT)
)
_PASSES = ((6, 1), (10, 2), (30, 150), (12, 150), (30, 150))
# The phases of a search.
_SAMPLED, _COARSE, _FINE = range(3)

_USED, _CASES, _GIVEN, _FEW, _OBJECTIVE, _SCORE, _CONVERGED, _DOUBTFUL = map(
    SCALARS.index, ("used", "cases", "given", "few", "objective", "score", "converged", "doubtful")
)
_BEST, _VALUE, _RAW = map(SCALARS.index, ("best", "value", "raw"))
_PRIOR, _COEFFICIENTS = map(VECTORS.index, ("prior", "coefficients"))


def fit_all(fields: tuple, scratch: Scratch, fits: Fits) -> None:
    """Fill ``fits``. One long function, since Numba optimises each level of calls over again."""
    job = Job(*fields)  # Numba widens the array types of a plain tuple only
    n_windows, n_pools = fits.status.shape
    queue, window, pool = scratch.queue, 0, 0
    while pool < n_pools:
        queued, window, pool = _enqueue(queue, window, pool, n_windows, n_pools)
        for turn in range(2 * _DONE):
            large, stage, filled = turn // _DONE, turn % _DONE, 0
            scratch.arguments[TOGETHER] = large
            for place in range(queued):
                if queue[place, STAGE] == stage and queue[place, LARGE] == large:
                    filled += _admit(job, scratch, fits, place, filled)
                if filled and (large or filled == WIDTH or place == queued - 1):
                    _search(job, scratch, fits, filled, stage)
                    for lane in range(filled):
                        _record(job, scratch, fits, lane, stage)
                    filled = 0


@inlined
def _enqueue(queue: Any, window: int, pool: int, n_windows: int, n_pools: int) -> tuple:
    """Fill the queue from this problem on. Gives their number, and the next problem.

    A few neighbouring pools go through all windows together, since they share cache lines.
    """
    queued = 0
    while queued < len(queue) and pool < n_pools:
        queue[queued, WINDOW], queue[queued, POOL] = window, pool
        queue[queued, STAGE], queue[queued, LARGE] = _QUICK, 0
        queued, pool = queued + 1, pool + 1
        if pool % WIDTH == 0 or pool == n_pools:
            window = (window + 1) % n_windows
            if window:
                pool = (pool - 1) // WIDTH * WIDTH
    return queued, window, pool


@inlined
def _admit(job: Job, scratch: Scratch, fits: Fits, place: int, lane: int) -> bool:
    """Give a problem this lane, unless it has too few cases, or proves to be large."""
    entry, memory = scratch.queue[place], scratch.memory
    window, pool, size = entry[WINDOW], entry[POOL], len(fits.coefficients)
    count = fits.cases[window, pool]
    if not entry[LARGE]:
        if entry[STAGE] == _QUICK:
            count = _select(job, entry)
        entry[LARGE] = count > LANE_CASES
        if not entry[LARGE]:
            count = gather(job, scratch, place, lane, 0, entry[BEGINS], 0)[0]
        fits.cases[window, pool] = count
        if entry[LARGE]:
            return False

    given = _has_prior(job, window, pool)
    if count < (1 if given else max(job.min_cases, 1)):
        _give_up(job, fits, window, pool, Status.TOO_FEW_CASES)
        entry[STAGE] = _DONE
        return False
    scratch.places[lane], scratch.counts[lane] = place, count
    for each in range(lane, WIDTH if entry[LARGE] else lane + 1):
        memory[_CASES, each], memory[_GIVEN, each] = count, given
        memory[_FEW, each] = count < job.min_cases
        memory[_BEST, each] = scratch.objectives[place] if entry[STAGE] == _MIRROR else math.inf
        if job.prior.size:
            for j in range(size):
                memory[FIRST_VECTOR + _PRIOR * size + j, each] = job.prior[window, pool, j]
        if entry[STAGE] != _QUICK:
            for j in range(size):
                found = fits.coefficients[j, window, pool]
                memory[FIRST_VECTOR + _COEFFICIENTS * size + j, each] = found
    return True


@inlined
def _select(job: Job, entry: Any) -> int:
    """Choose the runs and the regime. Gives the number of cases, or a bound if that is small."""
    window, pool = entry[WINDOW], entry[POOL]
    entry[BEGINS], entry[SPLIT] = job.start[window], 1
    most = (job.stop[window] - job.start[window]) * (job.offsets[pool + 1] - job.offsets[pool])
    if most <= LANE_CASES and job.max_runs <= 0 and job.min_split_cases <= 0:
        return most
    entry[BEGINS], total, own = survey(job, window, pool)
    entry[SPLIT] = own >= job.min_split_cases
    return own if entry[SPLIT] else total


@inlined
def _has_prior(job: Job, window: int, pool: int) -> bool:
    given = job.prior.size > 0
    for j in range(job.prior.shape[2]):
        given &= math.isfinite(job.prior[window, pool, j])
    return given


@inlined
def _give_up(job: Job, fits: Fits, window: int, pool: int, status: Status) -> None:
    given = _has_prior(job, window, pool)
    for j in range(len(fits.coefficients)):
        fits.coefficients[j, window, pool] = job.prior[window, pool, j] if given else math.nan
    fits.score[window, pool] = math.nan
    fits.status[window, pool] = Status.PRIOR_ONLY.value if given else status.value


@inlined
def _search(job: Job, scratch: Scratch, fits: Fits, filled: int, stage: int) -> None:
    large, cases = scratch.arguments[TOGETHER], scratch.cases
    rows = 0
    for lane in range(filled):
        rows = max(rows, scratch.counts[lane])
    rows += 0 if large else rows % 2
    for lane in range(WIDTH):
        scratch.memory[_USED, lane] = large or lane < filled
        if not large:
            for index in range(scratch.counts[lane] if lane < filled else 0, rows):
                cases[index, WEIGHT, lane] = 0.0

    size = len(fits.coefficients)
    sweep(job, scratch, Routine.MEASURE.value, rows, size)
    run_routine(scratch, Routine.SCALE.value, 0)
    sweep(job, scratch, Routine.STANDARDISE.value, rows, size)
    # Most of the way can be found on a sample, unless the cases bound the support.
    sampled = large != 0 and stage == _QUICK and job.fixed_support and sample_stride(rows) > 0
    if sampled:
        sweep_sample(scratch, Routine.STANDARDISE.value)
    run_routine(scratch, Routine.START.value, _STARTS[stage])
    phase = _SAMPLED if sampled else _COARSE
    while phase <= _FINE:
        fine = int(phase == _FINE)
        going = run_routine(scratch, Routine.BEGIN.value, fine)
        # A large problem has all lanes to itself, so it gets the long search at once.
        for _ in range(_PASSES[_PERSIST if large else stage][fine]):
            if not going:
                break
            if phase == _SAMPLED:
                sweep_sample(scratch, Routine.EVALUATE_COARSE.value)
            else:
                sweep(job, scratch, Routine.EVALUATE_COARSE.value + fine, rows, size)
            going = run_routine(scratch, Routine.STEP_COARSE.value + fine, 0)
        if not fine:
            run_routine(scratch, Routine.END_COARSE.value, 0)
        if phase == _COARSE and sampled and not math.isfinite(scratch.memory[_VALUE, 0]):
            sampled = False  # the sample's fit gives another case an infinite score
            run_routine(scratch, Routine.START.value, _STARTS[stage])
        else:
            phase += 1
    run_routine(scratch, Routine.FINISH.value, 0)


@inlined
def _record(job: Job, scratch: Scratch, fits: Fits, lane: int, stage: int) -> None:
    """Keep a lane's result if it is the best so far, and choose the problem's next stage."""
    place, memory, size = scratch.places[lane], scratch.memory, len(fits.coefficients)
    entry = scratch.queue[place]
    window, pool = entry[WINDOW], entry[POOL]
    objective, converged = memory[_OBJECTIVE, lane], memory[_CONVERGED, lane] > 0.0
    check = objective + memory[_SCORE, lane]
    for j in range(size):
        check += memory[FIRST_VECTOR + _COEFFICIENTS * size + j, lane]
    if stage == _QUICK:
        scratch.objectives[place] = math.inf
    # Another start must win by more than rounding, or a change of units could change the winner.
    margin = 0.0 if fits.status[window, pool] == Status.NOT_CONVERGED.value else 1e-8
    improved = math.isfinite(check) and (
        stage < _MIRROR or objective < scratch.objectives[place] - margin
    )
    if improved:
        scratch.objectives[place] = objective
        for j in range(size):
            fits.coefficients[j, window, pool] = memory[
                FIRST_VECTOR + _COEFFICIENTS * size + j, lane
            ]
        fits.score[window, pool] = memory[_SCORE, lane]
        fitted = Status.FITTED.value if entry[SPLIT] else Status.FITTED_ON_BOTH_REGIMES.value
        fits.status[window, pool] = fitted if converged else Status.NOT_CONVERGED.value
    elif scratch.objectives[place] == math.inf:
        _give_up(job, fits, window, pool, Status.FAILED)

    if improved and memory[_RAW, lane] > 0.0:
        fits.status[window, pool], entry[STAGE] = Status.PRIOR_ONLY.value, _DONE
    elif stage < _PERSIST and improved and not converged and not entry[LARGE]:
        entry[STAGE] = stage + 1
    elif stage < _MIRROR and improved and memory[_DOUBTFUL, lane] > 0.0:
        entry[STAGE] = _MIRROR
    elif stage < _FLAT and fits.status[window, pool] > Status.FITTED_ON_BOTH_REGIMES.value:
        entry[STAGE] = _FLAT
    else:
        entry[STAGE] = _DONE
