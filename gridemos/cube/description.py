"""What a labelled array means, worked out once where it enters and passed down from there."""

import math
from dataclasses import dataclass

import xarray as xr

from gridemos.cube.axes import MOMENT_PAIR, Axes, find_axes
from gridemos.cube.cf.metadata import Quantity, case_chunks, cases_of, quantity_of
from gridemos.cube.cf.names import Labelled, is_vertical
from gridemos.cube.time.periods import Period, period_of


@dataclass(frozen=True, eq=False)
class Meaning:
    """What one value stands for. Two arrays can be compared where their meanings agree."""

    #: With its units.
    quantity: Quantity
    #: The scalar vertical coordinates, such as a height of 10 m, by name.
    level: dict[str, xr.Variable]
    period: Period


@dataclass(frozen=True, eq=False)
class Description(Meaning):
    """The meaning of a cube, and where and when its cases are. It holds none of the values."""

    #: The dimensions and coordinates of the cases, without members or statistics.
    cases: xr.DataArray
    axes: Axes
    #: The labels of the members; None where the cube has no such dimension.
    members: xr.DataArray | None
    #: The Dask chunks; empty for data in memory.
    chunks: dict[str, tuple[int, ...]]

    @property
    def of_moments(self) -> bool:
        """Whether only the mean and the standard deviation of the members are known."""
        return self.axes.member == MOMENT_PAIR

    @property
    def deterministic(self) -> bool:
        """Whether there is one forecast a case."""
        return self.members is None or self.members.size == 1

    @property
    def ensemble_size(self) -> int:
        """The number of members; 0 where the forecast has none, or does not tell."""
        return 0 if self.members is None or self.of_moments else self.members.size

    @property
    def location_count(self) -> int:
        return math.prod(self.cases.sizes[dim] for dim in self.axes.location)

    def labelled(self, values: xr.Variable) -> xr.DataArray:
        """One value a case, with the labels of the cases."""
        return self.cases.copy(deep=False, data=values.data)


def meaning_of(array: Labelled, period: Period | None = None) -> Meaning:
    """The meaning alone, for observations and other fields that need not have a forecast's axes."""
    level = {
        str(name): coord
        for name, coord in array.coords.variables.items()
        if not coord.ndim and is_vertical(array, str(name))
    }
    return Meaning(quantity_of(array), level, period or period_of(array))


def description_of(cube: Labelled | Description) -> Description:
    """Describe an ensemble, its statistics or a predictive Dataset. A description is kept."""
    if isinstance(cube, Description):
        return cube
    axes = find_axes(cube)
    meaning = meaning_of(cube, axes.period)
    return Description(
        **vars(meaning),
        cases=cases_of(cube, axes, meaning.quantity),
        axes=axes,
        members=cube[axes.member] if axes.member else None,
        chunks=case_chunks(cube),
    )
