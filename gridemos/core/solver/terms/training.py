"""What the kernel needs to know of one family and training score."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gridemos.core.simd.jets import Jet
from gridemos.core.simd.lanes import Lanes


class Case(NamedTuple):
    """Sixteen training cases, in units of their windows' own scales."""

    observed: Lanes
    centre: Jet
    spread: Jet
    shape: Jet
    #: The window's mean observation, or 1 if that is not positive.
    level: Lanes
    #: What `Training.prepare` made of the shape.
    prepared: Any
    #: Where the family is censored, or infinite. No observation lies beyond them.
    lower: Lanes
    upper: Lanes
    #: The centre and spread of a mixture's second component.
    second: tuple[Jet, ...] = ()


@dataclass(frozen=True)
class Training:
    """One score of one family."""

    #: The score of a case, with its derivatives in the links. Infinite outside the domain.
    score: Callable[[Case], Jet]
    #: The score stays the same when the observation and the centre shift together.
    shifts: bool = False
    #: A penalty that keeps the search off an edge of the domain. The reported score leaves it out.
    barrier: Callable[[Case], Jet] = lambda case: Jet(0.0)
    #: Work that depends on the shape alone, done once for all cases.
    prepare: Callable[[Jet], Any] = lambda shape: None
    #: Whether the score heeds a lower and an upper limit.
    censors: tuple[bool, bool] = (False, False)
    #: The score is so cheap that code made for one predictor in each link is worth compiling.
    unrolls: bool = True
