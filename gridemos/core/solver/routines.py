"""The lane routines of one family and score, compiled as one C function that the driver calls."""

import re
import zlib
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from gridemos.core.compile import compiled
from gridemos.core.family import Family
from gridemos.core.links import Links
from gridemos.core.simd.lanes import DOUBLE, POINTER, SINGLE, Index, Rows, branch, emitting
from gridemos.core.solver import newton, starts, sums
from gridemos.core.solver.memory import ARGUMENTS, ROUTINE, Routine
from gridemos.core.solver.terms.training import Training
from gridemos.core.solver.workspace import Model, Tile, Workspace

_PACKED = types.UniTuple(types.int64, ARGUMENTS)
_dispatch: Callable[..., int]


def _routines(address: Any) -> int:
    return _dispatch(address)  # noqa: F821 (given to `compiled`)


def lane_routines(family: Family, score: str, training: Training, simple: bool) -> Any:
    """``simple`` asks for the faster code that takes one centre row and one spread row only."""
    links = family.links
    simple &= training.unrolls and not links.log_spread
    # The source of the links is not in the cache's digest, so the name must tell them apart.
    traits = [
        value for value in vars(links).values() if isinstance(value, int | float | str | tuple)
    ]
    traits += [bool(links.shape and links.shape.has_units), training.censors, simple]
    return compiled(
        _routines,
        f"{re.sub('[^a-z0-9]', '', family.name)}_{score}_{zlib.crc32(repr(traits).encode()):08x}",
        lambda: types.int64(types.CPointer(_PACKED)),
        callback=True,
        names=lambda: {"_dispatch": _dispatcher(links, training, score, simple)},
        modules=[training.score.__module__],
    )


def _dispatcher(links: Links, training: Training, score: str, simple: bool) -> Any:
    @intrinsic
    def dispatch(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # Otherwise a spilled register straddles two cache lines, in most processes.
            builder.function.attributes.alignstack = 64
            builder.function.attributes.add("noinline")
            packed = builder.load(values[0], typ=context.get_value_type(_PACKED))
            numbers = [builder.extract_value(packed, i) for i in range(ARGUMENTS)]
            result = builder.alloca(numbers[0].type)
            builder.store(numbers[0].type(0), result)
            with emitting(builder):
                memory, coarse_memory, fine, coarse = (
                    Rows(builder.inttoptr(address, POINTER), kind)
                    for address, kind in zip(numbers, (DOUBLE, SINGLE) * 2, strict=False)
                )
                routine, option, n_centre, n_spread, *rest = map(Index, numbers[ROUTINE:])
                counts = (1, 1) if simple else (n_centre, n_spread)
                model = Model(links, training, score == "crps", *counts)
                work, tile = Workspace(memory, model.size), Tile(fine, coarse, *rest)
                table = _table(tile, Workspace(coarse_memory, model.size), option)
                for number, (function, *more) in table.items():
                    with branch(routine.equals(number)):
                        if (answer := function(model, work, *more)) is not None:
                            builder.store(answer.raw, result)
            return builder.load(result, typ=numbers[0].type)

        return types.int64(arguments), emit

    return dispatch


def _table(tile: Tile, coarse: Workspace, option: Index) -> dict[Routine, tuple[Any, ...]]:
    return {
        Routine.EVALUATE_COARSE: (sums.evaluate, tile, coarse),
        Routine.STEP_COARSE: (newton.step_coarse, coarse),
        Routine.STEP_FINE: (newton.step,),
        Routine.END_COARSE: (newton.end_coarse, coarse),
        Routine.EVALUATE_FINE: (sums.evaluate, tile, None),
        Routine.MEASURE: (sums.measure, tile),
        Routine.SCALE: (starts.scale,),
        Routine.STANDARDISE: (sums.standardise, tile),
        Routine.START: (starts.start, option),
        Routine.BEGIN: (newton.begin, coarse, option),
        Routine.FINISH: (newton.finish,),
    }
