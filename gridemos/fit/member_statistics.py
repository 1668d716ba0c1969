"""Reduce an ensemble to the few numbers a case that fitting and prediction need."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.core.family import Family
from gridemos.core.statistics import reduce_members
from gridemos.cube.axes import STATISTIC, find_axes, member_dim
from gridemos.cube.cf.metadata import cases_of, with_dimension, with_sources
from gridemos.cube.cf.standard_names import stamp_times
from gridemos.cube.cf.valid_range import (
    has_physical_range,
    mask_implausible,
    valid_range,
    warn_of_implausible,
)
from gridemos.cube.layout import Array
from gridemos.cube.space.locations import match_locations
from gridemos.errors import InputError
from gridemos.fit.coefficients import GROUP
from gridemos.fit.dask.memory import STORED_CHUNK_BYTES, require_room_for_chunks
from gridemos.model.groups import group_of_each_member
from gridemos.model.predictors import predictor_terms
from gridemos.model.specification import Specification


def group_rows(spec: Specification) -> list[str]:
    """The statistics that hold the group means."""
    labels = spec.group_labels
    return ["mean"] if len(labels) == 1 else [f"group_{i}" for i in range(len(labels))]


def centre_rows(spec: Specification) -> list[str]:
    return [*group_rows(spec), *(f"centre_{term}" for term in spec.centre_terms)]


def spread_rows(spec: Specification, family: Family) -> list[str]:
    return [family.spread_statistic, *(f"spread_{term}" for term in spec.spread_terms)]


@dataclass(frozen=True, eq=False)
class Statistics:
    """The statistics of every case, with their labels kept apart, which are slow to attach."""

    table: xr.Variable
    labels: tuple[str, ...]
    cases: xr.DataArray
    ensemble_size: int

    @classmethod
    def of(cls, array: xr.DataArray) -> "Statistics":
        labels = tuple(array[STATISTIC].values.tolist())
        return cls(array.variable, labels, cases_of(array), array.attrs["ensemble_size"])

    def labelled(self) -> xr.DataArray:
        cases = self.cases
        attrs = cases.attrs | {"ensemble_size": self.ensemble_size}
        coords = with_dimension(cases.coords, xr.Variable(STATISTIC, list(self.labels)))
        array = xr.DataArray(self.table.data, coords, self.table.dims, attrs=attrs)
        array.name = cases.name  # even None, where xarray would take the Dask array's name
        return with_sources(array, cases)


def member_statistics(
    forecast: xr.DataArray, spec: Specification, *, median: bool = False
) -> xr.DataArray:
    """The statistics of every case along ``statistic``, on the forecast's own chunks."""
    return reduce_ensemble(forecast, cases_of(forecast), spec, median=median).labelled()


def reduce_ensemble(
    forecast: xr.DataArray, cases: xr.DataArray, spec: Specification, *, median: bool = False
) -> Statistics:
    """`member_statistics` of a forecast whose ``cases`` are at hand."""
    member = member_dim(forecast)
    if forecast.dtype.kind not in "iuf":
        raise InputError(f"The forecast holds {forecast.dtype} values. Give it numbers.")
    cases = stamp_times(cases)
    _require_free_names(cases, spec)
    groups = group_of_each_member(
        forecast[member], spec.groups, spec.member_labels, spec.member_groups
    )
    median = median or len(spec.families) > 1
    labels = ["mean", "variance", *["median"] * median]
    labels += [row for row in group_rows(spec) if row not in labels]
    low, high = valid_range(forecast)
    low = max(low, 0.0) if spec.nonnegative else low
    by_range = has_physical_range(forecast)
    members = (forecast if by_range else mask_implausible(forecast)).variable
    reduce = partial(
        reduce_members,
        axis=members.get_axis_num(member),
        group_of_member=groups,
        n_groups=len(spec.group_labels),
        median=median,
        valid_range=(low, high),
    )
    warn = partial(
        warn_of_implausible, forecast, "members", nonnegative=spec.nonnegative, by_range=by_range
    )
    if isinstance(members.data, da.Array):
        members = members.chunk({member: -1})
        require_room_for_chunks(members, forecast.encoding.get(STORED_CHUNK_BYTES, 0))
        values = _reduce_blocks(members, member, reduce, len(labels))
    elif by_range:  # counting takes a pass of its own, which most forecasts can do without
        values = reduce(members.data, if_refused=warn)
    else:
        warn()
        values = reduce(members.data)
    table = xr.Variable((STATISTIC, *cases.dims), values)

    if spec.predictors or spec.spread_predictors:
        table = _with_predictors(table, cases, spec)
        labels += [f"centre_{term}" for term in spec.centre_terms]
        labels += [f"spread_{term}" for term in spec.spread_terms]
    if spec.pool_labels and spec.pool_labels in spec.fields:
        pools = match_locations(spec.fields[spec.pool_labels], cases, what="pool labels")
        cases = cases.assign_coords({spec.pool_labels: pools.variable})
    return Statistics(table, tuple(labels), with_sources(cases, forecast), forecast.sizes[member])


def _require_free_names(cases: xr.DataArray, spec: Specification) -> None:
    flags = ["status", *["regime"] * (len(spec.families) > 1)]
    taken = [name for name in flags if name in cases.coords]
    taken += [name for name in (GROUP, *flags) if name in cases.dims]
    if taken:
        raise InputError(
            f"The results need the name {taken[0]!r}, which the forecast uses for a coordinate. "
            f"Rename it with .rename({taken[0]}=...)."
        )


def _reduce_blocks(
    members: xr.Variable, member: str, reduce: partial[np.ndarray], rows: int
) -> Array:
    """Unlike ``dask="parallelized"``, this does not copy each block of members first."""
    return da.blockwise(
        _reduce_only_block,
        (STATISTIC, *(dim for dim in members.dims if dim != member)),
        members.data,
        members.dims,
        reduce,
        None,
        new_axes={STATISTIC: rows},
        meta=np.empty((0,) * members.ndim, "f4" if members.dtype == np.float32 else "f8"),
        token="statistics",
    )


def _reduce_only_block(blocks: list[np.ndarray], reduce: partial[np.ndarray]) -> np.ndarray:
    return reduce(*blocks)


def _with_predictors(table: xr.Variable, cases: xr.DataArray, spec: Specification) -> xr.Variable:
    mean = cases.copy(deep=False, data=table[0].data)
    axes = find_axes(cases)
    rows = []
    for names, in_spread in ((spec.predictors, False), (spec.spread_predictors, True)):
        for term in predictor_terms(
            names,
            mean,
            axes,
            fields=spec.fields,
            units=dict(spec.predictor_units),
            trained_leads=spec.predictor_leads,
        ):
            rows.append(
                xr.apply_ufunc(
                    _term_block,
                    mean.variable,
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
