"""From an ensemble and observations to coefficients."""

import dataclasses
import math
from typing import Any, Unpack

import dask.array as da
import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC, Axes, find_axes, warn_of_assumed_lead
from gridemos.cube.cf.metadata import finish, quantity_of, with_sources
from gridemos.cube.cf.names import coordinate
from gridemos.cube.cf.valid_range import warn_of_implausible
from gridemos.cube.description import Description, description_of
from gridemos.cube.indexing import as_indexer, regular_chunks
from gridemos.cube.layout import Array, to_canonical
from gridemos.cube.pairing import align_with_cases, comparable_observations
from gridemos.cube.space.levels import OBSERVATIONS
from gridemos.errors import InputError, warn
from gridemos.fit.coefficients import (
    GROUP,
    SITE_BIAS,
    described,
    packed_rows,
    result_attrs,
    unpack,
)
from gridemos.fit.dask.block_sizes import Reach
from gridemos.fit.dask.blocks import ROW, TARGET, over_windows
from gridemos.fit.estimation import BiasKernel, FitKernel
from gridemos.fit.member_statistics import Statistics, reduce_ensemble
from gridemos.fit.pooling import pooling_needs
from gridemos.fit.windows import Schedule, schedule_for, select_runs
from gridemos.model.options import FitOptions
from gridemos.model.specification import Specification, specify_with_axes

_RUN, _LEAD = "_run", "_lead"
_SMALL_FIELD, _RUNS_JOINED = 2**15, 16


def fit(
    forecast: xr.DataArray, observations: xr.DataArray, **options: Unpack[FitOptions]
) -> xr.Dataset:
    """The coefficients of the model that ``options`` describe."""
    return _fit_ensemble(forecast, observations, options)[0]


def fit_with_statistics(
    forecast: xr.DataArray, observations: xr.DataArray, options: FitOptions
) -> tuple[xr.Dataset, xr.DataArray]:
    """The coefficients, and the statistics of the runs that they are for."""
    coefficients, statistics, axes, targets = _fit_ensemble(forecast, observations, options)
    return coefficients, _at_runs(statistics.labelled(), axes, targets)


def _fit_ensemble(
    forecast: xr.DataArray, observations: xr.DataArray, options: FitOptions
) -> tuple[xr.Dataset, Statistics, Axes, np.ndarray]:
    (spec, axes), runs = specify_with_axes(forecast, options), options.get("runs")
    if spec.window is None and runs is not None:
        raise InputError(
            "runs= picks rolling fits, and window=None makes one fit on every pair. Leave runs "
            "out, and select the training period with .sel(...)."
        )
    outline = description_of(forecast)
    targets = select_runs(forecast, axes, runs)
    schedule = schedule_for(axes, spec, targets)
    paired_on = _in_longer_chunks(outline) if runs is None else outline  # or more would be read
    observed, period = training_set(observations, paired_on, spec)
    _warn_if_nothing_can_be_fitted(forecast, axes, spec, schedule)

    statistics = reduce_ensemble(forecast, outline.cases, spec)
    coefficients = _fit_cases(statistics, observed, spec, axes, targets, schedule)
    if spec.window is None:
        coefficients.attrs |= period
    return with_sources(coefficients, observations), statistics, axes, targets


def _in_longer_chunks(outline: Description) -> Description:
    """The observations of a small field need not cost a task for each chunk of members."""
    run, chunks = outline.axes.run, outline.chunks
    if run not in chunks:
        return outline
    cells = math.prod(max(chunks[str(dim)]) for dim in outline.cases.dims if dim != run)
    if cells > _SMALL_FIELD or max(chunks[run]) >= _RUNS_JOINED:
        return outline
    joined = regular_chunks(outline.cases.sizes[run], _RUNS_JOINED)
    return dataclasses.replace(outline, chunks=chunks | {run: joined})


