"""The variables of a Dataset of coefficients, and their order in a packed result.

A *packed* result holds all of them as the rows of one array, which is what one Dask task gives.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from gridemos.core.family import Family
from gridemos.core.fitting import Status
from gridemos.cube.cf.metadata import Quantity, finish, flag_attrs, format_number, with_sources
from gridemos.cube.cf.names import Labelled, coordinate
from gridemos.cube.cf.units import power, ratio
from gridemos.cube.description import Description
from gridemos.fit.member_statistics import Statistics
from gridemos.model.groups import GROUP
from gridemos.model.predictors import TERM_POWERS
from gridemos.model.specification import Specification

SITE_BIAS = "site_bias"
_DIAGNOSTICS = 3  # training score, training cases, status

_WORDS = {
    "dry_share": "share of dry members",
    "variance": "ensemble variance",
    "mean": "ensemble mean",
    "mean_difference": "mean difference of the members",
    "log_variance": "logarithm of the ensemble's standard deviation",
    "log_mean": "logarithm of the ensemble mean",
    "log_mean_difference": "logarithm of the mean difference of the members",
}


class Coefficient(NamedTuple):
    """One coefficient of a family's links."""

    #: Its variable. The slopes of all groups share one, along `GROUP`.
    name: str
    long_name: str
    units: str | None
    kind: Literal["intercept", "group", "centre", "spread", "shape"]
    #: The position of its link among the arguments of `Links.parameters`.
    link: int
    #: The statistic that it multiplies, if any.
    row: str | None = None


def coefficients_of(
    spec: Specification, family: Family, units: str | None = None
) -> list[Coefficient]:
    """A family's coefficients in the estimator's order, for a quantity in ``units``."""
    links = family.links

    def in_units(exponent: int, field: str | None = "1") -> str | None:
        """The quantity's units to a power, over those of a predictor."""
        own = "1" if exponent == 0 else power(units, exponent) if units else None
        return own if field == "1" else ratio(own, field) if own and field else None

    def per_term(exponent: int, term: str) -> str | None:
        if term in TERM_POWERS:
            return in_units(exponent - TERM_POWERS[term])
        return in_units(exponent, dict(spec.predictor_units)[term])

    # Name, words, units, kind and statistic, as in `Coefficient`.
    centre: list[tuple] = [("intercept", "intercept of the centre", in_units(1), "intercept", None)]
    slope = "slope of the centre on"
    centre += [("slope", f"{slope} the group mean", "1", "group", row) for row in spec.group_rows]
    for row in links.centre_statistics:
        centre += [(f"slope_{row}", f"{slope} the {_WORDS[row]}", in_units(1), "centre", row)]
    for term in spec.centre_terms:
        centre += [
            (f"slope_{term}", f"{slope} {term}", per_term(1, term), "centre", f"centre_{term}")
        ]

    row, of_link = spec.spread_rows(family)[0], 0 if links.log_spread else links.spread_power
    of_row = 0 if links.log_spread else 2 if row == "variance" else 1
    link = "logarithm of the scale" if links.log_spread else "spread"
    slope = f"slope of the {link} on"
    spread: list[tuple] = [
        ("intercept", f"intercept of the {link}", in_units(of_link), None),
        ("slope", f"{slope} the {_WORDS[row]}", in_units(of_link - of_row), row),
    ]
    for term in spec.spread_terms:
        spread += [(f"slope_{term}", f"{slope} {term}", per_term(of_link, term), f"spread_{term}")]

    table = []
    for index, component in enumerate(links.components):
        prefix = variable_prefix(family) + f"{component}_" * bool(component)
        of = f" ({component})" * bool(component)
        for name, words, own, kind, row in centre:
            table.append(Coefficient(prefix + name, words + of, own, kind, 2 * index, row))
        for name, words, own, row in spread:
            name = f"{prefix}spread_{name}"
            table.append(Coefficient(name, words + of, own, "spread", 2 * index + 1, row))
    if shape := links.shape:
        name, own = variable_prefix(family) + shape.name, in_units(int(shape.has_units))
        table.append(Coefficient(name, shape.long_name, own, "shape", 2 * len(links.components)))
    return table


def variable_prefix(family: Family) -> str:
    """How the names of a family's variables begin. CF allows no "+" in them."""
    return family.name.replace("+", "_") + "_"


def score_name(family: Family) -> str:
    return variable_prefix(family) + "training_score"


def status_name(family: Family) -> str:
    return variable_prefix(family) + "status"


def packed_rows(spec: Specification) -> list[slice]:
    """For each family, its rows in a packed result."""
    sizes = [spec.coefficient_count(family) + _DIAGNOSTICS for family in spec.families]
    edges = np.cumsum([0, *sizes]).tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(len(sizes))]


def result_attrs(
    kind: str, spec: Specification, quantity: Quantity, ensemble_size: int
) -> dict[str, Any]:
    """The attributes that make coefficients and predictions describe themselves."""
    attrs = {
        "title": f"EMOS {kind} for {quantity.label}",
        "gridemos_kind": kind,
        "ensemble_size": int(ensemble_size),
        **quantity.to_attrs(),
        **spec.to_attrs(),
    }
    return attrs | {"gridemos_format": format_number(attrs)}


def label_coefficients(
    coefficients: dict[str, xr.Variable],
    statistics: Statistics,
    spec: Specification,
    *inputs: Labelled,
) -> xr.Dataset:
    """Make a Dataset of the coefficients that were fitted for the runs of ``statistics``."""
    description = statistics.description
    labels = _without_runs(description) if spec.static else description.cases
    dims = {dim for variable in coefficients.values() for dim in variable.dims}
    unused = [
        name for name, coord in labels.coords.variables.items() if not set(coord.dims) <= dims
    ]
    # A variable that is named like its dimension becomes a coordinate.
    groups = xr.Variable(GROUP, list(spec.group_labels), {"long_name": "group of members"})
    result = xr.Dataset(
        coefficients | ({GROUP: groups} if GROUP in dims else {}),
        labels.drop_vars([*unused, GROUP], errors="ignore").coords,
        result_attrs("coefficients", spec, description.quantity, statistics.ensemble_size)
        | description.period.to_attrs(),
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
        title, score = family.long_name, spec.score or family.default_score
        for row, each in enumerate(coefficients_of(spec, family, units), rows.start):
            if each.name in variables:  # the slope of a further group
                continue
            values = packed[row]
            if each.kind == "group":
                slopes = packed[row : row + len(spec.group_labels)]
                values = xr.Variable((GROUP, *values.dims), slopes.data)
            variables[each.name] = described(values, f"{title}: {each.long_name}", each.units)
        scores, cases, status = (packed[row] for row in range(rows.stop - _DIAGNOSTICS, rows.stop))
        score_units = "1" if score == "log" else units and power(units, 1)
        variables[score_name(family)] = described(
            scores, f"{title}: mean training score ({score})", score_units
        )
        variables[variable_prefix(family) + "training_cases"] = described(
            cases.astype("i4"), f"{title}: number of training cases", "1"
        )
        meanings = {status.value: status.name.lower() for status in Status}
        variables[status_name(family)] = xr.Variable(
            status.dims,
            status.data.astype("i1"),
            flag_attrs(meanings, f"{title}: outcome of the fit"),
        )
    return variables
