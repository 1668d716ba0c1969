"""What a cube is apart from its values, worked out once for the steps that share it."""

from dataclasses import dataclass

import xarray as xr

from gridemos.cube.axes import Axes, find_axes
from gridemos.cube.cf.metadata import case_chunks, cases_of
from gridemos.cube.cf.names import Labelled


@dataclass(frozen=True, eq=False)
class Outline:
    """The `cases_of` a cube, their axes, and its Dask chunks."""

    cases: xr.DataArray
    axes: Axes
    chunks: dict[str, tuple[int, ...]]

    def labelled(self, values: xr.Variable) -> xr.DataArray:
        """One value a case, with the labels of the cases."""
        return self.cases.copy(deep=False, data=values.data)


def outline_of(cube: Labelled, axes: Axes | None = None) -> Outline:
    """``axes`` are those of the cube, if they are known already."""
    cases = cases_of(cube)
    return Outline(cases, axes or find_axes(cases), case_chunks(cube))