def _warn_if_nothing_can_be_fitted(
    forecast: xr.DataArray, axes: Axes, spec: Specification, schedule: Schedule
) -> None:
    runs = schedule.longest_window()
    if schedule.rule.counts_runs:
        runs = min(runs, spec.window or runs)
    if not runs:
        warn(
            "Nothing can be fitted: a window holds only the runs of earlier days at the same time "
            "of day whose outcome is known, and there are none. Give runs of more days, or fit "
            "all runs together with window=None."
        )
        return
    locations = math.prod(forecast.sizes[dim] for dim in axes.location)
    alone = spec.pooling == "local" and not (spec.shrinkage and spec.shrink_to == "pooled")
    most = runs * (1 if alone else locations)
    needed = min(spec.cases_needed(family) for family in spec.families)
    if most < needed:
        pool = "pool locations (pooling='regional'), " * (alone and locations > 1)
        warn(
            f"Nothing can be fitted: the fullest window holds {most} cases and the model needs "
            f"{needed}. Give more runs or a longer window, {pool}or lower min_cases."
        )


def _at_runs(array: xr.DataArray, axes: Axes, targets: np.ndarray) -> xr.DataArray:
    if axes.run is None or targets.size == array.sizes[axes.run]:
        return array
    return array.isel({axes.run: as_indexer(targets)})


def fit_statistics(
    statistics: xr.DataArray, observed: xr.DataArray, spec: Specification, *, runs: Any = None
) -> xr.Dataset:
    """Fit member statistics to the observations that were paired with them."""
    reduced = Statistics.of(statistics)
    axes = find_axes(reduced.cases)
    targets = select_runs(reduced.cases, axes, runs)
    schedule = schedule_for(axes, spec, targets)
    return _fit_cases(reduced, observed.variable, spec, axes, targets, schedule)


def _fit_cases(
    statistics: Statistics,
    observed: xr.Variable,
    spec: Specification,
    axes: Axes,
    targets: np.ndarray,
    schedule: Schedule,
) -> xr.Dataset:
    cases = statistics.cases
    if spec.pooling != "local" or spec.shrink_to == "pooled":
        # Sums over locations then run in one order, whatever that of the user's dimensions.
        axes = dataclasses.replace(axes, location=tuple(sorted(axes.location)))
    packed, bias = _fit_arrays(statistics, observed, spec, axes, schedule)

    quantity = quantity_of(cases)
    if spec.pooling == "regional":
        packed = packed.isel(dict.fromkeys(axes.location, 0))
    variables = unpack(_labelled(packed, cases, axes, spec), spec, quantity.units)
    if bias is not None:
        variables[SITE_BIAS] = described(
            _labelled(bias, cases, axes, spec)[0],
            "mean error of the ensemble mean over the window",
            quantity.units,
        )
    labels = _without_runs(cases, axes) if spec.window is None else _at_runs(cases, axes, targets)
    dims = {dim for variable in variables.values() for dim in variable.dims}
    unused = [
        name for name, coord in labels.coords.variables.items() if not set(coord.dims) <= dims
    ]
    # Named like its dimension, it becomes a coordinate.
    variables[GROUP] = xr.Variable(
        GROUP, list(spec.group_labels), {"long_name": "group of members"}
    )
    coefficients = xr.Dataset(
        variables,
        labels.drop_vars([*unused, GROUP], errors="ignore").coords,
        result_attrs("coefficients", spec, quantity, statistics.ensemble_size),
    )
    return finish(coefficients, cases, axes)


def _fit_arrays(
    statistics: Statistics,
    observed: xr.Variable,
    spec: Specification,
    axes: Axes,
    schedule: Schedule,
) -> tuple[xr.Variable, xr.Variable | None]:
    """The packed fits and the site bias, as (row, target, lead, extra, location)."""
    dims = (axes.run or _RUN, axes.lead or _LEAD, *axes.extra, *axes.location)
    table = statistics.table.transpose(STATISTIC, ...)
    table = xr.Variable((ROW, *table.dims[1:]), table.data)
    truth = _as_trained_on(observed.data, table.dtype, spec.nonnegative)
    by_run = [_with_dims(v, (ROW, *dims)) for v in (table, xr.Variable(observed.dims, truth))]
    labels, n_location_dims = statistics.labels, len(axes.location)
    spec = dataclasses.replace(spec, fields={})  # the user's fields stay out of the graph

    def run(kernel: Any, by_target: list[xr.Variable], rows: int, needs: tuple) -> xr.Variable:
        return over_windows(
            kernel,
            by_run,
            by_target,
            dims=dims,
            n_location_dims=n_location_dims,
            schedule=schedule,
            reach=needs[0],
            geometry=needs[1],
            rows=rows,
        )

    def run_fit(model: Specification, by_target: list[xr.Variable]) -> xr.Variable:
        kernel = FitKernel(model, labels, n_location_dims)
        reach, geometry = pooling_needs(statistics.cases, axes, model)
        if model.pooling != spec.pooling:
            reach = dataclasses.replace(reach, remedy="use shrink_to='default'")
        return run(kernel, by_target, packed_rows(model)[-1].stop, (reach, geometry))

    bias = None
    if spec.site_bias:
        bias = run(BiasKernel(spec, labels, n_location_dims), [], 1, (Reach(), None))
    by_target = [] if bias is None else [bias]
    if spec.shrinkage and spec.shrink_to == "pooled":
        pooled = dataclasses.replace(
            spec, pooling="regional", pool_size=None, pool_labels=None, shrink_to="default"
        )
        by_target = [*by_target, run_fit(pooled, by_target)]
    return run_fit(spec, by_target), bias


