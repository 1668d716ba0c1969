"""Passes over a problem that takes all lanes.

Its cases are held in memory if they fit, and otherwise gathered again, block by block, for each
pass. The sums are the same either way. An even sample of them lies in the last rows of the memory.
"""

from numba.extending import register_jitable

from gridemos.core.compile import OPTIONS
from gridemos.core.solver import layout
from gridemos.core.solver.calls import run_routine, set_origin
from gridemos.core.solver.gather import gather, inlined
from gridemos.core.solver.job import Job
from gridemos.core.solver.layout import WEIGHT, WIDTH, Routine
from gridemos.core.solver.scratch import BEGINS, BLOCK, SAMPLE_ROWS, Scratch

_LEAST_STRIDE = 3


@inlined
def sample_stride(count: int) -> int:
    """One row of cases in so many is in the sample; 0 where a sample would save nothing."""
    stride = count // (SAMPLE_ROWS * WIDTH)
    return stride if stride >= _LEAST_STRIDE else 0


@register_jitable(**OPTIONS)
def sweep_large(job: Job, scratch: Scratch, routine: int, count: int, size: int) -> None:
    """Run a routine over all cases."""
    cases, place = scratch.cases, scratch.places[0]
    measuring = routine == Routine.MEASURE.value
    streamed = count >= (len(cases) - SAMPLE_ROWS) * WIDTH
    if streamed and routine == Routine.STANDARDISE.value:
        return
    position, member = scratch.queue[place, BEGINS], 0
    for done in range(0, (count + WIDTH - 1) // WIDTH, BLOCK):
        first, held = 0 if streamed else done, min(count - done * WIDTH, BLOCK * WIDTH)
        stop = first + (held + 2 * WIDTH - 1) // (2 * WIDTH) * 2
        if streamed or measuring:
            held, position, member = gather(job, scratch, place, -1, first, position, member)
            for index in range(first * WIDTH + held, stop * WIDTH):
                cases[index // WIDTH, WEIGHT, index % WIDTH] = 0.0
        if measuring:
            if done == 0:
                set_origin(scratch, size)
            _keep_sample(scratch, first, stop, done, sample_stride(count))
        _set_tile(scratch, first, stop, done)
        if streamed and not measuring:
            run_routine(scratch, Routine.STANDARDISE.value, 0)
        run_routine(scratch, routine, 0)


@inlined
def sweep_sample(scratch: Scratch, routine: int) -> None:
    _set_tile(scratch, len(scratch.cases) - SAMPLE_ROWS, len(scratch.cases), 0)
    run_routine(scratch, routine, 0)


@inlined
def _set_tile(scratch: Scratch, first: int, stop: int, done: int) -> None:
    arguments = scratch.arguments
    arguments[layout.FIRST], arguments[layout.STOP], arguments[layout.CONTINUED] = first, stop, done


@inlined
def _keep_sample(scratch: Scratch, first: int, stop: int, done: int, stride: int) -> None:
    """Copy from the rows of a block, before which ``done`` rows have passed."""
    if not stride:
        return
    cases = scratch.cases
    for taken in range(-(-done // stride), min(-(-(done + stop - first) // stride), SAMPLE_ROWS)):
        source, target = first + taken * stride - done, len(cases) - SAMPLE_ROWS + taken
        for column in range(cases.shape[1]):
            factor = stride if column == WEIGHT else 1
            for lane in range(WIDTH):
                cases[target, column, lane] = cases[source, column, lane] * factor
