"""How the driver calls the lane routines, once or in a pass over all cases.

The cases of a large problem are held in memory if they fit, and otherwise gathered again, block by
block, for each pass. The sums are the same either way. An even sample lies in the last rows.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic, register_jitable

from gridemos.core.compile import OPTIONS
from gridemos.core.problem import Job
from gridemos.core.solver.gather import gather, inlined
from gridemos.core.solver.memory import (
    BEGINS,
    BLOCK,
    CONTINUED,
    FIRST,
    FIRST_VECTOR,
    OPTION,
    ROUTINE,
    SAMPLE_ROWS,
    STOP,
    TOGETHER,
    VECTORS,
    WEIGHT,
    WIDTH,
    Routine,
    Scratch,
)

_LEAST_STRIDE = 3
_ORIGIN = VECTORS.index("origin")


@intrinsic
def _as_function(_: Any, address: Any) -> Any:
    """The C function at this address, which takes an address and gives an integer."""
    function = types.ExternalFunctionPointer(types.int64(types.uintp), get_pointer=None)  # type: ignore[arg-type]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(function))

    return function(types.int64), emit


@inlined
def run_routine(scratch: Scratch, routine: int, option: int) -> int:
    scratch.arguments[ROUTINE], scratch.arguments[OPTION] = routine, option
    return _as_function(scratch.routines)(scratch.arguments.ctypes.data)  # type: ignore[call-arg]


@inlined
def _set_origin(scratch: Scratch, size: int) -> None:
    """Moments are taken about each problem's first case."""
    together = scratch.arguments[TOGETHER]
    for column in range(scratch.cases.shape[1]):
        for lane in range(WIDTH):
            first = scratch.cases[0, column, 0 if together else lane]
            scratch.memory[FIRST_VECTOR + _ORIGIN * size + column, lane] = first


@inlined
def sample_stride(count: int) -> int:
    """One row of cases in so many is in the sample; 0 where a sample would save nothing."""
    stride = count // (SAMPLE_ROWS * WIDTH)
    return stride if stride >= _LEAST_STRIDE else 0


@inlined
def sweep(job: Job, scratch: Scratch, routine: int, count: int, size: int) -> None:
    """Run a routine over all cases."""
    if scratch.arguments[TOGETHER]:
        _sweep_large(job, scratch, routine, count, size)
    else:
        _set_tile(scratch, 0, count, 0)
        if routine == Routine.MEASURE.value:
            _set_origin(scratch, size)
        run_routine(scratch, routine, 0)


@register_jitable(**OPTIONS)
def _sweep_large(job: Job, scratch: Scratch, routine: int, count: int, size: int) -> None:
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
                _set_origin(scratch, size)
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
    arguments[FIRST], arguments[STOP], arguments[CONTINUED] = first, stop, done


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
