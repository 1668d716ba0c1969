"""Reduce an ensemble to the few numbers a case that fitting and prediction need."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from gridemos.core.statistics import reduce_members
from gridemos.cube.axes import STATISTIC, missing_members
from gridemos.cube.cf.metadata import with_dimension, with_sources
from gridemos.cube.cf.valid_range import (
    has_physical_range,
    mask_implausible,
    valid_range,
    warn_of_implausible,
)
from gridemos.cube.description import Description, description_of
from gridemos.cube.indexing import as_indexer
from gridemos.cube.remedies import by_xarray
from gridemos.cube.set_axes import with_time_standard_names
from gridemos.cube.space.locations import match_locations
from gridemos.errors import InputError
from gridemos.fit.dask.blocks import over_members
from gridemos.fit.dask.memory import STORED_CHUNK_BYTES
from gridemos.model.groups import GROUP, group_of_each_member
from gridemos.model.predictors import predictor_terms
from gridemos.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics of every case. They carry no coordinates, which are slow to attach."""

    #: One row for each of ``labels``, along `STATISTIC`.
    table: xr.Variable
    labels: tuple[str, ...]
    description: Description
    ensemble_size: int

    @classmethod
    def of(cls, array: xr.DataArray) -> "Statistics":
        """The reverse of `labelled`."""
        labels = tuple(array[STATISTIC].values.tolist())
        return cls(array.variable, labels, description_of(array), array.attrs["ensemble_size"])

    def labelled(self) -> xr.DataArray:
        cases = self.description.cases
        attrs = cases.attrs | {"ensemble_size": self.ensemble_size}
        coords = with_dimension(cases.coords, xr.Variable(STATISTIC, list(self.labels)))
        array = xr.DataArray(self.table.data, coords, self.table.dims, attrs=attrs)
        array.name = cases.name  # even None, where xarray would take the Dask array's name
        return with_sources(array, cases)

    def at_runs(self, positions: np.ndarray) -> "Statistics":
        cases, axes = self.description.cases, self.description.axes
        if axes.run is None or positions.size == cases.sizes[axes.run]:
            return self
        runs = {axes.run: as_indexer(positions)}
        table = self.table.isel(runs)
        chunks = {str(dim): sizes for dim, sizes in table.chunksizes.items()}
        description = replace(
            self.description, cases=cases.isel(runs), axes=axes.at_runs(positions), chunks=chunks
        )
        return replace(self, table=table, description=description)


def member_statistics(
    forecast: xr.DataArray, spec: Specification, *, median: bool = False
) -> xr.DataArray:
    """The statistics of every case along ``statistic``, on the forecast's own chunks."""
    return reduce_ensemble(forecast, description_of(forecast), spec, median=median).labelled()


def reduce_ensemble(
    forecast: xr.DataArray, description: Description, spec: Specification, *, median: bool = False
) -> Statistics:
    """`member_statistics` of a forecast that has been described."""
    member, quantity = description.axes.member, description.quantity
    if member is None or description.members is None:
        raise missing_members(forecast)
    if forecast.dtype.kind not in "iuf":
        raise InputError(f"The forecast holds {forecast.dtype} values. Give it numbers.")
    cases = with_time_standard_names(description.cases, description.axes.names)
    _require_free_names(cases, spec)
    groups = group_of_each_member(
        description.members, spec.groups, spec.member_labels, spec.member_groups
    )
    median = median or len(spec.families) > 1
    labels = ["mean", "variance", *["median"] * median]
    labels += [row for row in spec.group_rows if row not in labels]
    low, high = valid_range(quantity)
    low = max(low, 0.0) if spec.nonnegative else low
    by_range = has_physical_range(quantity)
    members = (forecast if by_range else mask_implausible(forecast, quantity)).variable
    reduce = partial(
        reduce_members,
        axis=members.get_axis_num(member),
        group_of_member=groups,
        n_groups=len(spec.group_labels),
        median=median,
        valid_range=(low, high),
    )
    warn = partial(
        warn_of_implausible,
        forecast,
        "members",
        nonnegative=spec.nonnegative,
        by_range=by_range,
        quantity=quantity,
    )
    if members.chunks is not None:
        stored = forecast.encoding.get(STORED_CHUNK_BYTES, 0)
        values = over_members(reduce, members, member, len(labels), stored)
    elif by_range:  # the warning reads all members again, so only if one was out of range
        values = reduce(members.data, if_refused=warn)
    else:
        warn()
        values = reduce(members.data)
    table = xr.Variable((STATISTIC, *cases.dims), values)

    if spec.predictors or spec.spread_predictors:
        table = _with_predictors(table, description, spec)
        labels += [f"centre_{term}" for term in spec.centre_terms]
        labels += [f"spread_{term}" for term in spec.spread_terms]
    if spec.pool_labels and spec.pool_labels in spec.fields:
        pools = match_locations(spec.fields[spec.pool_labels], description, what="pool labels")
        cases = cases.assign_coords({spec.pool_labels: pools.variable})
    description = replace(description, cases=with_sources(cases, forecast))
    return Statistics(table, tuple(labels), description, forecast.sizes[member])


def _require_free_names(cases: xr.DataArray, spec: Specification) -> None:
    flags = ["status", *["regime"] * (len(spec.families) > 1)]
    taken = [name for name in flags if name in cases.coords]
    taken += [name for name in (GROUP, *flags) if name in cases.dims]
    if taken:
        raise InputError(
            f"The results need the name {taken[0]!r}, which the forecast uses for a coordinate. "
            "Rename it with ",
            (by_xarray(f".rename({taken[0]}=...)"), "."),
        )


def _with_predictors(
    table: xr.Variable, description: Description, spec: Specification
) -> xr.Variable:
    mean = table[0]
    rows = []
    for names, in_spread in ((spec.predictors, False), (spec.spread_predictors, True)):
        for term in predictor_terms(
            names,
            mean,
            description,
            fields=spec.fields,
            units=dict(spec.predictor_units),
            trained_leads=spec.predictor_leads,
        ):
            rows.append(
                xr.apply_ufunc(
                    _term_block,
                    mean,
                    term,
                    kwargs={"spread_names": names if in_spread else ()},
                    dask="parallelized",
                    output_dtypes=[table.dtype],
                ).set_dims((STATISTIC, *mean.dims))
            )
    table = xr.Variable.concat([table, *rows], STATISTIC)
    return table if table.chunks is None else table.chunk({STATISTIC: -1})


def _term_block(mean: np.ndarray, term: np.ndarray, spread_names: tuple[str, ...]) -> np.ndarray:
    if spread_names and (term < 0).any():
        raise InputError(
            f"One of the spread predictors {list(spread_names)} goes down to "
            f"{np.nanmin(term):g}, and the spread could turn negative. Shift or square it."
        )
    return np.where(np.isfinite(term) & np.isfinite(mean), term, np.nan).astype(mean.dtype)
