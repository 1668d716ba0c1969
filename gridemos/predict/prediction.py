"""From an ensemble and coefficients to predictive distributions."""

import math

import xarray as xr

from gridemos.cube.axes import STATISTIC, find_axes, warn_of_guessed_time
from gridemos.cube.cf.metadata import (
    case_chunks,
    cases_of,
    finish,
    flag_attrs,
    quantity_of,
    with_sources,
)
from gridemos.cube.cf.names import with_declared_coords
from gridemos.cube.cf.units import convert, same_units
from gridemos.cube.cf.valid_range import largest_magnitude, mask_implausible, warn_of_implausible
from gridemos.cube.time.periods import check_trained_period
from gridemos.errors import InputError, warn
from gridemos.fit.coefficients import (
    GROUP,
    SITE_BIAS,
    coefficient_names,
    result_attrs,
)
from gridemos.fit.member_statistics import member_statistics
from gridemos.model.options import Predictors
from gridemos.model.specification import Specification
from gridemos.predict.coefficient_lookup import coefficients_for
from gridemos.predict.parameters import Outcome, predict_block
from gridemos.predict.variables import parameter_attrs, variable_name

_BLOCK_CASES = 2e6


def predict(
    forecast: xr.DataArray, coefficients: xr.Dataset, *, predictors: Predictors = None
) -> xr.Dataset:
    """The predictive distribution of each case, from the newest coefficients that it may use."""
    spec = _specification_of(coefficients).with_fields(predictors)
    coefficients = with_declared_coords(coefficients)
    check_trained_period(coefficients, forecast)
    trained, given = quantity_of(coefficients), quantity_of(forecast)
    if trained.units and given.units and not same_units(trained.units, given.units):
        warn(
            f"The forecast is in {given.units} and the coefficients were trained in "
            f"{trained.units}. It was converted, and the prediction is in {trained.units}."
        )
        # A sentinel is only recognised in its own units.
        warn_of_implausible(forecast, "members")
        forecast = mask_implausible(forecast)
    if len({trained.standard_name, given.standard_name} - {None}) > 1:
        warn(f"Coefficients for {trained.standard_name} are applied to {given.standard_name}.")
    forecast = convert(forecast, trained.units)
    warn_of_guessed_time(find_axes(forecast).names)
    return predict_statistics(member_statistics(forecast, spec), coefficients)


def _specification_of(coefficients: xr.Dataset) -> Specification:
    kind = coefficients.attrs.get("gridemos_kind") if isinstance(coefficients, xr.Dataset) else None
    if kind != "coefficients":
        raise InputError(
            f"predict needs the Dataset of coefficients that fit() gives, with its attributes, and "
            f"got a {kind or type(coefficients).__name__}. Open stored ones with "
            f"gridemos.open_result."
        )
    return Specification.from_attrs(coefficients.attrs)


def predict_statistics(statistics: xr.DataArray, coefficients: xr.Dataset) -> xr.Dataset:
    """``predict``, from member statistics."""
    spec = _specification_of(coefficients)
    needed = _variables_used(spec)
    absent = [name for name in needed if name not in coefficients]
    if not absent and GROUP not in coefficients.dims and len(spec.group_labels) == 1:
        coefficients = _with_group_dim(coefficients, spec)
    if absent or coefficients.sizes.get(GROUP) != len(spec.group_labels):
        raise InputError(
            f"The coefficients lack {absent or 'some groups'}. Pass all that fit() gave."
        )
    coefficients = coefficients.sel({GROUP: list(spec.group_labels)})
    return apply_coefficients(statistics, coefficients_for(statistics, coefficients, needed, spec))


def _with_group_dim(coefficients: xr.Dataset, spec: Specification) -> xr.Dataset:
    """Undo what ``squeeze`` does to the slopes of a single group."""
    coefficients = coefficients.drop_vars(GROUP, errors="ignore")
    slopes = [coefficient_names(spec, family).slope for family in spec.families]
    labels = {GROUP: list(spec.group_labels)}
    return coefficients.assign({name: coefficients[name].expand_dims(labels) for name in slopes})


def _variables_used(spec: Specification) -> list[str]:
    used = [SITE_BIAS] if spec.site_bias else []
    for family in spec.families:
        for names in coefficient_names(spec, family):
            used += [names] if isinstance(names, str) else names or []
    return used


def apply_coefficients(statistics: xr.DataArray, coefficients: xr.Dataset) -> xr.Dataset:
    """Predict with coefficients that lie on the statistics' own cases."""
    spec = Specification.from_attrs(coefficients.attrs)
    used = _variables_used(spec)
    table, variables = _same_chunks(statistics, [coefficients.variables[name] for name in used])
    parameters = [(family, each) for family in spec.families for each in family.parameters]
    *values, status, regime = xr.apply_ufunc(
        predict_block,
        table,
        *variables,
        input_core_dims=[[STATISTIC], *([GROUP] if GROUP in v.dims else [] for v in variables)],
        output_core_dims=[[]] * (len(parameters) + 2),
        kwargs={
            "spec": spec,
            "labels": statistics[STATISTIC].values.tolist(),
            "names": used,
            "largest": largest_magnitude(statistics),
        },
        dask="parallelized",
        output_dtypes=["f8"] * len(parameters) + ["i1", "i1"],
    )

    quantity, cases = quantity_of(statistics), cases_of(statistics)
    result = {
        variable_name(family, parameter): xr.Variable(
            value.dims, value.data, parameter_attrs(family, parameter, quantity.units)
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
    attrs = result_attrs("prediction", spec, quantity, statistics.attrs["ensemble_size"])
    return with_sources(finish(xr.Dataset(result, cases.coords, attrs), cases), coefficients)


def _same_chunks(
    statistics: xr.DataArray, coefficients: list[xr.Variable]
) -> tuple[xr.Variable, list[xr.Variable]]:
    """Keep the blocks of the fit where they are of a safe size, or else the forecast's."""
    table = statistics.variable
    fitted = {str(d): sizes for d, sizes in coefficients[-1].chunksizes.items()}
    if table.chunks is None and not any(variable.chunks for variable in coefficients):
        return table, coefficients
    own = case_chunks(statistics) or case_chunks(statistics.chunk("auto"))
    chunks = own | fitted | {STATISTIC: (1,)}
    if math.prod(max(sizes) for sizes in chunks.values()) > _BLOCK_CASES:
        chunks = own

    def cut(variable: xr.Variable) -> xr.Variable:
        if not variable.ndim:
            return variable
        sizes = {d: -1 if d in (STATISTIC, GROUP) else chunks[str(d)] for d in variable.dims}
        if variable.chunks is None:
            return variable.chunk(sizes)
        return variable.copy(data=variable.data.rechunk(tuple(sizes.values()), method="tasks"))

    return cut(table), [cut(variable) for variable in coefficients]
