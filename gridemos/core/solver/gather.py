"""Go through the usable cases of a window: count them, copy them into lanes, or average them.

Unsigned indices spare every access a test for negative ones.
"""

import math

from numba import float64, int64, uint64
from numba.extending import register_jitable
from numpy.typing import NDArray

from gridemos.core.compile import OPTIONS
from gridemos.core.problem import MOST_HALVINGS, Job
from gridemos.core.solver.memory import (
    BLOCK,
    OBSERVED,
    POOL,
    PREDICTORS,
    SPLIT,
    WEIGHT,
    WIDTH,
    WINDOW,
    Scratch,
)

inlined = register_jitable(forceinline=True, **OPTIONS)


@inlined
def weight_of(issue_time: int, run_time: int, half_life: float) -> float:
    if half_life <= 0.0:
        return 1.0
    return 0.5 ** min((issue_time - run_time) / half_life, MOST_HALVINGS)


@inlined
def _in_regime(job: Job, run: int, location: int) -> tuple[bool, bool]:
    """Whether the regime of a case is known, and whether it is the one to be fitted."""
    if job.regime_row < 0:
        return True, True
    value = job.table[uint64(job.regime_row), run, location]
    return math.isfinite(value), (value >= job.threshold) == job.upper


@inlined
def _is_simple(job: Job) -> bool:
    """One centre row and one spread row, with no regimes and no site bias."""
    return len(job.rows) == 2 and job.regime_row < 0 and job.bias.size == 0


@inlined
def _count_simple(job: Job, run: int, pool: int) -> int:
    observed = job.observed[run]
    centre, spread = job.table[job.rows[0], run], job.table[job.rows[1], run]
    count = 0
    for member in range(job.offsets[pool], job.offsets[pool + 1]):
        at = uint64(job.locations[uint64(member)])
        count += _all_finite(observed[at], centre[at], spread[at])
    return count


@inlined
def _all_finite(x: float, y: float, z: float) -> bool:
    return (x - x) + (y - y) + (z - z) == 0


@inlined
def survey(job: Job, window: int, pool: int) -> tuple[int, int, int]:
    """Where in ``order`` the cases begin, how many there are, and how many in the own regime."""
    first, runs, total, own = job.stop[window], 0, 0, 0
    while first > job.start[window] and (job.max_runs <= 0 or runs < job.max_runs):
        first -= 1
        run, before = uint64(job.order[uint64(first)]), total
        if _is_simple(job):
            own = total = total + _count_simple(job, run, pool)
            runs += total > before
            continue
        for member in range(job.offsets[pool], job.offsets[pool + 1]):
            location = uint64(job.locations[uint64(member)])
            if not math.isfinite(job.observed[run, location]):
                continue
            usable, inside = _in_regime(job, run, location)
            for row in range(len(job.rows)):
                usable &= math.isfinite(job.table[uint64(job.rows[row]), run, location])
            if job.bias.size:
                usable &= math.isfinite(job.bias[window, location])
            total += usable
            own += usable & inside
        runs += total > before
    return first, total, own


@inlined
def _gather_simple(job: Job, scratch: Scratch, lane: int, at: int, first: int, stop: int) -> int:
    """The commonest problem, at a third of the cost: one location, one row for each link."""
    observed = job.observed[:, at]
    centre, spread = job.table[job.rows[0], :, at], job.table[job.rows[1], :, at]
    cases, count = scratch.flat_cases[lane:], 0
    for position in range(first, stop):
        run = uint64(job.order[uint64(position)])
        if math.isfinite(observed[run]):
            row = count * (PREDICTORS + 2) * WIDTH
            x, m, s = observed[run], centre[run], spread[run]
            cases[uint64(row + WEIGHT * WIDTH)] = scratch.weights[uint64(position)]
            cases[uint64(row + OBSERVED * WIDTH)] = x
            cases[uint64(row + PREDICTORS * WIDTH)] = m
            cases[uint64(row + (PREDICTORS + 1) * WIDTH)] = s
            count += math.isfinite((m - m) + s)
    return count


