"""The observations of a store: by valid time, on its locations and in its units."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.axes import find_axes, period_ends
from gridemos.cube.cf.metadata import cases_of
from gridemos.cube.cf.names import find_time_names
from gridemos.cube.description import description_of
from gridemos.cube.indexing import take_blocks
from gridemos.cube.layout import Array, from_canonical, to_canonical
from gridemos.cube.pairing import align_with_cases, comparable_observations
from gridemos.cube.time.instants import positions_in
from gridemos.errors import InputError
from gridemos.io.store.contents import OBSERVATIONS, Contents, open_rows, row_times
from gridemos.io.store.run_template import RunTemplate, dates

TIME = "observation_time"
OBSERVED_FIELD = "observed"


@dataclass(frozen=True, eq=False)
class StoredObservations:
    """Rows of the table: their numbers, their times, and values as (time, extra, location)."""

    rows: np.ndarray
    times: np.ndarray
    values: Array

    @classmethod
    def stored(cls, contents: Contents, template: RunTemplate) -> Self:
        rows = contents.kept(OBSERVATIONS)
        times = row_times(contents, OBSERVATIONS)[rows]
        if not rows.size:
            shape = (0, *(template.cases.sizes[dim] for dim in template.space))
            return cls(rows, times, np.empty(shape, "f4"))
        field = open_rows(contents, OBSERVATIONS, rows)[OBSERVED_FIELD]
        return cls(rows, times, field.transpose(TIME, *template.space).data)

    def at(self, times: np.ndarray, chunks: tuple[tuple[int, ...], ...] | None = None) -> Array:
        """The values at some times, from the newest row of each; NaN where there is none."""
        if not self.times.size:
            nothing = da.full if isinstance(self.values, da.Array) else np.full
            return nothing((*times.shape, *self.values.shape[1:]), np.nan, dtype=self.values.dtype)
        current = self._current()
        found = positions_in(self.times[current], times)
        return take_blocks(self.values, np.where(found < 0, -1, current[found]), chunks)

    def _lazily(self) -> Self:
        if isinstance(self.values, da.Array):
            return self
        # Dask cannot size the chunks of a large array that has no rows.
        return replace(self, values=da.from_array(self.values, "auto" if self.times.size else -1))

    def _current(self) -> np.ndarray:
        """The position of the newest row of each time."""
        return self.times.size - 1 - np.unique(self.times[::-1], return_index=True)[1]

    def rows_at(self, wanted: np.ndarray) -> np.ndarray:
        """The numbers of the rows where ``wanted`` holds and that no later row replaces."""
        current = self._current()
        return self.rows[current[wanted[current]]]

    def changes(self, times: np.ndarray, values: Array, first_row: int) -> Self:
        """The rows that these values add or change. A missing value never erases a known one."""
        lazy = isinstance(values, da.Array) or isinstance(self.values, da.Array)
        own = self._lazily() if lazy else self
        values = da.asarray(values) if lazy else values
        if self.times.size:
            values = values.astype(self.values.dtype)
        known = own.at(times, values.chunks[:1] if lazy else None).astype(values.dtype)
        differs = np.isfinite(values) & (values != known)
        changed = np.flatnonzero(np.asarray(differs.any(axis=tuple(range(1, values.ndim)))))
        merged = np.where(differs, values, known)[changed]
        return type(self)(first_row + np.arange(changed.size), times[changed], merged)

    def followed_by(self, other: Self) -> Self:
        if not (self.times.size and other.times.size):
            return self if self.times.size else other
        return type(self)(
            np.append(self.rows, other.rows),
            np.append(self.times, other.times),
            np.concatenate([self.values, other.values]),
        )

    def paired(
        self, statistics: xr.DataArray, keys: np.ndarray, template: RunTemplate
    ) -> xr.DataArray:
        """The observation of each case of the runs ``keys``."""
        chunks = None
        if statistics.chunks is not None:
            chunks = to_canonical(statistics, template.axes).chunks[1:3]
        own = self if chunks is None else self._lazily()
        values = from_canonical(own.at(template.valid_times(keys), chunks), template.axes)
        cases = cases_of(statistics)
        return cases.copy(deep=False, data=values.transpose(*cases.dims).data)

    def as_table(self, template: RunTemplate) -> xr.Dataset:
        attrs = {k: v for k, v in template.cases.attrs.items() if k in ("units", "standard_name")}
        time = (TIME, dates(self.times, template.axes.calendar), {"standard_name": "time"})
        field = ((TIME, *template.space), self.values, attrs)
        return xr.Dataset({OBSERVED_FIELD: field}, {TIME: time}, {"gridemos_kind": OBSERVATIONS})


def by_valid_time(
    observations: xr.DataArray, template: RunTemplate
) -> tuple[xr.DataArray, np.ndarray]:
    """Observations in the store's units with one axis of times, and the times of their rows."""
    if not isinstance(observations, xr.DataArray | xr.Dataset):
        raise InputError(
            f"The observations are a {type(observations).__name__}. Open them with "
            "gridemos.open_observations first."
        )
    observations = comparable_observations(observations, description_of(template.cases))
    if find_time_names(observations).lead:
        axes = find_axes(observations)
        if axes.timed and axes.run and axes.lead:
            observations = _without_leads(observations)
    return observations, np.unique(period_ends(observations)[1]) - template.to_end


def _without_leads(observations: xr.DataArray) -> xr.DataArray:
    """Observations by run and lead, which repeat valid times, with each valid time once."""
    axes = find_axes(observations)
    times, values = np.unique(axes.period_end), to_canonical(observations, axes).astype("f8")
    by_lead = (
        take_blocks(values[:, lead], positions_in(axes.period_end[:, lead], times))
        for lead in range(axes.leads.size)
    )
    like = _on_times(observations, times, axes.calendar)
    return like.copy(deep=False, data=functools.reduce(np.fmax, by_lead))


def _on_times(cube: xr.DataArray, times: np.ndarray, calendar: str) -> xr.DataArray:
    """An empty cube with the locations and quantity of a cube, at these valid times."""
    axes = find_axes(cube)
    timing = {axes.run, axes.lead}
    dropped = [n for n, c in cube.coords.items() if timing & set(c.dims) or n == axes.names.lead]
    place = cases_of(cube).drop_vars(dropped).isel({dim: 0 for dim in timing if dim})
    place = place.transpose(*axes.extra, *axes.location).expand_dims({TIME: times.size})
    return place.assign_coords({TIME: (TIME, dates(times, calendar), {"standard_name": "time"})})


def on_template(observations: xr.DataArray, times: np.ndarray, template: RunTemplate) -> Array:
    """The result of `by_valid_time` at ``times``, as (time, extra, location)."""
    like = _on_times(template.cases, times + template.to_end, template.axes.calendar)
    return align_with_cases(observations, description_of(like), what="observations")[0].data
