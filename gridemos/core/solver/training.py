"""What a family gives the solver for one training score."""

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


@dataclass(frozen=True)
class Training:
    """One score of one family."""

    #: The score of a case, with its derivatives in the links. Infinite outside the domain.
    score: Callable[[Case], Jet]
    #: The score stays the same when the observation and the centre shift together.
    shifts: bool = False
    positive_centre: bool = False
    #: The scale of a member of the family whose standard deviation is one.
    scale_per_deviation: float = 1.0
    #: A penalty that keeps the search off an edge of the domain. The reported score leaves it out.
    cushion: Callable[[Case], Jet] = lambda case: Jet(0.0)
    #: Work that depends on the shape alone, done once for all cases.
    prepare: Callable[[Jet], Any] = lambda shape: None
