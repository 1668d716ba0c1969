"""What a lane routine works on: the model, the shared memory by name, and the cases."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gridemos.core.links import Links
from gridemos.core.simd.lanes import Count, Index, Number, Rows, span
from gridemos.core.solver.memory import SCALARS, SHARED, VECTORS, sections
from gridemos.core.solver.terms.training import Training


class Model(NamedTuple):
    """What is fitted. The counts are Python integers in code made for one size."""

    links: Links
    training: Training
    is_crps: bool
    n_centre: Count
    n_spread: Count

    @property
    def spread_intercept(self) -> Count:
        return self.n_centre + 1

    @property
    def columns(self) -> Count:
        """The columns of a case, which is also the number of coefficients of one component."""
        return self.n_centre + self.n_spread + 2

    @property
    def measured(self) -> Count:
        """How many columns, from the observation on, need their variances."""
        return self.columns - 1 if self.links.log_spread else self.spread_intercept

    @property
    def mixture(self) -> bool:
        return len(self.links.components) > 1

    @property
    def censored(self) -> bool:
        return any(self.training.censors)

    @property
    def shape(self) -> Count:
        """The shape's place among the coefficients."""
        return self.columns * 2 if self.mixture else self.columns

    @property
    def size(self) -> Count:
        return self.shape + int(self.links.has_shape)

    def coefficients(self) -> Iterator[Count]:
        return span(0, self.size)

    def centre_slopes(self) -> Iterator[Count]:
        """Slope j multiplies column j + 1."""
        return span(1, self.spread_intercept)

    def spread_slopes(self) -> Iterator[Count]:
        """Slope j multiplies column j."""
        return span(self.spread_intercept + 1, self.columns)

    def spread_terms(self) -> Iterator[Count]:
        return span(self.spread_intercept, self.columns)


class Tile(NamedTuple):
    """The gathered cases that one call works on."""

    fine: Rows
    coarse: Rows
    first: Index
    stop: Index
    #: Not zero where earlier calls have summed over other cases of the same problems.
    continued: Index
    #: Not zero where all lanes hold cases of one problem.
    together: Index


class Workspace:
    """The sections by name: `Lanes` for scalars, which can be assigned to, and otherwise `Rows`."""

    def __init__(self, memory: Rows, size: Count) -> None:
        vars(self)["_rows"] = {name: memory.after(offset) for name, offset, _ in sections(size)}

    def components(self, model: Model) -> Iterator["Workspace"]:
        """For each component, a view in which its coefficients come first."""
        yield self
        if model.mixture:
            second = object.__new__(Workspace)
            own = (name for name in VECTORS if name not in SHARED)
            vars(second)["_rows"] = self._rows | {
                n: self._rows[n].after(model.columns) for n in own
            }
            yield second

    def __getattr__(self, name: str) -> Any:
        return self._rows[name][0] if name in SCALARS else self._rows[name]

    def __setattr__(self, name: str, value: Number) -> None:
        self._rows[name][0] = value
