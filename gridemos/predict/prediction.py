"""From an ensemble and coefficients to predictive distributions."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from gridemos.cube.axes import STATISTIC, warn_of_guessed_time
from gridemos.cube.cf.metadata import (
    finish,
    flag_attrs,
    with_sources,
)
from gridemos.cube.cf.names import Labelled, with_declared_coords
from gridemos.cube.cf.units import convert, same_units
from gridemos.cube.cf.valid_range import mask_implausible, warn_of_implausible
from gridemos.cube.comparability import check_trained_period, warn_if_different
from gridemos.cube.description import description_of, meaning_of
from gridemos.cube.time.running_totals import checked_for_running_totals
from gridemos.errors import Either, InputError, warn
from gridemos.fit.coefficients import (
    SITE_BIAS,
    coefficients_of,
    result_attrs,
    score_name,
    status_name,
)
from gridemos.fit.dask.block_sizes import in_same_chunks
from gridemos.fit.member_statistics import Statistics, reduce_ensemble
from gridemos.model.groups import GROUP
from gridemos.model.options import Predictors, verb
from gridemos.model.specification import Specification
from gridemos.predict import adaptive, network
from gridemos.predict.coefficient_lookup import coefficients_for
from gridemos.predict.fallback import sizes_of
from gridemos.predict.parameters import (
    Outcome,
    group_slopes,
    parameter_attrs,
    predict_block,
    variable_name,
)


def predict(
    forecast: xr.DataArray, coefficients: xr.Dataset, *, predictors: Predictors = None
) -> xr.Dataset:
    """The predictive distribution of each case, from the newest coefficients that it may use."""
    spec = _specification_of(coefficients).with_fields(predictors)
    coefficients = with_declared_coords(coefficients)
    fitted, meaning = meaning_of(coefficients), meaning_of(forecast)
    check_trained_period(fitted.period, meaning.period)
    warn_if_different(fitted, meaning, "coefficients", coefficients)
    trained, given = fitted.quantity, meaning.quantity
    if trained.units and given.units and not same_units(trained.units, given.units):
        warn(
            f"The forecast is in {given.units} and the coefficients were trained in "
            f"{trained.units}. It was converted, and the prediction is in {trained.units}."
        )
        # A missing-value code is only recognised in its own units.
        warn_of_implausible(forecast, "members")
        forecast = mask_implausible(forecast)
    forecast = convert(forecast, trained.units, trained.known)
    description = description_of(forecast)
    warn_of_guessed_time(description.axes.names)
    forecast = checked_for_running_totals(forecast, None, description.quantity)
    statistics = reduce_ensemble(forecast, description, spec)
    if spec.network:
        matched = network.coefficients_of_cases(description, coefficients, spec)
    elif spec.adaptive:
        matched = adaptive.coefficients_of_cases(description, coefficients, spec)
    else:
        complete = _complete(coefficients, spec)
        matched = coefficients_for(description, complete, _variables_used(spec), spec)
    parameters = predict_parameters(statistics, matched, spec)
    return label_prediction(parameters, statistics, spec, coefficients)


def _specification_of(coefficients: xr.Dataset) -> Specification:
    kind = coefficients.attrs.get("gridemos_kind") if isinstance(coefficients, xr.Dataset) else None
    if kind != "coefficients":
        raise InputError(
            ("predict needs the Dataset of coefficients that ", verb("fit"), " gives, with its "),
            f"attributes, and got a {kind or type(coefficients).__name__}.",
            Either(" Open stored ones with gridemos.open_result.", ""),
        )
    return Specification.from_attrs(coefficients.attrs)


def _complete(coefficients: xr.Dataset, spec: Specification) -> xr.Dataset:
    """The coefficients with their groups in order, even where ``squeeze`` dropped a single one."""
    absent = [name for name in _variables_used(spec) if name not in coefficients]
    groups = {GROUP: list(spec.group_labels)}
    if not absent and GROUP not in coefficients.dims and len(spec.group_labels) == 1:
        bare = coefficients.drop_vars(GROUP, errors="ignore")
        return bare.assign({name: bare[name].expand_dims(groups) for name in group_slopes(spec)})
    if absent or coefficients.sizes.get(GROUP) != len(spec.group_labels):
        raise InputError(
            f"The coefficients lack {absent or 'some groups'}. Pass all that ",
            verb("fit"),
            " gave.",
        )
    return coefficients.sel(groups)


def _variables_used(spec: Specification) -> list[str]:
    used = [SITE_BIAS] if spec.site_bias else []
    for family in spec.families:
        used += [each.name for each in coefficients_of(spec, family)]
        used += [score_name(family), status_name(family)]
    return list(dict.fromkeys(used))


def apply_coefficients(statistics: xr.DataArray, coefficients: xr.Dataset) -> xr.Dataset:
    """Predict with coefficients that lie on the statistics' own cases."""
    reduced, spec = Statistics.of(statistics), Specification.from_attrs(coefficients.attrs)
    parameters = predict_parameters(reduced, coefficients.variables, spec)
    return label_prediction(parameters, reduced, spec, coefficients)


