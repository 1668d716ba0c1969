"""The variables of a Dataset of coefficients, and their order in a packed result.

A *packed* result holds all of them as the rows of one array, which is what one Dask task gives.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.family import Family
from gridemos.core.fitting import Status
from gridemos.cube.cf.metadata import FORMAT_VERSION, Quantity, finish, flag_attrs, with_sources
from gridemos.cube.cf.names import Labelled, coordinate
from gridemos.cube.cf.units import power, ratio
from gridemos.cube.description import Description
from gridemos.fit.member_statistics import Statistics
from gridemos.model.groups import GROUP
from gridemos.model.predictors import term_power
from gridemos.model.specification import Specification

SITE_BIAS = "site_bias"
_DIAGNOSTICS = 3  # training score, training cases, status


class Names(NamedTuple):
    """One family's coefficient variables, each link's in the order of its statistics."""

    intercept: str
    slope: str
    centre_slopes: list[str]
    spread_intercept: str
    spread_slopes: list[str]
    shape: str | None
    score: str
    status: str


def coefficient_names(spec: Specification, family: Family) -> Names:
    name = family.name
    return Names(
        f"{name}_intercept",
        f"{name}_slope",
        [f"{name}_slope_{term}" for term in spec.centre_terms],
        f"{name}_spread_intercept",
        [f"{name}_spread_slope", *(f"{name}_spread_slope_{term}" for term in spec.spread_terms)],
        f"{name}_shape" if family.links.has_shape else None,
        f"{name}_training_score",
        f"{name}_status",
    )


def packed_rows(spec: Specification) -> list[slice]:
    """For each family, its rows in a packed result."""
    sizes = [spec.coefficient_count(family) + _DIAGNOSTICS for family in spec.families]
    edges = np.cumsum([0, *sizes]).tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(len(sizes))]


def result_attrs(
    kind: str, spec: Specification, quantity: Quantity, ensemble_size: int
) -> dict[str, Any]:
    """The attributes that make coefficients and predictions describe themselves."""
    return {
        "title": f"EMOS {kind} for {quantity.label}",
        "gridemos_format": FORMAT_VERSION,
        "gridemos_kind": kind,
        "ensemble_size": int(ensemble_size),
        **quantity.to_attrs(),
        **spec.to_attrs(),
    }


def label_coefficients(
    coefficients: dict[str, xr.Variable],
    statistics: Statistics,
    spec: Specification,
    *inputs: Labelled,
) -> xr.Dataset:
    """Make a Dataset of the coefficients that were fitted for the runs of ``statistics``."""
    description = statistics.description
    labels = _without_runs(description) if spec.window is None else description.cases
    dims = {dim for variable in coefficients.values() for dim in variable.dims}
    unused = [
        name for name, coord in labels.coords.variables.items() if not set(coord.dims) <= dims
    ]
    # A variable that is named like its dimension becomes a coordinate.
    groups = xr.Variable(GROUP, list(spec.group_labels), {"long_name": "group of members"})
    result = xr.Dataset(
        coefficients | {GROUP: groups},
        labels.drop_vars([*unused, GROUP], errors="ignore").coords,
        result_attrs("coefficients", spec, description.quantity, statistics.ensemble_size),
    )
    return with_sources(finish(result, description.cases, description.axes), *inputs)


def _without_runs(description: Description) -> xr.DataArray:
    """The labels of a static fit: the leads stay and the dates go."""
    cases, axes = description.cases, description.axes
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


def described(variable: xr.Variable, long_name: str, units: str | None) -> xr.Variable:
    attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return xr.Variable(variable.dims, variable.data, attrs)


def unpack(packed: xr.Variable, spec: Specification, units: str | None) -> dict[str, xr.Variable]:
    """Name and describe the rows (the first dimension) of a packed result."""
    variables: dict[str, xr.Variable] = {}
    for family, rows in zip(spec.families, packed_rows(spec), strict=True):
        variables |= _unpack_family(packed, rows.start, spec, family, units)
    return variables


def _unpack_family(
    packed: xr.Variable, row: int, spec: Specification, family: Family, units: str | None
) -> dict[str, xr.Variable]:
    def own(exponent: int) -> str | None:
        return "1" if exponent == 0 else power(units, exponent) if units else None

    def per_term(exponent: int, term: str) -> str | None:
        built_in = term_power(term)
        if built_in is not None:
            return own(exponent - built_in)
        link, field = own(exponent), dict(spec.predictor_units)[term]
        return ratio(link, field) if link and field else None

    names, spread = coefficient_names(spec, family), family.links.spread_power
    statistic_power = 2 if family.links.spread_statistic == "variance" else 1
    score = spec.score or family.default_score
    described_rows = [
        (names.intercept, "intercept of the centre", own(1)),
        (names.slope, "slope of the centre on the group mean", "1"),
        *(
            (name, f"slope of the centre on {term}", per_term(1, term))
            for name, term in zip(names.centre_slopes, spec.centre_terms, strict=True)
        ),
        (names.spread_intercept, "intercept of the spread", own(spread)),
        (
            names.spread_slopes[0],
            f"slope of the spread on the ensemble {family.links.spread_statistic}",
            own(spread - statistic_power),
        ),
        *(
            (name, f"slope of the spread on {term}", per_term(spread, term))
            for name, term in zip(names.spread_slopes[1:], spec.spread_terms, strict=True)
        ),
        *([(names.shape, "shape", "1")] if names.shape else []),
        (names.score, f"mean training score ({score})", own(score == "crps")),
        (f"{family.name}_training_cases", "number of training cases", "1"),
    ]
    variables = {}
    for name, long_name, row_units in described_rows:
        if name == names.slope:
            slopes = packed[row : row + len(spec.group_labels)]
            values = xr.Variable((GROUP, *packed.dims[1:]), slopes.data)
            row += len(spec.group_labels)
        else:
            values, row = packed[row], row + 1
        variables[name] = described(values, f"{family.long_name}: {long_name}", row_units)
    cases = f"{family.name}_training_cases"
    variables[cases] = variables[cases].astype("i4")
    meanings = {status.value: status.name.lower() for status in Status}
    variables[names.status] = xr.Variable(
        packed.dims[1:],
        packed[row].data.astype("i1"),
        flag_attrs(meanings, f"{family.long_name}: outcome of the fit"),
    )
    return variables
