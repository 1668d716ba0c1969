"""From statistics and the adaptive model's coefficients to parameters and a status."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gridemos.core.adaptive import links
from gridemos.core.adaptive.design import LEAD_OFFSETS, Design
from gridemos.core.adaptive.terms import forecast_terms
from gridemos.core.fitting import Status
from gridemos.cube.axes import STATISTIC, Axes, find_axes
from gridemos.cube.description import Description
from gridemos.cube.layout import from_canonical
from gridemos.cube.space.positions import space_of
from gridemos.cube.time.instants import positions_in
from gridemos.errors import InputError
from gridemos.fit.adaptive.model import design_of, seconds, table_rows
from gridemos.fit.coefficients import status_name
from gridemos.fit.dask.block_sizes import in_same_chunks
from gridemos.fit.member_statistics import Statistics
from gridemos.model.options import verb
from gridemos.model.predictors import predictor_terms
from gridemos.model.specification import Specification
from gridemos.predict import places
from gridemos.predict.coefficient_lookup import coefficients_for
from gridemos.predict.parameters import Outcome, in_cache_sized_parts
from gridemos.predict.unusual_fields import FAR, FEWEST_CASES, NOTABLE, UnusualFields


def design_of_coefficients(
    coefficients: Mapping[Any, Any], spec: Specification, axes: Axes
) -> Design:
    bent = "lower_bend" in coefficients or "upper_bend" in coefficients
    return design_of(spec, axes, mass_at_limits=bent)


def variables_used(coefficients: Mapping[Any, Any], spec: Specification, axes: Axes) -> list[str]:
    names = links.coefficient_names(design_of_coefficients(coefficients, spec, axes))
    return [*names, status_name(spec.families[0])]


def coefficients_of_cases(
    description: Description, coefficients: xr.Dataset, spec: Specification
) -> dict[str, xr.Variable]:
    """`coefficients_for`, with what belongs to one run only for that run.

    Those of stations stay at their stations, beside `places.SITES` and `places.ROWS`.
    """
    axes, names = description.axes, variables_used(coefficients, spec, description.axes)
    if absent := [name for name in names if name not in coefficients]:
        raise InputError(f"The coefficients lack {absent}. Pass all that ", verb("fit"), " gave.")
    stations = places.stations_for(coefficients["run_offset"], description)
    matched = coefficients_for(
        description, coefficients, names, spec, keep_locations=bool(stations)
    )
    if stations:
        dims = space_of(coefficients["run_offset"])[1]
        matched = {name: places.along_stations(v, dims) for name, v in matched.items()} | stations
    if spec.static:
        return matched | {"run_anomaly": 0 * matched["run_anomaly"]}
    fitted = find_axes(coefficients["run_offset"])
    columns = positions_in(fitted.leads, axes.leads)
    by_lead = zip(axes.issue_time.T, fitted.issue_time.T[columns], strict=True)
    own = np.stack([np.isin(*times) for times in by_lead], axis=1)
    if not own.all():
        for name in ("run_offset", "run_anomaly"):
            matched[name] = matched[name] * _by_time(own, axes)
    return matched


def _by_time(values: np.ndarray, axes: Axes) -> xr.Variable:
    space = (*axes.extra, *axes.location)
    return from_canonical(values.reshape(values.shape + (1,) * len(space)), axes).squeeze(space)


def predict_adaptive(
    statistics: Statistics, coefficients: Mapping[Any, xr.Variable], spec: Specification
) -> Sequence[xr.Variable]:
    """The family's parameters, the status, and the one regime."""
    description, axes = statistics.description, statistics.description.axes
    design = design_of_coefficients(coefficients, spec, axes)
    names = variables_used(coefficients, spec, axes)
    if places.SITES in coefficients:
        table = statistics.table
        fitted = {name: coefficients[name] for name in (*names, places.SITES, places.ROWS)}
    else:
        table, *cut = in_same_chunks(statistics.table, [coefficients[name] for name in names])
        fitted = places.at_own_stations(dict(zip(names, cut, strict=True)), cut[-1], description)
    changes = []
    if design.lead_offsets:
        every = predictor_terms(
            ("neighbouring_leads",),
            table.isel({STATISTIC: 0}),
            description,
            fields={},
            units={},
            trained_leads=spec.predictor_leads,
        )
        changes = [c for k, c in zip(LEAD_OFFSETS, every, strict=True) if k in design.lead_offsets]
    dtypes = ["f8"] * len(spec.families[0].parameters) + ["i1"]
    rows = [statistics.labels.index(row) for row in table_rows(spec, design)]
    block = partial(_predict_block, design=design, rows=rows, names=names)
    inputs = [table, _by_time(seconds(axes.valid_time), axes), *changes]
    if places.SITES in fitted:
        results = places.predict_from_stations(block, inputs, fitted, description, design, dtypes)
    else:
        results = xr.apply_ufunc(
            block,
            *inputs,
            *fitted.values(),
            input_core_dims=[[STATISTIC]] + [[]] * (len(inputs) + len(fitted) - 1),
            output_core_dims=[[]] * len(dtypes),
            dask="parallelized",
            output_dtypes=dtypes,
        )
    return *results, xr.Variable((), 0)