@inlined
def _gather_simple_across(
    job: Job, scratch: Scratch, row: int, count: int, position: int, first: int, stop: int
) -> int:
    """Add one run of some members to a block that has room for them. Gives the new count."""
    run, weight = uint64(job.order[uint64(position)]), scratch.weights[uint64(position)]
    observed = job.observed[run]
    centre, spread = job.table[job.rows[0], run], job.table[job.rows[1], run]
    cases, filled = scratch.flat_cases[row * (PREDICTORS + 2) * WIDTH :], uint64(count)
    for member in range(first, stop):
        at = uint64(job.locations[uint64(member)])
        x, m, s = observed[at], centre[at], spread[at]
        slot = filled + filled // uint64(WIDTH) * uint64((PREDICTORS + 1) * WIDTH)
        cases[slot + uint64(WEIGHT * WIDTH)] = weight
        cases[slot + uint64(OBSERVED * WIDTH)] = x
        cases[slot + uint64(PREDICTORS * WIDTH)] = m
        cases[slot + uint64((PREDICTORS + 1) * WIDTH)] = s
        filled += uint64(_all_finite(x, m, s))
    return int(int64(filled))


@inlined
def gather(
    job: Job, scratch: Scratch, place: int, lane: int, row: int, position: int, member: int
) -> tuple[int, int, int]:
    """Copy the cases of a queued problem down one lane, or across all lanes if ``lane`` is −1.

    Across, it fills one block from this ``row`` on. It starts at this position in ``order`` and
    this member of the pool, and gives the number of cases, and where to go on.
    """
    window, pool = scratch.queue[place, WINDOW], scratch.queue[place, POOL]
    split = scratch.queue[place, SPLIT]
    cases, stop = scratch.cases, job.stop[window]
    first_member, last_member = job.offsets[pool], job.offsets[pool + 1]
    if job.half_life > 0.0 and scratch.weighted[0] != window:
        scratch.weighted[0] = window
        for at in range(job.start[window], stop):
            run_time = job.run_time[job.order[at]]
            scratch.weights[at] = weight_of(job.issue_time[window], run_time, job.half_life)

    simple, room = _is_simple(job), BLOCK * WIDTH
    if simple and lane >= 0 and last_member - first_member == 1:
        return _gather_simple(job, scratch, lane, job.locations[first_member], position, stop), 0, 0

    count, member = 0, first_member + member
    while position < stop:
        run, weight = uint64(job.order[uint64(position)]), scratch.weights[uint64(position)]
        while member < last_member:
            if count == room:
                return count, position, member - first_member
            if simple and lane < 0:
                end = min(last_member, member + room - count)
                count = _gather_simple_across(job, scratch, row, count, position, member, end)
                member = end
                continue
            location = uint64(job.locations[uint64(member)])
            observed = job.observed[run, location]
            if math.isfinite(observed):
                index = uint64(count if lane >= 0 else row + count // WIDTH)
                slot = uint64(lane if lane >= 0 else count % WIDTH)
                usable, inside = _in_regime(job, run, location)
                cases[index, WEIGHT, slot], cases[index, OBSERVED, slot] = weight, observed
                for term in range(len(job.rows)):
                    value = float64(job.table[uint64(job.rows[term]), run, location])
                    if job.bias.size and term < job.n_groups:
                        value -= job.bias[window, location]
                    cases[index, uint64(PREDICTORS + term), slot] = value
                    usable &= math.isfinite(value)
                count += usable & (inside | (split == 0))
            member += 1
        position, member = position + 1, first_member
    return count, position, 0


def average_windows(
    values: NDArray,
    order: NDArray,
    start: NDArray,
    stop: NDArray,
    run_time: NDArray,
    issue_time: NDArray,
    max_runs: int,
    half_life: float,
    scratch: NDArray,
    means: NDArray,
    totals: NDArray,
) -> None:
    """Fill ``means`` and ``totals``, which start at zero. ``scratch`` is (2, tile of locations)."""
    n_values, _, n_locations = values.shape
    weights, runs = scratch[0], scratch[1]
    for first in range(0, n_locations, len(runs)):
        width = min(len(runs), n_locations - first)
        for window in range(len(start)):
            total = totals[window, first:]
            for i in range(width):
                runs[i] = max_runs if max_runs > 0 else math.inf
            for position in range(stop[window] - 1, start[window] - 1, -1):
                run = order[position]
                weight = weight_of(issue_time[window], run_time[run], half_life)
                for i in range(width):
                    weights[i] = weight if runs[i] > 0.0 else 0.0
                for k in range(n_values):
                    row = values[k, run, first:]
                    for i in range(width):
                        weights[i] = weights[i] if math.isfinite(row[i]) else 0.0
                for k in range(n_values):
                    row, mean = values[k, run, first:], means[k, window, first:]
                    for i in range(width):
                        mean[i] += weights[i] * row[i] if weights[i] > 0.0 else 0.0
                for i in range(width):
                    total[i] += weights[i]
                    runs[i] -= 1.0 if weights[i] > 0.0 else 0.0
            for k in range(n_values):
                mean = means[k, window, first:]
                for i in range(width):
                    mean[i] /= total[i]