def _as_trained_on(observed: Array, dtype: np.dtype, nonnegative: bool) -> Array:
    if isinstance(observed, da.Array):
        meta = np.empty((0,) * observed.ndim, dtype)
        return observed.map_blocks(_as_trained_on, dtype, nonnegative, meta=meta)
    values = observed.astype(dtype, copy=False)
    return np.where(values < 0, np.nan, values) if nonnegative and (values < 0).any() else values


def _with_dims(variable: xr.Variable, dims: tuple[str, ...]) -> xr.Variable:
    """Add the missing dimensions with length one, as a view."""
    missing = [dim for dim in dims if dim not in variable.dims]
    if not missing:
        return variable
    return xr.Variable((*missing, *variable.dims), variable.data[(None,) * len(missing)])


def _labelled(
    packed: xr.Variable, cases: xr.DataArray, axes: Axes, spec: Specification
) -> xr.Variable:
    """A packed result on the user's dimensions, in their order."""
    if axes.run and spec.window is not None:
        packed = xr.Variable([axes.run if d == TARGET else d for d in packed.dims], packed.data)
    packed = packed.isel({TARGET: 0, _LEAD: 0}, missing_dims="ignore")
    return packed.transpose(ROW, *cases.dims, missing_dims="ignore")


def _without_runs(cases: xr.DataArray, axes: Axes) -> xr.DataArray:
    """The labels of a static fit: the leads stay and the dates go."""
    dated = [name for name, coord in cases.coords.variables.items() if coord.dtype.kind == "M"]
    labels = cases.drop_vars({*dated, *filter(None, (axes.names.issue, axes.names.valid))})
    stated = axes.names.lead and axes.run not in coordinate(cases, axes.names.lead).dims
    if stated or axes.lead_assumed or not axes.timed:
        return labels
    lead = xr.Variable(
        axes.lead or (),
        axes.leads if axes.lead else axes.leads[0],
        {"standard_name": "forecast_period"},
    )
    return labels.assign_coords({axes.names.lead or "forecast_period": lead})


def training_set(
    observations: xr.DataArray, outline: Description, spec: Specification
) -> tuple[xr.Variable, dict[str, str]]:
    """The observation of each case, and the valid times that they span, as attributes."""
    axes, comparable = outline.axes, comparable_observations(observations, outline)
    observed, overlap = align_with_cases(comparable, outline, what=OBSERVATIONS)
    warn_of_assumed_lead(axes)
    if isinstance(observations, xr.DataArray):
        warn_of_implausible(observations, OBSERVATIONS, nonnegative=spec.nonnegative)
    if observed.chunks is None:
        values = to_canonical(observed, axes)
        overlap = np.isfinite(values).any(axis=tuple(range(2, values.ndim)))
    if not overlap.any():
        warn(
            "Nothing can be fitted: every observation of the forecast's times and locations is "
            "missing. Check the period, the stations and the units."
        )
    if not axes.timed or not overlap.any():
        return observed, {}
    valid = axes.valid_time[overlap]
    first, last = (str(np.datetime_as_string(time, "s")) for time in (valid.min(), valid.max()))
    return observed, {"training_start": first, "training_end": last}