def predict_parameters(
    statistics: Statistics, coefficients: Mapping[Any, xr.Variable], spec: Specification
) -> dict[str, xr.Variable]:
    """The variables of the prediction, from coefficients on the statistics' own cases."""
    description = statistics.description
    parameters = [(family, each) for family in spec.families for each in family.parameters]
    by_estimator = {"adaptive": adaptive.predict_adaptive, "network": network.predict_network}
    apply = by_estimator.get(spec.estimator or "", _predict_from_links)
    *values, status, regime = apply(statistics, coefficients, spec)
    result = {
        variable_name(family, parameter): xr.Variable(
            value.dims, value.data, parameter_attrs(family, parameter, description.quantity.units)
        )
        for (family, parameter), value in zip(parameters, values, strict=True)
    }
    if len(spec.families) > 1:
        regimes = {-1: "unknown"} | {i: family.name for i, family in enumerate(spec.families)}
        result["regime"] = xr.Variable(
            regime.dims, regime.data, flag_attrs(regimes, "family in use")
        )
    outcomes = {outcome.value: outcome.name.lower() for outcome in Outcome}
    result["status"] = xr.Variable(
        status.dims, status.data, flag_attrs(outcomes, "outcome of the prediction")
    )
    return result


def _predict_from_links(
    statistics: Statistics, coefficients: Mapping[Any, xr.Variable], spec: Specification
) -> Sequence[xr.Variable]:
    """Each family's parameters, the status and the regime."""
    used, description = _variables_used(spec), statistics.description
    table, *variables = in_same_chunks(statistics.table, [coefficients[name] for name in used])
    parameters = [(family, each) for family in spec.families for each in family.parameters]
    return xr.apply_ufunc(
        predict_block,
        table,
        *variables,
        input_core_dims=[[STATISTIC], *([GROUP] if GROUP in v.dims else [] for v in variables)],
        output_core_dims=[[]] * (len(parameters) + 2),
        kwargs={
            "spec": spec.without_fields(),
            "labels": statistics.labels,
            "names": used,
            "sizes": sizes_of(description.quantity, spec),
        },
        dask="parallelized",
        output_dtypes=["f8"] * len(parameters) + ["i1", "i1"],
    )


def label_prediction(
    variables: dict[str, xr.Variable],
    statistics: Statistics,
    spec: Specification,
    *inputs: Labelled,
) -> xr.Dataset:
    """Make a predictive Dataset of the variables that were predicted from ``statistics``."""
    description = statistics.description
    attrs = result_attrs("prediction", spec, description.quantity, statistics.ensemble_size)
    result = xr.Dataset(variables, description.cases.coords, attrs)
    return with_sources(finish(result, description.cases, description.axes), *inputs)