def _predict_block(
    table: np.ndarray, *arrays: np.ndarray, design: Design, rows: list[int], names: list[str]
) -> tuple[np.ndarray, ...]:
    shape, groups = table.shape[:-1], len(design.groups)
    valid, *given = (np.broadcast_to(array, shape) for array in arrays)
    results = [np.empty(shape) for _ in range(2 + (design.family == "t"))]
    status, unusual = np.zeros(shape, "i1"), UnusualFields()
    without_fields = links.coefficient_names(dataclasses.replace(design, fields=()))
    for part in in_cache_sized_parts(shape):
        here = np.moveaxis(table[part], -1, 0)[rows]
        neighbours = [here[0] + change[part] for change in given[: -len(names)]]
        fitted = {n: a[part] for n, a in zip(names, given[-len(names) :], strict=True)}
        fitted |= {name: fitted[name].astype("f8") for name in without_fields}
        # Valid times repeat over the locations, and their sines are costly.
        times = valid[part]
        times = times[tuple(slice(None if step else 1) for step in times.strides)]
        with np.errstate(all="ignore"):
            terms = forecast_terms(design, here, neighbours, times)
            fields = links.fields_of(design, fitted, terms)
            location, scale = links.parameters(design, fitted, terms, fields)
            far = [
                _is_far(name, anomaly, fitted)
                for name, anomaly in zip(design.fields, fields.anomalies, strict=True)
            ]
        unusual.add(design.fields, far)
        borrowed = fitted[names[-1]] == Status.PRIOR_ONLY
        for reason, where in (  # a later reason replaces an earlier one
            (Outcome.SITE_BIAS_UNKNOWN, borrowed),
            (Outcome.GROUP_REPLACED_BY_ENSEMBLE_MEAN, np.isnan(here[2 : 2 + groups]).any(axis=0)),
            (Outcome.PREDICTOR_REPLACED, np.isnan(here[2 + groups :]).any(axis=0)),
            (Outcome.EXTRAPOLATED, np.any(far, axis=0) & ~borrowed),
            (Outcome.NO_COEFFICIENTS, np.isnan(location + scale)),
            (Outcome.TOO_FEW_CASES, fitted[names[-1]] == Status.TOO_FEW_CASES),
            (Outcome.FORECAST_MISSING, np.isnan(here[0])),
        ):
            np.copyto(status[part], np.int8(reason), where=where)
        parameters, gap = (location, scale, fitted.get("degrees_of_freedom")), np.isnan(location)
        for result, parameter in zip(results, parameters, strict=False):
            result[part] = np.where(gap, np.nan, parameter)  # type: ignore[arg-type]
    unusual.warn_if_common(results[0])
    return *results, status


def _is_far(field: str, anomaly: np.ndarray, fitted: Mapping[str, np.ndarray]) -> np.ndarray:
    """Where a field that the model relies on lies far from its usual value."""
    far = abs(anomaly) > FAR
    if far.any():
        shift = (
            abs(fitted[f"slope_{field}"]) * fitted[f"deviation_{field}"] / fitted["typical_error"]
        )
        far &= links.FIELD_REACH * (shift + abs(fitted[f"spread_slope_{field}"])) > NOTABLE
        far &= fitted["training_cases"] >= FEWEST_CASES
    return far
