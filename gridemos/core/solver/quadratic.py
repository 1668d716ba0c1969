"""Descend a quadratic within bounds: the small solve of a Newton step, and of least squares."""

from gridemos.core.simd.lanes import (
    Cell,
    Count,
    Lanes,
    Number,
    Rows,
    any_lane,
    by_precision,
    flag,
    maximum,
    minimum,
    span,
    where,
)
from gridemos.core.solver.workspace import Workspace

# In single and in double precision. A standardised coefficient this close to its bound is on it.
ON_BOUND = (2e-7, 1e-13)
_TINY_PIVOT = (1e-15, 1e-30)


class Quadratic:
    """gᵀs + sᵀHs / 2 over the steps s that keep ``point + s`` within its bounds.

    It takes the coefficients from ``first`` up to ``stop``. H is square with ``size`` columns.
    """

    def __init__(self, first: Count, stop: Count, size: Count, work: Workspace) -> None:
        self.first, self.stop, self.size, self.work = first, stop, size, work
        self._free, self._pivots, self._links, self._goal = (
            section.scratch(size) for section in (work.free, work.pivots, work.links, work.goal)
        )
        self._factor = work.factor.scratch(size * size)

    def at(self, row: Count, column: Count) -> Count:
        return row * self.size + column

    def descend(self, active: Lanes, damping: Number) -> Lanes:
        """Fill ``work.step``, and give the Newton decrement gᵀH⁻¹g / 2 of the free coefficients.

        The step heads for the minimum over the free coefficients. One that meets its bound on
        the way stays there, and the others head for their new minimum.
        """
        work, close = self.work, by_precision(*ON_BOUND)
        for i in span(self.first, self.stop):
            low, high = self._room(i)
            slope = work.gradient[i]
            held = (low > -close) & (slope >= 0.0) | (high < close) & (slope <= 0.0)
            self._free[i], work.step[i] = flag(~(held | (work.pinned[i] > 0.0))), 0.0
        walking, decrement = Cell(active), Cell(-1.0)
        for _ in span(self.first, self.stop + 1, proceed=lambda: any_lane(walking)):
            self._factorise(damping)
            gain = self._aim()
            decrement.set(where(decrement < 0.0, gain, decrement))
            walking.set(self._walk(walking))
        return decrement

    def change(self) -> tuple[Lanes, Lanes]:
        """The linear and the quadratic term at ``work.step``."""
        work, linear, square = self.work, Cell(0.0), Cell(0.0)
        for i in span(self.first, self.stop):
            row = Cell(0.5 * work.hessian[self.at(i, i)] * work.step[i])
            for j in span(self.first, i):
                row += work.hessian[self.at(i, j)] * work.step[j]
            linear += work.gradient[i] * work.step[i]
            square += row * work.step[i]
        return linear, square

    def _room(self, i: Count) -> tuple[Lanes, Lanes]:
        work = self.work
        return work.lower[i] - work.point[i], work.upper[i] - work.point[i]

    def _factorise(self, damping: Number) -> None:
        """L D Lᵀ of the free part, with D made positive. ``pivots`` is 1 / D, or 0 where held."""
        work, at = self.work, self.at
        scaled: Rows = self._goal
        for i in span(self.first, self.stop):
            diagonal = work.hessian[at(i, i)]
            pivot = Cell(diagonal)
            for j in span(self.first, i):
                entry = Cell(work.hessian[at(i, j)])
                for k in span(self.first, j):
                    entry += -scaled[k] * self._factor[at(j, k)]
                scaled[j] = entry
                self._factor[at(i, j)] = ratio = entry * self._pivots[j]
                pivot += -entry * ratio
            least = damping * abs(diagonal) + by_precision(*_TINY_PIVOT)
            self._pivots[i] = self._free[i] / (abs(pivot) + least)

    def _aim(self) -> Lanes:
        """Put in ``goal`` the minimum over the free coefficients, with the others at ``step``."""
        work, at, gain = self.work, self.at, Cell(0.0)
        for i in span(self.first, self.stop):
            self._links[i] = (1.0 - self._free[i]) * work.step[i]
        for i in span(self.first, self.stop):
            pull = Cell(work.gradient[i])
            for j in span(self.first, i):
                pull += work.hessian[at(i, j)] * self._links[j]
                pull += self._factor[at(i, j)] * self._goal[j]
            for j in span(i + 1, self.stop):
                pull += work.hessian[at(j, i)] * self._links[j]
            self._goal[i] = -pull
            gain += pull * pull * self._pivots[i]
        for turn in span(self.first, self.stop):
            i = self.stop + self.first - 1 - turn
            goal = Cell(self._goal[i] * self._pivots[i])
            for j in span(i + 1, self.stop):
                goal += -self._factor[at(j, i)] * self._goal[j]
            self._goal[i] = goal
        return 0.5 * gain

    def _walk(self, walking: Lanes) -> Lanes:
        """Move the step towards the goal as far as the first bound. Says where one was met."""
        work, share = self.work, Cell(1.0)
        for i in span(self.first, self.stop):
            goal, step, (low, high) = self._goal[i], work.step[i], self._room(i)
            crosses = (self._free[i] > 0.0) & ((goal < low) | (goal > high))
            bound = where(goal < low, low, high)
            self._links[i] = where(crosses, maximum((bound - step) / (goal - step), 0.0), 2.0)
            share.set(minimum(share, self._links[i]))
        for i in span(self.first, self.stop):
            goal, step, (low, high) = self._goal[i], work.step[i], self._room(i)
            meets = self._links[i] <= share
            moved = where(meets, where(goal < low, low, high), step + share * (goal - step))
            work.step[i] = where(walking & (self._free[i] > 0.0), moved, step)
            self._free[i] = where(meets, 0.0, self._free[i])
        return walking & (share < 1.0)
