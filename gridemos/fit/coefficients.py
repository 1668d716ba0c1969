"""The variables of a Dataset of coefficients, and their order in the kernel's packed result."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.family import Family
from gridemos.core.fitting import Status
from gridemos.cube.cf.metadata import FORMAT_VERSION, Quantity, flag_attrs
from gridemos.cube.cf.units import power, ratio
from gridemos.model.predictors import term_power
from gridemos.model.specification import Specification

GROUP = "group"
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
        f"{name}_shape" if family.has_shape else None,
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

    names, spread = coefficient_names(spec, family), family.spread_power
    statistic_power = 2 if family.spread_statistic == "variance" else 1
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
            f"slope of the spread on the ensemble {family.spread_statistic}",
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
