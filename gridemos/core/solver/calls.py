"""How the driver calls the lane routines, and gives them their origin."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridemos.core.solver import layout
from gridemos.core.solver.gather import inlined
from gridemos.core.solver.layout import SCALARS, VECTORS, WIDTH
from gridemos.core.solver.scratch import Scratch

_VECTORS, _ORIGIN = len(SCALARS), VECTORS.index("origin")


@intrinsic
def _call(_: Any, function: Any, argument: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = values[0].type
        declared = ir.FunctionType(number, [number.as_pointer()])
        pointer = builder.inttoptr(values[1], number.as_pointer())
        return builder.call(builder.inttoptr(values[0], declared.as_pointer()), [pointer])

    return types.int64(types.int64, types.uintp), emit


@inlined
def run_routine(scratch: Scratch, routine: int, option: int) -> int:
    scratch.arguments[layout.ROUTINE], scratch.arguments[layout.OPTION] = routine, option
    return _call(scratch.routines, scratch.arguments.ctypes.data)  # type: ignore[call-arg]


@inlined
def set_origin(scratch: Scratch, size: int) -> None:
    """Moments are taken about each problem's first case."""
    together = scratch.arguments[layout.TOGETHER]
    for column in range(scratch.cases.shape[1]):
        for lane in range(WIDTH):
            first = scratch.cases[0, column, 0 if together else lane]
            scratch.memory[_VECTORS + _ORIGIN * size + column, lane] = first
