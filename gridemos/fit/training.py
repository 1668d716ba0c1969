"""Pair the observations for training, and fit the coefficients of every window."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.cube.axes import STATISTIC, warn_of_assumed_lead
from gridemos.cube.cf.valid_range import warn_of_implausible
from gridemos.cube.description import Description
from gridemos.cube.layout import to_canonical
from gridemos.cube.pairing import align_with_cases, comparable_observations
from gridemos.cube.space.axis_matching import OBSERVATIONS
from gridemos.errors import InputError, Option, warn
from gridemos.fit.adaptive.training import fit_adaptive
from gridemos.fit.coefficients import (
    SITE_BIAS,
    described,
    label_coefficients,
    packed_rows,
    unpack,
)
from gridemos.fit.dask.block_sizes import with_longer_chunks
from gridemos.fit.dask.blocks import ROW, TARGET, at_targets, over_windows
from gridemos.fit.estimation import BiasEstimation, CoefficientEstimation
from gridemos.fit.member_statistics import Statistics, as_trained_on, typical_amount
from gridemos.fit.pooling import Reach, pooling_needs
from gridemos.fit.windows import Schedule, training_schedule
from gridemos.model.options import verb
from gridemos.model.specification import Specification

# Stand in for a run or a lead that is no dimension of the cube.
_RUN, _LEAD = "_run", "_lead"


def fit_statistics(
    statistics: xr.DataArray, observed: xr.DataArray, spec: Specification, *, runs: Any = None
) -> xr.Dataset:
    """Fit member statistics to the observations that were paired with them."""
    reduced = Statistics.of(statistics)
    schedule = training_schedule(reduced.description, spec, runs)
    coefficients = fit_coefficients(reduced, observed.variable, spec, schedule)
    return label_coefficients(coefficients, reduced.at_runs(schedule.targets), spec)


def training_set(
    observations: xr.DataArray,
    description: Description,
    spec: Specification,
    schedule: Schedule | None = None,
) -> tuple[xr.Variable, dict[str, str]]:
    """The observation of each case, and the valid times that they span, as attributes.

    It warns where the observations, or the windows of ``schedule``, leave nothing to fit.
    """
    axes, comparable = description.axes, comparable_observations(observations, description)
    # Longer chunks would make a fit of a few runs read observations that it does not need.
    if schedule is not None and schedule.targets.size == len(axes.issue_time):
        description = with_longer_chunks(description)
    observed, overlap = align_with_cases(comparable, description, what=OBSERVATIONS)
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
    if schedule is not None and (spec.blended or not spec.network):  # a network has its own
        _warn_of_short_windows(description, spec, schedule)
    if not axes.timed or not overlap.any():
        return observed, {}
    valid = axes.period_end[overlap]
    first, last = (str(np.datetime_as_string(time, "s")) for time in (valid.min(), valid.max()))
    return observed, {"training_start": first, "training_end": last}


def _warn_of_short_windows(
    description: Description, spec: Specification, schedule: Schedule
) -> None:
    runs = schedule.longest_window()
    if schedule.rule.counts_runs:
        runs = min(runs, spec.window or runs)
    if not runs:
        warn(
            "Nothing can be fitted: a window holds only the runs of earlier days at the same time "
            "of day whose outcome is known, and there are none. Give runs of more days, or fit "
            "all runs together with ",
            (Option("window", None), "."),
        )
        return
    locations = description.location_count
    alone = spec.pooling == "local" and not (spec.shrinkage and spec.shrink_to == "pooled")
    alone &= not spec.estimator
    most = runs * (1 if alone else locations)
    needed = min(spec.cases_needed(family) for family in spec.families)
    if most < needed:
        warn(
            f"Nothing can be fitted: the fullest window holds {most} cases and the model needs "
            f"{needed}. Give more runs{'' if spec.adaptive else ' or a longer window'}, ",
            ("pool locations (", Option("pooling", "regional"), "), ") * (alone and locations > 1),
            ("or lower ", Option("min_cases"), "."),
        )


def fit_coefficients(
    statistics: Statistics, observed: xr.Variable, spec: Specification, schedule: Schedule
) -> dict[str, xr.Variable]:
    """The coefficients of every window of ``schedule``, by name."""
    if spec.network:  # `calibrate` and the store train it themselves
        raise InputError(
            (Option("estimator", "network"), " has no window or family to tune. Give it to "),
            (verb("calibrate"), ", and compare the result."),
        )
    if spec.adaptive:
        return fit_adaptive(statistics, observed, spec, schedule.targets)[0]
    description = statistics.description
    # Raised to a power, the values have no units that CF could name.
    axes, units = description.axes, None if spec.power else description.quantity.units
    if spec.pooling != "local" or spec.shrink_to == "pooled":
        # Sums over locations then run in one order, whatever that of the user's dimensions.
        axes = dataclasses.replace(axes, location=tuple(sorted(axes.location)))
    dims = (axes.run or _RUN, axes.lead or _LEAD, *axes.extra, *axes.location)
    table = statistics.table.transpose(STATISTIC, ...)
    table = xr.Variable((ROW, *table.dims[1:]), table.data)
    observed = as_trained_on(observed, table.dtype, spec)
    labels, n_location_dims, spec = statistics.labels, len(axes.location), spec.without_fields()
    estimate = partial(
        over_windows,
        by_run=[_with_dims(each, (ROW, *dims)) for each in (table, observed)],
        dims=dims,
        n_location_dims=n_location_dims,
        schedule=schedule,
    )

    typical = typical_amount(description.quantity, spec)

    def fit_model(model: Specification, by_target: list[xr.Variable]) -> xr.Variable:
        reach, geometry = pooling_needs(description.cases, axes, model)
        if model.pooling != spec.pooling:
            reach = dataclasses.replace(reach, remedy=("use ", Option("shrink_to", "default")))
        return estimate(
            CoefficientEstimation(model, labels, n_location_dims, typical),
            by_target=by_target,
            rows=packed_rows(model)[-1].stop,
            reach=reach,
            geometry=geometry,
        )

    # Each stage is given the results of those before it: the site bias, then the pooled fit.
    stages = []
    if spec.site_bias:
        bias = BiasEstimation(spec, labels, n_location_dims)
        stages.append(estimate(bias, by_target=[], rows=1, reach=Reach()))
    if spec.shrinkage and spec.shrink_to == "pooled":
        pooled = dataclasses.replace(
            spec, pooling="regional", pool_size=None, pool_labels=None, shrink_to="default"
        )
        stages.append(fit_model(pooled, stages))
    packed = fit_model(spec, stages)

    on_cases = partial(_on_case_dims, description=description, spec=spec, schedule=schedule)
    if spec.pooling == "regional":
        packed = packed.isel(dict.fromkeys(axes.location, 0))
    coefficients = unpack(on_cases(packed), spec, units)
    if spec.site_bias:
        coefficients[SITE_BIAS] = described(
            on_cases(stages[0])[0],
            "mean error of the ensemble mean over the window",
            units,
        )
    return coefficients


def _with_dims(variable: xr.Variable, dims: tuple[str, ...]) -> xr.Variable:
    """Add the missing dimensions with length one, as a view."""
    missing = [dim for dim in dims if dim not in variable.dims]
    if not missing:
        return variable
    return xr.Variable((*missing, *variable.dims), variable.data[(None,) * len(missing)])


def _on_case_dims(
    packed: xr.Variable, description: Description, spec: Specification, schedule: Schedule
) -> xr.Variable:
    """A packed result on the user's dimensions, in their order."""
    run = description.axes.run
    if schedule.refit_of_run is not None:
        packed = at_targets(packed, schedule.refit_of_run)
    if run and spec.window is not None:
        packed = xr.Variable([run if dim == TARGET else dim for dim in packed.dims], packed.data)
    packed = packed.isel({TARGET: 0, _LEAD: 0}, missing_dims="ignore")
    return packed.transpose(ROW, *description.cases.dims, missing_dims="ignore")
